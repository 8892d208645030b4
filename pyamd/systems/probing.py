"""What a few force calls tell of a costly potential: its noise, its range and its stiffness."""

import contextlib
import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.common.errors import CalculatorError
from pyamd.common.structure import lengths
from pyamd.engine import mpi
from pyamd.engine.model import Model, Noise, Reference
from pyamd.engine.surface import Surface
from pyamd.systems import molecules, symmetry

TIMESTEPS = (2.0, 1.0, 0.5, 0.25, 0.1)  # fs
STEPS_IN_A_PERIOD = 18
FELT = 1e-3  # of the force that restores a displaced atom
LONGEST_RANGE = 5.0  # in bond lengths
ROUGH = 0.03
LOUD = 3e-3  # force noise, in eV/Å
COARSE = 5e-4  # noise of the energy, in eV: at room temperature, 2% of a rate


def probed(model: Model) -> Model:
    if not model.effort.probes_potential:
        return model
    assert model.reference
    with contextlib.closing(Surface(model, mpi.SELF)) as surface:
        x = model.reference.x
        energy, forces = surface.evaluate(x)
        if model.calculator:
            model = replace(model, reference=Reference(x, energy, forces))
        model = _with_noise(model, surface, x)
        _check_work(model, surface, x, forces)
        if model.units.seconds:
            model = replace(model, longest_timestep=_longest_timestep(model, surface, x, forces))
        if model.calculator:
            model = _with_roughness(model)
            tests = symmetry.Symmetries(model)
            model = _with_range(symmetry.with_like_places(model, tests), surface, x, forces)
            model = symmetry.with_like_directions(model, tests)
    if model.calculator or model.pair_style.startswith(("reax", "comb")):
        model = replace(model, has_molecules=molecules.has_molecules(model.structure, model.x))
    return model


def _noted(model: Model, note: str) -> Model:
    return replace(model, assumed=[*model.assumed, note])


def _along_line(
    surface: Surface, x: ndarray, step: ndarray, points: int
) -> tuple[ndarray, ndarray, ndarray]:
    """The energies and forces at so many points, and the forces' work over each step."""
    answers = [surface.evaluate(x + k * step) for k in range(points)]
    energies, forces = (np.array(each) for each in zip(*answers, strict=True))
    return energies, forces, np.einsum("kij,ij->k", forces[1:] + forces[:-1], step) / 2


def _with_noise(model: Model, surface: Surface, x: ndarray) -> Model:
    """Along a short line, the higher differences of a smooth function vanish."""
    structure, units = model.structure, model.units
    way = np.random.default_rng(2).normal(0, 1e-4 * structure.spacing, x.shape) * structure.free
    energies, forces, work = _along_line(surface, x, way, 8)
    # Quantiles, scaled as for a normal law, pass over the few jumps where a pair meets a cutoff.
    rough, bends = np.diff(forces[:, structure.free], 4, axis=0), np.diff(energies, 2)
    noise = Noise(
        float(np.quantile(abs(rough), 0.8)) / 1.28 / math.sqrt(70),
        float(np.median(abs(bends - np.median(bends)))) / 0.67 / math.sqrt(6),
    )
    if model.calculator and np.abs(np.diff(energies) + work).max() > 0.1 * np.abs(work).mean():
        noise = replace(noise, energy=max(noise.energy, _rounding_of_energy(model, surface, x)))
    # Over a hop's length, the noise of the forces adds up to an error of the energy too.
    if model.calculator and noise.energy > max(
        COARSE * units.typical_energy, noise.force * structure.spacing
    ):
        model = _noted(
            replace(model, has_coarse_energy=True),
            f"The energy is uncertain by {noise.energy:.1g} {units.energy}, so barriers are "
            "integrals of the forces.",
        )
    if noise.force < 1e-7 * units.typical_energy and noise.energy < 1e-6 * units.typical_energy:
        return model
    said = f"The forces have a noise of {noise.force:.1g} {units.energy}/{units.length}"
    assert model.reference
    reference = replace(model.reference, tolerance=max(model.reference.tolerance, 3e-6))
    model = replace(model, noise=noise, reference=reference)
    if noise.force < 1e-7 * units.typical_energy:
        return model
    if noise.force > LOUD * units.typical_energy:
        advice = "Compute them in double precision, or converge them further."
        model.warnings["noisy_forces"] = f"{said}, which blurs saddles. {advice}"
        return model
    return _noted(model, f"{said}. Tolerances and difference steps allow for that.")


def _rounding_of_energy(model: Model, surface: Surface, x: ndarray) -> float:
    """An energy that comes in steps stands still on a short line, so this follows a long one."""
    energies, _, work = _along_line(surface, x, 0.25 * (x - model.x), 12)
    if not np.ptp(energies):
        return abs(float(work.sum()))
    return float(np.sqrt(np.mean(np.diff(np.diff(energies) + work, 2) ** 2) / 20))


def _check_work(model: Model, surface: Surface, x: ndarray, forces: ndarray) -> None:
    if not forces.any():
        return
    for size in (2e-3, 1e-4):  # the long step may meet a jump of the energy at a cutoff
        step = size * model.structure.spacing * forces / lengths(forces).max()
        (before, behind), (after, ahead) = (surface.evaluate(x + sign * step) for sign in (-1, 1))
        work, drop = float(np.vdot(behind + 4 * forces + ahead, step)) / 3, before - after
        blur = 4 * (model.noise.energy + model.noise.force * float(np.linalg.norm(step)))
        if abs(work - drop) <= 0.03 * abs(work) + blur:
            return
    model.warnings["not_conservative"] = (
        f"The forces are not the gradient of the energy: they are {abs(drop / work - 1):.0%} off, "
        "and barriers may be too. Use a model whose forces are derived from its energy."
    )


def shortest_period(surface: Surface, x: ndarray, forces: ndarray, turns: int) -> float:
    """Of any vibration, by power iteration."""
    structure, units = surface.structure, surface.model.units
    masses, step = structure.masses[:, None], 4e-3 * structure.spacing
    way, square = np.random.default_rng(3).normal(size=x.shape) * structure.free / masses, 0.0
    for _ in range(turns):
        way *= step / lengths(way).max()
        pull = (forces - surface.evaluate(x + way)[1]) / masses
        if not pull.any():
            break
        square = math.sqrt((masses * pull**2).sum() / (masses * way**2).sum()) / units.mvv2e
        way = pull
    return 2 * math.pi / math.sqrt(square) if square else math.inf


def _longest_timestep(model: Model, surface: Surface, x: ndarray, forces: ndarray) -> float:
    assert model.units.seconds
    steps = np.array(TIMESTEPS) * 1e-15 / model.units.seconds
    fitting = steps[steps * STEPS_IN_A_PERIOD < shortest_period(surface, x, forces, 4)]
    return float(fitting.max(initial=steps[-1]))


def _with_roughness(model: Model) -> Model:
    """A network can have cusps where atoms lie in a row, as they do in a minimum."""
    structure = model.structure
    with contextlib.closing(Surface(model, mpi.SELF)) as surface:
        x = surface.minimise(model.x, calls=25, tolerance=surface.tolerance(30))[0]
        way = np.random.default_rng(4).normal(size=x.shape) * structure.free
        steps = surface.difference_step(4e-4), 8e-3 * structure.spacing
        changes = (
            (surface.evaluate(x - step * way)[1] - surface.evaluate(x + step * way)[1]) / step
            for step in steps
        )
        fine, coarse = (float(np.vdot(each, way)) for each in changes)
    # Noise may have lengthened the fine step so far that it only shows anharmonicity.
    if abs(fine - coarse) <= ROUGH * abs(coarse) or steps[0] > 0.5 * steps[1]:
        return model
    model.warnings["rough_surface"] = (
        f"The curvature of the surface changes by {abs(fine / coarse - 1):.0%} with the length of "
        "a difference step. Barriers hold, but harmonic prefactors may be off by a factor of 10. "
        "Use a smoother model, or tst for the rate."
    )
    return replace(model, is_rough=True)


def _with_range(model: Model, surface: Surface, x: ndarray, forces: ndarray) -> Model:
    """Messages pass over several cutoffs, so the range is how far a displaced atom is felt."""
    structure, reach, is_seen = model.structure, 1.5 * model.structure.spacing, True
    mobile = np.flatnonzero(structure.free.any(1))
    for atom in mobile[np.unique(structure.types[mobile], return_index=True)[1]][:4]:
        moved = x.copy()
        moved[atom] += 0.03 * structure.spacing * structure.free[atom]
        change = lengths(surface.evaluate(moved)[1] - forces)[mobile]
        distance = lengths(structure.shortest(x[mobile] - x[atom]))
        felt = change > max(FELT * change.max(), 10 * model.noise.force)
        own = float(distance[felt].max(initial=0))
        reach, is_seen = max(reach, own), is_seen and own < 0.95 * distance.max()
    is_short = model.divisible and is_seen and reach < LONGEST_RANGE * structure.spacing
    model = replace(model, cutoff=reach)
    return replace(model, divisible=is_short and _can_be_cut(model, surface, x, forces, mobile[0]))


def _can_be_cut(model: Model, surface: Surface, x: ndarray, forces: ndarray, atom: int) -> bool:
    """Whether an atom feels the same in a part of the system. It leaves the surface there."""
    structure = model.structure
    distance = lengths(structure.shortest(x - x[atom]))
    kept = np.flatnonzero(distance < model.cutoff + 1.2 * structure.spacing)
    if len(x) < 400 or len(kept) == len(x):  # so few are never cut
        return True
    try:
        surface.use(structure.select(kept), x[kept])
        own = surface.evaluate(x[kept])[1][np.searchsorted(kept, atom)]
    except CalculatorError:  # it is made for this set of atoms
        return False
    allowed = 5e-3 * model.units.typical_energy + 10 * model.noise.force
    return bool(np.abs(own - forces[atom]).max() < allowed)

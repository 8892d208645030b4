"""The free energy of forming a vacancy in a metal or a solid solution, with anharmonicity.

    G_f = ΔF(one atom → an oscillator) + ΔF(all atoms ← such oscillators) / N + pV / N

The first term takes an atom out of the crystal, and the second is its chemical potential (Frenkel
and Ladd, J. Chem. Phys. 81, 3188 (1984)); the oscillator's own free energy cancels. The
concentration is c = exp(-G_f / kT). In an alloy, with the share x_a of each element,

    ln c = Σ x_a ln ⟨exp(-G_f / kT)⟩_a,

where the mean is over the sites of element a, whose static energies differ.
"""

import contextlib
import itertools
import math
import time
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.special import logsumexp

from pyamd.common.options import MdOptions
from pyamd.common.parameters import SAMPLING, THERMO
from pyamd.common.structure import State, Structure, element_name, generator, lengths
from pyamd.engine import mpi
from pyamd.engine.model import Formation, Model
from pyamd.engine.surface import Surface
from pyamd.systems.probing import shortest_period
from pyamd.theory.lattice import IN_A_DEFECT, Lattice, crystal_under
from pyamd.thermodynamics.switching import Switcher


def with_formation(model: Model, md: MdOptions, seconds: float) -> Model:
    """Or with the reason why its D's have no value at equilibrium."""
    assert model.conditions
    lattice = crystal_under(model.structure, model.x)
    if (note := _why_not(model, lattice)) or not lattice:
        return replace(model, conditions=replace(model.conditions, formation_note=note))
    with contextlib.ExitStack() as stack:
        surfaces = [stack.enter_context(contextlib.closing(Surface(model, mpi.SELF))) for _ in "12"]
        found = _Vacancies(model, md, lattice, *surfaces).formation(time.monotonic() + seconds)
    return replace(model, conditions=replace(model.conditions, formation=found))


def _why_not(model: Model, lattice: Lattice | None) -> str:
    structure = model.structure
    defects = lattice.defects(model.x, structure.types) if lattice else None
    if not (lattice and defects and defects.count == len(defects.vacancies) == 1):
        return "The equilibrium concentration is found for a crystal with one vacancy."
    if np.ptp(lattice.hosts) or structure.charges.any():
        host = element_name(structure.elements, lattice.hosts[defects.vacancies[0]])
        return (
            f"In a compound, the concentration of vacancies on the sites of {host} needs the "
            f"chemical potential of {host}, which the composition or the surroundings set."
        )
    if not (model.plain_atoms and structure.free.all()):
        return "The free energy of formation needs atoms that have no bonds, and are not held."
    if not model.effort.samples_rates:
        return "The potential is too costly for the free energy of formation."
    return ""


class _Vacancies:
    def __init__(
        self, model: Model, md: MdOptions, lattice: Lattice, whole: Surface, vacant: Surface
    ) -> None:
        self.model, self.md, self.whole, self.vacant = model, md, whole, vacant
        self.kt, self.random = model.units.boltzmann * md.temperature, generator(md.seed, "vacancy")
        self.lattice, counts = lattice, np.bincount(model.structure.types)
        self.is_dilute = len(model.x) - counts.max() <= IN_A_DEFECT
        self.host = int(counts.argmax())

    def formation(self, until: float) -> Formation:
        model, kt = self.model, self.kt
        crystal = self._perfect(is_pure=self.is_dilute)
        structure, count = crystal.structure, len(crystal.x)
        period = shortest_period(self.whole, crystal.x, self.whole.evaluate(crystal.x)[1], 15)
        step = min(period / (1.5 * SAMPLING.steps_in_a_period), SAMPLING.longer * self.md.timestep)
        switcher = Switcher(structure, model.units, self.md, step, self.random)
        spring = kt / switcher.mean_square(lambda u: self.whole.evaluate(crystal.x + u))
        atoms = self.random.permutation(count)[: 1 if self.is_dilute else THERMO.sites]
        static = {atom: self._removal(crystal, atom) for atom in atoms.tolist()}
        thermal: list[float] = []
        for atom in itertools.islice(itertools.cycle(static), THERMO.most_switches):
            thermal.append(self._switch(switcher, crystal, atom, spring) - static[atom])
            if (known := len(thermal)) >= THERMO.fewest_switches:
                error = float(np.std(thermal, ddof=1)) * math.sqrt(
                    (known - 1) / (known - 3) / known
                )
                if error < THERMO.precision * kt or time.monotonic() > until:
                    break
        assert model.conditions and model.conditions.pressure is not None
        work = model.conditions.pressure / model.units.nktv2p * np.linalg.det(structure.cell)
        mean, doubt = self._mean_over_sites(
            structure.types[atoms], np.array([*static.values()]), count
        )
        free_energy = float(np.mean(thermal) + mean + (crystal.energy + work) / count)
        vacancies = len(model.x) * math.exp(-free_energy / kt) * self._binding()
        return Formation(free_energy, math.hypot(error, doubt), vacancies)

    def _switch(self, switcher: Switcher, crystal: State, atom: int, spring: float) -> float:
        """The first term, and the second without the static energy."""
        others, x = np.arange(len(crystal.x)) != atom, crystal.x
        self.vacant.use(crystal.structure.select(np.flatnonzero(others)), x[others])

        def whole(u: ndarray) -> tuple[float, ndarray]:
            energy, forces = self.whole.evaluate(x + u)
            return energy - crystal.energy, forces

        def vacant(u: ndarray) -> tuple[float, ndarray]:
            stretch, forces = u[atom] - u[others].mean(0), np.empty(u.shape)
            energy, own = self.vacant.evaluate((x + u)[others])
            forces[others], forces[atom] = own + spring * stretch / len(own), -spring * stretch
            return energy - crystal.energy + spring * (stretch @ stretch) / 2, forces

        def einstein(u: ndarray) -> tuple[float, ndarray]:
            return spring * float(np.vdot(u, u)) / 2, -spring * u

        # The centre of mass is no oscillator.
        return switcher.free_energy(whole, vacant) - switcher.free_energy(whole, einstein) / (
            len(x) - 1
        )

    def _mean_over_sites(
        self, types: ndarray, energies: ndarray, sites: int
    ) -> tuple[float, float]:
        """The energy that gives their concentration, and its error from so few of them."""
        mean = variance = 0.0
        for own in (-energies[types == each] / self.kt for each in np.unique(types)):
            share, level = len(own) / len(types), logsumexp(own) - math.log(len(own))
            mean -= share * level
            variance += share**2 * np.exp(own - level).var() / len(own) * (1 - len(types) / sites)
        return self.kt * mean, self.kt * math.sqrt(variance)

    def _binding(self) -> float:
        """The factor by which a few solutes raise the number of vacancies, by static energies."""
        if not (self.is_dilute and np.ptp(self.model.structure.types)):
            return 1.0
        crystal = self._perfect(is_pure=False)
        structure, x = crystal.structure, crystal.x
        is_host = structure.types == self.host
        distances = lengths(structure.shortest(x[:, None] - x[~is_host])).min(1, initial=math.inf)
        nearest = np.flatnonzero(is_host)[np.argsort(distances[is_host])][: THERMO.sites]
        energies = np.array([self._removal(crystal, atom) for atom in nearest])
        excess = np.expm1((np.median(energies[len(energies) // 2 :]) - energies) / self.kt)
        return 1 + float(excess.sum()) / len(self.model.x)

    def _removal(self, crystal: State, atom: int) -> float:
        others = np.flatnonzero(np.arange(len(crystal.x)) != atom)
        self.vacant.use(crystal.structure.select(others), crystal.x[others])
        tolerance = self.vacant.tolerance(10)
        return self.vacant.minimise(crystal.x[others], tolerance=tolerance)[1] - crystal.energy

    def _perfect(self, *, is_pure: bool) -> State:
        """With the vacancy filled. A part of a large cell will do, unless solutes must stay."""
        old, lattice = self.model.structure, self.lattice
        sources = np.full(len(lattice.sites), np.flatnonzero(old.types == self.host)[0])
        if not is_pure:
            sources[lattice.place(self.model.x)[0]] = np.arange(len(old))
        cell = _smallest_part(old, lattice) if is_pure or not self.is_dilute else old.cell
        fractions = (lattice.sites - lattice.sites[0]) @ old.inverse_cell
        inside = ((fractions + 1e-3) % 1 < lengths(cell) / lengths(old.cell)).all(1)
        x = lattice.sites[0] + ((fractions[inside] + 1e-3) % 1 - 1e-3) @ old.cell
        structure = replace(old.select(sources[inside]), ids=np.arange(len(x)) + 1, cell=cell)
        self.whole.use(structure, x)
        return State(structure, *self.whole.minimise(x)[:2])


def _smallest_part(structure: Structure, lattice: Lattice) -> ndarray:
    """The edges of one that is periodic too, and wide enough."""
    periods = np.gcd.reduce(np.rint(structure.cell @ np.linalg.inv(lattice.edges)).astype(int), 1)
    widths = 1 / lengths(structure.inverse_cell.T) / periods
    needed = np.ceil(THERMO.width * structure.spacing / widths)
    return structure.cell * np.minimum(1, needed / periods)[:, None]

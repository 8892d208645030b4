"""Checks that a model's fixes have an energy, and adds each speed-up that leaves it as it is."""

import contextlib
from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError, PyamdError
from pyamd.common.options import SystemOptions
from pyamd.engine import mpi, plugin
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface
from pyamd.systems import limits, pair_table, rules
from pyamd.theory.lattice import Box

_PAIRWISE = ("lj", "morse", "buck", "born", "table", "mie", "yukawa")


def checked(model: Model, fast: bool, memory: float) -> Model:
    if model.forces:
        _require_a_minimum(model)
    if not (fast and model.effort.tries_faster_styles):
        return model
    eam = rules.EAM_STYLE.fullmatch(model.pair_style)
    styles = ([eam[1] + "/fast"] if eam else []) + [model.pair_style + "/opt"]
    if model.pair_style.startswith("hybrid"):
        words = next(
            (line.split() for line in model.recipe[::-1] if line.startswith("pair_style")), []
        )
        styles = [word + "/fast" for word in words if word in ("eam", "eam/alloy", "eam/fs")]
    has_room = limits.has_room_for_fast_eam(
        len(model.x), model.cutoff / model.structure.spacing, memory
    )
    styles = [each for each in styles if has_room or not each.endswith("/fast")]
    if has_room and _is_damped_sum(model) and (table := _checked_table(model)):
        return table
    candidates = (replace(model, faster_style=each) for each in styles if plugin.has_pair(each))
    model = next(filter(_agrees, candidates), model)
    skipping = replace(model, skip_frozen_pairs=True)
    pays = model.pair_style.startswith(_PAIRWISE) and not model.structure.mobile.all()
    return skipping if pays and _agrees(skipping) else model


def in_single_precision(model: Model, options: SystemOptions) -> Model:
    """For trajectories. A batch still has to pass its own test against LAMMPS."""
    if options.device == "cuda":
        raise InputError("--device cuda: this version of pyamd runs on the CPU only")
    is_eam = model.has_fast_eam and not model.pair_style.startswith("hybrid")
    is_pairwise = model.pair_style.startswith((*_PAIRWISE, "hybrid")) and not model.has_fast_eam
    is_plain = model.plain_atoms and model.divisible and model.effort.tries_faster_styles
    has_batch = options.fast and is_plain and (is_eam or is_pairwise)
    faster = replace(model, single_precision=model.has_fast_eam, has_batch=has_batch)
    return faster if options.single_precision else model


def _is_damped_sum(model: Model) -> bool:
    is_pairwise = model.pair_style.startswith((*_PAIRWISE, "hybrid", "coul"))
    return (
        is_pairwise
        and model.divisible
        and model.plain_atoms
        and bool(model.structure.charges.any())
    )


def _checked_table(model: Model) -> Model | None:
    with contextlib.suppress(plugin.LammpsError):  # the style refuses atoms so close
        if (table := pair_table.tabulated(model)) and _agrees(table, 0.5):
            return table
    return None


def _agrees(model: Model, strictness: float = 1e-3) -> bool:
    """Well within the tolerance by which each run compares it again."""
    assert model.reference
    strict = replace(model.reference, tolerance=strictness * model.reference.tolerance)
    try:
        with contextlib.closing(Surface(replace(model, reference=strict), mpi.SELF)) as surface:
            surface.compare_with_lammps()
    except PyamdError:
        return False
    return True


def _require_a_minimum(model: Model) -> None:
    """The fixes are taken alone, as a tabulated potential is not quite conservative itself."""
    assert model.reference
    structure, x = model.structure, model.reference.x
    step, shift = 1e-3 * (x - model.x), 0.37 * structure.spacing
    axes = np.flatnonzero(structure.drifts & Box.of(structure).endless(x))
    images = [x, x - step, x + step, *(x + shift * np.eye(3)[axes, None])]

    def evaluate(own: Model) -> tuple[ndarray, ndarray]:
        with contextlib.closing(Surface(own, mpi.SELF)) as surface:
            return surface.evaluate_many(images)

    pairs = zip(evaluate(model), evaluate(replace(model, placed=[])), strict=True)
    energies, forces = (whole - bare for whole, bare in pairs)
    work, least = 2 * float(np.vdot(forces[0], step)), 1e-9 * model.units.typical_energy
    if abs(work - (energies[1] - energies[2])) > 1e-2 * abs(work) + least:
        raise InputError(
            "the script's fixes apply forces that have no energy, so barriers are undefined"
        )
    for axis, (here, there) in zip(axes, ((forces[0], each) for each in forces[3:]), strict=True):
        push = here[:, axis].sum()
        if abs(push) * shift > 1e3 * least and np.isclose(there[:, axis].sum(), push, 1e-4):
            cause = "it has a net charge in a field" if structure.charges.any() else "fixes push it"
            raise InputError(
                f"the whole cell would accelerate along {'xyz'[axis]}, as {cause}, so it has no "
                "minimum. Make the forces add up to zero, or freeze some atoms"
            )

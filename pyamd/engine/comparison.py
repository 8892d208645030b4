"""Compares the model that the ranks hold with plain LAMMPS's reading of the user's files."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError, PyamdError
from pyamd.engine import plugin
from pyamd.engine.instance import HELD, MOBILE, Instance
from pyamd.engine.model import Model, Reference


class Differs(PyamdError):
    def __init__(self, model: Model, what: str) -> None:
        super().__init__(
            f"pyamd cannot run {model.source} as LAMMPS does: {what}. Write the system with "
            "write_data, and read that in a script that holds only the model"
        )


def compare(instance: Instance, evaluate: Callable[[ndarray], tuple[float, ndarray]]) -> None:
    """The ranks of the instance call this together, and all raise if there is a difference."""
    model = instance.model
    if model.reference is None:
        return
    if what := _atoms(instance) or _cell(instance):
        raise Differs(model, what)
    what = difference_in_forces(model, model.reference, evaluate)
    if what and model.calculator:
        what = what.replace("LAMMPS's", "was")
        raise InputError(
            f"the calculator is not the one that the run began with ({model.calculator.name}): "
            f"for the same atoms, {what}. Use that one, or begin a new run"
        )
    if what:
        raise Differs(model, what)


def gathered(instance: Instance, name: str) -> ndarray:
    """A per-atom quantity in order of id, on all ranks."""
    lmp, count = instance.lmp, instance.lmp.extract_setting("nlocal")
    own = [np.array(lmp.numpy.extract_atom(each)[:count]) for each in ("id", name) if count]
    ids, values = zip(*filter(None, instance.comm.allgather(own)), strict=True)
    return np.concatenate(values)[np.argsort(np.concatenate(ids))]


def _atoms(instance: Instance) -> str | None:
    lmp, ours = instance.lmp, instance.model.structure
    if lmp.get_natoms() != len(ours):
        return f"it has {lmp.get_natoms()} atoms, and LAMMPS {len(ours)}"
    types, masks = gathered(instance, "type"), gathered(instance, "mask")
    by_type = not lmp.extract_setting("rmass_flag")
    masses = np.array(lmp.numpy.extract_atom("mass"))[types] if by_type else None
    held = np.array([instance.bits.get(name, 0) for name in HELD])
    free = ((masks & np.int64(instance.bits[MOBILE])) != 0)[:, None] & (masks[:, None] & held == 0)
    for name, found, expected in (
        ("id", gathered(instance, "id"), ours.ids),
        ("type", types, ours.types),
        ("mass", gathered(instance, "rmass") if masses is None else masses, ours.masses),
        ("freedom to move along x, y and z", free, ours.free),
    ):
        if len(wrong := np.flatnonzero((found != expected).reshape(len(ours), -1).any(1))):
            atom = wrong[0]
            return (
                f"the {name} of atom {ours.ids[atom]} is {found[atom]}, and in LAMMPS "
                f"{expected[atom]}"
            )
    return None


def _cell(instance: Instance) -> str | None:
    """Open faces are moved outward, so only the periodic edges count."""
    ours, (cell, _, periodic) = instance.model.structure, plugin.box(instance.lmp)
    if (ours.periodic & ~periodic).any():
        return "its cell is not periodic where LAMMPS's is"
    if (miss := np.abs(cell - ours.cell)[ours.periodic].max(initial=0)) > 1e-9 * ours.spacing:
        return f"an edge of its cell is {miss:.3g} off"
    return None


def difference_in_forces(
    model: Model, reference: Reference, evaluate: Callable[[ndarray], tuple[float, ndarray]]
) -> str | None:
    structure, units = model.structure, model.units
    energy, forces = evaluate(reference.x)
    scale = max(units.typical_energy, 1e-3 * abs(reference.energy) / len(structure))
    allowed = reference.tolerance * scale * len(structure) + 10 * model.noise.energy
    if not abs(energy - reference.energy) <= allowed:
        return f"its energy is {energy:.9g} {units.energy}, and LAMMPS's {reference.energy:.9g}"
    misses = np.abs((forces - reference.forces) * structure.free).max(1)
    largest = max(np.abs(reference.forces).max(), 0.1 * scale / structure.spacing)
    if not misses.max() <= 100 * reference.tolerance * largest + 12 * model.noise.force:
        return (
            f"the force on atom {structure.ids[misses.argmax()]} is {misses.max():.3g} "
            f"{units.energy}/{units.length} off"
        )
    return None

"""Which runs are of one model, so that their rates may be pooled and fitted together.

Names tell nothing: one script can make many systems, and one system comes in many files. So this
compares the models that the folders store.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyamd.analysis.mechanisms import MIXED
from pyamd.analysis.results import Results
from pyamd.common.errors import InputError
from pyamd.common.structure import lengths
from pyamd.engine.model import Model
from pyamd.runs.checkpoint import read_start

SAME_CELL = 1e-3  # a strain, which changes a barrier by a few meV
# The strain that a difference in temperature may explain, for each kT over the typical energy. That
# is 5e-5 per kelvin, more than Al or Pb expand.
EXPANSION = 0.6
# In typical energies. An expanded cell, or another draw of an alloy, differs by less for each atom.
LIKE_ENERGY = 0.02


@dataclass(frozen=True)
class Group:
    runs: list[Results]
    difference: str | None  # from the first group


def by_model(runs: Sequence[Results]) -> list[Group]:
    """Each folder once."""
    if len({run.summary["units"] for run in runs}) > 1:
        raise InputError("the folders are in different units, so they cannot be compared")
    runs = list({run.path.resolve(): run for run in runs}.values())
    models = {run: read_start(run.path).model for run in runs} if len(runs) > 1 else {}
    groups: list[Group] = []
    for run in runs:
        differences = [
            next(filter(None, (_difference(run, other, models) for other in group.runs)), None)
            for group in groups
        ]
        if None in differences:
            groups[differences.index(None)].runs.append(run)
        else:
            groups.append(Group([run], next(iter(differences), None)))
    return groups


def of_one_model(runs: Sequence[Results]) -> list[Results]:
    groups = by_model(runs)
    if len(groups) > 1:
        raise InputError(f"{in_words(groups)}, so they cannot be fitted together")
    return groups[0].runs if groups else []


def in_words(groups: list[Group]) -> str:
    first, second = (group.runs[0].path for group in groups[:2])
    return f"'{first}' and '{second}' differ in {groups[1].difference}"


def _difference(first: Results, second: Results, models: dict[Results, Model]) -> str | None:
    one, other = models[first], models[second]
    if _census(one) != _census(other):
        return "their atoms: the elements, masses, charges or frozen atoms"
    for name in (*MIXED, "flux"):
        if len({str(run.summary["settings"].get(name) or "") for run in (first, second)}) > 1:
            return f"--{name.replace('_', '-')}"
    temperatures = [run.summary["temperature"] or 0.0 for run in (first, second)]
    warmer = one.units.boltzmann * abs(np.diff(temperatures)[0]) / one.units.typical_energy
    if (strain := _strain(one, other)) > SAME_CELL + EXPANSION * warmer * all(temperatures):
        return "their cells" + f", by a strain of {strain:.1%}" * (strain < 1)
    return None if _has_same_forces(first, second, one, other) else "their potentials"


def _census(model: Model) -> Counter[tuple[str, float, float, int]]:
    structure = model.structure
    elements = np.array(structure.elements)[structure.types - 1]
    masses = np.char.mod("%.2e", structure.masses)  # tables round them
    columns = elements, masses, structure.charges.round(4), structure.free.sum(1)
    return Counter(zip(*(each.tolist() for each in columns), strict=True))


def _strain(one: Model, other: Model) -> float:
    """Of the shortest periodic edges, and of the area or volume that they span."""
    from ase.geometry import minkowski_reduce

    sizes = []
    for structure in (one.structure, other.structure):
        edges = minkowski_reduce(structure.cell, structure.periodic)[0][structure.periodic]
        mean = np.linalg.det(edges @ edges.T) ** (0.5 / max(1, len(edges)))
        sizes.append(np.append(np.sort(lengths(edges)), mean))
    return float(np.abs(sizes[0] / sizes[1] - 1).max()) if len({*map(len, sizes)}) == 1 else np.inf


def _has_same_forces(first: Results, second: Results, one: Model, other: Model) -> bool:
    """For the same atoms, the energies decide. For others they can only be near."""
    typical, atoms = one.units.typical_energy, len(one.x)
    blur = 1e-3 * typical + 10 * max(one.noise.energy, other.noise.energy)
    apart = abs(first.state(0).get_potential_energy() - second.state(0).get_potential_energy())
    is_same_start = np.allclose(one.x, other.x, 0, 1e-6) and _strain(one, other) < 1e-7
    if is_same_start and np.array_equal(one.structure.colours, other.structure.colours):
        if one.reference and other.reference:
            misses = (one.reference.forces - other.reference.forces) * one.structure.free
            is_alike = np.abs(misses).max() < 1e-4 * typical + 20 * one.noise.force
            return bool(is_alike and abs(one.reference.energy - other.reference.energy) < blur)
    elif apart < blur:
        return True
    names = {each.calculator and each.calculator.name for each in (one, other)}
    is_same_recipe = one.fingerprint == other.fingerprint and one.forces == other.forces
    return is_same_recipe and len(names) == 1 and apart < LIKE_ENERGY * typical * atoms + blur

"""A patch under the cheap potential, whose saddles are guesses at those of the user's own."""

import math
import weakref

import numpy as np

from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, lengths
from pyamd.engine.plugin import LammpsError, close_pairs
from pyamd.saddles.local import Compliance, Patch, Search, Top
from pyamd.states.quench import Quencher
from pyamd.states.regions import Region

SAME_PLACE = 0.35  # in bond lengths

_twins: weakref.WeakKeyDictionary[Patch, Patch | None] = weakref.WeakKeyDictionary()


def twin_of(patch: Patch) -> Patch | None:
    """None without a guide, or if that has no minimum near this one."""
    surface, guide = patch.surface.guide, patch.surface.model.guide
    if surface is None or guide is None:
        return None
    if patch not in _twins:
        structure, _twins[patch] = guide.structure_of(patch.structure), None
        try:
            home = Quencher(surface).quench(structure, patch.home.x)
        except LammpsError:
            return None
        if home:
            # By bonds, as a slab swells under a guide whose atoms are larger.
            way = structure.displacement(patch.home.x, home.x)
            pairs = close_pairs(structure, patch.home.x, 1.3 * structure.spacing)[0]
            if (
                lengths(way[pairs[:, 0]] - way[pairs[:, 1]]).max(initial=0)
                < SAME_PLACE * structure.spacing
            ):
                region = Region(structure, patch.region.atoms)
                _twins[patch] = Patch(surface, region, home.x, home.energy)
    return _twins[patch]


def energy_scale(patch: Patch) -> float:
    """From the guide's unit to the user's."""
    model = patch.surface.model
    assert model.guide
    return model.units.typical_energy / model.guide.model.units.typical_energy


@timed("saddle searches")
def propose(patch: Patch, search: Search, push: Move, ceiling: float) -> Top | None:
    """A way out under the guide. Its barrier is the guide's, in the user's unit."""
    twin, scale = twin_of(patch), energy_scale(patch)
    assert twin
    top = search(twin, push, ceiling / scale)
    if top and top.barrier * scale < ceiling and twin.end_of(top):
        return Top(top.move, top.barrier * scale)
    return None


@timed("the guide's paths")
def confirm(patch: Patch, proposed: Top, ceiling: float) -> Top | None:
    """The user's stationary point near it. The guide's Hessian makes that a few force calls."""
    twin = twin_of(patch)
    assert twin
    atoms, matrix = twin.compliance_at(proposed)
    compliance = Compliance(atoms, np.eye(3), matrix / np.float32(energy_scale(patch)))
    return patch.converge(proposed.move, compliance, ceiling)


def barrier_under_guide(patch: Patch, top: Top) -> float:
    """Infinite if it has no such saddle."""
    twin, scale = twin_of(patch), energy_scale(patch)
    assert twin
    found = twin.converge(top.move, None, 10 * twin.surface.model.units.typical_energy)
    is_near = found and found.move.distance_to(top.move) < SAME_PLACE * patch.structure.spacing
    return found.barrier * scale if found and is_near else math.inf

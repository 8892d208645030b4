"""An active volume under the cheap potential, whose saddles are guesses at the user's own."""

import math
import weakref
from dataclasses import replace

import numpy as np

from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, lengths
from pyamd.engine.plugin import LammpsError, close_pairs
from pyamd.saddles.active_volume import ActiveVolume, LocalSaddle, Search
from pyamd.states.quench import Quencher
from pyamd.states.regions import Region

SAME_PLACE = 0.35  # in bond lengths

_twins: weakref.WeakKeyDictionary[ActiveVolume, ActiveVolume | None] = weakref.WeakKeyDictionary()


def twin_of(volume: ActiveVolume) -> ActiveVolume | None:
    """None without a guide, or if that has no minimum near this one."""
    surface, guide = volume.surface.guide, volume.surface.model.guide
    if surface is None or guide is None:
        return None
    if volume not in _twins:
        structure, _twins[volume] = guide.structure_of(volume.structure), None
        try:
            home = Quencher(surface).quench(structure, volume.home.x)
        except LammpsError:
            return None
        if home:
            # By bonds, as a slab swells under a guide whose atoms are larger.
            way = structure.displacement(volume.home.x, home.x)
            pairs = close_pairs(structure, volume.home.x, 1.3 * structure.spacing)[0]
            if (
                lengths(way[pairs[:, 0]] - way[pairs[:, 1]]).max(initial=0)
                < SAME_PLACE * structure.spacing
            ):
                region = Region(structure, volume.region.atoms)
                _twins[volume] = ActiveVolume(surface, region, home.x, home.energy)
    return _twins[volume]


def has_twin(volume: ActiveVolume) -> bool:
    return twin_of(volume) is not None


def energy_scale(volume: ActiveVolume) -> float:
    """From the guide's unit to the user's."""
    model = volume.surface.model
    assert model.guide
    return model.units.typical_energy / model.guide.model.units.typical_energy


@timed("saddle searches")
def propose(volume: ActiveVolume, search: Search, push: Move, ceiling: float) -> LocalSaddle | None:
    """A way out under the guide. Its barrier is the guide's, in the user's unit."""
    twin, scale = twin_of(volume), energy_scale(volume)
    assert twin
    saddle = search(twin, push, ceiling / scale)
    if saddle and saddle.barrier * scale < ceiling and twin.end_of(saddle):
        return LocalSaddle(saddle.move, saddle.barrier * scale)
    return None


@timed("the guide's paths")
def confirm(volume: ActiveVolume, proposed: LocalSaddle, ceiling: float) -> LocalSaddle | None:
    """The user's stationary point near it. The guide's Hessian makes that a few force calls."""
    twin = twin_of(volume)
    assert twin
    inverse = twin.inverse_hessian(proposed)
    inverse = replace(inverse, matrix=inverse.matrix / np.float32(energy_scale(volume)))
    return volume.refine(proposed.move, inverse, ceiling)


def barrier_under_guide(volume: ActiveVolume, saddle: LocalSaddle) -> float:
    """Infinite if it has no such saddle."""
    twin, scale = twin_of(volume), energy_scale(volume)
    assert twin
    found = twin.refine(saddle.move, None, 10 * twin.surface.model.units.typical_energy)
    is_near = found and found.move.distance_to(saddle.move) < SAME_PLACE * volume.structure.spacing
    return found.barrier * scale if found and is_near else math.inf

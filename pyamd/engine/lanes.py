"""Replicas of one state in the lanes of a vector. lammps_plugin/batch/batch.h has the records."""

import ctypes
import weakref
from collections.abc import Sequence
from ctypes import byref, c_double, c_int, c_int64, c_void_p
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Frame, State
from pyamd.engine import plugin
from pyamd.engine.curves import Curves
from pyamd.engine.dynamics import Bath, BondTable, Planes
from pyamd.engine.model import Model
from pyamd.engine.surface import LONGEST_STEP


class _Record(ctypes.Structure):
    """It keeps the arrays that it points to."""

    def __init__(self, *values: Any) -> None:
        self.arrays = [np.ascontiguousarray(e) if isinstance(e, ndarray) else e for e in values]
        super().__init__(*(e.ctypes.data if isinstance(e, ndarray) else e for e in self.arrays))


def _fields(*runs: tuple[type, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in runs for name in names.split()]


class _Model(_Record):
    _fields_ = _fields(
        (c_int, "atoms species_count table_size"),
        (c_double, "cutoff spacing"),
        (c_void_p, "sites edges masses periodic is_free drifts species tables embedding"),
    )


class _Stretch(_Record):
    _fields_ = _fields(
        (c_double, "timestep kt damping"),
        (c_int64, "steps"),
        (c_void_p, "seeds"),
        (c_double, "alarm"),
        (c_void_p, "quiet_alarms quiet_steps times distances"),
    )


class _Restraints(_Record):
    _fields_ = _fields(
        (c_int, "count rigid_modes"),
        (c_double, "wall_spring tube_radius"),
        (c_void_p, "normals offsets lines holds heights"),
    )


class _Boost(_Record):
    _fields_ = _fields(
        (c_int, "count"), (c_double, "width"), (c_void_p, "bonds first_boosts passes")
    )


@dataclass(frozen=True, eq=False)
class Screen:
    """An atom that strays further ends the stretch. At first each replica has its own."""

    distance: float
    quiet_distances: ndarray
    quiet_steps: ndarray


@dataclass(frozen=True, eq=False)
class Stretch:
    """Of all replicas."""

    steps: int
    frames: list[Frame]
    times: ndarray  # physical
    distances: ndarray  # of the atom that has strayed, or 0
    heights: list[ndarray]  # above the first plane, at every step that was inside the walls
    first_boosts: ndarray
    passes: ndarray  # of each bond's centre and edge, by all together


class Lanes:
    def __init__(self, model: Model, state: State, species: ndarray, curves: Curves) -> None:
        """`species` has each atom's place in the curves."""
        self.model, self.structure, self.sites = model, state.structure, state.x.copy()
        own, tables = state.structure, curves.tables
        self._model = _Model(
            *(len(own), len(tables), tables[0, 0].size, model.cutoff, own.spacing, self.sites),
            *(plugin.doubles(each) for each in (own.cell, own.masses * model.units.mvv2e)),
            *(each.astype(np.int8) for each in (own.periodic, own.free, own.drifts)),
            *(species.astype(np.intc), tables, curves.embedding),
        )
        self._own = c_void_p()
        plugin.call("batch_open", byref(self._own), byref(self._model))
        weakref.finalize(self, plugin.call, "batch_close", self._own)

    def serves(self, state: State) -> bool:
        return state.structure is self.structure and np.array_equal(state.x, self.sites)

    def forces(self, images: ndarray) -> ndarray:
        forces = np.zeros(images.shape)
        plugin.call("batch_forces", self._own, len(images), plugin.doubles(images), forces)
        return forces * self.structure.free

    def run(
        self,
        frames: list[Frame],
        bath: Bath,
        timestep: float,
        steps: int,
        screen: Screen | None = None,
        planes: Sequence[Planes] = (),
        bonds: BondTable | None = None,
    ) -> Stretch:
        """The replicas' planes may differ only in how they hold the first one."""
        count, kt = len(frames), self.model.units.boltzmann * bath.temperature
        x, v = np.array([e.x for e in frames], float), np.array([e.v for e in frames], float)
        seeds = np.array([hash((each.seed, each.step)) for each in frames], np.int64)
        screen = screen or Screen(np.inf, np.zeros(count), np.zeros(count, np.int64))
        times, distances, boosts = np.zeros((3, count))
        alarms = screen.distance, screen.quiet_distances, screen.quiet_steps
        stretch = _Stretch(timestep, kt, bath.damping, steps, seeds, *alarms, times, distances)
        heights = np.empty((steps if planes else 0, count), np.float32)
        passes = np.zeros((len(bonds.rows) if bonds else 0, 2))
        restraints = byref(_restraints(planes, heights)) if planes else None
        boost = (
            byref(_Boost(len(passes), bonds.width, bonds.rows, boosts, passes)) if bonds else None
        )
        plugin.call("batch_run", self._own, count, x, v, byref(stretch), restraints, boost)
        steps = stretch.steps
        ends = [replace(e, x=x[k], v=v[k], step=e.step + steps) for k, e in enumerate(frames)]
        inside = [each[~np.isnan(each)] for each in heights[:steps].T]
        return Stretch(steps, ends, times, distances, inside, boosts, passes)

    def descend(self, images: ndarray, homes: ndarray, distance: float, steps: int) -> ndarray:
        """Whether so many steps downhill bring each within the distance of its home."""
        is_home, longest = np.zeros(len(images), np.int8), LONGEST_STEP * self.structure.spacing
        arrays = plugin.doubles(images), plugin.doubles(homes)
        plugin.call(
            "batch_descend", self._own, len(images), *arrays, distance, longest, steps, is_home
        )
        return is_home > 0


def _restraints(planes: Sequence[Planes], heights: ndarray) -> _Restraints:
    first, holds = planes[0], [(e.height, e.spring, e.exact, e.is_wall) for e in planes]
    arrays = first.normals, first.offsets, first.lines, np.array(holds)
    return _Restraints(
        *(len(first.offsets), first.rigid_modes, first.wall_spring, first.tube_radius),
        *(None if each is None else plugin.doubles(each) for each in arrays),
        heights,
    )

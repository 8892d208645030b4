"""The walk of a vacancy on a rigid lattice. lammps_plugin/core/lattice_walk.h has the arrays."""

import ctypes
import weakref
from ctypes import byref, c_double, c_int, c_int64, c_void_p

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import STATES
from pyamd.common.structure import Move
from pyamd.engine import plugin

_ARRAYS = (
    dict.fromkeys(("adjacent", "basis", "routes", "pairs", "kind"), np.int32)
    | dict.fromkeys(("steps", "onward"), np.float64)
    | dict.fromkeys(("log_rate", "energy_change", "barrier"), np.float32)
)


class _Model(ctypes.Structure):
    _fields_ = [
        *((name, c_int) for name in ("neighbours", "stencil", "terms", "species", "kinds")),
        *((name, c_void_p) for name in _ARRAYS),
        *((name, c_double) for name in ("least_rate", "most_rate")),
    ]


class Report(ctypes.Structure):
    _fields_ = [
        *((name, c_int64) for name in ("events", "hops", "is_untrusted", "first_kind")),
        *((name, c_double) for name in ("time", "last_hop", "energy_change")),
        *((name, c_double) for name in ("first_barrier", "first_rate")),
    ]


class LatticeWalk:
    def __init__(
        self,
        arrays: dict[str, ndarray],
        trusted: tuple[float, float],
        atoms: ndarray,
        species: ndarray,
        seed: int,
    ) -> None:
        """`trusted` is a range of escape rates. `atoms` has the one on each site, or -1."""
        self._arrays = own = {e: np.ascontiguousarray(arrays[e], _ARRAYS[e]) for e in _ARRAYS}
        _, count, terms, *_ = own["log_rate"].shape
        kinds = int(own["kind"].max()) + 1
        sizes = own["adjacent"].shape[1], own["routes"].shape[1], terms, count, kinds
        model = _Model(*sizes, *(each.ctypes.data for each in own.values()), *trusted)
        self.counts = np.zeros((kinds, kinds + 1))
        self._atoms, self._vectors = np.empty(len(atoms), np.int64), np.empty((len(atoms), 3))
        self._own = c_void_p()
        start = len(atoms), atoms.astype(np.int32), species.astype(np.int32)
        plugin.call("lattice_open", byref(self._own), byref(model), *start, self.counts, seed)
        weakref.finalize(self, plugin.call, "lattice_close", self._own)

    def run(self, events: int, time: float, correlation: float) -> tuple[Report, Move]:
        """For so many events, or so long, or up to a state that is not trusted."""
        report, count = Report(), c_int()
        limits = events, time, correlation, STATES.most_crossings
        found = byref(report), byref(count), self._atoms, self._vectors
        plugin.call("lattice_run", self._own, *limits, *found)
        return report, Move(self._atoms[: count.value].copy(), self._vectors[: count.value].copy())

"""Looks around atoms at a cost that does not grow with the cell. The plugin does the work."""

import weakref
from ctypes import byref, c_int, c_void_p

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Structure
from pyamd.engine import plugin

_MOST_NEIGHBOURS, _MOST_SYMMETRIES = 2000, 120


class Surroundings:
    """Rotations multiply row vectors from the right, and may include a mirror."""

    def __init__(self, structure: Structure, x: ndarray, radius: float, tolerance: float) -> None:
        """It keeps `x`. An atom's shape is what lies within `radius`, to that `tolerance`."""
        self.x, self._types = x, structure.types.astype(np.int32)
        self.shapes = np.zeros(len(x), np.int32)  # of each atom, once it is classified
        self.rotations = np.tile(np.eye(3), (len(x), 1, 1))  # of its shape onto the atom
        self._atoms, self._vectors = np.empty(len(x), np.int64), np.empty(x.shape)
        self._own = c_void_p()
        box = np.vstack([structure.cell, structure.origin])
        periodic = structure.periodic.astype(np.int8)
        plugin.call(
            "surroundings_open", byref(self._own), len(x), x, box, periodic, radius, tolerance
        )
        weakref.finalize(self, plugin.call, "surroundings_close", self._own)

    def move(self, atoms: ndarray, vectors: ndarray) -> None:
        self.x[atoms] += vectors
        plugin.call("surroundings_move", self._own, len(atoms), _indices(atoms), self.x)

    def add(self, position: ndarray, atom_type: int) -> ndarray:
        """Gives the new `x`."""
        self.x = np.vstack([self.x, position])
        self._types = np.append(self._types, np.int32(atom_type))
        self.shapes = np.append(self.shapes, np.int32(0))
        self.rotations = np.vstack([self.rotations, np.eye(3)[None]])
        self._atoms, self._vectors = np.empty(len(self.x), np.int64), np.empty(self.x.shape)
        self.move(np.array([len(self.x) - 1]), np.zeros((1, 3)))
        return self.x

    def near(self, points: ndarray, radius: float) -> tuple[ndarray, ndarray]:
        """Each atom once, the nearest first, and its vector from the nearest point."""
        points, count = plugin.doubles(points).reshape(-1, 3), c_int()
        arguments = len(points), points, float(radius), byref(count), self._atoms, self._vectors
        plugin.call("surroundings_near", self._own, *arguments)
        return self._atoms[: count.value].copy(), self._vectors[: count.value].copy()

    def locate(self, centre: int, rotation: ndarray, points: ndarray, reach: float) -> ndarray:
        """The atom at each point, or -1. Points are single precision, from the centre atom."""
        atoms = np.empty(len(points), np.int64)
        arguments = int(centre), plugin.doubles(rotation), len(points), points, float(reach), atoms
        plugin.call("surroundings_locate", self._own, *arguments)
        return atoms

    def fit(
        self,
        centre: int,
        rotation: ndarray,
        points: ndarray,
        colours: tuple[ndarray, ndarray],
        radius: float,
        reach: float,
    ) -> tuple[ndarray, float, float]:
        """The best rotation near the given one, and the largest and the typical miss of the points.

        `colours` are the points' and all atoms'. The misses are infinite if they differ, or if
        another atom is within the radius.
        """
        best, misses = np.array(rotation, np.float64, order="C"), np.empty(2)
        arguments = int(centre), best, len(points), points, *colours, float(radius), float(reach)
        plugin.call("surroundings_fit", self._own, *arguments, misses)
        return best, misses[0], misses[1]

    def classify(self, atoms: ndarray, shell: float = 0.0) -> int:
        """Gives the number of shapes that are now known. Atoms share one only if they have one
        label: their own type, and the numbers of each type within `shell`.
        """
        known = c_int()
        arguments = len(atoms), _indices(atoms), self._types, shell, self.shapes, self.rotations
        plugin.call("surroundings_classify", self._own, *arguments, byref(known))
        return known.value

    def match(self, vectors: ndarray, label: int) -> tuple[int, ndarray]:
        """The shape that they have, which is added if it is new, and its rotation onto them."""
        number, rotation = c_int(), np.empty((3, 3))
        arguments = len(vectors), plugin.doubles(vectors), label, byref(number), rotation
        plugin.call("surroundings_match", self._own, *arguments)
        return number.value, rotation

    def add_shape(self, vectors: ndarray, label: int) -> None:
        plugin.call(
            "surroundings_add_shape", self._own, len(vectors), plugin.doubles(vectors), label
        )

    def shape(self, number: int) -> tuple[ndarray, ndarray, int]:
        """Its vectors, its symmetries with the identity first, and its label."""
        counts = np.array([_MOST_NEIGHBOURS, _MOST_SYMMETRIES, 0], np.intc)
        vectors, symmetries = np.empty((counts[0], 3)), np.empty((counts[1], 3, 3))
        plugin.call("surroundings_shape", self._own, int(number), counts, vectors, symmetries)
        return vectors[: counts[0]].copy(), symmetries[: counts[1]].copy(), int(counts[2])


def _indices(atoms: ndarray) -> ndarray:
    return np.ascontiguousarray(atoms, np.int64)

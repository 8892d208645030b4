"""Atoms as plain data. Every array lists atoms in order of id, and positions are unwrapped."""

import itertools
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy import ndarray

MOVED = 0.25  # in bond lengths: an atom that went further took part in an event
COMPONENTS = {"xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}


@dataclass(frozen=True, eq=False)
class Structure:
    """Everything about the atoms but where they are."""

    ids: ndarray
    types: ndarray
    masses: ndarray
    charges: ndarray
    groups: ndarray  # LAMMPS's bit masks
    mobile: ndarray
    core: ndarray  # False for the frozen shell around a region that was cut out
    cell: ndarray  # edges as rows
    origin: ndarray
    periodic: ndarray
    spacing: float  # a typical bond length, the scale of all tolerances
    elements: tuple[str, ...]  # by type, from 1
    anchored: bool  # by frozen atoms or tethers, so that it can neither drift nor turn
    symmetric: bool  # False where walls, fields or bonds tell like atoms or places apart
    telling_groups: tuple[int, ...] = ()  # the bits of groups whose members differ from other atoms
    held: ndarray | None = None  # for each mobile atom, the axes along which it cannot move
    drift_axes: ndarray | None = None  # if it is not anchored; by default all three
    turn_axes: ndarray | None = None  # unit rows; by default all that keep the periodic edges
    rotations: ndarray | None = None  # that leave the forces as they are, where not all do

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def free(self) -> ndarray:
        """Which coordinates can change."""
        return self.mobile[:, None] & (np.ones(3, bool) if self.held is None else ~self.held)

    @cached_property
    def colours(self) -> ndarray:
        """The same for atoms that could change places unnoticed."""
        colours = (2 * self.types + self.mobile).astype(np.int32)
        for part in (self.charges.round(6), self.masses):
            colours = colours * 31 + (part * 1000 % 100_003).astype(np.int32)
        return colours

    @property
    def drifts(self) -> ndarray:
        """Along which axes it moves as a whole at no cost."""
        axes = np.ones(3, bool) if self.drift_axes is None else self.drift_axes
        return axes & (not self.anchored)

    @cached_property
    def turns(self) -> ndarray:
        """The axes about which it turns as a whole at no cost."""
        if self.anchored:
            return np.zeros((0, 3))
        return axes_keeping(self.cell[self.periodic]) if self.turn_axes is None else self.turn_axes

    @property
    def rotates(self) -> bool:
        return len(self.turns) > 0

    @cached_property
    def inverse_cell(self) -> ndarray:
        return np.linalg.inv(self.cell)

    @property
    def point_group(self) -> ndarray:
        return _point_group(self.cell.tobytes(), self.periodic.tobytes())

    def is_symmetry(self, rotations: ndarray, tolerance: float) -> ndarray:
        """For each rotation, whether the potential is the same after it."""
        if self.rotations is None:
            return np.ones(rotations.shape[:-2], bool)
        misses = np.abs(rotations[..., None, :, :] - self.rotations).max((-2, -1))
        return misses.min(-1) < tolerance

    def shortest(self, vectors: ndarray) -> ndarray:
        """The nearest periodic image of each vector."""
        return vectors - (np.rint(vectors @ self.inverse_cell) * self.periodic) @ self.cell

    @property
    def periodic_lengths(self) -> ndarray:
        return lengths(self.cell) * self.periodic

    def unskewed(self, points: ndarray) -> ndarray:
        """Wrapped into an upright box with the cell's edge lengths, as a k-d tree needs."""
        fractions = points @ self.inverse_cell
        wrapped = np.where(self.periodic, fractions % 1 % 1 * (1 - 1e-15), fractions)
        return wrapped * lengths(self.cell)

    def deformed(self, deformation: ndarray) -> "Structure":
        """Positions go with it as x @ deformation."""
        return replace(self, cell=self.cell @ deformation, origin=self.origin @ deformation)

    def select(self, atoms: ndarray) -> "Structure":
        names = ("ids", "types", "masses", "charges", "groups", "mobile", "core")
        part = replace(self, **{name: getattr(self, name)[atoms] for name in names})
        return part if self.held is None else replace(part, held=self.held[atoms])

    def displacement(self, start: ndarray, end: ndarray, among: ndarray | None = None) -> ndarray:
        """From start to end, without the drift or rotation of the atoms `among` as a whole."""
        if self.anchored:
            return end - start
        chosen = slice(None) if among is None else among
        axes = self.drifts | self.rotates
        start, end = start - start[chosen].mean(0) * axes, end - end[chosen].mean(0) * axes
        if self.rotates:
            end = end @ best_rotation(end[chosen], start[chosen])
        return (end - start) * self.free

    def rigid_modes(self, x: ndarray, weights: ndarray | None = None) -> ndarray:
        """Orthonormal rows for the motions that cost no energy, each atom scaled by its weight."""
        if self.anchored:
            return np.zeros((0, x.size))
        modes = [np.tile(axis, (len(x), 1)) for axis in np.eye(3)[self.drifts]]
        pivot = (x if self.mobile.all() else x[~self.mobile]).mean(0)
        modes += [np.cross(axis, x - pivot) * self.free for axis in self.turns]
        scale = 1.0 if weights is None else weights[:, None]
        _, sizes, rows = np.linalg.svd([(mode * scale).ravel() for mode in modes], False)
        return rows[sizes > 1e-6 * sizes[0]]


@dataclass(frozen=True, eq=False)
class State:
    """A local minimum."""

    structure: Structure
    x: ndarray
    energy: float
    label: str | None = None  # names the superstate, where positions do not


@dataclass(frozen=True, eq=False)
class Frame:
    """A point of a trajectory. Its seed and step fix all the noise that follows."""

    x: ndarray
    v: ndarray
    step: int
    seed: int


@dataclass(frozen=True, eq=False)
class Move:
    """A displacement, listing only the atoms that it affects, the furthest first."""

    atoms: ndarray
    vectors: ndarray

    @classmethod
    def of(cls, displacement: ndarray, spacing: float) -> "Move":
        distance = lengths(displacement)
        atoms = np.argsort(-distance, kind="stable")
        kept = max(
            1, min((distance > 0.003 * spacing).sum(), 200), (distance > 0.02 * spacing).sum()
        )
        return cls(atoms[:kept].copy(), displacement[atoms[:kept]])

    @classmethod
    def between(cls, start: State, end: ndarray) -> "Move":
        return cls.of(start.structure.displacement(start.x, end), start.structure.spacing)

    def applied_to(self, x: ndarray) -> ndarray:
        moved = x.copy()
        moved[self.atoms] += self.vectors
        return moved

    def main_part(self, spacing: float) -> "Move":
        """Without the atoms that only relax."""
        distance = lengths(self.vectors)
        keep = distance >= min(MOVED * spacing, 0.5 * distance[0])
        return Move(self.atoms[keep], self.vectors[keep])

    def resembles(self, other: "Move", spacing: float) -> bool:
        return self.atoms[0] in other.atoms and self.distance_to(other) < 0.1 * spacing

    def distance_to(self, other: "Move") -> float:
        """For the atom in which they differ most."""
        atoms, place = np.unique(np.concatenate([self.atoms, other.atoms]), return_inverse=True)
        difference = np.zeros((len(atoms), 3))
        difference[place[: len(self.atoms)]] = self.vectors
        difference[place[len(self.atoms) :]] -= other.vectors
        return float(lengths(difference).max())


def element_name(elements: Sequence[str], atom_type: int) -> str:
    """As the results call it. Type 0 stands for any."""
    name = ("any", *elements)[atom_type]
    return f"type {atom_type}" if name == "X" else name


def lengths(vectors: ndarray) -> ndarray:
    return np.sqrt(np.einsum("...k,...k->...", vectors, vectors))


def best_rotation(x: ndarray, target: ndarray, hand: float = 1.0) -> ndarray:
    """Kabsch's fit of x @ rotation to the target. With a `hand` of -1 it mirrors too."""
    left, _, right = np.linalg.svd(x.T @ target)
    left[:, -1] *= np.linalg.det(left @ right) * hand
    return left @ right


def axes_keeping(vectors: ndarray) -> ndarray:
    """Unit axes of the rotations that leave all these vectors as they are."""
    if not len(vectors):
        return np.eye(3)
    _, sizes, rows = np.linalg.svd(vectors, full_matrices=False)
    rank = int((sizes > 1e-6 * max(sizes[0], 1e-3)).sum())
    return rows[: int(rank == 1)] if rank else np.eye(3)


@lru_cache(8)
def _point_group(cell_bytes: bytes, periodic_bytes: bytes) -> ndarray:
    """The rotations and mirrors that keep the lattice of periodic edges, the identity first."""
    periodic = np.frombuffer(periodic_bytes, bool)
    edges = np.frombuffer(cell_bytes).reshape(3, 3)[periodic]
    across = np.linalg.svd(edges)[2][len(edges) :] if len(edges) else np.eye(3)
    basis = np.vstack([edges, across * lengths(edges).max(initial=1)])
    matrices = np.array(list(itertools.product((0, 1, -1), repeat=9))).reshape(-1, 3, 3)
    matrices = matrices[~matrices[:, : len(edges), len(edges) :].any((1, 2))]
    rotations = np.linalg.inv(basis) @ matrices @ basis
    rotations = rotations[
        np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max((1, 2)) < 1e-5
    ]
    return rotations[np.argsort(-np.trace(rotations, axis1=1, axis2=2).round(6), kind="stable")]


def generator(seed: int, purpose: str, *numbers: int) -> np.random.Generator:
    """An independent random stream for each seed, purpose and number."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *numbers])

"""Recognises a state that is another one shifted, rotated, mirrored or relabelled."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.spatial import cKDTree

from pyamd.common.structure import Move, State, lengths
from pyamd.engine import plugin

TOLERANCE = 0.04  # of any atom's position, in bond lengths
ALIKE = 0.1  # of an atom's signature
MOST_ANCHORS = 64


@dataclass(frozen=True)
class Mapping:
    """From one state onto another."""

    rotation: ndarray  # multiplies row vectors from the right
    partner: ndarray  # of each atom; -1 in a frozen shell

    @classmethod
    def identity(cls, state: State) -> "Mapping":
        return cls(np.eye(3), np.where(state.structure.core, np.arange(len(state.x)), -1))

    def forward(self, move: Move) -> Move:
        return Move(self.partner[move.atoms], move.vectors @ self.rotation)

    def backward(self, move: Move) -> Move:
        return Move(self.origins(move.atoms), move.vectors @ self.rotation.T)

    def vectors_backward(self, vectors: ndarray) -> ndarray:
        """One for each atom of the other state, as the first has them."""
        return vectors[self.partner] @ self.rotation.T

    def origins(self, atoms: ndarray) -> ndarray:
        order = np.argsort(self.partner)
        return order[np.searchsorted(self.partner, atoms, sorter=order)]


class Shape:
    """A state's geometry, prepared for matching."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.atoms = np.flatnonzero(state.structure.core)
        self.structure = structure = state.structure.select(self.atoms)
        self.x = state.x[self.atoms]
        species = 2 * structure.types + structure.mobile
        self.colours = 100.0 * species + 1e5 * structure.charges.round(6)
        if structure.held is not None:
            self.colours += 1e10 * (structure.held @ [1, 2, 4])
        for place, bit in enumerate(structure.telling_groups):
            self.colours += 1e7 * 2**place * (structure.groups & np.int64(bit) != 0)
        reach = 1.55 * structure.spacing
        pairs, vectors = plugin.close_pairs(structure, self.x, reach)
        weights = ((1 - (lengths(vectors) / reach) ** 2) ** 2)[:, None] * (
            0.8 + 0.2 * structure.types[pairs[:, ::-1]]
        )
        # A smooth count of each atom's neighbours.
        self.signatures = self.colours + np.bincount(pairs.ravel(), weights.ravel(), len(self.x))
        self.sorted = np.sort(self.signatures)

    @functools.cached_property
    def fingerprint(self) -> ndarray:
        """The structure factor of the defects at the longest waves, which no symmetry changes."""
        structure, (_, colours) = self.structure, np.unique(self.colours, return_inverse=True)
        means = np.bincount(colours, self.signatures) / np.bincount(colours)
        edges = np.linalg.pinv(structure.cell[structure.periodic]).T
        waves = np.array([*itertools.product(range(-3, 4), repeat=len(edges))]) @ edges
        waves = waves[lengths(waves) < 2.03 * lengths(edges).max(initial=0)]
        factors = (self.signatures - means[colours]) @ np.exp(2j * np.pi * self.x @ waves.T)
        return np.abs(factors)[np.lexsort((np.abs(factors), lengths(waves).round(6)))]

    def signature(self, atom: int) -> float:
        return float(self.signatures[np.searchsorted(self.atoms, atom)])

    def has(self, signature: float) -> bool:
        return bool(len(self._like(signature)))

    def mappings_onto(self, other: "Shape") -> Iterator[Mapping]:
        if len(self.x) != len(other.x) or np.abs(self.sorted - other.sorted).max() > ALIKE:
            return
        structure, tolerance = self.structure, TOLERANCE * self.structure.spacing
        if not structure.symmetric:
            if lengths(structure.displacement(self.x, other.x)).max() < tolerance:
                yield Mapping.identity(self.state)
            return
        probes, relative = self._probes, self.x - self.x[self._probes[0]]
        for anchor in other._like(self.signatures[probes[0]]):
            rotations = self._rotations_onto(other, anchor)
            rotations = rotations[structure.is_symmetry(rotations, TOLERANCE)]
            partners, misses = other._nearest(relative[probes] @ rotations + other.x[anchor])
            alike = np.abs(other.signatures[partners] - self.signatures[probes]) < ALIKE
            for rotation in rotations[(alike & (lengths(misses) < 3 * tolerance)).all(1)]:
                partners, misses = other._nearest(relative @ rotation + other.x[anchor])
                if (
                    lengths(misses - misses.mean(0)).max() < tolerance
                    and (other.colours[partners] == self.colours).all()
                ):
                    partner = np.full(len(self.state.x), -1)
                    partner[self.atoms] = other.atoms[partners]
                    yield Mapping(rotation, partner)

    @functools.cached_property
    def _probes(self) -> ndarray:
        """The most unusual atoms, which rule out most mappings, and a few others."""
        low, high = (np.searchsorted(self.sorted, self.signatures + by) for by in (-ALIKE, ALIKE))
        # A dumbbell may change no count by much, and then the largest changes tell it.
        counts, is_common = np.minimum(high - low, MOST_ANCHORS + 1), high - low > MOST_ANCHORS
        changes = np.abs(self.signatures - self.sorted[(low + high) // 2])
        rarest = np.lexsort((-changes * is_common, counts))[:10]
        return np.concatenate([rarest, np.linspace(0, len(low) - 1, 6).astype(int)])

    def _like(self, signature: float) -> ndarray:
        misses = np.abs(self.signatures - signature)
        atoms = np.flatnonzero(misses < ALIKE)
        return np.sort(atoms[np.argsort(misses[atoms], kind="stable")[:MOST_ANCHORS]])

    def _rotations_onto(self, other: "Shape", anchor: int) -> ndarray:
        structure = self.structure
        if len(structure.turns) < 3:
            group = structure.point_group
            for axes in () if structure.held is None else np.unique(structure.held, axis=0):
                group = group[np.abs(group[:, axes][:, :, ~axes]).sum((1, 2)) < 1e-5]
            return group
        # A free cluster may have turned any way: its centre and two atoms fix how.
        ours, theirs = self.x - self.x.mean(0), other.x - other.x.mean(0)
        first, firsts = ours[self._probes[0]], [theirs[anchor]]
        if lengths(first) <= 0.1 * structure.spacing:  # the anchor is the centre itself
            far = lengths(ours).argmax()
            first, firsts = ours[far], list(theirs[other._like(self.signatures[far])])
        second = lengths(np.cross(ours, first)).argmax()
        frame = np.array([first, ours[second], np.cross(first, ours[second])]).T
        found, apart = [], lengths(first - ours[second])
        for one, two in itertools.product(firsts, theirs[other._like(self.signatures[second])]):
            if abs(lengths(one - two) - apart) < 0.1 * structure.spacing:
                for hand in (1, -1):
                    left, _, right = np.linalg.svd(frame @ [one, two, hand * np.cross(one, two)])
                    found.append(left @ right)
        return np.reshape(found, (-1, 3, 3))

    def _nearest(self, points: ndarray) -> tuple[ndarray, ndarray]:
        atoms = self._tree.query(self.structure.unskewed(points))[1]
        return atoms, self.structure.shortest(points - self.x[atoms])

    @functools.cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.structure.unskewed(self.x), boxsize=self.structure.periodic_lengths)

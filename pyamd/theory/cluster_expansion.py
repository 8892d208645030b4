"""The barrier of a vacancy's hop in an alloy, as a sum over clusters of sites.

    E = E_KRA + (F_after - F_before) / 2

F is a cluster expansion of the whole cell, in pairs and triplets. The kinetically resolved barrier
E_KRA is one in the sites around the hop, and is the same in both directions (Van der Ven et al.,
Phys. Rev. B 64, 184307 (2001)). So any coefficients obey detailed balance.

Beside the hop's two ends, a cluster has two sites at most. So E is a sum of terms, each of which is
a table in the species of the mover and of two sites. Species 0 is the host, and is in no cluster.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from pyamd.common.structure import lengths
from pyamd.theory.lattice import UNSTRAINED
from pyamd.theory.stencil import Stencil

BESIDE, ACROSS = 1.5, 1.2  # bond lengths, of a pair at the saddle: from an end, and its own


class _Clusters(NamedTuple):
    """Of one size, around one hop."""

    sites: ndarray  # a row for each: places in the stencil
    groups: ndarray  # of like range, whose coefficients are of like size
    label: int | None = None  # at the saddle, what tells the hop from unlike ones


class ClusterExpansion:
    def __init__(self, stencil: Stencil, species: int) -> None:
        self.stencil, self.species = stencil, species
        # A cluster's code sums a random number for each edge, and so ignores their order.
        shape = len(stencil.shells) + 1, 2 * species + 1, 2 * species + 1
        codes = np.random.default_rng(0).integers(2**56, size=shape)
        self._codes = codes + codes.transpose(0, 2, 1)
        self._shells = stencil.shell(lengths(stencil.points[:, :, None] - stencil.points[:, None]))
        hops = range(len(stencil.hops))
        self.classes = np.unique([self._shape(hop) for hop in hops], return_inverse=True)[1]
        clusters = [[*self._clusters(hop)] for hop in hops]
        pairs = [
            np.unique(np.vstack([self._pairs(e, k) for e in clusters[k]]), axis=0) for k in hops
        ]
        self.pairs = np.zeros((len(hops), max(map(len, pairs)), 2), int)
        for hop in hops:
            self.pairs[hop, : len(pairs[hop])] = pairs[hop]
        self.shape = len(hops), species, self.pairs.shape[1], species, species
        parts = [e for k in hops for each in clusters[k] for e in self._entries(each, k, pairs[k])]
        rows, names, groups, signs = map(np.concatenate, zip(*parts, strict=True))
        _, firsts, columns = np.unique(names, return_index=True, return_inverse=True)
        self.groups = np.unique(groups[firsts], return_inverse=True)[1]
        size = int(np.prod(self.shape)), len(firsts)
        self._change = sparse.csr_matrix((signs * 1.0, (rows, columns)), size)
        self._barrier = sparse.csr_matrix((np.where(signs, signs / 2, 1), (rows, columns)), size)

    def entries(self, basis: int, species: ndarray) -> ndarray:
        """The places in a flat table that each hop sums, from the species in the stencil."""
        count = self.stencil.neighbours
        hops = basis * count + np.arange(count)
        first, second = species[self.pairs[hops]].transpose(2, 0, 1)
        places = hops[:, None], species[1 : 1 + count, None], np.arange(self.shape[2])
        return np.ravel_multi_index((*places, first, second), self.shape)

    def design(self, entries: ndarray) -> ndarray:
        """For each hop, the derivatives of its barrier by the coefficients."""
        starts = np.arange(0, entries.size + 1, entries.shape[1])
        parts = np.ones(entries.size), entries.ravel(), starts
        chosen = sparse.csr_matrix(parts, (len(entries), self._barrier.shape[0]))
        return (chosen @ self._barrier).toarray()

    def barriers(self, coefficients: ndarray) -> ndarray:
        return (self._barrier @ coefficients).reshape(self.shape)

    def changes(self, coefficients: ndarray) -> ndarray:
        return (self._change @ coefficients).reshape(self.shape)

    def _around(self, hop: int) -> tuple[ndarray, int]:
        """The shell of each pair of places, and the mover's place."""
        basis, direction = divmod(hop, self.stencil.neighbours)
        return self._shells[basis], 1 + direction

    def _within(self, bonds: float) -> int:
        return int(self.stencil.shell(bonds * lengths(self.stencil.hops).max()))

    def _shape(self, hop: int) -> int:
        """Alike for hops with like surroundings, and for a hop and its reverse."""
        shells, mover = self._around(hop)
        ends = shells[[0, mover]]
        near = np.sort(ends[:, ends.min(0) <= self._within(2)], 0)
        return hash(tuple(sorted(map(tuple, near.T.tolist()))))

    def _clusters(self, hop: int) -> Iterator[_Clusters]:
        shells, mover = self._around(hop)
        ends, label, step = [0, mover], int(self.classes[hop]), lengths(self.stencil.hops)
        nearest = shells[ends].min(0)
        others = np.setdiff1d(np.flatnonzero(nearest <= self._within(2)), ends)

        def joined(fixed: list[int], *rest: ndarray) -> ndarray:
            return np.column_stack([np.tile(fixed, (len(rest[0]), 1)), *rest])

        # At the saddle. Under strain, hops of one shape differ by a constant.
        longer = np.diff(ordered := np.sort(step)) > UNSTRAINED * step[0]
        length = int(longer[ordered[1:] <= step[hop]].sum())
        yield _Clusters(np.array([ends]), np.zeros(1, int), label + len(step) * length)
        yield _Clusters(joined(ends, others), 100 + nearest[others], label)
        a, b = others[np.array(np.triu_indices(len(others), 1))]
        near = np.minimum(nearest[a], nearest[b])
        kept = (near <= self._within(BESIDE)) & (shells[a, b] <= self._within(ACROSS))
        groups = 1000 * shells[a, b] + 20 * near + np.maximum(nearest[a], nearest[b])
        yield _Clusters(joined(ends, a[kept], b[kept]), groups[kept], label)
        # In the states. A triplet has two bonds at least.
        sides = shells[0, others], shells[mover, others], np.full(len(others), shells[0, mover])
        both = (np.array(sides) <= self._within(1)).sum(0) > 1
        yield _Clusters(joined(ends, others[both]), 400 + np.max(sides, 0)[both])
        for end in ends:
            own = others[shells[end, others] <= self._within(2)]
            yield _Clusters(joined([end], own), 300 + shells[end, own])
            a, b = own[np.array(np.triu_indices(len(own), 1))]
            edges = np.array([shells[end, a], shells[end, b], shells[a, b]])
            kept = (edges <= self._within(1)).sum(0) > 1
            yield _Clusters(joined([end], a[kept], b[kept]), 400 + edges.max(0)[kept])

    def _pairs(self, clusters: _Clusters, hop: int) -> ndarray:
        """Each one's sites beside the ends. The vacancy's place fills in for those it lacks."""
        others = np.where(clusters.sites == self._around(hop)[1], 0, clusters.sites)
        return np.sort(others, 1)[:, -2:]

    def _entries(
        self, clusters: _Clusters, hop: int, pairs: ndarray
    ) -> Iterator[tuple[ndarray, ...]]:
        """Places in the table, each with a cluster's code, its group, and its sign in ΔF."""
        (shells, place), count, own = self._around(hop), self.species, self._pairs(clusters, hop)
        terms = (pairs @ [len(shells), 1]).searchsorted(own @ [len(shells), 1])
        number, mover, first, second = np.indices((len(own), count, count, count)).reshape(4, -1)
        rows = np.ravel_multi_index((hop, mover, terms[number], first, second), self.shape)
        sites, vacancy = clusters.sites[number].T, np.full(len(rows), count)
        if clusters.label is None:
            stages = [(-1, vacancy, mover), (1, mover, vacancy)]
        else:
            # Pairs matter less, and would be too many if each mover had its own.
            saddle = count + 1 + mover * (len(sites) < 4)
            stages = [(0, saddle, saddle)]
        for sign, centre, start in stages:
            cases = [sites == 0, sites == place, sites == own[number, 0]]
            colours = np.select(cases, [centre, start, first], second)
            a, b = np.triu_indices(len(sites), 1)
            codes = self._codes[shells[sites[a], sites[b]], colours[a], colours[b]].sum(0)
            found = rows, codes + (clusters.label or 0), clusters.groups[number], 0 * rows + sign
            yield tuple(each[colours.all(0)] for each in found)

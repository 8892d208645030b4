"""Transport coefficients of a walk on a closed set of kinds of state, with no walk.

Each kind has an offset y, and a hop of d from i to j counts as z = d + y_j - y_i. With the offsets
that make it least, the Onsager coefficient of two displacements a and b is

    L_ab = ½ Σ_hops p_i k z_a z_bᵀ,

where p is the equilibrium weight (Trinkle, Phys. Rev. Lett. 121, 235901 (2018)). For a tracer,
a state is a kind together with the place of one tagged atom in it.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu

WIDEST_GAP = 1e3  # between one flow and the next, beyond which the offsets no longer change
WIDEST_RANGE = 1e10  # of all flows in the fit, for the sake of rounding
NOISE_SHARE = 0.1  # of D, that the noise of one hop may reach before it is taken for none


@dataclass(frozen=True, eq=False)
class Hop:
    """From one kind to another, in the frame of the first."""

    start: int
    end: int
    turn: ndarray  # takes the second's frame to the first's
    successors: ndarray  # for each atom, its number in the second
    steps: ndarray  # of each atom

    def then(self, other: "Hop") -> "Hop":
        steps = self.steps + other.steps[self.successors] @ self.turn
        turn, successors = other.turn @ self.turn, other.successors[self.successors]
        return Hop(self.start, other.end, turn, successors, steps)


@dataclass(frozen=True, eq=False)
class Symmetries:
    """Of one kind. Each is like a hop from the kind to itself."""

    turns: ndarray
    successors: ndarray


@dataclass(frozen=True, eq=False)
class Network:
    hops: Sequence[Hop]
    rates: ndarray
    symmetries: Sequence[Symmetries]
    noise: float  # of a step
    is_plain: ndarray  # the others are corrections for long jumps, and their rates may be negative

    @cached_property
    def ends(self) -> ndarray:
        return np.array([(each.start, each.end) for each in self.hops])

    @cached_property
    def turns(self) -> ndarray:
        return np.array([each.turn for each in self.hops])

    @cached_property
    def weights(self) -> ndarray:
        return self.weights_with(self.rates)

    @property
    def flows(self) -> ndarray:
        return self.weights[self.ends[:, 0]] * self.rates

    @cached_property
    def orientations(self) -> ndarray:
        """That the walk can reach."""
        return generated_group(np.vstack([self.turns, *(e.turns for e in self.symmetries)]))

    @property
    def relaxation_time(self) -> float:
        """In which the kinds come to their weights."""
        matrix = self._matrix(self.rates)
        rates = np.sort(np.abs(np.linalg.eigvals(matrix - np.diag(matrix.sum(1)))))
        return float(1 / max(rates[1], 1e-300)) if len(rates) > 1 else 0.0

    def weights_with(self, rates: ndarray) -> ndarray:
        return equilibrium(self._matrix(rates))

    def _matrix(self, rates: ndarray) -> ndarray:
        matrix = np.zeros((len(self.symmetries),) * 2)
        np.add.at(matrix, tuple(self.ends.T), rates * self.is_plain)
        return matrix

    def collective(self, members: ndarray) -> ndarray:
        """½ z_a z_bᵀ of each hop, for the summed displacements of the sets of atoms a and b."""
        steps = np.array([members @ each.steps for each in self.hops])
        kept = np.array([each.turns.mean(0) for each in self.symmetries])
        z = self._effective(self.ends, self.turns, self.flows, self.is_plain, steps, kept)
        return 0.5 * np.einsum("hai,hbj->habij", z, z)

    def tagged_states(self, members: ndarray) -> int:
        return sum(len(np.unique(each.successors.min(0)[members])) for each in self.symmetries)

    def tracer(self, members: ndarray, carried: int = 0) -> ndarray:
        """½ z zᵀ of each hop, summed over those atoms.

        A defect that carries so many atoms (-1 for a vacancy) also comes back to a tracer through
        the periodic cell. That is taken out, as the field of a dipole's images (Lorentz).
        """
        orbits = [_Orbits.of(each, members) for each in self.symmetries]
        firsts = np.cumsum([0, *(len(each.atoms) for each in orbits)])
        rows = []
        for number, hop in enumerate(self.hops):
            here, there = orbits[hop.start], orbits[hop.end]
            atoms, own = hop.successors[here.atoms], hop.steps[here.atoms]
            pair = firsts[hop.start] + np.arange(len(atoms)), firsts[hop.end] + there.places[atoms]
            steps = np.stack([own, hop.steps.sum(0) - carried * own], 1)  # and the defect's from it
            turns = there.turns[atoms] @ hop.turn
            rows.append((np.full(len(atoms), number), np.transpose(pair), turns, steps, here.sizes))
        numbers, ends, turns, steps, sizes = map(np.concatenate, zip(*rows, strict=True))
        flows, kept = self.flows[numbers] * sizes, np.concatenate([each.kept for each in orbits])
        z = self._effective(ends, turns, flows, self.is_plain[numbers], steps, kept)
        products = 0.5 * np.einsum("h,hai,hbj->habij", sizes, z, z)
        found = np.zeros((len(self.hops), 3, 3))
        np.add.at(found, numbers, products[:, 0, 0])
        (own, mixed), (_, defect) = np.einsum("h,habii->ab", self.flows[numbers], products)
        return found * (1 - mixed**2 / (3 * defect * own) if carried and defect * own > 0 else 1)

    def gradients(self, products: ndarray, paths: ndarray) -> ndarray:
        """Of Σ p k products, by the logarithm of the rate of each path. `paths` has each hop's.
        They add up to that sum. The offsets need not follow, as they make it least.
        """
        rows, step = [], 1e-5
        for path in range(paths.max() + 1):
            change = self.weights_with(self.rates * (1 + step * (paths == path))) - self.weights
            rows.append(self.flows * (paths == path) + change[self.ends[:, 0]] * self.rates / step)
        matrix = np.array(rows)
        matrix[np.abs(matrix).argmax(0), np.arange(len(paths))] += self.flows - matrix.sum(0)
        return np.tensordot(matrix, products, 1)

    def _effective(
        self,
        ends: ndarray,
        turns: ndarray,
        flows: ndarray,
        is_plain: ndarray,
        steps: ndarray,
        kept: ndarray,
    ) -> ndarray:
        """The z of each hop. `kept` projects a state's offset onto what its symmetries allow."""
        count, size = len(ends), 3 * len(kept)
        blocks = np.stack([-kept[ends[:, 0]], kept[ends[:, 1]] @ turns], 1).transpose(0, 1, 3, 2)
        places = blocks.reshape(-1, 3, 3), ends.ravel(), np.arange(0, 2 * count + 1, 2)
        design = sparse.bsr_matrix(places, (3 * count, size)).tocsr()
        design.sum_duplicates()
        design.data[np.abs(design.data) < 1e-5] = 0.0
        weighted = design.T @ sparse.diags(np.repeat(_compressed(flows, is_plain), 3))
        matrix, columns = weighted @ design, steps.transpose(0, 2, 1).reshape(3 * count, -1)
        matrix += sparse.diags(1e-13 * matrix.diagonal() + 1e-6 / WIDEST_RANGE)
        offsets = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0).solve(-weighted @ columns)
        z = (columns + design @ offsets).reshape(count, 3, -1).transpose(0, 2, 1)
        # On a fast flicker, the noise of the positions would pass for diffusion.
        is_sure = np.abs(z) > self.noise
        sure = np.einsum("h,hai->ai", flows * is_plain, z**2 * is_sure)
        sure = sure @ (self.orientations**2).mean(0)
        return z * (is_sure | (np.abs(flows)[:, None, None] * self.noise**2 < NOISE_SHARE * sure))


@dataclass(frozen=True)
class _Orbits:
    """The atoms of a kind, in sets that its symmetries exchange."""

    atoms: ndarray  # one of each set
    sizes: ndarray
    kept: ndarray
    places: ndarray  # of each atom's set
    turns: ndarray  # from the frame of that set's first atom to each atom's

    @classmethod
    def of(cls, symmetries: Symmetries, members: ndarray) -> "_Orbits":
        firsts = symmetries.successors.min(0)
        atoms, sizes = np.unique(firsts[members], return_counts=True)
        stays = symmetries.successors[:, atoms] == atoms
        kept = np.einsum("sa,sij->aij", stays / stays.sum(0), symmetries.turns)
        turns = symmetries.turns[symmetries.successors.argmin(0)]
        return cls(atoms, sizes, kept, atoms.searchsorted(firsts), turns)


def _compressed(flows: ndarray, is_plain: ndarray) -> ndarray:
    """In their order and at most 1, but with no gap so wide that rounding would lose the slower."""
    found, order = np.zeros(len(flows)), np.flatnonzero(is_plain)[np.argsort(flows[is_plain])]
    gaps, widest = np.diff(np.log(flows[order].clip(1e-300))), math.log(WIDEST_GAP)
    while np.minimum(gaps, widest).sum() > math.log(WIDEST_RANGE):
        widest *= 0.9
    gaps = np.minimum(gaps, widest)
    found[order] = np.exp(np.append(0.0, gaps.cumsum()) - gaps.sum())
    return found


def dilute_limit(parts: ndarray, solute: int, host: float) -> ndarray:
    """The parts of the Onsager matrix of a host and a solute, without the solute's images.

    The solute scatters the vacancy's flow past it, as a dielectric sphere does a field. Its images
    add Lorentz's local field, which follows from the vacancy's coefficient in the pure host.
    """
    own = np.eye(2)[solute]
    basis = np.array([own, -1 - own])  # the solute's displacement, and the vacancy's from it
    parts = basis @ parts @ basis.T
    (alone, mixed), (_, vacancy) = parts.sum(0)
    field = (2 * host + vacancy) / (3 * host)
    factors = [[1 - mixed**2 / (3 * host * field * alone), 1 / field], [1 / field, 1]]
    return np.linalg.inv(basis) @ (parts * factors) @ np.linalg.inv(basis).T


def equilibrium(rates: ndarray) -> ndarray:
    """By Grassmann, Taksar and Heyman's elimination, which subtracts nothing. NaN unless every
    state leads back to the first.
    """
    rates, size = rates.copy(), len(rates)
    for last in range(size - 1, 0, -1):
        if not (total := rates[last, :last].sum()) > 0:
            return np.full(size, np.nan)
        rates[:last, last] /= total
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    weights = np.ones(size)
    for state in range(1, size):
        weights[state] = weights[:state] @ rates[:state, state]
    return weights / weights.sum()


def symmetrised(tensors: ndarray, group: ndarray) -> ndarray:
    return np.einsum("gki,...kl,glj->...ij", group, tensors, group, optimize=True) / len(group)


def generated_group(turns: ndarray) -> ndarray:
    def key(turn: ndarray) -> bytes:
        return (turn.round(3) + 0.0).tobytes()

    # Rounding in a turn would spill a fast direction into a slow one.
    generators = {key(turn): turn * (np.abs(turn) > 1e-6) for turn in turns}
    group = {key(np.eye(3)): np.eye(3)} | generators
    while True:
        products = (a @ b for a, b in itertools.product(group.values(), generators.values()))
        larger = {key(each): each for each in products} | group
        if len(larger) == len(group) or len(larger) > 48:
            return np.array(list(larger.values()))
        group = larger

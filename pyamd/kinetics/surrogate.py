"""Learns the rates of a vacancy's hops in an alloy from those that were worked out in place.

Barriers and the logarithms of prefactors each get a cluster expansion. Every new state is first
predicted and then learned, so the misses tell the error on states that the fit has not seen.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import softmax

from pyamd.catalogue.current_state import CurrentState
from pyamd.catalogue.rate_table import Candidate, RateTable
from pyamd.catalogue.templates import Template
from pyamd.common.parameters import SURROGATE
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, lengths
from pyamd.engine import mpi
from pyamd.theory.cluster_expansion import ClusterExpansion
from pyamd.theory.regression import Regression
from pyamd.theory.stencil import Stencil

NEAR = 0.3  # bond lengths from its site, within which an atom is on it
BARRIER, PREFACTOR, TEMPLATE = range(3)


def _rows() -> Any:
    return field(default_factory=lambda: np.zeros(0))


@dataclass
class Training:
    """A row for each state that was learned, and one of `audits` for each that was audited."""

    stencil: Stencil
    species: ndarray = _rows()  # in the stencil; in the vacancy's place, its site of the basis
    hops: ndarray = _rows()  # the barrier in kT, the prefactor's logarithm, the template; or NaN
    # The true rate over the predicted one, by the barriers and by the prefactors; and the share of
    # the rate in hops that only one of the two has.
    audits: ndarray = _rows()
    fitted: int = 0  # rows
    # The next states are no random draw, as a stretch has ended in one for being unusual. The fit
    # misses those more, and all one way, so in the audit they would bias the correction.
    outliers: int = 0

    def add(self, name: str, row: ndarray) -> None:
        rows = getattr(self, name).reshape(-1, *row.shape).astype(row.dtype, copy=False)
        setattr(self, name, np.concatenate([rows, row[None]]))

    @property
    def is_sound(self) -> bool:
        return self.error < SURROGATE.most_error

    @property
    def is_promising(self) -> bool:
        return self.is_sound or (len(self.hops) > 0 and len(self.audits) < SURROGATE.patience)

    @property
    def correction(self) -> float:
        """A fit to logarithms gives too low a mean, by the scatter that it lacks (Duan 1983)."""
        return float(np.nanmean(self._latest()[:, :2], 0).prod())

    @property
    def error(self) -> float:
        """Likely, and relative. The correction is exact for misses that average out within each
        state. If states as a whole are missed with a variance σ², D is off by about σ².
        """
        if len(self.audits) < SURROGATE.fewest_audits:
            return math.inf
        by_barriers, _, others = self._latest().T
        if len(misses := np.log(by_barriers[by_barriers > 0])) < SURROGATE.fewest_states:
            return math.inf
        return math.hypot(misses.var() + others.mean(), misses.std() / math.sqrt(len(misses)))

    def _latest(self) -> ndarray:
        """The earlier half were of poorer fits."""
        return self.audits[len(self.audits) // 2 :]


class Surrogate:
    def __init__(self, training: Training, species: ndarray, comm: mpi.Comm) -> None:
        """`species` numbers the atoms' elements, from 0 for the commonest."""
        self.training, self.stencil = training, training.stencil
        self.species, self.comm = species, comm
        self.expansion = ClusterExpansion(self.stencil, int(species.max()) + 1)
        self._regressions = [Regression(self.expansion.groups) for _ in (BARRIER, PREFACTOR)]
        self._seen = {each.tobytes() for each in training.species}
        self._added = 0
        self._tables = np.zeros((2, *self.expansion.shape))
        self._changes = self._tables[BARRIER]
        self.trusted = math.inf, 0.0  # harmonic escape rates, as predicted for the learned states
        if training.fitted:
            self._fit()

    @timed("surrogate")
    def learn(self, table: RateTable) -> None:
        """From the current state, whose barriers that matter are known."""
        current, training = table.current, self.training
        is_random, training.outliers = not training.outliers, max(0, training.outliers - 1)
        ways = {e: current.placed(e.template.end, e.atom, e.rotation) for e in table.known()}
        if not (found := self._stencil_in(current, ways)):
            training.add("audits", np.array([math.nan, math.nan, 1.0]))
            return
        basis, atoms = found
        species = np.append(basis, self.species[atoms[1:]]).astype(np.int8)
        if species.tobytes() in self._seen:
            return
        hops, others = self._hops(table, ways, basis, atoms)
        if training.fitted:
            predicted = self._predicted(species)
            if is_random:
                training.add("audits", self._audit(predicted, hops, others))
            self._trust(predicted)
        self._seen.add(species.tobytes())
        training.add("species", species)
        training.add("hops", hops.astype(np.float32))
        if len(training.hops) >= SURROGATE.growth * training.fitted + SURROGATE.fewest_states:
            training.fitted = len(training.hops)
            self._fit()

    def kinds(self, templates: list[Template]) -> tuple[ndarray, list[Template]]:
        """The kind of each hop and mover, by shape and element, and each kind's usual template."""
        count, training, neighbours = self.expansion.species, self.training, self.stencil.neighbours
        kinds = self.expansion.classes[:, None] * count + np.arange(count)
        hops = training.species[:, :1].astype(int) * neighbours + np.arange(neighbours)
        numbers = training.hops[:, TEMPLATE]
        own = kinds[hops, training.species[:, 1 : 1 + neighbours]][numbers >= 0]
        uses = np.zeros((kinds.max() + 1, len(templates)))
        np.add.at(uses, (own, numbers[numbers >= 0].astype(int)), 1)
        return kinds, [templates[k] for k in (uses + uses.mean(0) / uses.sum()).argmax(1)]

    def factors(self, templates: list[Template]) -> ndarray:
        """Of the rates that the fit gives."""
        return self.training.correction * np.array([each.factor for each in templates])

    def arrays(self, kinds: ndarray, templates: list[Template], kt: float) -> dict[str, ndarray]:
        """For a `LatticeWalk`, with the factors and the long jumps of those templates."""
        log_rate = self._tables[PREFACTOR] - self._tables[BARRIER]
        log_rate[:, :, 0] += np.log(self.factors(templates))[kinds, None, None]
        onward = [[self._onward(k, templates[e]) for e in row] for k, row in enumerate(kinds)]
        return {
            "routes": self.stencil.routes,
            "pairs": self.expansion.pairs,
            "kind": kinds,
            "steps": self.stencil.hops,
            "onward": np.array(onward),
            "log_rate": log_rate,
            "energy_change": kt * self._changes,
            "barrier": kt * self._tables[BARRIER],
        }

    def _onward(self, hop: int, template: Template) -> ndarray:
        """The chance of each direction to follow at once: by the angles of its long jumps."""
        stencil, (basis, direction) = self.stencil, divmod(hop, self.stencil.neighbours)
        if not (jumps := template.long_jumps()):
            return np.zeros(stencil.neighbours)
        steps = stencil.hops.reshape(-1, stencil.neighbours, 3)[stencil.bases[basis, 1 + direction]]
        ours, seen = (
            then @ first / (lengths(then) * lengths(first))
            for first, then in ((stencil.hops[hop], steps), (jumps.shift, jumps.further))
        )
        apart = np.abs(ours - seen[:, None])
        nearest = apart < apart.min(1, keepdims=True) + 0.05
        return jumps.chance * (nearest / nearest.sum(1, keepdims=True)).mean(0)

    def _stencil_in(
        self, current: CurrentState, ways: dict[Candidate, Move]
    ) -> tuple[int, ndarray] | None:
        """The vacancy's site of the basis and the atom at each place, if all are on their sites."""
        if not (single := [each for each, way in ways.items() if len(way.atoms) == 1]):
            return None
        way = ways[max(single, key=lambda each: each.rate)]
        for basis, points in enumerate(self.stencil.points):
            # The atom leans toward the vacancy at both ends, so the middle of its way is true.
            step = -points[1 + np.argmin(points[1 : 1 + self.stencil.neighbours] @ way.vectors[0])]
            places = (points + (way.vectors[0] + step) / 2).astype(np.float32)
            atoms = current.surroundings.locate(
                way.atoms[0], np.eye(3), places, NEAR * current.spacing
            )
            if atoms[0] < 0 <= atoms[1:].min():
                return basis, atoms
        return None

    def _hops(
        self, table: RateTable, ways: dict[Candidate, Move], basis: int, atoms: ndarray
    ) -> tuple[ndarray, float]:
        """A row of the training, and the share of the rate that lies in other moves."""
        count, others = self.stencil.neighbours, 0.0
        hops, directions = np.full((3, count), math.nan), atoms[1 : 1 + count].tolist()
        for each, way in sorted(ways.items(), key=lambda pair: -pair[0].barrier):
            assert each.refined
            is_single = len(way.atoms) == 1 and way.atoms[0] in directions
            k = directions.index(way.atoms[0]) if is_single else 0
            miss = lengths(way.vectors.sum(0) + self.stencil.points[basis, 1 + k])
            if not (is_single and miss < NEAR * table.current.spacing):
                others += each.rate
                continue
            # Saddles side by side add their rates.
            earlier = np.nan_to_num(hops[BARRIER, k], nan=math.inf)
            barrier = -np.logaddexp(-each.barrier / table.kt, -earlier)
            prefactor = each.template.prefactor(each.refined, table.kt)
            hops[:, k] = barrier, math.log(prefactor), each.template.number
        return hops, others / sum(each.rate for each in ways)

    def _predicted(self, species: ndarray) -> ndarray:
        """The first two rows of a state's hops."""
        return self._tables.reshape(2, -1)[:, self._entries(species)].sum(2)

    def _entries(self, species: ndarray) -> ndarray:
        return self.expansion.entries(int(species[0]), np.append(0, species[1:]))

    def _audit(self, predicted: ndarray, hops: ndarray, others: float) -> ndarray:
        logarithms = predicted[PREFACTOR] - predicted[BARRIER]
        shares, is_known = softmax(logarithms), ~np.isnan(hops[:2])
        ratios = np.exp((hops[:2] - predicted) * [[-1], [1]])
        # A prefactor is found for the hops that are drawn, and so has its weight already.
        weights = is_known * [shares, np.ones(len(shares))]
        means = np.nansum(ratios * weights, 1) / np.where(is_known.any(1), weights.sum(1), np.nan)
        return np.append(means, others + shares[~is_known[BARRIER]].sum())

    def _trust(self, predicted: ndarray) -> None:
        rate = float(np.exp(predicted[PREFACTOR] - predicted[BARRIER]).sum())
        self.trusted = min(self.trusted[0], rate), max(self.trusted[1], rate)

    def _fit(self) -> None:
        training, expansion = self.training, self.expansion
        new = slice(self._added, training.fitted)
        entries = [self._entries(each) for each in training.species[new]]
        rows, self._added = expansion.design(np.vstack(entries)), training.fitted
        for part, regression in enumerate(self._regressions):
            regression.add(rows, training.hops[new, part].ravel().astype(float))
        found = self.comm.bcast([each.coefficients() for each in self._regressions])
        self._tables = np.array([expansion.barriers(each) for each in found])
        self._changes, self.trusted = expansion.changes(found[BARRIER]), (math.inf, 0.0)
        for species in training.species:
            self._trust(self._predicted(species))

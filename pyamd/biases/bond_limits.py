"""Asks the catalogue for a state's ways out, and gives each bond the limits that they allow.

The bond boost must end before every saddle. Each path has a guard: the bond that it strains most.
That bond gets the strain q at which its bias ends, and its highest strength, from the path's own
energy profile (theory/guards.py).
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.biases.base import Guarding, Learned
from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import Exits
from pyamd.common.parameters import BOND_LIMITS
from pyamd.common.structure import Move, lengths
from pyamd.theory.guards import Guard, guard


@dataclass
class PathProfiles:
    """By template, for its guard bond."""

    # The bond's strains and their least energies, over those at the saddle.
    ascents: dict[int, ndarray] = field(default_factory=dict)
    slacks: dict[int, float] = field(default_factory=dict)  # see ActiveVolume.slack


@dataclass(frozen=True, eq=False)
class GuardedPath:
    atom: int
    template: int
    end: Move
    barrier: float
    rate: float  # with a typical prefactor
    bonds: ndarray  # those that it strains most
    guards: ndarray  # which of them end the bias before its saddle
    guard: Guard


@dataclass(frozen=True, eq=False)
class Forecast:
    """A state's ways out, as far as a bias needs them."""

    barrier: float  # the lowest
    rate: float = math.inf
    boost: float = 1.0  # to be expected
    limits: Learned | None = None
    ends: list[Move] = field(default_factory=list)
    templates: list[int] = field(default_factory=list)
    templates_met: int = 0  # by the catalogue then: any later one was missed

    def template_of(self, move: Move, spacing: float) -> int | None:
        main = move.main_part(spacing)
        pairs = zip(self.ends, self.templates, strict=True)
        return next((number for end, number in pairs if ends_alike(end, main, spacing)), None)


def ends_alike(first: Move, second: Move, spacing: float) -> bool:
    reach = min(0.3 * spacing, 0.5 * math.hypot(*first.vectors[0]))
    return first.atoms[0] in second.atoms and first.distance_to(second) < reach


class BondLimiter:
    def __init__(self, exits: Exits, guarding: Guarding, profiles: PathProfiles) -> None:
        self.exits, self.guarding, self.profiles = exits, guarding, profiles
        self.current, self.table, self.pool = exits.current, exits.table, exits.current.pool
        self.kt, self.model = exits.table.kt, exits.current.surface.model
        exits.searcher.shares_templates = True
        exits.searcher.least_ceiling = BOND_LIMITS.search_floor * self.model.units.typical_energy
        structure = self.current.structure
        self.biased = structure.mobile & self.model.members(guarding.group or "all", structure)
        self.paths: dict[Candidate, GuardedPath] = {}
        self._judged: set[Candidate] = set()
        self.lowest = math.inf
        self.usual_barrier = 0.0  # the highest that the lowest has been
        self._first_calls = self.pool.force_calls
        self._calls_paid = self.pool.force_calls - 50  # for classifying the environments

    def search_paths(
        self, *, insist: bool, budget: float = math.inf
    ) -> Generator[None, None, bool]:
        """Whether it got to the end. Unless it insists, a low barrier ends it."""
        if not (insist or self._leaves_room()):
            return False
        for _ in self.exits.searcher.explore():
            if not (insist or self._may_gain()) or self.is_over(budget):
                return False
            yield None
        self.exits.searcher.share_missed_paths()
        self._leaves_room()
        self.usual_barrier = max(self.usual_barrier, self.lowest)
        highest = self.usual_barrier + BOND_LIMITS.matters * self.kt
        candidates = self._candidates(highest)
        while unknown := [each for each in candidates if each.is_open]:
            if not (insist or self._may_gain()) or self.is_over(budget):
                return False
            self.exits.refiner.find_barriers(unknown[: max(12, len(unknown) // 8)])
            yield None
            candidates = self._candidates(highest)
        found = (each for each in candidates if each.exists)
        self.paths = {
            each: path for each in found if (path := self.paths.get(each) or self._guarded(each))
        }
        self.lowest = min((path.barrier for path in self.paths.values()), default=self.lowest)
        return True

    def is_over(self, budget: float) -> bool:
        """A budget in MD steps."""
        calls = self.pool.force_calls - self._first_calls
        return calls > BOND_LIMITS.free_calls and self._cost_of(calls) > budget

    def _cost_of(self, calls: int) -> float:
        return (
            self.model.effort.steps_per_call
            * calls
            * min(1.0, BOND_LIMITS.largest_volume / len(self.current.x))
        )

    def take_cost(self) -> float:
        """Since it was last taken, in MD steps."""
        paid, self._calls_paid = self._calls_paid, self.pool.force_calls
        return self._cost_of(self._calls_paid - paid)

    def forecast(self) -> Forecast:
        paths = self.paths.values()
        return Forecast(
            self.lowest,
            sum(path.rate for path in paths),
            1 / min(1.0, sum(path.guard.leak for path in paths) or 1e-15),
            self.limits(learns=True),
            [path.end for path in paths],
            [path.template for path in paths],
            self.current.catalogue.templates_met,
        )

    def forecast_without_limits(self) -> Forecast:
        """After a search that found no room for a bias."""
        return Forecast(self.lowest, templates_met=self.current.catalogue.templates_met)

    def defect_boost(self, dead_time: float) -> float:
        """What the worst defect would allow if it were alone, and lost so long at each event."""
        leaks = np.zeros(len(self.current.x))
        for path in self.paths.values():
            leaks[path.atom] += path.guard.leak + path.rate * dead_time
        current, atoms = self.current, np.flatnonzero(leaks > 0.02 * leaks.max())
        near = (
            current.surroundings.near(x, BOND_LIMITS.defect_radius * current.spacing)
            for x in current.x[atoms]
        )
        return 1 / max((float(leaks[each[0]].sum()) for each in near), default=1e-15)

    def limits(self, *, learns: bool) -> Learned | None:
        """Each bond's q over the common one, and its highest strength. A bond that takes part in a
        path may go as far as that path's guards, unless it guards another.
        """
        if not (paths := [*self.paths.values()]):
            return None
        bonds = np.sort(np.vstack([path.bonds for path in paths]), axis=1)
        guards = np.concatenate([path.guards for path in paths])
        sizes = [len(w.bonds) for w in paths]
        rows = [(w.guard.q, w.guard.ceiling if learns else w.guard.strength) for w in paths]
        if not self.guarding.sets_strength:
            rows = [(min(self.guarding.q, path.guard.widest), math.inf) for path in paths]
        q, strength = np.repeat(rows, sizes, axis=0).T
        keys = bonds @ np.array([len(self.biased), 1])
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        pairs = bonds[firsts]
        qs, strengths = np.full(len(pairs), self.guarding.q), np.full(len(pairs), math.inf)
        np.maximum.at(qs, places, np.minimum(q, BOND_LIMITS.widest_q))
        np.minimum.at(qs, places[guards], q[guards])
        np.minimum.at(strengths, places[guards], strength[guards])
        return Learned(pairs, np.column_stack([qs / self.guarding.q, strengths]))

    def strains(self, move: Move) -> tuple[ndarray, ndarray, ndarray]:
        """The biased bonds of the atoms that go furthest, their lengths, and their strains."""
        current, sizes = self.current, lengths(move.vectors[:12])
        leading = move.atoms[:12][sizes > 0.3 * sizes[0]]
        around = [current.surroundings.near(x, self.guarding.cutoff) for x in current.x[leading]]
        firsts = np.repeat(leading, [len(atoms) for atoms, _ in around])
        pairs = np.column_stack([firsts, np.concatenate([atoms for atoms, _ in around])])
        kept = (pairs[:, 0] != pairs[:, 1]) & self.biased[pairs].any(1)
        pairs, vectors = pairs[kept], np.vstack([each for _, each in around])[kept]
        moved = (pairs[..., None] == move.atoms) @ move.vectors
        before = lengths(vectors)
        return pairs, before, np.abs(lengths(vectors + moved[:, 1] - moved[:, 0]) / before - 1)

    def _leaves_room(self) -> bool:
        self.lowest = self.exits.lowest_barrier()
        return self.lowest > BOND_LIMITS.no_gain * self.kt

    def _may_gain(self) -> bool:
        """Judged on a few more of the lowest paths, long before a cell of many defects is known."""
        if not self._leaves_room():
            return False
        if self.lowest > BOND_LIMITS.doubtful * self.kt:
            return True
        new = [each for each in self._candidates(self.lowest) if each not in self._judged]
        new = sorted(new, key=lambda each: each.template.lowest_barrier)[:4]
        self._judged.update(new)
        self.exits.refiner.find_barriers([each for each in new if each.is_open])
        self.paths |= {each: path for each in new if each.exists and (path := self._guarded(each))}
        leak = sum(path.guard.leak for path in self.paths.values())
        return (
            leak < 1 / BOND_LIMITS.least_boost
            or self.defect_boost(0.0) > BOND_LIMITS.least_defect_boost
        )

    def _candidates(self, highest: float) -> list[Candidate]:
        """In an alloy a barrier may lie below any that its template has had."""
        return self.exits.candidates(highest + 0.1 * self.table.typical_energy)

    def _guarded(self, candidate: Candidate) -> GuardedPath | None:
        current, refined, template = self.current, candidate.refined, candidate.template
        assert refined
        saddle, end = (
            current.placed(each, candidate.atom, candidate.rotation, 100)
            for each in (refined.saddle, refined.end or template.end)
        )
        if not (len(saddle.atoms) and len(end.atoms)):
            return None
        pairs, before, strains = self.strains(saddle)
        if not strains.any():  # it moves no biased atom, which is the user's choice
            return None
        if template.number not in self.profiles.ascents:
            ascent = self._ascent(candidate, pairs[strains.argmax()])
            self.profiles.ascents[template.number] = ascent / [[strains.max()], [refined.barrier]]
        ascent = self.profiles.ascents[template.number] * [[strains.max()], [refined.barrier]]
        spread = (
            math.sqrt(self.kt * self.profiles.slacks[template.number]) / before[strains.argmax()]
        )
        taking_part = strains > BOND_LIMITS.taking_part * strains.max()
        return GuardedPath(
            candidate.atom,
            template.number,
            end.main_part(current.spacing),
            refined.barrier,
            self.table.any_prefactor / 25 * math.exp(-refined.barrier / self.kt),
            pairs[taking_part],
            strains[taking_part] > BOND_LIMITS.guarding * strains.max(),
            guard(ascent, float(strains.max()), refined.barrier, spread, self.kt),
        )

    def _ascent(self, candidate: Candidate, pair: ndarray) -> ndarray:
        current = self.current
        assert candidate.refined
        volume = current.volume(self.exits.refiner.middle(candidate))
        saddle = current.placed(candidate.refined.saddle, candidate.atom, candidate.rotation)
        slack = self.pool.run(volume.slack, saddle, pair)
        self.profiles.slacks[candidate.template.number] = min(slack, 1e9)
        return np.maximum.accumulate(self.pool.run(volume.ascent, saddle, pair), axis=1)

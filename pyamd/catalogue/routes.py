"""Follows a way out to the next state that lasts.

A ledge is a minimum with a way down over a barrier of a few kT. It is no state, but a part of the
passage, whose whole correction goes to the template that leads onto it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import Exits
from pyamd.common.parameters import SAMPLING
from pyamd.common.structure import Move, lengths
from pyamd.saddles.active_volume import ActiveVolume


@dataclass(frozen=True, eq=False)
class Way:
    """Out of a minimum on the route. Its arrays are displacements of the active volume's atoms."""

    candidate: Candidate
    rate: float
    barrier: float
    prefactor: float
    energy_change: float
    saddle: ndarray
    end: ndarray
    hop: ndarray  # the end, without the atoms that only relax

    def ends_like(self, other: "Way", sign: int = 1) -> bool:
        """With a sign of -1, whether it undoes the other."""
        miss = lengths(self.end - sign * other.end).max()
        return bool(miss < SAMPLING.overshoot * lengths(other.end).max())

    def shares_atoms_with(self, hop: ndarray) -> bool:
        return bool(self.hop[hop.any(1)].any())


@dataclass(eq=False)
class Minimum:
    x: ndarray
    energy: float  # above the route's first
    others: list[Way]  # that are no part of the route


@dataclass(frozen=True, eq=False)
class Leg:
    start: Minimum
    end: Minimum
    forth: Way
    back: Way
    mode: ndarray  # the unstable one at its saddle, as a normal that points forth

    @property
    def saddle(self) -> ndarray:
        return self.start.x + self.forth.saddle

    @property
    def height(self) -> float:
        return self.start.energy + self.forth.barrier

    def reversed(self) -> "Leg":
        return Leg(self.end, self.start, self.back, self.forth, -self.mode)


class RouteFinder:
    def __init__(self, exits: Exits, volume: ActiveVolume, duration: float) -> None:
        """It moves the exits' atoms. Ways that may be taken within the duration get exact rates."""
        self.exits, self.volume, self.duration = exits, volume, duration
        self.kt = exits.table.kt

    def follow(self, candidate: Candidate) -> list[Leg]:
        """From a ledge it goes on by the fastest way. Empty if it comes to no state."""
        here = Minimum(self.volume.home.x, 0.0, self._ways_near(self.exits.as_known(candidate).end))
        if is_ledge := self._is_ledge(here.others):
            candidate.template.leaves_ledge = True
        if is_ledge or candidate.barrier < SAMPLING.ledge * self.kt:
            return []
        legs: list[Leg] = []
        while len(legs) < SAMPLING.most_legs and (leg := self._take(here, candidate)):
            legs.append(leg)
            here, ways = leg.end, [*leg.end.others, leg.back]
            if not self._is_ledge(ways):
                return legs
            for way in (each for each in ways if each.shares_atoms_with(leg.forth.hop)):
                way.candidate.template.leaves_ledge = True
            if not (onward := [each for each in here.others if not each.ends_like(leg.forth, -1)]):
                break
            candidate = max(onward, key=lambda each: each.rate).candidate
        return []

    def _take(self, here: Minimum, candidate: Candidate) -> Leg | None:
        refiner = self.exits.refiner
        if not (refiner.work_out(candidate) and (mode := refiner.crossing(candidate))):
            return None
        forth, move = self._way(candidate), self.exits.as_known(candidate).end
        here.others = [each for each in here.others if each.candidate is not candidate]
        refiner.take(candidate)
        ways, saddle = self._ways_near(move), forth.saddle - forth.end
        returns = (each for each in ways if each.ends_like(forth, -1))
        back = min(returns, key=lambda each: np.abs(each.saddle - saddle).max(), default=None)
        if back is None or not refiner.work_out(back.candidate):
            return None
        ways.remove(back)
        there = Minimum(here.x + forth.end, here.energy + forth.energy_change, ways)
        return Leg(here, there, forth, self._way(back.candidate), self._in_volume(mode))

    def _ways_near(self, move: Move) -> list[Way]:
        """Of the atoms around those that hop, in the state that is in place."""
        exits, current = self.exits, self.exits.current
        for _ in exits.searcher.explore(insist=False):
            pass
        places = current.x[move.main_part(current.spacing).atoms]
        atoms = current.surroundings.near(places, SAMPLING.reach * current.spacing)[0]
        candidates = exits.candidates(math.inf, atoms[current.structure.mobile[atoms]].tolist())
        exits.refiner.find_barriers(candidates)
        for each in candidates:
            if each.exists and each.rate * self.duration > SAMPLING.negligible:
                exits.transition(each)
        return [self._way(each) for each in candidates if each.exists]

    def _way(self, candidate: Candidate) -> Way:
        path = self.exits.as_known(candidate)
        hop = path.end.main_part(self.volume.structure.spacing)
        moves = map(self._in_volume, (path.saddle, path.end, hop))
        return Way(
            candidate, candidate.rate, path.barrier, path.prefactor, path.energy_change, *moves
        )

    def _in_volume(self, move: Move) -> ndarray:
        whole = move.applied_to(np.zeros(self.exits.current.x.shape))
        return whole[self.volume.region.atoms] * self.volume.structure.free

    def _is_ledge(self, ways: list[Way]) -> bool:
        low = (each for each in ways if each.barrier < SAMPLING.ledge * self.kt)
        return any(each.energy_change < -self.kt for each in low)

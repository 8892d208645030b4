"""Lets a passage run on past the next state, as often and as far as its swarm did.

These are the rates between states that are not adjacent, of Voter and Doll (1985).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import Exits
from pyamd.common.parameters import SAMPLING
from pyamd.common.structure import Move, lengths
from pyamd.kinetics.defects import Superbasins


@dataclass
class Planned:
    """A long jump that will follow, if the passage does not turn back on a ledge."""

    length: float  # of the passage's shift
    further: ndarray
    done: ndarray
    legs: int = 0


class LongJumper:
    def __init__(self, exits: Exits, superbasins: Superbasins) -> None:
        self.exits, self.superbasins = exits, superbasins
        self._planned: Planned | None = None

    def hops(self, hop: Candidate, now: float, random: np.random.Generator) -> Iterator[Candidate]:
        """The hop, and any that follow it at once. Each must be taken before the next is asked."""
        jumps = None if self._planned else hop.template.long_jumps()
        if jumps and random.random() < jumps.chance:
            further = random.choice(jumps.further) @ hop.rotation
            self._planned = Planned(float(lengths(jumps.shift)), further, np.zeros(3))
        if not ((planned := self._planned) and hop.refined):
            yield hop
            return
        # Above the next minimum, the atoms have hardly more than the energy of the last saddle.
        energy = hop.refined.barrier - hop.refined.energy_change
        move, places = self._move(hop)
        yield hop
        planned.done, planned.legs = planned.done + move.vectors.sum(0), planned.legs + 1
        has_arrived = lengths(planned.done) >= SAMPLING.arrived * planned.length
        has_returned = lengths(planned.done) < (1 - SAMPLING.arrived) * planned.length
        if has_arrived or has_returned or planned.legs >= SAMPLING.most_legs:
            self._planned = None
        left, energy = planned.further, energy + SAMPLING.ledge * self.exits.table.kt
        while has_arrived and (onward := self._toward(places, left, energy)):
            if not (cleared := self.superbasins.clear_way(onward, now, random)):
                return
            move, places = self._move(cleared)
            yield cleared
            left = left - move.vectors.sum(0)

    def _move(self, hop: Candidate) -> tuple[Move, ndarray]:
        """With the places that its atoms leave and reach."""
        current = self.exits.current
        move = current.placed(hop.template.end, hop.atom, hop.rotation)
        return move, np.vstack([current.x[move.atoms], current.x[move.atoms] + move.vectors])

    def _toward(self, places: ndarray, way: ndarray, energy: float) -> Candidate | None:
        """The hop near the places that comes nearest to the way, if there is the energy for it."""
        exits, current = self.exits, self.exits.current
        for _ in exits.searcher.explore(insist=False):
            pass
        atoms = current.surroundings.near(places, SAMPLING.reach * current.spacing)[0]
        free = atoms[(exits.table.rates[atoms] > 0) & (exits.table.holders[atoms] == 0)]
        misses = {
            each: lengths(way - self._move(each)[0].vectors.sum(0))
            for each in exits.candidates(energy, free.tolist())
        }
        for each in sorted(misses, key=misses.__getitem__):
            if misses[each] >= SAMPLING.arrived * lengths(way):
                break
            if exits.refiner.work_out(each) and each.barrier < energy:
                return each
        return None

"""Numbers the states of a walk at a cost that does not grow with the cell."""

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Move, Structure, lengths

REMEMBERED = 20_000
SAME_SITE = 0.15  # in bond lengths


@dataclass
class SiteNumbering:
    """A state is the site that each atom is in. Only atoms that have moved have sites listed."""

    sites: dict[int, ndarray] = field(default_factory=dict)  # that each atom has been in
    current: dict[int, int] = field(default_factory=dict)
    key: int = 0  # the sum of a hash of each atom and its site
    numbers: dict[int, int] = field(default_factory=lambda: {0: 0})
    count: int = 1

    def after(self, structure: Structure, move: Move, x: ndarray) -> int:
        """The number of the state that the move has led to."""
        sizes = lengths(move.vectors[:200])
        for k in range(max(1, int((sizes > 0.7 * SAME_SITE * structure.spacing).sum()))):
            atom = int(move.atoms[k])
            end = x[atom]
            sites = self.sites.get(atom, end - move.vectors[k : k + 1])
            distance = lengths(structure.shortest(sites - end))
            place = int(distance.argmin())
            if distance[place] > min(SAME_SITE * structure.spacing, 0.7 * sizes[0]):
                place, sites = len(sites), np.vstack([sites, end])
            self.key = (
                self.key + _hash(atom, place) - _hash(atom, self.current.get(atom, 0))
            ) % 2**62
            self.sites[atom], self.current[atom] = sites, place
        if self.key not in self.numbers:
            self.numbers[self.key], self.count = self.count, self.count + 1
            if len(self.numbers) > REMEMBERED:
                del self.numbers[next(iter(self.numbers))]
        return self.numbers[self.key]

    def start_anew(self) -> int:
        """The number of a state so far from the earlier ones that they are forgotten."""
        self.sites, self.current, self.key = {}, {}, 0
        self.add_atom()
        return self.numbers[self.key]

    def add_atom(self) -> None:
        """No earlier state can come again."""
        self.numbers, self.count = {self.key: self.count}, self.count + 1


def _hash(atom: int, place: int) -> int:
    bits = (atom * 0x9E3779B97F4A7C15 + place) % 2**64
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ bits >> 31) * factor % 2**64
    return (bits ^ bits >> 31) * bool(place)

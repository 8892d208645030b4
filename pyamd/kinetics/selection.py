"""Draws the next hop of a state, and its time, without computing every rate.

Each way out has its rate k or a cheap upper bound k⁺. The wait is drawn at the sum of those, and
then one way out in proportion. Only that one is refined, and it is accepted with the chance k / k⁺.
This is thinning (Lewis and Shedler 1979), and it is exact as long as no bound is too low.
"""

import math
from typing import NamedTuple

import numpy as np

from pyamd.catalogue.service import Exits
from pyamd.common.parameters import AKMC
from pyamd.kinetics.defects import Defect, Drawn, Superbasins
from pyamd.theory.first_passage import one_of


class Wait(NamedTuple):
    time: float
    trapped: Defect | None  # whose stay in a superbasin ends then; None for a free hop


class Selection:
    def __init__(self, exits: Exits, superbasins: Superbasins, other_rate: float) -> None:
        """`other_rate` is that of anything else that changes the state, such as deposition."""
        self.table, self.refiner, self.searcher = exits.table, exits.refiner, exits.searcher
        self.superbasins, self.other_rate = superbasins, other_rate

    def known_rate(self) -> float:
        """Of all that has a barrier, and so is no mere bound."""
        free = float(self.table.settled_rates @ (self.table.holders == 0))
        return free + self.superbasins.exit_rate() + self.other_rate

    def tighten_bounds(self) -> None:
        """Finds the barriers of those that are not small beside the known rate."""
        free = np.flatnonzero((self.table.holders == 0) & (self.table.rates > 0))
        while (highest := self.table.open_rates[free].max(initial=0)) > (
            floor := AKMC.negligible * self.known_rate()
        ):
            self.refiner.find_barriers_above(free, max(floor, 0.03 * highest))

    def outlasts_searches(self) -> bool:
        """Whether the state lives so long that higher paths matter. The searches then go higher."""
        rate = self.known_rate()
        return self.searcher.search_as_high_as(1 / rate if rate else math.inf)

    def draw_wait(self, now: float, random: np.random.Generator) -> Wait:
        total = float(self._free_rates().sum())
        free = random.exponential() / total if total else math.inf
        stays = (Wait(each.leaves_at - now, each) for each in self.superbasins.waiting())
        return min([Wait(free, None), *stays], key=lambda each: each.time)

    def draw_hop(self, wait: Wait, now: float, random: np.random.Generator) -> Drawn:
        """At the wait's end."""
        if wait.trapped:
            drawn = self.superbasins.leave(wait.trapped, random)
        else:
            atom = one_of(bounds := self._free_rates(), random)
            site = self.table.of(atom)
            hop = site[one_of(np.array([each.rate for each in site]), random)]
            # Its atom was drawn by bounds that may be older than the candidate's own.
            least = random.random() * hop.rate * bounds[atom] / self.table.rates[atom]
            drawn = Drawn(hop if self.refiner.work_out(hop, least) else None)
        return drawn._replace(hop=drawn.hop and self.superbasins.clear_way(drawn.hop, now, random))

    def _free_rates(self) -> np.ndarray:
        return self.table.rates * (self.table.holders == 0)

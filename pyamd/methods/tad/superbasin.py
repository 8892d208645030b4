"""A stay in a superbasin, on TAD's time lines.

Synthetic paths between its states make the flicker. Every other escape keeps its time on its kind's
line, which runs at that kind's share of the stay. With several kinds those shares are means, so the
stay must then be long.
"""

import math
from collections import Counter

import numpy as np

from pyamd.catalogue.kinds import Kind
from pyamd.common.parameters import TAD
from pyamd.kinetics.stay import SuperbasinStay
from pyamd.kinetics.walk_by_kind import Rates, WalkByKind, kind_of
from pyamd.methods.tad.timeline import Escape, Step, Timeline
from pyamd.saddles.paths import Path


def rates_of(timeline: Timeline, kind: Kind, among: set[Path] | None = None) -> Rates:
    paths = (path for path in kind.paths if path.barrier > 0 and (among is None or path in among))
    return {
        (path, image): timeline.cold_rate(kind, path) / len(path.images)
        for path in paths
        for image in range(len(path.images))
    }


def inner_paths(walk: WalkByKind, timeline: Timeline) -> set[Path]:
    """Those that are drawn from their rates, and whose real sightings have been used up."""
    return {
        path
        for node in walk.graph.node.group
        for path in (link.mark[0] for link in node.inner_links())
        if timeline.is_synthetic(path)
        and path.barrier > 0
        and not any(e.left_over and e.path is path for e in timeline.line(kind_of(node)).pending)
    }


class SuperbasinEscape:
    """It is drawn once. Hot MD can only cut it short, or the wait for that would bias it."""

    def __init__(self, walk: WalkByKind, timeline: Timeline, inner: set[Path]) -> None:
        self.walk = walk
        self.timeline = timeline
        self.inner = inner
        walk.use_rates(self._inner_rates)
        self.random = timeline.random()
        self.stay = SuperbasinStay(walk.graph, self.random)
        self.basin = basin = self.stay.basin
        self.shares: Counter[Kind] = Counter()
        for node, time in zip(basin.nodes, basin.occupancy, strict=True):
            self.shares[kind_of(node)] += time / basin.life
        self.shares = +self.shares

    def is_sound(self, horizon: float) -> bool:
        """It does not look at the stay that was drawn."""
        life = self.basin.life if self.basin.exits.any() else math.inf
        if (time := min(life, self._first_escape()[0], horizon)) == math.inf:
            return False  # these may be all the states that there are
        hops = self.basin.tally(self.basin.occupancy / self.basin.life).hops * time
        return len(self.shares) == 1 or hops > TAD.long_stay * len(self.basin.nodes)

    def needs(self, horizon: float) -> dict[Kind, float]:
        """The hot times without which an unseen escape may come first."""
        timeline, end = self.timeline, min(self.stay.time, self._first_escape()[0], horizon)
        wanted = {
            kind: timeline.hot_time_for(kind, timeline.line(kind).time + share * end)
            for kind, share in self.shares.items()
        }
        return {kind: hot_time for kind, hot_time in wanted.items() if kind.exposure < hot_time}

    def end(self, horizon: float) -> Step:
        """Its time, and the way out of the state that the walk is then in, if any."""
        timeline, stay, (when, kind, escape) = self.timeline, self.stay, self._first_escape()
        if when < min(horizon, stay.time):
            assert kind and escape
            stay.cut_short(
                when, self.random, np.array([kind_of(e) is kind for e in self.basin.nodes])
            )
            timeline.use(kind, escape)
        elif horizon < stay.time:
            escape = None
            stay.cut_short(horizon, self.random)
        elif stay.complete(self.random):
            escape = Escape(math.nan, *self.walk.way_out(self._inner_rates, self.random))
        else:
            escape = None
        for _, link, count in stay.inner_hops():
            link.mark[0].taken += count
        for each, share in self.shares.items():
            timeline.skip(each, share * stay.time, self.inner)
        return Step(stay.time, escape)

    def _inner_rates(self, kind: Kind) -> Rates:
        return rates_of(self.timeline, kind, self.inner)

    def _first_escape(self) -> tuple[float, Kind | None, Escape | None]:
        found = (
            (max(0.0, each.cold_time - line.time) / share, kind, each)
            for kind, share in self.shares.items()
            for line in [self.timeline.line(kind)]
            for each in line.pending
            if each.path not in self.inner
        )
        return min(found, key=lambda each: each[0], default=(math.inf, None, None))

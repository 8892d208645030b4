"""Spatially parallel TAD: TAD on the synchronous sublattice scheme.

Y. Shim, J. G. Amar, B. P. Uberuaga and A. F. Voter, Phys. Rev. B 76, 205439 (2007). In each cycle
of time τ, the four sublattices of subpatches take turns, and each subpatch runs TAD for τ. That is
accurate while τ ≪ 1/k for the fastest hop, so that no atom meets a subpatch's edge twice.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Kind, Place
from pyamd.common.events import Event, Outputs
from pyamd.common.options import Limits, pick
from pyamd.common.structure import Move, State, lengths
from pyamd.methods.options import SubpatchOptions
from pyamd.methods.partad.pooled_timeline import PooledTimeline, PooledTimes
from pyamd.methods.partad.sublattice import Cycle
from pyamd.methods.partad.tiling import tile
from pyamd.methods.tad.algorithm import HotMethod, TadProgress
from pyamd.methods.tad.timeline import Need, Timeline
from pyamd.saddles.paths import Path
from pyamd.states import regions

# The paths of a state that was just entered may be unknown, so recent ones speak for it.
RECENT_CYCLES = 20


@dataclass(frozen=True)
class Accepted:
    time: float  # into the phase
    move: Move  # in the whole system
    path: Path


@dataclass
class PartadProgress(TadProgress):
    cycle: Cycle = field(default_factory=Cycle)
    last_used: dict[int, int] = field(default_factory=dict)  # the cycle, for recent kinds
    # The phase under way:
    lived: dict[int, float] = field(default_factory=dict)
    accepted: dict[int, list[Accepted]] = field(default_factory=dict)
    pooled: PooledTimes = field(default_factory=PooledTimes)


@dataclass
class View:
    """A subpatch with its ghost region and frozen shell."""

    region: regions.Region
    state: State
    place: Place


class Partad(HotMethod[PartadProgress]):
    progress_type = PartadProgress
    columns = ("path", "synthetic", "subpatch", "crosses_boundary")

    def open(self, progress: PartadProgress | None) -> None:
        given = pick(SubpatchOptions, self.settings)
        self.grid, self.ghost = tile(self.model, given.subpatch)
        super().open(progress)
        self.cycle = self.progress.cycle
        self._fixed_duration = given.cycle_time
        self._views: dict[int, View] = {}  # of the subpatches that have not changed

    def open_timeline(self, plain: Timeline) -> Timeline:
        if not plain.given.synthetic_after:
            return plain
        return PooledTimeline(
            plain,
            self.progress.pooled,
            self.history,
            self.service,
            self._are_clear,
            self._is_inside,
        )

    def run(self, limits: Limits) -> Outputs:
        cycle, history, given = self.cycle, self.history, self.timeline.given
        first_duration = math.log(1 / given.delta) / given.min_prefactor
        while not self.reached(limits):
            # 1. Choose the cycle's time, and the order of the four sublattices.
            random, horizon = self.timeline.random(), self.horizon(limits)
            if not cycle.phases_left:
                cycle.begin(
                    self.fastest_rate(), first_duration, self._fixed_duration, horizon, random
                )
            for sublattice, start in cycle.phases():
                # 2. Run TAD in every subpatch of one sublattice, until each has lived that time.
                while wanted := self._advance_all(self.grid.sublattice(sublattice)):
                    self.hot_md.explore(wanted)
                    yield None
                    if history.steps_left(limits) <= 0:
                        return
                # 3. Put their events into the whole system, which the next sublattice then sees.
                yield from self._commit_all(start)
            # 4. All have now lived the same time, so the clock moves, and an atom may arrive.
            history.time = cycle.end(self.fastest_rate(), history.warn)
            if self.depositor.is_due():
                before = history.state.x
                yield self.deposit()
                self._forget_views(before)
            yield None

    def reached(self, limits: Limits) -> bool:
        # Only at the end of a cycle has every atom lived through the same time.
        may_stop = not self.cycle.phases_left or self.history.steps_left(limits) <= 0
        return may_stop and super().reached(limits)

    def _advance_all(self, subpatches: list[int]) -> dict[Kind, float]:
        """The hot times that are needed before the subpatches can go further."""
        wanted: dict[Kind, float] = {}
        self._open_views(subpatches)
        for subpatch in subpatches:
            if need := self._advance(subpatch, self.cycle.duration):
                kind = self._views[subpatch].place.kind
                wanted[kind] = max(need.hot_time, wanted.get(kind, 0.0))
        return wanted

    def _commit_all(self, start: float) -> Iterator[Event]:
        """Dates the phase's events within its quarter of the cycle."""
        progress, duration, span = self.progress, self.cycle.duration, self.cycle.duration / 4
        events = [(patch, each) for patch, found in progress.accepted.items() for each in found]
        progress.lived, progress.accepted = {}, {}
        events.sort(key=lambda pair: pair[1].time)
        while events:
            # Those of different subpatches are so far apart that their relaxations add up.
            patches = [patch for patch, _ in events[: self.service.pool.size]]
            count = next((k for k, each in enumerate(patches) if each in patches[:k]), len(patches))
            batch, events = events[:count], events[count:]
            ends = self.service.pool.map(self._relax_around, [(each.move,) for _, each in batch])
            for (patch, each), relaxed in zip(batch, ends, strict=True):
                yield self._commit(patch, each, relaxed, start + span * each.time / duration)
        self.history.time = start + span
        self.timeline.prune([view.place.kind for view in self._views.values()])

    def fastest_rate(self) -> float:
        """Of any one transition that is open to the surface now; 0 if none is known."""
        used, oldest = self.progress.last_used, self.cycle.count - RECENT_CYCLES
        used = self.progress.last_used = {kind: used[kind] for kind in used if used[kind] >= oldest}
        rates = [
            self.timeline.cold_rate(kind, path) / len(path.images)
            for kind, path in self.history.catalogue.paths()
            if kind.number in used
            and (path.sightings or path.verified)
            and not math.isnan(path.barrier)
        ]
        return max(rates, default=0.0)

    def matters(self, kind: Kind, move: Move) -> bool:
        """An escape far out in the ghost region is no event for any subpatch of this kind."""
        return bool(self._are_clear(kind, _centre(move, kind.state)[None])[0])

    def _are_clear(self, kind: Kind, points: ndarray) -> ndarray:
        return _from_shell(kind.state, points) > 0.6 * self.ghost

    def _is_inside(self, kind: Kind, move: Move) -> bool:
        return bool(_from_shell(kind.state, _centre(move, kind.state)[None])[0] > self.ghost)

    def rate_variance(self) -> float:
        """Subpatches add up like independent walks, unless their time is spent in traps."""
        paths, events = self.history.catalogue.paths(), self.history.events
        shares = {path: path.taken / events for _, path in paths if path.taken}
        return max(self.timeline.rate_variance(shares), super().rate_variance())

    def results(self) -> dict[str, Any]:
        cycle = self.progress.cycle
        return super().results() | {
            "subpatches": self.grid.shape,
            "ghost_width": self.ghost,
            "cycles": cycle.count,
            "cycle_time": cycle.duration,
        }

    def _advance(self, subpatch: int, duration: float) -> Need | None:
        """TAD in one subpatch, as far toward the end of the phase as the hot time allows."""
        progress = self.progress
        while (lived := progress.lived.get(subpatch, 0.0)) < duration:
            view = self._view(subpatch)
            if not view.state.structure.mobile.any():
                break
            progress.last_used[view.place.kind.number] = progress.cycle.count
            step = self.timeline.advance(view.place.kind, duration - lived)
            if isinstance(step, Need):
                return step
            progress.lived[subpatch] = lived + step.elapsed if step.escape else duration
            if escape := step.escape:
                move = view.place.mapping.forward(escape.path.images[escape.image])
                # The midpoint gives a move and its reverse one owner, so detailed balance holds.
                if self.grid.outside(subpatch, _centre(move, view.state)) < 0:
                    accepted = Accepted(
                        lived + step.elapsed, view.region.in_whole(move), escape.path
                    )
                    progress.accepted.setdefault(subpatch, []).append(accepted)
                    del self._views[subpatch]
        return None

    def _view(self, subpatch: int) -> View:
        self._open_views([subpatch])
        return self._views[subpatch]

    def _open_views(self, subpatches: list[int]) -> None:
        missing = [each for each in subpatches if each not in self._views]
        parts = self.service.pool.map(self._cut, [(each,) for each in missing])
        for subpatch, (region, state) in zip(missing, parts, strict=True):
            place = self.history.catalogue.locate(state, self.model.units)
            self._views[subpatch] = View(region, state, place)

    def _cut(self, subpatch: int) -> tuple[regions.Region, State]:
        whole = self.history.state
        x = whole.x
        for accepted in self.progress.accepted.get(subpatch, []):
            x = accepted.move.applied_to(x)
        outside = self.grid.outside(subpatch, x)
        kept = outside < self.ghost + regions.shell_width(self.model)
        region = regions.cut(whole.structure, outside < self.ghost, kept)
        return region, self.quencher.settle(region.structure, x[region.atoms])

    def _relax_around(self, move: Move) -> tuple[Move, float]:
        """Across the seams. Gives all that the event displaces, and its change of energy."""
        old = self.history.state
        region = regions.around(self.model, old.structure, old.x, move)
        self.quencher.surface.use(region.structure, old.x[region.atoms])
        before = self.quencher.surface.evaluate(old.x[region.atoms])[0]
        x = move.applied_to(old.x)
        rest = self.quencher.settle(region.structure, x[region.atoms])
        way = region.pasted(x, rest.x) - old.x
        moved = np.flatnonzero(way.any(1))
        return Move(moved, way[moved]), rest.energy - before

    def _commit(
        self, subpatch: int, accepted: Accepted, relaxed: tuple[Move, float], time: float
    ) -> Event:
        """Puts an event into the whole system."""
        old, move, path = self.history.state, accepted.move, accepted.path
        new = State(old.structure, relaxed[0].applied_to(old.x), old.energy + relaxed[1])
        main = move.main_part(old.structure.spacing).atoms
        outside = self.grid.outside(subpatch, np.vstack([old.x[main], new.x[main]])).max()
        if outside > self.ghost - 0.7 * old.structure.spacing:
            self.history.warn(
                "reached_shell",
                f"Event {self.history.events + 1} moved atoms next to the frozen shell, which "
                "distorts its barrier. Use a larger --subpatch.",
            )
        crosses = int(outside > 0)
        event = self.record(new, move, time, path, subpatch=subpatch, crosses_boundary=crosses)
        self._forget_views(old.x)
        return event

    def _forget_views(self, before: ndarray) -> None:
        now, spacing = self.history.state.x, self.model.structure.spacing
        moved = lengths(now[: len(before)] - before) > 0.03 * spacing
        points = np.vstack([before[moved], now[: len(before)][moved], now[len(before) :]])
        for subpatch in self.grid.near(points, self.ghost + 0.5 * spacing):
            self._views.pop(subpatch, None)


def _from_shell(state: State, points: ndarray) -> ndarray:
    """Each point's distance to the frozen shell, in the plane."""
    offsets = state.structure.shortest(state.x[~state.structure.core] - points[:, None])
    return lengths(offsets[..., :2]).min(1, initial=np.inf)


def _centre(move: Move, state: State) -> ndarray:
    main = move.main_part(state.structure.spacing)
    middles = state.x[main.atoms] + main.vectors / 2
    return middles[0] + state.structure.shortest(middles - middles[0]).mean(0)

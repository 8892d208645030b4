"""Spatially parallel TAD (Shim, Amar, Uberuaga and Voter 2007): TAD on the sublattice scheme."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.errors import InputError
from pyamd.methods.base import Event, Output, locate
from pyamd.methods.sublattice import Cycle, Grid, Scheme
from pyamd.methods.tad import Exploration, HotMethod
from pyamd.methods.timeline import Need
from pyamd.options import Limits
from pyamd.states import regions
from pyamd.states.catalogue import Kind, Path, Place
from pyamd.structure import Move, State, Structure, lengths

# The paths of a state that was just entered may be unknown, so recent ones speak for it.
RECENT_CYCLES = 20


@dataclass(frozen=True)
class Accepted:
    time: float  # into the phase
    move: Move  # in the whole system
    path: Path


@dataclass
class Patchwork(Exploration):
    cycle: Cycle = field(default_factory=Cycle)
    last_used: dict[int, int] = field(default_factory=dict)  # the cycle, for recent kinds
    # The phase under way:
    lived: dict[int, float] = field(default_factory=dict)
    accepted: dict[int, list[Accepted]] = field(default_factory=dict)


@dataclass
class View:
    """A subpatch with its ghost region and frozen shell."""

    region: regions.Region
    state: State
    place: Place


class Partad(HotMethod[Patchwork]):
    progress_type = Patchwork
    columns = ("path", "synthetic", "subpatch", "crosses_boundary")
    hessian_atoms = 60

    def open(self, progress: Patchwork | None) -> None:
        self.grid, self.ghost = _tile(
            self.model.structure,
            self.model.x,
            self.model.cutoff,
            self.settings.subpatch,
            self.model.divisible,
        )
        super().open(progress)
        first = math.log(1 / self.settings.delta) / self.settings.min_prefactor
        self.scheme = Scheme(
            self.grid, self, self.progress.cycle, self.settings.cycle_time, first, self.tally.warn
        )
        self._views: dict[int, View] = {}  # of the subpatches that have not changed

    def run(self, limits: Limits) -> Iterator[Output]:
        while not self.reached(limits):
            for output in self.scheme.run_cycle(self.horizon(limits), self._random()):
                yield output
                if output is None and self.tally.steps_left(limits) <= 0:
                    return
            self.tally.time = self.progress.cycle.start
            if self.depositor.is_due():
                before = self.tally.state.x
                yield self.depositor.deposit()
                self._forget_views(before)
            yield None

    def reached(self, limits: Limits) -> bool:
        # Only at the end of a cycle has every atom lived through the same time.
        return super().reached(limits) and (
            not self.progress.cycle.phases_left or self.tally.steps_left(limits) <= 0
        )

    def live(
        self, subpatches: list[int], duration: float, start: float, span: float
    ) -> Iterator[Output]:
        progress = self.progress
        while True:
            wanted: dict[Kind, float] = {}
            for subpatch in subpatches:
                if need := self._advance(subpatch, duration):
                    kind = self._views[subpatch].place.kind
                    wanted[kind] = max(need.hot_time, wanted.get(kind, 0.0))
            if not wanted:
                break
            self.scout.explore(wanted)
            yield None
        events = sorted(
            ((subpatch, each) for subpatch, found in progress.accepted.items() for each in found),
            key=lambda pair: pair[1].time,
        )
        progress.lived, progress.accepted = {}, {}
        for subpatch, accepted in events:
            yield self._commit(subpatch, accepted, start + span * accepted.time / duration)
        self.tally.time = start + span

    def fastest_rate(self) -> float:
        progress = self.progress
        oldest = progress.cycle.count - RECENT_CYCLES
        progress.last_used = {
            kind: cycle for kind, cycle in progress.last_used.items() if cycle >= oldest
        }
        kinds = [kind for kind in self.tally.catalogue.kinds if kind.number in progress.last_used]
        paths = [
            (kind, path)
            for kind in kinds
            for path in kind.paths
            if path.sightings and not math.isnan(path.barrier)
        ]
        return max(
            (self.timeline.cold_rate(kind, path) / len(path.images) for kind, path in paths),
            default=0.0,
        )

    def matters(self, kind: Kind, move: Move) -> bool:
        """An escape far out in the ghost region is no event for any subpatch of this kind."""
        state = kind.state
        offsets = state.structure.shortest(state.x[~state.structure.core] - _centre(move, state))
        return bool(lengths(offsets[:, :2]).min(initial=np.inf) > 0.6 * self.ghost)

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
        if subpatch not in self._views:
            whole = self.tally.state
            x = whole.x
            for accepted in self.progress.accepted.get(subpatch, []):
                x = accepted.move.applied_to(x)
            outside = self.grid.outside(subpatch, x)
            region = regions.cut(
                whole.structure,
                outside < self.ghost,
                outside < self.ghost + regions.shell_width(self.model),
            )
            part = x[region.atoms]
            state = self.quencher.quench(region.structure, part) or self.quencher.ground(
                region.structure, part
            )
            self._views[subpatch] = View(region, state, locate(self.tally, self.model, state))
        return self._views[subpatch]

    def _commit(self, subpatch: int, accepted: Accepted, time: float) -> Event:
        """Puts an event into the whole system, and relaxes across the seams around it."""
        old, move, path = self.tally.state, accepted.move, accepted.path
        region = regions.around(self.model, old.structure, old.x, move)
        self.quencher.surface.use(region.structure, old.x[region.atoms])
        before = self.quencher.surface.evaluate(old.x[region.atoms])[0]
        x = move.applied_to(old.x)
        rest = self.quencher.quench(region.structure, x[region.atoms]) or self.quencher.ground(
            region.structure, x[region.atoms]
        )
        new = State(old.structure, region.pasted(x, rest.x), old.energy + rest.energy - before)
        main = move.main_part(old.structure.spacing).atoms
        outside = self.grid.outside(subpatch, np.vstack([old.x[main], new.x[main]])).max()
        if outside > self.ghost - 0.7 * old.structure.spacing:
            self.tally.warn(
                "reached_shell",
                f"Event {self.tally.events + 1} moved atoms next to the frozen shell, which "
                "distorts its barrier. Use a larger --subpatch.",
            )
        path.taken += 1
        event = self.tally.record(
            new,
            move,
            time,
            path.known_barrier,
            path=path.number,
            synthetic=int(path.synthetic),
            subpatch=subpatch,
            crosses_boundary=int(outside > 0),
        )
        self._forget_views(old.x)
        return event

    def _forget_views(self, before: ndarray) -> None:
        now, spacing = self.tally.state.x, self.model.structure.spacing
        moved = lengths(now[: len(before)] - before) > 0.03 * spacing
        points = np.vstack([before[moved], now[: len(before)][moved], now[len(before) :]])
        self._views = {
            subpatch: view
            for subpatch, view in self._views.items()
            if self.grid.outside(subpatch, points).min(initial=np.inf) > self.ghost + 0.5 * spacing
        }


def _centre(move: Move, state: State) -> ndarray:
    main = move.main_part(state.structure.spacing)
    middles = state.x[main.atoms] + main.vectors / 2
    return middles[0] + state.structure.shortest(middles - middles[0]).mean(0)


def _tile(
    structure: Structure, x: ndarray, cutoff: float, least_width: float | None, divisible: bool
) -> tuple[Grid, float]:
    """The grid and the ghost region's width. Edges lie between lattice planes, so that subpatches
    are alike.
    """
    if not divisible:
        raise InputError(
            "partad needs a short-ranged potential, with no bonds, walls or fields: use tad"
        )
    if not structure.periodic[:2].all() or structure.cell[1:, 0].any() or structure.cell[2, 1]:
        raise InputError("partad needs a rectangular cell that is periodic in x and y")
    if not structure.anchored:
        raise InputError("partad needs frozen atoms, such as the bottom layers of a slab")
    least = least_width or 1.9 * cutoff
    if least < cutoff:
        raise InputError(f"--subpatch must be at least the potential's range, {cutoff:.3g}")
    edges, ghosts = [], []
    for axis, name in enumerate("xy"):
        length, held = structure.cell[axis, axis], x[~structure.mobile]
        first = held[0, axis] if len(held) else 0.0
        planes = np.sort((held[:, axis] - first + 0.05 * structure.spacing) % length)
        count = max(
            1, int((np.diff(planes, append=planes[:1] + length) > 0.1 * structure.spacing).sum())
        )
        step = length / count if length / count < structure.spacing else 0.25 * structure.spacing
        pieces = 2 * int(length / (2 * least))
        if not pieces:
            raise InputError(
                f"the cell is {length:.4g} long in {name}, but a patch of two subpatches needs "
                f"{2 * least:.4g}: replicate the cell, or use tad"
            )
        # Atoms lie on the planes and the midpoints of hops halfway between: the edges avoid both.
        places = np.append(
            np.round(np.arange(pieces) * length / pieces / (2 * step)) * 2 * step, length
        )
        edges.append(first + step / 4 + places)
        ghosts.append(
            step * max(1, int(min(np.diff(places).min(), least + step) / 2 / step + 1e-6))
        )
    return Grid((edges[0], edges[1])), float(min(ghosts))

"""Kinetic Monte Carlo on the paths of a catalogue."""

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Catalogue, Kind, Path, Place
from pyamd.catalogue.matching import Mapping
from pyamd.common.errors import InputError
from pyamd.common.events import EVENT_COLUMNS, Event, Output, net_shift
from pyamd.common.options import Limits
from pyamd.common.structure import Move, State, generator
from pyamd.methods.base import Method
from pyamd.methods.history import History
from pyamd.theory.harmonic import harmonic_rate
from pyamd.theory.tad import cold_rate

FRAMES = 1000  # only so many events have their atoms written
BLOCK = 4096
MEASURED = 20  # sightings, from which a path's own count beats its harmonic rate
TURNS_KEPT = 100_000


@dataclass(frozen=True)
class Source:
    """The subject of a new walk."""

    method: str
    temperature: float
    catalogue: Catalogue
    relative_error: float  # common to all rates


@dataclass
class KmcProgress:
    history: History
    kind: Kind
    mapping: Mapping  # from the kind's representative to the walker
    elementary: bool
    source_error: float
    stuck: bool = False
    unseen_share: float = 0.0


@dataclass(frozen=True)
class Link:
    path: Path
    move: Move
    shift: ndarray
    main: Move
    target: Place | None  # of the state at its end


class Kmc(Method[KmcProgress]):
    progress_type = KmcProgress
    columns = ("path",)

    def open(self, progress: KmcProgress | None) -> None:
        self.progress = progress or self._begin(self.subject)
        self._links: dict[int, tuple[list[float], list[Link]]] = {}
        self._turns: dict[tuple[int, int], tuple[list[float], Mapping]] = {}
        self._orientations: dict[bytes, Mapping] = {}

    def reached(self, limits: Limits) -> bool:
        return self.progress.stuck or self.history.reached(limits)

    def run(self, limits: Limits) -> Iterator[Output]:
        history = self.history
        while not self.reached(limits):
            history.starts += 1
            random = generator(self.md.seed, "walk", history.starts)
            choices, waits = random.random(BLOCK).tolist(), random.exponential(size=BLOCK).tolist()
            for choice, wait in zip(choices, waits, strict=True):
                # 1. List the ways out of the state, with their rates.
                cumulative, links = self._exits(self.progress.kind)
                # 2. Advance the clock by an exponential time, at the total rate.
                total, left = cumulative[-1], history.time_left(limits)
                history.time += min(wait / total, left)
                # 3. Take one way out, in proportion to its rate.
                if wait / total < left:
                    yield self._take(links[bisect.bisect(cumulative, choice * total)])
                if self.reached(limits):
                    break
            yield None

    def results(self) -> dict[str, Any]:
        walk, events = self.progress, self.history.events
        taken = [path for _, path in self.history.catalogue.paths() if path.taken]
        counted = [path for path in taken if self._is_counted(path)]
        variance = sum((path.taken / events) ** 2 / path.sightings for path in counted)
        unseen = {} if walk.elementary else {"unseen_share": walk.unseen_share}
        return self.rate(walk.source_error**2 + variance) | unseen

    def _take(self, link: Link) -> Event:
        history, walk, before = self.history, self.progress, self.progress.kind
        history.events += 1
        link.path.taken += 1
        energy = before.state.energy + np.nan_to_num(link.path.energy_change)
        number = -1
        if link.target:
            energy, number = link.target.kind.state.energy, link.target.kind.number
        state, main = None, link.main
        if history.events <= FRAMES:
            x = walk.mapping.forward(link.move).applied_to(history.state.x)
            state = history.state = replace(history.state, x=x, energy=energy)
            main = walk.mapping.forward(main)
        shift, walk.mapping = self._turn(walk.mapping, link)
        if link.target and self._has_exits(link.target.kind):
            walk.kind = link.target.kind
            if state:
                state = history.state = _tidied(state, walk.kind.state, walk.mapping)
        else:
            walk.stuck = True
            history.warn(
                "unknown_exits",
                f"Event {history.events} led to a state whose exits are unknown, so the walk ends "
                "there. Run the source further, so that it leaves that state too.",
            )
        counts = history.events, history.time, before.number, number
        values = *counts, energy, len(link.main.atoms), link.path.known_barrier, *shift
        row = dict(zip(EVENT_COLUMNS, values, strict=True), path=link.path.number)
        return Event(row, state, main)

    def _turn(self, mapping: Mapping, link: Link) -> tuple[list[float], Mapping]:
        """The link's shift in the walker's frame, and the walker's mapping after it."""
        key = id(mapping), id(link)
        if self.history.events > FRAMES and key in self._turns:
            return self._turns[key]
        onward = link.target.mapping if link.target else mapping
        turned = Mapping(onward.rotation @ mapping.rotation, mapping.partner[onward.partner])
        shift = (link.shift @ mapping.rotation).round(8).tolist()
        if self.history.events > FRAMES:  # only the orientation matters now, and a crystal has few
            if len(self._turns) > TURNS_KEPT:
                self._turns, self._orientations = {}, {}
            turned = self._orientations.setdefault(
                (turned.rotation.round(5) + 0.0).tobytes(), turned
            )
            if any(mapping is each for each in itertools.islice(self._orientations.values(), 48)):
                self._turns[key] = shift, turned
        return shift, turned

    def _exits(self, kind: Kind) -> tuple[list[float], list[Link]]:
        if kind.number not in self._links:
            state, rated = kind.state, []
            for path in kind.paths:
                for move in path.images if (rate := self._rate(kind, path)) > 0 else []:
                    main = move.main_part(state.structure.spacing)
                    target = self.history.catalogue.find(replace(state, x=move.applied_to(state.x)))
                    link = Link(path, move, net_shift(main, state), main, target)
                    rated.append((rate / len(path.images), link))
            total = sum(rate for rate, _ in rated)
            strays = sum(rate for rate, link in rated if link.target is None)
            if self.progress.elementary and 0 < strays < 0.01 * total:
                rated = [(rate, link) for rate, link in rated if link.target]
                self.history.warn(
                    "unknown_exits",
                    f"{strays / total:.2%} of the rate leads to states whose exits are unknown, "
                    "and is left out.",
                )
            if not total > 0:
                raise InputError("every rate is zero at this temperature")
            self._links[kind.number] = (
                list(itertools.accumulate(rate for rate, _ in rated)),
                [link for _, link in rated],
            )
            self._judge(kind, total)
        return self._links[kind.number]

    def _rate(self, kind: Kind, path: Path) -> float:
        if self.progress.elementary:
            return path.rate
        if not self._is_counted(path):
            return len(path.images) * harmonic_rate(path.prefactor, path.barrier, self.kt)
        kt_seen = self.model.units.boltzmann * kind.temperature
        return cold_rate(path.sightings, kind.exposure, path.barrier, self.kt, kt_seen)

    def _is_counted(self, path: Path) -> bool:
        return path.sightings >= MEASURED or (path.sightings > 0 and math.isnan(path.prefactor))

    def _has_exits(self, kind: Kind) -> bool:
        return kind.number in self._links or any(
            path.rate > 0 or path.barrier > 0 for path in kind.paths
        )

    def _judge(self, kind: Kind, total: float) -> None:
        """Bounds the rate of a path that the source never saw, at 95%, at the worst prefactor."""
        walk, temperature = self.progress, self.md.temperature
        if walk.elementary:
            return
        seconds = self.model.units.seconds
        lowest = 1e12 * seconds if seconds else 0.5
        prefactor = lowest * (100 if temperature > kind.temperature else 1)
        hot_factor = min(1.0, 3 / (prefactor * (kind.exposure or 1e-300)))
        unseen = prefactor * hot_factor ** (kind.temperature / temperature)
        walk.unseen_share = max(walk.unseen_share, unseen / (unseen + total))
        if walk.unseen_share > 0.25:
            self.history.warnings["extrapolation"] = (
                "At this temperature, paths that the source never saw could carry "
                f"{walk.unseen_share:.0%} of a state's escapes. Run the source longer, or nearer "
                "to this temperature."
            )

    def _begin(self, source: Source) -> KmcProgress:
        elementary = source.method == "tst"
        if elementary and not math.isclose(source.temperature, self.md.temperature):
            raise InputError(
                f"the tst rates hold at {source.temperature:g} only, not at "
                f"{self.md.temperature:g}: run tst at that temperature"
            )
        kinds = [
            kind
            for kind in source.catalogue.kinds
            if any((path.rate if elementary else path.barrier) > 0 for path in kind.paths)
        ]
        if not kinds or source.method not in ("tst", "tad", "hyper", "parrep"):
            raise InputError(
                f"the {source.method} folder holds no rates to walk on: kmc needs a tst, tad or "
                "hyper run that has found a path"
            )
        first = min(kinds, key=lambda kind: kind.number)
        for _, path in source.catalogue.paths():
            path.taken = 0
        history, mapping = (
            History(first.state, catalogue=source.catalogue),
            Mapping.identity(first.state),
        )
        return KmcProgress(history, first, mapping, elementary, source.relative_error)


def _tidied(state: State, representative: State, mapping: Mapping) -> State:
    """With the representative's relaxations, as a move leaves out the smallest of them."""
    offsets = representative.x @ mapping.rotation - state.x[mapping.partner]
    misses = state.structure.shortest(offsets - offsets[0])
    held = ~representative.structure.mobile
    x = state.x.copy()
    x[mapping.partner] += misses - (misses[held] if held.any() else misses).mean(0)
    return replace(state, x=x)

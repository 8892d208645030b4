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
from pyamd.catalogue.rates import FittedRates, end_of, has_rate
from pyamd.common.errors import InputError
from pyamd.common.events import EVENT_COLUMNS, Event, Output, net_shift
from pyamd.common.options import Limits
from pyamd.common.structure import Move, State, generator
from pyamd.methods.base import Documents, Method
from pyamd.methods.history import History

FRAMES = 1000  # only so many events have their atoms written
BLOCK = 4096
TURNS_KEPT = 100_000
HARMLESS = ("serial_neb", "correlated_hops")  # a source's warnings that do not touch its rates


@dataclass(frozen=True)
class Source:
    """The subject of a new walk."""

    method: str
    temperature: float
    catalogue: Catalogue
    relative_error: float  # common to all rates
    warnings: dict[str, str]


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
        self._fit = None
        if not self.progress.elementary:
            self._fit = FittedRates(
                self.history.catalogue, self.model.units.boltzmann, self.md.temperature
            )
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
            if self._fit:
                self._check_unseen()
            yield None

    def results(self) -> dict[str, Any]:
        walk, catalogue = self.progress, self.history.catalogue
        if self._fit is None:
            return self.rate(walk.source_error**2)
        times = {
            kind.number: visits / sum(map(self._rate, kind.paths))
            for kind in catalogue.kinds
            if (visits := sum(path.taken for path in kind.paths))
        }
        variance = walk.source_error**2 + self._fit.variance(catalogue.sensitivities(times))
        return self.rate(variance) | {"unseen_share": walk.unseen_share}

    def documents(self) -> Documents:
        fit, taken = self._fit, [path for _, path in self.history.catalogue.paths() if path.taken]
        errors = {
            path.number: math.hypot(
                math.sqrt(fit.variance({path: 1.0})), self.progress.source_error
            )
            if fit
            else path.rate_error
            for path in taken
        }
        return self.path_table(set(), errors)

    def _take(self, link: Link) -> Event:
        history, walk, before = self.history, self.progress, self.progress.kind
        history.count_event(history.time)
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
            rated = []
            for path in kind.paths:
                if (rate := self._rate(path)) > 0:
                    rated += [(rate * share, link) for share, link in self._ways(kind, path)]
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
        return self._links[kind.number]

    def _ways(self, kind: Kind, path: Path) -> list[tuple[float, Link]]:
        """Each image of the path and of the long jumps that began with it, with its share."""

        def links(images: list[Move]) -> list[Link]:
            mains = [move.main_part(kind.state.structure.spacing) for move in images]
            return [
                Link(path, move, net_shift(main, kind.state), main, end_of(catalogue, kind, move))
                for move, main in zip(images, mains, strict=True)
            ]

        catalogue, ways = self.history.catalogue, []
        # A long jump needs extra energy, so its share falls like a Boltzmann factor.
        power = max(1.0, kind.temperature / self.md.temperature)
        for jump in path.jumps:
            long = links(jump.images) if jump.count else []
            if all(link.target and self._has_exits(link.target.kind) for link in long):
                ways += [
                    ((jump.count / path.sightings) ** power / len(long), link) for link in long
                ]
        single, rest = links(path.images), max(0.0, 1 - sum(share for share, _ in ways))
        path.target = single[0].target.kind.number if single[0].target else -1
        return ways + [(rest / len(single), link) for link in single]

    def _rate(self, path: Path) -> float:
        return self._fit.rates.get(path, 0.0) if self._fit else path.rate

    def _has_exits(self, kind: Kind) -> bool:
        return kind.number in self._links or any(self._rate(path) > 0 for path in kind.paths)

    def _unseen_share(self, kind: Kind, total: float) -> float:
        """Bounds the rate of a path that the source never saw, at 95%, at the worst prefactor."""
        temperature, seconds = self.md.temperature, self.model.units.seconds
        lowest = 1e12 * seconds if seconds else 0.5
        prefactor = lowest * (100 if temperature > kind.temperature else 1)
        hot_factor = min(1.0, 3 / (prefactor * (kind.exposure or 1e-300)))
        unseen = prefactor * hot_factor ** (kind.temperature / temperature)
        return unseen / (unseen + total)

    def _check_unseen(self) -> None:
        """Each kind of state counts as often as the walk has left it."""
        walk, history, mean = self.progress, self.history, 0.0
        for kind in history.catalogue.kinds:
            if visits := sum(path.taken for path in kind.paths):
                share = self._unseen_share(kind, sum(map(self._rate, kind.paths)))
                walk.unseen_share = max(walk.unseen_share, share)
                mean += share * visits / history.events
        history.warnings.pop("extrapolation", None)
        if mean > 0.25:
            history.warnings["extrapolation"] = (
                "At this temperature, paths that the source never saw could carry "
                f"{mean:.0%} of the escapes. Run the source longer, or nearer to this temperature."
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
            if any(path.rate > 0 if elementary else has_rate(path) for path in kind.paths)
        ]
        if not kinds or source.method not in ("tst", "tad", "hyper", "parrep"):
            raise InputError(
                f"the {source.method} folder holds no rates to walk on: kmc needs a tst, tad or "
                "hyper run that has found a path"
            )
        first = min(kinds, key=lambda kind: kind.number)
        for _, path in source.catalogue.paths():
            path.taken = 0
        history = History(first.state, catalogue=source.catalogue)
        for code, message in source.warnings.items():
            if code not in HARMLESS:
                history.warn(code, f"In the source run: {message}")
        mapping = Mapping.identity(first.state)
        return KmcProgress(history, first, mapping, elementary, source.relative_error)


def _tidied(state: State, representative: State, mapping: Mapping) -> State:
    """With the representative's relaxations, as a move leaves out the smallest of them."""
    offsets = representative.x @ mapping.rotation - state.x[mapping.partner]
    misses = state.structure.shortest(offsets - offsets[0])
    held = ~representative.structure.free.all(1)
    x = state.x.copy()
    x[mapping.partner] += misses - (misses[held] if held.any() else misses).mean(0)
    return replace(state, x=x)

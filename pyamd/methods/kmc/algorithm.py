"""Kinetic Monte Carlo on the paths of a catalogue."""

import bisect
import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.catalogue.itinerary import TRAPPED
from pyamd.catalogue.kinds import Catalogue, Kind, Path, Place
from pyamd.catalogue.matching import Mapping
from pyamd.catalogue.rates import has_rate
from pyamd.common.errors import InputError
from pyamd.common.events import EVENT_COLUMNS, KMC_FRAMES, TRACKS, Event, Line, Outputs, net_shift
from pyamd.common.options import Limits, pick
from pyamd.common.structure import Move, State, generator
from pyamd.methods.base import Documents, Method
from pyamd.methods.flicker import Flicker, Rates, kind_of
from pyamd.methods.history import History
from pyamd.methods.kmc.ways import Link, Ways
from pyamd.methods.options import SuperbasinOptions
from pyamd.methods.trail import Trail

BLOCK, FOLLOWED_BLOCK = 4096, 256  # events between pauses
LATELY = 512  # events, in which a walk is watched for a trap
HARMLESS = ("serial_neb", "correlated_hops", "no_boost")  # a source's, which touch no rate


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
    # Where the atoms are, and where tracks.txt has them. A folder from before superbasins has
    # neither, and goes on without them.
    x: ndarray | None = None
    trail: Trail | None = None
    unlisted_hops: float = 0.0  # in a superbasin, since the last event


class Kmc(Method[KmcProgress]):
    progress_type = KmcProgress
    columns = ("path", "hops")

    def open(self, progress: KmcProgress | None) -> None:
        self.progress = progress or self._begin(self.subject)
        self.ways = Ways(
            self.history, self.model.units, self.md.temperature, self.progress.elementary
        )
        self._turns: dict[tuple[int, int], tuple[list[float], ndarray, ndarray]] = {}
        self._orientations: dict[bytes, ndarray] = {}
        self.merges = (
            self.progress.x is not None and pick(SuperbasinOptions, self.settings).superbasins
        )
        self.flicker: Flicker | None = None
        self._net, self._lately = (0.0, 0.0, 0.0), deque[tuple[int, ...]](maxlen=LATELY)
        self._solved = None if self.progress.stuck else self.ways.solve(self.progress.kind)
        self._follow()

    def reached(self, limits: Limits) -> bool:
        return self.progress.stuck or self.history.reached(limits)

    def run(self, limits: Limits) -> Outputs:
        history = self.history
        while not self.reached(limits):
            history.starts += 1
            random = generator(self.md.seed, "walk", history.starts)
            size = FOLLOWED_BLOCK if self.flicker else BLOCK
            choices, waits = random.random(size).tolist(), random.exponential(size=size).tolist()
            for choice, wait in zip(choices, waits, strict=True):
                # 1. List the ways out of the state, with their rates.
                cumulative = self.ways.of(self.progress.kind)[0]
                total, left = cumulative[-1], history.time_left(limits)
                if self.flicker and self.flicker.can_leave:
                    # Or leave its superbasin, at a time and by a way from their exact law.
                    way = self._leave(self.flicker, left, random)
                else:
                    # 2. Advance the clock by an exponential time, at the total rate.
                    history.time += min(wait / total, left)
                    way = bisect.bisect(cumulative, choice * total) if wait / total < left else None
                # 3. Take one way out, in proportion to its rate.
                if way is not None:
                    yield self._take(way)
                    if history.events % 64 == 0 or history.events <= 4096:
                        yield from self._track()
                if self.reached(limits):
                    break
            if self.ways.fit:
                self._check_unseen()
            yield None

    def results(self) -> dict[str, Any]:
        walk, catalogue = self.progress, self.history.catalogue
        found, variance = {"hops": self.history.transitions}, walk.source_error**2
        if solved := self._solved:
            shares: Counter[Path] = Counter()
            for way, share in solved.shares:
                shares[way.note] += share  # type: ignore[assignment]
            own = self.ways.fit.variance(dict(shares)) if self.ways.fit else 0.0
            found |= self.solved_results(solved.tensor, solved.kinds, variance + own)
        if self.ways.fit is None:
            return self.rate(variance) | found
        times = {
            kind.number: visits / sum(map(self.ways.rate, kind.paths))
            for kind in catalogue.kinds
            if (visits := sum(path.taken for path in kind.paths))
        }
        variance += self.ways.fit.variance(catalogue.sensitivities(times))
        return self.rate(variance) | {"unseen_share": walk.unseen_share} | found

    def documents(self) -> Documents:
        fit, taken = (
            self.ways.fit,
            [path for _, path in self.history.catalogue.paths() if path.taken],
        )
        errors = {
            path.number: math.hypot(
                math.sqrt(fit.variance({path: 1.0})), self.progress.source_error
            )
            if fit
            else path.rate_error
            for path in taken
        }
        return self.path_table(set(), errors)

    def _take(self, way: int) -> Event:
        history, walk, before, flicker = (
            self.history,
            self.progress,
            self.progress.kind,
            self.flicker,
        )
        link = self.ways.of(before)[1][way]
        link.path.taken += 1
        if link.target:
            energy, number = link.target.kind.state.energy, link.target.kind.number
        else:
            energy, number = before.state.energy + np.nan_to_num(link.path.energy_change), -1
        history.count_event(history.time, float(energy))
        state, main, mapping = None, link.main, walk.mapping
        shift, vectors, walk.mapping = self._turn(mapping, link)
        if link.target and self.ways.leave(link.target.kind):
            walk.kind = link.target.kind
        else:
            walk.stuck = True
            history.warn(
                "unknown_exits",
                f"Event {history.events} led to a state whose exits are unknown, so the walk ends "
                "there. Run the source further, so that it leaves that state too.",
            )
        if history.events <= KMC_FRAMES or flicker:
            x = flicker.x if flicker else history.state.x
            x, main = mapping.forward(link.move).applied_to(x), mapping.forward(main)
            x = x if walk.stuck else _tidied(x, walk.kind.state, walk.mapping)
            if walk.x is not None and flicker and flicker.x is not walk.x:  # it has flickered
                whole = Move.of(x - walk.x, before.state.structure.spacing)
                main = whole.main_part(before.state.structure.spacing)
                shift = net_shift(main, before.state).round(8).tolist()
            walk.x = None if walk.x is None else x
            if history.events <= KMC_FRAMES:
                state = history.state = replace(history.state, x=x, energy=energy)
            if flicker and not walk.stuck:
                self._go_on(flicker, way, self.ways.rates[before.number], x)
        elif walk.x is not None:
            walk.x[mapping.partner[main.atoms]] += vectors
            if self.merges:
                self._watch(number, shift)
        counts = history.events, history.time, before.number, number
        values = *counts, energy, len(main.atoms), link.path.known_barrier, *shift
        row = dict(zip(EVENT_COLUMNS, values, strict=True), path=link.path.number)
        if walk.x is not None:
            inner, walk.unlisted_hops = divmod(walk.unlisted_hops, 1)
            row["hops"] = 1 + int(inner)
        return Event(row, state, main)

    def _leave(self, flicker: Flicker, left: float, random: np.random.Generator) -> int | None:
        """None if the time runs out first, or if the atoms have only changed places."""
        history, walk, basin, way = self.history, self.progress, flicker.basin(), None
        stay = basin.passage.draw(flicker.start(basin), random)
        if not (ends := stay.time < left):
            stay = basin.passage.survivor(flicker.start(basin), left, random)
        hops = flicker.go_through(basin, stay, random).hops
        history.time, history.inner = history.time + stay.time, history.inner + hops
        walk.unlisted_hops += hops
        for k, link in basin.links:
            path = self.ways.of(kind_of(basin.nodes[k]))[1][link.mark].path
            path.taken += round(stay.occupancy[k] * link.rate)
        if ends:
            way = flicker.way_out(
                basin, self.ways.rates[kind_of(flicker.itinerary.node).number], random
            )
        if not isinstance(way, int):
            return None
        place = flicker.settle()
        walk.kind, walk.mapping = place.kind, place.mapping
        return way

    def _go_on(self, flicker: Flicker, way: int, rates: Rates, x: ndarray) -> None:
        walk = self.progress
        is_known = flicker.take(way, rates, x, Place(walk.kind, walk.mapping))
        if is_known and not flicker.itinerary.is_full:
            walk.mapping = flicker.place.mapping
        elif flicker.has_merged or self.history.events < KMC_FRAMES:
            self._follow()
        else:  # following costs ten events, so a free walk is only watched
            self.flicker, walk.x = None, x.copy()

    def _follow(self) -> None:
        walk = self.progress
        if self.merges and walk.x is not None and not walk.stuck:
            walk.x = _tidied(walk.x, walk.kind.state, walk.mapping)
            self.flicker = Flicker(Place(walk.kind, walk.mapping), walk.x, self.model.units)

    def _watch(self, kind: int, shift: list[float]) -> None:
        (x, y, z), grain = self._net, 0.4 * self.model.structure.spacing
        self._net = x, y, z = x + shift[0], y + shift[1], z + shift[2]
        self._lately.append((kind, round(x / grain), round(y / grain), round(z / grain)))
        if self.history.events % 32 == 0:
            lately = list(self._lately)
            if any(TRAPPED * len(set(lately[-n:])) <= n <= len(lately) for n in (32, 128, LATELY)):
                self._lately.clear()
                self._follow()

    def _track(self) -> Iterator[Line]:
        """Ever more rarely, so that a thousand lines or two cover each doubling of the run."""
        walk, events = self.progress, self.history.events
        if walk.x is None or walk.trail is None or walk.stuck:
            return
        if not self.flicker:  # only the atoms that hop have been moved
            walk.x = _tidied(walk.x, walk.kind.state, walk.mapping)
        if events % 2 ** (events // 2048).bit_length() == 0:
            walk.trail.touched = np.arange(len(walk.x))
            state = replace(walk.kind.state, x=walk.x)
            yield Line(TRACKS, walk.trail.line(self.model.user, events, 0, state))

    def _turn(self, mapping: Mapping, link: Link) -> tuple[list[float], ndarray, Mapping]:
        """The link's shift and main vectors in the walker's frame, and its mapping after it."""
        onward, key = (
            link.target.mapping if link.target else mapping,
            (id(mapping.rotation), id(link)),
        )
        if not (turned := self._turns.get(key)):
            rotation = onward.rotation @ mapping.rotation
            if len(self._orientations) < 48:  # a crystal has few
                rotation = self._orientations.setdefault(
                    (rotation.round(5) + 0.0).tobytes(), rotation
                )
            shift = (link.shift @ mapping.rotation).round(8).tolist()
            turned = shift, link.main.vectors @ mapping.rotation, rotation
            if any(mapping.rotation is each for each in self._orientations.values()):
                self._turns[key] = turned
        return turned[0], turned[1], Mapping(turned[2], mapping.partner[onward.partner])

    def _check_unseen(self) -> None:
        """Each kind of state counts as often as the walk has left it."""
        walk, history, mean = self.progress, self.history, 0.0
        for kind in history.catalogue.kinds:
            if visits := sum(path.taken for path in kind.paths):
                share = self.ways.unseen_share(kind, sum(map(self.ways.rate, kind.paths)))
                walk.unseen_share = max(walk.unseen_share, share)
                mean += share * visits / history.transitions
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
        if not kinds or source.method not in ("tst", "tad", "hyper", "parrep", "splice"):
            raise InputError(
                f"the {source.method} folder holds no rates to walk on: kmc needs a tst, tad or "
                "hyper run that has found a path, and in a large cell one with --domain 0"
            )
        first = min(kinds, key=lambda kind: kind.number)
        for _, path in source.catalogue.paths():
            path.taken = 0
        history = History(first.state, catalogue=source.catalogue)
        for code, message in source.warnings.items():
            if code not in HARMLESS:
                history.warn(code, f"In the source run: {message}")
        mapping = Mapping.identity(first.state)
        x, error = first.state.x, source.relative_error
        return KmcProgress(history, first, mapping, elementary, error, x=x, trail=Trail(x.copy()))


def _tidied(x: ndarray, representative: State, mapping: Mapping) -> ndarray:
    """With the representative's relaxations, as a move leaves out the smallest of them."""
    offsets = representative.x @ mapping.rotation - x[mapping.partner]
    misses = representative.structure.shortest(offsets - offsets[0])
    held = ~representative.structure.free.all(1)
    x = x.copy()
    x[mapping.partner] += misses - (misses[held] if held.any() else misses).mean(0)
    return x

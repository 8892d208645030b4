"""Kinetic Monte Carlo on the paths that another run has found.

A. B. Bortz, M. H. Kalos and J. L. Lebowitz, J. Comput. Phys. 17, 10 (1975). From a state whose ways
out have the rates k_i, the clock advances by -ln(u) / Σ k_i for a uniform u, and way i is taken
with the chance k_i / Σ k_i.
"""

import bisect
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.kinds import Kind, Place
from pyamd.catalogue.matching import Mapping
from pyamd.common.errors import InputError
from pyamd.common.events import KMC_FRAMES, TRACKS, Event, Line, Outputs, net_shift
from pyamd.common.options import Limits, pick
from pyamd.common.parameters import SUPERBASIN
from pyamd.common.structure import Move, State, generator
from pyamd.kinetics.fitted_rates import has_rate
from pyamd.kinetics.kind_rates import Hop, KindRates
from pyamd.kinetics.stay import SuperbasinStay
from pyamd.kinetics.walk_by_kind import Rates, WalkByKind, kind_of
from pyamd.methods.base import Documents, Method
from pyamd.methods.history import History
from pyamd.methods.move_log import MoveLog
from pyamd.methods.options import SuperbasinOptions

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
    x: ndarray  # where the atoms are
    move_log: MoveLog  # of tracks.txt
    stuck: bool = False
    unseen_share: float = 0.0


class Kmc(Method[KmcProgress]):
    progress_type = KmcProgress
    columns = ("path", "hops")

    def open(self, progress: KmcProgress | None) -> None:
        self.progress = progress or self._begin(self.subject)
        history, measured = self.history, self.progress.elementary
        self.rates = KindRates(
            history.catalogue, history.warn, self.model.units, self.md.temperature, measured
        )
        self._turns: dict[tuple[int, int], tuple[list[float], ndarray, ndarray]] = {}
        self._orientations: dict[bytes, ndarray] = {}
        self.merges = pick(SuperbasinOptions, self.settings).superbasins
        self.walk: WalkByKind | None = None
        self._net, self._lately = (0.0, 0.0, 0.0), deque[tuple[int, ...]](maxlen=LATELY)
        self._solved = None if self.progress.stuck else self.rates.solve(self.progress.kind)
        self._follow()

    def reached(self, limits: Limits) -> bool:
        return self.progress.stuck or self.history.reached(limits)

    def run(self, limits: Limits) -> Outputs:
        history = self.history
        while not self.reached(limits):
            history.starts += 1
            random = generator(self.md.seed, "walk", history.starts)
            size = FOLLOWED_BLOCK if self.walk else BLOCK
            choices, waits = random.random(size).tolist(), random.exponential(size=size).tolist()
            for choice, wait in zip(choices, waits, strict=True):
                # 1. List the ways out of the state, with their rates.
                cumulative = self.rates.of(self.progress.kind)[0]
                total, left = cumulative[-1], history.time_left(limits)
                if self.walk and self.walk.can_leave:
                    # Or leave its superbasin, at a time and by a way from their exact law.
                    way = self._leave(self.walk, left, random)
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
            if self.rates.fit:
                self._check_unseen()
            yield None

    def results(self) -> dict[str, Any]:
        now, catalogue = self.progress, self.history.catalogue
        found: dict[str, Any] = {"hops": self.history.transitions}
        variance = now.source_error**2
        if solved := self._solved:
            known, size = {path.number: path for _, path in catalogue.paths()}, len(solved.paths)
            fit, paths = self.rates.fit, [known[each] for each in solved.paths]
            covariance = variance + (fit.covariance(paths) if fit else np.zeros((size, size)))
            found["closed_set"] = solved.summary(self.model.user, covariance)
        if self.rates.fit is None:
            return self.rate(variance) | found
        times = {
            kind.number: visits / sum(map(self.rates.rate, kind.paths))
            for kind in catalogue.kinds
            if (visits := sum(path.taken for path in kind.paths))
        }
        variance += self.rates.fit.variance(catalogue.sensitivities(times))
        return self.rate(variance) | {"unseen_share": now.unseen_share} | found

    def documents(self) -> Documents:
        fit = self.rates.fit
        taken = [path for _, path in self.history.catalogue.paths() if path.taken]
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
        history = self.history
        now = self.progress
        before = self.progress.kind
        walk = self.walk
        hop = self.rates.of(before)[1][way]
        hop.path.taken += 1
        if hop.target:
            energy, number = hop.target.kind.state.energy, hop.target.kind.number
        else:
            energy, number = before.state.energy + np.nan_to_num(hop.path.energy_change), -1
        event, history.state_number = history.events + 1, before.number
        state, main, mapping = None, hop.main, now.mapping
        shift, vectors, now.mapping = self._turn(mapping, hop)
        if hop.target and self.rates.leave(hop.target.kind):
            now.kind = hop.target.kind
        else:
            now.stuck = True
            history.warn(
                "unknown_exits",
                f"Event {event} led to a state whose exits are unknown, so the walk ends "
                "there. Run the source further, so that it leaves that state too.",
            )
        if event <= KMC_FRAMES or walk:
            x = walk.x if walk else history.state.x
            x, main = mapping.forward(hop.move).applied_to(x), mapping.forward(main)
            x = x if now.stuck else _tidied(x, now.kind.state, now.mapping)
            if walk and walk.x is not now.x:  # it has flickered
                whole = Move.of(x - now.x, before.state.structure.spacing)
                main = whole.main_part(before.state.structure.spacing)
                shift = net_shift(main, before.state).round(8).tolist()
            now.x = x
            if event <= KMC_FRAMES:
                state = history.state = replace(history.state, x=x, energy=energy)
            if walk and not now.stuck:
                self._go_on(walk, way, self.rates.by_kind[before.number], x)
        else:
            now.x[mapping.partner[main.atoms]] += vectors
            if self.merges:
                self._watch(number, shift)
        facts = energy, len(main.atoms), hop.path.known_barrier, *shift
        columns = {"path": hop.path.number, "hops": 1 + history.list_hops()}
        return Event(history.count_event(history.time, number, facts, columns), state, main)

    def _leave(self, walk: WalkByKind, left: float, random: np.random.Generator) -> int | None:
        """None if the time runs out first, or if the atoms have only changed places."""
        stay, leaves = SuperbasinStay(walk.graph, random), False
        if stay.time < left:
            leaves = stay.complete(random)
        else:
            stay.cut_short(left, random)
        self.history.time += stay.time
        self.history.count_inner(stay.tally)
        for node, link, count in stay.inner_hops():
            self.rates.of(kind_of(node))[1][link.mark].path.taken += count
        if not leaves:
            return None
        way = walk.way_out(lambda kind: self.rates.by_kind[kind.number], random)
        place = walk.settle()
        self.progress.kind, self.progress.mapping = place.kind, place.mapping
        return way

    def _go_on(self, walk: WalkByKind, way: int, rates: Rates, x: ndarray) -> None:
        now = self.progress
        is_known = walk.take(way, rates, x, Place(now.kind, now.mapping))
        if is_known and not walk.graph.is_full:
            now.mapping = walk.place.mapping
        elif walk.has_merged or self.history.events + 1 < KMC_FRAMES:
            self._follow()
        else:  # following costs ten events, so a free walk is only watched
            self.walk, now.x = None, x.copy()

    def _follow(self) -> None:
        now = self.progress
        if self.merges and not now.stuck:
            now.x = _tidied(now.x, now.kind.state, now.mapping)
            self.walk = WalkByKind(Place(now.kind, now.mapping), now.x, self.model.units)

    def _watch(self, kind: int, shift: list[float]) -> None:
        (x, y, z), grain = self._net, 0.4 * self.model.structure.spacing
        self._net = x, y, z = x + shift[0], y + shift[1], z + shift[2]
        self._lately.append((kind, round(x / grain), round(y / grain), round(z / grain)))
        if self.history.events % 32 == 31:
            lately = list(self._lately)
            if any(
                SUPERBASIN.trapped * len(set(lately[-n:])) <= n <= len(lately)
                for n in (32, 128, LATELY)
            ):
                self._lately.clear()
                self._follow()

    def _track(self) -> Iterator[Line]:
        """Ever more rarely, so that a thousand lines or two cover each doubling of the run."""
        now, events = self.progress, self.history.events
        if now.stuck:
            return
        if not self.walk:  # only the atoms that hop have been moved
            now.x = _tidied(now.x, now.kind.state, now.mapping)
        if events % 2 ** (events // 2048).bit_length() == 0:
            now.move_log.touched = np.arange(len(now.x))
            state = replace(now.kind.state, x=now.x)
            yield Line(TRACKS, now.move_log.line(events, 0, state))

    def _turn(self, mapping: Mapping, hop: Hop) -> tuple[list[float], ndarray, Mapping]:
        """The hop's shift and main vectors in the walker's frame, and its mapping after it."""
        onward = hop.target.mapping if hop.target else mapping
        key = (id(mapping.rotation), id(hop))
        if not (turned := self._turns.get(key)):
            rotation = onward.rotation @ mapping.rotation
            if len(self._orientations) < 48:  # a crystal has few
                rotation = self._orientations.setdefault(
                    (rotation.round(5) + 0.0).tobytes(), rotation
                )
            shift = (hop.shift @ mapping.rotation).round(8).tolist()
            turned = shift, hop.main.vectors @ mapping.rotation, rotation
            if any(mapping.rotation is each for each in self._orientations.values()):
                self._turns[key] = turned
        return turned[0], turned[1], Mapping(turned[2], mapping.partner[onward.partner])

    def _check_unseen(self) -> None:
        """Each kind of state counts as often as the walk has left it."""
        now, history, mean = self.progress, self.history, 0.0
        for kind in history.catalogue.kinds:
            if visits := sum(path.taken for path in kind.paths):
                share = self.rates.unseen_share(kind, sum(map(self.rates.rate, kind.paths)))
                now.unseen_share = max(now.unseen_share, share)
                mean += share * visits / history.transitions
        history.warnings.pop("extrapolation", None)
        if mean > 0.25:
            history.warnings["extrapolation"] = (
                "At this temperature, paths that the source never saw could carry "
                f"{mean:.0%} of the escapes. Run the source longer, or nearer to this temperature."
            )

    def _begin(self, source: Source) -> KmcProgress:
        elementary = source.method in ("tst", "akmc")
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
        if not kinds or source.method in ("md", "partad", "saddle", "kmc"):
            raise InputError(
                f"the {source.method} folder holds no rates to walk on: kmc needs a tst, tad, "
                "akmc or hyper run that has found a path, and in a large cell one with --domain 0"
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
        log = MoveLog(x.copy(), turn=self.model.user.turn)
        return KmcProgress(history, first, mapping, elementary, error, x, log)


def _tidied(x: ndarray, representative: State, mapping: Mapping) -> ndarray:
    """With the representative's relaxations, as a move leaves out the smallest of them."""
    offsets = representative.x @ mapping.rotation - x[mapping.partner]
    misses = representative.structure.shortest(offsets - offsets[0])
    held = ~representative.structure.free.all(1)
    x = x.copy()
    x[mapping.partner] += misses - (misses[held] if held.any() else misses).mean(0)
    return x

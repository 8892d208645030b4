"""TAD's work at the high temperature, shared among the ranks: basin-constrained MD, and saddles."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from pyamd.catalogue.kinds import Kind
from pyamd.catalogue.service import CatalogueService
from pyamd.common.parameters import TAD
from pyamd.common.structure import Frame, Move, generator
from pyamd.engine.dynamics import Bath
from pyamd.methods.history import History
from pyamd.methods.tad import routes
from pyamd.methods.tad.assumptions import check_harmonic, check_saddle
from pyamd.methods.tad.timeline import Timeline
from pyamd.saddles.band_search import NoSaddle, Saddle
from pyamd.saddles.paths import Path
from pyamd.states.walker import Walker

ATOM_STEPS = 1_000_000  # of MD on one rank between two meetings of the ranks
FRAMES_KEPT = 64


@dataclass
class HotRun:
    steps: int = 0
    hot_time: float = 0.0
    # The time of each, its move, and that move as far as the ridge.
    escapes: list[tuple[float, Move, Move]] = field(default_factory=list)


@dataclass
class Searches:
    done: int = 0
    failed: int = 0


class HotMd:
    def __init__(
        self,
        walker: Walker,
        service: CatalogueService,
        timeline: Timeline,
        history: History,
        searches: Searches,
        matters: Callable[[Kind, Move], bool] = lambda kind, move: True,
    ) -> None:
        self.walker = walker
        self.service = service
        self.timeline = timeline
        self.history = history
        self.searches = searches
        self.matters = matters
        self.md, self.given = timeline.md, timeline.given
        self.units = walker.dynamics.model.units
        self.pool = service.pool
        self._frames: dict[int, Frame] = {}  # where hot MD paused, by kind

    def explore(self, wanted: dict[Kind, float]) -> None:
        """One round toward the hot times that are wanted. Every rank learns all that it finds."""
        size = self.pool.size
        kinds = list(wanted)[:size]
        dealt = [kinds[each % len(kinds)] for each in range(size)]
        for kind in kinds:
            kind.temperature = kind.temperature or self.given.t_high
        self.history.starts += 1
        tasks = [(e, (wanted[e] - e.exposure) / dealt.count(e), k) for k, e in enumerate(dealt)]
        reports = list(zip(dealt, self.pool.map(self._run, tasks), strict=True))
        sightings = []
        for kind, report in reports:
            sightings += [
                (kind, kind.exposure + time, move, crossing)
                for time, move, crossing in report.escapes
                if self.matters(kind, move)
            ]
            self.timeline.expose(kind, report.hot_time)
            self.history.md_steps += report.steps
        for kind in kinds:
            if not any(report.hot_time for each, report in reports if each is kind):
                self._too_hot(kind)
        self._find_saddles([(kind, move) for kind, _, move, _ in sightings])
        for kind, time, move, crossing in sightings:
            if known := kind.find_path(move):
                path = self._route(kind, known[0], move, crossing)
                self.timeline.sight(kind, path, known[1], time)
        if sightings:
            check_harmonic(self.history, self.timeline)

    def _run(self, kind: Kind, hot_time: float, number: int) -> HotRun:
        state, report, walker = kind.state, HotRun(), self.walker
        steps = max(200, min(ATOM_STEPS // int(state.structure.mobile.sum()), 20_000))
        if not self.timeline.line(kind).time:  # a kind that has come back will use any surplus
            steps = math.ceil(min(steps, max(hot_time / self.md.timestep, 20)))
        random = generator(self.md.seed, "hot", self.history.starts, number)
        bath = Bath(kind.temperature, self.md.damping)
        frame, failures = self._frames.pop(kind.number, None), 0
        while steps > 0 and failures < TAD.tries:
            start = frame or walker.dynamics.warm_frame(state, bath.temperature, random)
            walker.start(state, start, bath)
            # Starting afresh from the minimum leaves no memory of the last escape. A state that
            # cannot last even at the low temperature is followed from the first step.
            if frame is None and bath.temperature > self.md.temperature:
                segment = walker.run(self.md.correlation_steps, decide=True)
                report.steps += segment.steps
                if segment.exit:
                    failures += 1
                    continue
            segment, frame = walker.run(steps, decide=True), None
            steps -= segment.steps
            report.steps += segment.steps
            report.hot_time += segment.time
            if not segment.exit:
                self._frames = dict(list(self._frames.items())[-FRAMES_KEPT:])
                self._frames[kind.number] = walker.frame()
                break
            move = Move.between(state, segment.exit.state.x)
            crossing = routes.top(kind, move, segment.exit.frame.x)
            report.escapes.append((report.hot_time, move, crossing))
            if self.pool.size == 1:  # the stop time may have changed, and no rank is kept waiting
                break
        return report

    def _too_hot(self, kind: Kind) -> None:
        if kind.exposure:  # it has lasted before, and its time line is at this temperature
            return
        kind.temperature = max(0.7 * kind.temperature, self.md.temperature)
        self.history.warn(
            "too_hot",
            f"At --t-high {self.given.t_high:g} a state does not last --t-corr: it melts, or "
            "has very low barriers. Such states are explored at a lower temperature, which is "
            "slower. If that is most of them (see paths.csv), lower --t-high.",
        )

    def _find_saddles(self, escapes: list[tuple[Kind, Move]]) -> None:
        while escapes := [(kind, move) for kind, move in escapes if not kind.find_path(move)]:
            batch: list[tuple[Kind, Move]] = []
            for kind, move in escapes:
                taken = [known for other, known in batch if other is kind]
                images = [image for known in taken for image, _ in kind.images_of(known)]
                new = not any(move.resembles(each, kind.state.structure.spacing) for each in images)
                if new and len(batch) < (1 if self.service.band.neb else self.pool.size):
                    batch.append((kind, move))
            results = self.service.saddles([(kind.state, move) for kind, move in batch])
            for (kind, move), found in zip(batch, results, strict=True):
                self._enter(kind, move, found)
            escapes = [each for each in escapes if not any(each[1] is move for _, move in batch)]

    def _enter(self, kind: Kind, move: Move, found: Saddle | NoSaddle) -> None:
        path = self.history.catalogue.add_saddle(kind, move, found)
        self.searches.done += 1
        if isinstance(found, NoSaddle):
            self.searches.failed += 1
            path.barrier = found.highest
            self.history.warnings["saddle_not_found"] = (
                f"{self.searches.failed} of {self.searches.done} saddle searches failed (the "
                f"last: {found}). Those paths have verified = 0 in paths.csv. Each takes the top "
                "of its band as its barrier, or is left out if its barrier is empty. A lower "
                "--t-high gives simpler escapes."
            )
            return
        if not path.tops:
            path.tops = routes.on_first_image(kind, path, move, routes.top(kind, move, found.x))[:1]
        check_saddle(self.history, self.timeline, self.units, kind, path, found)
        self.timeline.note_saddle(kind, path, found)

    def _route(self, kind: Kind, path: Path, move: Move, crossing: Move) -> Path:
        """Of the paths that end where this one does, the one whose saddle the escape crossed."""
        turned = routes.on_first_image(kind, path, move, crossing)
        if not (path.tops and turned):
            return path
        path, is_near = routes.nearest(kind, path, turned)
        if not is_near:
            self.searches.done += 1
            found = self.service.saddle(kind.state, path.images[0], via=turned[0])
            if isinstance(found, Saddle) and not found.first_leg_only:
                kt = self.units.boltzmann * self.md.temperature
                path = routes.over(self.history.catalogue, kind, path, found, kt)
                check_saddle(self.history, self.timeline, self.units, kind, path, found)
                self.timeline.note_saddle(kind, path, found)
            path.tops.append(turned[0])
        return path

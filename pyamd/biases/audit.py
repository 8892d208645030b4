"""Keeps a biased run honest: a saddle for each new kind of event, and the bias tested there."""

from dataclasses import dataclass, field

import numpy as np

from pyamd.biases.base import Bias, BiasOptions, Boost, Learned
from pyamd.biases.calibration import Heating, UnbiasedSamples
from pyamd.biases.judgement import CONDEMNED, Judge, Judgement
from pyamd.biases.probe import Probe
from pyamd.catalogue.kinds import Catalogue, Kind, Path, Place
from pyamd.common.structure import Move, State
from pyamd.saddles.search import NoSaddle, SaddleFinder
from pyamd.theory.rates import add_wait

AGAIN_AFTER = 4  # times as many passages of a path, as learning goes on and counts get precise


@dataclass(frozen=True)
class RewindPoint:
    """Where a run stood when it first entered a kind of state."""

    events: int
    time: float
    state_number: int
    states_numbered: int
    clock_squares: float
    state: State | None = None  # None for the kind's representative


@dataclass
class KindUnderBias:
    first_visit: RewindPoint
    waits: list[float] = field(default_factory=list)
    learned: Learned | None = None
    samples: UnbiasedSamples = field(default_factory=UnbiasedSamples)


@dataclass(frozen=True)
class PathUnderBias:
    loss: float = 0.0  # the share of its rate that the bias costs
    next_test: int = 0  # the passage at which it is due


@dataclass(frozen=True)
class LocalLimit:
    """A weaker bias, for the states that have an atom like this one."""

    signature: float
    bias: Bias


@dataclass
class AuditState:
    bias: Bias | None  # None once no safe one is left
    kinds: dict[int, KindUnderBias] = field(default_factory=dict)
    retunings: int = 0
    paths: dict[int, PathUnderBias] = field(default_factory=dict)
    limits: list[LocalLimit] = field(default_factory=list)
    origin: RewindPoint | None = None
    heating: Heating = field(default_factory=Heating)
    warned: bool = False  # of a fault in parameters that the user gave
    # For each event: its path, its long jump or -1, the wait, and the loss.
    visits: list[tuple[int, int, float, float]] = field(default_factory=list)

    def lost_share(self, time: float) -> float:
        """Of the rate, by what the bias was measured to cost."""
        if not self.visits:
            return 0.0
        waits, losses = np.transpose(self.visits)[2:]
        return float(max(waits @ losses / time, losses.mean()))


@dataclass(frozen=True)
class Redo:
    """The bias was too strong, and the run must go back to this state."""

    state: State
    point: RewindPoint


class Audit:
    def __init__(
        self,
        state: AuditState,
        given: BiasOptions,
        catalogue: Catalogue,
        finder: SaddleFinder,
        probe: Probe,
    ) -> None:
        self.state = state
        self.given = given
        self.catalogue = catalogue
        self.finder = finder
        self.warn = finder.warn
        self.probe = probe
        self.units = probe.dynamics.model.units
        self.place: Place
        self.here: KindUnderBias
        self.bias: Bias | None  # in the present kind of state

    def enter(self, state: State, point: RewindPoint) -> None:
        saved, self.place = self.state, self.catalogue.locate(state, self.units)
        kind = self.place.kind
        kind.temperature = self.probe.md.temperature
        self.catalogue.prune(saved.kinds)
        self.here = saved.kinds.setdefault(kind.number, KindUnderBias(point))
        saved.origin = saved.origin if point.events else point
        limits = (each.bias for each in reversed(saved.limits) if kind.shape.has(each.signature))
        self.bias = next(limits, saved.bias)

    def boost(self) -> Boost | None:
        """With what was learned in this kind of state, for the atoms of this one."""
        known = self.here.learned
        learned = known and Learned(self.place.mapping.partner[known.atoms], known.counts)
        return Boost(self.bias, learned, self.here.samples.calibration) if self.bias else None

    def remember(self, learned: Learned | None) -> None:
        if learned:
            self.here.learned = Learned(self.place.mapping.origins(learned.atoms), learned.counts)

    def weaken(self) -> None:
        if self.bias and self.here.learned:
            self.here.learned = self.bias.weakened(self.here.learned)

    def examine(
        self, home: State, first_exit: State, end: State, wait: float, event: int
    ) -> Path | Redo:
        """Tests and counts the path by which the present state was left."""
        kind, saved = self.place.kind, self.state
        move, whole = (
            self.place.mapping.backward(Move.between(home, to.x)) for to in (first_exit, end)
        )
        known = kind.find_path(move)
        path, found = known[0] if known else None, None
        if path is None or self._test_is_due(path):
            path, found = self._test(kind, move, path, event)
        loss = found.loss if found else saved.paths.get(path.number, PathUnderBias()).loss
        if found and (found.remedy or found.hopeless):
            changed = self._retune(kind, path, found)
            if loss > CONDEMNED and len(saved.visits) == event - 1:
                return self._undo(changed)
            if loss > CONDEMNED:  # the folder was begun by a release that kept no visits
                self.warn(
                    "bias_hump",
                    f"Up to event {event} the bias cost a path {loss:.0%} of its rate. It is "
                    "weaker now, but those times are too long: begin a new run.",
                )
        path.sightings += 1
        path.taken += 1
        kind.exposure += wait
        saved.visits.append((path.number, kind.count_jump(path, whole), wait, loss))
        if doubt := add_wait(self.here.waits, wait, sum(each.taken for each in kind.paths)):
            self.warn("not_exponential", f"{doubt} Try a longer --t-corr or a weaker bias.")
        return path

    def _test_is_due(self, path: Path) -> bool:
        due = self.state.paths.get(path.number, PathUnderBias()).next_test
        return bool(self.bias and path.verified and path.taken + 1 >= due)

    def _test(
        self, kind: Kind, move: Move, known: Path | None, event: int
    ) -> tuple[Path, Judgement | None]:
        try:
            saddle = self.finder.find(kind.state, move, trace=True)
        except NoSaddle as failure:
            if known is None:
                self.warn(
                    "saddle_not_found",
                    f"The saddle of event {event} was not found ({failure}). The event counts, but "
                    "the bias is unchecked on its path: compare with a weaker bias.",
                )
            return known or self.catalogue.add_saddle(kind, move, failure), None
        path = known or self.catalogue.add_saddle(kind, move, saddle)
        if self.bias is None:
            return path, None
        judge = Judge(self.given, self.probe, kind.state, saddle, event)
        boost, steps = Boost(self.bias, self.here.learned), self.here.samples.biased_steps
        found = judge.judge(boost, path.taken + 1, steps, self.state.warned)
        self.state.paths[path.number] = PathUnderBias(found.loss, AGAIN_AFTER * (path.taken + 1))
        if found.code:
            self.warn(found.code, found.message)
            self.state.warned = True
        return path, found

    def _retune(self, kind: Kind, path: Path, found: Judgement) -> list[Kind]:
        """Gives the kinds whose bias has changed."""
        saved, remedy = self.state, found.remedy
        saved.retunings += 1
        if remedy and remedy.local:
            signature = kind.shape.signature(int(path.images[0].atoms[0]))
            saved.limits.append(LocalLimit(signature, remedy.bias))
            saved.paths[path.number] = PathUnderBias(found.left, saved.paths[path.number].next_test)
            changed = [each for each in self.catalogue.kinds if each.shape.has(signature)]
            for number in saved.kinds.keys() & {each.number for each in changed}:
                saved.kinds[number].learned = None
            return changed
        if remedy is None:
            self.warn(
                "bias_off",
                "No safe bias was found for an event, so the run goes on as plain MD. "
                f"{found.message}.",
            )
        saved.bias, saved.limits, saved.paths = remedy.bias if remedy else None, [], {}
        saved.heating = Heating()
        for each in saved.kinds.values():
            each.learned = None  # it was learned for the old bias
            each.samples = UnbiasedSamples(time_error=each.samples.time_error)
        return []

    def _undo(self, changed: list[Kind]) -> Redo:
        """Goes back to before any of these kinds, or with none of them to the start."""
        saved, kinds = self.state, self.catalogue.kinds
        visited = [kind for kind in changed or kinds if kind.number in saved.kinds]
        first = min(visited, key=lambda kind: saved.kinds[kind.number].first_visit.events)
        point = (not changed and saved.origin) or saved.kinds[first.number].first_visit
        paths = {path.number: (kind, path) for kind, path in self.catalogue.paths()}
        for number, jump, wait, _ in saved.visits[point.events :]:
            if number in paths:
                kind, path = paths[number]
                kind.exposure = max(0.0, kind.exposure - wait)
                path.sightings = path.taken = path.taken - 1
                if jump >= 0:
                    path.jumps[jump].count -= 1
                if kind.number in saved.kinds:
                    del saved.kinds[kind.number].waits[-1:]
        del saved.visits[point.events :]
        for number, under in list(saved.kinds.items()):
            if under.first_visit.events > point.events:
                del saved.kinds[number]
            elif under.first_visit.events == point.events:
                under.samples.time_error = 0.0
        return Redo(point.state or first.state, point)

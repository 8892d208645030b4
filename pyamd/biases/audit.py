"""Checks a biased run: it finds the saddle of each new kind of event, and tests the bias there."""

from dataclasses import dataclass, field

import numpy as np

from pyamd.biases.base import BIASES, Bias, BiasOptions, Boost, Learned
from pyamd.biases.bond_limits import Forecast, PathProfiles
from pyamd.biases.budget import Budget
from pyamd.biases.calibration import Heating, UnbiasedSamples
from pyamd.biases.judgement import SHOT_COST, Judge, Judgement
from pyamd.biases.probe import Probe
from pyamd.biases.transmission import BATCH
from pyamd.catalogue.kinds import Kind, Place
from pyamd.catalogue.service import CatalogueService
from pyamd.common.parameters import AUDIT
from pyamd.common.structure import Move, State
from pyamd.saddles.band_search import NoSaddle, Saddle
from pyamd.saddles.paths import Path
from pyamd.theory.rates import add_wait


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
    forecast: Forecast | None = None
    pays: bool = True
    biased_time: float = 0.0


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
    # By the path's number, or by minus one less that of its template, which many paths share.
    paths: dict[int, PathUnderBias] = field(default_factory=dict)
    limits: list[LocalLimit] = field(default_factory=list)
    origin: RewindPoint | None = None
    heating: Heating = field(default_factory=Heating)
    warned: bool = False  # of a fault in parameters that the user gave
    # For each event: its path, its long jump or -1, the wait, and the loss.
    visits: list[tuple[int, int, float, float]] = field(default_factory=list)
    profiles: PathProfiles | None = None  # where the run searches before it biases
    budget: Budget | None = None  # where it may also decide not to
    passages: dict[int, int] = field(default_factory=dict)  # keyed as the paths are
    inside_since: float | None = 0.0  # the time from which the present state's kind has been known

    def lost_share(self, time: float) -> float:
        """Of the rate, by what the bias was measured to cost."""
        if not self.visits:
            return 0.0
        waits, losses = np.transpose(self.visits)[2:]
        return float(max(waits @ losses / time, losses.mean()))

    def hidden_events(self, timestep: float) -> float:
        """At most, for each one seen on a path, as none is slowed by more than the boost."""
        boosts = (
            each.biased_time / timestep / max(1, each.samples.biased_steps)
            for each in self.kinds.values()
        )
        return max(0.0, max(boosts) - 1)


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
        service: CatalogueService,
        probe: Probe,
    ) -> None:
        self.state = state
        self.given = given
        self.service = service
        self.catalogue = service.catalogue
        self.warn = service.band.warn
        self.probe = probe
        self.units = probe.dynamics.model.units
        self.place: Place
        self.here: KindUnderBias
        self.bias: Bias | None = None  # in the present kind of state
        self.is_outside = True  # the present state's kind was not worth finding

    @property
    def weakening(self) -> str:
        return BIASES[str(self.given.bias)].weakening

    @property
    def is_idle(self) -> bool:
        """The state runs as plain MD, by choice or until its ways out have been searched."""
        return self.is_outside or bool(
            self.state.budget and not (self.here.forecast and self.here.pays)
        )

    def enter(self, state: State, point: RewindPoint) -> None:
        saved, self.place = self.state, self.catalogue.locate(state, self.units)
        kind, self.is_outside = self.place.kind, False
        kind.temperature = self.probe.md.temperature
        self.catalogue.prune(saved.kinds)
        self.here = saved.kinds.setdefault(kind.number, KindUnderBias(point))
        saved.origin = saved.origin if point.events else point
        self.bias = self._bias_in(kind)

    def _bias_in(self, kind: Kind) -> Bias | None:
        limits = reversed(self.state.limits)
        return next((e.bias for e in limits if kind.shape.has(e.signature)), self.state.bias)

    def boost_in(self, kind: Kind) -> Boost | None:
        """For its representative. None until the trajectory has been there and prepared it."""
        under, bias = self.state.kinds.get(kind.number), self._bias_in(kind)
        if not (under and bias and under.pays) or (self.state.profiles and not under.forecast):
            return None
        if bias.needs_calibration and not under.samples.calibration:
            return None
        limits = under.forecast.limits if under.forecast else None
        tuned = self._tuned(bias, kind, under)
        return Boost(tuned, under.learned, under.samples.calibration, limits)

    def learn_in(self, kind: Kind, learned: Learned | None, *, failed: bool) -> None:
        """From a run in its representative, which `failed` if the state would not last."""
        if (under := self.state.kinds.get(kind.number)) and learned:
            under.learned = learned
        if under and failed:
            under.pays = False

    def boost(self) -> Boost | None:
        """With what was learned in this kind of state, for the atoms of this one."""
        if self.is_idle or not self.bias:
            return None
        here, partner = self.here, self.place.mapping.partner
        learned, limits = (
            known and Learned(partner[known.atoms], known.counts)
            for known in (here.learned, here.forecast.limits if here.forecast else None)
        )
        return Boost(
            self._tuned(self.bias, self.place.kind, here), learned, here.samples.calibration, limits
        )

    def _tuned(self, bias: Bias, kind: Kind, here: KindUnderBias) -> Bias:
        escapes = sum(path.taken for path in kind.paths)
        wait = here.samples.biased_steps / self.probe.md.correlation_steps / (escapes + 1)
        return bias.bolder(wait) if here.forecast and here.forecast.limits else bias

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
        known, forecast = kind.find_path(move), self.here.forecast
        path, found = known[0] if known else None, None
        template = forecast.template_of(move, home.structure.spacing) if forecast else None
        key = (path.number if path else None) if template is None else -1 - template
        passages = (
            (path.taken if path else 0) if template is None else saved.passages.get(template, 0)
        )
        is_due = self._test_is_due(key, passages) and (path is None or path.verified)
        if path is None or is_due:
            path, saddle = self._find(kind, move, path, event, trace=is_due)
            key = path.number if key is None else key
            if saddle and forecast and template is None:  # it may have gone on from a guarded path
                first_leg = Move.between(kind.state, saddle.end)
                if (
                    template := forecast.template_of(first_leg, home.structure.spacing)
                ) is not None:
                    key, passages = -1 - template, saved.passages.get(template, 0)
                    is_due = is_due and self._test_is_due(key, passages)
            if saddle and is_due:
                found = self._test(kind, saddle, key, passages, event)
                if forecast and template is None and saddle.template >= forecast.templates_met:
                    self._forget_forecasts(key)
                    hidden = self.state.hidden_events(self.probe.md.timestep)
                    if found.condemns and hidden > min(AUDIT.most_hidden, AUDIT.redo_loss * event):
                        return self._undo([])
                    found = Judgement(hidden if found.condemns else found.loss)
        assert key is not None
        loss = found.loss if found else saved.paths.get(key, PathUnderBias()).loss
        if found and (found.remedy or found.hopeless):
            changed = self._retune(kind, path, key, found)
            if found.condemns:
                return self._undo(changed)
        if template is not None and not self.is_idle:
            saved.passages[template] = passages + 1
        path.sightings += 1
        path.taken += 1
        kind.exposure += wait
        saved.visits.append((path.number, kind.count_jump(path, whole), wait, loss))
        doubt = add_wait(self.here.waits, wait, sum(each.taken for each in kind.paths))
        if doubt and not self.is_idle:
            self.warn("not_exponential", f"{doubt} Try a longer --t-corr.")
        return path

    def pass_over(self, wait: float) -> None:
        """An event out of a state whose kind is unknown."""
        self.state.visits.append((-1, -1, wait, 0.0))

    def _test_is_due(self, key: int | None, passages: int) -> bool:
        """A path that the bias was made for can wait until the run has earned its test."""
        budget, cost = self.state.budget, BATCH * SHOT_COST * self.probe.md.correlation_steps
        if self.is_idle or not self.bias:
            return False
        if key is None:
            return True
        is_earned = key >= 0 or budget is None or min(budget.credit, budget.for_tests) > cost
        return is_earned and passages + 1 >= self.state.paths.get(key, PathUnderBias()).next_test

    def _find(
        self, kind: Kind, move: Move, known: Path | None, event: int, *, trace: bool
    ) -> tuple[Path, Saddle | None]:
        saddle = self.service.saddle(kind.state, move, trace=trace)
        if isinstance(saddle, NoSaddle):
            if known is None and not self.is_idle:
                self.warn(
                    "saddle_not_found",
                    f"The saddle of event {event} was not found ({saddle}). The event counts, but "
                    f"the bias is unchecked on its path: compare with {self.weakening}.",
                )
            return known or self.catalogue.add_saddle(kind, move, saddle), None
        return known or self.catalogue.add_saddle(kind, move, saddle), saddle

    def _test(self, kind: Kind, saddle: Saddle, key: int, passages: int, event: int) -> Judgement:
        here, saved = self.here, self.state
        assert self.bias
        limits = here.forecast.limits if here.forecast else None
        probe = Probe(self.probe.dynamics, self.probe.md, limits)
        judge = Judge(self.given, probe, kind.state, saddle, event)
        boost = Boost(self._tuned(self.bias, kind, here), here.learned, None, limits)
        found = judge.judge(boost, passages + 1, here.samples.biased_steps, saved.warned)
        saved.paths[key] = PathUnderBias(found.loss, AUDIT.again_after * (passages + 1))
        if saved.budget:
            saved.budget.credit -= judge.cost
            saved.budget.for_tests -= judge.cost
        if found.code:
            self.warn(found.code, found.message)
            self.state.warned = True
        return found

    def _forget_forecasts(self, key: int) -> None:
        del self.state.paths[key]
        for each in self.state.kinds.values():
            each.forecast = each.learned = None

    def _retune(self, kind: Kind, path: Path, key: int, found: Judgement) -> list[Kind]:
        """Gives the kinds whose bias has changed."""
        saved, remedy = self.state, found.remedy
        saved.retunings += 1
        if remedy and remedy.local:
            signature = kind.shape.signature(int(path.images[0].atoms[0]))
            saved.limits.append(LocalLimit(signature, remedy.bias))
            saved.paths[key] = PathUnderBias(found.left, saved.paths[key].next_test)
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
            each.biased_time = 0.0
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

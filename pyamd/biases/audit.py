"""Keeps a biased run honest: a saddle for each new kind of event, and the bias tested there."""

import math
from dataclasses import dataclass, field

from pyamd.biases.base import Bias, BiasOptions, Boost, Learned
from pyamd.biases.calibration import UnbiasedSamples
from pyamd.biases.probe import Probe
from pyamd.catalogue.kinds import Catalogue, Kind, Path, Place
from pyamd.common.structure import Move, State
from pyamd.saddles.search import NoSaddle, Saddle, SaddleFinder
from pyamd.theory.rates import departure_from_exponential

MOST_WAITS = 5000


@dataclass(frozen=True)
class RewindPoint:
    """Where a run stood when it first entered a kind of state."""

    events: int
    time: float
    state_number: int
    states_numbered: int
    clock_squares: float


@dataclass
class KindUnderBias:
    first_visit: RewindPoint
    waits: list[float] = field(default_factory=list)
    learned: Learned | None = None
    samples: UnbiasedSamples = field(default_factory=UnbiasedSamples)


@dataclass
class AuditState:
    bias: Bias | None  # None once no safe one is left
    kinds: dict[int, KindUnderBias] = field(default_factory=dict)
    retunings: int = 0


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

    def enter(self, state: State, point: RewindPoint) -> None:
        self.place = self.catalogue.locate(state, self.units)
        self.place.kind.temperature = self.probe.md.temperature
        self.catalogue.prune(self.state.kinds)
        self.here = self.state.kinds.setdefault(self.place.kind.number, KindUnderBias(point))

    def boost(self) -> Boost | None:
        """With what was learned in this kind of state, for the atoms of this one."""
        known, bias = self.here.learned, self.state.bias
        learned = known and Learned(self.place.mapping.partner[known.atoms], known.counts)
        return Boost(bias, learned, self.here.samples.calibration) if bias else None

    def remember(self, learned: Learned | None) -> None:
        if learned:
            self.here.learned = Learned(self.place.mapping.origins(learned.atoms), learned.counts)

    def weaken(self) -> None:
        if self.state.bias and self.here.learned:
            self.here.learned = self.state.bias.weakened(self.here.learned)

    def examine(self, home: State, first_exit: State, event: int) -> Path | Redo:
        """The path by which the present state was left."""
        kind = self.place.kind
        move = self.place.mapping.backward(Move.between(home, first_exit.x))
        if known := kind.find_path(move):
            return known[0]
        try:
            saddle = self.finder.find(kind.state, move)
        except NoSaddle as failure:
            self.warn(
                "saddle_not_found",
                f"The saddle of event {event} was not found ({failure}). The event counts, but "
                "the bias is unchecked on its path: compare with a weaker bias.",
            )
            return self.catalogue.add_saddle(kind, move, failure)
        path = self.catalogue.add_saddle(kind, move, saddle)
        return (self.state.bias and self._judge(self.state.bias, kind, saddle, event)) or path

    def count(self, path: Path, wait: float) -> None:
        kind, here = self.place.kind, self.here
        path.sightings += 1
        path.taken += 1
        kind.exposure += wait
        here.waits = [*here.waits[-MOST_WAITS:], wait]
        if len(here.waits) >= 40 and sum(each.taken for each in kind.paths) % 20 == 0:
            shortest = min(here.waits)  # the settling time is part of every wait
            # Far beyond the 1% point, as the test is repeated.
            if departure_from_exponential([each - shortest for each in here.waits]) > 1.8:
                self.warn(
                    "not_exponential",
                    f"The {len(here.waits)} waiting times in one kind of state are not "
                    "exponential, so a single rate does not describe it. Try a longer --t-corr "
                    "or a weaker bias.",
                )

    def _judge(self, bias: Bias, kind: Kind, saddle: Saddle, event: int) -> Redo | None:
        self.probe.energy(bias, kind.state, saddle.x, self.here.learned)
        verdict, unit = bias.judge(self.given, self.probe, kind.state, saddle), self.units.energy
        if verdict.retune:
            if verdict.safer is None:
                self.warn(
                    "bias_off",
                    "No safe bias was found for an event, so the run goes on as plain MD. "
                    f"{verdict.advice}.",
                )
            return self._retune(kind, verdict.safer)
        if verdict.wrong:
            factor = math.exp(min(verdict.energy / self.probe.kt, 700))
            self.warn(
                "bias_at_saddle",
                f"The bias does not vanish {verdict.where} of event {event} (barrier "
                f"{saddle.barrier:.3g} {unit}). It is {verdict.energy:.3g} {unit} there, which "
                f"makes that path's rate {factor:.3g} times too low. {verdict.advice}.",
            )
        return None

    def _retune(self, kind: Kind, bias: Bias | None) -> Redo:
        self.state.bias = bias
        self.state.retunings += 1
        self.catalogue.kinds = [each for each in self.catalogue.kinds if each.number <= kind.number]
        for each in self.state.kinds.values():
            each.learned = None  # it was learned for the old bias
            error = 0.0 if each is self.here else each.samples.time_error
            each.samples = UnbiasedSamples(time_error=error)
        self.here.waits, kind.exposure = [], 0.0
        for path in kind.paths:
            path.sightings = path.taken = 0
        return Redo(kind.state, self.here.first_visit)

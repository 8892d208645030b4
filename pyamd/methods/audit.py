"""Keeps a biased run honest: a saddle for each new kind of event, and the bias tested there."""

import math
from dataclasses import dataclass

from pyamd.engine.biases import Bias, Knowledge, Learned
from pyamd.methods.base import Tally, locate
from pyamd.methods.tuning import Tuner
from pyamd.saddles.search import NoSaddle, Saddle, SaddleFinder
from pyamd.states.catalogue import Catalogue, Kind, Mark, Path, Place, Survey
from pyamd.structure import Move, State
from pyamd.theory.rates import departure_from_exponential

MOST_WAITS = 5000


@dataclass(frozen=True)
class Redo:
    """The bias was too strong in this kind of state, from its first visit on."""

    kind: Kind
    bias: Bias | None


def add_saddle(
    catalogue: Catalogue, kind: Kind, move: Move, found: Saddle | NoSaddle
) -> tuple[Path, int]:
    """Enters a search from the kind's representative. Gives the path and its image."""
    state, structure = kind.state, kind.state.structure
    leg = move
    if isinstance(found, Saddle) and found.first_leg_only:
        leg = Move.of(structure.displacement(state.x, found.end), structure.spacing)
    path, image = kind.find_path(leg) or (catalogue.add_path(kind, leg), 0)
    if isinstance(found, Saddle) and not path.verified:
        path.barrier, path.prefactor = found.barrier, found.spectrum.prefactor
        path.energy_change, path.verified = found.energy_change, True
    if leg is not move and not kind.find_path(move):
        kind.add_detour(move, path, image)
    return path, image


class Audit:
    def __init__(self, tally: Tally, finder: SaddleFinder, tuner: Tuner) -> None:
        self.tally = tally
        self.finder = finder
        self.tuner = tuner
        self.units = tuner.dynamics.model.units
        self.place: Place

    def enter(self, clock_squares: float) -> None:
        tally = self.tally
        self.place = locate(tally, self.tuner.dynamics.model, tally.state)
        kind = self.place.kind
        kind.temperature = self.tuner.settings.temperature
        kind.first_visit = kind.first_visit or Mark(
            tally.events, tally.time, tally.state_number, tally.numbering.count, clock_squares
        )

    def learned(self) -> Knowledge | None:
        """What was learned in this kind of state, for the atoms of this one."""
        if known := self.place.kind.learned:
            return Learned(self.place.mapping.partner[known.pairs], known.counts)
        return self.place.kind.survey.calibration

    def remember(self, learned: Knowledge | None) -> None:
        if isinstance(learned, Learned):
            self.place.kind.learned = Learned(
                self.place.mapping.origins(learned.pairs), learned.counts
            )

    def learn_less(self) -> None:
        """After an escape that came too early: lowers the learned strengths by 0.2 kT."""
        if known := self.place.kind.learned:
            self.place.kind.learned = Learned(known.pairs, known.counts * [0.8, 1.0])

    def examine(self, first_exit: State, bias: Bias | None) -> Path | Redo:
        """The path by which the present state was left."""
        kind, home = self.place.kind, self.tally.state
        displacement = home.structure.displacement(home.x, first_exit.x)
        move = self.place.mapping.backward(Move.of(displacement, home.structure.spacing))
        if known := kind.find_path(move):
            return known[0]
        try:
            saddle = self.finder.find(kind.state, move)
        except NoSaddle as failure:
            self.tally.warn(
                "saddle_not_found",
                f"The saddle of event {self.tally.events + 1} was not found ({failure}). The event "
                "counts, but the bias is unchecked on its path: compare with a weaker bias.",
            )
            return add_saddle(self.tally.catalogue, kind, move, failure)[0]
        path = add_saddle(self.tally.catalogue, kind, move, saddle)[0]
        return (bias and self._judge(bias, kind, saddle)) or path

    def count(self, path: Path, wait: float) -> None:
        kind = self.place.kind
        path.sightings += 1
        path.taken += 1
        kind.exposure += wait
        kind.waits = [*kind.waits[-MOST_WAITS:], wait]
        if (
            len(kind.waits) >= 40
            and kind.paths
            and sum(each.taken for each in kind.paths) % 20 == 0
        ):
            self._check_waits(kind)

    def forget_since(self, kind: Kind) -> None:
        catalogue = self.tally.catalogue
        catalogue.kinds = [each for each in catalogue.kinds if each.number <= kind.number]
        for each in catalogue.kinds:
            each.learned = None  # it was learned for the old bias
            each.survey = Survey(time_error=0.0 if each is kind else each.survey.time_error)
        kind.waits, kind.exposure = [], 0.0
        for path in kind.paths:
            path.sightings = path.taken = 0

    def _judge(self, bias: Bias, kind: Kind, saddle: Saddle) -> Redo | None:
        verdict = self.tuner.judge(bias, kind.state, saddle, kind.learned)
        if self.tuner.may_change(bias) and verdict.tight:
            if verdict.safer is None:
                self.tally.warn(
                    "bias_off",
                    "No safe bias was found for an event, so the run goes on as plain MD. "
                    f"{verdict.advice}.",
                )
            return Redo(kind, verdict.safer)
        if verdict.wrong:
            factor = math.exp(min(verdict.energy / self.tuner.kt, 700))
            self.tally.warn(
                "bias_at_saddle",
                f"The bias does not vanish {verdict.where} of event {self.tally.events + 1} "
                f"(barrier {saddle.barrier:.3g} {self.units.energy}). It is {verdict.energy:.3g} "
                f"{self.units.energy} there, which makes that path's rate {factor:.3g} times too "
                f"low. {verdict.advice}.",
            )
        return None

    def _check_waits(self, kind: Kind) -> None:
        shortest = min(kind.waits)  # the settling time is part of every wait
        # Far beyond the 1% point, as the test is repeated.
        if departure_from_exponential([wait - shortest for wait in kind.waits]) > 1.8:
            self.tally.warn(
                "not_exponential",
                f"The {len(kind.waits)} waiting times in one kind of state are not exponential, so "
                "a single rate does not describe it. Try a longer --t-corr or a weaker bias.",
            )

"""Tests a bias on one path: at its saddle, on the warm ridge beside it, and on the way up."""

import contextlib
import math
from dataclasses import dataclass, replace

from pyamd.biases.base import BiasOptions, Boost, Weaker
from pyamd.biases.probe import Probe
from pyamd.biases.transmission import BATCH, Crossings, Loss
from pyamd.common.parameters import AUDIT
from pyamd.common.stopwatch import timed
from pyamd.common.structure import State
from pyamd.saddles.band_search import Saddle

RUNG, RUNGS = 0.9, 20  # of the ladder of weaker biases
SHOT_COST = 4  # correlation times


@dataclass(frozen=True)
class Judgement:
    loss: float  # the share of the path's rate that the bias has cost
    remedy: Weaker | None = None  # for pyamd to apply
    left: float = 0.0  # the loss with the remedy
    hopeless: bool = False  # the bias is pyamd's, and none of its kind is safe
    code: str = ""  # of the warning, if one is due
    message: str = ""
    error: float = 0.0  # of the loss

    @property
    def condemns(self) -> bool:
        """The time behind it. A loss that is in doubt goes into the rate's interval instead."""
        return self.loss - self.error > AUDIT.redo_loss


class Judge:
    def __init__(
        self, given: BiasOptions, probe: Probe, state: State, saddle: Saddle, event: int
    ) -> None:
        self.given, self.probe, self.state, self.saddle = given, probe, state, saddle
        self.event = event
        self._drawn = 0

    @property
    def cost(self) -> int:
        """So far, in MD steps."""
        return SHOT_COST * self.probe.md.correlation_steps * self._drawn

    @timed("audit of the bias")
    def judge(self, boost: Boost, passages: int, steps: int, warned: bool) -> Judgement:
        """Its precision follows the path's count, and its effort the steps spent in the state.
        Once the user has been `warned` and given a safe value, no other is sought.
        """
        self._warned = warned
        probe, bias, dynamics = self.probe, boost.bias, self.probe.dynamics
        affordable = steps / (30 * probe.md.correlation_steps)
        self._least = min(BATCH * math.sqrt(passages), AUDIT.most_shots / 2)
        self._most = min(max(self._least, AUDIT.enough_shots, affordable), AUDIT.most_shots)
        probe.energy(bias, self.state, self.saddle.x, boost.learned)
        verdict = bias.judge(self.given, probe, self.state, self.saddle)
        if verdict.wrong and not verdict.retune:
            factor = math.exp(min(verdict.energy / probe.kt, 700))
            fault = f"is {verdict.energy:.3g} {dynamics.model.units.energy} at the saddle"
            message = self._message(fault, f"{factor:.3g}", verdict.advice)
            return Judgement(1 - 1 / factor, code="bias_at_saddle", message=message)
        about = probe.md, self.state, self.saddle, self.event
        with contextlib.closing(Crossings(dynamics.model, dynamics.comm, *about)) as self._shots:
            ridge = Loss(1.0) if verdict.wrong else self._loss(boost, True, bias.ridge_loss)
            hump = (
                Loss()
                if ridge.exceeds(AUDIT.redo_loss)
                else self._loss(boost, False, AUDIT.hump_loss)
            )
            lost = _together(ridge.share, hump.share)
            if verdict.retune:
                remedy = Weaker(verdict.safer, "", True) if verdict.safer else None
                return Judgement(lost, remedy, hopeless=not remedy, message=verdict.advice)
            if hump.exceeds(max(AUDIT.hump_loss, ridge.share)):
                found = self._mend(boost, False, AUDIT.hump_loss, hump.share, ridge.share)
                return replace(found, error=hump.error)
            if ridge.exceeds(bias.ridge_loss):
                return self._mend(boost, True, bias.ridge_loss, ridge.share, hump.share)
            return Judgement(lost)

    def _loss(self, boost: Boost, on_ridge: bool, bound: float) -> Loss:
        loss = self._shots.loss(boost, on_ridge, bound, self._least, self._most)
        self._drawn = self._shots.drawn
        return loss

    def _mend(
        self, boost: Boost, on_ridge: bool, bound: float, lost: float, other: float
    ) -> Judgement:
        """Goes down a ladder of weaker biases to the first that is safe."""
        bias, lost = boost.bias, _together(lost, other)
        height = self.probe.energy(bias, self.state, self.state.x, boost.learned)
        self._least = max(self._least, AUDIT.enough_shots / 2)
        weaker, advice = None, "No weaker bias of this kind is safe: try another --bias"
        # A bias with limits is nearly right, and a whole rung would cost most of its boost.
        for rung in [0.5] * bool(boost.limits) + [*range(1, RUNGS + 1)]:
            about = self.given, self.probe, self.state, RUNG**rung
            weaker = bias.narrower(*about) if on_ridge else bias.lower(*about, height, self.saddle)
            if weaker is None or (self._warned and not weaker.ours):
                advice = f"Use {bias.weakening}"
                break
            left = self._loss(
                replace(boost, bias=weaker.bias), on_ridge, AUDIT.safer_by * bound
            ).share
            if left <= AUDIT.safer_by * bound:
                if weaker.ours:
                    return Judgement(lost, weaker, _together(left, other))
                advice = f"{weaker.flags} would be safe"
                break
        if weaker and weaker.ours:
            return Judgement(lost, hopeless=True, message=advice)
        code, fault = "bias_at_saddle", "does not vanish on the warm ridge beside the saddle"
        if not on_ridge:
            code, fault = "bias_hump", "turns trajectories back before the saddle"
        factor = f"{1 / (1 - lost):.2g}" if lost < 0.9 else "10 or more"
        return Judgement(lost, code=code, message=self._message(fault, factor, advice))

    def _message(self, fault: str, factor: str, advice: str) -> str:
        unit = self.probe.dynamics.model.units.energy
        return (
            f"The bias {fault} of event {self.event} (barrier {self.saddle.barrier:.3g} {unit}), "
            f"which makes that path's rate {factor} times too low. {advice}."
        )


def _together(first: float, second: float) -> float:
    return 1 - (1 - max(first, 0.0)) * (1 - max(second, 0.0))

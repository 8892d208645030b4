"""The physical trajectory under a bias, for hyper and parrep: its audit and its clock."""

import math
from typing import Any

from pyamd.biases.audit import Audit, AuditState, Redo, RewindPoint
from pyamd.biases.base import BIASES, BiasOptions, Boost
from pyamd.biases.clock import ClockNoise
from pyamd.biases.probe import Probe
from pyamd.catalogue.finder import RecallingFinder
from pyamd.common.errors import InputError
from pyamd.common.events import Event, Rewind
from pyamd.common.options import MdOptions
from pyamd.methods.trajectory import Trajectory, TrajectoryState, first_state
from pyamd.states.walker import Walker

HEATING_BATCHES = 8


def open_trajectory(
    walker: Walker, md: MdOptions, given: BiasOptions | None, saved: TrajectoryState | None
) -> Trajectory:
    saved = saved or first_state(walker, md, given.groups() if given else set())
    return BoostedTrajectory(walker, md, given, saved) if given else Trajectory(walker, md, saved)


class BoostedTrajectory(Trajectory):
    def __init__(
        self, walker: Walker, md: MdOptions, given: BiasOptions, saved: TrajectoryState
    ) -> None:
        super().__init__(walker, md, saved)
        probe, state, chosen = (
            Probe(walker.dynamics, md),
            self.history.state,
            BIASES[str(given.bias)],
        )
        self.calibrates = chosen.needs_calibration
        if saved.audit is None:
            if not probe.biased(given.bias_group, state).any():
                raise InputError(f"--bias-group: group '{given.bias_group}' has no mobile atoms")
            bias = chosen.first(given, probe, state)
            probe.energy(bias, state, state.x)  # the fix may refuse its arguments
            saved.audit = AuditState(bias)
        finder = RecallingFinder(walker.quencher.surface, self.history.warn, 150)
        self.audit = Audit(saved.audit, given, self.history.catalogue, finder, probe)
        self._enter()

    def accept_event(self, barrier: float = math.nan) -> Event | Rewind:
        now, history = self.saved, self.history
        states = history.state, now.first_exit or now.basin, now.basin
        path = self.audit.examine(*states, now.crossed_at - now.entered_at, history.events + 1)
        if isinstance(path, Redo):
            return self._rewind(path)
        event = super().accept_event(path.barrier)
        self._enter()
        return event

    def spend(self, time: float, steps: int, unconverged: int, teams: int = 1) -> None:
        super().spend(time, steps, unconverged)
        saved, history = self.saved, self.history
        self.audit.here.samples.spend(time, steps // teams)  # the others wait while one calibrates
        saved.unconverged_steps += unconverged
        history.warnings.pop("not_converged", None)
        if saved.unconverged_steps > 100 + 0.05 * history.md_steps:
            history.warn(
                "not_converged",
                f"The bias's solver did not converge on {saved.unconverged_steps} of "
                f"{history.md_steps} steps, so its forces are inexact. Try a shorter --timestep.",
            )

    def boost(self) -> Boost | None:
        return self.audit.boost()

    def switch_bias_on(self) -> None:
        if self.audit.bias:
            self.resume()
            if not self.calibrates:
                clock, energy = self.saved.clock, self.walker.dynamics.bias_energy()
                clock.unbiased_samples = [*clock.unbiased_samples[-200:], energy]

    def review(self, boost: Boost | None) -> None:
        self.audit.remember(boost.learned if boost else None)
        kt, warnings = self.audit.probe.kt, self.history.warnings
        self.saved.clock.check(self.saved.clock_variance(), kt, self.md.timestep, warnings)

    def calibrate(self) -> bool:
        bias, samples = self.audit.bias, self.audit.here.samples
        if not (self.calibrates and bias and samples.batch_is_due()):
            return False
        samples.add_batch(self.walker, self.md, self.audit.place.kind, bias)
        heating = self.audit.state.heating
        if heating.batches < HEATING_BATCHES:
            heating.add_batch(self.walker, self.md, self.saved.basin, self.saved.frame, bias)
            heating.check(self.history.warnings)
        self.resume()
        self.history.warnings.update(bias.warnings(self.walker.dynamics))
        return True

    def count_early_escapes(self, count: int, attempts: int) -> None:
        self.saved.early_escapes += count
        if self.audit.bias and self.saved.early_escapes >= 6 + 0.5 * attempts:
            self.history.warn(
                "not_thermalised",
                f"{self.saved.early_escapes} escapes came within --t-corr of the bias being "
                "switched on, before the state had thermalised, so the rate may be too low. Use a "
                "weaker bias.",
            )

    def results(self) -> dict[str, Any]:
        bias = self.audit.bias
        own = bias.results(self.saved.unconverged_steps) if bias else {"bias": None}
        return own | {"bias_retunings": self.audit.state.retunings}

    def _enter(self) -> None:
        history = self.history
        counts = history.events, history.time, history.state_number, history.numbering.count
        point = RewindPoint(*counts, self.saved.clock.squares, history.state)
        self.audit.enter(history.state, point)

    def _rewind(self, redo: Redo) -> Rewind:
        now, history, point = self.saved, self.history, redo.point
        history.state, history.state_number = redo.state, point.state_number
        history.rewind(point.events, point.time)
        history.numbering.forget_from(point.states_numbered)
        now.clock = ClockNoise(point.clock_squares, now.clock.blocks if point.time else 0)
        now.early_escapes = 0
        now.basin, now.frame, now.settling = (
            redo.state,
            self.warm_start(),
            self.md.correlation_steps,
        )
        now.entered_at, now.entered_steps = point.time, history.md_steps
        self._enter()
        self.resume()
        return Rewind(point.events)

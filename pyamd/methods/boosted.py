"""The physical trajectory under a bias, for hyper and parrep: its audit and its clock."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

from pyamd.biases.audit import Audit, AuditState, Redo, RewindPoint
from pyamd.biases.base import BIASES, BiasOptions, Boost
from pyamd.biases.clock import ClockNoise
from pyamd.biases.lookout import Knowledge, Lookout, Outlook, call_cost
from pyamd.biases.probe import Probe
from pyamd.biases.thrift import Thrift
from pyamd.catalogue.finder import RecallingFinder
from pyamd.catalogue.templates import LocalCatalogue
from pyamd.common.errors import InputError
from pyamd.common.events import Event, Rewind
from pyamd.common.options import Limits, MdOptions
from pyamd.common.structure import State
from pyamd.engine.surface import Surface
from pyamd.methods.trajectory import Trajectory, TrajectoryState, first_state
from pyamd.saddles.search import Saddle
from pyamd.states.walker import Walker

HEATING_BATCHES = 8
MATCH_COST = 200  # MD steps, to find a state's kind


def open_trajectory(
    walker: Walker,
    md: MdOptions,
    given: BiasOptions | None,
    saved: TrajectoryState | None,
    own_surface: Callable[[], Surface],
) -> Trajectory:
    """`own_surface` opens one for this rank alone, if a look needs it."""
    saved = saved or first_state(walker, md, given.groups() if given else set())
    return (
        BoostedTrajectory(walker, md, given, saved, own_surface)
        if given
        else Trajectory(walker, md, saved)
    )


class BoostedTrajectory(Trajectory):
    def __init__(
        self,
        walker: Walker,
        md: MdOptions,
        given: BiasOptions,
        saved: TrajectoryState,
        own_surface: Callable[[], Surface],
    ) -> None:
        super().__init__(walker, md, saved)
        self._own_surface = functools.cache(own_surface)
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
            if guarding := bias.guarding(given):
                saved.audit.known = Knowledge(LocalCatalogue.empty(walker.dynamics.model))
                saved.audit.thrift = Thrift() if guarding.sets_strength else None
        self.guarding = saved.audit.bias.guarding(given) if saved.audit.bias else None
        self.thrift = saved.audit.thrift
        self.lookout: Lookout | None = None  # of the last look
        self._has_cut_look = False
        self._is_displaced = False  # the audit may have left its own atoms and bias in the dynamics
        finder = RecallingFinder(walker.quencher.surface, self.history.warn, 150)
        self.audit = Audit(saved.audit, given, self.history.catalogue, finder, probe, self._adopt)
        self._enter()

    def accept_event(self, barrier: float = math.nan) -> Event | Rewind:
        now, history, audit = self.saved, self.history, self.audit
        # Long waits are likelier to be joined midway, so only their rest counts.
        wait = max(0.0, now.crossed_at - max(now.entered_at, audit.state.inside_since or 0.0))
        audit.state.inside_since = 0.0
        if audit.is_outside:
            audit.pass_over(wait)
        else:
            surface, biased = self.walker.quencher.surface, not audit.is_idle
            calls, states = surface.force_calls, (history.state, now.first_exit or now.basin)
            self._is_displaced = biased
            path = audit.examine(*states, now.basin, wait, history.events + 1)
            cost = call_cost(surface.model) * (surface.force_calls - calls)
            cost += MATCH_COST * (not surface.model.is_costly)
            if self.thrift:
                self.thrift.pay_for_event(cost + biased * self.md.correlation_steps, biased=biased)
            if isinstance(path, Redo):
                return self._rewind(path)
            barrier = path.barrier
        event = super().accept_event(barrier)
        self._enter()
        return event

    def spend(self, time: float, steps: int, unconverged: int, teams: int = 1) -> None:
        super().spend(time, steps, unconverged)
        saved, history = self.saved, self.history
        if self.thrift:
            self.thrift.count(time, steps, self.md, biased=not self.audit.is_idle)
        if not self.audit.is_idle:
            self.audit.here.samples.spend(time, steps // teams)  # others wait while one calibrates
            self.audit.here.biased_time += time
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

    def look_is_due(self) -> bool:
        if self.saved.settling or (self.thrift and not self.thrift.can_look()):
            return False
        if self.audit.is_outside:
            self._enter()
        is_new = not (self.audit.here.outlook or self._has_cut_look)
        return bool(is_new and self.audit.state.known and self.audit.state.bias)

    def look(self, limits: Limits) -> Iterator[None]:
        """It is given up if it costs more than plain MD would to reach the limits."""
        audit, thrift, history = self.audit, self.thrift, self.history
        self.lookout = lookout = self.open_lookout(audit.place.kind.state)
        insist = thrift is None or bool(self.guarding and self.guarding.domain)
        left = min(history.steps_left(limits), history.time_left(limits) / self.md.timestep)
        is_whole = yield from lookout.look(insist=insist, budget=left)
        self._has_cut_look = lookout.is_over(left) and not is_whole
        if thrift:
            thrift.is_cut_short = self._has_cut_look
        if self._has_cut_look:
            return
        audit.here.outlook = seen = lookout.outlook() if is_whole else Outlook(lookout.lowest)
        if thrift:
            thrift.credit -= lookout.take_cost()
        audit.here.pays = not thrift or thrift.decide(seen.rate, seen.boost, seen.barrier, self.md)
        if audit.bias and audit.here.pays and seen.limits:
            boost = 1 / (1 / seen.boost + 2 * seen.rate * self.md.t_corr)
            audit.here.learned = audit.bias.presumed(audit.probe, audit.place.kind.state, boost)
        if not audit.here.pays:
            self._step_outside()

    def open_lookout(self, state: State) -> Lookout:
        known, comm = self.audit.state.known, self.walker.dynamics.comm
        assert known and self.guarding
        return Lookout(self._own_surface(), comm, self.md, self.guarding, known, state)

    def give_up(self) -> bool:
        """On the bias in this kind of state, if that is for pyamd to decide."""
        if self.thrift and (outlook := self.audit.here.outlook):
            self.audit.here.pays, self.thrift.barrier = False, outlook.barrier
            self.thrift.allowance = 0.0
            self.resume()
        return self.audit.is_idle

    def gains_nothing(self) -> bool:
        if self.audit.is_idle:
            return False
        steps, time = self.audit.here.samples.biased_steps, self.audit.here.biased_time
        return steps > 30 * self.md.correlation_steps and time < 1.3 * steps * self.md.timestep

    def switch_bias_on(self) -> None:
        if (boost := self.boost()) or self._is_displaced:
            self.resume()
        self._is_displaced = False
        if boost and not self.calibrates:
            clock, energy = self.saved.clock, self.walker.dynamics.bias_energy()
            clock.unbiased_samples = [*clock.unbiased_samples[-200:], energy]

    def review(self, boost: Boost | None) -> None:
        self.audit.remember(boost.learned if boost else None)
        kt, warnings = self.audit.probe.kt, self.history.warnings
        if boost:
            variance = self.saved.clock_variance()
            self.saved.clock.check(variance, kt, self.md.timestep, self.audit.weakening, warnings)

    def calibrate(self) -> bool:
        bias = self.audit.bias
        if not (self.calibrates and bias and (samples := self.audit.here.samples).batch_is_due()):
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
                "switched on, before the state had thermalised, so the rate may be too low. Use "
                f"{self.audit.weakening}.",
            )

    def results(self) -> dict[str, Any]:
        bias = self.audit.bias or self.audit.state.bias
        own = bias.results(self.saved.unconverged_steps) if bias else {"bias": None}
        return own | {"bias_retunings": self.audit.state.retunings}

    def _adopt(self, saddle: Saddle, state: State) -> bool:
        return self.open_lookout(state).adopt(saddle, state)

    def _step_outside(self) -> bool:
        """Of the catalogue, if the run can afford neither a look nor an event's saddle."""
        if not self.thrift or self.thrift.can_look() or self.thrift.for_paths > 0:
            return False
        self.audit.is_outside, self.audit.state.inside_since = True, None
        return True

    def _enter(self) -> None:
        history, saved = self.history, self.audit.state
        if self._step_outside():
            return
        if saved.inside_since is None:
            saved.inside_since = history.time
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
        if self.thrift:
            self.thrift.credit = 0.0
        now.basin, now.frame, now.settling = (
            redo.state,
            self.warm_start(),
            self.md.correlation_steps,
        )
        now.entered_at, now.entered_steps = point.time, history.md_steps
        self._enter()
        self.resume()
        return Rewind(point.events)

"""The physical trajectory under a bias, for hyper and parrep: its audit and its clock."""

import math
from collections.abc import Iterator
from typing import Any

from pyamd.biases.audit import Audit, AuditState, Redo, RewindPoint
from pyamd.biases.base import BIASES, BiasOptions, Boost
from pyamd.biases.bond_limits import BondLimiter, PathProfiles
from pyamd.biases.budget import Budget
from pyamd.biases.clock import ClockNoise
from pyamd.biases.probe import Probe
from pyamd.catalogue.service import CatalogueService
from pyamd.common.errors import InputError
from pyamd.common.events import Event, Rewind
from pyamd.common.options import Limits, MdOptions
from pyamd.common.parameters import HESSIAN
from pyamd.common.structure import State
from pyamd.engine import mpi
from pyamd.methods.base import Method
from pyamd.methods.trajectory import Trajectory, TrajectoryState, first_state
from pyamd.states.decorrelation import Decorrelation
from pyamd.states.walker import Walker

HEATING_BATCHES = 8


def open_trajectory(
    method: Method, walker: Walker, given: BiasOptions | None, saved: TrajectoryState | None
) -> Trajectory:
    saved = saved or first_state(walker, method.md, given.groups() if given else set())
    if given is None:
        return Trajectory(walker, method.md, saved)
    comm = walker.dynamics.comm  # whose ranks share the searches, each on a surface of its own
    surface = walker.quencher.surface if comm.size == 1 else method.open_surface(mpi.SELF)
    service = method.open_catalogue(saved.history, surface, comm, HESSIAN.usual_atoms)
    return BoostedTrajectory(walker, method.md, given, saved, service)


class BoostedTrajectory(Trajectory):
    def __init__(
        self,
        walker: Walker,
        md: MdOptions,
        given: BiasOptions,
        saved: TrajectoryState,
        service: CatalogueService,
    ) -> None:
        super().__init__(walker, md, saved)
        self.service = service
        probe = Probe(walker.dynamics, md)
        state = self.history.state
        chosen = BIASES[str(given.bias)]
        self.calibrates = chosen.needs_calibration
        if saved.audit is None:
            if not probe.biased(given.bias_group, state).any():
                raise InputError(f"--bias-group: group '{given.bias_group}' has no mobile atoms")
            bias = chosen.first(given, probe, state)
            probe.energy(bias, state, state.x)  # the fix may refuse its arguments
            saved.audit = AuditState(bias)
            if guarding := bias.guarding(given):
                saved.audit.profiles = PathProfiles()
                saved.audit.budget = Budget() if guarding.sets_strength else None
        self.guarding = saved.audit.bias.guarding(given) if saved.audit.bias else None
        self.budget = saved.audit.budget
        self.limiter: BondLimiter | None = None  # of the last search
        self._has_cut_search = False
        self._is_displaced = False  # the audit may have left its own atoms and bias in the dynamics
        self.audit = Audit(saved.audit, given, service, probe)
        self._enter()

    def accept_event(self, barrier: float = math.nan) -> Event | Rewind:
        now, history, audit = self.saved, self.history, self.audit
        # Long waits are likelier to be joined midway, so only their rest counts.
        since = max(now.entered_at, audit.state.inside_since or 0.0)
        wait = max(0.0, now.decorrelation.crossed_at - since)
        audit.state.inside_since = 0.0
        if audit.is_outside:
            audit.pass_over(wait)
        else:
            pool = self.service.pool
            effort = self.service.surface.model.effort
            biased = not audit.is_idle
            calls, states = pool.force_calls, (history.state, now.first_exit or now.basin)
            self._is_displaced = biased
            path = audit.examine(*states, now.basin, wait, history.events + 1)
            cost = effort.steps_per_call * (pool.force_calls - calls) + effort.steps_per_match
            if self.budget:
                self.budget.pay_for_event(cost + biased * self.md.correlation_steps, biased=biased)
            if isinstance(path, Redo):
                return self._rewind(path)
            barrier = path.barrier
        event = super().accept_event(barrier)
        self._enter()
        return event

    def spend(self, time: float, steps: int, unconverged: int, teams: int = 1) -> None:
        super().spend(time, steps, unconverged)
        saved, history = self.saved, self.history
        if self.budget:
            self.budget.count(time, steps, self.md, biased=not self.audit.is_idle)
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

    def search_is_due(self) -> bool:
        if self.saved.settling or (self.budget and not self.budget.can_search()):
            return False
        if self.audit.is_outside:
            self._enter()
        is_new = not (self.audit.here.forecast or self._has_cut_search)
        return bool(is_new and self.audit.state.profiles and self.audit.state.bias)

    def search_paths(self, limits: Limits) -> Iterator[None]:
        """It is given up if it costs more than plain MD would to reach the limits."""
        audit, budget, history = self.audit, self.budget, self.history
        self.limiter = limiter = self.open_limiter(audit.place.kind.state)
        insist = budget is None or bool(self.guarding and self.guarding.domain)
        left = min(history.steps_left(limits), history.time_left(limits) / self.md.timestep)
        is_whole = yield from limiter.search_paths(insist=insist, budget=left)
        self._has_cut_search = limiter.is_over(left) and not is_whole
        if budget:
            budget.is_cut_short = self._has_cut_search
        if self._has_cut_search:
            return
        audit.here.forecast = seen = (
            limiter.forecast() if is_whole else limiter.forecast_without_limits()
        )
        if budget:
            budget.credit -= limiter.take_cost()
        audit.here.pays = not budget or budget.decide(seen.rate, seen.boost, seen.barrier, self.md)
        if audit.bias and audit.here.pays and seen.limits:
            boost = 1 / (1 / seen.boost + 2 * seen.rate * self.md.t_corr)
            audit.here.learned = audit.bias.presumed(audit.probe, audit.place.kind.state, boost)
        if not audit.here.pays:
            self._step_outside()

    def open_limiter(self, state: State) -> BondLimiter:
        assert self.audit.state.profiles and self.guarding
        return BondLimiter(self.service.exits(state), self.guarding, self.audit.state.profiles)

    def give_up(self) -> bool:
        """On the bias in this kind of state, if that is for pyamd to decide."""
        if self.budget and (forecast := self.audit.here.forecast):
            self.audit.here.pays, self.budget.barrier = False, forecast.barrier
            self.budget.allowance = 0.0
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

    def _step_outside(self) -> bool:
        """Of the catalogue, if the run can afford neither a search nor an event's saddle."""
        if not self.budget or self.budget.can_search() or self.budget.for_paths > 0:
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
        if self.budget:
            self.budget.credit = 0.0
        now.basin, now.frame = redo.state, self.warm_start()
        now.decorrelation = Decorrelation(self.md.correlation_steps, point.time)
        now.entered_at, now.entered_steps = point.time, history.md_steps
        self._enter()
        self.resume()
        return Rewind(point.events)

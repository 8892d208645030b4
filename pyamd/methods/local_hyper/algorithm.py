"""Local hyperdynamics, for cells in which one bias would always be off somewhere.

S. Y. Kim, D. Perez and A. F. Voter, J. Chem. Phys. 139, 144110 (2013). Each bond is biased as if
its own domain were the whole system. A boostostat steers each domain's strength until its mean
boost ⟨exp(ΔV/kT)⟩ is the common target B, so the clock is t = B t_MD. The trajectory never stops
for an event.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from ctypes import byref, c_double
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.biases.base import Bias, Boost
from pyamd.biases.bond_limits import GuardedPath, ends_alike
from pyamd.common.errors import InputError
from pyamd.common.events import Event, Outputs
from pyamd.common.options import Limits
from pyamd.common.parameters import BOND_LIMITS, LOCAL_HYPER, VOLUME
from pyamd.common.structure import Frame, Move, lengths
from pyamd.engine import plugin
from pyamd.engine.dynamics import Alarm, BlowUp
from pyamd.methods.base import PauseInterval
from pyamd.methods.boosted import BoostedTrajectory
from pyamd.methods.local_hyper.detector import Crossing, EventDetector
from pyamd.methods.move_log import MoveLog
from pyamd.saddles.band_search import NoSaddle
from pyamd.states.site_numbering import SiteNumbering


@dataclass
class LocalProgress:
    bias: Bias
    move_log: MoveLog
    debts: ndarray  # of each atom's domain: see lammps_plugin/core/domains.h
    lags: ndarray
    target: float = 1.0
    highest: float = 1.0
    last_event: float = 0.0
    unconfirmed_time: float = 0.0  # in which a crossing has not yet become an event
    lag_sum: float = 0.0  # over the events, of their domains' lags
    events: int = 0

    @classmethod
    def after(cls, trajectory: BoostedTrajectory) -> "LocalProgress":
        """From the search of the ways out that has just been made."""
        history, bias, limiter = trajectory.history, trajectory.audit.state.bias, trajectory.limiter
        assert bias and limiter
        x, md, units = history.state.x, trajectory.md, limiter.model.units
        numbering = SiteNumbering(numbers={0: history.state_number}, count=history.numbering.count)
        turn = limiter.model.user.turn
        radius = limiter.guarding.domain or LOCAL_HYPER.radius * history.state.structure.spacing
        strength = min(limiter.lowest, 10 * units.typical_energy) + 8 * limiter.kt
        return cls(
            bias.in_domains(radius, LOCAL_HYPER.steering * md.t_corr, strength),
            MoveLog(x.copy(), numbering=numbering, has_lines=not history.events, turn=turn),
            np.zeros(len(x)),
            np.zeros(len(x)),
            last_event=trajectory.saved.decorrelation.crossed_at,
        )

    def lag(self, time: float) -> float:
        """The share of the time that a domain with an event had missed. It grows from nothing."""
        return min(1.0, 2 * abs(self.lag_sum) / (self.events * time)) if self.events else 0.0

    def model_variance(self, time: float) -> float:
        return self.lag(time) ** 2

    def results(self, time: float) -> dict[str, Any]:
        own = {"bias_retunings": 0, "target_boost": self.target, "domain_lag": self.lag(time)}
        return self.bias.results(0) | own


def domains_pay(trajectory: BoostedTrajectory) -> bool:
    """Judged on the search that has just been made."""
    limiter, forecast = trajectory.limiter, trajectory.audit.here.forecast
    assert limiter and forecast
    current, given, md = limiter.current, limiter.guarding, trajectory.md
    if given.domain and not current.is_local:
        raise InputError(
            "--domain needs short-range forces, and no bonds, walls, fields or partly frozen atoms"
        )
    if given.domain is not None:
        return given.domain > 0
    mobile = current.structure.mobile.sum()
    if not (
        given.sets_strength and current.is_local and forecast.limits and mobile > VOLUME.least_atoms
    ):
        return False
    local = LOCAL_HYPER.filled * limiter.defect_boost(LOCAL_HYPER.dead_time * md.t_corr)
    whole = 1 / (1 / forecast.boost + 2 * forecast.rate * md.t_corr)
    return local > LOCAL_HYPER.filled * BOND_LIMITS.least_defect_boost and (
        local > 2 * whole or mobile > LOCAL_HYPER.always_above
    )


class LocalHyper:
    def __init__(
        self,
        trajectory: BoostedTrajectory,
        progress: LocalProgress,
        check_temperature: Callable[[Frame], None],
    ) -> None:
        self.trajectory, self.progress = trajectory, progress
        self.check_temperature = check_temperature
        self.md, self.history = trajectory.md, trajectory.history
        self.dynamics = trajectory.walker.dynamics
        self.limiter = trajectory.open_limiter(self.history.state)
        self.current = self.limiter.current
        self.detector = EventDetector(self.current, self.md.correlation_steps)
        self.block = max(16, self.md.correlation_steps // 4)
        self.interval = PauseInterval(self.dynamics.comm)
        assert trajectory.budget
        self.budget = trajectory.budget
        self._has_limits = False
        self._recent_lags: deque[tuple[int, ndarray]] = deque(maxlen=12)  # at the blocks' starts

    def run(self, limits: Limits) -> Outputs:
        history, saved = self.history, self.trajectory.saved
        self.dynamics.start(
            history.state, saved.frame, self.trajectory.bath, Boost(self.progress.bias)
        )
        while not history.reached(limits):
            # 1. Search the ways out where the state has changed, and give the bonds their limits.
            if not self._has_limits:
                yield from self._search_paths()
            # 2. Run a block. The clock counts the target boost, to which each domain is steered.
            began = saved.frame.step, history.time
            self._recent_lags.append((saved.frame.step, self.progress.lags.copy()))
            yield from self._run_block(limits)
            if history.reached(limits):
                return
            # 3. Minimise around bonds that have stayed strained. A state that lasts is an event.
            strains = np.zeros(len(self.current.x))
            self.dynamics.call("bonds_mean_strains", strains)
            middle = (began[0] + saved.frame.step) // 2, (began[1] + history.time) / 2
            crossings = self.detector.examine(strains, saved.frame, middle)
            for crossing in crossings[: (limits.events or 2**62) - history.events]:
                yield self._accept(crossing)
            # 4. Only their bonds were unbiased meanwhile. They now start from the new minimum.
            if crossings:
                self.dynamics.call("bonds_renew", plugin.doubles(self.current.x))
                self._has_limits = False
            self._check()
            yield from self._pause()

    def _search_paths(self) -> Iterator[None]:
        """A run that has gained nothing cannot afford it, and goes on with no bias."""
        progress, limiter, budget = self.progress, self.limiter, self.budget
        if progress.target < 2 and progress.events and budget.credit < 0:
            return self._steer(1.0, 1.0)
        for _ in limiter.search_paths(insist=True):
            yield from self._pause()
        budget.credit -= limiter.take_cost()
        budget.barrier, self._has_limits = limiter.lowest, True
        if limits := limiter.limits(learns=False):
            progress.bias.limit(self.dynamics, limits)
        # A state that is about to change must not lower the target: the steering sees to that.
        allowed = LOCAL_HYPER.filled * limiter.defect_boost(LOCAL_HYPER.dead_time * self.md.t_corr)
        progress.highest = max(progress.highest, min(allowed, 1e15))
        is_fresh = progress.target == 1
        return self._steer(
            max(1.0, 0.7 * allowed) if is_fresh else progress.target, progress.highest
        )

    def _steer(self, target: float, highest: float) -> None:
        progress = self.progress
        self.dynamics.call(
            "domains_set", float(target), float(highest), progress.debts, progress.lags
        )

    def _run_block(self, limits: Limits) -> Iterator[None]:
        history, saved, progress = self.history, self.trajectory.saved, self.progress
        last = saved.frame.step + self.block
        while saved.frame.step < last and not history.reached(limits):
            steps = self.interval.steps(min(last - saved.frame.step, history.steps_left(limits)))
            before = self.dynamics.elapsed()
            alarm = Alarm(math.inf, math.inf, 0, before + history.time_left(limits))
            reading = self.dynamics.run(steps, alarm)
            steps, time = reading.step - saved.frame.step, reading.time - before
            saved.frame = self.dynamics.frame(reading.step)[0]
            history.time += time
            history.md_steps += steps
            self.budget.count(time, steps, self.md, biased=time > 1.1 * steps * self.md.timestep)
            self.dynamics.call(
                "domains_get", byref(target := c_double()), progress.debts, progress.lags
            )
            progress.target = target.value
            progress.unconfirmed_time = target.value * (
                self.md.t_corr + 0.5 * self.block * self.md.timestep
            )
            if saved.frame.step < last:
                yield from self._pause()

    def _accept(self, crossing: Crossing) -> Event:
        progress, current, move = self.progress, self.current, crossing.end.move
        main = move.main_part(current.spacing)
        barrier = self._barrier_of(main, move) if self._has_limits else math.nan
        self.limiter.table.hop(move, crossing.end.energy_change, exact=False)
        progress.last_event = when = max(progress.last_event, crossing.decorrelation.crossed_at)
        progress.lag_sum += float(self._lags_before(crossing.step)[main.atoms[0]])
        progress.events += 1
        progress.move_log.touch(current.take_touched())
        return self.history.record_local(
            current.state, move, when, barrier, progress.move_log, boost=progress.target
        )

    def _lags_before(self, step: int) -> ndarray:
        """What a domain misses while its own event is confirmed has not delayed that event."""
        earlier = (lags for began, lags in reversed(self._recent_lags) if began <= step)
        return next(earlier, self._recent_lags[0][1])

    def _barrier_of(self, main: Move, move: Move) -> float:
        """Of the path by which the event began. One that no search had found is audited."""
        spacing, moved = self.current.spacing, set(main.atoms.tolist())
        paths = [path for path in self.limiter.paths.values() if path.end.atoms[0] in moved]
        paths.sort(key=lambda path: path.barrier)
        whole = (path for path in paths if ends_alike(path.end, main, spacing))
        if path := next(whole, None) or next((w for w in paths if _leads_into(w, main)), None):
            return path.barrier
        return self._audit(move)

    def _audit(self, move: Move) -> float:
        current, limiter, history = self.current, self.limiter, self.history
        state = current.state
        if isinstance(saddle := limiter.exits.by_band(move), NoSaddle):
            history.warn(
                "saddle_not_found",
                f"The saddle of event {history.events + 1} was not found ({saddle}). The event "
                "counts, but the bias is unchecked on its path: compare with akmc.",
            )
            return math.nan
        pairs, _, strains = limiter.strains(Move.between(state, saddle.x))
        qs = np.ones(len(pairs))
        if limits := limiter.limits(learns=False):
            own = dict(zip(map(tuple, limits.atoms.tolist()), limits.counts[:, 0], strict=True))
            qs = np.array([own.get(tuple(sorted(pair)), 1.0) for pair in pairs.tolist()])
        was_biased = self.progress.target > 2 and (strains < qs * limiter.guarding.q).all()
        if limiter.exits.adopt(saddle, state)[1] and was_biased:
            history.warn(
                "missed_path",
                f"Event {history.events + 1} took a path of {saddle.barrier:.3g} "
                f"{self.dynamics.model.units.energy} that the searches had missed and the bias had "
                "slowed. It is guarded from here on: leave out the earlier events, or use "
                "--domain 0, which runs them again.",
            )
        return saddle.barrier

    def _check(self) -> None:
        history, frame = self.history, self.trajectory.saved.frame
        if not (temperature := self.dynamics.temperatures(frame).mean()) < 30 * self.md.temperature:
            raise BlowUp(f"the temperature reached {temperature:.3g}")
        if frame.step // self.block % 8 == 0:
            self.check_temperature(frame)
        if self.detector.is_endless:
            history.warn(
                "never_settles",
                "In one place a hundred crossings in a row came within --t-corr of each other. It "
                "may be molten or have very low barriers: lower the temperature.",
            )
        history.warnings.pop("domains_lag", None)
        if (
            self.progress.events >= 10
            and (lag := self.progress.lag(history.time)) > LOCAL_HYPER.most_lag
        ):
            history.warnings["domains_lag"] = (
                f"Where the events are, domains have missed {lag:.0%} of the clock's time, as low "
                "barriers kept their boost below the target. The rate is too low by about that: "
                "run longer, or use --domain 0 or akmc."
            )

    def _pause(self) -> Iterator[None]:
        self.history.state = self.current.state
        self.progress.move_log.touch(self.current.take_touched())
        yield None


def _leads_into(path: GuardedPath, main: Move) -> bool:
    """An event that went on before it came to rest."""
    step, whole = path.end.vectors[0], main.vectors[main.atoms == path.end.atoms[0]][0]
    return bool(
        step @ whole > 0.6 * lengths(step) * lengths(whole) and lengths(whole) > 1.2 * lengths(step)
    )

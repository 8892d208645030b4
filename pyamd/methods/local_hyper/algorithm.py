"""Local hyperdynamics (Kim, Perez and Voter 2013). The trajectory never stops for an event."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from ctypes import byref, c_double
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.biases.base import Bias, Boost
from pyamd.biases.lookout import LEAST_DEFECT_BOOST, Way, ends_alike
from pyamd.common.errors import InputError
from pyamd.common.events import EVENT_COLUMNS, Event, Outputs
from pyamd.common.options import Limits
from pyamd.common.structure import Frame, Move, lengths
from pyamd.engine import plugin
from pyamd.engine.dynamics import Alarm, BlowUp
from pyamd.methods.base import PauseInterval
from pyamd.methods.boosted import BoostedTrajectory
from pyamd.methods.local_hyper.sentry import Crossing, Sentry
from pyamd.methods.trail import Trail
from pyamd.saddles.search import NoSaddle, SaddleFinder
from pyamd.states import regions
from pyamd.states.site_numbering import SiteNumbering

RADIUS = 3.5  # of a domain, in bond lengths
STEERING, DEAD_TIME = 5.0, 1.4  # in correlation times; the second passes before a state is biased
FILLED = 0.4  # of the boost that the worst defect could have, so that domains are mostly free
HUGE = 8000  # mobile atoms, above which checks of the whole cell cost too much
MOST_LAG = 0.3  # of the time


@dataclass
class LocalProgress:
    bias: Bias
    numbering: SiteNumbering
    trail: Trail | None  # unless the folder has begun with whole frames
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
        """The look that has just been made."""
        history, bias, lookout = trajectory.history, trajectory.audit.state.bias, trajectory.lookout
        assert bias and lookout
        x, md, units = history.state.x, trajectory.md, lookout.landscape.surface.model.units
        radius = lookout.guarding.domain or RADIUS * history.state.structure.spacing
        strength = min(lookout.lowest, 10 * units.typical_energy) + 8 * lookout.kt
        return cls(
            bias.in_domains(radius, STEERING * md.t_corr, strength),
            SiteNumbering(numbers={0: history.state_number}, count=history.numbering.count),
            None if history.events else Trail(x.copy()),
            np.zeros(len(x)),
            np.zeros(len(x)),
            last_event=trajectory.saved.crossed_at,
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
    """Judged on the look that has just been made."""
    lookout, outlook = trajectory.lookout, trajectory.audit.here.outlook
    assert lookout and outlook
    landscape, given, md = lookout.landscape, lookout.guarding, trajectory.md
    if given.domain and not landscape.is_local:
        raise InputError(
            "--domain needs short-range forces, and no bonds, walls, fields or partly frozen atoms"
        )
    if given.domain is not None:
        return given.domain > 0
    mobile = landscape.structure.mobile.sum()
    if not (
        given.sets_strength and landscape.is_local and outlook.limits and mobile > regions.LARGE
    ):
        return False
    local = FILLED * lookout.defect_boost(DEAD_TIME * md.t_corr)
    whole = 1 / (1 / outlook.boost + 2 * outlook.rate * md.t_corr)
    return local > FILLED * LEAST_DEFECT_BOOST and (local > 2 * whole or mobile > HUGE)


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
        self.lookout = trajectory.open_lookout(self.history.state)
        self.landscape = self.lookout.landscape
        self.sentry = Sentry(self.landscape, self.md.correlation_steps)
        self.block = max(16, self.md.correlation_steps // 4)
        self.interval = PauseInterval(self.dynamics.comm)
        assert trajectory.thrift
        self.thrift = trajectory.thrift
        self._has_looked = False
        self._recent_lags: deque[tuple[int, ndarray]] = deque(maxlen=12)  # at the blocks' starts

    def run(self, limits: Limits) -> Outputs:
        history, saved = self.history, self.trajectory.saved
        self.dynamics.start(
            history.state, saved.frame, self.trajectory.bath, Boost(self.progress.bias)
        )
        while not history.reached(limits):
            # 1. Look at the ways out where the state has changed, and give the bonds their limits.
            if not self._has_looked:
                yield from self._look()
            # 2. Run a block. The clock counts the target boost, to which each domain is steered.
            began = saved.frame.step, history.time
            self._recent_lags.append((saved.frame.step, self.progress.lags.copy()))
            yield from self._run_block(limits)
            if history.reached(limits):
                return
            # 3. Minimise around bonds that have stayed strained. A state that lasts is an event.
            strains = np.zeros(len(self.landscape.x))
            self.dynamics.call("bonds_mean_strains", strains)
            middle = (began[0] + saved.frame.step) // 2, (began[1] + history.time) / 2
            crossings = self.sentry.examine(strains, saved.frame, middle)
            for crossing in crossings[: (limits.events or 2**62) - history.events]:
                yield self._accept(crossing)
            # 4. Only their bonds were unbiased meanwhile. They now start from the new minimum.
            if crossings:
                self.dynamics.call("bonds_renew", plugin.doubles(self.landscape.x))
                self._has_looked = False
            self._check()
            yield from self._pause()

    def _look(self) -> Iterator[None]:
        """A run that has gained nothing cannot afford it, and goes on with no bias."""
        progress, lookout, thrift = self.progress, self.lookout, self.thrift
        if progress.target < 2 and progress.events and thrift.credit < 0:
            return self._steer(1.0, 1.0)
        for _ in lookout.look(insist=True):
            yield from self._pause()
        thrift.credit -= lookout.take_cost()
        thrift.barrier, self._has_looked = lookout.lowest, True
        if limits := lookout.limits(learns=False):
            progress.bias.limit(self.dynamics, limits)
        # A state that is about to change must not lower the target: the steering sees to that.
        allowed = FILLED * lookout.defect_boost(DEAD_TIME * self.md.t_corr)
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
            self.thrift.count(time, steps, self.md, biased=time > 1.1 * steps * self.md.timestep)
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
        progress, history, landscape = self.progress, self.history, self.landscape
        move, before = crossing.end.move, history.state_number
        main = move.main_part(landscape.spacing)
        barrier = self._barrier_of(main, move) if self._has_looked else math.nan
        self.lookout.exits.hop(move, crossing.end.energy_change, exact=False)
        history.state = state = landscape.state
        history.state_number = progress.numbering.after(state.structure, move, state.x)
        progress.last_event = when = max(progress.last_event, crossing.time)
        progress.lag_sum += float(self._lags_before(crossing.step)[main.atoms[0]])
        progress.events += 1
        history.count_event(when, state.energy)
        counts = history.events, when, before, history.state_number
        values = *counts, state.energy, len(main.atoms), barrier, *main.vectors.sum(0).round(4)
        row = dict(zip(EVENT_COLUMNS, values, strict=True)) | {"boost": progress.target}
        if (trail := progress.trail) is None:
            return Event(row, state, main)
        trail.touch(landscape.take_touched())
        line = trail.line(self.dynamics.model.user, history.events, len(main.atoms), state)
        return Event(row, state if trail.takes_frame(state.x) else None, main, line)

    def _lags_before(self, step: int) -> ndarray:
        """What a domain misses while its own event is confirmed has not delayed that event."""
        earlier = (lags for began, lags in reversed(self._recent_lags) if began <= step)
        return next(earlier, self._recent_lags[0][1])

    def _barrier_of(self, main: Move, move: Move) -> float:
        """Of the path by which the event began. One that no look had found is audited."""
        spacing, moved = self.landscape.spacing, set(main.atoms.tolist())
        ways = [way for way in self.lookout.ways.values() if way.end.atoms[0] in moved]
        ways.sort(key=lambda way: way.barrier)
        whole = (way for way in ways if ends_alike(way.end, main, spacing))
        if way := next(whole, None) or next((w for w in ways if _leads_into(w, main)), None):
            return way.barrier
        return self._audit(move)

    def _audit(self, move: Move) -> float:
        landscape, lookout, history = self.landscape, self.lookout, self.history
        finder, state = SaddleFinder(landscape.surface, history.warn, 1), landscape.state

        def find() -> Any:
            try:
                return finder.find(state, move)
            except NoSaddle as failure:
                return str(failure)

        if isinstance(saddle := landscape.on_one(find), str):
            history.warn(
                "saddle_not_found",
                f"The saddle of event {history.events + 1} was not found ({saddle}). The event "
                "counts, but the bias is unchecked on its path: compare with akmc.",
            )
            return math.nan
        pairs, _, strains = lookout.strains(Move.between(state, saddle.x))
        qs = np.ones(len(pairs))
        if limits := lookout.limits(learns=False):
            own = dict(zip(map(tuple, limits.atoms.tolist()), limits.counts[:, 0], strict=True))
            qs = np.array([own.get(tuple(sorted(pair)), 1.0) for pair in pairs.tolist()])
        was_biased = self.progress.target > 2 and (strains < qs * lookout.guarding.q).all()
        if lookout.adopt(saddle, state) and was_biased:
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
        if self.sentry.most_changes >= 100:
            history.warn(
                "never_settles",
                "In one place a hundred crossings in a row came within --t-corr of each other. It "
                "may be molten or have very low barriers: lower the temperature.",
            )
        history.warnings.pop("domains_lag", None)
        if self.progress.events >= 10 and (lag := self.progress.lag(history.time)) > MOST_LAG:
            history.warnings["domains_lag"] = (
                f"Where the events are, domains have missed {lag:.0%} of the clock's time, as low "
                "barriers kept their boost below the target. The rate is too low by about that: "
                "run longer, or use --domain 0 or akmc."
            )

    def _pause(self) -> Iterator[None]:
        self.history.state = self.landscape.state
        touched = self.landscape.take_touched()
        if self.progress.trail:
            self.progress.trail.touch(touched)
        yield None


def _leads_into(way: Way, main: Move) -> bool:
    """An event that went on before it came to rest."""
    step, whole = way.end.vectors[0], main.vectors[main.atoms == way.end.atoms[0]][0]
    return bool(
        step @ whole > 0.6 * lengths(step) * lengths(whole) and lengths(whole) > 1.2 * lengths(step)
    )

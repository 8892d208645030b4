"""Runs a trajectory in one state, and finds where it leaves."""

import math
from dataclasses import dataclass, replace

from pyamd.common.options import MdOptions
from pyamd.common.parameters import STATES
from pyamd.common.structure import Frame, State
from pyamd.engine.dynamics import Alarm, Bath, BiasFix, BlowUp, Dynamics, Reading
from pyamd.states.quench import Quencher


@dataclass(frozen=True)
class Exit:
    state: State
    frame: Frame  # the first recorded one that is outside


@dataclass(frozen=True)
class Segment:
    steps: int
    time: float  # up to the exit, if there is one; that may lie in the leg before
    exit: Exit | None


def history_steps(md: MdOptions) -> int:
    return max(4096, md.check_every + md.correlation_steps)


def false_alarm_room(state: State, md: MdOptions) -> tuple[float, int]:
    """How much further an atom may then go with no new alarm, and for how many steps."""
    return 0.08 * state.structure.spacing, 1 + md.correlation_steps // 20


class Walker:
    def __init__(self, dynamics: Dynamics, quencher: Quencher, md: MdOptions) -> None:
        self.dynamics = dynamics
        self.quencher = quencher
        self._md = md
        self._check_every = md.check_every
        self._correlation = md.correlation_steps
        self._reach = STATES.first_reach

    def start(self, state: State, frame: Frame, bath: Bath, bias: BiasFix | None = None) -> None:
        watched = self.quencher.definition.watched(state.structure)
        self.dynamics.start(state, frame, bath, bias, watched=watched)
        self._home, self._bath = state, bath
        self._step = self._first = self._inside = self._false_alarm = frame.step
        self._time = 0.0
        self._quiet = (0.0, 0)  # up to a distance, until a step
        self._confirm_at: int | None = None

    def frame(self) -> Frame:
        return self.dynamics.frame(self._step)[0]

    def run(self, steps: int, time_limit: float = math.inf, *, decide: bool = False) -> Segment:
        """Runs until an exit or a limit. With `decide`, no exit can remain to be noticed later.

        After an exit, `start` must come next.
        """
        first_step, first_time = self._step, self._time
        last_step, last_time = first_step + steps, first_time + time_limit
        while True:
            check = self._confirm_at or (self._step // self._check_every + 1) * self._check_every
            alarm = Alarm(self._reach * self._home.structure.spacing, *self._quiet, last_time)
            reading = self.dynamics.run(min(check, last_step) - self._step, alarm)
            self._step, self._time = reading.step, reading.time
            ended = reading.step == last_step or reading.time >= last_time
            confirming = reading.step == self._confirm_at
            binding = bool(reading.alarmed) or confirming or (ended and decide)
            if (binding or reading.step == check) and (found := self._examine(reading, binding)):
                return Segment(reading.step - first_step, found[1] - first_time, found[0])
            if ended:
                return Segment(reading.step - first_step, reading.time - first_time, None)

    def _examine(self, reading: Reading, binding: bool) -> tuple[Exit, float] | None:
        frame = self.frame()
        temperature = self.dynamics.temperatures(frame).mean()
        if not temperature < 30 * self._bath.temperature:
            raise BlowUp(f"the temperature reached {temperature:.3g}")
        state = self._quench(frame)
        if state is not None and not self._is_home(state):
            if not binding:
                # A routine check must not catch a brief excursion that others would have missed.
                self._confirm_at = reading.step + self._correlation // 2 + 1
                return None
            if found := self._find_crossing(reading):
                return found
        elif state is not None:
            if binding:
                self._inside = reading.step
            if state is not self._home:  # another minimum of the same superstate
                self._home = state
                self.dynamics.watch(state.x)
        if reading.step == self._confirm_at:
            self._confirm_at = None
        if reading.alarmed:
            self._calm_down(reading)
        return None

    def _calm_down(self, reading: Reading) -> None:
        further, duration = false_alarm_room(self._home, self._md)
        self._quiet = reading.distance + further, reading.step + duration
        thermalised = reading.step - self._first > self._correlation
        if thermalised and reading.step - self._false_alarm < STATES.false_alarm_gap:
            self._reach = min(1.02 * self._reach, STATES.widest_reach)
        self._false_alarm = reading.step

    def _find_crossing(self, reading: Reading) -> tuple[Exit, float] | None:
        """Backs off to a frame that is inside, then bisects."""
        recorded = range(reading.oldest_frame, reading.step, self.dynamics.stride)
        steps = [*(step for step in recorded if step > self._inside), reading.step]
        states: dict[int, State | None] = {}

        def outside(place: int) -> State | None:
            if place not in states:
                state = self._quench(self.dynamics.frame(steps[place])[0])
                states[place] = None if state is None or self._is_home(state) else state
            return states[place]

        high, low, leap = len(steps) - 1, len(steps) - 2, 4
        while low >= 0 and outside(low):
            high, low, leap = low, max(low - leap, -1), 2 * leap
        while high - low > 1:
            middle = (high + low) // 2
            low, high = (low, middle) if outside(middle) else (middle, high)
        for place in (*range(high, len(steps) - 1)[:8], len(steps) - 1):
            if (state := outside(place)) and self._is_minimum(state):
                frame, time = self.dynamics.frame(steps[place])
                return Exit(state, frame), time
        return None

    def _quench(self, frame: Frame) -> State | None:
        definition, home = self.quencher.definition, self._home
        label = definition.label if definition.is_chemical else None
        if label and label(home.structure, frame.x) == home.label:
            return replace(home, x=frame.x)
        return self.quencher.quench(home.structure, frame.x, home)

    def _is_home(self, state: State) -> bool:
        return state is self._home or self.quencher.definition.same(self._home, state)

    def _is_minimum(self, state: State) -> bool:
        definition = self.quencher.definition
        if not definition.is_plain:  # a superstate holds its own saddles
            return True
        return self.quencher.way_down(state, definition.displacement(self._home, state)) is None

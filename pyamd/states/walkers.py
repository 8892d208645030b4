"""Runs replicas of one state side by side, and finds those that leave."""

from dataclasses import dataclass

import numpy as np

from pyamd.common.options import MdOptions
from pyamd.common.parameters import BATCH, STATES
from pyamd.common.structure import Frame, State
from pyamd.engine.batch import Batch
from pyamd.engine.dynamics import Bath, BondTable
from pyamd.engine.lanes import Screen, Stretch
from pyamd.states.quench import Quencher
from pyamd.states.walker import Exit, Segment, Walker, false_alarm_room


def quench_all(
    batch: Batch,
    quencher: Quencher,
    state: State,
    images: list[np.ndarray],
    homes: list[State] | None = None,
) -> list[State | None]:
    """As `Quencher.quench`, but those that soon come home do so together. By default the home of
    each is the state.
    """
    homes, near = homes or [state] * len(images), quencher.definition.tolerance(state.structure)
    are_home = batch.are_home(state, np.array(images), np.array([each.x for each in homes]), near)
    return [
        home if is_home else quencher.quench(state.structure, x, home)
        for x, home, is_home in zip(images, homes, are_home, strict=True)
    ]


@dataclass
class Leg:
    """Of some replicas. One that has left stays at the frame in which that was seen."""

    frames: list[Frame]
    segments: list[Segment]
    passes: np.ndarray  # of each bond's centre and edge, under a bias


@dataclass
class _Replica:
    frame: Frame
    steps: int = 0
    time: float = 0.0
    exit: Exit | None = None
    quiet: tuple[float, int] = (0.0, 0)  # up to a distance, until a step


class Walkers:
    """As `Walker`, but it keeps no history. An exit is dated at the alarm or the check that shows
    it. That is late by one leg of one replica at most, where a wait takes many legs of them all.
    """

    def __init__(self, walker: Walker, md: MdOptions) -> None:
        self.quencher, self.md = walker.quencher, md
        self.batch = Batch(walker.dynamics, walker.quencher.surface)
        self._reach, self._steps_since_alarm = STATES.first_reach, 0

    def size(self, state: State) -> int:
        """A superstate has no one minimum for the replicas to share."""
        return self.batch.size(state) if self.quencher.definition.is_plain else 1

    def pay(self, state: State, count: int) -> bool:
        return self.size(state) > 1 and self.batch.pays(state, count)

    def run(
        self, state: State, frames: list[Frame], bath: Bath, steps: int, bonds: BondTable | None
    ) -> Leg | None:
        """Up to `size` of them, each for so many steps or up to its exit. None where that is for a
        `Walker` to do.
        """
        if not self.pay(state, len(frames)):
            return None
        replicas, done, every = [_Replica(each) for each in frames], 0, self.md.check_every
        passes = np.zeros((len(bonds.rows) if bonds else 0, 2))
        while done < steps and (inside := [each for each in replicas if not each.exit]):
            distances, ends = map(np.array, zip(*(each.quiet for each in inside), strict=True))
            screen = Screen(self._reach * state.structure.spacing, distances, ends - done)
            starts, check = [each.frame for each in inside], min(steps, (done // every + 1) * every)
            stretch = self.batch.run(state, starts, bath, check - done, screen=screen, bonds=bonds)
            if stretch is None:
                return None
            done, passes = done + stretch.steps, passes + stretch.passes
            self._follow(state, inside, stretch)
            if done == check:
                self._examine(state, [each for each in inside if not each.exit])
        segments = [Segment(each.steps, each.time, each.exit) for each in replicas]
        return Leg([each.frame for each in replicas], segments, passes)

    def _follow(self, state: State, replicas: list[_Replica], stretch: Stretch) -> None:
        self._steps_since_alarm += stretch.steps * len(replicas)
        for each, frame, time, distance in zip(
            replicas, stretch.frames, stretch.times.tolist(), stretch.distances, strict=True
        ):
            each.frame, each.steps, each.time = frame, each.steps + stretch.steps, each.time + time
            if distance:
                self._examine(state, [each])
            if distance and not each.exit:
                further, duration = false_alarm_room(state, self.md)
                each.quiet = distance + further, each.steps + duration
                if self._steps_since_alarm * BATCH.step_cost < 2 * STATES.false_alarm_gap:
                    self._reach = min(1.02 * self._reach, STATES.widest_reach)
                self._steps_since_alarm = 0

    def _examine(self, home: State, replicas: list[_Replica]) -> None:
        quencher, definition = self.quencher, self.quencher.definition
        minima = quench_all(self.batch, quencher, home, [each.frame.x for each in replicas])
        for each, state in zip(replicas, minima, strict=True):
            if state and state is not home and not definition.same(home, state):
                is_minimum = quencher.way_down(state, definition.displacement(home, state)) is None
                each.exit = Exit(state, each.frame) if is_minimum else None

"""Hyperdynamics (Voter 1997), and plain MD as the same with no bias."""

from collections.abc import Iterator
from typing import Any

from pyamd.engine import mpi
from pyamd.methods.base import Method, Output, Pace
from pyamd.methods.course import BLOCK, Course, Journey
from pyamd.options import Limits
from pyamd.states.definitions import chosen_definition


class Md(Method[Journey]):
    progress_type = Journey
    columns = ("boost",)
    default_bias: str | None = None

    def open(self, progress: Journey | None) -> None:
        self.walker = self.open_walker(
            mpi.WORLD, chosen_definition(self.model, self.settings, self.state_function)
        )
        self.course = Course(
            self.walker, self.settings, self.settings.bias or self.default_bias, progress
        )
        self.progress = self.course.journey

    def run(self, limits: Limits) -> Iterator[Output]:
        course, journey, pace = self.course, self.progress, Pace(mpi.WORLD)
        course.continue_walking()
        while not self.reached(limits):
            if journey.settling:
                yield from course.settle(pace.steps(journey.settling), limits)
                if journey.bias and not journey.settling:
                    course.continue_walking()
                    course.sample_bias()
            elif course.calibration_is_due():
                course.calibrate()
            elif journey.lead_in:
                course.lead_in(pace.steps(self.tally.steps_left(limits)))
            else:
                self._wait_for_exit(
                    pace.steps(
                        min(BLOCK - journey.clock.open_steps, self.tally.steps_left(limits))
                    ),
                    limits,
                )
            yield None

    def _wait_for_exit(self, steps: int, limits: Limits) -> None:
        course, journey, dynamics = self.course, self.progress, self.walker.dynamics
        unconverged = dynamics.unconverged_steps()
        leg = self.walker.run(steps, self.tally.time_left(limits))
        course.spend(leg.time, leg.steps, dynamics.unconverged_steps() - unconverged)
        if course.audit:
            course.audit.remember(dynamics.learned())
            course.check_clock()
        if leg.exit:
            course.cross(leg.exit)
        else:
            journey.frame = self.walker.frame()
            if not journey.clock.open_steps:  # once a block, so that the samples are independent
                course.check_temperature(journey.frame)

    def results(self) -> dict[str, Any]:
        return self.rate(self.course.clock_variance()) | self.course.results()


class Hyper(Md):
    default_bias = "bond"

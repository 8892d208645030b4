"""Parallel-replica dynamics (Voter 1998). The first team follows the physical trajectory."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

from pyamd.engine import mpi
from pyamd.errors import InputError
from pyamd.methods.base import Method, Output, Pace, Tally
from pyamd.methods.course import Course, Journey
from pyamd.methods.drive import LARGEST_JUMP, SteadyDrive
from pyamd.methods.race import Race, Round, Teams
from pyamd.options import Limits
from pyamd.states.definitions import chosen_definition
from pyamd.states.walker import correlation_steps


@dataclass
class Replicated:
    journey: Journey
    counted_steps: int = 0  # that advanced the clock
    offered_steps: int = 0  # that the replicas could have run in the same wall time
    stages: int = 0
    dephasings: int = 0

    @property
    def tally(self) -> Tally:
        return self.journey.tally


class Parrep(Method[Replicated]):
    progress_type = Replicated
    columns = ("boost",)

    def open(self, progress: Replicated | None) -> None:
        settings = self.settings
        replicas = settings.replicas
        if replicas and progress:  # a run may resume on more ranks than it had replicas
            replicas = max(replicas, mpi.WORLD.size // settings.ranks_per_replica)
        self.teams = Teams(mpi.WORLD, settings.ranks_per_replica, replicas)
        definition = chosen_definition(self.model, settings, self.state_function)
        driven = bool(settings.strain_rate or settings.grip)
        if settings.bias and (driven or not definition.is_plain):
            raise InputError(
                "a bias needs one fixed minimum, so --bias cannot be combined with superstates "
                "or a drive"
            )
        walker = self.open_walker(self.teams.own, definition)
        self.drive = SteadyDrive(walker.quencher, settings) if driven else None
        self.course = Course(
            walker, settings, settings.bias, progress.journey if progress else None
        )
        self.progress = progress or Replicated(self.course.journey)
        self.race = Race(walker, self.teams, settings, self.drive)
        self._check_drive()

    def run(self, limits: Limits) -> Iterator[Output]:
        leading, journey, pace = self.teams.number == 0, self.progress.journey, Pace(self.teams.own)
        if leading:
            self.course.continue_walking()
        while not self.reached(limits):
            if journey.settling:
                steps = self.tally.md_steps
                if leading:
                    yield from self.course.settle(pace.steps(journey.settling), limits)
                self._follow_leader()
                self.progress.counted_steps += self.tally.md_steps - steps
                self.progress.offered_steps += (self.tally.md_steps - steps) * self.teams.replicas
                yield None
            else:
                yield from self._parallel_stage(limits)

    def _parallel_stage(self, limits: Limits) -> Iterator[Output]:
        course, tally, journey, race = self.course, self.tally, self.progress.journey, self.race
        tally.starts += 1
        if journey.bias and self.teams.number == 0:
            course.continue_walking()
            course.sample_bias()
        yield from self._calibrate()
        replicated = tally.state, journey.frame, journey.bias, course.learned(), tally.starts
        for turn in race.dephase(*mpi.WORLD.bcast(replicated)):
            self._count(turn)
            yield None
        self.progress.dephasings += self.teams.replicas
        while not self.reached(limits):
            turn = race.round(tally.time, tally.steps_left(limits))
            late = turn.time > tally.time_left(
                limits
            )  # what comes after the limit has not happened yet
            gain = tally.time_left(limits) if late else turn.time
            course.spend(gain, turn.steps, turn.unconverged_steps, self.teams.count)
            self._count(turn)
            if self.drive:
                tally.state = journey.basin = race.state
                journey.frame = race.frames[0]
            if course.audit and self.teams.number == 0:
                course.audit.remember(race.learned)
                course.check_clock()
            if turn.exit and not late:
                self.progress.stages += 1
                if self.teams.number == 0:
                    course.cross(turn.exit)
                self._follow_leader()
                return
            if (yield from self._calibrate()):
                race.recalibrate(mpi.WORLD.bcast(course.learned()))
            yield None

    def _calibrate(self) -> Generator[None, None, bool]:
        """Whether the first team has refined the Hessian bias's clock."""
        leading, refined = self.teams.number == 0, False
        while self.settings.bias == "hessian" and mpi.WORLD.bcast(
            leading and self.course.calibration_is_due()
        ):
            if leading:
                self.course.calibrate()
            refined = True
            yield None
        return refined

    def _count(self, turn: Round) -> None:
        progress = self.progress
        progress.counted_steps += turn.counted_steps
        progress.offered_steps += turn.offered_steps
        if not turn.counted_steps:
            self.tally.md_steps += turn.steps
            self.course.count_early_escapes(
                turn.early_escapes, progress.dephasings + self.teams.replicas
            )

    def _follow_leader(self) -> None:
        tally, journey = self.tally, self.progress.journey
        tally.time, tally.md_steps, tally.events, journey.settling = mpi.WORLD.bcast(
            (tally.time, tally.md_steps, tally.events, journey.settling)
        )

    def _check_drive(self) -> None:
        steps = max(self.settings.check_every, 2 * correlation_steps(self.settings))
        jump = (
            self.drive.strain_rate() * self.teams.replicas * steps * self.settings.timestep
            if self.drive
            else 0.0
        )
        if jump > LARGEST_JUMP:
            self.tally.warn(
                "drive_too_fast",
                f"The strain changes by {jump:.2g} while the replicas run one round, so they do "
                f"not stay in equilibrium with it. Use a drive {jump / LARGEST_JUMP:.2g} times "
                "slower, or fewer replicas.",
            )

    def results(self) -> dict[str, Any]:
        progress = self.progress
        overhead = 2 * correlation_steps(self.settings)  # dephasing and settling
        return {
            **self.rate(self.course.clock_variance()),
            **self.course.results(),
            "replicas": self.teams.replicas,
            "efficiency": progress.counted_steps / progress.offered_steps
            if progress.offered_steps
            else None,
            "most_useful_replicas": max(1, progress.counted_steps // (progress.stages * overhead))
            if progress.stages
            else None,
            "waiting_fraction": self.race.waiting_fraction,
        }

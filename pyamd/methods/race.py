"""The parallel stages of parallel-replica dynamics: dephasing, and rounds up to the first exit."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from pyamd.engine import mpi
from pyamd.engine.biases import Bias, Knowledge
from pyamd.engine.dynamics import Bath
from pyamd.errors import InputError, PyamdError
from pyamd.options import Settings
from pyamd.states.walker import Exit, Walker, correlation_steps
from pyamd.structure import Frame, State, generator

DEPHASING_TRIES = 100
# Teams wait for one another after each round, and half of the last round is lost. So rounds grow
# with the stage, up to a time that still lets a signal be answered soon.
ROUND_OVER_STAGE = 0.04
LONGEST_ROUND = 0.5  # seconds

Drive = Callable[[State, list[Frame], float], tuple[State, list[Frame]]]


class Teams:
    """The ranks, in teams that each hold one LAMMPS instance and a run of the replicas."""

    def __init__(self, world: mpi.Comm, ranks_per_replica: int, replicas: int | None) -> None:
        if world.size % ranks_per_replica:
            raise InputError(
                f"{world.size} ranks do not divide into replicas of {ranks_per_replica} "
                "(--ranks-per-replica)"
            )
        self.world = world
        self.count, self.number = world.size // ranks_per_replica, world.rank // ranks_per_replica
        self.replicas = replicas or self.count
        if self.replicas < self.count:
            raise InputError(
                f"{self.replicas} replicas leave some of the {world.size} ranks idle: ask for "
                f"{self.count} or more"
            )
        self.own = world.Split(self.number)
        self.mine = range(
            self.replicas * self.number // self.count,
            self.replicas * (self.number + 1) // self.count,
        )


@dataclass(frozen=True)
class Round:
    time: float  # that the clock gains
    counted_steps: int  # behind that time
    steps: int  # that were run
    offered_steps: int  # that could have been run meanwhile
    exit: Exit | None
    early_escapes: int = 0
    unconverged_steps: int = 0


class Race:
    def __init__(
        self, walker: Walker, teams: Teams, settings: Settings, drive: Drive | None = None
    ) -> None:
        self.walker = walker
        self.teams = teams
        self.settings = settings
        self.drive = drive
        self.bath = Bath(settings.temperature, settings.damping)
        self.waiting_fraction = 0.0  # of the team that waits most
        self._fastest = 0.0  # the lowest pace of any team
        self._stage_steps = 0  # that a replica of the fastest team has run
        self._pace = 0.0  # seconds for a step of each of this team's replicas
        self._waited = self._raced = 1e-9

    def dephase(
        self, state: State, frame: Frame, bias: Bias | None, learned: Knowledge | None, stage: int
    ) -> Iterator[Round]:
        """Gives each replica its own history in the state. One that escapes starts over."""
        self.state, self.learned, self._bias = state, learned, bias
        self.frames: list[Frame] = []
        self._stage_steps = 0
        teams, length = self.teams, correlation_steps(self.settings)
        for turn in range(math.ceil(teams.replicas / teams.count)):
            steps = failures = 0
            while turn < len(teams.mine) and len(self.frames) == turn:
                random = generator(self.settings.seed, "replica", stage, teams.mine[turn], failures)
                self._start(
                    replace(
                        self.walker.dynamics.thermal_frame(
                            state.structure, frame.x, self.bath.temperature, random
                        ),
                        step=frame.step,
                    )
                )
                leg = self.walker.run(length, decide=True)
                steps, failures = steps + leg.steps, failures + bool(leg.exit)
                if not leg.exit:
                    self.frames.append(self.walker.frame())
                elif failures == DEPHASING_TRIES:
                    raise PyamdError(
                        f"a replica left the state {failures} times in a row while dephasing, so "
                        "the state does not last --t-corr. Lower the temperature or the bias, or "
                        "define larger states"
                    )
            total, early = self._sum(steps, failures)
            longest = teams.world.allreduce(steps, MPI.MAX)
            yield Round(0.0, 0, int(total), longest * teams.count, None, int(early))

    def round(self, clock: float, steps_left: float = math.inf) -> Round:
        """Every replica runs its quota. The clock takes them in order, up to the first that left.

        Laid end to end, the pieces are one trajectory, so the exit law is exact for any quota that
        was fixed beforehand (Aristoff, Lelièvre and Simpson 2014).
        """
        teams, began, quota = self.teams, time.perf_counter(), self._quota(steps_left)
        if self.drive:
            middle = (
                clock + 0.5 * teams.replicas * self.settings.check_every * self.settings.timestep
            )
            self.state, self.frames = self.drive(self.state, self.frames, middle)
        legs, unconverged, dynamics = [], 0, self.walker.dynamics
        for turn, frame in enumerate(self.frames):
            if len(self.frames) > 1 or self.drive:
                self._start(frame)
            unconverged -= dynamics.unconverged_steps()
            legs.append(self.walker.run(quota, decide=True))
            unconverged += dynamics.unconverged_steps()
            self.learned = dynamics.learned() or self.learned
            if legs[-1].exit:
                break
            self.frames[turn] = self.walker.frame()
        worked, exit = time.perf_counter(), legs[-1].exit
        if not exit:
            self._pace += (0.2 if self._pace else 1) * ((worked - began) / quota - self._pace)

        lowest = np.array(
            [
                teams.world.rank if exit else math.inf,
                self._pace,
                -self._waited / self._raced,
            ]
        )
        teams.world.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
        winner, self._fastest, self.waiting_fraction = lowest[0], lowest[1], -float(lowest[2])
        counts, steps = teams.world.rank <= winner, sum(leg.steps for leg in legs)
        sums = self._sum(
            counts * sum(leg.time for leg in legs),
            counts * steps,
            steps,
            quota * len(self.frames),
            unconverged,
        )
        self._waited += time.perf_counter() - worked
        self._raced += time.perf_counter() - began
        if winner < math.inf and teams.count > 1:
            exit = teams.world.bcast(exit, root=int(winner))
        return Round(sums[0], int(sums[1]), int(sums[2]), int(sums[3]), exit, 0, int(sums[4]))

    def _quota(self, steps_left: float) -> int:
        """The steps for each of this team's replicas in the next round."""
        steps = self.settings.check_every
        if not (self.settings.balance and self.teams.count > 1 and self._fastest > 0):
            return steps
        if not self.drive:
            longest = min(LONGEST_ROUND / self._fastest, steps_left / self.teams.replicas)
            steps = max(steps, round(min(ROUND_OVER_STAGE * self._stage_steps, longest)))
        self._stage_steps += steps
        return self.teams.own.bcast(max(1, round(steps * max(0.02, self._fastest / self._pace))))

    def recalibrate(self, learned: Knowledge | None) -> None:
        self.learned = learned
        self._start(self.frames[0])

    def _start(self, frame: Frame) -> None:
        self.walker.start(self.state, frame, self.bath, self._bias, self.learned)

    def _sum(self, *values: float) -> list[float]:
        """Over the teams."""
        totals = np.array(values, float) * (self.teams.own.rank == 0)
        self.teams.world.Allreduce(MPI.IN_PLACE, totals)
        return totals.tolist()

"""The parallel stages of parallel-replica dynamics: dephasing, and rounds up to the first exit."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from pyamd.biases.base import Boost
from pyamd.common.errors import InputError, PyamdError
from pyamd.common.options import MdOptions
from pyamd.common.parameters import BATCH, REPLICA
from pyamd.common.structure import Frame, State, generator, lengths
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath
from pyamd.methods.dephasing import FlemingViot
from pyamd.methods.parrep.legs import Legs
from pyamd.states.walker import Exit, Walker
from pyamd.states.walkers import Walkers

DEPHASING_TRIES = 100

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

    @property
    def mine(self) -> range:
        return range(*(self.replicas * (self.number + k) // self.count for k in (0, 1)))


@dataclass(frozen=True)
class Round:
    time: float  # that the clock gains
    counted_steps: int  # behind that time
    steps: int  # that were run
    offered_steps: int  # that could have been run meanwhile
    exit: Exit | None
    early_escapes: int = 0
    unconverged: int = 0
    # The replicas' changes in the number of atoms that have left their places: summed, and squared.
    drift: float = 0.0
    churn: float = 0.0


class Replicas:
    def __init__(
        self,
        walker: Walker,
        teams: Teams,
        md: MdOptions,
        balance: bool,
        drive: Drive | None = None,
        walkers: Walkers | None = None,
    ) -> None:
        """With `walkers`, a team's replicas run side by side wherever they can."""
        self.walker, self.walkers = walker, walkers
        self.teams = teams
        self.md = md
        self.balance = balance
        self.drive = drive
        self.bath = Bath(md.temperature, md.damping)
        self.waiting_fraction = 0.0  # of the team that waits most
        self._fastest = 0.0  # the lowest step cost of any team
        self._stage_steps = 0  # that a replica of the fastest team has run
        self._step_cost = 0.0  # seconds for a step of each of this team's replicas
        self._waited = self._elapsed = 1e-9

    def dephase(
        self,
        state: State,
        frame: Frame,
        boost: Boost | None,
        stage: int,
        ready: Sequence[Frame] = (),
    ) -> Iterator[Round]:
        """Gives each replica its own history in the state. One that escapes starts over. Those that
        are `ready` have one.
        """
        self.state, self.boost, self._stage_steps, self._entry = state, boost, 0, frame
        teams, size = self.teams, self.teams.world.allreduce(self._at_once(), MPI.MIN)
        self.frames: list[Frame] = [*ready[: len(teams.mine)]]
        if size > 1:
            self._start(frame)
        for first in range(len(ready), math.ceil(teams.replicas / teams.count), size):
            steps, failures = self._dephase(teams.mine[first : first + size], stage)
            total, early = self._sum(steps, failures)
            longest = teams.world.allreduce(steps, MPI.MAX)
            yield Round(0.0, 0, int(total), longest * teams.count, None, int(early))

    def _dephase(self, numbers: Sequence[int], stage: int) -> tuple[int, int]:
        """Those replicas. Gives their steps and their failures."""
        md, thermal_frame, steps, failures = self.md, self.walker.dynamics.thermal_frame, 0, 0
        for attempt in range(DEPHASING_TRIES):
            randoms = (generator(md.seed, "replica", stage, each, attempt) for each in numbers)
            own = self.state.structure, self._entry.x, md.temperature
            frames = [replace(thermal_frame(*own, each), step=self._entry.step) for each in randoms]
            legs = self._legs(frames).run(md.correlation_steps, to_first_exit=False)
            self.frames, self.boost = self.frames + legs.survivors(), legs.boost
            numbers = [e for e, own in zip(numbers, legs.segments, strict=True) if own.exit]
            steps, failures = steps + legs.steps, failures + len(numbers)
            if not numbers:
                return steps, failures
        raise PyamdError(
            f"a replica left the state {DEPHASING_TRIES} times in a row while dephasing, so the "
            "state does not last --t-corr. Lower the temperature or the bias, or define larger "
            "states"
        )

    def dephase_together(
        self, state: State, frame: Frame, boost: Boost | None, stage: int, known: int, least: int
    ) -> Iterator[Round]:
        """As a Fleming-Viot process: for the `known` steps, or else until the replicas agree."""
        self.state, self.boost, self._stage_steps, self._entry = state, boost, 0, frame
        teams, md, dynamics = self.teams, self.md, self.walker.dynamics
        count = max(
            len(teams.mine), 0 if known else math.ceil(REPLICA.fewest_particles / teams.count)
        )
        randoms = (generator(md.seed, "particle", stage, teams.number, k) for k in range(count))
        frames = [
            dynamics.thermal_frame(state.structure, frame.x, md.temperature, e) for e in randoms
        ]
        self.particles = particles = FlemingViot(
            self.walker, md, state, frames, boost, stage, teams.world
        )
        while particles.elapsed < known if known else not particles.is_decided(least):
            steps = particles.advance()
            yield Round(0.0, 0, steps, steps, None)
        self.frames = particles.frames[: len(teams.mine)]
        self._start(self.frames[0])

    def round(self, clock: float, steps_left: float = math.inf) -> Round:
        """Every replica runs its quota. The clock takes them in order, up to the first that left.

        Laid end to end, the pieces are one trajectory, so the exit law is exact for any quota that
        was fixed beforehand (Aristoff, Lelièvre and Simpson 2014).
        """
        teams, began, quota = self.teams, time.perf_counter(), self._quota(steps_left)
        if self.drive:
            middle = clock + 0.5 * teams.replicas * self.md.check_every * self.md.timestep
            self.state, self.frames = self.drive(self.state, self.frames, middle)
        is_started = len(self.frames) == 1 and not self.drive
        self.legs = legs = self._legs(self.frames).run(
            quota, to_first_exit=True, is_started=is_started
        )
        stayed = next((k for k, e in enumerate(legs.segments) if e.exit), len(legs.segments))
        segments, pairs = (
            legs.segments[: stayed + 1],
            zip(self.frames, legs.frames[:stayed], strict=False),
        )
        changes = [self._displaced(new) - self._displaced(old) for old, new in pairs]
        self.frames, self.boost = legs.frames, legs.boost
        worked, exit = time.perf_counter(), segments[-1].exit
        if not exit:
            self._step_cost += (0.2 if self._step_cost else 1) * (
                (worked - began) / quota - self._step_cost
            )

        claim = teams.world.rank if exit else math.inf
        lowest = np.array([claim, self._step_cost, -self._waited / self._elapsed])
        teams.world.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
        winner, self._fastest, self.waiting_fraction = lowest[0], lowest[1], -float(lowest[2])
        counts, steps = teams.world.rank <= winner, sum(segment.steps for segment in segments)
        gained = counts * sum(segment.time for segment in segments)
        offered = quota * len(self.frames)
        mixing = sum(changes), sum(change**2 for change in changes)
        sums = self._sum(gained, counts * steps, legs.steps, offered, legs.unconverged, *mixing)
        self._waited += time.perf_counter() - worked
        self._elapsed += time.perf_counter() - began
        if winner < math.inf and teams.count > 1:
            exit = teams.world.bcast(exit, root=int(winner))
        counted, steps, offered, unconverged = map(int, sums[1:5])
        return Round(sums[0], counted, steps, offered, exit, 0, unconverged, *sums[5:])

    def _legs(self, frames: list[Frame]) -> Legs:
        return Legs(self.walker, self.walkers, self.state, self.bath, self.boost, [*frames])

    def _at_once(self) -> int:
        return self.walkers.size(self.state) if self.walkers else 1

    def _displaced(self, frame: Frame) -> int:
        """Watched atoms that are not where they were when the replicas were made."""
        structure, definition = self.state.structure, self.walker.quencher.definition
        if definition.label is None or self.drive:  # otherwise they cannot move within a state
            return 0
        watched = definition.watched(structure)
        moved = lengths(structure.displacement(self._entry.x, frame.x, watched))
        return int((moved[watched] > 0.55 * structure.spacing).sum())

    def _quota(self, steps_left: float) -> int:
        """The steps for each of this team's replicas in the next round."""
        steps = self.md.check_every
        if self._at_once() > 1:  # all run to a round's end, which wastes half of the last
            steps = min(
                steps, max(BATCH.shortest_leg, round(REPLICA.round_share * self._stage_steps))
            )
            steps = max(1, round(min(steps, steps_left / self.teams.replicas)))
        if not (self.balance and self.teams.count > 1 and self._fastest > 0):
            self._stage_steps += steps
            return steps
        if not self.drive:
            longest = min(REPLICA.longest_round / self._fastest, steps_left / self.teams.replicas)
            steps = max(steps, round(min(REPLICA.round_share * self._stage_steps, longest)))
        self._stage_steps += steps
        return self.teams.own.bcast(
            max(1, round(steps * max(0.02, self._fastest / self._step_cost)))
        )

    def change_boost(self, boost: Boost | None) -> None:
        self.boost = boost
        self._start(self.frames[0])

    def _start(self, frame: Frame) -> None:
        self.walker.start(self.state, frame, self.bath, self.boost)

    def _sum(self, *values: float) -> list[float]:
        """Over the teams."""
        totals = np.array(values, float) * (self.teams.own.rank == 0)
        self.teams.world.Allreduce(MPI.IN_PLACE, totals)
        return totals.tolist()

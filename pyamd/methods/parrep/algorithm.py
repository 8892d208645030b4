"""Parallel-replica dynamics. The first team of ranks follows the physical trajectory.

A. F. Voter, Phys. Rev. B 57, R13985 (1998). Escape from a state has no memory: its time follows
p(t) = k exp(-kt). The first escape of M independent replicas then has the same law and takes the
same paths, if the clock sums the time of them all:

    t = Σ t_i.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

from pyamd.biases.base import Boost, chosen_options
from pyamd.common.errors import InputError
from pyamd.common.events import Outputs
from pyamd.common.options import Limits, StateOptions, pick
from pyamd.common.structure import Frame, State
from pyamd.engine import mpi
from pyamd.methods.base import Method, PauseInterval
from pyamd.methods.boosted import open_trajectory
from pyamd.methods.dephasing import Mixing
from pyamd.methods.history import History
from pyamd.methods.options import DriveOptions, ReplicaOptions
from pyamd.methods.parrep.drive import LARGEST_JUMP, SteadyDrive
from pyamd.methods.parrep.replicas import Replicas, Round, Teams
from pyamd.methods.trajectory import TrajectoryState
from pyamd.states.definitions import chosen_definition
from pyamd.states.walker import Exit
from pyamd.states.walkers import Walkers
from pyamd.theory.rates import add_wait

MOST_LEVELS = 200


@dataclass
class ParrepProgress:
    trajectory: TrajectoryState
    counted_steps: int = 0  # that advanced the clock
    offered_steps: int = 0  # that the replicas could have run in the same wall time
    stages: int = 0
    dephasings: int = 0
    drift: float = 0.0  # see Round
    churn: float = 0.0
    waits: dict[int, list[float]] = field(default_factory=dict)  # by the state's energy
    mixing: Mixing = field(default_factory=Mixing)

    @property
    def history(self) -> History:
        return self.trajectory.history


class Parrep(Method[ParrepProgress]):
    progress_type = ParrepProgress
    columns = ("boost",)

    def open(self, progress: ParrepProgress | None) -> None:
        given, drive = pick(ReplicaOptions, self.settings), pick(DriveOptions, self.settings)
        replicas = given.replicas
        if replicas and progress:  # a run may resume on more ranks than it had replicas
            replicas = max(replicas, mpi.WORLD.size // given.ranks_per_replica)
        self.teams = Teams(mpi.WORLD, given.ranks_per_replica, replicas)
        self.leading = self.teams.number == 0
        states = pick(StateOptions, self.settings)
        definition = chosen_definition(self.model, states, self.state_function)
        bias, driven = chosen_options(self.settings, None), bool(drive.strain_rate or drive.grip)
        if bias and (driven or not definition.is_plain):
            raise InputError(
                "a bias needs one fixed minimum, so --bias cannot be combined with superstates "
                "or a drive"
            )
        walker = self.open_walker(self.teams.own, definition)
        self.drive = SteadyDrive(walker.quencher, drive) if driven else None
        saved = progress.trajectory if progress else None
        self.trajectory = open_trajectory(self, walker, bias, saved)
        self.progress = progress or ParrepProgress(self.trajectory.saved)
        walkers = None if driven else Walkers(walker, self.md)
        if walkers and not replicas and (bias is None or bias.suits_a_batch):
            self.teams.replicas *= mpi.WORLD.allreduce(walkers.size(self.history.state), min)
        self.replicas = Replicas(walker, self.teams, self.md, given.balance, self.drive, walkers)
        self.interval = PauseInterval(self.teams.own)
        self._check_drive()

    def run(self, limits: Limits) -> Outputs:
        if self.leading:
            self.trajectory.resume()
        while not self.reached(limits):
            # 1. One replica follows correlated crossings until a state lasts, which is an event.
            yield from self._decorrelate(limits)
            if self.reached(limits):
                return
            # 2. Replicate its configuration, and dephase the copies.
            if not (yield from self._replicate_and_dephase(limits)):
                continue
            # 3. Run all replicas, summing their times, until the first one escapes.
            if escape := (yield from self._run_until_escape(limits)):
                # 4. That replica's trajectory becomes the physical one.
                self.progress.stages += 1
                if self.leading:
                    self.trajectory.cross(escape)
                self._follow_leader()

    def _decorrelate(self, limits: Limits) -> Outputs:
        trajectory, progress, history = self.trajectory, self.progress, self.history
        while trajectory.saved.settling and not self.reached(limits):
            before = history.md_steps
            if self.leading:
                trajectory.decorrelate(self.interval.steps(trajectory.saved.settling), limits)
                if trajectory.has_new_state():
                    self._check_wait()
                    yield trajectory.accept_event()
            self._follow_leader()
            progress.counted_steps += history.md_steps - before
            progress.offered_steps += (history.md_steps - before) * self.teams.replicas
            yield None

    def _replicate_and_dephase(self, limits: Limits) -> Generator[None, None, bool]:
        """Whether the replicas may take over."""
        trajectory, history = self.trajectory, self.history
        history.starts += 1
        if self.leading:
            for _ in trajectory.search_paths(limits) if trajectory.search_is_due() else ():
                pass  # the other teams cannot pause with it
            trajectory.switch_bias_on()
        yield from self._calibrate()
        if self.md.adapts_t_corr:
            return (yield from self._dephase_by_data(limits))
        for turn in self.replicas.dephase(*self._original()):
            self._count(turn)
            yield None
        self.progress.dephasings += self.teams.replicas
        return True

    def _original(self) -> tuple[State, Frame, Boost | None, int]:
        trajectory, history = self.trajectory, self.history
        own = history.state, trajectory.saved.frame, trajectory.boost(), history.starts
        return mpi.WORLD.bcast(own)

    def _dephase_by_data(self, limits: Limits) -> Generator[None, None, bool]:
        """The trajectory itself must last as long as the replicas need to mix."""
        mixing, state, self._stayed = self.progress.mixing, self.history.state, 0
        key = mpi.WORLD.bcast(state.label or str(self._level()))
        known = mixing.known.get(key, 0)
        if not (yield from self._stay(known or mixing.patience, limits)):
            return False
        rounds = self.replicas.dephase_together(*self._original(), known, mixing.least)
        for turn in rounds:
            self._count(turn)
            yield None
        particles = self.replicas.particles
        if known:
            return True
        mixing.learn(key, particles.dephasing, self._stayed + particles.elapsed)
        if self.leading:
            self.trajectory.resume()
        if not (particles.dephasing and (yield from self._stay(particles.dephasing, limits))):
            return False
        self.replicas.change_boost(self.replicas.boost)
        return True

    def _stay(self, steps: int, limits: Limits) -> Generator[None, None, bool]:
        """Follows the trajectory until it has been so long in its state. False if it leaves, or
        the run ends. A bias has one minimum, in which --t-corr is enough.
        """
        trajectory, history, progress = self.trajectory, self.history, self.progress
        steps *= mpi.WORLD.bcast(trajectory.boost() is None)
        while (left := steps - self._stayed - self.md.correlation_steps) > 0:
            before = history.md_steps
            if self.leading:
                trajectory.stay(self.interval.steps(left), limits)
            self._follow_leader()
            self._stayed += history.md_steps - before
            progress.counted_steps += history.md_steps - before
            progress.offered_steps += (history.md_steps - before) * self.teams.replicas
            yield None
            if trajectory.saved.settling or self.reached(limits):
                return False
        return True

    def _level(self) -> int:
        return round(self.history.state.energy / (2e-3 * self.model.units.typical_energy))

    def _run_until_escape(self, limits: Limits) -> Generator[None, None, Exit | None]:
        trajectory, history, replicas = self.trajectory, self.history, self.replicas
        while not self.reached(limits):
            turn = replicas.round(history.time, history.steps_left(limits))
            left = history.time_left(limits)  # what comes after the limit has not happened yet
            trajectory.spend(min(turn.time, left), turn.steps, turn.unconverged, self.teams.count)
            self._count(turn)
            self._check_mixing(turn)
            if self.drive:
                history.state = trajectory.saved.basin = replicas.state
                trajectory.saved.frame = replicas.frames[0]
            if self.leading:
                trajectory.review(replicas.boost)
            if turn.exit and turn.time <= left:
                return turn.exit
            if (yield from self._calibrate()):
                replicas.change_boost(mpi.WORLD.bcast(trajectory.boost()))
            yield None
        return None

    def _calibrate(self) -> Generator[None, None, bool]:
        """Whether the first team has refined the clock."""
        trajectory, refined = self.trajectory, False
        while trajectory.calibrates and mpi.WORLD.bcast(self.leading and trajectory.calibrate()):
            refined = True
            yield None
        return refined

    def _count(self, turn: Round) -> None:
        progress = self.progress
        progress.counted_steps += turn.counted_steps
        progress.offered_steps += turn.offered_steps
        if not turn.counted_steps:
            self.history.md_steps += turn.steps
            attempts = progress.dephasings + self.teams.replicas
            self.trajectory.count_early_escapes(turn.early_escapes, attempts)

    def _follow_leader(self) -> None:
        history, saved = self.history, self.trajectory.saved
        own = history.time, history.md_steps, history.events, saved.decorrelation
        history.time, history.md_steps, history.events, saved.decorrelation = mpi.WORLD.bcast(own)

    def _check_mixing(self, turn: Round) -> None:
        """Dephased replicas have forgotten where they began, so they move to and fro alike."""
        progress = self.progress
        progress.drift += turn.drift
        progress.churn += turn.churn
        limit = max(4 * math.sqrt(progress.churn), 0.1 * progress.churn)
        if self.teams.replicas > 1 and progress.drift > limit:
            self.history.warn(
                "not_mixed",
                "The replicas were still spreading through the superstate after they had "
                "dephased, so it does not mix within --t-corr and the rate is wrong. Use a longer "
                "--t-corr or --t-corr auto, smaller superstates, or md.",
            )

    def _check_wait(self) -> None:
        """With a bias the audit does this, for each kind of state."""
        now, waits = self.trajectory.saved, self.progress.waits
        level = self._level()
        # Only an exit after the dephasing time is exponential.
        if (
            now.audit
            or self.drive
            or self.md.adapts_t_corr
            or (level not in waits and len(waits) > MOST_LEVELS)
        ):
            return
        own = waits.setdefault(level, [])
        if doubt := add_wait(own, now.decorrelation.crossed_at - now.entered_at, len(own) + 1):
            self.history.warn("not_exponential", f"{doubt} Try a longer --t-corr.")

    def _check_drive(self) -> None:
        steps = max(self.md.check_every, 2 * self.md.correlation_steps)
        rate = self.drive.strain_rate() if self.drive else 0.0
        jump = rate * self.teams.replicas * steps * self.md.timestep
        if jump > LARGEST_JUMP:
            self.history.warn(
                "drive_too_fast",
                f"The strain changes by {jump:.2g} while the replicas run one round, so they do "
                f"not stay in equilibrium with it. Use a drive {jump / LARGEST_JUMP:.2g} times "
                "slower, or fewer replicas.",
            )

    def results(self) -> dict[str, Any]:
        counted, offered = self.progress.counted_steps, self.progress.offered_steps
        overhead = 2 * self.md.correlation_steps * self.progress.stages  # dephasing and settling
        self.progress.mixing.check(self.history.warnings)
        mixing = self.progress.mixing.results(self.md.timestep) if self.md.adapts_t_corr else {}
        overhead *= not self.progress.mixing.patience
        overhead *= "not_mixed" not in self.history.warnings  # then no number of replicas is right
        return {
            **self.rate(self.trajectory.saved.model_variance()),
            **self.trajectory.results(),
            **mixing,
            "replicas": self.teams.replicas,
            "efficiency": counted / offered if offered else None,
            "most_useful_replicas": max(1, counted // overhead) if overhead else None,
            "waiting_fraction": self.replicas.waiting_fraction,
        }

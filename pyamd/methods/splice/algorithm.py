"""Parallel trajectory splicing (ParSplice). Rank 0 schedules, and joins the segments.

D. Perez, E. D. Cubuk, A. Waterland, E. Kaxiras and A. F. Voter, J. Chem. Theory Comput. 12, 18
(2016). A segment begins and ends after τ_corr in one state, so it has forgotten all before.
Segments that end and begin in the same state therefore join into one trajectory, whose time is the
sum of theirs: t = Σ t_segment.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from pyamd.biases.base import Boost, chosen_options
from pyamd.catalogue.kinds import Kind
from pyamd.common.errors import InputError, PyamdError
from pyamd.common.events import Outputs, Rewind
from pyamd.common.options import Limits, StateOptions, pick
from pyamd.engine import mpi
from pyamd.methods.base import Method
from pyamd.methods.boosted import BoostedTrajectory, open_trajectory
from pyamd.methods.history import History
from pyamd.methods.options import ReplicaOptions, SpliceOptions
from pyamd.methods.parrep.replicas import Teams
from pyamd.methods.splice.mapper import StateMapper
from pyamd.methods.splice.scheduler import ATOM_STEPS, MOST_ATOM_STEPS, Schedule, Scheduler
from pyamd.methods.splice.segments import Hop, Piece, Report
from pyamd.methods.splice.worker import Worker
from pyamd.methods.splice.workers import SimulatedWorkers, Workers
from pyamd.methods.trajectory import TrajectoryState
from pyamd.states.definitions import chosen_definition
from pyamd.states.numbering import Numbering

PAUSE_EVERY = 0.05  # seconds


@dataclass
class SpliceProgress:
    trajectory: TrajectoryState  # whose steps are only those that were spliced
    schedule: Schedule = field(default_factory=Schedule)
    superstates: Numbering = field(default_factory=Numbering)
    steps: int = 0  # that the workers have run
    offered_steps: float = 0.0  # that they could have
    reports: int = 0
    dephasings: int = 0
    unsettled: int = 0  # pieces in a row that ended before a state had lasted

    @property
    def history(self) -> History:
        return self.trajectory.history


class Splice(Method[SpliceProgress]):
    progress_type = SpliceProgress
    columns = ("boost",)
    has_workers = True

    def open(self, progress: SpliceProgress | None) -> None:
        given, states = pick(ReplicaOptions, self.settings), pick(StateOptions, self.settings)
        replicas = given.replicas
        if replicas and progress:  # a run may resume on more ranks than it had workers
            replicas = max(replicas, mpi.WORLD.size // given.ranks_per_replica)
        self.teams = teams = Teams(mpi.WORLD, given.ranks_per_replica, replicas)
        definition = chosen_definition(self.model, states, self.state_function)
        if (bias := chosen_options(self.settings, None)) and not definition.is_plain:
            raise InputError(
                "a bias needs one fixed minimum, so --bias cannot be combined with superstates"
            )
        walker = self.open_walker(teams.own, definition)
        self.ranks = Workers(teams, Worker(walker, self.md))
        is_simulated = teams.replicas > teams.count or teams.count == 1 or not given.balance
        self.workers = SimulatedWorkers(self.ranks, teams.replicas) if is_simulated else self.ranks

        def open_scheduler() -> None:
            own = walker if teams.own.size == 1 else self.open_walker(mpi.SELF, definition)
            saved = progress.trajectory if progress else None
            self.trajectory = open_trajectory(self, own, bias, saved)
            self.progress = now = progress or SpliceProgress(self.trajectory.saved)
            history, wraps = self.history, not states.state_function
            structure, units = history.state.structure, self.model.units
            mapper = StateMapper(
                history.catalogue, now.superstates, structure, definition, units, wraps
            )
            count = self.workers.size * (1 if is_simulated else 2)
            atom_steps = MOST_ATOM_STEPS if self.ranks.size < teams.count else ATOM_STEPS
            memory = 1e6 * pick(SpliceOptions, self.settings).segment_memory
            self.scheduler = Scheduler(
                now.schedule, mapper, self.md, count, memory, self._boost_in, atom_steps
            )
            if progress is None:
                self._begin()

        mpi.on_root(open_scheduler)

    def run(self, limits: Limits) -> Outputs:
        if mpi.WORLD.rank:
            return self.ranks.serve()
        failure = None
        try:
            yield from self._schedule(limits)
        except PyamdError as error:
            failure = PyamdError(str(error))
            raise
        finally:
            self.ranks.dismiss(failure)

    def _schedule(self, limits: Limits) -> Outputs:
        scheduler, workers, paused = self.scheduler, self.workers, 0.0
        while not self.reached(limits):
            # 1. Give each free worker a segment where the trajectory will probably need one.
            head = scheduler.saved.head
            if workers.has_room and head and head.task and workers.is_overdue(head.task):
                workers.give(head.task)  # its seed makes it the same segment
            while workers.has_room and (task := scheduler.next_task()):
                workers.give(task)
            # 2. File those that have come back, each in the place that it took at its launch.
            for report in workers.reports():
                self._file(report)
            # 3. Splice as many as follow on from the trajectory's present state.
            yield from self._splice(limits)
            if time.monotonic() > paused + PAUSE_EVERY:
                yield None
                paused = time.monotonic()

    def reached(self, limits: Limits) -> bool:
        return self.history.reached(limits) or self.progress.steps >= (limits.steps or math.inf)

    def _begin(self) -> None:
        self.trajectory.saved.decorrelation.remaining = 0
        self.scheduler.begin_in(self.history.state)

    def _file(self, report: Report) -> None:
        progress, trajectory, workers = self.progress, self.trajectory, self.workers
        progress.steps, progress.reports = progress.steps + report.steps, progress.reports + 1
        if isinstance(workers, SimulatedWorkers):
            progress.offered_steps += workers.take_ticks() * workers.size
        else:
            progress.offered_steps += report.steps / max(
                workers.busy_share, 1 / workers.teams.count
            )
        if (known := self.scheduler.task_of(report)) and isinstance(trajectory, BoostedTrajectory):
            task, kind = known
            if task.boost:
                progress.dephasings += bool(task.dephasing)
                trajectory.count_early_escapes(report.early_escapes, progress.dephasings)
                trajectory.audit.learn_in(kind, report.learned, failed=report.end is None)
        if report.end:
            progress.unsettled = (progress.unsettled + 1) * bool(report.end.decorrelation.steps)
        if progress.unsettled > 20:
            self.history.warn(
                "never_settles",
                "Twenty segments in a row ended before a state had lasted --t-corr. The system may "
                "be molten or have very low barriers: lower the temperature, or use --state-group.",
            )
        self.scheduler.file(report)

    def _splice(self, limits: Limits) -> Outputs:
        schedule = self.progress.schedule
        while not self.history.reached(limits):
            schedule.head = head = schedule.head or schedule.store.take(schedule.kind)
            if head is None or (not head.pieces and head.end is None):
                return
            if not head.pieces:
                schedule.head = None
                continue
            piece = head.pieces[0]
            goal = piece.hops[0].settled_at if piece.hops else piece.time
            if not self._live(piece, goal, limits):
                return
            if piece.hops:
                yield from self._take(piece, piece.hops.pop(0))
            else:
                del head.pieces[0]
            yield from self._prepare_bias(limits)

    def _live(self, piece: Piece, goal: float, limits: Limits) -> bool:
        """Whether the trajectory gets that far into the piece before the time is up."""
        schedule, left = self.progress.schedule, self.history.time_left(limits)
        reached = min(goal, piece.used + left * (1 + 1e-9))
        before, after = (
            round(piece.steps * t / (piece.time or 1.0)) for t in (piece.used, reached)
        )
        self.trajectory.spend(reached - piece.used, after - before, piece.unconverged)
        schedule.store.of(schedule.kind).lived += after - before
        piece.used, piece.unconverged = reached, 0
        return reached == goal

    def _take(self, piece: Piece, hop: Hop) -> Outputs:
        schedule, trajectory, history = self.progress.schedule, self.trajectory, self.history
        now, old, mapping = trajectory.saved, history.state, schedule.mapping
        now.basin, schedule.mapping = self.scheduler.mapper.follow(old, mapping, hop.transition)
        now.decorrelation.crossed_at, now.first_exit = history.time - (piece.used - hop.time), None
        if hop.first_exit and mapping:
            now.first_exit = replace(old, x=mapping.forward(hop.first_exit).applied_to(old.x))
        retunings = now.audit and now.audit.retunings
        event = trajectory.accept_event()
        self.scheduler.enter(hop.transition.kind)
        yield event
        # What was made under a bias that has failed its test cannot be used.
        if isinstance(event, Rewind) or (now.audit and now.audit.retunings != retunings):
            self._begin()

    def _prepare_bias(self, limits: Limits) -> Iterator[None]:
        """For the present kind. Segments from a kind that has not been searched have no bias."""
        trajectory = self.trajectory
        if not isinstance(trajectory, BoostedTrajectory):
            return
        if trajectory.search_is_due():
            yield from trajectory.search_paths(limits)
        while trajectory.calibrates and trajectory.audit.here.samples.batch_is_due():
            trajectory.saved.frame = trajectory.warm_start()
            if not trajectory.calibrate():
                break
        if boost := trajectory.boost():
            trajectory.review(replace(boost, learned=None))

    def _boost_in(self, kind: Kind) -> Boost | None:
        trajectory = self.trajectory
        return (
            trajectory.audit.boost_in(kind) if isinstance(trajectory, BoostedTrajectory) else None
        )

    def helper_cpu_seconds(self) -> float:
        return sum(self.ranks.cpu_seconds.values())

    def results(self) -> dict[str, Any]:
        progress, history, mixing = self.progress, self.history, self.progress.schedule.mixing
        mixing.check(history.warnings)
        md_time = progress.steps * self.md.timestep
        return {
            **self.rate(self.trajectory.saved.model_variance()),
            **self.trajectory.results(),
            **(mixing.results(self.md.timestep) if self.md.adapts_t_corr else {}),
            "md_steps": progress.steps,
            "boost": history.time / md_time if md_time and history.time else None,
            "replicas": self.teams.replicas,
            "efficiency": history.md_steps / progress.offered_steps if progress.steps else None,
            "segments": progress.schedule.store.launches,
            "kinds": history.catalogue.kinds_met or progress.superstates.count,
        }

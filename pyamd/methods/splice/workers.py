"""The workers as the scheduler sees them: teams of ranks, or more workers that those simulate."""

import heapq
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

from pyamd.common.errors import CalculatorError, Interrupted, PyamdError
from pyamd.methods.parrep.replicas import Teams
from pyamd.methods.splice.segments import Report, Task
from pyamd.methods.splice.worker import Worker

BUSY_SCHEDULER = 16  # teams, from which on the first does no MD
DEPTH = 2  # tasks that a team holds, so that it need not wait for the next
OVERDUE, LEAST_OVERDUE = 5.0, 1.0  # times the usual seconds; and seconds
NAP = 5e-4

Outcome = Report | PyamdError | Interrupted


@dataclass(frozen=True)
class Message:
    outcome: Outcome | None  # None says goodbye
    cpu_seconds: float
    idle_share: float


class Workers:
    """Rank 0's side. Tasks go out and reports come back, and no rank waits for another."""

    def __init__(self, teams: Teams, worker: Worker) -> None:
        self.teams, self.worker = teams, worker
        self.channel = MPI.COMM_WORLD.Dup()
        self.leaders = range(0, teams.world.size, teams.own.size)
        self.size = teams.count - (teams.count >= BUSY_SCHEDULER)
        self.cpu_seconds: dict[int, float] = {}
        self._idle: dict[int, float] = {}
        self._own: Task | None = None
        self._held: dict[int, deque[tuple[Task, float]]] = {k: deque() for k in self.leaders[1:]}
        self._free = deque(list(self._held) * DEPTH)
        self._sends: list[MPI.Request] = []
        self._usual = 0.0  # seconds from a launch to its report
        self._began, self._worked = time.perf_counter(), 0.0

    @property
    def has_room(self) -> bool:
        return bool(self._free) or (self._own is None and self.size == self.teams.count)

    @property
    def busy_share(self) -> float:
        own = self._worked / (time.perf_counter() - self._began)
        return (own + sum(1 - each for each in self._idle.values())) / self.teams.count

    def give(self, task: Task) -> None:
        if not self._free:
            self._own = task
            return
        rank = self._free.popleft()
        self._held[rank].append((task, time.perf_counter()))
        self._sends.append(self.channel.isend(task, rank))

    def is_overdue(self, task: Task) -> bool:
        """Once only for each copy that is out."""
        now, patience = time.perf_counter(), max(OVERDUE * self._usual, LEAST_OVERDUE)
        since = [at for held in self._held.values() for each, at in held if each is task]
        return bool(since and self._usual and task is not self._own and now - max(since) > patience)

    def reports(self) -> Iterator[Report]:
        """Those that have come, or else that of this rank's own task."""
        has_come = False
        for _ in range(DEPTH * self.size):
            if (message := self._receive()) is None:
                break
            if not isinstance(message.outcome, Report):
                assert message.outcome
                raise message.outcome
            has_come = True
            yield message.outcome
        self._sends = [each for each in self._sends if not each.Test()]
        if has_come:
            return
        if self._own is None:
            time.sleep(NAP)
            return
        task, self._own, began = self._own, None, time.perf_counter()
        report = self.worker.run(self.teams.own.bcast(task), self.channel.Iprobe)
        self._worked += time.perf_counter() - began
        yield report

    def dismiss(self, error: PyamdError | None) -> None:
        """What is still out is dropped, and run again from its seed after a resume."""
        self.teams.own.bcast(error)
        self._sends += [self.channel.isend(error, rank) for rank in self._held]
        left = len(self._held)
        while left:
            message = self._receive()
            left -= bool(message and message.outcome is None)
            time.sleep(NAP * (message is None))
        MPI.Request.waitall(self._sends)
        self.cpu_seconds.clear()

    def serve(self) -> None:
        """The other ranks' side."""
        team, began_cpu = self.teams.own, time.process_time()
        speaks = team.rank == 0

        def send(outcome: Outcome | None) -> None:
            idle = 1 - self._worked / (time.perf_counter() - self._began)
            cpu = team.size * (time.process_time() - began_cpu)
            if speaks:
                self._sends = [each for each in self._sends if not each.Test()]
                self._sends.append(self.channel.isend(Message(outcome, cpu, idle), 0))

        orders: deque[Task | PyamdError | None] = deque()
        while isinstance(order := team.bcast(self._next(orders) if speaks else None), Task):
            began, outcome = time.perf_counter(), self._attempt(order)
            self._worked += time.perf_counter() - began
            send(outcome)
        send(None)
        MPI.Request.waitall(self._sends)
        if order:
            raise order

    def _attempt(self, task: Task) -> Outcome:
        try:
            return self.worker.run(task, self.channel.Iprobe)
        except CalculatorError as error:
            return error
        except Interrupted:
            return Interrupted()
        except PyamdError as error:
            return PyamdError(str(error))

    def _next(self, orders: deque[Task | PyamdError | None]) -> Task | PyamdError | None:
        """A dismissal overtakes the tasks."""
        while (matched := self.channel.improbe(0)) or not orders:
            if matched:
                orders.append(matched.recv())
            else:
                time.sleep(NAP)
        return orders.popleft() if isinstance(orders[-1], Task) else orders[-1]

    def _receive(self) -> Message | None:
        status = MPI.Status()
        if (matched := self.channel.improbe(status=status)) is None:
            return None
        message, rank = matched.recv(), status.source
        self.cpu_seconds[rank], self._idle[rank] = message.cpu_seconds, message.idle_share
        if message.outcome is not None:
            took = time.perf_counter() - self._held[rank].popleft()[1]
            self._usual += (0.1 if self._usual else 1) * (
                min(took, 3 * self._usual or took) - self._usual
            )
            self._free.append(rank)
        return message


class SimulatedWorkers:
    """So many workers, each a step a tick. The scheduler sees a report only when it would come."""

    def __init__(self, workers: Workers, size: int) -> None:
        self.workers, self.size = workers, size
        self.now = self._taken = 0
        self._waiting: deque[Task] = deque()
        self._began: dict[int, int] = {}
        self._bounds: list[tuple[int, int]] = []  # the earliest that each could end
        self._done: list[tuple[int, int, Report]] = []
        self._working = 0

    @property
    def has_room(self) -> bool:
        return self._working < self.size

    def give(self, task: Task) -> None:
        self._working += 1
        self._began[task.number] = self.now
        self._waiting.append(task)
        least = 0 if task.boost or task.dephasing else task.steps
        heapq.heappush(self._bounds, (self.now + least, task.number))

    def take_ticks(self) -> int:
        """Those since the last call."""
        ticks, self._taken = self.now - self._taken, self.now
        return ticks

    def is_overdue(self, task: Task) -> bool:
        return False

    def reports(self) -> Iterator[Report]:
        while self._waiting and self.workers.has_room:
            self.workers.give(self._waiting.popleft())
        while self._bounds and self._bounds[0][1] not in self._began:
            heapq.heappop(self._bounds)
        if self._done and not (self._bounds and self._bounds[0] < self._done[0][:2]):
            self.now, _, report = heapq.heappop(self._done)
            self._working -= 1
            yield report
            return
        for report in self.workers.reports():
            end = self._began.pop(report.number) + report.steps
            heapq.heappush(self._done, (end, report.number, report))

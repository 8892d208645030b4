"""Shares independent pieces of work among ranks. No method knows which rank did what."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from pyamd.common import stopwatch
from pyamd.engine import mpi
from pyamd.engine.surface import Surface

Result = TypeVar("Result")


class Pool:
    """All its ranks hold the same state and ask for the same work, and all get every result.

    A task is a tuple of plain data: the arguments of `work`, which uses the rank's own engine.
    """

    def __init__(self, comm: mpi.Comm) -> None:
        self.comm = comm
        self.size = comm.size  # tasks that run at once
        self.force_calls = 0  # of all ranks' tasks

    def map(
        self,
        work: Callable[..., Result],
        tasks: Iterable[tuple[Any, ...]],
        on: Surface | None = None,
    ) -> list[Result]:
        """Tasks that all work `on` one structure of a surface may share its batches."""
        tasks, before = list(tasks), stopwatch.call_totals[0]
        mine = tasks[self.comm.rank :: self.size]
        own = on.together(work, mine) if on else [work(*task) for task in mine]
        share = own, stopwatch.call_totals[0] - before
        shares = self.comm.allgather(share) if self.size > 1 and tasks else [share]
        self.force_calls += sum(calls for _, calls in shares)
        return [shares[k % self.size][0][k // self.size] for k in range(len(tasks))]

    def run(self, work: Callable[..., Result], *task: Any) -> Result:
        return self.map(work, [task])[0]

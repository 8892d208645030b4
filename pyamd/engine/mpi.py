"""The ranks of a run, and how they agree and fail together."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from mpi4py import MPI

from pyamd.common.errors import InputError, Interrupted, PyamdError

Comm = MPI.Comm


class _World(MPI.Intracomm):
    """Before each exchange the ranks learn if one was interrupted, so that none waits for it."""

    def __init__(self, plain: MPI.Intracomm) -> None:
        self.plain = plain

    def roll_call(self, interrupted: bool = False) -> None:
        if self.size > 1 and self.plain.allreduce(interrupted, MPI.LOR) and not interrupted:
            news = Interrupted()
            news.known_to_all = True
            raise news

    def Split(self, *arguments: Any) -> Any:
        self.roll_call()
        return self.plain.Split(*arguments)

    def bcast(self, obj: Any, root: int = 0) -> Any:
        self.roll_call()
        return super().bcast(obj, root)

    def allgather(self, sendobj: Any) -> Any:
        self.roll_call()
        return super().allgather(sendobj)

    def allreduce(self, *arguments: Any) -> Any:
        self.roll_call()
        return self.plain.allreduce(*arguments)

    def Allreduce(self, *arguments: Any) -> None:
        self.roll_call()
        super().Allreduce(*arguments)


WORLD, SELF = _World(MPI.COMM_WORLD), MPI.COMM_SELF
Result = TypeVar("Result")
PATIENCE = 3.0  # seconds, for other ranks to meet the same error

_LAUNCHER_SIZES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


def library() -> str:
    return " ".join(MPI.Get_library_version().splitlines()[0].split())


def check_launcher() -> None:
    _failure_channel()
    # Of the tasks of `srun --pty bash`, only the first is there to start anything.
    is_shell = "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_PROCID") == "0"
    for name in (each for each in _LAUNCHER_SIZES if not (is_shell and "SLURM" in each)):
        size = os.environ.get(name, "")
        if MPI.COMM_WORLD.size == 1 and size.isdigit() and int(size) > 1:
            raise InputError(
                f"the launcher started {size} processes ({name}), but each believes that it is "
                f"alone: it belongs to another MPI than pyamd's ({library()}). Use the mpiexec "
                "beside the pyamd command, or srun --mpi=pmi2"
            )


def environment_of_new_job() -> dict[str, str]:
    """For processes that are a job of their own on this node, whatever started this one."""
    inherited = ("PMI", "HYDRA", "SLURM", "PBS", "OMPI_COMM", "OMPI_MCA_orte", "MPI_LOCAL")
    own = {name: value for name, value in os.environ.items() if not name.startswith(inherited)}
    return own | {"OPENBLAS_NUM_THREADS": "1"}


def on_root(work: Callable[[], Result], comm: Comm | None = None) -> Result:
    """Does the work on rank 0, and gives all ranks its result or its error."""
    comm = WORLD if comm is None else comm
    if comm.size == 1:
        return work()
    outcome: Result | PyamdError | Interrupted | None = None
    if comm.rank == 0:
        try:
            outcome = work()
        except (PyamdError, Interrupted) as error:
            outcome = error
    shared = comm.bcast(outcome)
    if isinstance(shared, PyamdError | Interrupted):
        raise shared
    return shared


def in_teams(tasks: Sequence[Callable[[], Result]]) -> list[Result | PyamdError]:
    """Each task gets a team of ranks, for which that team is the `WORLD`. All ranks get each
    result, or the error that a whole team has met. There must be a rank for each task.
    """
    global WORLD
    everyone, number = WORLD, WORLD.rank * len(tasks) // WORLD.size
    team, channel = everyone.Split(number), everyone.Split(number)
    outcome: Result | PyamdError
    try:
        WORLD = _World(team)
        outcome = tasks[number]()
    except PyamdError as error:
        if not wait_quietly(channel.Ibarrier(), PATIENCE):
            raise  # its team is waiting for this rank, so only `fail_together` can end the job
        outcome = error
    finally:
        WORLD = everyone
    wait_quietly(everyone.plain.Ibarrier())
    outcomes = dict(everyone.allgather((number, outcome))[::-1])
    team.Free()
    channel.Free()
    return [outcomes[k] for k in range(len(tasks))]


def wait_quietly(request: MPI.Request, seconds: float = float("inf")) -> bool:
    """MPI's own waiting keeps a core busy."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.003)
    return True


def fail_together(say: Callable[[], None], exit_code: int) -> None:
    """Gives one message for an error, and ends the job if the other ranks have not met it."""
    # Higher ranks wait longer, so that the lowest one that failed is the one that speaks.
    patience = PATIENCE + 0.5 * min(WORLD.rank, 20)
    if WORLD.size > 1 and not wait_quietly(_failure_channel().Ibarrier(), patience):
        say()
        WORLD.Abort(exit_code)
    if WORLD.rank == 0:
        say()


@functools.cache
def _failure_channel() -> Comm:
    return MPI.COMM_WORLD.Dup()

"""A study with a wall time puts its temperatures on the machine's cores, by starting MPI itself."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from pyamd.common import machine
from pyamd.common.options import wall_time
from pyamd.runs import layout

LEAST_SECONDS = 120.0  # a shorter study is mostly surveys and pilots, which go in turn
# Under a launcher or a batch system, the user has already said how many processes to use.
MANAGED = ("PMI", "OMPI_COMM", "MV2_COMM", "SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "SGE_O_HOST")


def ranks_to_start(system: str, options: dict[str, Any]) -> int:
    is_piped = system.startswith(("/dev/", "/proc/"))  # which a new process could not read
    if is_piped or _is_managed():
        return 1
    return _ranks(len(set(options["temperature"])), options)


def ranks_to_resume(folder: Path, limits: dict[str, Any]) -> int:
    if _is_managed() or not os.path.isfile(folder / layout.STUDY):
        return 1
    from pyamd.study.plan import Plan

    plan = Plan.read(folder)
    given = {name: value for name, value in limits.items() if value is not None}
    return _ranks(len(plan.legs), plan.options | plan.limits_on_resuming(given))


def restart_on(ranks: int, words: list[str] | None) -> None:
    """Replaces this process, so that signals and the exit code pass straight through.

    It returns if one rank is wanted, or if MPI cannot start here.
    """
    if ranks < 2 or words is None or (launcher := machine.launcher()) is None:
        return
    if not _works(launch := [launcher, "-n", str(ranks), sys.executable, "-P"]):
        return
    print(
        f"The temperatures share {ranks} cores. 'mpiexec -n 1 pyamd ...' keeps to one.",
        file=sys.stderr,
        flush=True,
    )
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # mpiexec would read the terminal's input
    os.execv(launcher, [*launch, "-m", "pyamd", *words])


def _ranks(temperatures: int, options: dict[str, Any]) -> int:
    """With no wall time a seed gives the same study on any machine, so that stays on one core.

    A calculator brings its own threads, or a GPU.
    """
    if options.get("calculator") or (wall_time(options) or 0) < LEAST_SECONDS:
        return 1
    return min(temperatures, machine.cores())


def _is_managed() -> bool:
    return any(name.startswith(MANAGED) for name in os.environ)


def _works(launch: list[str]) -> bool:
    program = "import pyamd, mpi4py.MPI as m; assert m.COMM_WORLD.allreduce(1) > 1"
    quiet = subprocess.DEVNULL
    try:
        done = subprocess.run(
            [*launch, "-c", program], stdin=quiet, stdout=quiet, stderr=quiet, timeout=15
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0

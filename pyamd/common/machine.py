"""What this machine gives a process: its control groups, its cores and a launcher."""

import contextlib
import os
import shutil
import sys
from pathlib import Path

GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def control_groups() -> list[Path]:
    """The folders of this process's group and of those around it. A limit on any of them holds."""
    try:
        own = Path(MEMBERSHIP.read_text().rpartition("::")[2].strip().lstrip("/"))
    except OSError:
        own = Path()
    return [GROUPS / each for each in (own, *own.parents)]


def cores() -> int:
    count = len(os.sched_getaffinity(0))
    for group in control_groups():
        with contextlib.suppress(OSError, ValueError):  # there is no quota, or it is "max"
            allowed, period = map(int, (group / "cpu.max").read_text().split())
            count = min(count, max(1, allowed // period))
    return count


def launcher() -> str | None:
    """The mpiexec beside Python comes first, as it belongs to the MPI that pip installed."""
    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    return beside_python or shutil.which("mpiexec")

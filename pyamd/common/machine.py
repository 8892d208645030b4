"""What this machine gives a process: its control groups, its cores and a launcher."""

import contextlib
import os
import shutil
import sys
from pathlib import Path

GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def control_groups(controller: str) -> list[Path]:
    """The folders of this process's group and of those around it. A limit on any of them holds.

    Version 2 has one hierarchy with no name, and version 1 has one for each controller.
    """
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        lines = ["0::/"]
    folders = []
    for _, names, path in (line.split(":", 2) for line in lines):
        if not names or controller in names.split(","):
            own = Path(path.lstrip("/"))
            folders += [GROUPS / names / each for each in (own, *own.parents)]
    return folders


def cores() -> int:
    count = len(os.sched_getaffinity(0))
    for group in control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # there is no quota, or it is "max"
                words = " ".join((group / name).read_text() for name in names).split()
                allowed, period = map(int, words)
                count = min(count, max(1, allowed // period)) if allowed > 0 else count
    return count


def ranks_on_node() -> int:
    ranks = os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", "")
    return int(ranks) if ranks.isdigit() else 1


def launcher() -> str | None:
    """The mpiexec beside Python comes first, as it belongs to the MPI that pip installed."""
    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    return beside_python or shutil.which("mpiexec")

"""How large a system may be: pyamd's own limit, and the memory at hand."""

import contextlib
import math
import re
import resource
from pathlib import Path

from pyamd.common import machine
from pyamd.common.errors import InputError

MOST_ATOMS = 5_000_000
# The peak memory of md on 108,000 atoms, with EAM tables of two ranges.
BYTES_PER_ATOM, BYTES_PER_PAIR_IF_FAST = 4400, 220


def require_room(atoms: float, memory: float) -> None:
    count = f"{atoms:,}" if isinstance(atoms, int) else f"about {float(f'{atoms:.2g}'):,.0f}"
    if atoms > MOST_ATOMS:
        raise InputError(f"the system has {count} atoms, over the limit of {MOST_ATOMS:,}")
    if (needed := atoms * BYTES_PER_ATOM) > memory:
        raise InputError(
            f"the system has {count} atoms, for which a run needs {needed / 1e9:.2g} GB of memory "
            f"or more, but only {memory / 1e9:.2g} GB is at hand"
        )


def has_room_for_fast_eam(atoms: int, cutoff_in_bonds: float, memory: float) -> bool:
    pairs = 0.74 * (2 * cutoff_in_bonds) ** 3 / 2  # for each atom, in close packing
    return atoms * (BYTES_PER_ATOM + pairs * BYTES_PER_PAIR_IF_FAST) < memory


def memory_at_hand() -> float:
    """In bytes, for this rank: the least that the node, its control group and ulimit allow."""
    shared = _figure("/proc/meminfo", "MemAvailable:") * 1024
    for group in machine.control_groups("memory"):
        for allowed, held in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            if (used := _figure(group / "memory.stat", held)) < math.inf:
                shared = min(shared, _figure(group / allowed, "") - used)
    at_hand = shared / machine.ranks_on_node()
    for kind, name in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit, used = resource.getrlimit(kind)[0], _figure("/proc/self/status", name) * 1024
        if limit != resource.RLIM_INFINITY:
            at_hand = min(at_hand, limit - used if used < math.inf else limit)
    return at_hand


def confine_to(memory: float) -> None:
    """Beyond it an allocation then fails, before the system swaps or ends some process."""
    limit = memory + _figure("/proc/self/status", "VmSize:") * 1024
    with contextlib.suppress(ValueError, OSError, OverflowError):
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if soft == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_AS, (int(limit), hard))


def _figure(path: str | Path, name: str) -> float:
    """Infinite where the system does not say."""
    try:
        found = re.search(rf"(?m)^{name}\s*(\d+)", Path(path).read_text())
    except OSError:
        return math.inf
    return float(found[1]) if found else math.inf

"""Single frames out of a states file that may be too large to load."""

import io
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

from pyamd.runs import layout


def read_frames(folder: Path, events: set[int]) -> dict[int, Any]:
    """As ase.Atoms, for those of the events that have a frame. Event 0 is the initial state."""
    frames = {0: read_frame(folder, layout.INITIAL)} if 0 in events else {}
    try:
        with (folder / layout.STATES).open("rb") as file:
            for event in range(1, max(events, default=0) + 1):
                count = file.readline()
                if not count.endswith(b"\n"):
                    break
                lines = list(itertools.islice(file, int(count) + 1))
                if event in events and len(lines) == int(count) + 1 and lines[-1].endswith(b"\n"):
                    frames[event] = _parse(count + b"".join(lines))
    except (OSError, ValueError) as error:
        raise layout.damaged(folder, layout.STATES, error) from None
    return frames


def read_frame(folder: Path, name: str) -> Any:
    try:
        return _parse((folder / name).read_bytes())
    except (OSError, ValueError) as error:
        raise layout.damaged(folder, name, error) from None


def _parse(data: bytes) -> Any:
    import ase.io

    if not re.match(rb"\d+\nLattice=", data):
        raise ValueError("a frame has no header")
    try:
        with warnings.catch_warnings(
            action="ignore", category=FutureWarning
        ):  # about ASE's own MPI
            return ase.io.read(io.StringIO(data.decode()), format="extxyz", parallel=False)
    except Exception as error:  # ASE's reader raises whatever it trips over
        raise ValueError(str(error)) from None

"""What a method yields."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Move, State

EVENT_COLUMNS = tuple("event time from_state to_state energy n_moved barrier dx dy dz".split())
KMC_FRAMES = 1000  # only so many of its events have their atoms written
MERGED = -1  # the path of a row that stands for many events
TRACKS = "tracks.txt"  # as moves.txt, but with lines for only some events
IMPACTS = "impacts.csv"


@dataclass(frozen=True)
class Event:
    row: dict[str, Any]  # of events.csv
    state: State | None  # the minimum after it, for states.extxyz
    move: Move  # of the atoms that took part
    line: str = ""  # for moves.txt, in a run that stores only some states whole


@dataclass(frozen=True)
class Record:
    """A row for one of the method's own tables."""

    table: str
    row: dict[str, Any]


@dataclass(frozen=True)
class Line:
    """For one of the method's own text files."""

    file: str
    text: str


@dataclass(frozen=True)
class Rewind:
    """All but the first `events` events were wrong, and are being redone."""

    events: int
    frames: int | None = None  # that those have in states.extxyz, if not one each


# None is a pause. All ranks reach it together, and the run may be saved or stopped there.
Output = Event | Record | Line | Rewind | None
Outputs = Generator[Output, None, None]


def net_shift(main: Move, state: State) -> ndarray:
    """The summed displacement of the atoms that moved, relative to those that did not."""
    atoms, moved = len(state.x), len(main.atoms)
    drift_removed = state.structure.drifts & (moved < atoms)
    return main.vectors.sum(0) * np.where(drift_removed, atoms / max(1, atoms - moved), 1.0)

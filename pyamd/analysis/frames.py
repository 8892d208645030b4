"""Single frames out of a states file that may be too large to load."""

import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common import moves
from pyamd.common.extxyz import MOST_LISTED, restore_extras
from pyamd.runs import layout
from pyamd.runs.integrity import open_text


def whole_lines(path: Path) -> Iterator[str]:
    """A live run may be in mid-line."""
    with open_text(path) as file:
        yield from itertools.takewhile(lambda line: line.endswith("\n"), file)


def frame_lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each whole frame, with the event that led to it."""
    lines = whole_lines(path)
    for count in itertools.takewhile(str.strip, lines):
        frame = [count, *itertools.islice(lines, int(count) + 1)]
        if len(frame) == int(count) + 2:
            event = re.search(r" event=(\d+)", frame[1])
            yield int(event[1]) if event else 0, frame


def read_frames(folder: Path, events: set[int]) -> dict[int, Any]:
    """As ase.Atoms, for those of the events that have a frame. Event 0 is the initial state."""
    frames = {0: read_frame(folder, layout.INITIAL)} if 0 in events else {}
    if not (events := events - {0}):
        return frames
    is_replayed, last = (folder / layout.MOVES).exists(), max(events)
    try:
        if is_replayed:
            return frames | _replayed(folder, events)
        stored = itertools.takewhile(
            lambda each: each[0] <= last, frame_lines(folder / layout.STATES)
        )
        return frames | {event: _parse(lines) for event, lines in stored if event in events}
    except (OSError, ValueError, IndexError) as error:
        raise layout.damaged(
            folder, layout.MOVES if is_replayed else layout.STATES, error
        ) from None


def _replayed(folder: Path, events: set[int]) -> dict[int, Any]:
    """Each from the last whole frame before it, and the moves since."""
    system = layout.read_summary(folder)["system"]
    unit = moves.STEP * system["bond_length"]
    frames, atoms, reached = {}, read_frame(folder, layout.INITIAL), 0
    whole = frame_lines(folder / layout.STATES)
    lines = enumerate(whole_lines(folder / layout.MOVES), 1)
    coming = next(whole, None)
    for event in sorted(events):
        base = None
        while coming and coming[0] < event:
            base, coming = coming, next(whole, None)
        if base:
            reached, atoms = base[0], _parse(base[1])
        for number, line in lines:
            if number > reached:
                _add_arrivals(atoms, moves.arrivals(line), system["elements"])
                taking_part, moved, steps = moves.parse(line)
                atoms.positions[moved] += unit * steps
                reached = number
            if number >= event:
                break
        if reached == event:
            main = np.argsort(-(steps.astype(float) ** 2).sum(1))[: min(taking_part, MOST_LISTED)]
            frames[event] = atoms.copy()
            frames[event].info.pop("time", None)
            frames[event].info |= {
                "event": event,
                "moved_ids": atoms.arrays["id"][moved[main]],
                "moved_by": (unit * steps[main]).ravel(),
            }
    return frames


def _add_arrivals(atoms: Any, arrivals: ndarray, elements: list[str]) -> None:
    for kind, *position in arrivals.tolist():
        alike = np.flatnonzero(atoms.arrays["type"] == kind)
        atoms.append(elements[int(kind) - 1])
        atoms.positions[-1], atoms.arrays["id"][-1] = position, atoms.arrays["id"][-2] + 1
        for name, value in (
            ("type", kind),
            ("mobile", 1),
            ("masses", atoms.get_masses()[alike[:1]]),
        ):
            if name in atoms.arrays and np.size(value):
                atoms.arrays[name][-1:] = value


def read_frame(folder: Path, name: str) -> Any:
    try:
        return _parse(list(whole_lines(folder / name)))
    except (OSError, ValueError) as error:
        raise layout.damaged(folder, name, error) from None


def short_edges(atoms: Any) -> ndarray:
    """The same lattice as the cell's, in edges with which rounding finds the nearest image."""
    from ase.geometry import minkowski_reduce

    return np.where(atoms.pbc[:, None], minkowski_reduce(atoms.cell, atoms.pbc)[0], atoms.cell)


def _parse(lines: list[str]) -> Any:
    from ase.io.extxyz import read_extxyz

    if not re.match(r"\d+\nLattice=", "".join(lines[:2])):
        raise ValueError("a frame has no header")
    try:
        restore_extras(atoms := next(read_extxyz(io.StringIO("".join(lines)), 0)))
    except Exception as error:  # ASE's reader raises whatever it trips over
        raise ValueError(str(error)) from None
    return atoms

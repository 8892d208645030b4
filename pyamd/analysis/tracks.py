"""The positions of all atoms after chosen events, from whatever a folder stores."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray

from pyamd.analysis.frames import frame_lines, short_edges, whole_lines
from pyamd.analysis.results import Results, first_state
from pyamd.common import moves
from pyamd.common.events import KMC_FRAMES, MERGED, TRACKS
from pyamd.common.structure import best_rotation, element_name, lengths
from pyamd.runs import layout
from pyamd.theory.lattice import Box


@dataclass(frozen=True)
class Snapshot:
    event: int
    x: ndarray  # unwrapped
    types: ndarray
    mobile: ndarray


def stored_events(run: Results) -> ndarray:
    """Those after which the positions are known, from 0."""
    count = run.summary["events"]
    if (run.path / TRACKS).exists():
        heads = [line.partition(" ")[0] for line in whole_lines(run.path / TRACKS)]
        events = np.array([0, *(int(head) for head in heads if head.isdigit())])
        return events[events <= count]
    return np.arange(1 + (min(count, KMC_FRAMES) if run.method == "kmc" else count))


def merged_rows(run: Results) -> ndarray:
    """Those of events.csv that stand for many events, on a lattice that does not drift."""
    is_possible = "surrogate" in run.summary
    return (
        (run.events["path"] == MERGED).to_numpy()
        if is_possible
        else np.zeros(len(run.events), bool)
    )


def counts(run: Results) -> ndarray:
    """The events up to each row, from row 0. A merged one counts with its hops."""
    return np.append(
        0, np.where(merged_rows(run), run.events.get("hops", 1), 1).cumsum().astype(int)
    )


def nearest_rows(counts: ndarray, wanted: ndarray) -> ndarray:
    return np.rint(np.interp(wanted, counts, np.arange(len(counts)))).astype(int)


def snapshots(run: Results, events: Iterable[int]) -> Iterator[Snapshot]:
    """In order. It ends early where a live run's files do."""
    wanted, name = set(events), layout.INITIAL
    try:
        first = next(_frames(run.path / name, {0}))
        yield from [first] * (0 in wanted)
        name = next((each for each in (TRACKS, layout.MOVES) if (run.path / each).exists()), "")
        if name:
            yield from _replayed(run, name, first, wanted)
        else:
            yield from _frames(run.path / (name := layout.STATES), wanted)
    except (OSError, ValueError, IndexError, StopIteration) as error:
        raise layout.damaged(run.path, name, error) from None


def _frames(path: Path, wanted: set[int]) -> Iterator[Snapshot]:
    last = max(wanted, default=0)
    for event, lines in frame_lines(path):
        if event > last:
            return
        if event in wanted:
            yield _snapshot(event, lines)


def _snapshot(event: int, lines: list[str]) -> Snapshot:
    table = np.loadtxt(lines[2:], usecols=(1, 2, 3, 5, 6), ndmin=2)
    return Snapshot(event, table[:, :3], table[:, 3].astype(int), table[:, 4] > 0)


def _replayed(run: Results, name: str, first: Snapshot, wanted: set[int]) -> Iterator[Snapshot]:
    """A whole frame makes up for the steps that were too small to list, so it is read too."""
    unit, last = moves.STEP * run.summary["system"]["bond_length"], max(wanted, default=0)
    x, types, mobile = first.x.copy(), first.types, first.mobile
    whole = frame_lines(run.path / layout.STATES) if name == layout.MOVES else iter(())
    frame = next(whole, None)
    for line in whole_lines(run.path / name) if last else ():
        event = int(line.partition(" ")[0])
        if line.count(" ") > 2:
            new = moves.arrivals(line)
            x, types = np.vstack([x, new[:, 1:]]), np.append(types, new[:, 0].astype(int))
            mobile = np.append(mobile, [True] * len(new))
        _, atoms, steps = moves.parse(line)
        x[atoms] += unit * steps
        if frame and frame[0] == event:
            x, frame = _snapshot(*frame).x, next(whole, None)
        if event in wanted:
            yield Snapshot(event, x.copy(), types, mobile)
        if event >= last:
            return


def element_names(run: Results) -> list[str]:
    """By type, from 1."""
    if (names := run.summary["system"].get("elements")) is None:  # as in older folders
        atoms = first_state(run)
        known = dict(zip(atoms.arrays["type"].tolist(), atoms.symbols, strict=True))
        names = [known.get(kind, "X") for kind in range(1, max(known) + 1)]
    return [element_name(names, k + 1) for k in range(len(names))]


def box_of(run: Results) -> Box:
    system = run.summary["system"]
    return Box(
        short_edges(first_state(run)), np.array(system["periodic"], bool), system["bond_length"]
    )


def endless_axes(run: Results) -> ndarray:
    """Orthonormal rows along which the matter has no end; all three for a cluster."""
    box = box_of(run)
    endless = box.endless(first_state(run).positions)
    return np.linalg.qr(box.cell[endless].T)[0].T if endless.any() else np.eye(3)


def step_without_drift(
    last: Snapshot, x: ndarray, is_periodic: bool, threshold: float, *, most_stay: bool = True
) -> ndarray:
    """The step of each atom, as seen from those that have stayed in their sites."""
    step = x - last.x
    if not last.mobile.all():
        return step
    still = lengths(step - most_stay * np.median(step, 0)) < threshold
    if is_periodic:
        return step - (np.median(step[still], 0) if still.any() else 0.0)
    still = np.ones(len(x), bool)
    for _ in range(3):  # a free body turns too
        before, after = last.x - last.x[still].mean(0), x - x[still].mean(0)
        step = after @ best_rotation(after[still], before[still]) - before
        still = lengths(step) <= max(threshold, np.median(lengths(step)))
    return step

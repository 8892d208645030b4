"""What the positions tell: the bond length, the room that is needed, and the free motions."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.structure import Structure, axes_keeping, lengths
from pyamd.engine import plugin


def bond_length(structure: Structure, x: ndarray, cutoff: float, reduced: bool) -> float:
    pairs, vectors = plugin.close_pairs(structure, x, min(cutoff, 2.5 if reduced else 6.0))
    if not len(pairs):
        raise InputError("no two atoms are within the potential's range")
    distance = lengths(vectors)
    nearest = np.full(len(x), np.inf)
    np.minimum.at(nearest, pairs.ravel(), np.repeat(distance, 2))
    spacing = float(np.median(nearest[np.isfinite(nearest)]))
    closest = distance.argmin()
    if distance[closest] < max(0.25 * spacing, 0.1 if reduced else 0.4):
        first, second = structure.ids[pairs[closest]]
        raise InputError(
            f"atoms {first} and {second} overlap: they are {distance[closest]:.3g} apart"
        )
    return spacing


def widest_gap(cell: ndarray, x: ndarray, axis: int) -> tuple[float, ndarray]:
    """The width of the widest empty layer across a periodic edge, and the positions moved by that
    edge so that the layer lies outside them. Most stay as they are.
    """
    across = np.linalg.inv(cell)[:, axis]
    heights = x @ across
    ordered = np.sort(heights % 1)
    gaps = np.diff(ordered, append=ordered[0] + 1)
    middle = ordered[gaps.argmax()] + gaps.max() / 2
    cells = np.floor(heights - middle)
    cells -= np.sort(cells)[len(cells) // 2]
    return float(gaps.max() / np.linalg.norm(across)), x - cells[:, None] * cell[axis]


def with_free_motions(
    structure: Structure, x: ndarray, cutoff: float, pinned: ndarray, tethered: ndarray
) -> tuple[Structure, ndarray]:
    """Finds how the system can drift and turn as a whole. A body that turns comes in one piece.

    `pinned` coordinates are held or on springs, and along `tethered` axes a group's centre is.
    """
    whole, reaches_images = x, structure.periodic.copy()
    for axis in np.flatnonzero(structure.periodic):
        gap, joined = widest_gap(structure.cell, whole, int(axis))
        if gap > min(cutoff, 2 * structure.spacing):
            whole, reaches_images[axis] = joined, False
    turns = axes_keeping(structure.cell[reaches_images])
    if pinned.any() and len(turns):
        # A turn is free if a shift can undo what it does to every pinned coordinate.
        motions = np.array([np.cross(axis, whole) for axis in turns])
        left = [motions[:, pinned[:, k], k] for k in range(3) if pinned[:, k].any()]
        misfit = np.hstack([each - each.mean(1, keepdims=True) for each in left])
        sizes, mixtures = np.linalg.eigh(misfit @ misfit.T)
        turns = mixtures.T[sizes < (1e-3 * structure.spacing) ** 2] @ turns
    drifts = ~(pinned.any(0) | tethered)
    anchored = not (drifts.any() or len(turns))
    structure = replace(structure, anchored=anchored, drift_axes=drifts, turn_axes=turns)
    return structure, whole if len(turns) else x


def with_room(structure: Structure, x: ndarray, margin: float) -> Structure:
    """Open faces become fixed ones, at least this far from any atom."""
    cell, origin = structure.cell.copy(), structure.origin.copy()
    for axis in np.flatnonzero(~structure.periodic):
        room = margin * np.linalg.norm(np.linalg.inv(cell)[:, axis])
        origin, cell[axis] = widened(cell, origin, x, axis, room)
    return replace(structure, cell=cell, origin=origin)


def widened(
    cell: ndarray, origin: ndarray, x: ndarray, axis: np.intp, room: np.floating
) -> tuple[ndarray, ndarray]:
    """The origin and the edge that leave this room beyond the atoms, in lengths of that edge."""
    heights = (x - origin) @ np.linalg.inv(cell)[:, axis]
    low, high = min(0, heights.min() - room), max(1, heights.max() + room)
    return origin + low * cell[axis], (high - low) * cell[axis]

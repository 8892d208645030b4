"""Chooses the cell in which LAMMPS holds a structure: the same lattice, turned as little as may be.

LAMMPS needs a right-handed cell whose matrix is lower triangular. The search for nearest images and
for symmetries needs short edges, so the periodic ones are reduced (Minkowski).
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.cell import Cell
from ase.geometry import minkowski_reduce
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.structure import lengths
from pyamd.systems.configuration import Configuration, cannot_keep


@dataclass(frozen=True)
class LammpsFrame:
    turn: ndarray  # of rows, from the user's frame
    edges: ndarray  # the user's, as sums of these
    cell: ndarray
    origin: ndarray
    periodic: ndarray
    held: ndarray  # each atom's axes


def lammps_frame(atoms: Configuration, periodic: ndarray) -> LammpsFrame:
    given = Cell.new(atoms.cell).complete().array
    if periodic.any() and abs(np.linalg.det(given)) < 1e-9:
        raise InputError("the structure's cell has no volume")
    basis = _short_edges(given, periodic) if periodic.any() else np.eye(3)
    # Files have a constraint for each atom, but only a few kinds.
    kinds: dict[bytes, tuple[ndarray, list[Any]]] = {}
    for each in atoms.constraints:
        free = _free_directions(each, given)
        kinds.setdefault(free.tobytes(), (free, []))[1].append(each)
    frozen = [each.index for free, own in kinds.values() if not free.any() for each in own]
    up = atoms.x.mean(0) - atoms.x[np.concatenate(frozen)].mean(0) if frozen else np.zeros(3)

    def merit(choice: ndarray) -> tuple[float, ...]:
        """Constraints must lie along the axes. A slab that has to turn gets its free side up."""
        turn, is_slab = _turn_of(choice @ basis), periodic.sum() == 2
        return (
            all(_held_axes(free, turn) is not None for free, _ in kinds.values()),
            np.allclose(turn, np.eye(3), atol=1e-9),
            is_slab and not choice[2] @ periodic,
            is_slab and up @ turn[:, 2] > -1e-6,
            round(turn[2, 2], 6),
            round(turn.trace(), 6),
        )

    choices = (
        np.diag(signs)[list(order)]
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
    )
    choice = max((each for each in choices if np.linalg.det(each @ basis) > 0), key=merit)
    turn, held = _turn_of(chosen := choice @ basis), np.zeros(atoms.x.shape, bool)
    for free, own in kinds.values():
        if (axes := _held_axes(free, turn)) is None:
            raise InputError(f"the {atoms.kind} cannot be the system: {cannot_keep(own[0])}")
        held[np.concatenate([each.index for each in own])] |= axes
    # The box spans the user's vacuum. Along periodic edges it starts at zero: if it ended there,
    # rounding would make LAMMPS count some pairs twice.
    corner = np.zeros(3) if atoms.origin is None else atoms.origin
    heights = (corner if periodic.any() else atoms.x.min(0)) @ np.linalg.inv(basis)
    origin = (((heights + (choice.min(0) < 0)) * ~periodic) @ basis @ turn).round(10)
    edges = np.rint(np.where(periodic[:, None], given, basis) @ np.linalg.inv(chosen))
    cell = np.tril(chosen @ turn)
    cell[np.abs(cell) < 1e-12 * np.abs(cell).max()] = 0.0
    return LammpsFrame(turn, edges, cell, origin, np.abs(choice) @ periodic > 0, held)


def _short_edges(cell: ndarray, periodic: ndarray) -> ndarray:
    """Open edges only give room, so they are put square to the others."""
    basis, reduced = cell.copy(), np.array(minkowski_reduce(cell, periodic)[0])[periodic]
    if lengths(reduced).prod() < (1 - 1e-4) * lengths(cell[periodic]).prod():  # beyond rounding
        basis[periodic] = reduced
    done = periodic.copy()
    for axis in np.flatnonzero(~periodic):
        basis[axis] -= basis[axis] @ np.linalg.pinv(basis[done]) @ basis[done]
        done[axis] = True
    return basis


def _turn_of(cell: ndarray) -> ndarray:
    turn, upper = np.linalg.qr(cell.T)
    turn = turn * np.sign(np.diag(upper))
    return np.rint(turn) + 0.0 if np.allclose(turn, np.rint(turn), 0, 1e-12) else turn


def _free_directions(constraint: Any, cell: ndarray) -> ndarray:
    match type(constraint).__name__:
        case "FixScaled":
            return cell * ~np.asarray(constraint.mask, bool)[:, None]
        case "FixCartesian":
            return np.eye(3) * ~np.asarray(constraint.mask, bool)
        case "FixedLine":
            return np.outer(constraint.dir, constraint.dir)
        case "FixedPlane":
            return np.eye(3) - np.outer(constraint.dir, constraint.dir)
    return np.zeros((3, 3))


def _held_axes(free: ndarray, turn: ndarray) -> ndarray | None:
    """In LAMMPS's frame, if the directions come to that."""
    shares = np.diag(np.linalg.pinv(free @ turn, 1e-9) @ free @ turn)
    return shares < 0.5 if np.allclose(shares, shares.round(), atol=1e-8) else None

"""Atoms as a structure file gives them. What the file does not say is None."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError

NEB_LIST = "neb list"  # it names only the atoms that move


@dataclass(frozen=True, eq=False)
class Configuration:
    kind: str  # of file
    x: ndarray
    ids: ndarray | None = None
    types: ndarray | None = None
    symbols: ndarray | None = None
    masses: ndarray | None = None
    cell: ndarray | None = None  # lower triangular, as LAMMPS has it
    origin: ndarray | None = None
    periodic: ndarray | None = None
    held: ndarray | None = None
    assumed: list[str] = field(default_factory=list)
    doubt: str | None = None  # why it cannot serve as a system, though it can as an end state
    # For a calculator: the rotation from the user's frame, and what else it may read.
    turn: ndarray = field(default_factory=lambda: np.eye(3))
    per_atom: dict[str, ndarray] = field(default_factory=dict)
    info: str = "{}"

    def in_order_of_id(self) -> "Configuration":
        if not len(self.x):
            raise InputError("the structure has no atoms")
        if not np.isfinite(self.x).all():
            raise InputError("the structure has a position that is not a number")
        if self.ids is None:
            return self
        order = np.argsort(self.ids, kind="stable")
        if (twice := np.diff(self.ids[order]) == 0).any():
            raise InputError(
                f"the structure has two atoms with the id {self.ids[order][1:][twice][0]}"
            )
        names = ("x", "ids", "types", "symbols", "masses", "held")
        arrays = {name: getattr(self, name) for name in names}
        ordered = replace(self, per_atom={k: v[order] for k, v in self.per_atom.items()})
        return replace(ordered, **{k: v[order] for k, v in arrays.items() if v is not None})


def lammps_frame(cell: ndarray) -> tuple[ndarray, ndarray]:
    """The rotation, for rows, that makes a cell lower triangular, and that cell."""
    if not np.isfinite(cell).all():
        raise InputError("the structure has a cell edge that is not a number")
    if abs(np.linalg.det(cell)) < 1e-9:
        raise InputError("the structure's cell has no volume")
    if not np.triu(cell, 1).any() and (np.diag(cell) > 0).all():
        return np.eye(3), cell
    cell = cell * np.sign(np.linalg.det(cell))  # the same lattice, right-handed
    turn, upper = np.linalg.qr(cell.T)
    turn = turn * np.sign(np.diag(upper))
    return turn, np.tril(cell @ turn)

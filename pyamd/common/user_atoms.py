"""The atoms as the user gave them: their frame, and all that pyamd only carries along.

LAMMPS needs a cell whose first edge lies along x and whose second lies in the xy plane. pyamd works
in that frame, and whatever leaves it is turned back here.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Structure

if TYPE_CHECKING:
    import ase

HOLDING = ("FixAtoms", "FixScaled", "FixCartesian", "FixedLine", "FixedPlane")


@dataclass(frozen=True, eq=False)
class UserAtoms:
    """The defaults are those of a script, whose frame is LAMMPS's."""

    turn: ndarray = field(default_factory=lambda: np.eye(3))  # of rows, into LAMMPS's frame
    edges: ndarray = field(default_factory=lambda: np.eye(3))  # the user's, as sums of LAMMPS's
    cell: ndarray = field(default_factory=lambda: np.zeros((3, 3)))  # an edge may be missing
    origin: ndarray | None = None
    ids: ndarray = field(default_factory=lambda: np.zeros(0, int))  # of the arrays' rows
    arrays: dict[str, ndarray] = field(default_factory=dict)
    info: str = "{}"  # in ASE's JSON, as are the constraints
    constraints: str = "[]"

    def outward(self, vectors: ndarray) -> ndarray:
        return vectors @ self.turn.T

    def inward(self, vectors: ndarray) -> ndarray:
        return vectors @ self.turn

    def tensor(self, tensor: ndarray) -> ndarray:
        return self.turn @ tensor @ self.turn.T

    def is_same_as(self, other: "UserAtoms") -> bool:
        """In all that a calculator may read, beside the positions."""
        return (
            np.allclose(self.turn, other.turn)
            and (self.info, self.arrays.keys()) == (other.info, other.arrays.keys())
            and all(np.array_equal(each, other.arrays[name]) for name, each in self.arrays.items())
        )

    def periodic(self, structure: Structure) -> ndarray:
        return np.abs(self.edges) @ structure.periodic > 0

    def cell_of(self, structure: Structure) -> ndarray:
        """Periodic edges follow a strain. Open ones were widened for LAMMPS alone."""
        is_kept = ~self.periodic(structure) & self.cell.any(1)
        present = self.outward(self.edges @ structure.cell).round(12) + 0.0
        return np.where(is_kept[:, None], self.cell, present)

    def origin_of(self, structure: Structure) -> ndarray:
        return self.outward(structure.origin) if self.origin is None else self.origin

    def atoms(self, structure: Structure, x: ndarray) -> "ase.Atoms":
        """The structure may be a part of the system, or have atoms that were deposited since."""
        import ase
        from ase.io import jsonio

        atoms = ase.Atoms(
            [structure.elements[kind - 1] for kind in structure.types],
            self.outward(x),
            masses=structure.masses,
            charges=structure.charges if structure.charges.any() else None,
            cell=self.cell_of(structure),
            pbc=self.periodic(structure),
            info=jsonio.decode(self.info, always_array=False),
        )
        rows, was_given = np.searchsorted(self.ids, structure.ids), np.isin(structure.ids, self.ids)
        for name, values in self.arrays.items():
            atoms.arrays[name] = np.zeros((len(x), *values.shape[1:]), values.dtype)
            atoms.arrays[name][was_given] = values[rows[was_given]]
        is_whole = was_given.sum() == len(self.ids) and structure.core.all()
        given = constraints_from(self.constraints) if is_whole else []
        atoms.constraints = given or self._constraints_of(structure)
        return atoms

    def move_mask(self, structure: Structure) -> ndarray:
        """The coordinates that are not held, of the user's x, y and z."""
        return structure.free @ self.turn.T**2 > 1e-9

    def _constraints_of(self, structure: Structure) -> list[Any]:
        from ase.constraints import FixAtoms, FixCartesian

        held = ~self.move_mask(structure)
        groups = [
            (np.flatnonzero((held == axes).all(1)), axes)
            for axes in np.unique(held[held.any(1)], axis=0)
        ]
        return [FixAtoms(own) if axes.all() else FixCartesian(own, axes) for own, axes in groups]


def constraints_from(text: str) -> list[Any]:
    from ase.constraints import dict2constraint
    from ase.io import jsonio

    stored = jsonio.decode(text, always_array=False)
    return [dict2constraint(each) for each in stored if each["name"] in HOLDING]

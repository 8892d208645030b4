"""Atoms as a structure file gives them, in its own frame. What the file does not say is None."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.extxyz import restore_extras
from pyamd.common.user_atoms import HOLDING

FULL = 0.999  # occupancy of a site
NEB_LIST = "neb list"  # it names only the atoms that move


@dataclass(frozen=True, eq=False)
class Configuration:
    kind: str  # of file
    x: ndarray
    ids: ndarray | None = None
    types: ndarray | None = None
    symbols: ndarray | None = None
    masses: ndarray | None = None
    cell: ndarray | None = None  # an open edge may have no length
    origin: ndarray | None = None
    periodic: ndarray | None = None
    assumed: list[str] = field(default_factory=list)
    doubt: str | None = None  # why it cannot serve as a system, though it can as an end state
    arrays: dict[str, ndarray] = field(default_factory=dict)
    info: str = "{}"  # in ASE's JSON
    constraints: list[Any] = field(default_factory=list)  # ASE's, each with an `index`
    occupancies: list[dict[str, float]] | None = None  # of each site, where some are partly filled
    oxidation: dict[str, float] = field(default_factory=dict)  # by element, as the file has it

    def in_order_of_id(self) -> "Configuration":
        if not len(self.x):
            raise InputError("the structure has no atoms")
        if not np.isfinite(self.x).all():
            raise InputError("the structure has a position that is not a number")
        if self.cell is not None and not np.isfinite(self.cell).all():
            raise InputError("the structure has a cell edge that is not a number")
        if self.ids is None:
            return self
        order = np.argsort(self.ids, kind="stable")
        if (twice := np.diff(self.ids[order]) == 0).any():
            raise InputError(
                f"the structure has two atoms with the id {self.ids[order][1:][twice][0]}"
            )
        constraints, places = [each.copy() for each in self.constraints], np.argsort(order)
        for each in constraints:
            each.index = places[each.index]
        arrays = {name: values[order] for name, values in self.arrays.items()}
        columns = {name: getattr(self, name) for name in ("x", "ids", "types", "symbols", "masses")}
        ordered = {name: values[order] for name, values in columns.items() if values is not None}
        return replace(self, arrays=arrays, constraints=constraints, **ordered)


def from_atoms(given: Any, kind: str) -> Configuration:
    from ase.constraints import FixAtoms

    atoms = given.copy()
    restore_extras(atoms)
    if any(atoms.pbc & ~atoms.cell.array.any(1)):
        raise InputError("the structure is periodic along an edge that has no length")
    arrays = {
        name: values.astype(str) if values.dtype == object else values
        for name, values in atoms.arrays.items()
        if name not in ("numbers", "positions")
    }
    holding = [each for each in atoms.constraints if type(each).__name__ in HOLDING]
    doubts = [cannot_keep(each) for each in atoms.constraints if each not in holding]
    if not np.all(mobile := arrays.get("mobile", 1)) and not holding:  # as in pyamd's own frames
        holding = [FixAtoms(mask=mobile == 0)]
    symbols, ids = np.array(atoms.get_chemical_symbols()), _whole_numbers(arrays.get("id"))
    if ids is not None and len(np.unique(ids)) < len(ids):  # as after Atoms.repeat
        ids = None
    origin = atoms.info.get("Origin")
    info, assumed = _storable(atoms.info)
    return Configuration(
        kind,
        atoms.positions,
        ids,
        _whole_numbers(arrays.get("type")) if "X" in symbols or ids is not None else None,
        None if "X" in symbols else symbols,
        arrays.get("masses", arrays.get("mass")),
        atoms.cell.array if atoms.cell.any() else None,
        np.asarray(origin, float) if np.shape(origin) == (3,) else None,
        atoms.pbc,
        assumed,
        next(iter(doubts), None),
        arrays,
        info,
        [each for each in holding if len(each.index)],
    ).in_order_of_id()


def cannot_keep(constraint: Any) -> str:
    return (
        "pyamd holds atoms along x, y and z only, so it cannot keep its constraint "
        f"{type(constraint).__name__}"
    )


def _whole_numbers(values: ndarray | None) -> ndarray | None:
    if values is None or values.ndim > 1 or values.dtype.kind not in "iuf" or (values % 1).any():
        return None
    return values.astype(int)


def _storable(info: dict[Any, Any]) -> tuple[str, list[str]]:
    """As JSON, with a note on each entry that JSON cannot hold."""
    from ase.io import jsonio

    kept, notes = {}, []
    for key, value in info.items():
        try:
            jsonio.decode(jsonio.encode({key: value}))
            kept[key] = value
        except (TypeError, ValueError, RuntimeError):
            notes.append(f"info[{key!r}] cannot be saved, so the run's files lack it.")
    return jsonio.encode(kept), notes

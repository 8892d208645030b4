"""When two minima count as one state."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common import user_code
from pyamd.common.errors import InputError
from pyamd.common.options import StateOptions
from pyamd.common.structure import State, Structure, lengths
from pyamd.engine import plugin
from pyamd.engine.model import Model
from pyamd.systems import molecules

StateFunction = Callable[[Any], object]


@dataclass(frozen=True)
class Definition:
    """By default, every atom is in the same place. A group or a label makes superstates."""

    group_bit: int | None = None
    label: Callable[[Structure, ndarray], str] | None = None
    # Bonds that hold in a warm frame need no quench, and others only a rough one.
    is_chemical: bool = False

    @property
    def is_plain(self) -> bool:
        return self.group_bit is None and self.label is None

    def watched(self, structure: Structure) -> ndarray:
        if self.group_bit is None:
            return structure.mobile
        return structure.mobile & ((structure.groups & np.int64(self.group_bit)) != 0)

    def tolerance(self, structure: Structure) -> float:
        # The atoms outside a group push it about, differently in each minimum.
        return structure.spacing * (0.07 if self.group_bit is None else 0.2)

    def displacement(self, first: State, second: State) -> ndarray:
        watched = self.watched(first.structure)
        return first.structure.displacement(first.x, second.x, watched) * watched[:, None]

    def same(self, first: State, second: State) -> bool:
        if self.label:
            return first.label == second.label
        furthest = lengths(self.displacement(first, second)).max()
        return bool(furthest < self.tolerance(first.structure))


PLAIN = Definition()


def chosen_definition(
    model: Model, given: StateOptions, function: StateFunction | None
) -> Definition:
    bit = None
    if given.state_group:
        if not model.members(given.state_group, model.structure)[model.structure.mobile].any():
            raise InputError(f"--state-group: group '{given.state_group}' has no mobile atoms")
        bit = model.group_bits[given.state_group]
    if given.state_function and given.state_bonds:
        raise InputError("give --state-bonds or --state-function, not both")
    if given.state_function:
        return Definition(bit, _user_label(model, function or _load(given.state_function)))
    if given.state_bonds:
        if not len(_bonds(model.structure, model.x, 1.1 * given.state_bonds, bit)):
            raise InputError(f"--state-bonds: no bond is shorter than {given.state_bonds:g}")
        return Definition(bit, _bond_label(given.state_bonds, bit), model.effort.quenches_roughly)
    if model.has_molecules and bit is None:
        return Definition(None, _bond_label(None, None), True)
    return Definition(bit)


def _bonds(
    structure: Structure, x: ndarray, cutoff: float | None, group_bit: int | None
) -> ndarray:
    if cutoff is None:
        return molecules.covalent_bonds(structure, x)
    pairs = plugin.close_pairs(structure, x, cutoff)[0]
    if group_bit is None:
        return pairs
    return pairs[(structure.groups[pairs] & np.int64(group_bit)).all(1)]


def _bond_label(cutoff: float | None, bit: int | None) -> Callable[[Structure, ndarray], str]:
    def label(structure: Structure, x: ndarray) -> str:
        bonds = np.sort(_bonds(structure, x, cutoff, bit), axis=1) @ np.array([len(x), 1])
        return hashlib.sha1(np.sort(bonds).tobytes()).hexdigest()

    return label


def _user_label(model: Model, function: StateFunction) -> Callable[[Structure, ndarray], str]:
    def label(structure: Structure, x: ndarray) -> str:
        atoms = model.user.atoms(structure, x)
        atoms.arrays.update(id=structure.ids.copy(), type=structure.types.copy())
        try:
            value = function(atoms)
        except Exception as error:
            raise InputError(f"the state function raised {type(error).__name__}: {error}") from None
        text = repr(_comparable(value))
        if " at 0x" in text:
            raise InputError(
                f"the state function must return numbers, text or collections of them, not {text}"
            )
        return hashlib.sha1(text.encode()).hexdigest()

    return label


def _comparable(value: object) -> object:
    """Equal values must print alike: an array's text is abridged, and a set's is unordered."""
    if isinstance(value, np.ndarray | np.generic):
        return _comparable(value.tolist())
    if isinstance(value, set | frozenset | dict):
        items = value.items() if isinstance(value, dict) else value
        return sorted(repr(_comparable(each)) for each in items)
    if isinstance(value, list | tuple):
        return [_comparable(each) for each in value]
    return value + 0.0 if isinstance(value, float) else value  # -0.0 is 0.0


def _load(reference: str) -> StateFunction:
    if not reference.rpartition(":")[0]:
        raise InputError(
            f"the state function '{reference}' is not FILE.py:NAME. "
            "If the run began in Python, pass the function to pyamd.resume"
        )
    return user_code.load(reference)

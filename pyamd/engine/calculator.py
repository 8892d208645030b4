"""Hands LAMMPS the forces of an ASE calculator. Each rank has its own, for the length of a run."""

import contextlib
import ctypes
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common import stopwatch, user_code
from pyamd.common.structure import Structure
from pyamd.engine.model import Model
from pyamd.engine.plugin import CALCULATOR

_MESSAGE_SIZE = 2000  # as in the plugin
_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_serving: list[Any] = []
_last: dict[bytes, ndarray] = {}  # the last answer, which several instances may ask for
_last_atoms = [b""]


@contextlib.contextmanager
def serving(calculator: Any) -> Iterator[None]:
    _serving.append(calculator)
    try:
        yield
    finally:
        _serving.pop()
        _last.clear()
        _last_atoms[0] = b""


class Bridge:
    """Between one instance and the calculator, which sees the atoms as the user had them."""

    def __init__(self, model: Model) -> None:
        assert model.calculator
        self.model, self.given, self.calculator = model, model.calculator, _serving[-1]
        self.function = _Function(self._call)
        self._is_plain = _has_only_ases_caching(self.calculator)
        self.is_idle = False  # in a set-up whose forces nobody reads

    def use(self, structure: Structure) -> None:
        import ase

        symbols = [structure.elements[kind - 1] for kind in structure.types]
        cell = structure.cell @ self.given.turn.T
        self.atoms = ase.Atoms(symbols, cell=cell, pbc=structure.periodic)
        self.atoms.info.update(json.loads(self.given.info))
        first = self.model.structure.ids
        places = np.minimum(np.searchsorted(first, structure.ids), len(first) - 1)
        for name, values in self.given.per_atom.items():
            own = values[places]
            own[first[places] != structure.ids] = 0  # deposited since
            self.atoms.set_array(name, own)
        self.atoms.calc = self.calculator
        self._key = structure.ids.tobytes() + cell.tobytes()

    def _call(self, positions: int, results: int, message: int) -> None:
        """ctypes would swallow an exception."""
        if self.is_idle:
            return
        size = 3 * len(self.atoms)
        x, answer = _doubles(positions, size), _doubles(results, size + 1)
        if (key := self._key + x.tobytes()) not in _last:
            _last.clear()
            try:
                fault = self._calculate(x.reshape(-1, 3), answer)
            except BaseException as error:
                fault = user_code.raised(error)
            if fault:
                text = (CALCULATOR + fault).encode(errors="replace")[: _MESSAGE_SIZE - 1]
                text = text.decode(errors="ignore").encode()  # with no half of a letter
                ctypes.memmove(message, text, len(text))
                return
            _last[key] = answer.copy()
        answer[:] = _last[key]

    def _calculate(self, x: ndarray, answer: ndarray) -> str | None:
        atoms, turn, calculator = self.atoms, self.given.turn, self.calculator
        atoms.positions = x @ turn.T
        stopwatch.call_totals[0] += 1
        if self._is_plain and self._key == _last_atoms[0]:
            # ASE would compare all arrays to find that, which costs more than a small model.
            calculator.atoms, calculator.results = atoms, {}
            calculator.calculate(atoms, ["energy", "forces"], ["positions"])
            forces = np.asarray(calculator.results["forces"], float)
            if calculator.atoms is atoms:  # whose positions will change
                calculator.atoms = atoms.copy()
        else:
            forces = np.asarray(calculator.get_forces(atoms), float)
        _last_atoms[0] = self._key
        # Asking again would compare the atoms again. Forces are the gradient of a free energy.
        known = getattr(calculator, "results", {})
        energy = known.get("free_energy", known.get("energy"))
        energy = calculator.get_potential_energy(atoms) if energy is None else energy
        if forces.shape != x.shape:
            return f"gave forces of shape {forces.shape} for {len(x)} atoms"
        answer[:-1], answer[-1:] = (forces @ turn).ravel(), np.ravel(energy)
        if not np.isfinite(answer).all():
            what = "a force" if np.isfinite(answer[-1]) else "an energy"
            return f"gave {what} that is NaN or infinite"
        answer *= self.model.units.typical_energy  # which is 1 eV
        return None


def _has_only_ases_caching(calculator: Any) -> bool:
    names = ("get_forces", "get_property", "check_state")
    homes = {getattr(getattr(calculator, name, None), "__module__", None) for name in names}
    return homes <= {"ase.calculators.calculator", "ase.calculators.abc"}


def _doubles(address: int, count: int) -> ndarray:
    return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))

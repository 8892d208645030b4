"""Hands LAMMPS the forces of an ASE calculator. Each rank has its own, for the length of a run."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common import stopwatch, user_code
from pyamd.common.errors import CalculatorError
from pyamd.common.structure import Structure
from pyamd.engine.calculator_process import Threads, own_folders, serial_ase
from pyamd.engine.lockstep import Lockstep
from pyamd.engine.model import Model

_MESSAGE_SIZE = 2000  # as in the plugin
_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
MOST_IMAGES = 128  # in a batch, until the calculator has failed on so many
_serving: list["Served"] = []


@contextlib.contextmanager
def serving(calculator: Any, folder: Path, info: dict[Any, Any] | None = None) -> Iterator[None]:
    """The calculator may be None. `info` is that of the user's own Atoms, where they are at hand:
    it can hold objects that cannot be saved.
    """
    if _serving and _serving[-1].calculator is calculator:  # as for each run of a study
        yield
        return
    with Threads() as threads, serial_ase(), own_folders(calculator, folder) as home:
        _serving.append(Served(calculator, threads, home, info or {}))
        try:
            yield
        finally:
            _serving.pop()


def served() -> "Served":
    return _serving[-1]


class Served:
    def __init__(
        self, calculator: Any, threads: Threads, home: Path | None, info: dict[Any, Any]
    ) -> None:
        self.calculator, self.info = calculator, info
        self._threads, self._home = threads, home
        self._is_plain = _has_only_ases_caching(calculator)
        # Forces are the gradient of the free energy, which may come only on request.
        offered = getattr(calculator, "implemented_properties", ())
        self._wanted = ["energy", "forces"] + ["free_energy"] * ("free_energy" in offered)
        self._last_key: bytes | None = None
        self._last: tuple[ndarray, float, ndarray] | None = None  # several instances may ask
        self.has_batches = callable(getattr(calculator, "calculate_many", None))
        self.lockstep = Lockstep(self._answer_many)
        self._most_images = MOST_IMAGES

    def atoms(self, model: Model, structure: Structure, x: ndarray) -> Any:
        assert model.calculator
        atoms = model.calculator.atoms.atoms(structure, x)
        atoms.info.update(self.info)
        return atoms

    def answer(self, atoms: Any, key: bytes | None = None) -> tuple[float, ndarray]:
        """The energy and the forces. Atoms with the same `key` differ only in their positions."""
        has_only_moved = key is not None and key == self._last_key
        if has_only_moved and self._last and self._last[0].tobytes() == atoms.positions.tobytes():
            return self._last[1:]
        self._last_key = None
        stopwatch.call_totals[0] += 1
        with self._calling():
            energy, forces = self._calculate(atoms, has_only_moved)
        _check(atoms, energy, forces)
        self._last_key, self._last = key, (atoms.positions.copy(), energy, forces)
        return energy, forces

    def _answer_many(self, questions: list[tuple[Any, bytes]]) -> list[tuple[float, ndarray]]:
        """A batch that fails may not have fitted the memory, so later ones are half as large.
        One image alone goes the usual way, which tells a true fault.
        """
        answers: list[tuple[float, ndarray]] = []
        while batch := questions[len(answers) :][: self._most_images]:
            try:
                answers += (
                    self._calculate_many([e for e, _ in batch])
                    if batch[1:]
                    else [self.answer(*batch[0])]
                )
            except CalculatorError:
                if len(batch) == 1:
                    raise
                self._most_images = len(batch) // 2
        return answers

    def _calculate_many(self, images: list[Any]) -> list[tuple[float, ndarray]]:
        self._last_key = None
        with self._calling():
            found = zip(images, self.calculator.calculate_many(images), strict=True)
            answers = [(float(np.ravel(e)[0]), np.array(forces, float)) for _, (e, forces) in found]
        for atoms, answer in zip(images, answers, strict=True):
            _check(atoms, *answer)
        stopwatch.call_totals[0] += len(images)
        return answers

    @contextlib.contextmanager
    def _calling(self) -> Iterator[None]:
        place = contextlib.chdir(self._home) if self._home else contextlib.nullcontext()
        try:
            with self._threads.released(), place:
                yield
        except BaseException as error:
            raise CalculatorError(f"the calculator {user_code.raised(error)}") from None

    def _calculate(self, atoms: Any, has_only_moved: bool) -> tuple[float, ndarray]:
        calculator = self.calculator
        if self._is_plain and has_only_moved:
            # ASE would compare all arrays to find that, which costs more than a small model.
            calculator.atoms, calculator.results = atoms, {}
            calculator.calculate(atoms, self._wanted, ["positions"])
            forces = np.array(calculator.results["forces"], float)
            if calculator.atoms is atoms:  # whose positions will change
                calculator.atoms = atoms.copy()
        else:
            # ASE's comparison passes over info, masses and custom arrays.
            if not has_only_moved and getattr(calculator, "results", None):
                calculator.results.clear()
            atoms.calc = calculator
            forces = np.array(calculator.get_forces(atoms), float)
        return float(np.ravel(self._energy(atoms))[0]), forces

    def _energy(self, atoms: Any) -> Any:
        from ase.calculators.calculator import PropertyNotImplementedError

        # Asking for what is known would compare the atoms again.
        known = getattr(self.calculator, "results", {})
        if "free_energy" in self._wanted and "free_energy" not in known:
            try:
                return self.calculator.get_potential_energy(atoms, force_consistent=True)
            except PropertyNotImplementedError:
                self._wanted.remove("free_energy")
        energy = known.get("free_energy", known.get("energy"))
        return self.calculator.get_potential_energy(atoms) if energy is None else energy


class Bridge:
    """Between one instance and the calculator, which sees the atoms as the user had them."""

    def __init__(self, model: Model) -> None:
        assert model.calculator
        self.model, self.user, self.served = model, model.calculator.atoms, served()
        self.function = _Function(functools.partial(self._call, self._evaluate))
        self.bypass = _Function(functools.partial(self._call, self._evaluate_in_step))
        self.is_idle = False  # in a set-up whose forces nobody reads

    def use(self, structure: Structure) -> None:
        self.atoms = self.served.atoms(self.model, structure, np.zeros((len(structure), 3)))
        self._free, self._key = structure.free, structure.ids.tobytes() + structure.cell.tobytes()

    def evaluate_many(self, images: Sequence[ndarray] | ndarray) -> list[tuple[float, ndarray]]:
        """With no part for LAMMPS. They join those of the tasks that run in step with this one."""
        copies = [self.atoms.copy() for _ in images]
        for atoms, x in zip(copies, images, strict=True):
            atoms.positions = self.user.outward(x)
        answers = self.served.lockstep.ask([(each, self._key) for each in copies])
        return [(energy, forces * self._free) for energy, forces in map(self._inward, answers)]

    def _evaluate(self, x: ndarray) -> tuple[float, ndarray]:
        self.atoms.positions = self.user.outward(x)
        return self._inward(self.served.answer(self.atoms, self._key))

    def _evaluate_in_step(self, x: ndarray) -> tuple[float, ndarray]:
        return self.evaluate_many([x])[0]

    def _inward(self, answer: tuple[float, ndarray]) -> tuple[float, ndarray]:
        electronvolt = self.model.units.typical_energy
        return electronvolt * answer[0], electronvolt * self.user.inward(answer[1])

    def _call(
        self,
        evaluate: Callable[[ndarray], tuple[float, ndarray]],
        positions: int,
        results: int,
        message: int,
    ) -> None:
        """ctypes would swallow an exception."""
        if self.is_idle:
            return
        size = 3 * len(self.atoms)
        try:
            energy, forces = evaluate(_doubles(positions, size).reshape(-1, 3))
        except CalculatorError as error:
            text = str(error).encode(errors="replace")[: _MESSAGE_SIZE - 1]
            text = text.decode(errors="ignore").encode()  # with no half of a letter
            ctypes.memmove(message, text, len(text))
            return
        answer = _doubles(results, size + 1)
        answer[:-1], answer[-1] = forces.ravel(), energy


def _check(atoms: Any, energy: float, forces: ndarray) -> None:
    if forces.shape != atoms.positions.shape:
        raise CalculatorError(
            f"the calculator gave forces of shape {forces.shape} for {len(atoms)} atoms"
        )
    if not np.isfinite(energy + forces.sum()):
        what = "a force" if np.isfinite(energy) else "an energy"
        raise CalculatorError(f"the calculator gave {what} that is NaN or infinite")


def _has_only_ases_caching(calculator: Any) -> bool:
    names = ("get_forces", "get_property", "check_state")
    homes = {getattr(getattr(calculator, name, None), "__module__", None) for name in names}
    return homes <= {"ase.calculators.calculator", "ase.calculators.abc"}


def _doubles(address: int, count: int) -> ndarray:
    return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))

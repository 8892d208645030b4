"""Opens LAMMPS with the plugin, and calls the plugin's C interface."""

import contextlib
import ctypes
import functools
import os
import re
from ctypes import byref, c_char_p, c_double, c_int, c_int64
from pathlib import Path
from typing import Any, NamedTuple

import lammps
import numpy as np
from numpy import ndarray

from pyamd._autoload import plugin_folder
from pyamd.common import deadline, stopwatch
from pyamd.common.errors import CalculatorError, Interrupted, PyamdError
from pyamd.common.structure import Structure
from pyamd.engine import c_types, mpi

POTENTIALS = Path(lammps.__file__).parent / "share" / "lammps" / "potentials"
_PYTHON_MODEL = re.compile(r"pair_style .*\bmliap\b.* (unified|mliappy) ")


class LammpsError(PyamdError):
    pass


class Alarm(ctypes.Structure):
    _fields_ = [
        ("distance", c_double),
        ("quiet_distance", c_double),
        ("quiet_until", c_int64),
        ("time_limit", c_double),
    ]


class Reading(ctypes.Structure):
    _fields_ = [
        ("step", c_int64),
        ("oldest_frame", c_int64),
        ("time", c_double),
        ("distance", c_double),
        ("alarmed", c_int64),
    ]


class Restraint(ctypes.Structure):
    _fields_ = [
        ("centre", c_double),
        ("spring", c_double),
        ("wall_spring", c_double),
        ("tube_radius", c_double),
        ("exact", c_int),
        ("rigid_modes", c_int),
    ]


def potential_folders() -> list[Path]:
    named = os.environ.get("LAMMPS_POTENTIALS", "").split(os.pathsep)
    return [*(Path(name) for name in named if name), POTENTIALS]


def open_lammps(comm: mpi.Comm, *arguments: str) -> Any:
    """A silent instance that has the plugin's styles."""
    lmp = lammps.lammps(
        comm=comm, cmdargs=["-screen", "none", "-log", "none", "-nocite", *arguments]
    )
    if not lmp.has_style("fix", "pyamd/watch"):
        loader = Path(plugin_folder()) / "pyamdplugin.so"
        if not loader.exists():
            raise PyamdError(f"the plugin is not in {loader.parent}: install pyamd again")
        built_for = ctypes.CDLL(str(loader)).pyamd_built_for()
        if built_for != lmp.version():
            raise PyamdError(
                f"the plugin was built for LAMMPS {built_for}, but this is LAMMPS "
                f"{lmp.version()}: build it again"
            )
        command(lmp, f'plugin load """{loader}"""')
        lmp._available_styles = None  # the wrapper remembers its last answer
        if not lmp.has_style("fix", "pyamd/watch"):
            raise PyamdError(f"LAMMPS could not load {loader}")
    return lmp


def command(lmp: Any, text: str) -> None:
    try:
        if _PYTHON_MODEL.match(text) and lmp.has_package("PYTHON"):
            from lammps.mliap import activate_mliappy

            activate_mliappy(lmp)
        lmp.command(text)
    except Exception as error:  # the wrapper raises plain Exception
        raise _failure(plain_message(error)) from None


def _failure(message: str) -> Exception:
    by_calculator = c_int()
    if _styles.cache_info().currsize:  # or no calculator has been handed over
        call("calculator_failed", byref(by_calculator))
    return (CalculatorError if by_calculator else LammpsError)(message)


def plain_message(error: Exception) -> str:
    lines = str(getattr(error, "message", error)).strip().splitlines() or ["unknown error"]
    return lines[0].split(": ", 1)[-1].split(" (src/")[0].split(" (pyamd/")[0]


# Python handles a pending signal when the plugin calls this.
_OVERDUE = ctypes.CFUNCTYPE(c_int)(deadline.passed)


@functools.cache
def _styles() -> ctypes.CDLL:
    open_lammps(mpi.SELF).close()  # loads the symbols that the styles need
    library = ctypes.CDLL(str(Path(plugin_folder()) / "pyamd_styles.so"))
    c_types.declare(library)
    library.pyamd_poll_with(_OVERDUE)
    library.pyamd_call_totals(byref(totals := ctypes.POINTER(c_int64)()))
    stopwatch.call_totals = totals
    return library


def call(name: str, *arguments: Any) -> None:
    outcome = getattr(_styles(), "pyamd_" + name)(*arguments)
    if outcome == 2:
        raise Interrupted
    if outcome:
        message = _styles().pyamd_error().decode(errors="replace")
        raise _failure(plain_message(Exception(message)))


def doubles(values: ndarray) -> ndarray:
    return np.ascontiguousarray(values, np.float64)


def close_pairs(structure: Structure, x: ndarray, cutoff: float) -> tuple[ndarray, ndarray]:
    """The index pairs within the cutoff, each once, and the vectors from first to second."""
    count = c_int()
    periodic = np.ascontiguousarray(structure.periodic, np.int8)
    cell = doubles(structure.cell)
    call("find_pairs", len(x), doubles(x), cell, periodic, float(cutoff), byref(count))
    pairs, vectors = np.empty((count.value, 2), np.intc), np.empty((count.value, 3))
    call("take_pairs", pairs, vectors)
    return pairs, vectors


def box(lmp: Any) -> tuple[ndarray, ndarray, ndarray]:
    """The edges as rows, the origin, and which edges are periodic."""
    low, high, xy, yz, xz, periodic, _ = lmp.extract_box()
    tilts = np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]) * lmp.extract_setting("triclinic")
    return np.diag(np.subtract(high, low)) + tilts, np.array(low), np.array(periodic, bool)


def per_atom(lmp: Any, name: str) -> ndarray:
    """In order of id, from an instance on one rank."""
    count = lmp.extract_setting("nlocal")
    order = np.argsort(lmp.numpy.extract_atom("id")[:count])
    return np.array(lmp.numpy.extract_atom(name)[:count])[order]


def forces(lmp: Any) -> ndarray:
    command(lmp, "run 0 post no")
    return per_atom(lmp, "f")


class PairFacts(NamedTuple):
    cutoff: float
    skin: float
    tail_energy: float


def pair_facts(lmp: Any) -> PairFacts:
    call("pair_facts", lmp.lmp, facts := np.zeros(3))
    return PairFacts(*facts.tolist())


def has_pair(style: str) -> bool:
    with contextlib.closing(open_lammps(mpi.SELF)) as lmp:
        return lmp.has_style("pair", style)


def group_bit(lmp: Any, name: str) -> int:
    call("group_bit", lmp.lmp, name.encode(), byref(bit := c_int()))
    return bit.value


def describe() -> dict[str, str]:
    """What is loaded."""
    lmp = open_lammps(mpi.SELF)
    path = c_char_p()
    call("simd", byref(path))
    call("batch_shape", shape := np.zeros(4, np.intc))
    ours = [name for name in lmp.available_styles("fix") if name.endswith("boost")]
    ours += [name for name in lmp.available_styles("pair") if name.endswith("/fast")]
    facts = {
        "lammps": str(lmp.version()),
        "mpi": mpi.library(),
        "instruction_path": (path.value or b"").decode(),
        "replicas_at_once": str(shape[0]),
        "styles": " ".join(ours),
    }
    lmp.close()
    return facts

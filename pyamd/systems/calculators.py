"""From what the user gives as a calculator to one that is ready, on every rank."""

import os
from typing import Any

from pyamd.common import user_code
from pyamd.common.errors import InputError
from pyamd.engine import mpi

# Its cutoff only says which atoms can meet. Elements follow in pair_coeff.
PAIR_STYLE = "pyamd/calculator 6.0"


def given_with(system: Any, options: dict[str, Any]) -> Any:
    """The option, or else the one that is attached to the atoms."""
    if options.get("calculator") is not None:
        if options.get("potential"):
            raise InputError("give --calculator or --potential, not both. A table can be --guide")
        return options["calculator"]
    attached = None if options.get("potential") else getattr(system, "calc", None)
    # One that was read from a file only holds results.
    return None if type(attached).__name__.startswith("SinglePoint") else attached


def reference_to(given: Any) -> str:
    """By which a resumed run finds it, from any folder."""
    if not isinstance(given, str):
        return ""
    path, _, name = given.rpartition(":")
    return f"{os.path.abspath(path)}:{name}"


def built(given: Any) -> Any:
    """All ranks raise if one cannot."""
    calculator, fault = None, None
    try:
        calculator = _build(given)
    except InputError as error:
        fault = str(error)
    if fault := next(filter(None, mpi.WORLD.allgather(fault)), None):
        raise InputError(f"--calculator: {fault}")
    return calculator


def _build(given: Any) -> Any:
    if isinstance(given, str):
        if not given.rpartition(":")[0]:
            raise InputError(f"'{given}' is not FILE.py:NAME")
        given = user_code.load(given)
    if callable(given) and (isinstance(given, type) or not hasattr(given, "get_forces")):
        try:
            given = given()
        except (Exception, SystemExit) as error:
            raise InputError(f"the function that builds it {user_code.raised(error)}") from None
    if not all(hasattr(given, name) for name in ("get_forces", "get_potential_energy")):
        raise InputError(f"an ASE calculator is needed, but this is {type(given).__name__}")
    return given

"""Accelerated molecular dynamics for LAMMPS. See docs/reference/python.md.

Importing this loads neither LAMMPS, MPI nor numpy: `import lammps` imports it to find the plugin.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyamd.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "InputError",
    "PyamdError",
    "Run",
    "akmc",
    "arrhenius",
    "hyper",
    "info",
    "kmc",
    "load",
    "md",
    "parrep",
    "partad",
    "report",
    "resume",
    "run",
    "saddle",
    "splice",
    "tad",
    "tst",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'pyamd' has no attribute '{name}'")
    return getattr(importlib.import_module("pyamd.api"), name)


def __dir__() -> list[str]:
    return __all__

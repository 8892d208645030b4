"""A user's system in a form that any rank, and any later run, can rebuild."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.structure import Structure
from pyamd.common.units import UNITS, Units


@dataclass(frozen=True, eq=False)
class Model:
    source: str
    unit_style: str
    recipe: list[str]
    files: dict[str, bytes]
    forces: list[str]  # the fixes that the script applies, defined after the atoms are in place
    set_aside: list[str]
    warnings: dict[str, str]
    group_bits: dict[str, int]
    structure: Structure
    x: ndarray
    cutoff: float
    pair_style: str
    plain_atoms: bool  # with no bonds or other data, so that pyamd can delete and create them
    divisible: bool  # a region's forces depend on the atoms near it alone
    skin: float | None = None
    faster_style: str | None = None  # checked against the script's own
    skip_frozen_pairs: bool = False
    # A body that nothing holds wanders off, so LAMMPS wraps it round through enough vacuum.
    wraps_through_vacuum: bool = False
    masses: tuple[float, ...] = ()  # by type, from 1

    @property
    def units(self) -> Units:
        return UNITS[self.unit_style]

    def members(self, group: str, structure: Structure) -> ndarray:
        if group not in self.group_bits:
            raise InputError(
                f"there is no group '{group}'. The system has: {', '.join(self.group_bits)}"
            )
        return (structure.groups & np.int64(self.group_bits[group])) != 0

    @contextlib.contextmanager
    def beside_files(self) -> Iterator[None]:
        with tempfile.TemporaryDirectory(prefix="pyamd-") as scratch, contextlib.chdir(scratch):
            for name, content in self.files.items():
                Path(Path(name).name).write_bytes(content)
            yield

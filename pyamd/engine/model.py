"""A user's system in a form that any rank, and any later run, can rebuild."""

import contextlib
import hashlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy import ndarray

from pyamd.common import effort
from pyamd.common.errors import InputError
from pyamd.common.parameters import BATCH
from pyamd.common.structure import Structure
from pyamd.common.units import UNITS, Units
from pyamd.common.user_atoms import UserAtoms
from pyamd.engine import commands

PAIR_TABLE = "pyamd-pairs.eam.alloy"  # among the files
_FORCE_FIELD = ("pair", "bond", "angle", "dihedral", "improper", "kspace")


@dataclass(frozen=True, eq=False)
class Placed:
    """A command, with the lattice and the box that gave its numbers their meaning."""

    text: str
    lattice: str
    low: ndarray
    high: ndarray


@dataclass(frozen=True, eq=False)
class Reference:
    """Plain LAMMPS's answer for the user's files, with the atoms shaken so that forces differ."""

    x: ndarray
    energy: float
    forces: ndarray
    tolerance: float = 1e-7  # of the energy for each atom, in typical bond energies


@dataclass(frozen=True, eq=False)
class Calculation:
    """What is kept of an ASE calculator, and of the atoms as the user gave them to it."""

    reference: str  # FILE.py:NAME, or empty for an object
    name: str  # of its class
    atoms: UserAtoms


@dataclass(frozen=True)
class Noise:
    """Standard deviations, from rounding or from a solver that stops short."""

    force: float = 0.0
    energy: float = 0.0


@dataclass(frozen=True)
class Formation:
    """Of a vacancy, at the cell's temperature and pressure."""

    free_energy: float  # in the host, far from a solute
    error: float
    count: float  # the mean number of vacancies in this cell at equilibrium


@dataclass(frozen=True, eq=False)
class Conditions:
    """What has been found of the cell at one temperature."""

    temperature: float
    pressure: float | None = None  # of a solid that fills its cell
    compressibility: ndarray | None = None  # the strain for each energy density of pressure
    is_relaxed: bool = False  # otherwise the cell is the user's
    formation: Formation | None = None
    formation_note: str = ""  # why there is none


@dataclass(frozen=True, eq=False)
class Model:
    source: str
    unit_style: str
    recipe: list[str]  # reads LAMMPS's own record of the atoms, and sets the force field
    files: dict[str, bytes]
    forces: list[str]  # the script's fixes that are part of the model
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
    placed: list[Placed] = field(default_factory=list)  # those fixes, and their regions
    reference: Reference | None = None  # a part that was cut from a system has none
    tail_energy: float = 0.0
    assumed: list[str] = field(default_factory=list)  # where the files were silent
    single_precision: bool = False  # of the fast EAM styles' forces in trajectories
    is_costly: bool = False  # only the count of force calls matters
    calculator: Calculation | None = None
    noise: Noise = Noise()
    is_rough: bool = False  # ripples, far finer than a vibration, spoil its curvature
    longest_timestep: float | None = None  # that its vibrations allow
    has_molecules: bool = False  # that turn freely, so that only bonds tell states apart
    guide: "Guide | None" = None
    is_guide: bool = False
    user: UserAtoms = field(default_factory=UserAtoms)
    has_coarse_energy: bool = False  # so that its differences are integrals of the forces
    barostat: ndarray | None = None  # the script's pressure along each axis; NaN for a fixed one
    conditions: Conditions | None = None
    has_batch: bool = False  # replicas may run in the lanes of a vector

    @property
    def units(self) -> Units:
        return UNITS[self.unit_style]

    @property
    def has_fast_eam(self) -> bool:
        return (self.faster_style or "").endswith("/fast")

    @property
    def has_pair_table(self) -> bool:
        """The fast EAM style stands in for a pair potential."""
        return self.has_fast_eam and PAIR_TABLE in self.files

    @property
    def effort(self) -> effort.Effort:
        if self.is_costly:
            return effort.GUIDED if self.guide else effort.COSTLY
        return effort.FAST_EAM if self.has_fast_eam else effort.CHEAP

    @property
    def replica_cost(self) -> float:
        """Of a step where many trajectories can run at once, in steps of one alone."""
        return BATCH.step_cost if self.has_batch else 1.0

    @property
    def fingerprint(self) -> str:
        """Of the potential: its commands, with each file's content in place of its name."""
        digest = hashlib.sha256(self.unit_style.encode())
        for line in self.recipe:
            if line.partition("_")[0] in _FORCE_FIELD:
                for word in commands.split(line):
                    digest.update(self.files.get(word) or _canonical(word).encode())
        return digest.hexdigest()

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


@dataclass(frozen=True, eq=False)
class Guide:
    """A cheap potential for the same atoms."""

    model: Model
    types: tuple[int, ...]  # its own, for each of the user's; and their charges
    charges: tuple[float, ...]
    force_error: float = 0.0  # on the shaken structure, over the size of the user's forces

    def structure_of(self, structure: Structure) -> Structure:
        return replace(
            structure,
            types=np.array(self.types)[structure.types - 1],
            charges=np.array(self.charges)[structure.types - 1],
            groups=np.ones_like(structure.groups),
            elements=self.model.structure.elements,
        )


def _canonical(word: str) -> str:
    try:
        return f"{float(word)} "
    except ValueError:
        return word.removesuffix("/opt").removesuffix("/omp").removesuffix("/fast") + " "

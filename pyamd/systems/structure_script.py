"""The script that joins a structure to its EAM tables, and what had to be assumed to write it."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase.data import atomic_masses, chemical_symbols
from ase.io import jsonio
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.options import SystemOptions
from pyamd.common.user_atoms import UserAtoms
from pyamd.systems import calculators, elements, geometry
from pyamd.systems.configuration import NEB_LIST, Configuration
from pyamd.systems.lammps_frame import lammps_frame
from pyamd.systems.tables import Potential, read_potential

DATA = "structure.data"
VACUUM = 4.0  # Å: an empty layer this wide is not a gap between lattice planes
_ANY_ELEMENT = Potential(
    calculators.PAIR_STYLE, dict.fromkeys(chemical_symbols[1:], Path("elements"))
)


@dataclass(frozen=True)
class StructureScript:
    text: str
    assumed: list[str]
    user: UserAtoms
    x: ndarray  # in LAMMPS's frame, and not wrapped


def script_for(
    atoms: Configuration, options: SystemOptions, folders: list[Path]
) -> StructureScript:
    """It reads a data file, which this writes into the working directory."""
    if atoms.kind == NEB_LIST:
        raise InputError("a list of positions for neb can be an end state, but not the system")
    if not (options.potential or options.calculator):
        raise InputError(
            "a structure needs an EAM table or an ASE calculator: give --potential FILE or "
            "--calculator FILE.py:NAME, or write a LAMMPS script"
        )
    if atoms.doubt:
        raise InputError(f"the {atoms.kind} cannot be the system: {atoms.doubt}")
    potential = _ANY_ELEMENT if options.calculator else read_potential(options.potential, folders)
    assumed = list(atoms.assumed)
    types, names, masses = _types(atoms, potential, options.elements, assumed)
    periodic = _boundary(atoms, options.boundary, assumed)
    if options.calculator:
        numbers = [chemical_symbols.index(name) for name in names if name in elements.SYMBOLS]
        masses = dict(enumerate(atomic_masses[numbers].tolist(), start=1)) | masses
    else:
        assumed.append(f"By its layout, the potential is one for pair_style {potential.style}.")
    ids = np.arange(1, len(types) + 1) if atoms.ids is None else atoms.ids
    if ids.min() < 1:
        ids = ids - ids.min() + 1
        assumed.append("Atom ids count from 1, and the file's were raised to do so.")
    atoms = _unwrapped(atoms, periodic, assumed)
    frame = lammps_frame(atoms, periodic)
    x, held = atoms.x @ frame.turn, frame.held
    write_data(x, ids, types, frame.cell, frame.origin, frame.periodic, len(names))
    lines = [
        "units metal",
        boundary_line(frame.periodic),
        f"read_data {DATA}",
        *potential.lines(names),
        *(f"mass {kind} {mass}" for kind, mass in masses.items()),  # a table sets its own
    ]
    for axes in np.unique(held[held.any(1)], axis=0):
        group = "frozen" if axes.all() else "held_" + "".join(np.array([*"xyz"])[axes])
        lines.append(f"group {group} id " + " ".join(map(str, ids[(held == axes).all(1)])))
        if not axes.all():
            lines.append(f"fix {group} {group} setforce " + " ".join(np.where(axes, "0", "NULL")))
    user = UserAtoms(
        frame.turn,
        frame.edges,
        np.zeros((3, 3)) if atoms.cell is None else atoms.cell,
        None if atoms.cell is None else np.zeros(3) if atoms.origin is None else atoms.origin,
        ids,
        {name: values for name, values in atoms.arrays.items() if name != "masses"},
        atoms.info,
        jsonio.encode([each.todict() for each in atoms.constraints]),
    )
    return StructureScript("\n".join(lines), assumed, user, x)


def _types(
    atoms: Configuration, potential: Potential, given: str | None, assumed: list[str]
) -> tuple[ndarray, list[str], dict[int, float]]:
    """Each atom's type, each type's element, and the masses that the file gives."""
    count = len(atoms.x)
    known = [each for each in (atoms.types, atoms.symbols, atoms.masses) if each is not None]
    keys = list(zip(*known, strict=True)) if known else [()] * count
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys), start=1)}
    types = np.array([numbers[key] for key in keys])
    if atoms.types is not None and len(numbers) == len(set(atoms.types)) and atoms.types.min() > 0:
        types = atoms.types
    first = {int(kind): int(atom) for kind, atom in zip(*np.unique(types, True), strict=True)}
    masses = (
        {k: float(atoms.masses[i]) for k, i in first.items()} if atoms.masses is not None else {}
    )
    names: dict[int, str | None]
    if given:
        words = re.findall(r"[^\s,]+", given)
        if len(words) < max(first):
            raise InputError(f"--elements names {len(words)}, but the file has {max(first)} types")
        names = {kind: words[kind - 1] for kind in first}
    elif atoms.symbols is not None:
        names = {kind: str(atoms.symbols[atom]) for kind, atom in first.items()}
    else:
        names = {kind: elements.by_mass(masses[kind]) if masses else None for kind in first}
        reason = "By mass"
        if len(first) == len(potential.tables) == 1 and not any(names.values()):
            names = dict.fromkeys(first, next(iter(potential.tables)))
            reason = "As the table has no other"
        if unknown := [str(kind) for kind, name in names.items() if name is None]:
            raise InputError(
                f"the {atoms.kind} does not say which element type {' and '.join(unknown)} is. "
                "Give the elements of its types in order, as in "
                f"--elements {'Ni,H' if potential is _ANY_ELEMENT else ','.join(potential.tables)}"
            )
        said = ", ".join(f"type {kind} is {name}" for kind, name in names.items())
        assumed.append(f"{reason}, {said}: --elements names them.")
    unused = names[min(names)]
    return types, [str(names.get(kind, unused)) for kind in range(1, max(names) + 1)], masses


def _boundary(atoms: Configuration, given: str | None, assumed: list[str]) -> ndarray:
    if given is not None:
        letters = re.sub(r"[\s,]", "", given.lower())
        if not re.fullmatch("[pfsm]{3}", letters):
            raise InputError(
                f"--boundary takes p or f for each of x, y and z, as in ppf, not '{given}'"
            )
        periodic = np.array([letter == "p" for letter in letters])
        if periodic.any() and (atoms.cell is None or not atoms.cell[periodic].any(1).all()):
            raise InputError(f"--boundary {given} needs a cell, and the {atoms.kind} has none")
        return periodic
    if atoms.periodic is not None:
        return atoms.periodic
    if atoms.cell is None:
        assumed.append(f"The {atoms.kind} has no cell, so the boundary is open on all sides.")
    else:
        assumed.append(
            f"The {atoms.kind} has no boundary, so it is periodic in x, y and z. For a slab, give "
            "--boundary ppf."
        )
    return np.full(3, atoms.cell is not None)


def boundary_line(periodic: ndarray) -> str:
    return "boundary " + " ".join("p" if each else "m" for each in periodic)


def _unwrapped(atoms: Configuration, periodic: ndarray, assumed: list[str]) -> Configuration:
    """Across the faces that the file may have had as periodic, and that are open."""
    x, cell = atoms.x, atoms.cell
    if cell is None or np.linalg.matrix_rank(cell) < 3:
        return atoms
    for axis in np.flatnonzero(~periodic & (True if atoms.periodic is None else atoms.periodic)):
        gap, joined = geometry.widest_gap(cell, x, int(axis))
        if gap > VACUUM and not np.array_equal(joined, x):
            x = joined
            assumed.append(f"Atoms that were wrapped in {'xyz'[axis]} were put back with the rest.")
    return replace(atoms, x=x)


def write_data(
    x: ndarray,
    ids: ndarray,
    types: ndarray,
    cell: ndarray,
    origin: ndarray,
    periodic: ndarray,
    type_count: int,
) -> None:
    cell = cell.copy()
    for axis in np.flatnonzero(~periodic):
        room = 1 / np.linalg.norm(cell[axis])
        origin, cell[axis] = geometry.widened(cell, origin, x, axis, room)
    with open(DATA, "w") as data:
        print(f"structure\n\n{len(x)} atoms\n{type_count} atom types", file=data)
        for low, high, name in zip(origin, origin + np.diag(cell), "xyz", strict=True):
            print(low, high, f"{name}lo {name}hi", file=data)
        if np.tril(cell, -1).any():
            print(cell[1, 0], cell[2, 0], cell[2, 1], "xy xz yz", file=data)
        print("\nAtoms\n", file=data)
        np.savetxt(data, np.column_stack([ids, types, x]), "%d %d %.17g %.17g %.17g")

"""The script that joins a structure to its EAM tables, and what had to be assumed to write it."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols
from ase.io import jsonio
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.options import SystemOptions, charges_given
from pyamd.common.user_atoms import UserAtoms
from pyamd.systems import calculators, elements, geometry, supercell
from pyamd.systems.configuration import NEB_LIST, Configuration
from pyamd.systems.force_field import ForceField
from pyamd.systems.lammps_frame import lammps_frame
from pyamd.systems.tables import Potential, find, read_potential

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
            "a structure needs a potential or an ASE calculator: give --potential FILE or "
            "--calculator FILE.py:NAME, or write a LAMMPS script"
        )
    if atoms.doubt:
        raise InputError(f"the {atoms.kind} cannot be the system: {atoms.doubt}")
    field = None if options.calculator else _force_field(options.potential, folders)
    is_table = not (options.calculator or field)
    potential = read_potential(options.potential, folders) if is_table else _ANY_ELEMENT
    assumed, given = list(atoms.assumed), options.elements
    periodic = _boundary(atoms, options.boundary, assumed)
    given = None if field and atoms.symbols is not None else given  # then it orders the types
    if supercell.is_wanted(atoms, options):
        types, names, _ = _types(atoms, potential, given, assumed)
        atoms = replace(atoms, symbols=np.array(names)[types - 1], assumed=assumed)
        atoms = supercell.built(atoms, periodic, options)
        assumed, given = atoms.assumed, None
    types, names, masses = _types(atoms, potential, given, assumed)
    if field and (atoms.symbols is not None and atoms.types is None):
        order = field.order(list(dict.fromkeys(names)), options.elements, assumed)
        numbers = np.array([order.index(name) + 1 for name in names])
        types, names = numbers[types - 1], order
        masses = {int(numbers[kind - 1]): mass for kind, mass in masses.items()}
    if is_table:
        assumed.append(f"By its layout, the potential is one for pair_style {potential.style}.")
    else:
        usual = (atomic_masses[atomic_numbers.get(name, 0)].item() for name in names)
        masses = dict(enumerate(usual, start=1)) | masses
    ids = np.arange(1, len(types) + 1) if atoms.ids is None else atoms.ids
    if ids.min() < 1:
        ids = ids - ids.min() + 1
        assumed.append("Atom ids count from 1, and the file's were raised to do so.")
    atoms = _unwrapped(atoms, periodic, assumed)
    frame = lammps_frame(atoms, periodic)
    x, held = atoms.x @ frame.turn, frame.held
    states = atoms.oxidation | charges_given(options.charge)
    ions = np.array([states.get(name, 0.0) for name in names])[types - 1]
    charges = atoms.arrays.get("initial_charges", ions) if field and field.needs_charges else None
    write_data(x, ids, types, frame.cell, frame.origin, frame.periodic, len(names), charges)
    lines = field.opening("metal") if field else ["units metal"]
    lines += ["atom_style charge"] * (charges is not None)
    lines += [boundary_line(frame.periodic), f"read_data {DATA}"]
    weights = [f"mass {kind} {mass}" for kind, mass in masses.items()]
    if field:
        lines += [*weights, *field.labels(names), *field.lines()]
    else:
        lines += [*potential.lines(names), *weights]  # a table sets its own
    for axes in np.unique(held[held.any(1)], axis=0):
        group = "frozen" if axes.all() else "held_" + "".join(np.array([*"xyz"])[axes])
        lines.append(f"group {group} id " + " ".join(map(str, ids[(held == axes).all(1)])))
        if not axes.all():
            lines.append(f"fix {group} {group} setforce " + " ".join(np.where(axes, "0", "NULL")))
    arrays = {name: values for name, values in atoms.arrays.items() if name != "masses"}
    user = UserAtoms(
        frame.turn,
        frame.edges,
        np.zeros((3, 3)) if atoms.cell is None else atoms.cell,
        None if atoms.cell is None else np.zeros(3) if atoms.origin is None else atoms.origin,
        ids,
        arrays | ({"oxidation_state": ions} if ions.any() else {}),
        atoms.info,
        jsonio.encode([each.todict() for each in atoms.constraints]),
    )
    return StructureScript("\n".join(lines), assumed, user, x)


def _force_field(names: tuple[str, ...], folders: list[Path]) -> ForceField | None:
    field = ForceField.read(find(names[0], folders)) if len(names) == 1 else None
    if field and field.has_atoms:
        raise InputError(
            f"--potential: '{names[0]}' makes its own atoms. Give it as the system, or keep only "
            "its force-field lines"
        )
    return field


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
    charges: ndarray | None = None,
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
        numbers = x if charges is None else np.column_stack([charges, x])
        layout = "%d %d" + " %.17g" * numbers.shape[1]
        np.savetxt(data, np.column_stack([ids, types, numbers]), layout)

"""Knows a file by its content, and reads the structures among them."""

import json
import re
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.systems import files, lammps_files
from pyamd.systems.configuration import Configuration, lammps_frame
from pyamd.systems.elements import SYMBOLS

_LAMMPS_READERS: dict[str, Callable[[str], Configuration]] = {
    "LAMMPS data": lammps_files.read_data,
    "dump": lammps_files.read_dump,
    "yaml dump": lammps_files.read_yaml_dump,
    "cfg": lammps_files.read_cfg,
    "xyz": lammps_files.read_numbered_xyz,
    "neb list": lammps_files.read_neb_list,
}
_READ = ("initial_magmoms", "initial_charges", "tags")  # by calculators
_NUMBER = r"[ \t]*[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_VECTOR = rf"\s*{_NUMBER}(?:[ \t]{_NUMBER}){{2}}[ \t]*(?:[#!].*)?\n"
_MARKS = {
    "dump": r"(?m)^ITEM: NUMBER OF ATOMS",
    "yaml dump": r"(?m)^creator: LAMMPS",
    "cfg": r"(?m)^\s*Number of particles\s*=",
    "cif": r"(?m)^\s*_(cell_length_a|atom_site_)",
    "vasp": rf"\A.*\n(?:{_VECTOR}|\s*{_NUMBER}[ \t]*(?:[#!].*)?\n)(?:{_VECTOR}){{3}}",
    "eon": rf"\A.*\n.*\n(?:{_VECTOR}){{2}}.*\n.*\n\s*\d+\s*\n",
}
_SCRIPT = (
    r"(?m)^\s*(units|include|jump|read_data|read_restart|create_box|pair_style|variable|lattice)\s"
)
# Only for a file whose content is damaged, so that the message is about its format.
_NAMES = {
    "extxyz": r".*\.(ext)?xyz",
    "cif": r".*\.cif",
    "eon": r".*\.con",
    "vasp": r".*\.(vasp|poscar)|(poscar|contcar).*",
    "LAMMPS data": r".*\.(data|lmpdat|lammps-data)|data\..*",
    "dump": r".*\.(dump|lammpstrj)|dump\..*",
    "proteindatabank": r".*\.pdb",
}


def read(path: Path, expects_structure: bool) -> Configuration | str | None:
    """A structure, the text of a script, or None for a restart file."""
    data = files.read_bytes(path)
    if data.startswith(b"LammpS RestartT"):
        return None
    is_binary_dump = data[8:12] == b"DUMP" and data[7] == 0xFF
    text = "" if is_binary_dump else files.text_of(data, path)
    kind = "binary dump" if is_binary_dump else _format_of(path, text)
    if kind == "script" or not (kind or expects_structure):
        return text
    try:
        if is_binary_dump:
            return lammps_files.read_binary_dump(data).in_order_of_id()
        if kind in _LAMMPS_READERS:
            return _LAMMPS_READERS[kind](text).in_order_of_id()
        return _through_ase(path, text, kind)
    except (ValueError, LookupError, OverflowError) as error:
        reason = str(error) if not isinstance(error, LookupError) else "a part of it is missing"
        raise InputError(
            f"cannot read '{path}' as a structure ({kind or 'unknown format'}): {reason}"
        ) from None


def _format_of(path: Path, text: str) -> str | None:
    if files.is_lammps_data(text):
        return "LAMMPS data"
    head = text[:20000]
    rows = lammps_files.rows_of(head.rpartition("\n")[0])
    marked = next((kind for kind, mark in _MARKS.items() if re.search(mark, head)), None)
    if len(rows) > 1 and len(rows[0]) == 1 and rows[0][0].isdigit() and marked != "vasp":
        return _counted_format(int(rows[0][0]), rows[1:])
    if marked or re.search(_SCRIPT, text):
        return marked or "script"
    name = files.plain_name(path).lower()
    return next((kind for kind, pattern in _NAMES.items() if re.fullmatch(pattern, name)), None)


def _counted_format(count: int, rows: list[list[str]]) -> str:
    """Of a file that begins with its number of atoms."""
    firsts = [row[0] for row in rows[:count]]
    if all(map(str.isdigit, firsts)) and len(set(firsts)) == len(firsts) and len(rows[0]) > 3:
        return "neb list"
    numbered = rows[min(1, len(rows) - 1)][0].isdigit()
    return "xyz" if numbered and "properties=" not in " ".join(rows[0]).lower() else "extxyz"


def _through_ase(path: Path, text: str, kind: str | None) -> Configuration:
    import ase.io

    named, assumed = True, list[str]()
    if kind == "vasp":
        text, named, assumed = _poscar(text)
    elif kind in ("extxyz", "eon"):
        text = _without_stray_blank_lines(text, kind)
    try:
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            copy = Path(scratch) / files.plain_name(path)
            copy.write_bytes(text.encode("ascii", "replace"))  # ASE reads by the locale
            atoms = ase.io.read(copy, format=kind, parallel=False)
    except Exception as error:  # ASE's readers raise whatever they trip over
        raise ValueError(str(error) or "it ends too early") from None
    sites = atoms.info.get("occupancy", {}).values() if kind == "cif" else ()
    if any(sum(site.values()) < 0.999 or len(site) > 1 for site in sites):
        raise InputError(f"'{path}' has partly occupied sites, so its atoms are ambiguous")
    if kind == "extxyz" and (frames := len(re.findall(r"(?m)^\s*\d+\s*$", text))) > 1:
        assumed = [f"The last of {frames} frames is taken."]
    names = {"vasp": "POSCAR", "eon": "con file", "cif": "CIF file", "extxyz": "xyz file"}
    found = replace(from_atoms(atoms, names.get(kind or "", "file")), assumed=assumed)
    if kind in ("vasp", "eon", "cif") or (kind == "extxyz" and "pbc=" not in text[:5000].lower()):
        found = replace(found, periodic=None)
    return found if named else replace(found, symbols=None, types=atoms.numbers)


def _poscar(text: str) -> tuple[str, bool, list[str]]:
    """Without the velocities that end a CONTCAR; and whether it names its elements."""
    title, *lines = text.split("\n")
    lines, named, assumed = [line for line in lines if line.strip()], True, []
    if lines[4].split()[0].isdigit():  # as before VASP 5
        species = len(re.findall(r"\d+", re.split("[!#]", lines[4])[0]))
        named = len(title.split()) >= species and set(title.split()[:species]) <= SYMBOLS
        from ase.data import chemical_symbols

        lines.insert(
            4, " ".join(title.split()[:species] if named else chemical_symbols[1:][:species])
        )
        assumed = [f"The elements are those of the title: {lines[4]}."] * named
    atoms = sum(map(int, re.split("[!#]", lines[5])[0].split()))
    end = 7 + (lines[6].strip()[0] in "sS") + atoms
    return "\n".join([title, *lines[:end], ""]), named, assumed


def _without_stray_blank_lines(text: str, kind: str) -> str:
    """Blank lines mean something only in these formats' comment lines."""
    if kind == "extxyz":
        lines = text.lstrip().split("\n")
        pairs = zip(["", *lines], lines, strict=False)
        kept = [line for before, line in pairs if line.strip() or before.strip().isdigit()]
    else:
        lines = text.split("\n")
        kept = lines[:6] + [line for line in lines[6:] if line.strip()]
    return "\n".join(kept) + "\n"


def from_atoms(atoms: Any, kind: str) -> Configuration:
    if any(atoms.pbc & ~atoms.cell.array.any(1)):
        raise InputError("the structure is periodic along an edge that has no length")
    turn, cell = np.eye(3), None
    if atoms.cell.any():
        finite = np.isfinite(atoms.cell.array).all()
        turn, cell = lammps_frame(atoms.cell.complete().array if finite else atoms.cell.array)
    held, doubt = np.zeros((len(atoms), 3), bool), None
    if "mobile" in atoms.arrays:  # as in pyamd's own frames
        held[atoms.arrays["mobile"] == 0] = True
    for constraint in atoms.constraints:
        if (axes := _held_axes(constraint, atoms.cell.complete().array, turn)) is None:
            doubt = (
                f"pyamd holds atoms along x, y and z only, so it cannot keep its constraint "
                f"{type(constraint).__name__}"
            )
        else:
            held[constraint.index] |= axes
    symbols, origin = np.array(atoms.get_chemical_symbols()), atoms.info.get("Origin")
    info = {k: v.item() if isinstance(v, np.generic) else v for k, v in atoms.info.items()}
    return Configuration(
        kind,
        atoms.positions @ turn,
        atoms.arrays.get("id"),
        atoms.arrays.get("type") if "X" in symbols or "id" in atoms.arrays else None,
        None if "X" in symbols else symbols,
        atoms.arrays.get("masses", atoms.arrays.get("mass")),
        cell,
        np.asarray(origin, float) @ turn if np.shape(origin) == (3,) else None,
        atoms.pbc.copy(),
        held,
        doubt=doubt,
        turn=turn,
        per_atom={name: atoms.arrays[name].copy() for name in _READ if name in atoms.arrays},
        info=json.dumps({str(k): v for k, v in info.items() if isinstance(v, str | int | float)}),
    ).in_order_of_id()


def _held_axes(constraint: Any, cell: ndarray, turn: ndarray) -> ndarray | None:
    """In LAMMPS's frame, if the constraint comes to that."""
    match type(constraint).__name__:
        case "FixAtoms":
            return np.ones(3, bool)
        case "FixScaled":
            free = cell[~np.asarray(constraint.mask, bool)]
        case "FixCartesian":
            free = np.eye(3)[~np.asarray(constraint.mask, bool)]
        case "FixedLine":
            free = np.array([constraint.dir])
        case "FixedPlane":
            free = np.eye(3) - np.outer(constraint.dir, constraint.dir)
        case _:
            return None
    shares = np.diag(np.linalg.pinv(free @ turn, 1e-9) @ free @ turn)
    return shares < 0.5 if np.allclose(shares, shares.round(), atol=1e-8) else None

"""Reads structures through ASE, once what it would trip over has been taken out of their text.

A damaged file raises ValueError or LookupError.
"""

import contextlib
import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pyamd.systems import elements, files
from pyamd.systems.configuration import FULL, Configuration, from_atoms


def format_of(path: Path) -> str | None:
    """As ASE tells it, from the name or the first bytes."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    try:
        kind = filetype(str(path.absolute()))
    except (UnknownFileTypeError, OSError, EOFError):
        return None
    return kind if kind in ioformats and ioformats[kind].can_read else None


def read_file(path: Path, kind: str | None, index: str = "-1") -> Configuration:
    return from_atoms(_atoms(path, kind, index), "file")


def read_text(path: Path, text: str, kind: str) -> Configuration:
    return from_atoms(_atoms_in(text, kind, path), "file")


def read_xyz(text: str) -> Configuration:
    lines = text.lstrip().split("\n")
    # A blank line means something only as a comment.
    pairs = zip(["", *lines], lines, strict=False)
    lines = [line for before, line in pairs if line.strip() or before.strip().isdigit()]
    start, frames = 0, 1
    while (end := start + int(lines[start]) + 2) < len(lines) and lines[end].strip().isdigit():
        start, frames = end, frames + 1
    head, rows, labels = lines[start : start + 2], lines[start + 2 : end], None
    if not re.search(r'(?i)properties\s*=\s*"?(?!"?species:)', head[1]):
        labels, rests = zip(*(row.split(None, 1) for row in rows), strict=True)
        rows = [f"X {rest}" for rest in rests]
    atoms = _atoms_in("\n".join([*head, *rows, *lines[end:], ""]), "extxyz")
    found = last_of(_labelled(atoms, labels, "xyz file"), frames)
    return found if "pbc=" in head[1].lower() else replace(found, periodic=None)


def read_vasp(text: str) -> Configuration:
    """A POSCAR, a CONTCAR or an XDATCAR."""
    title, *lines = text.split("\n")
    lines, assumed = [line for line in lines if line.strip()], []
    names = re.split("[!#]", lines[4])[0].split()
    if names[0].isdigit():  # as before VASP 5
        lines.insert(4, "")
        names = title.split()[: len(names)]
        if (
            len(names) == len(re.split("[!#]", lines[5])[0].split())
            and {*names} <= elements.SYMBOLS
        ):
            assumed = [f"The elements are those of the title: {' '.join(names)}."]
        else:
            names = []
    counts = [int(each) for each in re.split("[!#]", lines[5])[0].split()]
    labels = np.repeat(names[: len(counts)] or np.arange(1, len(counts) + 1).astype(str), counts)
    lines = [" ".join("H" * len(counts)) if line == lines[4] else line for line in lines]
    if frames := sum("configuration=" in line.replace(" ", "") for line in lines):
        atoms = _atoms_in("\n".join([title, *lines, ""]), "vasp-xdatcar")
    else:  # without the velocities that end a CONTCAR
        end = 7 + (lines[6].strip()[0] in "sS") + sum(counts)
        atoms = _atoms_in("\n".join([title, *lines[:end], ""]), "vasp")
    found = _labelled(atoms, labels.tolist(), "POSCAR")
    return last_of(replace(found, periodic=None, assumed=assumed + found.assumed), frames)


def read_con(text: str) -> Configuration:
    lines = text.split("\n")
    kept = lines[:6] + [line for line in lines[6:] if line.strip()]
    return replace(from_atoms(_atoms_in("\n".join([*kept, ""]), "eon"), "con file"), periodic=None)


def read_cif(text: str) -> Configuration:
    atoms = _atoms_in(text, "cif", store_tags=True)
    tags = {key: atoms.info.pop(key) for key in [*atoms.info] if key.startswith("_")}
    by_kind, oxidation = atoms.info.pop("occupancy", {}), {}
    sites = [by_kind.get(str(kind), {}) for kind in atoms.arrays.get("spacegroup_kinds", ())]
    is_partial = any(len(site) > 1 or min(site.values(), default=1) < FULL for site in sites)
    for label in np.ravel(tags.get("_atom_site_type_symbol", [])).astype(str):
        if ion := re.fullmatch(r"([A-Za-z]+)([\d.]*)([+-])", label):
            oxidation[ion[1].capitalize()] = float(ion[3] + (ion[2] or "1"))
    listed = (np.ravel(tags.get(f"_atom_type_{e}", [])) for e in ("symbol", "oxidation_number"))
    for label, state in zip(*listed, strict=False):
        with contextlib.suppress(ValueError):  # it may be unknown
            oxidation[elements.of_label(str(label))] = float(state)
    found = replace(from_atoms(atoms, "CIF file"), periodic=None, oxidation=oxidation)
    return replace(found, occupancies=sites) if is_partial else found


def read_cfg(text: str) -> Configuration:
    """Its element is C unless the dump was told otherwise, so the masses are trusted instead."""
    frame = text[text.rindex("Number of particles") :]
    atoms, unit = _atoms_in(frame, "cfg"), re.search(r"(?m)^\s*A\s*=\s*(\S+)", frame)
    if (scale := float(unit[1]) if unit else 1.0) == 10:  # so LAMMPS writes unwrapped positions
        atoms.positions = 10 * atoms.positions - 4.5 * atoms.cell.array.sum(0)
    else:  # ASE ignores the unit
        atoms.set_cell(scale * atoms.cell.array, scale_atoms=True)
    if set(atoms.symbols) == {"C"}:
        atoms.numbers[:] = 0
    found = replace(from_atoms(atoms, "cfg file"), periodic=None)
    return last_of(found, text.count("Number of particles"))


def last_of(found: Configuration, frames: int) -> Configuration:
    notes = [f"The last of {frames} frames is taken."] * (frames > 1)
    return replace(found, assumed=notes + found.assumed)


def _labelled(atoms: Any, labels: Any, kind: str) -> Configuration:
    """ASE knows only elements, but files also have type numbers, isotopes and names like Fe2."""
    if labels is None:
        return from_atoms(atoms, kind)
    if all(map(str.isdigit, labels)):
        atoms.numbers[:], atoms.arrays["type"] = 0, np.array(labels, int)
        return from_atoms(atoms, kind)
    symbols = {label: elements.of_label(label) for label in dict.fromkeys(labels)}
    atoms.symbols = [symbols[label] for label in labels]
    if symbols.keys() & elements.ISOTOPES and not atoms.has("masses"):
        pairs = zip(labels, atoms.get_masses(), strict=True)
        atoms.set_masses([elements.ISOTOPES.get(label, mass) for label, mass in pairs])
    notes = [
        f"The label {label} is taken for {symbol}"
        + f", of mass {elements.ISOTOPES.get(label)}" * (label in elements.ISOTOPES)
        + "."
        for label, symbol in symbols.items()
        if label.capitalize() != symbol
    ]
    found = from_atoms(atoms, kind)
    return replace(found, assumed=found.assumed + notes[:12])


def _atoms_in(text: str, kind: str, path: Path = Path("structure"), **options: Any) -> Any:
    with tempfile.TemporaryDirectory(prefix="pyamd-") as scratch:
        (copy := Path(scratch) / files.plain_name(path)).write_text(text, errors="replace")
        return _atoms(copy, kind, **options)


def _atoms(path: Path, kind: str | None, index: str = "-1", **options: Any) -> Any:
    import ase.io

    try:
        with warnings.catch_warnings(action="ignore"):
            found = ase.io.read(
                path, index, kind, parallel=False, do_not_split_by_at_sign=True, **options
            )
            return found[-1] if isinstance(found, list) else found
    except Exception as error:  # ASE's readers raise whatever they trip over
        is_bare = isinstance(error, KeyError) and str(error).strip("'").isalnum()
        reason = f"ASE does not know {error}" if is_bare else str(error)
        raise ValueError(reason or "it ends too early") from None

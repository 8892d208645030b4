"""Knows a file by its content, and hands the structures among them to their readers."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path

from pyamd.common.errors import InputError
from pyamd.systems import ase_files, files, lammps_files
from pyamd.systems.configuration import Configuration

_READERS: dict[str, Callable[[str], Configuration]] = {
    "extxyz": ase_files.read_xyz,
    "vasp": ase_files.read_vasp,
    "vasp-xdatcar": ase_files.read_vasp,
    "eon": ase_files.read_con,
    "cif": ase_files.read_cif,
    "cfg": ase_files.read_cfg,
    "lammps-data": lammps_files.read_data,
    "lammps-dump-text": lammps_files.read_dump,
    "yaml dump": lammps_files.read_yaml_dump,
    "neb list": lammps_files.read_neb_list,
}
_NUMBER = r"[ \t]*[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_VECTOR = rf"\s*{_NUMBER}(?:[ \t]{_NUMBER}){{2}}[ \t]*(?:[#!].*)?\n"
_MARKS = {
    "lammps-dump-text": r"(?m)^ITEM: NUMBER OF ATOMS",
    "yaml dump": r"(?m)^creator: LAMMPS",
    "cfg": r"(?m)^\s*Number of particles\s*=",
    "cif": r"(?m)^\s*_(cell_length_a|atom_site_)",
    "vasp": rf"\A.*\n(?:{_VECTOR}|\s*{_NUMBER}[ \t]*(?:[#!].*)?\n)(?:{_VECTOR}){{3}}",
    "eon": rf"\A.*\n.*\n(?:{_VECTOR}){{2}}.*\n.*\n\s*\d+\s*\n",
}
_SCRIPT = (
    r"(?m)^[ \t]*(include|jump|read_data|read_restart|create_box|pair_style|atom_style|variable"
    r"|units[ \t]+(metal|real|lj)|lattice[ \t]+[a-z]+)\s"
)
# Only for a file whose content is damaged, so that the message is about its format.
_NAMES = {
    "vasp": r".*\.(vasp|poscar)",
    "lammps-data": r".*\.(data|lmpdat|lammps-data)|data\..*",
    "lammps-dump-text": r".*\.(dump|lammpstrj)|dump\..*",
}


def read(path: Path, expects_structure: bool) -> Configuration | str | None:
    """A structure, the text of a script, or None for a restart file."""
    name, at, index = str(path).rpartition("@")
    if at and not path.exists() and Path(name).exists():  # ASE's way to name a frame
        return _read_as("ASE", path, lambda: ase_files.read_file(Path(name), None, index))
    if path.is_dir() and (path / "metadata.json").exists():
        return _read_as("ASE bundle", path, lambda: ase_files.read_file(path, None))
    data = files.read_bytes(path)
    if data.startswith(b"LammpS RestartT"):
        return None
    if data[8:12] == b"DUMP" and data[7] == 0xFF:
        return _read_as("binary dump", path, lambda: lammps_files.read_binary_dump(data))
    by_ase = ase_files.format_of(path)
    if (text := files.as_text(data)) is None:
        if by_ase is None and not data.startswith(b"- of Ulm"):
            raise InputError(f"'{path}' is neither text nor in a format that ASE knows")
        return _read_as(by_ase or "traj", path, lambda: ase_files.read_file(path, by_ase or "traj"))
    files.require_content(text, path)
    by_content = _format_of(text)
    if by_ase and by_ase not in _READERS and by_content != "script":
        # Some readers look at the files beside it, so the file itself is tried first.
        with contextlib.suppress(ValueError, InputError):
            return ase_files.read_file(path, by_ase)
    kind = by_content or by_ase or _format_by_name(path)
    if kind == "script" or not (kind or expects_structure):
        return text
    if kind is None:
        raise InputError(f"'{path}' is neither a LAMMPS script nor in a format that ASE knows")
    if kind in _READERS:
        return _read_as(kind, path, lambda: _READERS[kind](text))
    return _read_as(kind, path, lambda: ase_files.read_text(path, text, kind))


def _read_as(kind: str, path: Path, reader: Callable[[], Configuration]) -> Configuration:
    try:
        return reader().in_order_of_id()
    except (ValueError, LookupError, OverflowError) as error:
        reason = "a part of it is missing" if isinstance(error, LookupError) else error
        raise InputError(f"cannot read '{path}' as a structure ({kind}): {reason}") from None


def _format_of(text: str) -> str | None:
    if files.is_lammps_data(text):
        return "lammps-data"
    head = text[:20000]
    rows = lammps_files.rows_of(head.rpartition("\n")[0])
    marked = next((kind for kind, mark in _MARKS.items() if re.search(mark, head)), None)
    if len(rows) > 1 and len(rows[0]) == 1 and rows[0][0].isdigit() and marked != "vasp":
        firsts = [row[0] for row in rows[1:][: int(rows[0][0])]]
        has_ids = all(map(str.isdigit, firsts)) and len(set(firsts)) == len(firsts)
        return "neb list" if has_ids and len(rows[1]) > 3 else "extxyz"
    return marked or ("script" if re.search(_SCRIPT, text) else None)


def _format_by_name(path: Path) -> str | None:
    name = files.plain_name(path).lower()
    return next((kind for kind, pattern in _NAMES.items() if re.fullmatch(pattern, name)), None)

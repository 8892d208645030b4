"""Structure files and ase.Atoms, and the script that joins one to its EAM tables."""

import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pyamd.common.errors import InputError
from pyamd.engine import commands, plugin
from pyamd.systems import files

_FORMATS = [
    (r".*\.(ext)?xyz", "extxyz"),
    (r".*\.cif", "cif"),
    (r".*\.con", "eon"),
    (r".*\.(vasp|poscar)|(poscar|contcar).*", "vasp"),
    (r".*\.(data|lmpdat|lammps-data)|data\..*", "lammps-data"),
    (r".*\.(dump|lammpstrj)|dump\..*", "lammps-dump-text"),
]


def format_of(path: Path, text: str) -> str | None:
    """The name of ASE's reader, or None for what may be a LAMMPS script."""
    if files.is_lammps_data(text):
        return "lammps-data"
    name = files.plain_name(path).lower()
    return next((kind for pattern, kind in _FORMATS if re.fullmatch(pattern, name)), None)


def read_atoms(path: Path, text: str, kind: str | None) -> Any:
    import ase.io

    if kind in ("extxyz", "vasp", "eon"):
        text = _without_stray_blank_lines(text, kind)
    elif kind == "lammps-data":
        text = files.tidy_data(text)
    try:
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            copy = Path(scratch) / files.plain_name(path)
            copy.write_text(text, encoding="utf-8")
            atoms = ase.io.read(copy, format=kind, parallel=False)
    except Exception as error:  # ASE's readers raise whatever they trip over
        reason = str(error) or "it ends too early"
        raise InputError(
            f"cannot read '{path}' as a structure ({kind or 'unknown format'}): {reason}"
        ) from None
    if kind == "eon":
        atoms.pbc = True  # the format is periodic, though ASE says otherwise
    if kind == "cif" and any(
        sum(site.values()) < 0.999 or len(site) > 1
        for site in atoms.info.get("occupancy", {}).values()
    ):
        raise InputError(f"'{path}' has partly occupied sites, so its atoms are ambiguous")
    if "id" in atoms.arrays:
        atoms = (
            atoms[np.argsort(atoms.arrays["id"], kind="stable")] if not atoms.constraints else atoms
        )
    return atoms


def _without_stray_blank_lines(text: str, kind: str) -> str:
    """Blank lines mean something only in these formats' comment lines."""
    lines = text.split("\n")
    if kind == "extxyz":
        lines = text.lstrip().split("\n")
        kept = [
            line
            for before, line in zip(["", *lines], lines, strict=False)
            if line.strip() or before.strip().isdigit()
        ]
    else:
        comments = 1 if kind == "vasp" else 6
        kept = lines[:comments] + [line for line in lines[comments:] if line.strip()]
    return "\n".join(kept) + "\n"


def in_lammps_frame(atoms: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Positions, and the cell if there is one, turned so that the cell is lower triangular."""
    if not np.isfinite(atoms.positions).all() or not np.isfinite(atoms.cell.array).all():
        raise InputError("the structure has a position or a cell edge that is not a number")
    if any(atoms.pbc & ~atoms.cell.array.any(1)):
        raise InputError("the structure is periodic along an edge that has no length")
    if not atoms.cell.any():
        return atoms.positions.copy(), None
    cell = atoms.cell.complete().array
    if abs(np.linalg.det(cell)) < 1e-9:
        raise InputError("the structure's cell has no volume")
    if not np.triu(cell, 1).any() and (np.diag(cell) > 0).all():
        return atoms.positions.copy(), cell
    cell = cell * np.sign(np.linalg.det(cell))  # the same lattice, right-handed
    turn, upper = np.linalg.qr(cell.T)
    turn = turn * np.sign(np.diag(upper))
    return atoms.positions @ turn, np.tril(cell @ turn)


def script_for(atoms: Any, potentials: tuple[str, ...], folders: list[Path]) -> str:
    """Writes a data file into the working directory, and gives the script that reads it."""
    if not potentials:
        raise InputError(
            "a structure needs an EAM table: give --potential FILE, or write a LAMMPS script"
        )
    if not len(atoms):
        raise InputError("the structure has no atoms")
    symbols = atoms.get_chemical_symbols()
    elements = list(dict.fromkeys(symbols))
    x, cell = in_lammps_frame(atoms)
    cell = np.eye(3) if cell is None else cell
    origin = np.zeros(3)
    for axis in np.flatnonzero(~atoms.pbc):
        heights = (x - origin) @ np.linalg.inv(cell)[:, axis]
        room = 1 / np.linalg.norm(cell[axis])
        low, high = min(0, heights.min() - room), max(1, heights.max() + room)
        origin, cell[axis] = origin + low * cell[axis], (high - low) * cell[axis]
    data = io.StringIO()
    print(f"structure\n\n{len(x)} atoms\n{len(elements)} atom types", file=data)
    for low, high, name in zip(origin, origin + np.diag(cell), "xyz", strict=True):
        print(low, high, f"{name}lo {name}hi", file=data)
    if np.tril(cell, -1).any():
        print(cell[1, 0], cell[2, 0], cell[2, 1], "xy xz yz", file=data)
    print("\nAtoms\n", file=data)
    for index, (symbol, position) in enumerate(zip(symbols, x, strict=True)):
        print(index + 1, elements.index(symbol) + 1, *position, file=data)
    Path("structure.data").write_text(data.getvalue())
    lines = [
        "units metal",
        "boundary " + " ".join("p" if periodic else "m" for periodic in atoms.pbc),
        f"read_data {commands.quote(str(Path('structure.data').resolve()))}",
        *_pair_lines(elements, [_find_table(name, folders) for name in potentials]),
    ]
    if fixed := _fixed_atoms(atoms):
        lines.append("group frozen id " + " ".join(str(index + 1) for index in fixed))
    return "\n".join(lines)


def _fixed_atoms(atoms: Any) -> list[int]:
    fixed: set[int] = set()
    for constraint in atoms.constraints:
        name, mask = type(constraint).__name__, np.asarray(getattr(constraint, "mask", True))
        if name not in ("FixAtoms", "FixScaled", "FixCartesian") or mask.any() != mask.all():
            raise InputError(f"pyamd freezes atoms whole, so it cannot keep the constraint {name}")
        if mask.all():
            fixed.update(np.atleast_1d(constraint.index).tolist())
    return sorted(fixed)


def _find_table(name: str, folders: list[Path]) -> Path:
    for folder in (*folders[::-1], *plugin.potential_folders()):
        if (folder / name).exists():
            return folder / name
    raise InputError(f"there is no file '{name}' here or among LAMMPS's potentials")


def _pair_lines(elements: list[str], tables: list[Path]) -> list[str]:
    from ase.data import chemical_symbols

    funcfl: dict[str, Path] = {}
    for path in tables:
        lines = files.read_text(path).split("\n")
        rows = [words for line in lines[3:] if (words := line.split("#")[0].split())]
        if len(rows) > 1 and rows[0][0].isdigit() and len(rows[0]) > 1 and rows[0][1][0].isalpha():
            if len(tables) > 1:
                raise InputError(
                    f"'{path}' is a table for a whole alloy, so it must be the only one"
                )
            _require_elements(elements, rows[0][1:])
            coefficients = commands.join(["pair_coeff", "*", "*", str(path), *elements])
            return [f"pair_style {_alloy_style(path, rows)}", coefficients]
        header = next((line.split() for line in lines[1:] if line.strip()), [""])
        if not header[0].isdigit() or not 0 < int(header[0]) < len(chemical_symbols):
            raise InputError(
                f"'{path}' is not an EAM table: it names no element in line 2 or line 4"
            )
        funcfl[chemical_symbols[int(header[0])]] = path
    _require_elements(elements, list(funcfl))
    return ["pair_style eam"] + [
        commands.join(["pair_coeff", str(kind), str(kind), str(funcfl[element])])
        for kind, element in enumerate(elements, start=1)
    ]


def _alloy_style(path: Path, rows: list[list[str]]) -> str:
    """A Finnis-Sinclair table has a density for each pair of elements, so it is longer."""
    try:
        count, densities, distances = int(rows[0][0]), int(rows[1][0]), int(rows[1][2])
    except (ValueError, IndexError):
        raise InputError(f"'{path}', line 5: expected the sizes and steps of the table") from None
    longer = count * (densities + count * distances) + count * (count + 1) // 2 * distances
    named_so = "fs" in path.name.lower().split(".")
    return (
        "eam/fs" if named_so or (count > 1 and sum(map(len, rows[2:])) >= longer) else "eam/alloy"
    )


def _require_elements(needed: list[str], offered: list[str]) -> None:
    if missing := [element for element in needed if element not in offered]:
        raise InputError(f"the potential has no {', '.join(missing)}, only {', '.join(offered)}")

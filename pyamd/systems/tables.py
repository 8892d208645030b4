"""Tells the kinds of EAM table apart by their layout, whatever the files are called."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyamd.common.errors import InputError
from pyamd.engine import commands, mpi, plugin
from pyamd.systems import elements, files
from pyamd.systems.lammps_files import rows_of


@dataclass(frozen=True)
class Potential:
    style: str
    tables: dict[str, Path]  # by element

    def lines(self, needed: list[str]) -> list[str]:
        """For types of these elements."""
        if missing := [element for element in dict.fromkeys(needed) if element not in self.tables]:
            offered = ", ".join(self.tables)
            raise InputError(f"the potential has no {', '.join(missing)}, only {offered}")
        paths = [str(self.tables[element]) for element in needed]
        coefficients = [["*", "*", paths[0], *needed]]
        if self.style == "eam":
            coefficients = [[str(k), str(k), path] for k, path in enumerate(paths, start=1)]
        return [
            f"pair_style {self.style}",
            *(commands.join(["pair_coeff", *words]) for words in coefficients),
        ]


def read_potential(names: tuple[str, ...], folders: list[Path]) -> Potential:
    funcfl = {}
    for path in (find(name, folders) for name in names):
        text = files.read_text(path)
        rows = rows_of("".join(text.split("\n", 3)[3:]))
        if len(rows) > 1 and rows[0][0].isdigit() and len(rows[0]) > 1 and rows[0][1][0].isalpha():
            if len(names) > 1:
                raise InputError(
                    f"'{path}' is a table for a whole alloy, so it must be the only one"
                )
            return Potential(_alloy_style(path, rows), dict.fromkeys(rows[0][1:], path))
        if not (element := elements.of_funcfl(text)):
            raise InputError(
                f"'{path}' is not an EAM table: it names no element in line 2 or line 4. For "
                "another kind of potential, write a LAMMPS script"
            )
        if element in funcfl:
            raise InputError(f"--potential gives two tables for {element}")
        funcfl[element] = path
    return Potential("eam", funcfl)


def find(name: str, folders: list[Path]) -> Path:
    for folder in (*folders[::-1], *plugin.potential_folders()):
        if (folder / name).exists():
            return folder / name
    raise InputError(f"there is no file '{name}' here or among LAMMPS's potentials")


def _alloy_style(path: Path, rows: list[list[str]]) -> str:
    try:
        count, densities, distances = int(rows[0][0]), int(rows[1][0]), int(rows[1][2])
    except (ValueError, IndexError):
        raise InputError(f"'{path}', line 5: expected the sizes and steps of the table") from None
    pairs = [distances] * min(count * (count + 1) // 2, len(rows))

    def rest_after(each_element: int, more: list[int]) -> list[list[str]] | None:
        rest, curves = iter(rows[2:]), [densities, *[distances] * each_element]
        for _ in range(min(count, len(rows))):
            header = next(rest, [])
            if not header or not all(_skip_curve(rest, size) for size in curves):
                return None
        return list(rest) if all(_skip_curve(rest, size) for size in pairs + more) else None

    if rest_after(1, pairs * 2) is not None:
        return "adp"
    if rest_after(count, []) is not None and (count > 1 or len(rows[1]) > 5):
        return "eam/he" if len(rows[1]) > 5 else "eam/fs"
    rest = rest_after(1, [])
    if (
        rest
        and len(rest) == 1
        and rest[0][0].isdigit()
        and len(rest[0]) - int(rest[0][0]) in (1, 2)
    ):
        return "eam/cd"  # it ends with the coefficients of a polynomial
    if rest and sum(map(len, rest)) > distances / 2:
        raise InputError(
            f"'{path}' is longer than an eam/alloy table, but is no whole eam/fs or adp table. "
            "Name its pair_style in a LAMMPS script"
        )
    # LAMMPS says where a damaged one fails.
    return "eam/fs" if rest is None and "fs" in path.name.lower().split(".") else "eam/alloy"


def _skip_curve(rows: Iterator[list[str]], size: int) -> bool:
    """Each curve begins on a new line, and has only numbers."""
    while size > 0:
        row = next(rows, None)
        if row is None or (row[-1].isalpha() and row[-1].lower() not in ("inf", "nan")):
            return False
        size -= len(row)
    return True


def check_table(style: str, words: list[str], original: Any) -> None:
    """The plugin's parser names the place of a fault, and LAMMPS's own does not."""
    lmp = plugin.open_lammps(mpi.SELF)
    try:
        for text in (
            f"units {original.extract_global('units')}",
            "region box block 0 1 0 1 0 1",
            f"create_box {original.extract_setting('ntypes')} box",
            f"pair_style {style}/fast",
            commands.join([words[0], "*", "*", *words[3:]]),
        ):
            plugin.command(lmp, text)
    finally:
        lmp.close()

"""Frames as text for OVITO and ASE, in the user's frame. ASE's own writer is ten times slower.

What the format cannot hold, such as a constraint along a slanted line, goes into one more key of
the header, as ASE's JSON.
"""

import contextlib
import functools
import re
import warnings
import zlib
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Move, Structure
from pyamd.common.user_atoms import UserAtoms, constraints_from

MOST_LISTED = 50
EXTRAS = "pyamd_extras"
# These describe the frame, so the input's own values would be out of date.
_OWN_KEYS = set("Lattice Origin Properties pbc event time energy path moved_ids moved_by".split())
_OWN_COLUMNS = set("numbers positions id type mobile".split())
_COLUMN_TYPES = {"f": "R", "i": "I", "u": "I", "b": "L", "U": "S"}


def frame_text(
    user: UserAtoms, structure: Structure, x: ndarray, move: Move | None = None, **info: float
) -> str:
    opening, closing, rows = _all_but_positions(user, structure)
    header = [opening, *(f"{name}={value}" for name, value in info.items())]
    if move:
        vectors = user.outward(move.vectors[:MOST_LISTED]).round(4)
        header.append(f'moved_ids="{_numbers(structure.ids[move.atoms[:MOST_LISTED]])}"')
        header.append(f'moved_by="{_numbers(vectors)}"')
    body = rows % tuple(user.outward(x).ravel().tolist())
    return f"{len(x)}\n{' '.join([*header, *closing])}\n{body}"


def restore_extras(atoms: Any) -> None:
    """Of a frame that ASE has read. They hold only while its atoms are as they were written."""
    from ase.io import jsonio

    if (text := atoms.info.pop(EXTRAS, None)) is None:
        return
    extras = jsonio.decode(unquote(text), always_array=False)
    atoms.info.update(extras["info"])
    if "id" in atoms.arrays and _checksum(atoms.arrays["id"]) == extras["ids"]:
        atoms.arrays.update(extras["arrays"])
        if extras["constraints"]:
            atoms.constraints = constraints_from(extras["constraints"])


def _checksum(ids: ndarray) -> int:
    return zlib.crc32(ids.astype("<i8").tobytes())


def _numbers(values: ndarray) -> str:
    return " ".join(f"{value:.12g}" for value in values.ravel())


@functools.lru_cache(1)
def _all_but_positions(user: UserAtoms, structure: Structure) -> tuple[str, list[str], str]:
    """The two ends of the header, and the rows as a format."""
    from ase.constraints import FixAtoms
    from ase.io import jsonio

    atoms, mask = user.atoms(structure, np.zeros((len(structure), 3))), user.move_mask(structure)
    columns = {"id": structure.ids, "type": structure.types, "mobile": structure.mobile.astype(int)}
    if not mask.all():
        columns["move_mask"] = structure.mobile if structure.held is None else mask
    arrays = {name: each for name, each in atoms.arrays.items() if name not in _OWN_COLUMNS}
    columns |= {name: arrays.pop(name) for name in [*arrays] if _is_column(name, arrays[name])}
    info = {key: value for key, value in atoms.info.items() if key not in _OWN_KEYS}
    words = {key: word for key in info if (word := _header_word(key, info[key]))}
    is_masked = all(isinstance(each, FixAtoms) for each in constraints_from(user.constraints))
    if arrays or len(words) < len(info) or not is_masked:
        extras = {
            "info": {key: value for key, value in info.items() if key not in words},
            "ids": _checksum(structure.ids),
            "arrays": arrays,
            "constraints": "" if is_masked else user.constraints,
        }
        words[EXTRAS] = f"{EXTRAS}={quote(jsonio.encode(extras))}"
    tables = [each.reshape(len(structure), -1) for each in columns.values()]
    properties = "".join(
        f":{name}:{_COLUMN_TYPES[table.dtype.kind]}:{table.shape[1]}"
        for name, table in zip(columns, tables, strict=True)
    )
    opening = (
        f'Lattice="{_numbers(atoms.cell.array)}" Origin="{_numbers(user.origin_of(structure))}" '
        f"Properties=species:S:1:pos:R:3{properties} "
        f'pbc="{" ".join(np.where(atoms.pbc, "T", "F"))}"'
    )
    texts = [
        map(str, (np.where(column, "T", "F") if column.dtype == bool else column).tolist())
        for table in tables
        for column in table.T
    ]
    rows = "".join(
        f"{symbol} %.6f %.6f %.6f {' '.join(rest).replace('%', '%%')}\n"
        for symbol, *rest in zip(atoms.get_chemical_symbols(), *texts, strict=True)
    )
    return opening, list(words.values()), rows


def _is_plain_name(name: object) -> bool:
    """ASE's reader takes some names for a calculator's results, or for columns of its own."""
    from ase.calculators.calculator import all_properties

    taken = {*all_properties, "species", "pos", "Z", "charge", "move_mask"}
    return isinstance(name, str) and bool(re.fullmatch(r"[\w-]+", name)) and name not in taken


def _is_column(name: str, values: ndarray) -> bool:
    if values.dtype.kind == "U" and not all(re.fullmatch(r"\S+", each) for each in values.flat):
        return False
    is_table = values.ndim == 1 or (values.ndim == 2 and values.shape[1] > 1)
    return _is_plain_name(name) and is_table and values.dtype.kind in _COLUMN_TYPES


def _header_word(key: str, value: Any) -> str | None:
    """KEY=VALUE, if ASE reads that back as it was."""
    from ase.io import jsonio
    from ase.io.extxyz import key_val_dict_to_str, key_val_str_to_dict

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, TypeError):
        word = key_val_dict_to_str({key: value})
        if _is_plain_name(key) and word.isprintable():
            is_same = jsonio.encode(key_val_str_to_dict(word)) == jsonio.encode({key: value})
            return word if is_same else None
    return None

"""The files of atoms that LAMMPS writes: data files, dumps and the list that its neb reads.

ASE's readers will not do for these. They lose the ids of a dump and the origin of a box, take type
numbers for atomic numbers, and know neither yaml nor a binary dump's columns.

A damaged file raises ValueError or LookupError.
"""

import io
import re
import struct
from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.systems import files
from pyamd.systems.ase_files import last_of
from pyamd.systems.configuration import NEB_LIST, Configuration
from pyamd.systems.elements import SYMBOLS

# The columns of the type and of x.
_ATOM_STYLES = dict.fromkeys(["atomic", "hybrid", "spin"], (1, 2))
_ATOM_STYLES |= dict.fromkeys(["bond", "angle", "molecular"], (2, 3))
_ATOM_STYLES |= {"charge": (1, 3), "dipole": (1, 3), "full": (2, 4), "sphere": (1, 4)}
_ATOM_STYLES |= {"template": (4, 5)}
_CHARGED = ("charge", "dipole", "full")


def rows_of(text: str) -> list[list[str]]:
    return [words for line in text.split("\n") if (words := line.partition("#")[0].split())]


def read_data(text: str) -> Configuration:
    (_, header), *rest = files.data_sections(text)
    sections = {" ".join(name.partition("#")[0].split()): (name, body) for name, body in rest}

    def numbers(name: str, default: list[float] | None = None) -> list[float]:
        found = re.search(rf"(?m)^([^#\n]*?)[ \t]+{name}[ \t]*(#.*)?$", header)
        if not found and default is None:
            raise ValueError(f"its header has no line that ends in '{name}'".replace(r"\s+", " "))
        return [float(word) for word in found[1].split()] if found else list(default or ())

    if "Atoms" not in sections:
        raise ValueError("it has no Atoms section")
    heading, body = sections["Atoms"]
    table, count = _table(rows_of(body)), int(numbers("atoms")[0])
    if len(table) != count:
        raise ValueError(f"its header has {count} atoms, and its Atoms section {len(table)}")
    labels = {name: int(kind) for kind, name in rows_of(sections.get("Atom Type Labels", " \n")[1])}
    numbering = {str(k): k for k in range(1, int(numbers(r"atom\s+types")[0]) + 1)} | labels
    style = "".join(heading.partition("#")[2].split()[:1]).partition("/")[0]
    kinds, first = _columns(style, table, numbering)
    if "avec" in header:
        cell = np.array([numbers(name) for name in ("avec", "bvec", "cvec")])
        origin = np.array(numbers(r"abc\s+origin", [0, 0, 0]))
    else:
        bounds = np.array([numbers(rf"{axis}lo\s+{axis}hi") for axis in "xyz"])
        cell, origin = _cell(bounds, numbers(r"xy\s+xz\s+yz", [0, 0, 0]))
    x, ids = table[:, first : first + 3].astype(float), table[:, 0].astype(int)
    found = Configuration("data file", x, ids, cell=cell, origin=origin)
    # With no style named, a column of charges is one that is not all whole numbers.
    if first > 2 and (style in _CHARGED or "." in "".join(table[:, first - 1]) * (not style)):
        found = replace(found, arrays={"initial_charges": table[:, first - 1].astype(float)})
    if kinds is None:
        doubt = (
            "its columns fit two atom styles. Name the style in the file, as in 'Atoms # charge'"
        )
        return replace(found, doubt=doubt)
    masses, names = {}, {kind: name for name, kind in labels.items() if name in SYMBOLS}
    for line in sections.get("Masses", " \n")[1].split("\n"):
        values, _, comment = line.partition("#")
        if words := values.split():
            masses[numbering[words[0]]] = float(words[1])
            if comment.strip() in SYMBOLS:
                names.setdefault(numbering[words[0]], comment.strip())
    return replace(
        found, types=kinds, symbols=_by_atom(names, kinds), masses=_by_atom(masses, kinds)
    )


def _columns(style: str, table: ndarray, numbering: dict[str, int]) -> tuple[ndarray | None, int]:
    """The types, or None if two columns could be them, and the column of x."""
    width = table.shape[1]
    first = (width - 3 if width > 7 else width) - 3  # image flags may follow
    if style not in _ATOM_STYLES and not 2 <= first <= 4:
        raise ValueError(f"its atoms have {width} columns, and their style is not a known one")
    places = [_ATOM_STYLES[style][0]] if style in _ATOM_STYLES else range(1, min(first, 3))
    fitting = {tuple(table[:, place]) for place in places if set(table[:, place]) <= {*numbering}}
    if not fitting:
        raise ValueError("an atom has a type that the header does not allow")
    kinds = np.array([numbering[word] for word in fitting.pop()])
    return None if fitting else kinds, _ATOM_STYLES.get(style, (0, first))[1]


def read_dump(text: str) -> Configuration:
    start = text.rindex("ITEM: NUMBER OF ATOMS")
    items = [part.partition("\n") for part in text[start:].split("ITEM: ")[1:]]
    (_, _, count), (box, _, bounds), (columns, _, body) = items[:3]
    values = np.array(rows_of(bounds), float)
    if "abc" in box:
        cell, origin = values[:, :3], values[:, 3]
    else:
        cell, origin = _dumped_cell(values[:, :2], values[:, 2] if "xy" in box else np.zeros(3))
    faces = [word == "pp" for word in box.split() if re.fullmatch("[pfsm]{2}", word)]
    table = _table(rows_of(body), int(count))
    found = _dumped(table, columns.split()[1:], cell, origin, faces)
    return last_of(found, text.count("ITEM: NUMBER OF ATOMS"))


def read_yaml_dump(text: str) -> Configuration:
    def lists(part: str) -> list[list[str]]:
        return [re.findall(r"[^\s,]+", each) for each in re.findall(r"\[([^\]]*)\]", part)]

    frame = text[text.rindex("natoms:") :]
    faces = [word == "p" for word in lists(frame[frame.index("boundary:") :][:200])[0][::2]]
    box = lists(frame[frame.index("box:") : frame.rindex("keywords:")])
    tilts = np.array(box[3] if len(box) > 3 else [0, 0, 0], float)
    columns, *rows = lists(frame[frame.rindex("keywords:") :])
    table = _table(rows, int(frame.split()[1]))
    found = _dumped(table, columns, *_dumped_cell(np.array(box[:3], float), tilts), faces)
    return last_of(found, text.count("natoms:"))


def read_binary_dump(data: bytes) -> Configuration:
    stream, frames = io.BytesIO(data), 0

    def take(form: str) -> tuple:
        if len(part := stream.read(size := struct.calcsize("=" + form))) < size:
            raise ValueError("it ends too early")
        return struct.unpack("=" + form, part)

    while stream.tell() < len(data):
        stream.read(-take("q")[0])
        *_, count, tilted = take("iiqqi")
        faces = [each == 0 for each in take("6i")[::2]]
        box = np.array(take("12d" if tilted == 2 else "9d" if tilted else "6d"))
        width = take("i")[0]
        stream.read(take("i")[0])  # the units
        stream.read(8 * take("b")[0])  # the time
        columns = stream.read(take("i")[0]).decode().split()
        chunks = [stream.read(8 * take("i")[0]) for _ in range(take("i")[0])]
        frames += 1
    table = np.frombuffer(b"".join(chunks)).reshape(count, width)
    if tilted == 2:
        cell, origin = box[:9].reshape(3, 3), box[9:]
    else:
        cell, origin = _dumped_cell(box[:6].reshape(3, 2), box[6:] if tilted else np.zeros(3))
    return last_of(_dumped(table, columns, cell, origin, faces), frames)


def read_neb_list(text: str) -> Configuration:
    (count,), *rows = rows_of(text)
    table = _table([row[:4] for row in rows[: int(count)]], int(count))
    return Configuration(NEB_LIST, table[:, 1:].astype(float), table[:, 0].astype(int))


def _table(rows: list[list[str]], count: int | None = None) -> ndarray:
    if count is not None and len(rows) != count:
        raise ValueError(f"it announces {count} atoms, and has {len(rows)}")
    if len({*map(len, rows)}) != 1:
        raise ValueError(
            "its atoms differ in their number of columns" if rows else "it has no atoms"
        )
    return np.array(rows)


def _cell(bounds: ndarray, tilts: "ndarray | list[float]") -> tuple[ndarray, ndarray]:
    cell = np.diag(bounds[:, 1] - bounds[:, 0])
    cell[1, 0], cell[2, 0], cell[2, 1] = tilts
    return cell, bounds[:, 0]


def _dumped_cell(bounds: ndarray, tilts: ndarray) -> tuple[ndarray, ndarray]:
    """A dump gives the upright box around a tilted cell."""
    xy, xz, yz = tilts
    reaches = [(0, xy, xz, xy + xz), (0, yz), (0,)]
    return _cell(bounds - [[min(each), max(each)] for each in reaches], tilts)


def _dumped(
    table: ndarray, names: list[str], cell: ndarray, origin: ndarray, faces: list[bool]
) -> Configuration:
    columns = dict(zip(names, table.T, strict=False))
    form = next(
        (each for each in ("", "u", "s", "su") if {*(a + each for a in "xyz")} <= {*columns}), None
    )
    if form is None:
        raise ValueError("it has no columns of positions")
    x = np.column_stack([columns[axis + form] for axis in "xyz"]).astype(float)
    found = Configuration("dump", origin + x @ cell if "s" in form else x, cell=cell, origin=origin)

    def column(name: str, kind: type) -> ndarray | None:
        return columns[name].astype(float).astype(kind) if name in columns else None

    labels = (columns[name] for name in ("element", "typelabel", "type") if name in columns)
    numbered = "type" in columns and not str(columns["type"][0])[0].isalpha()
    return replace(
        found,
        ids=column("id", int),
        types=column("type", int) if numbered else None,
        symbols=next((each for each in labels if set(each) <= SYMBOLS), None),
        masses=column("mass", float),
        arrays={"initial_charges": columns["q"].astype(float)} if "q" in columns else {},
        periodic=np.array(faces) if len(faces) == 3 else None,
    )


def _by_atom(by_type: dict, types: ndarray) -> ndarray | None:
    return np.array([by_type[kind] for kind in types]) if set(types) <= {*by_type} else None

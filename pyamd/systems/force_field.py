"""A file of LAMMPS force-field lines, with no atoms of its own."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

from pyamd.common.errors import InputError
from pyamd.engine import commands
from pyamd.systems import elements, files

_OPENING = r"(?m)^[ \t]*(?:units|atom_modify|newton)\s.*"
_OURS = r"(?m)^[ \t]*(?:atom_style|boundary|dimension)\s.*"


@dataclass(frozen=True)
class ForceField:
    path: Path
    text: str  # without comments, and each command on one line

    @classmethod
    def read(cls, path: Path) -> "ForceField | None":
        """None if the file is something else, such as a table."""
        text = re.sub(r"&[ \t]*\n", " ", files.read_text(path))
        if not re.search(r"(?m)^\s*(pair_style|include)\s", text):
            return None
        return cls(path, re.sub(r"(?m)^([^\"'#\n]*)#.*", r"\1", text))

    @property
    def has_atoms(self) -> bool:
        return bool(re.search(r"\b(create_box|read_data|read_restart)\s", self.text))

    @property
    def needs_charges(self) -> bool:
        return bool(re.search(r"\b(charge|full|kspace_style|qeq)\b|coul", self.text))

    def opening(self, units: str) -> list[str]:
        """The lines that come before the atoms. Its own units replace those."""
        return [f"units {units}", *re.findall(_OPENING, self.text)]

    def lines(self) -> list[str]:
        folder = commands.join(["shell", "cd", str(self.path.absolute().parent)])
        return [folder, re.sub(_OURS, "", re.sub(_OPENING, "", self.text))]

    def labels(self, names: list[str]) -> list[str]:
        """The line that lets it call the types by their elements, if it does."""
        used = re.search(r"(?m)^\s*(pair_coeff|mass|set\s+type)\s+[A-Z]", self.text)
        pairs = " ".join(f"{kind} {name}" for kind, name in enumerate(names, start=1))
        return [f"labelmap atom {pairs}"] if used and "labelmap" not in self.text else []

    def order(self, present: list[str], given: str | None, assumed: list[str]) -> list[str]:
        """The element of each of its types: as given, as its own lines tell, or as they come."""
        names = re.findall(r"[^\s,]+", given) if given else self._named()
        if not names:
            names = present
            if len(names) > 1 and not self.labels(names):
                said = ", ".join(f"type {kind} is {name}" for kind, name in enumerate(names, 1))
                assumed.append(f"In {self.path.name}, {said}: --elements gives another order.")
        if missing := [name for name in present if name not in names]:
            raise InputError(
                f"the types of {self.path.name} are {', '.join(names)}, but the structure has "
                f"{missing[0]} too. --elements names the types in order"
            )
        return names

    def _named(self) -> list[str]:
        by_type: dict[int, str | None] = {}
        for words in map(str.split, self.text.splitlines()):
            match words:
                case ["labelmap", "atom", *pairs] if all(map(str.isdigit, pairs[::2])):
                    return [
                        name
                        for _, name in sorted(zip(map(int, pairs[::2]), pairs[1::2], strict=False))
                    ]
                case ["pair_coeff", "*", "*", *rest] if rest and rest[-1] in elements.SYMBOLS:
                    return [*itertools.takewhile(elements.SYMBOLS.__contains__, rest[::-1])][::-1]
                case ["mass", kind, mass] if kind.isdigit() and re.fullmatch(r"\d+\.?\d*", mass):
                    by_type[int(kind)] = elements.by_mass(float(mass))
        names = [by_type.get(kind + 1) or "" for kind in range(len(by_type))]
        return names if all(names) else []

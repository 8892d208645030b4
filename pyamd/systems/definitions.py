"""The commands behind what LAMMPS's restart files leave out: the force field and the fixes."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyamd.engine import commands, plugin
from pyamd.engine.model import Placed
from pyamd.systems import files

# The sections of a data file that stand for commands, and the word that marks a cross term.
_SECTIONS = {name: (name.lower(), "") for name in "Pair Bond Angle Dihedral Improper".split()}
_SECTIONS |= {"PairIJ": ("pair", ""), "BondBond": ("angle", "bb"), "BondAngle": ("angle", "ba")}
_SECTIONS |= {"MiddleBondTorsion": ("dihedral", "mbt"), "EndBondTorsion": ("dihedral", "ebt")}
_SECTIONS |= {"AngleTorsion": ("dihedral", "at"), "AngleAngleTorsion": ("dihedral", "aat")}
_SECTIONS |= {"BondBond13": ("dihedral", "bb13"), "AngleAngle": ("improper", "aa")}
_SECTIONS |= {"UreyBradley": ("angle", "ub")}
_KINDS = ("pair", "bond", "angle", "dihedral", "improper")


@dataclass
class Definitions:
    """As they stand since the last `clear`."""

    opening: list[str] = field(default_factory=list)  # must come before the box
    force_field: list[str] = field(default_factory=list)
    molecules: list[str] = field(default_factory=list)  # atom_style template refers to one
    files: dict[str, bytes] = field(default_factory=dict)
    fixes: dict[str, Placed] = field(default_factory=dict)
    regions: dict[str, Placed] = field(default_factory=dict)
    computes: set[str] = field(default_factory=set)
    lattice: str = "lattice none 1"
    atom_style: list[str] = field(default_factory=list)

    def note(self, lmp: Any, words: list[str]) -> None:
        """Of a command that LAMMPS has just run, other than the force field's."""
        match words:
            case ["newton" | "package" | "plugin", *_]:
                self.opening.append(commands.join(words))
            case ["lattice", *_]:
                self.lattice = commands.join(words)
            case ["atom_style", *style]:
                self.atom_style = style
            case ["molecule", name, *rest]:
                rest = [self._stored(word) if Path(word).is_file() else word for word in rest]
                self.molecules.append(commands.join(["molecule", name, *rest]))
            case ["compute", name, *_]:
                self.computes.add(name)
            case ["unfix", name]:
                self.fixes.pop(name, None)
            case ["region", name, "delete"]:
                self.regions.pop(name, None)
            case ["fix" | "region" as command, name, *_]:
                cell, low, _ = plugin.box(lmp)
                placed = Placed(commands.join(words), self.lattice, low, low + cell.diagonal())
                (self.fixes if command == "fix" else self.regions)[name] = placed
            case ["read_data", name, *options] if "nocoeff" not in options:
                for line in _coefficients(Path(name), options):
                    self.add_to_force_field(line, set(), False)

    def add_to_force_field(self, words: list[str], inputs: set[str], afresh: bool) -> None:
        """`inputs` are the words that name files. A style that begins `afresh` drops the old."""
        family = words[0].partition("_")[0]
        if afresh:
            self.force_field = [line for line in self.force_field if not line.startswith(family)]
            self.force_field.append(f"{family}_style none")
        text = commands.join([self._stored(word) if word in inputs else word for word in words])
        if words[0].endswith("_coeff") and text in self.force_field[-100:]:  # as in a loop
            self.force_field.remove(text)
        self.force_field.append(text)

    def with_stored_files(self, words: list[str]) -> str:
        """A fix's command, whose files are kept with the model."""
        rest = [self._stored(word) if Path(word).is_file() else word for word in words[4:]]
        return commands.join(words[:4] + rest)

    def files_of(self, recipe: list[str]) -> dict[str, bytes]:
        words = {word for line in recipe for word in commands.split(line)}
        return {name: content for name, content in self.files.items() if name in words}

    def regions_of(self, user: Placed) -> list[Placed]:
        """Those that a fix or a region names, each after its parts."""
        words = commands.split(user.text)
        is_made_of_others = words[0] == "region" and words[2] in ("union", "intersect")
        named = words[4 : 4 + int(words[3])] if is_made_of_others else []
        if words[0] == "fix":
            named = [b for a, b in zip(words[3:], words[4:], strict=False) if a.endswith("region")]
        found = [self.regions[name] for name in named if name in self.regions]
        return [each for region in found for each in (*self.regions_of(region), region)]

    def _stored(self, name: str) -> str:
        """A bare word keeps its spelling, as it may be an element's name as well as a file's."""
        plain, content = files.plain_name(Path(name)), Path(name).read_bytes()
        if name != plain or ("." in name and self.files.get(name, content) != content):
            name = f"{len(self.files) + 1}-{plain}"
        self.files[name] = content
        return name


def _coefficients(path: Path, options: list[str]) -> list[list[str]]:
    """A restart file lacks them for hybrid styles, among others."""
    text = path.read_text(errors="replace")
    offsets = dict.fromkeys(_KINDS, 0)
    if "offset" in options:
        offsets = dict(
            zip(_KINDS, map(int, options[options.index("offset") + 1 :][:5]), strict=True)
        )
    lines = []
    for heading, body in files.data_sections(text)[1:] if "Coeffs" in text else ():
        name = re.match(r"(\w+)\s+Coeffs", heading)
        kind, mark = _SECTIONS.get(name[1] if name else "", ("", ""))
        for words in filter(
            None, (row.partition("#")[0].split() for row in body.split("\n")) if kind else ()
        ):
            if name and name[1] == "Pair":
                words.insert(0, words[0])
            count = 2 if kind == "pair" else 1
            types = [
                str(int(each) + offsets[kind]) if each.isdigit() else each for each in words[:count]
            ]
            values = words[count:]
            if mark:  # after the name of a sub-style, if there is one
                values.insert(int(values[0][0].isalpha()), mark)
            lines.append([f"{kind}_coeff", *types, *values])
    return lines

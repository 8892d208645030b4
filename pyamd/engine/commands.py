"""The syntax of LAMMPS scripts, and what pyamd does with each command and fix."""

import re
from dataclasses import dataclass

from pyamd.errors import InputError

# These run dynamics or write output, which pyamd does its own way.
SET_ASIDE = set(
    """velocity timestep run_style reset_timestep dump dump_modify undump thermo thermo_style
    thermo_modify restart write_data write_dump write_restart write_coeff print log echo info shell
    timer min_style min_modify neighbor balance processors comm_style hyper prd tad neb temper rerun
    dynamical_matrix third_order suffix package""".split()
)
READS_FILES = set(
    """read_data read_restart read_dump molecule pair_style pair_coeff bond_coeff angle_coeff
    dihedral_coeff improper_coeff""".split()
)
REFUSED = {"python", "partition", "mdi", "kim"}

INTEGRATORS = re.compile(r"nve|nve/limit|nvt|npt|nph|gle|gld|ffl|gjf")
CHANGES_CELL = re.compile(r"npt|nph|press/.*")
FIXES_SET_ASIDE = re.compile(
    r"langevin|temp/.*|press/.*|viscous|momentum|recenter|dt/reset|box/relax|hyper/.*|neb|balance"
    r"|(local|bond|hess)boost|ave/.*|print|halt|vector|store/.*|enforce2d"
)
FIXES_KEPT = re.compile(
    r"wall/(lj93|lj126|lj1043|harmonic|morse|reflect|region)|addforce|efield|gravity|indent"
    r"|spring|spring/self|restrain"
)
TETHERS = re.compile(r"spring|spring/self|indent")

_WORD = re.compile(r'''"""(.*?)"""|"([^"]*)"|'([^']*)'|(\S+)''', re.DOTALL)
_QUOTED_OR_COMMENT = re.compile(r'''""".*?"""|"[^"]*"|'[^']*'|(#.*)''', re.DOTALL)


@dataclass(frozen=True)
class Line:
    number: int
    text: str


def logical_lines(script: str) -> list[Line]:
    """Whole commands, with continuations joined and comments dropped."""
    lines: list[Line] = []
    text, first = "", 0
    for number, physical in enumerate(script.split("\n") + [""], start=1):
        first = first or number
        text += physical
        if text.rstrip().endswith("&"):
            text = text.rstrip()[:-1]
        elif text.count('"""') % 2 and number <= script.count("\n"):
            text += "\n"
        else:
            text = _QUOTED_OR_COMMENT.sub(lambda found: "" if found[1] else found[0], text).strip()
            if text:
                lines.append(Line(first, text))
            text, first = "", 0
    return lines


def split(text: str) -> list[str]:
    return [found[found.lastindex or 0] for found in _WORD.finditer(text)]


def quote(word: str) -> str:
    """One LAMMPS word, in which `$`, `#` and spaces mean nothing."""
    if re.fullmatch(r"[^\s\"'$#&]+", word):
        return word
    mark = next((mark for mark in ('"', "'") if mark not in word), '"""')
    if '"""' in word or (mark == '"""' and word.endswith('"')):
        raise InputError(f"LAMMPS cannot be given a word with these quotes: {word}")
    return mark + word + mark


def join(words: list[str]) -> str:
    return " ".join(map(quote, words))

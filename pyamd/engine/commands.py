"""The syntax of LAMMPS scripts, and questions that LAMMPS answers about one."""

import re
from dataclasses import dataclass
from typing import Any

from pyamd.common.errors import InputError
from pyamd.engine import mpi, plugin

SET_UP = "run 0 post no"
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


def is_true(lmp: Any, condition: str) -> bool:
    yes, no = "'variable pyamd_if string 1'", "'variable pyamd_if string 0'"
    plugin.command(lmp, f"if {quote(condition)} then {yes} else {no}")
    return lmp.extract_variable("pyamd_if") == "1"


def check_table(style: str, words: list[str], original: Any) -> None:
    """The plugin's parser names the place of a fault, and LAMMPS's own does not."""
    lmp = plugin.open_lammps(mpi.SELF)
    try:
        for text in (
            f"units {original.extract_global('units')}",
            "region box block 0 1 0 1 0 1",
            f"create_box {original.extract_setting('ntypes')} box",
            f"pair_style {style}/fast",
            join([words[0], "*", "*", *words[3:]]),
        ):
            plugin.command(lmp, text)
    finally:
        lmp.close()

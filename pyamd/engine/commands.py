"""The syntax of LAMMPS scripts."""

import re
from dataclasses import dataclass

from pyamd.common.errors import InputError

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

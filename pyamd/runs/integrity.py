"""Tells whether a folder's text files still hold what was written.

Line ends and a byte-order mark may change on the way through an editor. Nothing else may.
"""

import codecs
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from pyamd.runs import layout

_CHUNK = 1 << 16


@dataclass(frozen=True)
class Extent:
    """The first bytes of a file. A live or a killed run may have appended more."""

    size: int = 0
    crc32: int | None = 0  # None where it is not known

    def followed_by(self, data: bytes) -> "Extent":
        return Extent(self.size + len(data), zlib.crc32(data, self.crc32 or 0))


def open_text(path: Path) -> TextIO:
    return path.open(encoding="utf-8-sig", errors="replace")


def chunks(path: Path) -> Iterator[bytes]:
    """As pyamd wrote them, if an editor has only saved the file again."""
    with open_text(path) as file:
        while text := file.read(_CHUNK):
            yield text.encode()


def was_saved_again(path: Path) -> bool:
    with path.open("rb") as file:
        if file.peek(3).startswith(codecs.BOM_UTF8):
            return True
        return any(b"\r" in each for each in iter(lambda: file.read(_CHUNK), b""))


def verified(folder: Path, name: str, written: Extent) -> Extent:
    """The same extent, with its checksum known."""
    found, last = Extent(), b"\n"
    try:
        for chunk in chunks(folder / Path(name).name) if written.size else ():
            found = found.followed_by(last := chunk[: written.size - found.size])
            if found.size == written.size:
                break
    except OSError as error:
        reason = "it is missing" if isinstance(error, FileNotFoundError) else error.strerror
        raise layout.damaged(folder, name, reason) from None
    if found.size < written.size:
        raise layout.damaged(folder, name, "it is shorter than pyamd left it")
    if written.crc32 not in (None, found.crc32) or not last.endswith(b"\n"):
        raise layout.damaged(folder, name, "it has changed since pyamd wrote it")
    return found

"""Reads files as people save them, and hands LAMMPS clean copies."""

import gzip
import json
import re
import zlib
from pathlib import Path

from pyamd.common.errors import InputError

LARGEST_FILE = 1 << 30

_FORTRAN_EXPONENT = re.compile(
    r"(?<![^\s=,(])([+-]?(?:\d+\.?\d*|\.\d+))[dD]([+-]?\d{1,3})(?![^\s,)])"
)
# Every other line of a data file has a number in it.
_HEADING = re.compile(r"(?m)^[ \t]*([A-Za-z][^\s#]*(?:[ \t]+[A-Za-z][^\s#]*)*[ \t]*(?:#.*)?)$")


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    try:
        if not path.is_file():
            raise InputError(
                f"'{path}' is not a file" if path.exists() else f"there is no file '{path}'"
            )
        too_large = path.stat().st_size > LARGEST_FILE
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            data = (
                b""
                if too_large
                else (gzip.GzipFile(fileobj=file) if packed else file).read(LARGEST_FILE + 1)
            )
    except (OSError, EOFError, zlib.error, ValueError) as error:
        raise InputError(
            f"cannot read '{path}': {getattr(error, 'strerror', None) or error}"
        ) from None
    if too_large or len(data) > LARGEST_FILE:
        raise InputError(f"'{path}' is over the limit of 1 GB")
    return data


def as_text(data: bytes) -> str | None:
    """Text with Unix line ends and C exponents, or None for binary data."""
    # UTF-8, 16 or 32. In any other encoding, only comments have letters beyond ASCII.
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        return None
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " ").rstrip("\x1a")
    if re.search(r"[\d.][dD][+-]?\d", text):
        text = _FORTRAN_EXPONENT.sub(r"\1e\2", text)
    return text if text.endswith("\n") else text + "\n"


def read_text(path: Path) -> str:
    if (text := as_text(read_bytes(path))) is None:
        raise InputError(f"'{path}' is not a text file")
    require_content(text, path)
    return text


def require_content(text: str, path: Path) -> None:
    if not text.strip():
        raise InputError(f"'{path}' is empty")


def clean_copy(path: Path, tidy: bool) -> bytes:
    if path.stat().st_size > LARGEST_FILE and path.suffix.lower() != ".gz":
        return path.read_bytes()  # a potential, which no one has edited by hand
    data = read_bytes(path)
    text = as_text(data)
    if text is None:
        return data
    return (tidy_data(text) if tidy and is_lammps_data(text) else text).encode()


def is_lammps_data(text: str) -> bool:
    return bool(re.search(r"(?m)^[ \t]*\d+\s+atom\s+types\b", text[:20000]))


def data_sections(text: str) -> list[tuple[str, str]]:
    """Each heading of a data file and the text below it. The title is the first heading."""
    title, _, body = text.partition("\n")
    parts = [title, *_HEADING.split(body)]
    return list(zip(parts[::2], parts[1::2], strict=True))


def tidy_data(text: str) -> str:
    """A data file must have blank lines around its section names, and none within a section."""
    return "\n".join(
        heading + "\n\n" + re.sub(r"(?m)^[ \t]*(#.*)?\n", "", body)
        for heading, body in data_sections(text)
    )


def plain_name(path: Path) -> str:
    """The file's name without .gz, and without anything that LAMMPS would interpret."""
    return re.sub(r"[^A-Za-z0-9._-]", "_", re.sub(r"(?i)\.gz$", "", path.name))[-80:]

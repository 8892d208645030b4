"""Replaces a file whole or not at all, and tells of a write that fails."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from pyamd.common.errors import WriteError

# Of a disk that is full or broken. Others mean that the place was badly chosen.
DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(f"cannot write '{path}': {error.strerror}") from error


def replace_file(path: Path, content: bytes | Iterable[bytes]) -> None:
    draft = path.with_name(f".{path.name}.new")
    with writing(path):
        try:
            draft.unlink(missing_ok=True)  # it may be a link, in a folder from elsewhere
            with draft.open("wb") as file:
                file.writelines([content] if isinstance(content, bytes) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

"""The live run folder: appended text and atomically replaced files, for any file system."""

import contextlib
import errno
import fcntl
import itertools
import math
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from pyamd.common.errors import InputError, PyamdError
from pyamd.runs import layout
from pyamd.runs.checkpoint import read_saved


def csv_line(values: Iterable[Any]) -> str:
    """Tables hold only numbers and pyamd's own words, so nothing needs quoting."""
    return ",".join("" if value != value else str(value) for value in values) + "\n"


def without_nan(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: without_nan(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class RunFolder:
    """Holds the folder's lock until it is closed."""

    def __init__(self, path: Path, *, new: bool) -> None:
        self.path = path.absolute()
        self.sizes: dict[str, int] = {}
        self._shown = path
        self._files: dict[str, BinaryIO] = {}
        try:
            self._made = new and not path.exists()
            if new:
                path.mkdir(parents=True, exist_ok=True)
            self._lock = (path / ".lock").open("ab")
        except (OSError, ValueError) as error:
            if not new:
                read_saved(path)
            raise InputError(
                f"cannot write to the folder '{path}': {getattr(error, 'strerror', error)}"
            ) from None
        try:
            _lock_soon(self._lock)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):  # others mean that there are no locks
                self._lock.close()
                raise InputError(f"the folder '{path}' is in use by another run") from None
        if new and (path / layout.START).exists():
            self._lock.close()
            raise InputError(
                f"the folder '{path}' already holds a run: go on with 'pyamd resume', or choose "
                "another"
            )
        results = (each.name for each in path.iterdir() if layout.belongs_to_run(each))
        if new and (taken := list(results)):
            self.close()
            raise InputError(
                f"the folder '{path}' holds {taken[0]}, and results are never overwritten: choose "
                "another"
            )

    def close(self) -> None:
        for file in (*self._files.values(), self._lock):
            with contextlib.suppress(OSError):
                file.close()
        if not (self.path / layout.START).exists():  # nothing began, so nothing is left behind
            with contextlib.suppress(OSError):
                (self.path / ".lock").unlink()
                if self._made:
                    self.path.rmdir()

    def append(self, name: str, text: str) -> None:
        with self._writing(name):
            if name not in self._files:
                self._files[name] = (self.path / name).open("ab")
                self._files[name].truncate(self.sizes.setdefault(name, 0))
            self.sizes[name] += self._files[name].write(text.encode())

    def flush(self, *, to_disk: bool = False) -> None:
        for name, file in self._files.items():
            with self._writing(name):
                file.flush()
                if to_disk:
                    os.fsync(file.fileno())

    def replace(self, name: str, data: bytes) -> None:
        draft = self.path / f".{name}.new"
        with self._writing(name):
            try:
                with draft.open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(self.path / name)
            finally:
                draft.unlink(missing_ok=True)

    def cut_back_to(self, sizes: dict[str, int]) -> None:
        for name, size in sizes.items():
            file = self.path / Path(name).name
            if size and (not file.is_file() or file.stat().st_size < size):
                raise layout.damaged(self._shown, name, "it is shorter than the checkpoint says")
        self.sizes = {Path(name).name: size for name, size in sizes.items()}
        for name, size in self.sizes.items():
            self.append(name, "")
            with self._writing(name):
                self._files[name].truncate(size)

    def sizes_after(self, events: int, atoms: int) -> dict[str, int]:
        self.flush()
        sizes = dict(self.sizes)
        for name, lines in ((layout.EVENTS, events + 1), (layout.STATES, events * (atoms + 2))):
            with (self.path / name).open("rb") as file:
                sizes[name] = sum(map(len, itertools.islice(file, lines)))
        return sizes

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            saved = (self.path / layout.START).exists()
            advice = ". The last checkpoint is whole: make room, then use 'pyamd resume'" * saved
            raise WriteError(
                f"cannot write {name} in '{self._shown}': {error.strerror}{advice}"
            ) from None


def _lock_soon(file: BinaryIO) -> None:
    """A run that was killed just now may hold the lock a moment longer."""
    for _ in range(20):
        with contextlib.suppress(BlockingIOError):
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.1)
    return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


class WriteError(PyamdError):
    pass

"""The live run folder: appended text and atomically replaced files, for any file system."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

from pyamd.common.writing import replace_file, writing
from pyamd.runs import integrity, layout
from pyamd.runs.integrity import Extent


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
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.extents: dict[str, Extent] = {}  # of the appended files
        self._shown = path
        self._files: dict[str, BinaryIO] = {}

    def close(self) -> None:
        for file in self._files.values():
            with contextlib.suppress(OSError):  # all that a checkpoint counts on is flushed
                file.close()

    def append(self, name: str, text: str) -> None:
        with writing(self.path / name):
            if name not in self._files:
                self._files[name] = (self.path / name).open("ab")
                self._files[name].truncate(self.extents.setdefault(name, Extent()).size)
            self._files[name].write(data := text.encode())
        self.extents[name] = self.extents[name].followed_by(data)

    def flush(self, *, to_disk: bool = False) -> None:
        for name, file in self._files.items():
            with writing(self.path / name):
                file.flush()
                if to_disk:
                    os.fsync(file.fileno())

    def replace(self, name: str, data: bytes) -> None:
        replace_file(self.path / name, data)

    def take_over(self, extents: dict[str, Extent]) -> None:
        """Checks the files of a run that goes on, and undoes what an editor did to their lines."""
        self.extents = {
            Path(name).name: integrity.verified(self._shown, name, extent)
            for name, extent in extents.items()
        }
        for file in (self.path / name for name, extent in self.extents.items() if extent.size):
            if integrity.was_saved_again(file):
                replace_file(file, integrity.chunks(file))

    def cut_back(self) -> None:
        """To the extents. What lies beyond came after the checkpoint, and is redone."""
        for name, extent in list(self.extents.items()):
            self.append(name, "")
            with writing(self.path / name):
                self._files[name].truncate(extent.size)
        for name in set(layout.APPENDED) - self.extents.keys():
            with writing(self.path / name):
                if name in self._files:
                    self._files.pop(name).close()
                (self.path / name).unlink(missing_ok=True)

    def extents_after(self, events: int, frames: int, atoms: int) -> dict[str, Extent]:
        self.flush()
        extents = dict(self.extents)
        lines = {
            layout.EVENTS: events + 1,
            layout.MOVES: events,
            layout.STATES: frames * (atoms + 2),
        }
        for name in lines.keys() & extents.keys():
            with (self.path / name).open("rb") as file:
                extents[name] = functools.reduce(
                    Extent.followed_by, itertools.islice(file, lines[name]), Extent()
                )
        return extents

"""The two files from which a run goes on: how it began, and where it stands."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pyamd.common import storage
from pyamd.common.errors import InputError
from pyamd.common.options import Limits, Settings
from pyamd.engine.model import Model
from pyamd.runs import layout
from pyamd.runs.migration import from_format_1

Stored = TypeVar("Stored")


@dataclass(frozen=True)
class Start:
    format: int
    method: str
    settings: Settings
    model: Model


@dataclass(frozen=True)
class Checkpoint:
    format: int
    progress: bytes
    sizes: dict[str, int]  # of the appended files; what lies beyond came later, and is redone
    limits: Limits
    cpu_seconds: float
    force_calls: dict[str, int] = field(default_factory=dict)  # by work


def read_saved(folder: Path) -> tuple[Start, Checkpoint]:
    if not (folder / layout.START).exists():
        if (folder / layout.SUMMARY).exists():
            layout.read_summary(folder)
            raise layout.damaged(folder, layout.START, "it is missing")
        raise InputError(
            f"'{folder}' holds no run" if folder.exists() else f"there is no folder '{folder}'"
        )
    return _read(folder, layout.START, Start), _read(folder, layout.CHECKPOINT, Checkpoint)


def read_progress(folder: Path, checkpoint: Checkpoint, kind: type[Stored]) -> Stored:
    try:
        return storage.load(
            kind, checkpoint.progress, lambda tree: _current(tree, checkpoint.format)
        )
    except storage.DAMAGE as error:
        raise layout.damaged(folder, layout.CHECKPOINT, error) from None


def _read(folder: Path, name: str, kind: type[Stored]) -> Stored:
    def migrate(tree: Any) -> Any:
        layout.check_format(folder, tree["format"])
        return _current(tree, tree["format"])

    try:
        return storage.load(kind, (folder / name).read_bytes(), migrate)
    except storage.DAMAGE as error:
        raise layout.damaged(folder, name, getattr(error, "strerror", None) or error) from None


def _current(tree: Any, version: int) -> Any:
    return from_format_1(tree) if version == 1 else tree

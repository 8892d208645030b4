"""The two files from which a run goes on: how it began, and where it stands."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pyamd.common import storage
from pyamd.common.errors import InputError
from pyamd.common.options import Limits, Settings
from pyamd.engine.model import Model
from pyamd.runs import layout
from pyamd.runs.integrity import Extent
from pyamd.runs.migration import migrated

Stored = TypeVar("Stored")


@dataclass(frozen=True)
class Start:
    format: int
    method: str
    settings: Settings
    model: Model
    omitted: tuple[str, ...] = ()  # columns and files that came later, and that it goes on without


@dataclass(frozen=True)
class Checkpoint:
    format: int
    progress: bytes
    files: dict[str, Extent]  # the appended ones; what lies beyond came later, and is redone
    limits: Limits
    cpu_seconds: float
    force_calls: dict[str, int] = field(default_factory=dict)  # by work


def read_saved(folder: Path) -> tuple[Start, Checkpoint]:
    return read_start(folder), read_checkpoint(folder)


def read_start(folder: Path) -> Start:
    if not (folder / layout.START).exists():
        if (folder / layout.SUMMARY).exists():
            layout.read_summary(folder)
            raise layout.damaged(folder, layout.START, "it is missing")
        raise InputError(
            f"'{folder}' holds no run. If one was stopped before it began, give its command again"
            if folder.exists()
            else f"there is no folder '{folder}'"
        )
    return _read(folder, layout.START, Start)


def read_checkpoint(folder: Path) -> Checkpoint:
    return _read(folder, layout.CHECKPOINT, Checkpoint)


def written_files(folder: Path) -> dict[str, Extent]:
    """That the summary rests on. Before format 3, only the checkpoint lists them."""
    if (listed := layout.read_summary(folder).get("files")) is None:
        return read_checkpoint(folder).files if (folder / layout.CHECKPOINT).exists() else {}
    try:
        return {name: Extent(int(each["size"]), each["crc32"]) for name, each in listed.items()}
    except storage.DAMAGE as error:
        raise layout.damaged(folder, layout.SUMMARY, error) from None


def read_progress(folder: Path, start: Start, checkpoint: Checkpoint, kind: type[Stored]) -> Stored:
    def migrate(tree: Any, _: Any) -> Any:
        known = {"t_corr": start.settings.get("t_corr"), "turn": start.model.user.turn}
        structure = start.model.structure
        known["types"] = set(structure.types[structure.mobile].tolist())
        return migrated(tree, checkpoint.format, known)

    try:
        return storage.load(kind, checkpoint.progress, migrate)
    except storage.DAMAGE as error:
        raise layout.damaged(folder, layout.CHECKPOINT, error) from None


def _read(folder: Path, name: str, kind: type[Stored]) -> Stored:
    def migrate(tree: Any, array: Any) -> Any:
        layout.check_format(folder, tree["format"])
        return migrated(tree, tree["format"], {"array": array})

    try:
        return storage.load(kind, (folder / name).read_bytes(), migrate)
    except storage.DAMAGE as error:
        raise layout.damaged(folder, name, getattr(error, "strerror", None) or error) from None

"""Keeps a folder to one command at a time, and a new run out of a folder that has results."""

import contextlib
import errno
import fcntl
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from pyamd.common.errors import InputError, WriteError
from pyamd.common.writing import DISK_ERRORS, writing
from pyamd.runs import layout
from pyamd.runs.checkpoint import read_checkpoint, read_saved

LOCK = ".lock"


@contextlib.contextmanager
def locked(path: Path, *, new: bool) -> Iterator[None]:
    """A study's lock covers its runs. Where no run has begun, nothing is left behind."""
    is_in_study = not new and (path.absolute().parent / layout.STUDY).exists()
    lock = (path.absolute().parent if is_in_study else path.absolute()) / LOCK
    try:
        is_made = new and not path.exists()
        if new:
            path.mkdir(parents=True, exist_ok=True)
        file = lock.open("ab")
    except (OSError, ValueError) as error:
        if not (new or (path / layout.STUDY).exists()):
            read_saved(path)
        kind = WriteError if getattr(error, "errno", None) in DISK_ERRORS else InputError
        reason = getattr(error, "strerror", error)
        raise kind(f"cannot write to the folder '{path}': {reason}") from None
    with file:
        try:
            _lock_soon(file)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):  # others mean that there are no locks
                raise InputError(f"the folder '{path}' is in use by another run") from None
        try:
            if new:
                _clear_unbegun_study(path)
            yield
        finally:
            if not layout.holds_run(lock.parent):
                with contextlib.suppress(OSError):
                    lock.unlink()
                    if is_made:
                        lock.parent.rmdir()


def require_no_results(path: Path) -> None:
    if (path / layout.START).exists():
        raise _taken(path)
    names = sorted(each.name for each in path.glob("*") if layout.belongs_to_run(each))
    if names and not (names == [layout.CHECKPOINT] and _is_of_unbegun_run(path)):
        raise _in_the_way(path, names[0])


def _is_of_unbegun_run(path: Path) -> bool:
    """The first checkpoint is written just before the start, and a kill may come in between."""
    try:
        return not read_checkpoint(path).files
    except InputError:
        return False


def _clear_unbegun_study(path: Path) -> None:
    if not (plan := path / layout.STUDY).exists():
        return
    if layout.holds_run(path):
        raise _taken(path)
    try:
        json.loads(plan.read_bytes())["legs"]
    except (OSError, ValueError, LookupError, TypeError):
        raise _in_the_way(path, layout.STUDY) from None
    with writing(plan):
        plan.unlink()


def _taken(path: Path) -> InputError:
    what = "a study" if (path / layout.STUDY).exists() else "a run"
    return InputError(
        f"the folder '{path}' already holds {what}, and results are never overwritten: go on with "
        "'pyamd resume', or choose another"
    )


def _in_the_way(path: Path, name: str) -> InputError:
    return InputError(
        f"the folder '{path}' holds {name}, and results are never overwritten: choose another"
    )


def _lock_soon(file: BinaryIO) -> None:
    """A run that was killed just now may hold the lock a moment longer."""
    for _ in range(20):
        with contextlib.suppress(BlockingIOError):
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.1)
    return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

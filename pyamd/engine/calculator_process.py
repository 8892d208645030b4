"""Lets a calculator work as it would in a process of its own: its threads, its files, its ASE."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from pyamd.common import machine

FOLDERS = "calculator"  # in the run's folder
LARGEST_COPY = 1 << 20  # bytes. Larger files are models and tables, which are only read


class Threads:
    """pyamd's own matrix products are small, and threads in them only fight over the cores."""

    def __init__(self) -> None:
        self._before = {each: each.num_threads for each in ThreadpoolController().lib_controllers}
        is_chosen = any(name.endswith("_NUM_THREADS") for name in os.environ)
        ranks = 1 if is_chosen else machine.ranks_on_node()
        self._own = {pool: max(1, count // ranks) for pool, count in self._before.items()}
        self._single = {pool: 1 for pool in self._before if pool.user_api == "blas"}

    def __enter__(self) -> "Threads":
        _set(self._single)
        return self

    def __exit__(self, *_: object) -> None:
        _set(self._before)

    @contextlib.contextmanager
    def released(self) -> Iterator[None]:
        _set(self._own)
        try:
            yield
        finally:
            _set(self._single)


def _set(counts: dict[Any, int]) -> None:
    for pool, count in counts.items():
        pool.set_num_threads(count)


@contextlib.contextmanager
def serial_ase() -> Iterator[None]:
    """Once mpi4py is loaded, ase.io would wait for all ranks, which work on different atoms."""
    from ase import parallel

    before = vars(parallel.world).get("comm")
    parallel.world.comm = parallel.DummyMPI()
    try:
        yield
    finally:
        parallel.world.comm = before


@contextlib.contextmanager
def own_folders(calculator: Any, run_folder: Path) -> Iterator[Path | None]:
    """Gives the folder to work in, if the present one will not do.

    Other ranks work in the present one, and so may other runs. On rank 0 that matters only for a
    calculator that is known to work through files.
    """
    rank, parts = MPI.COMM_WORLD.rank, list(_parts(calculator))
    named = [each for each in parts if str(getattr(each, "directory", ".")) != "."]
    has_files = any(hasattr(each, "write_input") or hasattr(each, "template") for each in parts)
    if calculator is None or not (rank or has_files):
        yield None
        return
    with contextlib.ExitStack() as stack:
        for part in named:
            stack.callback(setattr, part, "directory", part.directory)
            shared = Path(part.directory).absolute()
            own = stack.enter_context(_like(shared, shared / f"rank-{rank}")) if rank else shared
            part.directory = type(part.directory)(own)
        yield stack.enter_context(
            _like(Path.cwd(), run_folder.absolute() / FOLDERS / f"rank-{rank}")
        )


def _parts(calculator: Any) -> Iterator[Any]:
    """It, and those that it wraps or sums."""
    yield calculator
    inner = getattr(getattr(calculator, "mixer", calculator), "calcs", [])
    for each in [*inner, getattr(calculator, "calc", None)]:
        if each is not None and each is not calculator:
            yield from _parts(each)


@contextlib.contextmanager
def _like(source: Path, folder: Path) -> Iterator[Path]:
    """A folder with all that the source holds. In the end it keeps only what was written there."""
    entries, lent = list(source.iterdir()) if source.is_dir() else [], {}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for entry in entries:
            if os.path.lexists(own := folder / entry.name) and not own.is_symlink():
                continue
            own.unlink(missing_ok=True)
            if (
                entry.is_file()
                and entry.stat().st_size < LARGEST_COPY
                and os.access(entry, os.R_OK)
            ):
                shutil.copy2(entry, own)
            else:
                own.symlink_to(entry)
            lent[own] = own.lstat().st_mtime_ns
        yield folder
    finally:
        for own, written in lent.items():
            if os.path.lexists(own) and own.lstat().st_mtime_ns == written:
                own.unlink()
        with contextlib.suppress(OSError):  # they are not empty
            folder.rmdir()
            if folder.parent.name == FOLDERS:
                folder.parent.rmdir()

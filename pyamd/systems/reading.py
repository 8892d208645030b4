"""From what the user names as the system, or as an end state, to a checked Model or positions."""

import functools
import logging
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy import ndarray

from pyamd.common.errors import InputError, PyamdError
from pyamd.common.options import SystemOptions, flag
from pyamd.engine import commands, mpi, plugin
from pyamd.engine.model import Calculation, Model
from pyamd.systems import description, end_states, limits, speedups, structure_files
from pyamd.systems.configuration import Configuration
from pyamd.systems.isolation import Crash, Report, Worker
from pyamd.systems.playback import PREPARING, Playback, Remarks
from pyamd.systems.script import ScriptError, ScriptReader
from pyamd.systems.structure_script import script_for
from pyamd.systems.workspace import Workspace


@dataclass(frozen=True)
class _Job:
    source: Path | Configuration
    options: SystemOptions
    folders: list[Path]
    memory: float
    scratch: str = ""
    tidy: bool = False  # the layout of data files

    @property
    def name(self) -> str:
        return str(self.source) if isinstance(self.source, Path) else "the structure"


def read_model(system: Any, options: SystemOptions) -> Model:
    """Of a calculator, the options hold the class's name. Its model must then be probed."""
    return _isolated(_model, system, options)


def read_positions(source: Any, model: Model, options: SystemOptions) -> tuple[ndarray, list[str]]:
    """Another configuration of the model's atoms, and what had to be assumed about it."""
    return _isolated(functools.partial(_positions, model), source, options)


def folders_of(source: Any) -> list[Path]:
    """In which other files are looked for."""
    is_file = isinstance(source, str | os.PathLike)
    return [Path(source).absolute().parent, Path.cwd()] if is_file else [Path.cwd()]


def _isolated(work: Callable[[_Job, Report], Any], source: Any, options: SystemOptions) -> Any:
    folders = folders_of(source)
    if isinstance(source, str | os.PathLike):
        source = Path(source)
    elif hasattr(source, "get_chemical_symbols"):
        source = structure_files.from_atoms(source, "ase.Atoms")
    else:
        raise InputError(f"the system must be a path or ase.Atoms, not {type(source).__name__}")
    job, busy = _Job(source, options, folders, limits.memory_at_hand()), [""]

    def report(text: str) -> None:
        if text.startswith(PREPARING):
            logging.getLogger("pyamd").info(text)
        busy[0] = text.removeprefix(PREPARING)

    def attempt(tidy: bool) -> Any:
        with tempfile.TemporaryDirectory(prefix="pyamd-") as scratch:
            call = functools.partial(_confined, work, replace(job, scratch=scratch, tidy=tidy))
            return Worker(call, copy=mpi.WORLD.size == 1).ask(report)

    try:
        try:
            return attempt(tidy=False)
        except ScriptError:
            if ": read_data" not in busy[0]:
                raise
        return attempt(tidy=True)
    except Crash as crash:
        raise PyamdError(f"LAMMPS crashed ({crash}) at {busy[0] or job.name}") from None
    except MemoryError:
        raise InputError(
            f"{job.name} needs more than the {job.memory / 1e9:.2g} GB of memory at hand"
        ) from None


def _confined(work: Callable[[_Job, Report], Any], job: _Job, report: Report) -> Any:
    limits.confine_to(job.memory)
    return work(job, report)


def _model(job: _Job, report: Report) -> Model:
    options, source = job.options, job.source
    content = (
        structure_files.read(source, bool(options.potential))
        if isinstance(source, Path)
        else source
    )
    if content is None:
        raise InputError(
            f"'{source}' is a LAMMPS restart file: name it in a script, with read_restart and the "
            "potential"
        )
    os.chdir(job.scratch)
    if isinstance(content, str):
        for name in ("potential", "boundary", "elements"):
            if getattr(options, name):
                raise InputError(
                    f"'{source}' is a LAMMPS script, which names its own {name}: drop {flag(name)}"
                )
        return _with_calculation(_play(job, content, report, _checked_model), None, options)
    text, assumed = script_for(content, options, job.folders)
    try:
        model = _play(job, text, report, _checked_model)
    except ScriptError as error:  # the user did not write the line
        raise InputError(str(error).partition("\n")[0].partition(": ")[2]) from None
    model = replace(model, assumed=assumed + model.assumed, set_aside=[])
    return _with_calculation(model, content, options)


def _with_calculation(model: Model, atoms: Configuration | None, options: SystemOptions) -> Model:
    if not options.calculator:
        return model
    atoms = atoms or Configuration("script", model.x)
    calculation = Calculation("", options.calculator, atoms.turn, atoms.per_atom, atoms.info)
    return replace(model, calculator=calculation, pair_style=f"{options.calculator} (ASE)")


def _checked_model(playback: Playback, remarks: Remarks, name: str) -> Model:
    try:
        model = description.model_of(playback, remarks, name)
        playback.lmp.close()
        model = speedups.checked(model, playback.options.fast, playback.memory)
        return replace(
            model, single_precision=model.has_fast_eam and playback.options.single_precision
        )
    except plugin.LammpsError as error:
        message = playback.explained(error)
        raise InputError(f"{name}: LAMMPS cannot compute its forces: {message}") from None


def _positions(model: Model, job: _Job, report: Report) -> tuple[ndarray, list[str]]:
    source = job.source
    content = structure_files.read(source, False) if isinstance(source, Path) else source
    if content is None:
        content = commands.join(["read_restart", os.path.abspath(job.name)])
    os.chdir(job.scratch)
    if isinstance(content, str):
        content = _play(job, content, report, description.configuration_of, at_end=True)
    return end_states.positions_in(model, content)


def _play(
    job: _Job, text: str, report: Report, describe: Callable[..., Any], at_end: bool = False
) -> Any:
    workspace, named = Workspace(job.folders, job.tidy), functools.partial(describe, name=job.name)
    playback = Playback(workspace, job.options, job.memory, report, named)
    if job.tidy:
        playback.remarks.assumed.append(
            "Blank lines in the data file were put as LAMMPS wants them."
        )
    ScriptReader(playback).read(text, job.name)
    report(f"the end of {job.name}")
    return playback.finish(at_end=at_end)

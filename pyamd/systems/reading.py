"""From what the user names as the system, or as an end state, to a checked Model or positions."""

import functools
import logging
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError, PyamdError
from pyamd.common.options import SystemOptions, flag
from pyamd.common.progress import Progress
from pyamd.common.structure import Structure
from pyamd.engine import commands, mpi, plugin
from pyamd.engine.model import Calculation, Model
from pyamd.systems import (
    description,
    end_states,
    limits,
    preparation,
    speedups,
    structure_files,
    supercell,
)
from pyamd.systems.configuration import Configuration, from_atoms
from pyamd.systems.isolation import Crash, Report, Worker
from pyamd.systems.playback import Playback, Remarks
from pyamd.systems.preparation import Preparation
from pyamd.systems.script import DataFileError, ScriptError, ScriptReader
from pyamd.systems.structure_script import script_for
from pyamd.systems.workspace import Workspace
from pyamd.theory.lattice import IN_A_DEFECT

LONG_WAIT = 30.0  # seconds of preparation, of which a program that shows no progress is warned

Listener = Callable[[set[str]], None]  # is told the variables that a script has read


@dataclass(frozen=True)
class _Job:
    source: Path | Configuration
    options: SystemOptions
    folders: list[Path]
    memory: float
    scratch: str = ""
    tidy: bool = False  # the layout of data files
    preparation: Preparation | None = None

    @property
    def name(self) -> str:
        return str(self.source) if isinstance(self.source, Path) else "the structure"


def read_model(system: Any, options: SystemOptions, listener: Listener | None = None) -> Model:
    """Of a calculator, the options hold the class's name. Its model must then be probed."""
    return _isolated(_model, system, options, listener)


def read_positions(
    source: Any, model: Model, options: SystemOptions, listener: Listener | None = None
) -> tuple[ndarray, list[str]]:
    """Another configuration of the model's atoms, and what had to be assumed about it."""
    return _isolated(functools.partial(_positions, model), source, options, listener)


def folders_of(source: Any) -> list[Path]:
    """In which other files are looked for."""
    is_file = isinstance(source, str | os.PathLike)
    return [Path(source).absolute().parent, Path.cwd()] if is_file else [Path.cwd()]


def _isolated(
    work: Callable[[_Job, Report], Any],
    source: Any,
    options: SystemOptions,
    listener: Listener | None,
) -> Any:
    folders = folders_of(source)
    if isinstance(source, str | os.PathLike):
        source = Path(source)
    elif hasattr(source, "get_chemical_symbols"):
        source = from_atoms(source, "ase.Atoms")
    else:
        raise InputError(f"the system must be a path or ase.Atoms, not {type(source).__name__}")
    job, busy, has_warned = _Job(source, options, folders, limits.memory_at_hand()), "", False

    def report(news: str | Progress | set[str]) -> None:
        nonlocal busy, has_warned
        if isinstance(news, str):
            busy = news
        elif isinstance(news, Progress):
            warns = not has_warned and news.seconds > 1 and (news.seconds_left or 0) > LONG_WAIT
            logging.getLogger("pyamd").log(logging.WARNING if warns else logging.INFO, news)
            has_warned |= warns
        elif listener:
            listener(news)

    def attempt(job: _Job) -> Any:
        with tempfile.TemporaryDirectory(prefix="pyamd-") as scratch:
            call = functools.partial(_confined, work, replace(job, scratch=scratch))
            found = Worker(call, copy=mpi.WORLD.size == 1).ask(report)
        return attempt(replace(job, preparation=found)) if isinstance(found, Preparation) else found

    try:
        try:
            return attempt(job)
        except DataFileError:
            return attempt(replace(job, tidy=True))
    except Crash as crash:
        raise PyamdError(f"LAMMPS crashed ({crash}) at {busy or job.name}") from None
    except MemoryError:
        raise InputError(
            f"{job.name} needs more than the {job.memory / 1e9:.2g} GB of memory at hand"
        ) from None


def _confined(work: Callable[[_Job, Report], Any], job: _Job, report: Report) -> Any:
    limits.confine_to(job.memory)
    return work(job, report)


def _model(job: _Job, report: Report) -> Model | Preparation:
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
        if names := [name for name in supercell.OPTIONS if getattr(options, name)]:
            raise InputError(
                f"{flag(names[0])} is for a structure file, but '{source}' is a script"
            )
        model = _play(job, content, report, _checked_model)
    else:
        model = _model_of_structure(job, content, report)
    if isinstance(model, Preparation) or not options.calculator:
        return model
    calculation = Calculation("", options.calculator, model.user)
    return replace(model, calculator=calculation, pair_style=f"{options.calculator} (ASE)")


def _model_of_structure(job: _Job, atoms: Configuration, report: Report) -> Model:
    script = script_for(atoms, job.options, job.folders)
    try:
        model = _play(job, script.text, report, _checked_model)
    except ScriptError as error:  # the user did not write the line
        raise InputError(str(error).partition("\n")[0].partition(": ")[2]) from None
    structure, reference = model.structure, model.reference
    _require_sound_charges(structure, script.user.arrays.get("oxidation_state"))
    # LAMMPS has wrapped the atoms into its cell. Only a body that turns must stay in one piece.
    cells = np.rint((script.x - model.x) @ structure.inverse_cell) * structure.periodic
    back = (cells[0] if structure.rotates else cells) @ structure.cell
    return replace(
        model,
        x=model.x + back,
        reference=replace(reference, x=reference.x + back),
        user=script.user,
        assumed=script.assumed + model.assumed,
        set_aside=[],
    )


def _require_sound_charges(structure: Structure, oxidation: ndarray | None) -> None:
    """Force-field lines whose types come in another order give the ions one another's."""
    charges = structure.charges
    is_opposed = oxidation is not None and (charges * oxidation < 0).any()
    if is_opposed or abs(charges.sum()) > max(
        IN_A_DEFECT * abs(charges).max(), 0.1 * abs(charges).sum()
    ):
        by_type = dict(zip(structure.types.tolist(), charges.tolist(), strict=True))
        said = ", ".join(f"{structure.elements[e - 1]} {q:+g}" for e, q in sorted(by_type.items()))
        raise InputError(
            f"the charges do not suit the structure: {said}. --elements names the potential's "
            "types in order"
        )


def _checked_model(playback: Playback, remarks: Remarks, name: str) -> Model | Preparation:
    try:
        if missing := preparation.needed(playback.stages, playback.options.prepare):
            description.refuse_unsupported(playback, name)  # before the wait
            return missing
        model = description.model_of(playback, remarks, name)
        playback.lmp.close()
        model = speedups.checked(model, playback.options.fast, playback.memory)
        return speedups.in_single_precision(model, playback.options)
    except plugin.LammpsError as error:
        message = playback.explained(error)
        raise InputError(f"{name}: LAMMPS cannot compute its forces: {message}") from None


def _positions(model: Model, job: _Job, report: Report) -> tuple[ndarray, list[str]] | Preparation:
    source = job.source
    content = structure_files.read(source, False) if isinstance(source, Path) else source
    if content is None:
        content = commands.join(["read_restart", os.path.abspath(job.name)])
    os.chdir(job.scratch)
    end = _play(job, content, report, _configuration, True) if isinstance(content, str) else content
    return end if isinstance(end, Preparation) else end_states.positions_in(model, end)


def _configuration(playback: Playback, _: Remarks, name: str) -> Configuration | Preparation:
    missing = preparation.needed(playback.stages, playback.options.prepare)
    return missing or description.configuration_of(playback, name)


def _play(
    job: _Job, text: str, report: Report, describe: Callable[..., Any], at_end: bool = False
) -> Any:
    workspace, named = Workspace(job.folders, job.tidy), functools.partial(describe, name=job.name)
    playback = Playback(workspace, job.options, job.memory, report, named, job.preparation)
    if job.tidy:
        playback.remarks.assumed.append(
            "Blank lines in the data file were put as LAMMPS wants them."
        )
    reader = ScriptReader(playback)
    try:
        reader.read(text, job.name)
    except ScriptError:
        may_prepare = job.options.prepare is not False and not (
            job.preparation or reader.is_endless
        )
        if playback.skipped_dynamics and may_prepare:
            return Preparation(takes_last=bool(job.options.prepare))  # which the line may need
        raise
    report(reader.variables)
    report(f"the end of {job.name}")
    return playback.finish(at_end=at_end)

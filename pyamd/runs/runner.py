"""Starts, saves, stops and resumes any method."""

import contextlib
import secrets
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pyamd.common import deadline
from pyamd.common.errors import InputError, Interrupted, PyamdError, Stopped
from pyamd.common.options import (
    Limits,
    MdOptions,
    Settings,
    SystemOptions,
    flag,
    pick,
    read_options,
)
from pyamd.common.units import UNITS
from pyamd.engine import mpi
from pyamd.engine.model import Model
from pyamd.methods.base import Method
from pyamd.methods.options import reject_unknown, setting_groups
from pyamd.runs import layout, sources
from pyamd.runs.checkpoint import Checkpoint, Start, read_progress, read_saved
from pyamd.runs.folder import RunFolder, WriteError
from pyamd.runs.recorder import Recorder
from pyamd.runs.session import Session, Watcher
from pyamd.states.definitions import StateFunction
from pyamd.systems.reading import read_model, read_positions

# In seconds. A checkpoint comes sooner where that takes under a hundredth of the time.
SAVE_EVERY, SAVE_SOONEST = 20.0, 2.0
SHOW_EVERY = 0.5


def start(
    name: str, system: Any, output: Path, given: dict[str, Any], watcher: Watcher | None
) -> None:
    reject_unknown(name, given)
    function = given["state_function"] if callable(given.get("state_function")) else None
    if function:
        given = given | {"state_function": getattr(function, "__name__", "function")}
    session = Session(watcher)
    with _opened(session, output, new=True) as folder:
        session.limit_to(_wall_time(given))
        with session.counting_children():
            model, settings, limits, subject = mpi.on_root(lambda: _read_input(name, system, given))
        method = sources.chosen(name, settings)(model, settings, function)
        with method.resources:
            method.subject = subject
            method.open(None)
            begun = Start(layout.FORMAT, name, settings, model)
            _drive(session, folder, begun, method, limits, None)


def resume(
    path: Path, given: dict[str, Any], watcher: Watcher | None, function: StateFunction | None
) -> None:
    reject_unknown("resume", given)
    session = Session(watcher)
    with _opened(session, path, new=False) as folder:
        begun, checkpoint = mpi.on_root(lambda: read_saved(path))
        method = sources.method_of(path, begun)(begun.model, begun.settings, function)
        given = {name: value for name, value in given.items() if value is not None}
        reject_unknown(begun.method, dict.fromkeys(given.keys() - {"wall_time"}))
        limits = Limits(**read_options([Limits], "resume", given, begun.model.units))
        if not limits.has_goal:
            old = checkpoint.limits
            wall_time = limits.wall_time or (
                None if _has_goal(begun.method, old) else old.wall_time
            )
            limits = replace(old, wall_time=wall_time)
        _check_limits(begun.method, begun.settings, limits)
        session.limit_to(limits.wall_time)
        with method.resources:
            method.open(read_progress(path, checkpoint, method.progress_type))
            _drive(session, folder, begun, method, limits, checkpoint)


def _read_input(name: str, system: Any, given: Settings) -> tuple[Model, Settings, Limits, Any]:
    options = SystemOptions(**read_options([SystemOptions], name, given, UNITS["metal"]))
    model = sources.model_of(Path(system)) if name == "kmc" else read_model(system, options)
    final = given.get("final")
    if final is not None and hasattr(final, "positions"):
        given = given | {"final": "ase.Atoms"}
    settings = read_options(setting_groups(), name, given, model.units)
    if "seed" in settings and given.get("seed") is None:
        settings["seed"] = secrets.randbelow(10**9)
    limits = Limits(**read_options([Limits], name, given, model.units))
    if "min_prefactor" in settings:
        settings["adapts_prefactor"] = given.get("min_prefactor") is None
    if name == "tst":
        settings["damped_swarm"] = given.get("damping") is not None
        limits = replace(limits, trajectories=limits.trajectories or 1000)
    _check_limits(name, settings, limits)
    if final is not None and (settings["max_barrier"] or settings["catalogue"]):
        raise InputError("--max-barrier and --catalogue are for a search with no --final")
    if final is None:
        return model, settings, limits, sources.subject_of(name, system, settings)
    positions, assumed = read_positions(final, model, options)
    return replace(model, assumed=model.assumed + assumed), settings, limits, positions


def _wall_time(given: Settings) -> float | None:
    own = {"wall_time": given.get("wall_time")}
    return read_options([Limits], "resume", own, UNITS["metal"])["wall_time"]


def _has_goal(name: str, limits: Limits) -> bool:
    return limits.has_goal or name == "saddle"


def _check_limits(name: str, settings: Settings, limits: Limits) -> None:
    if not _has_goal(name, limits) and not limits.wall_time:
        names = ["events", "time", *(["steps"] if "kmc" not in name else []), "wall_time"]
        raise InputError(f"there is no stop condition: give one of {', '.join(map(flag, names))}")
    if limits.coverage and not settings.get("deposit"):
        raise InputError("--coverage needs --deposit")
    md = pick(MdOptions, settings)
    if md.timestep and not md.timestep <= md.t_corr <= 1e6 * md.timestep:
        raise InputError("--t-corr must be between one and a million times --timestep")
    if name == "akmc" and (settings["t_high"] or md.temperature) < md.temperature:
        raise InputError("--t-high must not be below the temperature")
    if md.check_every > 10**6:
        raise InputError("--check-every is over the limit of a million steps")


@contextlib.contextmanager
def _opened(session: Session, path: Path, new: bool) -> Iterator[RunFolder | None]:
    mpi.check_launcher()
    held: list[RunFolder] = []
    # Threads in small matrix products only fight the other ranks for their cores.
    with session.catching_signals(), threadpool_limits(1, "blas"):
        mpi.on_root(lambda: held.append(RunFolder(path, new=new)))
        try:
            yield held[0] if held else None
        except Interrupted as interruption:
            _tell_others(interruption)
            cause = "--wall-time" if session.is_late else "a signal"
            raise Stopped(
                f"Stopped by {cause} before the run had begun, so nothing was saved: give the "
                "command again."
                if new
                else f"Stopped by {cause} before the run had gone on. Its folder is as it was."
            ) from None
        finally:
            for folder in held:
                folder.close()
    mpi.WORLD.Barrier()


def _tell_others(interruption: Interrupted) -> None:
    deadline.clear()
    if not interruption.known_to_all:
        mpi.WORLD.roll_call(interrupted=True)


def _drive(
    session: Session,
    folder: RunFolder | None,
    begun: Start,
    method: Method,
    limits: Limits,
    checkpoint: Checkpoint | None,
) -> None:
    recorder = folder and Recorder(folder, begun, method, limits)
    earlier_cpu = checkpoint.cpu_seconds if checkpoint else 0.0

    def pause() -> bool:
        """Whether any rank has a reason to stop."""
        cpu = session.cpu_seconds + method.helper_cpu_seconds()
        total = np.empty(3)
        mpi.WORLD.Allreduce(np.array([session.signalled, session.is_late, cpu]), total)
        if recorder:
            recorder.cpu_seconds = earlier_cpu + float(total[2])
        session.signalled |= bool(total[0])
        return bool(total[0] or total[1])

    def stopped() -> str:
        return "stopped" if session.signalled or _has_goal(begun.method, limits) else "finished"

    method.history.warnings.pop("failed", None)
    pause()
    mpi.on_root(lambda: recorder.begin(checkpoint) if recorder else None)
    status, shown = "finished", 0.0
    next_save = time.monotonic() + min(SAVE_EVERY, SAVE_SOONEST)
    try:
        if recorder and session.watcher:
            session.watcher(recorder.summary("running"))
        for output in method.run(limits):
            if output is not None:
                if recorder:
                    recorder.take(output)
                continue
            if pause() and not method.reached(limits):
                status = stopped()
                break
            if recorder and time.monotonic() - shown > SHOW_EVERY:
                shown = time.monotonic()
                recorder.folder.flush()
                if session.watcher:
                    session.watcher(recorder.summary("running"))
                if (before := time.monotonic()) > next_save:
                    recorder.save("running")
                    now = time.monotonic()
                    next_save = now + min(SAVE_EVERY, max(SAVE_SOONEST, 100 * (now - before)))
        pause()
    except Interrupted as interruption:
        _tell_others(interruption)
        pause()
        return mpi.on_root(lambda: recorder.fall_back(stopped()) if recorder else None)
    except PyamdError as error:
        if recorder and not isinstance(error, WriteError):
            method.history.warn("failed", f"The run ended with an error: {error}.")
            recorder.save("failed")
        raise
    return mpi.on_root(lambda: recorder.save(status) if recorder else None)

"""Starts, saves, stops and resumes any method."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pyamd.common import deadline
from pyamd.common.errors import CalculatorError, InputError, Interrupted, PyamdError, Stopped
from pyamd.common.options import Limits, read_options, wall_time
from pyamd.engine import calculator, mpi
from pyamd.methods.base import Method
from pyamd.methods.options import reject_unknown
from pyamd.runs import intake, layout, sources
from pyamd.runs.checkpoint import Checkpoint, Start, read_progress, read_saved
from pyamd.runs.folder import RunFolder, WriteError
from pyamd.runs.recorder import Amend, Recorder
from pyamd.runs.session import Session, Watcher
from pyamd.states.definitions import StateFunction
from pyamd.systems import calculators

# In seconds. A checkpoint comes sooner where that takes under a hundredth of the time.
SAVE_EVERY, SAVE_SOONEST = 20.0, 2.0
SHOW_EVERY = 0.5


def start(
    name: str,
    system: Any,
    output: Path,
    given: dict[str, Any],
    watcher: Watcher | None,
    amend: Amend | None = None,
) -> bool:
    """Gives whether a signal stopped it. The system may be a model that has been read."""
    reject_unknown(name, given)
    function, given = intake.without_function(given)
    session = Session(watcher)
    with opened(session, output, new=True) as folder:
        session.limit_to(wall_time(given))
        with taken_in(session, name, system, given) as (_, (model, settings, limits, subject)):
            method = sources.chosen(name, settings)(model, settings, function)
            with method.resources:
                method.subject = subject
                method.open(None)
                begun = Start(layout.FORMAT, name, settings, model)
                _drive(session, folder, begun, method, limits, None, amend)
    return session.signalled


def resume(
    path: Path,
    given: dict[str, Any],
    watcher: Watcher | None,
    function: StateFunction | None,
    amend: Amend | None = None,
) -> bool:
    reject_unknown("resume", given)
    session = Session(watcher)
    with opened(session, path, new=False) as folder:
        begun, checkpoint = mpi.on_root(lambda: read_saved(path))
        method = sources.method_of(path, begun)(begun.model, begun.settings, function)
        given = {name: value for name, value in given.items() if value is not None}
        own = calculator_again(begun, given.pop("calculator", None))
        reject_unknown(begun.method, dict.fromkeys(given.keys() - {"wall_time"}))
        limits = Limits(**read_options([Limits], "resume", given, begun.model.units))
        if not limits.has_goal:
            old = checkpoint.limits
            wall_time = limits.wall_time or (
                None if intake.has_goal(begun.method, old) else old.wall_time
            )
            limits = replace(old, wall_time=wall_time)
        intake.check_limits(begun.method, begun.settings, limits)
        session.limit_to(limits.wall_time)
        with calculator.serving(own), method.resources:
            method.open(read_progress(path, checkpoint, method.progress_type))
            _drive(session, folder, begun, method, limits, checkpoint, amend)
    return session.signalled


@contextlib.contextmanager
def taken_in(
    session: Session, name: str, system: Any, given: dict[str, Any]
) -> Iterator[tuple[Any, intake.Intake]]:
    """Builds and serves the user's calculator, if there is one, and reads the input with it."""
    named = calculators.given_with(system, given)
    own = None if named is None else calculators.built(named)
    given = given | {"calculator": None if own is None else type(own).__name__}
    with calculator.serving(own):
        with session.counting_children():
            read = mpi.on_root(
                lambda: intake.read(name, system, given, calculators.reference_to(named))
            )
        yield own, read


def calculator_again(begun: Start, given: Any) -> Any:
    kept = begun.model.calculator if begun.method != "kmc" else None
    if kept is None:
        if given is not None:
            raise InputError("--calculator: this run has none, and its potential cannot change")
        return None
    if given is None and not kept.reference:
        raise InputError(
            f"the run began with a calculator in Python ({kept.name}). Give it again, as "
            "calculator= to pyamd.resume or with --calculator FILE.py:NAME"
        )
    return calculators.built(kept.reference if given is None else given)


@contextlib.contextmanager
def opened(session: Session, path: Path, new: bool) -> Iterator[RunFolder | None]:
    mpi.check_launcher()
    held: list[RunFolder] = []
    # Threads in small matrix products only fight the other ranks for their cores.
    with session.catching_signals(), threadpool_limits(1, "blas"):
        mpi.on_root(lambda: held.append(RunFolder(path, new=new)))
        try:
            yield held[0] if held else None
        except Interrupted as interruption:
            if failure := _tell_others(interruption):
                fate = "Nothing had been saved yet" if new else "The run's folder is as it was"
                raise PyamdError(f"{failure}. {fate}") from None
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


def _tell_others(interruption: Interrupted) -> str | None:
    """Gives the failure of a calculator, if that was the cause on any rank."""
    deadline.clear()
    if not interruption.known_to_all:
        mpi.WORLD.roll_call(interrupted=True)
    own = str(interruption) if isinstance(interruption, CalculatorError) else None
    return next(filter(None, mpi.WORLD.allgather(own)), None)


def _drive(
    session: Session,
    folder: RunFolder | None,
    begun: Start,
    method: Method,
    limits: Limits,
    checkpoint: Checkpoint | None,
    amend: Amend | None,
) -> None:
    recorder = folder and Recorder(folder, begun, method, limits, amend)
    earlier_cpu = checkpoint.cpu_seconds if checkpoint else 0.0
    earlier_calls = checkpoint.force_calls if checkpoint else {}
    # A costly potential's work is worth saving at once.
    soonest, patience = (0.0, 20) if begun.model.is_costly else (SAVE_SOONEST, 100)

    def pause(*, alone: bool = False) -> bool:
        """Whether any rank has a reason to stop."""
        cpu = session.cpu_seconds + method.helper_cpu_seconds()
        calls = session.force_calls
        own = np.array([session.signalled, session.is_late, cpu, *calls.values()])
        (mpi.SELF if alone else mpi.WORLD).Allreduce(own, total := np.empty(len(own)))
        if recorder:
            recorder.cpu_seconds = earlier_cpu + float(total[2])
            recorder.force_calls = {
                work: earlier_calls.get(work, 0) + int(count)
                for work, count in zip(calls, total[3:], strict=True)
            }
        session.signalled |= bool(total[0])
        return bool(total[0] or total[1])

    def stopped() -> str:
        return (
            "stopped" if session.signalled or intake.has_goal(begun.method, limits) else "finished"
        )

    if recorder:
        method.history.warnings.pop("failed", None)
    pause()
    mpi.on_root(lambda: recorder.begin(checkpoint) if recorder else None)
    status, shown = "finished", 0.0
    next_save = time.monotonic() + min(SAVE_EVERY, soonest)
    try:
        if recorder and session.watcher:
            session.watcher(recorder.summary("running"))
        for output in (outputs := method.run(limits)):
            if output is not None:
                if recorder:
                    recorder.take(output)
                continue
            if pause(alone=method.has_crew) and not method.reached(limits):
                status = stopped()
                outputs.close()
                break
            if recorder and time.monotonic() > min(shown + SHOW_EVERY, next_save):
                shown = time.monotonic()
                recorder.folder.flush()
                if session.watcher:
                    session.watcher(recorder.summary("running"))
                if (before := time.monotonic()) > next_save:
                    recorder.save("running")
                    now = time.monotonic()
                    next_save = now + min(SAVE_EVERY, max(soonest, patience * (now - before)))
        pause()
    except Interrupted as interruption:
        failure = _tell_others(interruption)
        pause()
        if failure:
            said = f"The run ended with an error: {failure}."
            mpi.on_root(lambda: recorder.fall_back("failed", said) if recorder else None)
            raise PyamdError(
                f"{failure}. 'pyamd resume' goes on from the last checkpoint"
            ) from None
        return mpi.on_root(lambda: recorder.fall_back(stopped()) if recorder else None)
    except PyamdError as error:
        if recorder and not isinstance(error, WriteError):
            method.history.warn("failed", f"The run ended with an error: {error}.")
            recorder.save("failed")
        raise
    return mpi.on_root(lambda: recorder.save(status) if recorder else None)

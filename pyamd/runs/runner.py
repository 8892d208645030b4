"""Starts, saves, stops and resumes any method."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pyamd.common import deadline
from pyamd.common.errors import (
    CalculatorError,
    InputError,
    Interrupted,
    PyamdError,
    Stopped,
    WriteError,
)
from pyamd.common.options import Limits, read_options, wall_time
from pyamd.common.writing import DISK_ERRORS, writing
from pyamd.engine import calculator, mpi
from pyamd.methods.base import Method
from pyamd.methods.options import reject_unknown
from pyamd.runs import intake, layout, lock, sources
from pyamd.runs.checkpoint import Checkpoint, Start, read_progress, read_saved
from pyamd.runs.findings import Findings
from pyamd.runs.folder import RunFolder
from pyamd.runs.recorder import Recorder
from pyamd.runs.session import Session, Watcher
from pyamd.states.definitions import StateFunction
from pyamd.systems import calculators

SAVE_EVERY = 20.0  # seconds. A checkpoint comes sooner where it takes little time
SHOW_EVERY = 0.5
SIGNAL_LAG = 0.3  # a batch system may signal a calculator's own programs so much earlier


def start(
    name: str,
    system: Any,
    output: Path,
    given: dict[str, Any],
    watcher: Watcher | None,
    findings: Findings | None = None,
    study: Session | None = None,
) -> bool:
    """Whether it reached its limits. The system may be a model that has been read."""
    reject_unknown(name, given)
    function, given = intake.without_function(given)
    session = Session(watcher, study=study)
    with opened(session, output, new=True):
        session.limit_to(wall_time(given))
        with taken_in(session, name, system, given, output) as (_, read):
            model, settings, limits, subject = read
            method = sources.chosen(name, settings)(model, settings, function)
            with method.resources:
                method.subject, method.is_pilot = subject, bool(findings and findings.is_pilot)
                method.open(None)
                begun = Start(layout.FORMAT, name, settings, model)
                return _drive(session, output, begun, method, limits, None, findings)


def resume(
    path: Path,
    given: dict[str, Any],
    watcher: Watcher | None,
    function: StateFunction | None,
    findings: Findings | None = None,
    study: Session | None = None,
) -> bool:
    reject_unknown("resume", given)
    session = Session(watcher, study=study)
    with opened(session, path, new=False):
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
        with calculator.serving(own, path), method.resources:
            method.is_pilot = bool(findings and findings.is_pilot)
            method.open(read_progress(path, begun, checkpoint, method.progress_type))
            return _drive(session, path, begun, method, limits, checkpoint, findings)


@contextlib.contextmanager
def taken_in(
    session: Session, name: str, system: Any, given: dict[str, Any], folder: Path
) -> Iterator[tuple[Any, intake.Intake]]:
    """Builds and serves the user's calculator, if there is one, and reads the input with it."""
    named = calculators.given_with(system, given)
    own = None if named is None else calculators.built(named)
    given = given | {"calculator": None if own is None else type(own).__name__}
    with calculator.serving(own, folder, getattr(system, "info", None)):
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
def opened(session: Session, path: Path, new: bool) -> Iterator[None]:
    """With its lock held and signals caught, unless a study sees to both."""
    mpi.check_launcher()

    def claim() -> None:
        if not session.study:
            held.enter_context(lock.locked(path, new=new))
        if new:
            lock.require_no_results(path)
            with writing(path):
                path.mkdir(parents=True, exist_ok=True)

    with session.catching_signals(), contextlib.ExitStack() as held:
        mpi.on_root(claim)
        with _advising(session, path), interruptible(session, new):
            yield
    mpi.WORLD.Barrier()


@contextlib.contextmanager
def _advising(session: Session, path: Path) -> Iterator[None]:
    """On how to go on after a write has failed, also one of a scratch file."""
    try:
        yield
    except (WriteError, OSError) as error:
        if session.study or (isinstance(error, OSError) and error.errno not in DISK_ERRORS):
            raise
        said = (
            f"cannot write a scratch file: {error.strerror}"
            if isinstance(error, OSError)
            else error
        )
        step = "use 'pyamd resume'" if layout.holds_run(path) else "give the command again"
        raise WriteError(
            f"{said}. Nothing that was saved is lost: make room, then {step}"
        ) from None


@contextlib.contextmanager
def interruptible(session: Session, new: bool) -> Iterator[None]:
    """For work that has no checkpoint to fall back to."""
    try:
        yield
    except Interrupted as interruption:
        if failure := _tell_others(session, interruption):
            fate = "Nothing had been saved yet" if new else "The run's folder is as it was"
            raise PyamdError(f"{failure}. {fate}") from None
        raise stopped_early(session, new) from None


def stopped_early(session: Session, new: bool) -> Stopped:
    cause = "--wall-time" if session.is_late else "a signal"
    if not new:
        return Stopped(f"Stopped by {cause} before the run had gone on. Its folder is as it was.")
    return Stopped(
        f"Stopped by {cause} before the run had begun, so nothing was saved: give the command "
        f"again{', with more time' * session.is_late}."
    )


def _tell_others(session: Session, interruption: Interrupted) -> str | None:
    """Gives the failure of a calculator, if that was the cause on any rank. After a signal it is
    none, as that may have ended the calculator's own programs.
    """
    if not interruption.known_to_all:
        mpi.WORLD.roll_call(interrupted=True)
    own = str(interruption) if isinstance(interruption, CalculatorError) else None
    if own and not session.signalled:
        time.sleep(SIGNAL_LAG)
    deadline.clear()
    failures, signals = zip(*mpi.WORLD.allgather((own, session.signalled)), strict=True)
    return None if any(signals) else next(filter(None, failures), None)


def _drive(
    session: Session,
    path: Path,
    begun: Start,
    method: Method,
    limits: Limits,
    checkpoint: Checkpoint | None,
    findings: Findings | None,
) -> bool:
    recorder = None
    if mpi.WORLD.rank == 0:
        folder = method.resources.enter_context(contextlib.closing(RunFolder(path)))
        recorder = Recorder(folder, begun, method, limits, findings)
    earlier_cpu = checkpoint.cpu_seconds if checkpoint else 0.0
    earlier_calls = checkpoint.force_calls if checkpoint else {}
    soonest = begun.model.effort.soonest_checkpoint
    patience = begun.model.effort.work_per_checkpoint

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
        if total[0]:
            session.note_signal()
        return bool(total[0] or total[1])

    def status() -> str:
        is_open = not session.signalled and not intake.has_goal(begun.method, limits)
        own = "finished" if has_reached or is_open else "stopped"
        return findings.status(own, session.signalled) if findings else own

    if recorder:
        method.history.warnings.pop("failed", None)
    pause()
    mpi.on_root(lambda: recorder.begin(checkpoint) if recorder else None)
    has_reached, shown = True, 0.0
    next_save = time.monotonic() + min(SAVE_EVERY, soonest)
    try:
        if recorder and session.watcher:
            session.watcher(recorder.summary("running"))
        for output in (outputs := method.run(limits)):
            if output is not None:
                if recorder:
                    recorder.take(output)
                continue
            if pause(alone=method.has_workers) and not method.reached(limits):
                has_reached = False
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
        failure = _tell_others(session, interruption)
        pause()
        if failure:
            said = f"The run ended with an error: {failure}."
            mpi.on_root(lambda: recorder.fall_back("failed", said) if recorder else None)
            raise PyamdError(
                f"{failure}. 'pyamd resume' goes on from the last checkpoint"
            ) from None
        has_reached = False
        mpi.on_root(lambda: recorder.fall_back(status()) if recorder else None)
        return False
    except PyamdError as error:
        if recorder and not isinstance(error, WriteError):
            method.history.warn("failed", f"The run ended with an error: {error}.")
            recorder.save("failed")
        raise
    mpi.on_root(lambda: recorder.save(status()) if recorder else None)
    return mpi.WORLD.bcast(has_reached)

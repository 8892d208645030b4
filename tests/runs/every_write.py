"""python every_write.py SCENARIO FOLDER: stops a run at each of its writes, and goes on from there.

A kill leaves the folder as it is on the disk, so a copy stands for it. For a failed write, a fork
meets the failure, and the folder is then put back for the parent. Python's audit hook finds the
writes, and as it cannot be removed, this is a program of its own.
"""

import contextlib
import errno
import os
import shutil
import sys
import traceback
from pathlib import Path
from unittest import mock

import numpy as np

import pyamd
from pyamd.common.errors import WriteError
from pyamd.methods.akmc.review import Review
from pyamd.runs import folder as run_folder
from pyamd.runs import runner
from pyamd.study import choice, stages

ATOM = Path(__file__).parent / "cases" / "one_atom.lmp"
TOY = {"timestep": 0.01, "t_corr": 0.5, "seed": 1}
WARM, COLD = 0.25, 0.1


def walk(folder):
    return pyamd.akmc(ATOM, COLD, folder, events=8, harmonic=True, **TOY)


def once_after_five_events(review):
    return 1 if review.progress.history.events > 5 and not review.progress.rewinds else None


SCENARIOS = {
    "akmc": (walk, 8),
    "rewinding": (walk, 8),
    "splice": (lambda folder: pyamd.splice(ATOM, WARM, folder, events=4, **TOY), 4),
    "run": (
        lambda folder: pyamd.run(ATOM, [WARM, COLD], folder, events=3, harmonic=True, **TOY),
        3,
    ),
}
TAKING_ROOM = ("open", "os.mkdir", "os.rename", "write")


def contents(folder):
    paths = sorted(folder.rglob("*")) if folder.exists() else None
    return paths and {
        path.relative_to(folder): path.read_bytes() if path.is_file() else None for path in paths
    }


def put(folder, wanted):
    """In place, as the run has some of the files open."""
    for path in sorted(folder.rglob("*"), reverse=True):
        if path.relative_to(folder) not in (wanted or {}):
            path.rmdir() if path.is_dir() else path.unlink()
    folder.mkdir(exist_ok=True)
    for name, data in (wanted or {}).items():
        (folder / name).mkdir(exist_ok=True) if data is None else (folder / name).write_bytes(data)
    if wanted is None:
        folder.rmdir()


class Stopper:
    def __init__(self, folder):
        self.folder, self.is_on, self.is_fork = folder, False, False
        self.points, self.states = 0, {}

    def audit(self, event, arguments):
        changes = event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir")
        if changes or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
            is_idle = event == "os.mkdir" and os.path.exists(arguments[0])
            if str(arguments[0]).startswith(str(self.folder)) and not is_idle:
                self.point(event)

    def point(self, event, torn=None):
        """`torn` is a file, and half of what is being added to it."""
        if not self.is_on:
            return
        self.is_on, before = False, contents(self.folder)
        self.points += 1
        self.keep(before)
        if torn and (name := torn[0].relative_to(self.folder)) in before:
            self.keep(before | {name: before[name] + torn[1]})
        if event in TAKING_ROOM:
            if not (fork := os.fork()):
                self.is_fork = True
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            assert os.waitpid(fork, 0)[1] == 0, f"a failure at point {self.points} was not told"
            self.keep(contents(self.folder))
            put(self.folder, before)
        self.is_on = True

    def keep(self, state):
        """Drafts count by their names, and what lies beyond a checkpoint by its last line's end."""
        last = {"events.csv", "moves.txt", "states.extxyz"}
        key = tuple(
            (name, data and (data[-1] == 10 if name.name in last else data))
            for name, data in (state or {}).items()
            if not name.name.startswith(".") and ("checks" not in name.parts or IS_THOROUGH)
        )
        self.states.setdefault(key, state)


def stop_at_every_write(start, folder):
    stopper, fsync, append = Stopper(folder), os.fsync, run_folder.RunFolder.append

    def syncing(descriptor):
        stopper.point("write")
        fsync(descriptor)

    def appending(self, name, text):
        with run_folder.writing(self.path / name):
            stopper.point("write", (self.path / name, text[: len(text) // 2].encode()))
        append(self, name, text)

    sys.addaudithook(stopper.audit)
    with (
        mock.patch.object(os, "fsync", syncing),
        mock.patch.object(run_folder.RunFolder, "append", appending),
    ):
        stopper.is_on, told = True, False
        try:
            start(folder)
        except WriteError as error:
            told = stopper.is_fork and "No space left" in str(error)
            raise
        finally:
            stopper.is_on = False
            if stopper.is_fork:
                if not told:
                    traceback.print_exc()
                os._exit(int(not told))
    return stopper


def saved_events(folder):
    """By folder and method. Whatever has a summary must open."""
    runs = [path.parent for path in folder.rglob("summary.json")]
    is_moving = any(not (each / "start.zip").exists() for each in folder.glob("*/first-*"))
    is_moving |= any(not (each / "start.zip").exists() for each in runs if each != folder)
    opened = [] if is_moving else [pyamd.load(each) for each in runs]
    return {(run.path, run.method): run.events for run in opened if "runs" not in run.summary}


def go_on(start, folder, count):
    saved = saved_events(folder)
    try:
        done = pyamd.resume(folder)
    except pyamd.InputError as error:
        assert not saved and ("command again" in str(error) or "no folder" in str(error)), error
        done = start(folder)
    assert done.summary["status"] == "finished"
    for run in done.runs:
        events = run.table("events")
        assert events["event"].tolist() == list(range(1, count + 1))
        assert (np.diff(events["time"]) > 0).all()
        walked = run.state(count).positions - run.state(0).positions
        assert np.allclose(walked.sum(0), events[["dx", "dy", "dz"]].sum(), atol=0.05)
    now = saved_events(folder)
    for (path, method), events in saved.items():
        places = path, path / f"first-{method}", path.parent
        kept = next(now[each, method] for each in places if (each, method) in now)
        stays = 2 if done.summary.get("rewinds") else len(events)  # those before the waypoint
        assert not len(events) or kept[:stays].equals(events[:stays]) or len(events) < stays
    return done


def second_choice(run, seen, is_late):
    """The real one depends on the clock. So one run is set aside, and the other goes on."""
    return ("md", "It is warm.") if run.summary["temperature"] == WARM else None


def main(scenario, folder):
    start, count = SCENARIOS[scenario]
    mock.patch.object(choice, "second_choice", second_choice).start()
    if scenario == "rewinding":
        mock.patch.object(Review, "waypoint_to_go_back_to", once_after_five_events).start()
    with contextlib.ExitStack() as stack:
        if scenario != "run":  # whose stretches end in checkpoints anyway
            stack.enter_context(mock.patch.multiple(runner, SAVE_EVERY=0, SHOW_EVERY=0))
        stopper = stop_at_every_write(start, folder)
    methods = [run.method for run in pyamd.load(folder).runs]
    assert pyamd.load(folder).summary.get("rewinds", 0) == (scenario == "rewinding")
    if not IS_THOROUGH:  # it would take most of the time
        mock.patch.object(stages, "write_report").start()
    for state in stopper.states.values():
        shutil.rmtree(folder, ignore_errors=True)
        put(folder, state)
        assert [run.method for run in go_on(start, folder, count).runs] == methods
    print(stopper.points, len(stopper.states), *methods)


if __name__ == "__main__":
    IS_THOROUGH = sys.argv[3:] == ["thorough"]
    main(sys.argv[1], Path(sys.argv[2]).absolute())

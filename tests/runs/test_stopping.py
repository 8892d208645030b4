import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import ase.io
import pytest
from driving import AG, HASTY, QUICK, QUICK_FLAGS, cli, launch, summary, wait_for
from plain_lammps import ROOT

import pyamd

HOT = "-T 750 --timestep 5fs --strength 0.3 --q 0.3 --seed 1".split()


def assert_whole(folder):
    events = pyamd.load(folder).table("events")
    assert events["event"].tolist() == list(range(1, summary(folder)["events"] + 1))
    assert events["time"].is_monotonic_increasing and events["time"].is_unique
    frames = ase.io.read(folder / "states.extxyz", ":", parallel=False)
    assert [frame.info["event"] for frame in frames] == events["event"].tolist()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_stops_cleanly_and_the_folder_is_locked_until_then(tmp_path, number):
    process = launch("hyper", AG, *QUICK_FLAGS, "--events", 10**6, "-o", tmp_path)
    wait_for((tmp_path / "summary.json").exists, process)
    if number == signal.SIGINT:
        with pytest.raises(pyamd.InputError, match="in use"):
            pyamd.resume(tmp_path)
    process.send_signal(number)
    assert "pyamd resume" in process.communicate()[0] and process.returncode == 3
    steps = summary(tmp_path)["md_steps"]
    assert pyamd.resume(tmp_path, steps=steps + 100).summary["md_steps"] == steps + 100


def test_a_signal_ends_the_validation_with_no_row_from_the_cut_run(tmp_path):
    process = subprocess.Popen(
        [sys.executable, "-m", "validation", "correlation_factors"],
        cwd=ROOT,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        text=True,
    )
    wait_for(lambda: any(tmp_path.glob("*/*/run/summary.json")), process)
    process.terminate()
    assert "tracer" not in process.communicate()[0]
    assert process.returncode == 128 + signal.SIGTERM


def test_wall_time_stops_early_or_is_the_goal(tmp_path):
    assert (
        cli("md", AG, "-T", 300, "--events", 5, "--wall-time", 1, "-o", tmp_path / "a").returncode
        == 3
    )
    assert pyamd.md(AG, 300, tmp_path / "b", wall_time=0.5).summary["status"] == "finished"


@pytest.mark.parametrize("method", ["hyper", "tad"])
def test_kill_9_loses_no_saved_event_and_doubles_none(tmp_path, method):
    flags = (
        HOT
        if method == "hyper"
        else "-T 500 --t-high 800 --timestep 5fs --neb serial --seed 1".split()
    )
    words, seen = (method, AG, *flags, "--events", 10**6, "-o", tmp_path), 0
    for pause in (0.0, 0.13, 0.31):
        process = launch(*words, hasty=True)
        wait_for(
            lambda seen=seen: (
                (tmp_path / "summary.json").exists() and summary(tmp_path)["events"] > seen
            ),
            process,
        )
        time.sleep(pause)
        process.kill()
        process.communicate()
        words, seen = ("resume", tmp_path), summary(tmp_path)["events"]
    saved, paths = pyamd.load(tmp_path).events, pyamd.load(tmp_path).table("paths")
    with (tmp_path / "events.csv").open("a") as file:
        file.write("99,half a li")
    run = pyamd.resume(tmp_path, events=seen + 2)
    assert run.events[:seen].equals(saved)
    assert set(paths["barrier"]) <= set(run.table("paths")["barrier"])
    assert_whole(tmp_path)


def test_a_full_disk_leaves_the_folder_resumable(tmp_path):
    pyamd.hyper(AG, output=tmp_path, events=1, **QUICK)
    room = (tmp_path / "states.extxyz").stat().st_size + 2000
    # MPI and the model need larger files to start, so the limit comes with the first event.
    code = f"""
import resource, pyamd.runs.recorder as recorder
def take(*arguments, take=recorder.Recorder.take):
    resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
    take(*arguments)
recorder.Recorder.take = take
{HASTY}"""
    done = subprocess.run(
        [sys.executable, "-c", code, "resume", tmp_path, "--events", "9"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "make room" in done.stderr and "Traceback" not in done.stderr
    pyamd.resume(tmp_path, events=3)
    assert_whole(tmp_path)


def test_one_seed_gives_one_history_and_a_run_is_never_overwritten(tmp_path):
    first, second, other = (
        pyamd.hyper(AG, output=tmp_path / name, events=2, **QUICK | {"seed": seed})
        for name, seed in zip("abc", (1, 1, 2), strict=True)
    )
    assert first.events.equals(second.events) and not first.events.equals(other.events)
    with pytest.raises(pyamd.InputError, match="already holds a run"):
        pyamd.md(AG, 300, first.path, steps=1)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "events.csv").write_text("precious")
    with pytest.raises(pyamd.InputError, match="never overwritten"):
        pyamd.md(AG, 300, tmp_path / "mine", steps=1)
    assert os.listdir(tmp_path / "mine") == ["events.csv"]


def test_damaged_and_newer_folders_are_named(tmp_path):
    good = pyamd.hyper(AG, output=tmp_path / "good", events=1, **QUICK).path
    for name, opener in (
        ("checkpoint.zip", pyamd.resume),
        ("start.zip", pyamd.resume),
        ("states.extxyz", pyamd.resume),
        ("summary.json", pyamd.report),
        ("events.csv", pyamd.report),
    ):
        copy = Path(shutil.copytree(good, tmp_path / f"without {name}"))
        (copy / name).write_bytes((good / name).read_bytes()[:60])
        with pytest.raises(pyamd.InputError, match=f"damaged: {name}"):
            opener(copy)
    (good / "summary.json").write_text(json.dumps(summary(good) | {"format": 99}))
    with pytest.raises(pyamd.InputError, match="needs a newer pyamd"):
        pyamd.load(good)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"temperature": "warm"}, "--temperature must be a number, not 'warm'"),
        ({"temperature": -5}, "must be positive"),
        ({"temperature": float("nan")}, "must be a number"),
        ({"events": 1.5}, "whole number"),
        ({"events": None}, "no stop condition"),
        ({"time": "5 parsecs"}, "must be a time"),
        ({"q": 1.2}, "below 1"),
        ({"margin": 0.3}, "--margin belongs to --bias local"),
        ({"form": "envelope"}, "cannot learn"),
        ({"cutoff": 1}, "no bond shorter"),
        ({"bias": "local", "threshold": -50}, "nothing would be boosted"),
        ({"bias": "local", "threshold": "a\nshell=1"}, "there is no group"),
        ({"frozen": "ice"}, "no group 'ice'"),
        ({"var": "a b"}, "NAME=VALUE"),
        ({"t_high": 900}, "hyper has no option 't_high'"),
    ],
)
def test_bad_options_name_the_cause(tmp_path, options, cause):
    with pytest.raises(pyamd.InputError, match=cause):
        pyamd.hyper(AG, output=tmp_path / "run", **{"temperature": 300, "events": 1} | options)
    assert not (tmp_path / "run").exists()

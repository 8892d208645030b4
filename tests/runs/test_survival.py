"""A folder through kills, full disks, editors and other people's hands."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from ase.build import bulk
from driving import AG, launch, paths, summary, wait_for

import pyamd
from pyamd.analysis.scenes import scene
from pyamd.common.errors import WriteError
from pyamd.methods.ways_out import WaysOut
from pyamd.runs.session import Session

HERE = Path(__file__).parent
CASES = HERE / "cases"


@pytest.mark.parametrize(
    ("scenario", "methods"),
    [
        ("akmc", "akmc"),
        ("rewinding", "akmc"),
        ("splice", "splice"),
        ("run", "akmc md"),
        pytest.param(
            "run thorough", "akmc md", marks=[pytest.mark.long, pytest.mark.timeout(3000)]
        ),
    ],
)
def test_a_kill_or_a_failed_write_at_every_point(tmp_path, scenario, methods):
    name, *more = scenario.split()
    words = [sys.executable, HERE / "every_write.py", name, tmp_path / "run", *more]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    points, states, found = done.stdout.strip().split(None, 2)
    assert int(points) > 50 and int(states) > 10 and found == methods


def test_one_lock_and_one_handler_cover_a_study(tmp_path):
    words = [AG, "-T", 500, "-T", 600, "--events", 300, "--seed", 1, "-o", tmp_path]
    process = launch("run", *words)
    next(line for line in process.stderr if "Going on at" in line)
    process.send_signal(signal.SIGSTOP)  # so that it is between two of its runs
    with mock.patch("time.sleep"):
        for folder in (tmp_path, tmp_path / "T500"):
            with pytest.raises(pyamd.InputError, match="in use"):
                pyamd.resume(folder)
    process.send_signal(signal.SIGTERM)
    process.send_signal(signal.SIGCONT)
    process.communicate()
    assert process.returncode == 3 and summary(tmp_path)["status"] == "stopped"
    full = [sys.executable, CASES / "full.py", "20", "resume", tmp_path]
    done = subprocess.run(full, capture_output=True, text=True)
    assert done.returncode == 1 and "make room" in done.stderr


def test_a_terminal_that_closes_stops_a_run_unless_it_is_under_nohup(tmp_path):
    process = launch("md", AG, "-T", 300, "--events", 100, "-o", tmp_path)
    wait_for((tmp_path / "summary.json").exists, process)
    process.send_signal(signal.SIGHUP)
    process.communicate()
    assert process.returncode == 3 and summary(tmp_path)["status"] == "stopped"
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with Session(None).catching_signals():
        under_nohup = signal.signal(signal.SIGHUP, before)
    assert under_nohup == signal.SIG_IGN


def test_a_run_that_could_not_write_its_start_starts_again(tmp_path):
    words = ["akmc", AG, "-T", "500", "--events", "2", "-o", tmp_path]
    done = subprocess.run([sys.executable, CASES / "full.py", "40", *words], capture_output=True)
    assert done.returncode == 1 and b"give the command again" in done.stderr
    assert len(pyamd.akmc(AG, 500, tmp_path, harmonic=True, events=2).events) == 2


@pytest.mark.parametrize("name", ["checkpoint.zip", "study.json"])
def test_a_users_file_is_not_taken_for_what_a_kill_left(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(pyamd.InputError, match=f"holds {name}"):
        pyamd.md(AG, 300, tmp_path, steps=1)
    assert os.listdir(tmp_path) == [name]


def vacancy(folder, element, constant, temperature, **more):
    variables = {"el": element, "a": constant}
    return pyamd.akmc(
        CASES / "in.vac",
        temperature,
        folder,
        harmonic=True,
        var=variables,
        events=40,
        seed=1,
        **more,
    )


@pytest.fixture(scope="module")
def nickel(tmp_path_factory):
    return vacancy(tmp_path_factory.mktemp("Ni"), "Ni", 3.52, 800)


@pytest.fixture
def copy(nickel, tmp_path):
    return Path(shutil.copytree(nickel.path, tmp_path / "copy"))


def test_different_models_are_never_fitted_together(tmp_path, nickel):
    copper = vacancy(tmp_path / "Cu", "Cu", 3.615, 600)
    with pytest.raises(pyamd.InputError, match="differ in their atoms"):
        pyamd.arrhenius(nickel, copper)
    page = pyamd.report(nickel, copper, output=tmp_path / "both.html").read_text()
    assert "mixed_systems" in page and "Arrhenius" not in page
    assert "activation energy," not in page and ": activation energy" not in page


def test_a_model_is_known_by_itself_and_not_by_its_files(tmp_path, nickel):
    def other(name, table="CuNi.eam.alloy", strain=1.0):
        atoms = nickel.state(3)
        atoms.set_cell(strain * atoms.cell, scale_atoms=True)
        atoms.rotate(40, (1, 2, 3), rotate_cell=True)
        return pyamd.akmc(
            atoms, 600, tmp_path / name, harmonic=True, potential=table, events=40, seed=2
        )

    fit = pyamd.arrhenius(nickel, other("same")).attrs
    assert abs(fit["barrier"] - 0.83) < 3 * fit["barrier_error"]
    assert pyamd.arrhenius(nickel, other("cooled", strain=0.997)).attrs
    for run, cause in (
        (other("table", table="NiAlH_jea.eam.alloy"), "their potentials"),
        (other("squeezed", strain=0.98), "their cells, by a strain of 2.0%"),
    ):
        with pytest.raises(pyamd.InputError, match=cause):
            pyamd.arrhenius(nickel, run)


@pytest.mark.parametrize(
    "save",
    [
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data and b"\xef\xbb\xbf" + data + b"\n",
    ],
)
def test_files_that_an_editor_has_saved_lose_nothing(nickel, copy, save):
    for name in ("events.csv", "moves.txt", "states.extxyz", "initial.extxyz", "paths.csv"):
        (copy / name).write_bytes(save((copy / name).read_bytes()))
    assert pyamd.load(copy).transport().equals(nickel.transport())
    more = pyamd.resume(copy, events=43)
    assert more.table("events")["event"].tolist() == list(range(1, 44))
    assert more.events[:40].equals(nickel.events) and more.state(40) == nickel.state(40)


def test_a_released_folder_that_an_editor_has_saved_loses_nothing(tmp_path):
    copy = Path(shutil.copytree(HERE / "format-2" / "akmc", tmp_path / "copy"))
    before = pyamd.load(copy).events
    (copy / "events.csv").write_bytes((copy / "events.csv").read_bytes().replace(b"\n", b"\r\n"))
    assert pyamd.resume(copy, events=len(before) + 1).table("events")[:-1].equals(before)
    shutil.copytree(HERE / "format-2" / "akmc", copy, dirs_exist_ok=True)
    (copy / "moves.txt").unlink()
    with pytest.raises(pyamd.InputError, match="damaged: moves.txt"):
        pyamd.load(copy)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("moves.txt", Path.unlink),
        ("moves.txt", lambda path: path.write_text("".join(path.open().readlines()[:20]))),
        ("initial.extxyz", lambda path: path.write_text(path.read_text().replace("Ni", "Cu"))),
        ("events.csv", lambda path: pd.read_csv(path).to_csv(path, float_format="%.20e")),
        ("events.csv", lambda path: path.write_text(path.read_text(), "utf-16")),
    ],
)
def test_a_file_that_was_cut_or_changed_is_called_damaged(copy, name, damage):
    damage(copy / name)
    before = {path.name: path.read_bytes() for path in copy.iterdir()}
    for opener in (pyamd.load, pyamd.resume):
        with pytest.raises(pyamd.InputError, match=f"damaged: {name}"):
            opener(copy)
    assert before == {path.name: path.read_bytes() for path in copy.iterdir()}


def test_a_cut_table_is_called_damaged_and_resume_writes_it_again(nickel, copy):
    (copy / "paths.csv").write_text((copy / "paths.csv").read_text().partition("\n")[0] + "\n")
    with pytest.raises(pyamd.InputError, match="damaged: paths.csv"):
        pyamd.load(copy)
    assert paths(pyamd.resume(copy)).equals(paths(nickel))


@pytest.mark.parametrize("calculator", [None, "ase_calculators.py:emt"])
def test_nothing_in_a_catalogue_runs(tmp_path, copy, calculator):
    subprocess.run([sys.executable, CASES / "plant_line.py", copy], cwd=tmp_path, check=True)
    options = {"catalogue": copy, "calculator": calculator and HERE.parent / calculator}
    with pytest.raises(pyamd.InputError, match="--catalogue.*another potential"):
        vacancy(tmp_path / "x", "Ni", 3.52, 800, **{k: v and str(v) for k, v in options.items()})
    pyamd.report(copy)
    assert not (tmp_path / "RAN").exists()


def test_a_failed_write_of_the_report_keeps_the_old_page(copy):
    (page := copy / "report.html").write_text("the old page")
    full = OSError(errno.ENOSPC, "No space left on device")
    with mock.patch.object(os, "fsync", side_effect=full), pytest.raises(WriteError):
        pyamd.report(copy)
    assert page.read_text() == "the old page" and not list(copy.glob(".*.new"))


def test_a_search_that_is_stopped_lists_the_paths_so_far(tmp_path):
    with mock.patch.object(Session, "is_late", False):
        push = WaysOut._push_until_nothing_is_new

        def late(method):
            Session.is_late = True
            return push(method)

        with mock.patch.object(WaysOut, "_push_until_nothing_is_new", late):
            run = pyamd.saddle(AG, None, tmp_path, wall_time="1h")
    so_far = paths(run)
    assert run.summary["status"] == "stopped" and so_far["images"].isna().all()
    whole = paths(pyamd.resume(run))
    assert so_far["barrier"][0] == pytest.approx(whole["barrier"][0], abs=1e-3)


def test_a_cold_system_gives_a_result_or_the_cause(tmp_path):
    run = pyamd.akmc(AG, 15, tmp_path / "akmc", harmonic=True, events=3, seed=1)
    assert run.summary["time"] > 1e155 and "Mechanisms" in pyamd.report(run).read_text()
    for name, options in (("run", {}), ("hyper", {}), ("tad", {"t_high": 700, "neb": "serial"})):
        with pytest.raises(pyamd.InputError, match="temperature is too low"):
            getattr(pyamd, name)(AG, 1, tmp_path / name, events=5, seed=1, **options)


def test_far_hops_in_one_event_make_a_small_picture():
    atoms = bulk("Ni", a=3.52, cubic=True).repeat(16)
    atoms.arrays |= {"id": pd.RangeIndex(len(atoms)).to_numpy(), "type": atoms.numbers // 28}
    atoms.info = {"moved_ids": [0, 8736], "moved_by": [1.76, 1.76, 0] * 2}
    tracemalloc.start()
    shown = scene(atoms, 2.49)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(shown["ways"]) == 1 and len(shown["x"]) < 150 and peak < 300 * len(atoms)


@pytest.mark.long
def test_a_report_needs_no_more_memory_than_its_run(tmp_path):
    def peak(*words):
        process = launch(*words)
        process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        return usage.ru_maxrss

    words = "--var m=3 -T 800 --events 100 --seed 1 -o".split()
    of_run = peak("akmc", CASES / "ni_grid.lmp", *words, tmp_path)
    assert pyamd.load(tmp_path).events["n_moved"].max() > 1 and peak("report", tmp_path) <= of_run

import fcntl
import json
import math
import os
import shlex
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import pandas as pd
import pytest
from driving import AG, VACANCY, cli, codes, launch, script, summary, wait_for
from plain_lammps import BIN, ROOT

import pyamd
from pyamd.study import choice, schedule
from pyamd.study.plan import Leg

PHYSICS = ROOT / "tests" / "physics"
TOY = {"timestep": 0.01, "seed": 1}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """It is made once, also if its tests go to several workers."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    with (shared / "study.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (shared / "study").exists():
            stop_and_resume_on_two_ranks(shared / "study")
    return pyamd.load(shared / "study")


def stop_and_resume_on_two_ranks(folder):
    words = [AG, "-T", 350, "-T", 450, "--timestep", "5fs", "--seed", 1, "-o", folder]
    process = launch("run", *words)
    wait_for((folder / "T450" / "summary.json").exists, process)
    process.send_signal(signal.SIGTERM)
    process.communicate()
    assert process.returncode == 3 and summary(folder)["status"] == "stopped"
    done = cli("resume", folder, ranks=2)
    assert done.returncode == 0, done.stderr


def test_several_temperatures_give_the_barrier(study):
    cold, hot = study.runs
    assert study.summary["status"] == "finished" and study.summary["method"] == "akmc"
    assert cold.summary["settings"]["catalogue"].endswith("T450")
    law = study.summary["arrhenius"]["rate"]
    for each in (law, study.summary["arrhenius"]["net"]):  # from tst at 300 K to direct MD at 600 K
        assert each["barrier"] == pytest.approx(0.485, abs=3 * each["barrier_error"])
    assert law["barrier_error"] < 0.03 and pyamd.arrhenius(study).attrs == pytest.approx(law)
    assert set(study.transport()["temperature"]) == {350, 450}
    for run in study.runs:
        assert run.summary["ranks"] == 1  # they went side by side
        assert run.summary["events"] >= 400 and run.summary["sampled_share"] > 0.99
        assert run.summary["rate_model_variance"] < 0.1**2


def test_the_printed_command_is_that_run(study, tmp_path):
    words = shlex.split(study.runs[1].summary["choice"]["command"])
    done = cli(*words[1:-1], tmp_path / "again")
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "again")["settings"] == study.runs[1].summary["settings"]


def test_the_report_opens_with_the_answer_and_its_scenes_turn(study):
    webdriver = pytest.importorskip("selenium.webdriver")
    if not shutil.which("chromedriver"):
        pytest.skip("needs Chromium and its driver")
    options = webdriver.ChromeOptions()
    for argument in ("--headless", "--no-sandbox", "--disable-dev-shm-usage"):
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        browser.get((study.path / "report.html").as_uri())
        barrier = study.summary["arrhenius"]["rate"]["barrier"]
        assert (
            f"activation energy, rate {barrier:.3f}"
            in browser.find_element("class name", "answer").text
        )
        canvas = browser.find_element("tag name", "canvas")
        webdriver.ActionChains(browser).drag_and_drop_by_offset(canvas, 60, 0).perform()
        assert float(canvas.get_attribute("data-view").split()[0]) > 0.6
        scene = json.loads(canvas.get_attribute("data-scene"))
        assert len(scene["ways"]) == 1 and len(scene["sites"]) == 2
        text = browser.find_element("tag name", "body").text
        assert "Not checked" in text and "The error budget" in text
        assert browser.get_log("browser") == []


def test_dynamics_that_never_settles_has_not_stalled(tmp_path):
    run = pyamd.md(PHYSICS / "lid.lmp", 0.7, tmp_path / "run", t_corr=50, steps=170_000, **TOY)
    assert "never_settles" in codes(run) and not run.summary["events"]
    assert run.summary["time"] > choice.QUIET * 50 and not choice.has_stalled(run)


def walked(shifts, states):
    events = pd.DataFrame({"dx": shifts, "dy": 0.0, "dz": 0.0, "to_state": states})
    facts = {"warnings": [], "system": {"bond_length": 1.0}, "settings": {"t_corr": 1.0}}
    return SimpleNamespace(
        events=events.assign(time=10.0 * events.index), summary=facts | {"time": 1000.0}
    )


def test_a_rattle_has_stalled_but_a_walk_round_a_small_cell_has_not():
    assert choice.has_stalled(walked([0.5, -0.5] * 50, [1, 0] * 50))
    assert not choice.has_stalled(walked([0.5] * 100, [1, 0] * 50))


@pytest.mark.parametrize(
    ("verdict", "method"),
    [("only_minimises", "md"), pytest.param("suits_replicas", "parrep", marks=pytest.mark.long)],
)
def test_md_goes_on_in_the_way_that_is_fastest(tmp_path, verdict, method):
    verdicts = {
        name: lambda *_, name=name: name == verdict
        for name in ("only_minimises", "suits_replicas", "has_stalled")
    }
    hasty = mock.patch.multiple(choice, second_choice=lambda *_: ("md", "Low."), **verdicts)
    with hasty, mock.patch.multiple(schedule, PILOT_SECONDS=1, PATIENCE=1):
        run = pyamd.run(AG, 700, tmp_path / "run", events=16, harmonic=True, timestep="5fs", seed=1)
    assert run.method == method and len(run.events) == 16
    assert run.summary["settings"].get("quench", True) == (method == "parrep")
    assert (
        pyamd.load(run.path / ("first-md" if method == "parrep" else "first-quenched-md")).method
        == "md"
    )
    assert abs(math.log(run.summary["rate"] / 7.5e-3)) < 4 / math.sqrt(len(run.events))


def test_low_barriers_change_the_choice_to_md(tmp_path):
    run = pyamd.run(PHYSICS / "lid.lmp", 0.35, tmp_path / "run", events=50, **TOY)
    assert run.method == "md" and "too low" in run.summary["choice"]["reasons"][-1]
    assert pyamd.load(run.path / "first-akmc").method == "akmc"
    assert len(pyamd.resume(run, events=60).events) == 60


@pytest.mark.long
def test_a_shallow_start_does_not_leave_the_run_with_md(tmp_path):
    """H falls from a tetrahedral site of Al at once, and then waits for a nanosecond."""
    text = VACANCY.format(cells=3).replace("3.615", "4.05").replace("create_box 1", "create_box 2")
    text = text.replace("delete_atoms group gone compress no", "create_atoms 2 single .25 .25 .25")
    system = script(tmp_path, text.replace("Cu_mishin1.eam.alloy Cu", "NiAlH_jea.eam.alloy Al H"))
    # The first stretch is judged as if its time had run out after the fall.
    hasty = mock.patch.object(choice, "second_choice", return_value=("md", "It fell."))
    with hasty, mock.patch.multiple(schedule, PILOT_SECONDS=2):
        run = pyamd.run(system, 250, tmp_path / "run", events=20, seed=1)
    assert run.method == "akmc" and "too rare for md" in run.summary["choice"]["reasons"][-1]
    assert len(run.events) == 20 and run.summary["choice"]["command"].startswith("pyamd akmc")
    assert pyamd.load(run.path / "first-md").summary["events"] < 3
    assert not (run.path / "first-akmc").exists()


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="it needs two cores")
def test_a_signal_stops_temperatures_that_go_side_by_side(tmp_path):
    folder = tmp_path / "run"
    words = [PHYSICS / "lid.lmp", "-T", 0.1, "-T", 0.12, "--events", 10**8, "-o", folder]
    process = launch("run", *words, "--wall-time", "1h")  # so it starts two ranks itself
    legs = [folder / "T0.1", folder / "T0.12"]
    wait_for((folder / "summary.json").exists, process)
    wait_for(lambda: all(summary(each)["ranks"] == 1 for each in legs), process)
    process.send_signal(signal.SIGTERM)
    process.communicate(timeout=60)
    assert process.returncode == 3 and summary(legs[0])["choice"]["seen"]["ranks"] == 2
    assert [summary(each)["status"] for each in (folder, *legs)] == ["stopped"] * 3
    assert all(
        len(each.events) == each.summary["events"] >= 100 for each in pyamd.load(folder).runs
    )


@pytest.mark.long
def test_hyper_goes_side_by_side_too(tmp_path):
    program = f"""
import pyamd
from pyamd.study import choice
choice.first_choice = lambda *_: ("hyper", "It was asked for.")
where = '{PHYSICS / "lid.lmp"}', [0.2, 0.22], '{tmp_path}/run'
pyamd.run(*where, events=3, timestep=0.01, seed=1)
"""
    subprocess.run([BIN / "mpiexec", "-n", "2", sys.executable, "-c", program], check=True)
    for run in pyamd.load(tmp_path / "run").runs:
        assert (run.method, run.summary["ranks"], len(run.events)) == ("hyper", 1, 3)


def test_a_team_s_error_reaches_all_ranks_after_the_others_finish():
    program = """
from pyamd.common.errors import PyamdError
from pyamd.engine import mpi
def fail():
    raise PyamdError("no way out")
sizes, error = mpi.in_teams([lambda: mpi.WORLD.allreduce(1), lambda: mpi.on_root(fail)])
assert (sizes, str(error), mpi.WORLD.allreduce(1)) == (2, "no way out", 3)
"""
    subprocess.run([BIN / "mpiexec", "-n", "3", sys.executable, "-c", program], check=True)


def test_each_temperature_is_in_one_team_and_the_coldest_is_alone():
    legs = [Leg(each, "", "akmc") for each in (700, 600, 500)]
    found = [[leg.temperature for leg in team] for team in schedule.teams(legs, legs, 2)]
    assert found == [[700, 600], [500]] and len(schedule.teams(legs, legs, 64)) == 3
    legs[0].method = "splice"  # which has a use for all ranks
    assert len(schedule.teams(legs, legs, 64)) == 1


@pytest.mark.parametrize(
    ("text", "temperature", "said"),
    [
        (VACANCY.format(cells=4).replace("delete_atoms", "#"), 600, "perfect crystal"),
        (VACANCY.format(cells=4).replace("3.615", "3.85"), 2200, "liquid"),
    ],
)
def test_a_system_with_no_rare_events_is_told_so(tmp_path, text, temperature, said):
    with pytest.raises(pyamd.InputError, match=said):
        pyamd.run(script(tmp_path, text), temperature, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_study_is_never_overwritten_and_damage_is_named(study, tmp_path):
    with pytest.raises(pyamd.InputError, match="never overwritten"):
        pyamd.run(AG, 400, study.path)
    copy = shutil.copytree(study.path, tmp_path / "copy")
    (copy / "study.json").write_text("{}")
    with pytest.raises(pyamd.InputError, match="study.json cannot be read"):
        pyamd.resume(copy)


def test_a_start_that_outlasts_the_first_stretches_gets_more_time(tmp_path, monkeypatch):
    """As in a large cell, whose first minimisation takes many seconds."""
    from pyamd.common import deadline
    from pyamd.methods.akmc.algorithm import Akmc

    opened, tries = Akmc.open, []

    def slow_to_open(self, progress):
        tries.append(deadline.remaining())
        if progress is None and tries[-1] < 50:
            raise pyamd.common.errors.Interrupted
        opened(self, progress)

    monkeypatch.setattr(Akmc, "open", slow_to_open)
    run = pyamd.run(AG, 400, tmp_path, harmonic=True, events=3, seed=1)
    assert run.summary["events"] == 3 and run.method == "akmc" and tries[1] < 50 < tries[2]

import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from driving import AG, VACANCY, cli, codes, launch, relaxed, script, summary, wait_for
from plain_lammps import BIN, ROOT

import pyamd

PHYSICS = ROOT / "tests" / "physics"
HOT = {"temperature": 750, "timestep": "5fs", "seed": 1}
HOT_FLAGS = "-T 750 --timestep 5fs --seed 1".split()
LID = {"timestep": 0.01, "state_function": f"{PHYSICS}/strip.py:strip", "check_every": 200}
CLUSTER = """
    units lj
    boundary f f f
    region box block -5 5 -5 5 -5 5
    create_box 1 box
    mass 1 1
    create_atoms 1 single 0 0 0.57
    create_atoms 1 single 0 0 -0.57
    variable k loop 5
    label ring
    create_atoms 1 single $(0.96*cos(0.4*PI*v_k)) $(0.96*sin(0.4*PI*v_k)) 0
    next k
    jump SELF ring
    pair_style lj/smooth/linear 3
    pair_coeff * * 1 1
"""


def agree(first, second):
    """Within three standard deviations, by their own intervals."""
    errors = [np.log(each["rate_high"] / each["rate_low"]) / 3.92 for each in (first, second)]
    return abs(np.log(first["rate"] / second["rate"])) < 3 * np.hypot(*errors)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("adatom", HOT),
        ("vacancy", {"temperature": 1250, "timestep": "5fs", "seed": 1}),
        ("cluster", {"temperature": 0.17, "timestep": 0.01, "seed": 1}),
    ],
)
def test_mapped_events_are_real_ones(tmp_path, name, options):
    """Segments from one representative must give true minima, joined by short moves."""
    texts = {"adatom": AG.read_text(), "vacancy": VACANCY.format(cells=3), "cluster": CLUSTER}
    system = script(tmp_path, texts[name])
    run = pyamd.splice(system, output=tmp_path / "run", events=25, replicas=8, **options)
    quencher, first = relaxed(system)
    structure, before = first.structure, run.state(0).positions
    for event in run.events.itertuples():
        x = run.state(event.event).positions
        rest = quencher.quench(structure, x)
        assert rest.energy == pytest.approx(event.energy, abs=3e-3)
        assert np.abs(rest.x - x).max() < 0.03
        assert 0.07 < np.abs(structure.displacement(before, x)).max() / structure.spacing < 3.5
        before = x
    assert run.summary["kinds"] <= 8 and run.events["time"].is_monotonic_increasing


@pytest.mark.long
def test_a_trap_gives_mds_rate_at_many_times_parreps_efficiency(tmp_path):
    given = {"temperature": 0.2, "timestep": 0.01, "seed": 1, "check_every": 500}
    plain, ours, theirs = (
        method(PHYSICS / "trap.lmp", output=tmp_path / method.__name__, **given, **more).summary
        for method, more in (
            (pyamd.md, {"events": 200}),
            (pyamd.splice, {"events": 200, "replicas": 64}),
            (pyamd.parrep, {"events": 10, "replicas": 64}),
        )
    )
    assert agree(plain, ours) and ours["efficiency"] > 3 * theirs["efficiency"]


def test_a_bias_multiplies_the_gain(tmp_path):
    given = {"timestep": "5fs", "seed": 1, "events": 30, "replicas": 4, "bias": "bond"}
    run = pyamd.splice(AG, 400, tmp_path / "run", **given)
    assert run.summary["rate_low"] < 1.46e-5 < run.summary["rate_high"]
    assert run.summary["boost"] > 200 and not codes(run)
    assert run.events["barrier"].median() == pytest.approx(0.478, abs=0.005)


def test_a_time_limit_cuts_a_segment_and_a_resume_uses_the_rest(tmp_path):
    whole = pyamd.splice(AG, output=tmp_path / "a", time="500ps", replicas=4, **HOT)
    part = pyamd.splice(AG, output=tmp_path / "b", time="203ps", replicas=4, **HOT)
    assert part.summary["time"] == pytest.approx(203)
    assert whole.summary["time"] == pytest.approx(500) and len(whole.events) > 2
    early = whole.events.query("time < 203")["time"].tolist()
    resumed = pyamd.resume(part, time="500ps")
    assert resumed.events.query("time < 203")["time"].tolist() == pytest.approx(early)
    assert resumed.summary["time"] == pytest.approx(500)


def test_two_ranks_are_killed_and_others_go_on(tmp_path):
    folder = tmp_path / "run"
    assert cli("splice", AG, *HOT_FLAGS, "--events", 5, "-o", folder, ranks=2).returncode == 0
    process = launch("resume", folder, "--events", 10**6, hasty=True)
    wait_for(lambda: summary(folder)["events"] > 8, process)
    process.kill()
    process.communicate()
    events = summary(folder)["events"] + 5
    done = cli("resume", folder, "--events", events, ranks=3)
    assert done.returncode == 0, done.stderr
    assert pyamd.load(folder).events["event"].tolist() == list(range(1, events + 1))


def test_teams_of_ranks_share_a_worker(tmp_path):
    words = [*HOT_FLAGS, "--steps", 6000, "--ranks-per-replica", 2, "-o", tmp_path / "run"]
    done = cli("splice", AG, *words, ranks=2)
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "run")["time"] > 10


def descendants(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [each for child in map(int, children) for each in (child, *descendants(child))]


def test_a_stalled_worker_holds_nothing_up(tmp_path):
    folder = tmp_path / "run"
    words = [BIN / "mpiexec", "-n", 2, BIN / "pyamd", "splice", AG, *HOT_FLAGS, "--events", 10**6]
    process = subprocess.Popen([*map(str, words), "-o", folder], stdout=subprocess.PIPE)
    wait_for(lambda: (folder / "summary.json").exists() and summary(folder)["events"], process)
    ranks = {
        rank: pid
        for pid in descendants(process.pid)
        for rank in (0, 1)
        if f"PMI_RANK={rank}\0" in Path(f"/proc/{pid}/environ").read_text()
    }
    os.kill(ranks[1], signal.SIGSTOP)
    try:
        time.sleep(0.5)
        seen = len(pyamd.load(folder).events)
        wait_for(lambda: summary(folder)["events"] > seen + 25, process)
    finally:
        os.kill(ranks[1], signal.SIGCONT)
        os.kill(ranks[0], signal.SIGTERM)
        process.communicate()
    assert process.returncode == 3


@pytest.mark.parametrize("method", [pyamd.parrep, pyamd.splice])
def test_auto_finds_that_a_wide_strip_does_not_mix(tmp_path, method):
    given = LID | {"replicas": 16, "seed": 1}  # with a state function, auto is the default
    run = method(PHYSICS / "lid.lmp", 0.2, tmp_path / "run", events=15, **given)
    assert codes(run) == ["no_mixing"] and run.summary["efficiency"] < 0.1
    assert pyamd.resume(run, events=17).summary["events"] == 17


@pytest.mark.parametrize("method", [pyamd.parrep, pyamd.splice])
def test_auto_gives_a_minimum_a_few_picoseconds(tmp_path, method):
    run = method(AG, output=tmp_path / "run", events=8, replicas=4, t_corr="auto", **HOT)
    assert 2 <= run.summary["dephasing_time"] < 10 and not codes(run)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("method", [pyamd.parrep, pyamd.splice])
def test_auto_gives_the_strip_mds_rate(tmp_path, method):
    given = LID | {"t_corr": "auto", "replicas": 64, "seed": 2}
    run = method(PHYSICS / "lid.lmp", 0.2, tmp_path / "run", events=300, **given)
    assert agree(run.summary, {"rate": 1.15e-3, "rate_low": 0.98e-3, "rate_high": 1.33e-3})


def test_options_that_cannot_work_are_refused(tmp_path):
    for options, said in (
        ({"bias": "bond", "state_group": "adatom"}, "cannot be combined with superstates"),
        ({"strain_rate": "x=1e6"}, "splice has no option 'strain_rate'"),
    ):
        with pytest.raises(pyamd.InputError, match=said):
            pyamd.splice(AG, 500, tmp_path / "run", events=1, **options)
    with pytest.raises(pyamd.InputError, match="--t-corr must be a time"):
        pyamd.hyper(AG, 500, tmp_path / "run", events=1, t_corr="auto")

"""A stop acts within seconds at every stage, and a system that is too large never starts."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from driving import AG, VACANCY, cli, launch, script, summary, wait_for
from plain_lammps import BIN, mpiexec

import pyamd
from pyamd.common import deadline
from pyamd.engine import mpi
from pyamd.methods.hyper import Hyper
from pyamd.saddles import band_search

USERS = Path(__file__).parent.parent / "systems" / "cases" / "users"
ENDLESS = VACANCY.format(cells=2) + "fix m all nve\nrun 2000000000"
# Left alone, each of these stages would take a minute or more.
SOON = 30


def test_a_signal_during_the_preparation(tmp_path):
    words = "-T 300 --steps 1 --prepare -o".split()
    process = launch("md", script(tmp_path, ENDLESS), *words, tmp_path / "run")
    assert "Preparing" in process.stderr.readline()
    process.terminate()
    assert "nothing was saved" in process.communicate(timeout=SOON)[1] and process.returncode == 3
    assert not (tmp_path / "run").exists()


def test_the_wall_time_during_a_loop_and_during_the_first_minimisation(tmp_path, monkeypatch):
    monkeypatch.setattr(deadline, "GRACE", 0.2)
    loop = ENDLESS.replace("run 2000000000", "label a\nminimize 0 0 9 9\njump SELF a")
    with pytest.raises(pyamd.PyamdError, match="Stopped by --wall-time"):
        pyamd.md(script(tmp_path, loop), 300, tmp_path / "run", wall_time=0.3)
    monkeypatch.setattr(Hyper, "open", lambda self, _: endless(self.open_surface))
    with pytest.raises(pyamd.PyamdError, match="Stopped by --wall-time"):
        pyamd.hyper(AG, 300, tmp_path / "run", wall_time=2)
    assert not deadline.passed()


def endless(open_surface):
    surface = open_surface(mpi.SELF)
    surface.minimise(surface.model.x, calls=2**30, tolerance=1e-300)


@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.long)])
def test_a_signal_during_a_saddle_search(tmp_path, ranks):
    words = ["saddle", USERS / "oxide.lmp", "--final", USERS / "oxide_end.lmp", "--neb", "serial"]
    launcher = [BIN / "mpiexec", "-n", str(ranks)] * bool(ranks)
    process = subprocess.Popen(
        [*launcher, BIN / "pyamd", *words, "-o", tmp_path], stdout=subprocess.PIPE, text=True
    )
    wait_for((tmp_path / "summary.json").exists, process)
    process.terminate()
    assert "pyamd resume" in process.communicate(timeout=SOON)[0] and process.returncode == 3
    assert summary(tmp_path)["status"] == "stopped" and "barrier" not in summary(tmp_path)


def test_a_run_that_is_interrupted_between_pauses_goes_on_from_its_checkpoint(
    tmp_path, monkeypatch
):
    options = {"t_high": 800, "timestep": "5fs", "neb": "serial", "seed": 1}

    def slow(surface, *_):
        os.kill(os.getpid(), signal.SIGUSR1)
        while True:
            surface.evaluate(surface.model.x)

    with monkeypatch.context() as patch:
        patch.setattr(deadline, "GRACE", 0.1)
        patch.setattr(band_search, "first_order_saddle", slow)
        run = pyamd.tad(AG, 500, tmp_path, events=1, **options)
    assert (run.summary["status"], run.summary["events"]) == ("stopped", 0)
    assert pyamd.resume(run).events["barrier"].tolist() == pytest.approx([0.478], abs=1e-3)


def test_one_rank_that_is_interrupted_leaves_no_other_waiting(tmp_path):
    code = """
import os, sys, pyamd.cli.main, pyamd.common.deadline as deadline, pyamd.engine.dynamics as dynamics
from pyamd.engine import mpi
deadline.GRACE, run = 0.1, dynamics.Dynamics.run
def stuck(self, steps, *alarm):
    while mpi.WORLD.rank == 1 and os.path.exists(sys.argv[-1] + "/summary.json"):
        run(self, 2**30)
    return run(self, steps, *alarm)
dynamics.Dynamics.run = stuck
pyamd.cli.main.main()"""
    words = ["parrep", AG, "-T", "300", "--wall-time", "8", "-o", tmp_path]
    done = mpiexec(2, sys.executable, "-c", code, *words, timeout=60)
    assert done.returncode == 0 and summary(tmp_path)["status"] == "finished", done.stderr


@pytest.mark.parametrize(
    ("cells", "cause"), [(3000, "over the limit of 5,000,000"), (600, "GB of memory")]
)
def test_a_system_that_is_too_large_is_refused_by_name(tmp_path, cells, cause):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000, 4_096_000_000))

    text = AG.read_text().replace("0 3 0 3", f"0 {cells} 0 {cells}")
    done = cli(
        "md",
        script(tmp_path, text),
        "-T",
        9,
        "--steps",
        1,
        "-o",
        tmp_path / "run",
        preexec_fn=limit,
    )
    assert done.returncode == 2 and cause in done.stderr and "create_atoms" in done.stderr

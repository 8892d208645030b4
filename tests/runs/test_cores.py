"""When the command starts ranks of its own."""

import os

import pytest

import pyamd
from pyamd.cli import cores
from pyamd.common import machine
from pyamd.runs import layout
from pyamd.study.plan import Leg, Plan

STUDY = {"temperature": ("500", "600", "700"), "wall_time": "10min", "calculator": None}


@pytest.fixture(autouse=True)
def eight_cores(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    machine.MEMBERSHIP.write_text("0::/user/job\n")
    (tmp_path / "user/job").mkdir(parents=True)
    for name in [each for each in os.environ if each.startswith(cores.MANAGED)]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("change", "ranks"),
    [
        ({}, 3),
        ({"temperature": tuple(range(300, 1500, 100))}, 8),
        ({"temperature": ("500",)}, 1),
        ({"wall_time": None}, 1),
        ({"wall_time": "40"}, 1),
        ({"calculator": "mine.py:build"}, 1),
    ],
)
def test_a_long_study_takes_a_core_for_each_temperature(change, ranks):
    assert cores.ranks_to_start("in.alloy", STUDY | change) == ranks


@pytest.mark.parametrize("name", ["PMI_RANK", "OMPI_COMM_WORLD_SIZE", "SLURM_JOB_ID"])
def test_a_launcher_or_a_batch_system_decides_instead(monkeypatch, name):
    monkeypatch.setenv(name, "1")
    assert cores.ranks_to_start("in.alloy", STUDY) == 1


@pytest.mark.parametrize(("quota", "ranks"), [("max", 3), ("200000", 2), ("50000", 1)])
@pytest.mark.parametrize("group", ["", "user", "user/job"])
def test_a_quota_counts_at_any_level(group, quota, ranks):
    (machine.GROUPS / group / "cpu.max").write_text(f"{quota} 100000\n")
    assert cores.ranks_to_start("in.alloy", STUDY) == ranks


def test_a_pipe_is_not_handed_on_and_a_bad_time_is_named():
    assert cores.ranks_to_start("/dev/stdin", STUDY) == 1
    with pytest.raises(pyamd.InputError, match="--wall-time"):
        cores.ranks_to_start("in.alloy", STUDY | {"wall_time": "soon"})


def test_resuming_follows_the_limits_that_will_hold(tmp_path):
    assert cores.ranks_to_resume(tmp_path, {"wall_time": "1h"}) == 1  # it is no study
    legs = [Leg(600, "T600"), Leg(500, "T500")]
    Plan(layout.FORMAT, "in.alloy", {}, {"events": None, "wall_time": "1h"}, legs).save(tmp_path)
    for given, ranks in (({"events": None}, 2), ({"events": "9"}, 1), ({"wall_time": "10"}, 1)):
        assert cores.ranks_to_resume(tmp_path, given) == ranks


@pytest.mark.parametrize("launcher", ["/bin/false", "/nowhere/mpiexec", None])
def test_it_goes_on_alone_if_mpi_cannot_start(monkeypatch, capsys, launcher):
    monkeypatch.setattr(machine, "launcher", lambda: launcher)
    monkeypatch.setattr(os, "execv", lambda *_: pytest.fail("it was replaced"))
    cores.restart_on(2, ["run"])
    assert capsys.readouterr().err == ""

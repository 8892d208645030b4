"""Hyperdynamics in domains, and plain MD where no bias can gain."""

import numpy as np
import pytest
from driving import AG, cli, codes, summary
from plain_lammps import ROOT

import pyamd

GUESTS = ROOT / "tests" / "physics" / "many_guests.lmp"
COLD = {"temperature": 0.06, "timestep": 0.01, "seed": 1}
ONE_GUEST = 2.2e-6  # by tst


@pytest.mark.long
def test_each_guest_hops_at_its_own_rate_and_the_boost_does_not_fall_with_their_number(tmp_path):
    runs = [
        pyamd.hyper(GUESTS, output=tmp_path / str(n), var={"n": n}, domain=3, events=60, **COLD)
        for n in (1, 3)
    ]
    for run, guests in zip(runs, (1, 9), strict=True):
        assert abs(np.log(run.summary["rate"] / guests / ONE_GUEST)) < 3.5 / np.sqrt(60)
        assert not codes(run) and run.summary["bias"]["domain"] == 3
        assert run.events["barrier"].median() == pytest.approx(0.845, abs=2e-3)
        assert run.events["time"].is_monotonic_increasing
    assert runs[1].summary["boost"] > 0.75 * runs[0].summary["boost"] > 10
    moved = (runs[1].state(60).positions - runs[1].state(0).positions).sum(0)
    assert moved == pytest.approx(runs[1].events[["dx", "dy", "dz"]].sum().values, abs=0.05)
    assert "domain" in pyamd.report(runs[1]).read_text()


@pytest.mark.long
def test_the_wait_for_an_event_s_own_confirmation_is_no_lag(tmp_path):
    flags = {"var": {"n": 48}, "timestep": "5fs", "events": 12, "seed": 3}
    run = pyamd.hyper(ROOT / "inputs" / "ag100_large.lmp", 400, tmp_path, **flags)
    assert run.summary["domain_lag"] < 0.5  # with the wait it is 0.8


def test_two_ranks_begin_and_one_goes_on(tmp_path):
    flags = "-T 0.06 --timestep 0.01 --seed 1 --var n=2 --domain 3 --events 10".split()
    done = cli("hyper", GUESTS, *flags, "-o", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    first = pyamd.load(tmp_path).events
    run = pyamd.resume(tmp_path, events=40)
    assert run.events[:10].equals(first) and summary(tmp_path)["target_boost"] > 10
    assert abs(np.log(run.summary["rate"] / 4 / ONE_GUEST)) < 3.5 / np.sqrt(40)


def test_a_time_limit_is_kept(tmp_path):
    run = pyamd.hyper(GUESTS, output=tmp_path, domain=3, time=20000, **COLD)
    assert 20000 <= run.summary["time"] < 20000 + 0.01 * run.summary["target_boost"] + 1e-6


def test_domains_set_their_own_limits(tmp_path):
    with pytest.raises(pyamd.PyamdError, match="drop those"):
        pyamd.hyper(AG, 300, tmp_path, domain=10, q=0.3, events=1)


def test_where_no_bias_can_gain_the_run_is_md_and_names_the_barrier(tmp_path):
    hot = COLD | {"temperature": 0.17, "steps": 30000, "single_precision": False}  # no replicas
    run, plain = (
        method(GUESTS, output=tmp_path / method.__name__, **hot)
        for method in (pyamd.hyper, pyamd.md)
    )
    assert run.events["time"].tolist() == plain.events["time"].tolist() != []
    (warning,) = run.summary["warnings"]
    assert warning["code"] == "no_boost" and "0.84" in warning["message"]
    assert "audit of the bias" not in run.summary["cpu_shares"]
    walk = pyamd.kmc(run, 0.17, tmp_path / "kmc", events=1)
    assert walk.events["barrier"][0] == pytest.approx(0.845, abs=2e-3)


def test_a_search_that_costs_more_than_the_run_is_given_up(tmp_path):
    flags = {"temperature": 300, "steps": 200, "t_corr": "100fs", "seed": 1}
    run = pyamd.hyper(ROOT / "inputs" / "cu_particle.lmp", output=tmp_path, **flags)
    assert codes(run) == ["no_boost"] and "longer limit" in run.summary["warnings"][0]["message"]
    assert run.summary["boost"] == pytest.approx(1)

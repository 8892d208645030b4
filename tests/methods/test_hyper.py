import re

import numpy as np
import pytest
from driving import AG, AG_HOP, QUICK, VACANCY, cli, codes, script, summary
from plain_lammps import INPUTS

import pyamd
from pyamd.biases.audit import Audit, AuditState, KindUnderBias
from pyamd.biases.bond import BondBias
from pyamd.biases.calibration import UnbiasedSamples
from pyamd.methods import hyper
from pyamd.methods.boosted import BoostedTrajectory

LJ111 = {"temperature": 0.075, "timestep": 0.01, "seed": 1, "events": 1}

ALONE = QUICK | {"single_precision": False}  # one trajectory, with no replicas beside it


def test_hops_are_found_with_their_barrier_and_a_rate_near_that_of_direct_md(tmp_path):
    run = pyamd.hyper(AG, output=tmp_path, events=15, **QUICK)
    events = run.events
    assert np.median(events["barrier"]) == pytest.approx(0.4780, abs=1e-3)
    assert np.median(events[["dx", "dy", "dz"]].abs(), axis=0) == pytest.approx(AG_HOP, abs=0.01)
    assert (events["from_state"].values[1:] == events["to_state"].values[:-1]).all()
    assert abs(np.log(run.summary["rate"] / 1.97e-3)) < 3.5 / np.sqrt(15)
    assert run.summary["boost"] > 5
    assert run.summary["system"]["pair_style_used"] == "eam/fast"
    assert (run.state(15).positions - run.state(0).positions).sum(0) == pytest.approx(
        events[["dx", "dy", "dz"]].sum().values, abs=0.1
    )


@pytest.mark.parametrize("seed", [pytest.param(1, marks=pytest.mark.long), 2])
def test_an_event_s_time_does_not_depend_on_the_check_interval(tmp_path, seed):
    often, seldom = (
        pyamd.hyper(
            AG, output=tmp_path / str(n), events=1, check_every=n, **ALONE | {"seed": seed}
        ).events
        for n in (5, 1000)
    )
    assert often["time"].tolist() == seldom["time"].tolist()


def test_limits_count_exactly(tmp_path):
    assert pyamd.md(AG, 300, tmp_path / "steps", steps=2345).summary["md_steps"] == 2345
    run = pyamd.md(AG, 300, tmp_path / "time", time="3ps", fast=False)
    assert (run.summary["md_steps"], run.summary["time"]) == (1500, pytest.approx(3))
    assert run.summary["system"]["pair_style_used"] == "eam"
    assert run.summary["rate_high"] == pytest.approx(3.689 / 3, rel=1e-3)


def test_drift_of_a_free_crystal_is_no_event(tmp_path):
    system = script(tmp_path, VACANCY.format(cells=2))
    run = pyamd.md(
        system, 300, tmp_path / "run", steps=40000, timestep="5fs", damping="5ps", seed=1
    )
    assert run.summary["events"] == 0


def test_a_free_cluster_may_turn_and_wander(tmp_path):
    import ase.cluster

    run = pyamd.md(
        ase.cluster.Icosahedron("Cu", 2),
        200,
        tmp_path,
        potential="Cu_u3.eam",
        steps=60000,
        timestep="5fs",
        seed=1,
    )
    assert run.summary["events"] == 0


def test_a_user_s_q_that_reaches_the_saddle_is_reported(tmp_path):
    run = pyamd.hyper(INPUTS / "lj111.lmp", output=tmp_path, q=0.3, **LJ111)
    message = {each["code"]: each["message"] for each in run.summary["warnings"]}["bias_at_saddle"]
    assert "strain there is 0.173" in message and "--q 0.13 would be safe" in message


def test_a_path_that_strains_little_is_guarded_before_it_is_taken(tmp_path):
    run = pyamd.hyper(INPUTS / "lj111.lmp", output=tmp_path, **LJ111 | {"temperature": 0.035})
    assert (run.summary["bias_retunings"], codes(run)) == (0, [])
    assert run.summary["bias"]["q"] > 0.173 and run.summary["boost"] > 3


@pytest.mark.parametrize(("boost", "hidden"), [(100, 99), (3, 2), (0.9, 0)])
def test_a_missed_path_has_hidden_no_more_events_than_the_boost_allows(boost, hidden):
    kinds = {
        number: KindUnderBias(None, samples=UnbiasedSamples(biased_steps=50), biased_time=each)
        for number, each in enumerate((1.0, boost))
    }
    assert AuditState(None, kinds).hidden_events(0.02) == pytest.approx(hidden)


def test_with_no_search_pyamd_s_own_q_is_tightened_and_the_stretch_redone(tmp_path):
    run = pyamd.hyper(
        INPUTS / "lj111.lmp", output=tmp_path, strength=0.01, form="envelope", **LJ111
    )
    assert (run.summary["bias"]["q"], run.summary["bias_retunings"], codes(run)) == (0.13, 1, [])
    assert len(run.table("events")) == 1


@pytest.mark.parametrize(
    "bias",
    [
        {"threshold": -3.104, "c": 2.18},
        {"threshold": -3.355, "form": "scale", "c": 0.5, "gamma": 0.78},
    ],
)
def test_the_2001_paper_s_thresholds_reach_the_saddle(tmp_path, bias):
    run = pyamd.hyper(
        INPUTS / "lj001.lmp",
        0.25,
        tmp_path,
        bias="local",
        bias_group="adatom",
        timestep=0.01,
        events=1,
        seed=1,
        **bias,
    )
    assert "bias_at_saddle" in codes(run)


@pytest.mark.long
def test_a_new_site_starts_from_what_was_learned_at_the_last(tmp_path, monkeypatch):
    monkeypatch.setattr(BondBias, "presumed", lambda *_: None)  # the forecast's head start hides it
    boosts = pyamd.hyper(AG, 500, tmp_path, timestep="5fs", events=5, seed=1).events["boost"]
    fresh = pyamd.hyper(AG, 500, tmp_path / "fresh", timestep="5fs", steps=10000, seed=1).summary[
        "boost"
    ]
    assert boosts[2:].median() > 2 * fresh


def test_the_bias_is_off_after_an_audit_and_comes_back_in_a_known_state(tmp_path, monkeypatch):
    """The state after the first event runs as plain MD for a while, as if no look were affordable.
    It must start at the trajectory's frame, and not where the audit left the atoms.
    """
    segments, run_boosted = [], hyper.run_boosted

    def noted(walker, boost, *limits):
        assert walker.dynamics.has_bias == bool(boost)
        result = run_boosted(walker, boost, *limits)
        segments.append((bool(boost), result[0].steps))
        return result

    def step_outside(self):
        if is_outside := self.history.events == 1 and all(each[0] for each in segments):
            self.audit.is_outside, self.audit.state.inside_since = True, None
        return is_outside

    monkeypatch.setattr(hyper, "run_boosted", noted)
    monkeypatch.setattr(BoostedTrajectory, "_step_outside", step_outside)
    monkeypatch.setattr(Audit, "_test_is_due", lambda self, *_: not self.is_idle)
    pyamd.hyper(AG, output=tmp_path, events=2, **ALONE)
    is_biased, steps = zip(*segments, strict=True)
    assert is_biased.count(False) == 1 and is_biased[-1] and min(steps) > 0


@pytest.mark.long
def test_an_overfilled_well_is_reported(tmp_path):
    run = pyamd.hyper(AG, 600, tmp_path, timestep="5fs", strength=1.6, q=0.33, steps=200000, seed=1)
    assert "noisy_clock" in codes(run)
    with pytest.raises(pyamd.PyamdError, match="never lasts"):
        pyamd.hyper(
            AG, 600, tmp_path / "more", timestep="5fs", strength=16.0, q=0.35, steps=200000, seed=1
        )
    assert "not_thermalised" in codes(pyamd.load(tmp_path / "more"))


def test_a_blow_up_is_named_and_leaves_a_readable_folder(tmp_path):
    done = cli("md", AG, "-T", 600, "--timestep", "90fs", "--steps", 20000, "-o", tmp_path)
    assert done.returncode == 1 and "blew up" in done.stderr and "Traceback" not in done.stderr
    assert summary(tmp_path)["status"] == "failed"


@pytest.mark.parametrize(
    "bias",
    [
        "--strength 0.35",
        pytest.param("--bias local --bias-group adatom --margin 0.4", marks=pytest.mark.long),
    ],
)
def test_two_ranks_share_the_atoms(tmp_path, bias):
    done = cli(
        "hyper",
        AG,
        "-T",
        800,
        "--timestep",
        "5fs",
        *bias.split(),
        "--events",
        2,
        "--seed",
        1,
        "-o",
        tmp_path,
        ranks=2,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("finished") == 1
    assert pyamd.load(tmp_path).events["barrier"].min() == pytest.approx(0.4780, abs=1e-3)


HOT_HESSIAN = "-T 600 --timestep 4fs --bias hessian --events 1 --seed 1".split()


@pytest.mark.long
def test_a_hessian_bias_that_is_zero_at_the_saddle_but_not_on_the_warm_ridge_is_reported(tmp_path):
    cli("hyper", AG, *HOT_HESSIAN, *"--h 0.31 --a 0.22 --gap 0.51".split(), "-o", tmp_path)
    (message,) = (w["message"] for w in summary(tmp_path)["warnings"] if "ridge" in w["message"])
    # On 120 crossings of a bond-boosted run, this bias leaves 0.70 ± 0.04 of the flux.
    assert 1 / float(re.search(r"rate (\S+) times", message)[1]) == pytest.approx(0.7, abs=0.14)


@pytest.mark.long
def test_pyamd_weakens_its_own_hessian_bias_for_the_warm_ridge(tmp_path):
    assert cli("hyper", AG, *HOT_HESSIAN, "-o", tmp_path, ranks=2).returncode == 0
    done = summary(tmp_path)
    assert done["bias_retunings"] == 1 and done["bias"]["h"] < 0.25 and not done["warnings"]

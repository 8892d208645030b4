"""akmc on a vacancy in Al with 10% of Cu, where the rates are learned."""

import shutil

import numpy as np
import pytest
from driving import cli, script

import pyamd
from pyamd.common.parameters import SURROGATE
from pyamd.methods.akmc.progress import AkmcProgress
from pyamd.runs.checkpoint import read_progress, read_saved

ALLOY = """
    units metal
    lattice fcc 4.0
    region box block 0 3 0 3 0 3
    create_box 2 box
    create_atoms 1 box
    set group all type/ratio 2 0.1 3
    group gone id 30
    delete_atoms group gone
    pair_style eam/alloy
    pair_coeff * * AlCu.eam.alloy Al Cu
"""
EVENTS, BOND = 2000, 4.0 / 2**0.5


def walk(folder, **options):
    system = script(folder, ALLOY)
    return pyamd.akmc(system, 500, folder / "run", harmonic=True, seed=1, **options)


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    return walk(tmp_path_factory.mktemp("listed"), events=EVENTS)


@pytest.fixture(scope="module")
def merged(listed, tmp_path_factory):
    folder = shutil.copytree(listed, tmp_path_factory.mktemp("merged") / "run")
    return pyamd.resume(folder, time=100 * listed.summary["time"])


def test_a_limit_on_events_gives_each_its_row(listed):
    events, learned = listed.events, listed.summary["surrogate"]
    assert len(events) == EVENTS and learned["hops"] > 0.8 * EVENTS and learned["error"] < 0.1
    assert (events["barrier"] > 0).all() and not learned["merged_events"]
    single = events.query("hops == 1").iloc[-1]
    before, after = (listed.state(int(single["event"]) - k).positions for k in (1, 0))
    assert np.linalg.norm(after - before, axis=1).max() == pytest.approx(BOND, rel=0.08)
    # The first hundred were all worked out in place.
    for column in ("barrier", "prefactor"):
        own = events[column]
        assert own[100:].median() == pytest.approx(own[:100].median(), rel=0.1)


def test_a_long_walk_merges_its_events_and_keeps_every_d(listed, merged):
    summary, table = merged.summary, merged.transport().set_index("what")
    assert summary["time"] == pytest.approx(100 * listed.summary["time"])
    assert summary["transitions"] > 10 * summary["events"]
    assert merged.events["hops"].sum() == pytest.approx(summary["hops"], rel=1e-3)
    assert summary["budget"]["net"]["surrogate"] == summary["surrogate"]["error"] ** 2 > 0
    free = summary["hops"] / summary["time"] * BOND**2 / 6
    net, tracers = table["diffusion"]["net"], table["diffusion"][["Al", "Cu"]] @ [97, 10]
    assert 0.4 < net / free < 1.1 and 0.55 < tracers / net < 0.95
    assert table["sampling_error"]["Al"] < 0.06 and table["model_error"]["Al"] > 0.1


def test_states_that_end_a_stretch_for_being_unusual_are_learned_but_not_audited(merged):
    begun, checkpoint = read_saved(merged.path)
    training = read_progress(merged.path, begun, checkpoint, AkmcProgress).training
    unaudited = len(training.hops) - len(training.audits) - SURROGATE.fewest_states
    assert unaudited >= 2 * SURROGATE.audited
    assert 0.97 < training.correction < 1.15  # scatter in a logarithm can only raise the mean


def test_a_merged_walk_keeps_its_vacancy_and_its_mechanisms(merged):
    course, found = merged.evolution(), merged.mechanisms()
    assert (course["vacancies"] == 1).all() and not course["interstitials"].any()
    assert found["n_moved"].max() < 6 and found["distance"][0] == pytest.approx(BOND, rel=0.03)
    assert "the surrogate" in pyamd.report(merged).read_text()


@pytest.mark.long
def test_its_d_is_that_of_a_walk_with_no_surrogate(merged, tmp_path):
    exact = walk(tmp_path, events=3000, surrogate=False)
    assert "surrogate" not in exact.summary
    ours, theirs = (e.transport().set_index("what").loc["Al"] for e in (merged, exact))
    margin = 3 * np.hypot(ours["sampling_error"], theirs["sampling_error"])
    assert ours["diffusion"] == pytest.approx(theirs["diffusion"], rel=margin)


@pytest.mark.long
def test_two_ranks_walk_on_one_lattice(tmp_path):
    words = "-T 500 --harmonic --events 2000 --seed 1 -o".split()
    done = cli("akmc", script(tmp_path, ALLOY), *words, tmp_path / "run", ranks=2)
    assert done.returncode == 0 and "surrogate" in done.stdout, done.stderr

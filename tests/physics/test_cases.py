"""Small systems on which a method can give a plausible wrong number. Rates are per tau."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from driving import VACANCY, codes, hop_into_vacancy, relaxed, script
from plain_lammps import INPUTS

import pyamd
from pyamd.catalogue.searches import Searcher
from validation import egg_carton

HERE = Path(__file__).parent
STEP = {"timestep": 0.01}
TAD = STEP | {"neb": "serial"}


def covers(run, value, error=0.0):
    return (
        run.summary["rate_low"] < value + 2 * error and value - 2 * error < run.summary["rate_high"]
    )


def message(run, code):
    return {each["code"]: each["message"] for each in run.summary["warnings"]}[code]


def spread(run):
    return run.diffusion().set_index("method")


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_learned_bias_raises_no_hump(tmp_path):
    run = pyamd.hyper(HERE / "small_adsorbate.lmp", 0.006, tmp_path, events=30, seed=1, **STEP)
    assert covers(run, 5.3e-7, 0.7e-7) and not codes(run)
    assert run.summary["boost"] > 100


@pytest.mark.long
def test_a_user_s_hump_is_reported_with_a_strength_that_is_safe(tmp_path):
    def run(strength, events):
        folder = tmp_path / str(strength)
        options = {"strength": strength, "events": events, "seed": 3}
        return pyamd.hyper(HERE / "small_atom.lmp", 0.06, folder, **options)

    assert codes(run(0.7, 5)) == ["bias_hump"]
    safe = re.search(r"--strength (\S+) would", message(run(0.9, 5), "bias_hump"))[1]
    # At 0.5 the hump is as high as the saddle, and costs a fifth of the rate.
    assert 0.3 < float(safe) < 0.5 and not codes(run(float(safe), 1))


@pytest.mark.parametrize(
    ("method", "bias"),
    [
        ("parrep", {"bias": "bond", "strength": 0.9, "replicas": 2}),
        ("hyper", {"strength": 0.9, "form": "envelope"}),
    ],
)
def test_a_hump_is_found_in_other_runs_too(tmp_path, method, bias):
    run = getattr(pyamd, method)(HERE / "small_atom.lmp", 0.06, tmp_path, events=1, seed=3, **bias)
    assert "bias_hump" in codes(run)


@pytest.mark.long
def test_a_user_s_q_that_ends_just_before_the_saddle_is_reported(tmp_path):
    options = {"q": 0.17, "strength": 0.15, "events": 1, "seed": 1}  # the strain there is 0.173
    run = pyamd.hyper(INPUTS / "lj111.lmp", 0.04, tmp_path, **options, **STEP)
    assert {"bias_at_saddle", "bias_hump"} & set(codes(run))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 11))
def test_no_seed_hides_the_path_of_one_of_two_unlike_atoms(tmp_path, seed):
    run = pyamd.hyper(HERE / "two_unlike_atoms.lmp", 0.06, tmp_path, events=60, seed=seed, **STEP)
    assert abs(np.log(run.summary["rate"] / 2.5e-6)) < 3 / np.sqrt(60) and not codes(run)
    assert (run.events["barrier"] < 0.9).mean() == pytest.approx(0.88, abs=3 * np.sqrt(0.106 / 60))


@pytest.mark.long
def test_a_path_that_the_searches_missed_is_guarded_once_it_has_been_taken(tmp_path, monkeypatch):
    """The bias slows it until then, so only a run in three takes it at all. This one does."""
    adopt = Searcher._adopt
    monkeypatch.setattr(
        Searcher, "_adopt", lambda *a, **k: adopt(*a[:3], min(a[3], 0.9), *a[4:], **k)
    )
    run = pyamd.hyper(HERE / "two_unlike_atoms.lmp", 0.06, tmp_path, events=80, seed=3, **STEP)
    assert covers(run, 2.5e-6) and not codes(run)
    assert (run.events["barrier"] > 0.9).sum() >= 3  # of 9.6


def test_each_kind_has_its_own_time(tmp_path):
    run = pyamd.hyper(HERE / "two_unlike_atoms.lmp", 0.06, tmp_path, events=40, seed=5, **STEP)
    assert covers(run, 2.5e-6) and not codes(run)
    assert (run.events["barrier"] < 0.9).mean() == pytest.approx(0.88, abs=0.15)
    paths = run.table("paths")
    assert paths["taken"].sum() == paths["sightings"].sum() == 40
    exposure = paths.groupby("kind")["exposure"].first().sum()
    assert exposure == pytest.approx(run.events["time"].iloc[-1])


@pytest.mark.long
def test_tst_s_diffusion_leaves_out_flicker(tmp_path):
    options = {"atom": 17, "damping": 1, "trajectories": 2000, "seed": 1}
    run = pyamd.tst(HERE / "striped.lmp", 0.05, tmp_path, **options, **STEP)
    # The harmonic value has no recrossings, which cost up to a fifth here.
    assert run.summary["diffusion"] == pytest.approx(1.9e-13, rel=0.3) and not codes(run)


@pytest.mark.long
def test_a_walk_s_diffusion_leaves_out_flicker(tmp_path):
    options = {"t_high": 0.17, "seed": 1, "superbasins": False, **TAD}
    short = spread(pyamd.tad(HERE / "striped.lmp", 0.05, tmp_path, events=100, **options)).iloc[0]
    assert short["bound"] and short["diffusion"] > 1.9e-13
    run = pyamd.resume(tmp_path, events=3000)
    plateau, by_rate = spread(run).iloc
    assert not plateau["bound"] and plateau["diffusion_error"] < 0.6 * plateau["diffusion"]
    assert plateau["diffusion"] == pytest.approx(1.9e-13, abs=2 * plateau["diffusion_error"])
    assert "not D" in by_rate["note"]


@pytest.mark.long
def test_intervals_allow_for_a_trap(tmp_path):
    options = {"t_high": 0.2, "events": 300, **TAD}
    runs = [
        pyamd.tad(HERE / "trap.lmp", 0.06, tmp_path / str(seed), seed=seed, **options)
        for seed in range(1, 13)
    ]
    assert sum(covers(run, 1.6e-8) for run in runs) >= 10
    assert all(run.summary["rate_high"] < 10 * run.summary["rate_low"] for run in runs)
    # A free hop has the rate that it has with no trap, whatever time the trap takes: the harmonic
    # 4.0e-8, less the 18% of recrossings that tst finds on this surface.
    free = [run.mechanisms().iloc[0] for run in runs]
    assert sum(hop["rate_low"] < 3.3e-8 < hop["rate_high"] for hop in free) >= 9


@pytest.mark.long
def test_a_slab_that_is_periodic_through_its_vacuum_has_two_dimensions(tmp_path):
    run = pyamd.tad(HERE / "slab_ppp.lmp", 0.06, tmp_path, t_high=0.15, events=2000, seed=1, **TAD)
    for row in run.diffusion().itertuples():
        assert row.dimensions == 2
        assert row.diffusion == pytest.approx(1.25e-8, abs=2.5 * row.diffusion_error)


def test_a_superstate_that_does_not_mix_in_a_given_time_is_reported(tmp_path):
    options = {"state_function": f"{HERE / 'strip.py'}:strip", "check_every": 200, "seed": 1}
    options |= {"t_corr": 2}
    run = pyamd.parrep(HERE / "lid.lmp", 0.2, tmp_path, replicas=64, events=12, **options, **STEP)
    assert "not_mixed" in codes(run) and run.summary["most_useful_replicas"] is None


@pytest.mark.long
def test_kmc_has_the_error_and_the_long_jumps_of_its_source(tmp_path):
    source = pyamd.hyper(egg_carton.SYSTEM, 0.2, tmp_path / "hyper", events=15, seed=1, **STEP)
    walk = pyamd.kmc(source, 0.2, tmp_path / "few", events=20000, seed=1)
    assert covers(walk, 0.0146) and walk.summary["rate_high"] > 2 * walk.summary["rate_low"]
    source = pyamd.resume(source, events=300)
    walk = pyamd.kmc(source, 0.2, tmp_path / "many", events=20000, seed=1)
    squares = [(run.events[["dx", "dy"]] ** 2).sum(axis=1).mean() for run in (source, walk)]
    assert squares[1] == pytest.approx(squares[0], rel=0.04) and squares[1] > 1.1 * 1.1**2


def test_kmc_repeats_its_source_s_warning(tmp_path):
    options = {"q": 0.7, "strength": 0.8, "events": 5, "seed": 1}
    source = pyamd.hyper(egg_carton.SYSTEM, 0.1, tmp_path / "hyper", **options, **STEP)
    walk = pyamd.kmc(source, 0.1, tmp_path / "kmc", events=100)
    assert message(source, "bias_at_saddle") in message(walk, "bias_at_saddle")


@pytest.mark.long
def test_tad_gives_each_of_two_saddles_between_the_same_states_its_barrier(tmp_path):
    run = pyamd.tad(HERE / "two_routes.lmp", 0.04, tmp_path, t_high=0.13, events=300, seed=1, **TAD)
    paths = run.table("paths").query("kind == 0").sort_values("barrier")
    low, high = paths["barrier"]
    assert high - low > 0.1 and paths["sightings"].min() > 2
    harmonic = (paths["prefactor"] * math.e ** (-paths["barrier"] / 0.04)).sum()
    assert covers(run, harmonic, 0.1 * harmonic) and (run.events["barrier"] < high).mean() > 0.85


@pytest.mark.long
def test_tst_on_an_atom_beside_a_vacancy_gives_the_vacancy_s_rate(tmp_path):
    system = script(tmp_path, VACANCY.format(cells=2))
    _, state = relaxed(system)
    (atom,) = state.structure.ids[list(hop_into_vacancy(state))]
    options = {"trajectories": 40, "timestep": "5fs", "precision": 0.3, "seed": 1}
    run = pyamd.tst(system, 400, tmp_path / "run", atom=int(atom), **options)
    summary = run.summary
    assert run.table("paths")["images"][0] == 12 and summary["dimensions"] == 3
    assert summary["rate"] == pytest.approx(summary["k_harmonic"], rel=0.6)
    assert summary["diffusion"] == pytest.approx(summary["rate"] * 3.615**2 / 12, rel=0.15)


@pytest.mark.parametrize(
    ("method", "more"), [("tad", {"t_high": 0.07, "neb": "serial"}), ("hyper", {}), ("md", {})]
)
def test_a_run_with_no_event_says_what_it_has_shown(tmp_path, method, more):
    run = getattr(pyamd, method)(egg_carton.SYSTEM, 0.03, tmp_path, steps=20000, seed=1, **more)
    summary, text = run.summary, " ".join(str(run).split())
    assert summary["time"] >= 99 and summary["rate_high"] == pytest.approx(
        3.689 / summary["time"], 1e-3
    )
    assert sum(summary["cpu_shares"].values()) == pytest.approx(1, abs=0.01)
    for words in ("with no event", "from this state is below", "CPU time went to", "Try "):
        assert words in text

import math
import tracemalloc

import numpy as np
import pytest
from driving import AG, VACANCY, cli, codes, hop_into_vacancy, moved, relaxed, script
from plain_lammps import INPUTS, ROOT

import pyamd
from pyamd.common.user_atoms import UserAtoms
from pyamd.methods.tst.algorithm import Tst
from validation import egg_carton
from validation.trial import cases

TOY = {"atom": egg_carton.ATOM, "damping": 0.3, "timestep": 0.01, "seed": 1}
WARM = 0.17


def agree(first, second):
    return abs(first[0] - second[0]) < 3 * math.hypot(first[1], second[1])


def measured(run, name):
    return run.summary[name], run.summary[name + "_error"]


@pytest.fixture(scope="module")
def on_ridge(tmp_path_factory):
    return pyamd.tst(
        egg_carton.SYSTEM, WARM, tmp_path_factory.mktemp("tst"), trajectories=1200, **TOY
    )


def test_the_tst_rate_matches_quadrature(on_ridge):
    assert agree(measured(on_ridge, "k_tst"), (egg_carton.tst_rate(WARM), 0))
    assert on_ridge.summary["k_tst_error"] <= 0.04 * on_ridge.summary["k_tst"]


def test_the_corrected_rate_matches_direct_dynamics(on_ridge, tmp_path):
    direct = pyamd.md(
        egg_carton.SYSTEM, WARM, tmp_path, damping=0.3, timestep=0.01, events=150, seed=1
    ).summary["rate"]
    assert agree(measured(on_ridge, "rate"), (direct, direct / math.sqrt(150)))


def test_a_plane_off_the_ridge_changes_both_factors_and_not_their_product(on_ridge, tmp_path):
    off = pyamd.tst(egg_carton.SYSTEM, WARM, tmp_path, trajectories=1600, shift=-0.25, **TOY)
    assert agree(measured(off, "k_tst"), (egg_carton.tst_rate(WARM, -0.25), 0))
    assert off.summary["k_tst"] > 2 * on_ridge.summary["k_tst"]
    assert off.summary["f_d_total"] < on_ridge.summary["f_d_total"] / 2
    assert agree(measured(off, "rate"), measured(on_ridge, "rate"))


def test_kmc_spreads_with_the_diffusion_coefficient_of_its_rates(on_ridge, tmp_path):
    spread = (
        pyamd.kmc(on_ridge, WARM, tmp_path, events=40000, seed=1)
        .diffusion()
        .set_index("method")["diffusion"]
    )
    assert spread["mean-square displacement"] == pytest.approx(
        on_ridge.summary["diffusion"], rel=0.05
    )
    assert spread["hop rate"] == pytest.approx(on_ridge.summary["diffusion"], rel=0.02)


@pytest.mark.long
def test_kmc_s_memory_does_not_grow_with_its_events(on_ridge, tmp_path):
    peaks = []
    for events in (3000, 15000):
        tracemalloc.start()
        pyamd.kmc(on_ridge, WARM, tmp_path / str(events), events=events)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 3e5


def test_two_ranks_go_on_with_the_swarm(tmp_path):
    run = pyamd.tst(egg_carton.SYSTEM, WARM, tmp_path, trajectories=20, precision=0.2, **TOY)
    assert cli("resume", tmp_path, "--trajectories", 100, ranks=2).returncode == 0
    more = pyamd.load(tmp_path).summary
    assert (more["trajectories"], more["k_tst"]) == (100, run.summary["k_tst"])


@pytest.mark.long
def test_a_vacancy_through_its_saddle(tmp_path):
    system = script(tmp_path, VACANCY.format(cells=2))
    quencher, state = relaxed(system)
    end = moved(quencher, state, hop_into_vacancy(state))[0]
    saddle = pyamd.saddle(
        system, UserAtoms().atoms(end.structure, end.x), tmp_path / "saddle", neb="serial"
    )
    run = pyamd.tst(
        system,
        300,
        tmp_path / "tst",
        saddle=saddle,
        trajectories=40,
        timestep="5fs",
        precision=0.2,
        seed=1,
    )
    harmonic = (
        12 * saddle.summary["prefactor"] * np.exp(-saddle.summary["barrier"] / (8.617343e-5 * 300))
    )
    assert run.summary["k_harmonic"] == pytest.approx(harmonic)
    assert run.summary["k_tst"] == pytest.approx(harmonic, rel=0.5)
    assert run.summary["f_d_total"] > 0.8 and run.summary["dimensions"] == 3
    with pytest.raises(pyamd.InputError, match="does not start from this system"):
        pyamd.tst(AG, 300, tmp_path / "other", saddle=saddle)


@pytest.mark.long
def test_a_swarm_that_is_too_short_has_no_plateau(tmp_path):
    run = pyamd.tst(
        egg_carton.SYSTEM,
        WARM,
        tmp_path,
        trajectories=3000,
        t_corr=0.4,
        shift=-0.1,
        precision=0.3,
        **TOY,
    )
    assert "no_plateau" in codes(run)


@pytest.mark.parametrize(
    ("atom", "cause"), [(999, "no atom with the id 999"), (1, "is frozen"), (None, "either --atom")]
)
def test_bad_atoms(tmp_path, atom, cause):
    with pytest.raises(pyamd.InputError, match=cause):
        pyamd.tst(INPUTS / "rh100.lmp", 500, tmp_path, atom=atom)


def test_an_atom_in_a_perfect_crystal_has_nowhere_to_go(tmp_path):
    system = script(tmp_path, VACANCY.format(cells=2).replace("delete_atoms", "#"))
    with pytest.raises(pyamd.InputError, match="nowhere to go"):
        pyamd.tst(system, 500, tmp_path / "run", atom=5)


def test_kmc_refuses_what_has_no_rates_at_its_temperature(on_ridge, tmp_path):
    done = cli("kmc", on_ridge.path, "-T", 0.1, "--events", 5, "-o", tmp_path / "a")
    assert done.returncode == 2 and "hold at 0.17 only" in done.stderr
    with pytest.raises(pyamd.InputError, match="no rates"):
        pyamd.kmc(pyamd.md(AG, 300, tmp_path / "md", steps=10), 300, tmp_path / "b", events=5)


@pytest.mark.long
def test_kmc_says_when_exits_are_unknown_and_how_far_to_trust_it(tmp_path):
    system = script(tmp_path, AG.read_text() + "create_atoms 1 single 2.5 1 2.45\n")
    source = pyamd.hyper(
        system, 600, tmp_path / "hyper", timestep="5fs", strength=0.35, q=0.3, events=1, seed=1
    )
    walk = pyamd.kmc(source, 300, tmp_path / "kmc", events=100)
    assert set(codes(walk)) == {"extrapolation", "unknown_exits", *codes(source)}
    assert walk.summary["events"] == 1


def test_the_plane_of_one_saddle_has_the_transmission_of_the_trials_reference(tmp_path):
    """Hops along the plane are easy here."""
    case = cases.generate(2512, 51)
    system = script(tmp_path, case.script(1))
    walk = pyamd.akmc(
        system, case.temperature, tmp_path / "walk", harmonic=True, events=1, seed=case.seed
    )
    band = pyamd.saddle(system, walk.state(1), tmp_path / "band", neb="serial")
    options = {"timestep": 0.01, "damping": 1, "trajectories": 400, "precision": 0.1, "seed": 1}
    run = pyamd.tst(system, case.temperature, tmp_path / "tst", saddle=str(band.path), **options)
    assert run.summary["f_d_total"] == pytest.approx(0.83, abs=0.1)


def test_the_plane_of_one_saddle_keeps_to_its_own_row_of_sites(tmp_path):
    """The guest slides easily along the plane, where the next row's saddle looks the same."""
    text = """
        units lj
        boundary p p f
        region box block -0.01 4.39 -0.01 4.39 -3 9
        create_box 3 box
        mass * 1
        pair_style lj/smooth/linear 1.0
        pair_coeff * * 0 1
        pair_coeff 1 3 0.975 0.97 1.84
        pair_coeff 2 3 1.24 0.97 1.84
    """
    for i, j in np.ndindex(4, 4):
        text += f"create_atoms {1 + i % 2} single {1.1 * i} {1.1 * j} 0 units box\n"
    system = script(tmp_path, text + "group frozen id 1:16\ncreate_atoms 3 single 0.55 2.75 0.77\n")
    after = pyamd.akmc(system, 0.12, tmp_path / "walk", harmonic=True, events=1, seed=1).state(1)
    band = pyamd.saddle(system, after, tmp_path / "band", neb="serial")
    options = {"timestep": 0.01, "damping": 1, "trajectories": 400, "seed": 1}
    run = pyamd.tst(system, 0.15, tmp_path / "tst", saddle=str(band.path), **options)
    assert run.summary["f_d_total"] > 0.6 and run.table("final_states")["f_d"].min() > -0.05


@pytest.mark.long
def test_a_dumbbell_that_turns_on_its_site_does_not_count_as_a_hop(tmp_path):
    """The well of the turned one lies on the hop's plane, and would make k_TST ten times higher."""
    text = (ROOT / "inputs" / "fe_interstitial.lmp").read_text()
    system = script(tmp_path, text.replace("0 6 0 6 0 6", "1 6 1 6 1 6"))
    walk = pyamd.akmc(system, 200, tmp_path / "walk", harmonic=True, events=1, seed=1)
    band = pyamd.saddle(system, walk.state(1), tmp_path / "band", neb="serial")
    options = {"timestep": "5fs", "precision": 0.5, "trajectories": 40, "seed": 1}
    run = pyamd.tst(system, 300, tmp_path / "tst", saddle=band, **options)
    assert run.summary["k_tst"] < 4 * run.summary["k_harmonic"] and run.summary["f_d_total"] > 0.4
    assert "other_ways" in codes(run)


def test_the_swarm_begins_before_the_flux_is_known_and_changes_no_result(tmp_path, monkeypatch):
    def run(name):
        options = {"atom": egg_carton.ATOM, "timestep": 0.01, "precision": 0.03, "seed": 1}
        return pyamd.tst(egg_carton.SYSTEM, 0.13, tmp_path / name, trajectories=40, **options)

    launch, sweeps = Tst._launch_swarm, []
    monkeypatch.setattr(
        Tst, "_launch_swarm", lambda m, goal: (sweeps.append(m.progress.sweeps), launch(m, goal))
    )
    early = run("early").summary
    assert sweeps[0] < early["sweeps"]
    monkeypatch.setattr(Tst, "_early_pairs", lambda _: 0)
    assert run("late").summary["rate"] == early["rate"]

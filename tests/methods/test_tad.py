import numpy as np
import pytest
from driving import AG, AG_HOP, VACANCY, cli, codes, relaxed, script
from plain_lammps import INPUTS

import pyamd
from pyamd.analysis.frames import read_frame
from pyamd.runs.checkpoint import read_progress, read_saved
from pyamd.runs.sources import METHODS
from pyamd.theory import film

HOT = {"t_high": 800, "timestep": "5fs", "neb": "serial", "seed": 1}
GROWTH = INPUTS / "cu100_growth.lmp"
FLUX = {"t_high": 200, "timestep": "5fs", "neb": "serial", "seed": 1, "deposit": "Cu", "flux": 5000}
FOUR_ADATOMS = """
    units metal
    boundary p p f
    lattice fcc 3.615
    region box block 0 6 0 6 -1 7
    create_box 1 box
    region slab block INF INF INF INF -0.25 0.75
    create_atoms 1 region slab
    group frozen type 1
    create_atoms 1 single 2 2 0.95
    replicate 2 2 1
    pair_style eam/alloy
    pair_coeff * * Cu_mishin1.eam.alloy Cu
"""


@pytest.mark.long
def test_the_adatom_hops_at_the_harmonic_rate_from_one_kind_of_state(tmp_path):
    run = pyamd.tad(AG, 400, tmp_path / "tad", events=60, **HOT)
    assert run.summary["rate_low"] / 1.6 < 1.65e-5 < 1.6 * run.summary["rate_high"]
    assert (run.summary["kinds"], codes(run)) == (1, [])
    assert run.events["synthetic"].any()
    assert np.abs(run.events[["dx", "dy", "dz"]].values) == pytest.approx(
        np.tile(AG_HOP, (60, 1)), abs=0.01
    )
    assert len(run.events[["dx", "dy"]].round().drop_duplicates()) == 4
    paths = run.table("paths")
    assert (paths["barrier"].round(3) == 0.478).sum() == 1

    walk = pyamd.kmc(run, 250, tmp_path / "kmc", events=3000, seed=1)
    assert walk.summary["rate"] / run.summary["rate"] == pytest.approx(
        np.exp(-0.478 / 8.617e-5 * (1 / 250 - 1 / 400)), rel=0.4
    )
    assert walk.state(1000).positions[-1] - walk.state(0).positions[-1] == pytest.approx(
        walk.events[["dx", "dy", "dz"]][:1000].sum().values, abs=0.1
    )


def test_a_vacancy_with_nothing_frozen(tmp_path):
    run = pyamd.tad(
        script(tmp_path, VACANCY.format(cells=3)),
        500,
        tmp_path / "run",
        events=4,
        **HOT | {"t_high": 1100, "min_barrier": 0.65},
    )
    assert run.events["barrier"].values == pytest.approx(0.689, abs=0.01)
    assert (run.summary["kinds"], run.table("paths")["images"][0]) == (1, 12)


def test_two_ranks_share_the_work_and_one_goes_on_with_the_catalogue(tmp_path):
    done = cli(
        "tad",
        AG,
        "-T",
        400,
        "--t-high",
        800,
        "--timestep",
        "5fs",
        "--events",
        5,
        "--seed",
        1,
        "-o",
        tmp_path,
        ranks=2,
    )
    assert done.returncode == 0, done.stderr
    before = pyamd.load(tmp_path).table("paths")
    after = pyamd.resume(tmp_path, events=8).table("paths")
    assert after["barrier"][: len(before)].equals(before["barrier"])
    assert (after["barrier"].round(3) == 0.478).sum() == 1


def test_a_melting_temperature_is_named_and_lowered(tmp_path):
    run = pyamd.tad(AG, 300, tmp_path, steps=4000, **HOT | {"t_high": 3000})
    assert "too_hot" in codes(run)


def test_the_high_temperature_must_be_higher(tmp_path):
    done = cli("tad", AG, "-T", 600, "--t-high", 600, "--events", 1, "-o", tmp_path)
    assert done.returncode == 2 and "must be above" in done.stderr


def test_deposition_adds_atoms_that_stick(tmp_path):
    run = pyamd.tad(GROWTH, 40, tmp_path, var={"n": 3}, angle=60, coverage=0.25, **FLUX)
    run = pyamd.resume(run, coverage=0.5)
    impacts, atoms = run.table("impacts"), read_frame(tmp_path, "film.extxyz")
    assert impacts["impact"].tolist() == list(range(1, 10))
    assert len(atoms) == 72 + 9
    assert np.median(impacts["z"]) == pytest.approx(4 * 1.8, abs=0.3)
    assert 0.2 < impacts["time"].iloc[-1] * 5000e-12 / 0.5 < 3  # nine Poisson arrivals
    assert run.summary["roughness"] > 0.3


def test_a_film_that_reaches_the_top_says_what_to_change(tmp_path):
    text = GROWTH.read_text().replace("-1 14", "-1 2")
    system = script(tmp_path, text + "\n")
    with pytest.raises(pyamd.PyamdError, match="larger zhi"):
        pyamd.tad(system, 40, tmp_path / "run", var={"n": 3}, coverage=3, **FLUX)


def test_roughness_and_buried_vacancies_of_known_films():
    state = relaxed(GROWTH)[1]
    structure, x = state.structure, state.x
    top = x[:, 2] > x[:, 2].max() - 0.5
    assert film.roughness(structure, x) < 1e-3
    assert film.buried_vacancies(structure, x) == 0
    assert film.roughness(structure, x[~(top & (x[:, 0] < 8.5))]) == pytest.approx(0.9, abs=0.1)
    second = np.flatnonzero(np.abs(x[:, 2] - 3.6) < 0.3)
    assert (
        film.buried_vacancies(
            structure, np.delete(x, [*second[[0, 20]], np.flatnonzero(top)[40]], axis=0)
        )
        == 2
    )


@pytest.mark.long
def test_partad_hops_at_tad_s_rate_and_resumes_on_two_ranks(tmp_path):
    system = script(tmp_path, FOUR_ADATOMS)
    given = HOT | {"t_high": 1100, "min_prefactor": 1e13}
    run = pyamd.partad(system, 500, tmp_path / "run", events=12, **given)
    done = cli("resume", tmp_path / "run", "--events", 24, ranks=2)
    assert done.returncode == 0, done.stderr
    run = pyamd.load(tmp_path / "run")
    whole = pyamd.tad(system, 500, tmp_path / "whole", events=24, **given)
    variance = sum(
        1 / each.summary["events"] + each.summary["rate_extra_variance"] for each in (run, whole)
    )
    assert abs(np.log(run.summary["rate"] / whole.summary["rate"])) < 3 * np.sqrt(variance)
    assert run.events["time"].is_monotonic_increasing and run.events["crosses_boundary"].any()
    first, last = run.state(0), run.state(len(run.events))
    assert (last.arrays["id"] == first.arrays["id"]).all()
    assert (last.positions - first.positions).sum(0) == pytest.approx(
        run.events[["dx", "dy", "dz"]].sum().values, abs=0.1
    )


@pytest.mark.long
def test_partad_pools_the_hot_time_of_like_atoms(tmp_path):
    text = (INPUTS.parent / "tests" / "physics" / "trap.lmp").read_text()
    text = text.replace("0 6 0 6", "0 16 0 16").replace("create_atoms    2 single", "#")
    places = ("5.5 1.5", "10.5 3.5", "2.5 9.5", "8.5 8.5", "13.5 12.5")
    system = script(tmp_path, text + "".join(f"create_atoms 3 single {p} 0.7\n" for p in places))
    given = {"t_high": 0.2, "timestep": 0.01, "neb": "serial", "seed": 1}
    pooled, plain = (
        pyamd.partad(system, 0.08, tmp_path / str(after), events=25, synthetic_after=after, **given)
        for after in (20, 0)
    )
    costs = [run.summary["hot_time"] / run.summary["time"] for run in (pooled, plain)]
    assert costs[0] < 0.3 * costs[1]
    assert pooled.summary["saddle_searches"] < 0.3 * plain.summary["saddle_searches"]
    assert abs(np.log(pooled.summary["rate"] / plain.summary["rate"])) < 3 * np.sqrt(2 / 25)


def test_partad_measures_a_pooled_rate_only_where_a_subpatch_has_events(tmp_path):
    given = HOT | {"t_high": 1100, "min_prefactor": 1e13}
    run = pyamd.partad(script(tmp_path, FOUR_ADATOMS), 500, tmp_path / "run", events=40, **given)
    progress = read_progress(run.path, *read_saved(run.path), METHODS["partad"].progress_type)
    inside, beyond = [], []
    for kind, path in progress.history.catalogue.paths():
        state, hop = kind.state, path.images[0].main_part(kind.state.structure.spacing)
        middle = (state.x[hop.atoms] + hop.vectors / 2)[0]
        shell = state.structure.shortest(state.x[~state.structure.core] - middle)
        rate = len(path.images) * path.prefactor * np.exp(-path.barrier / (8.617333e-5 * 1100))
        is_inside = np.hypot(*shell.T[:2]).min() > run.summary["ghost_width"]
        (inside if is_inside else beyond).append(rate * kind.exposure)
    expected = sum(family.expected for family in progress.pooled.families.values())
    # Hot time before a template was known does not count, hence the lower bound.
    assert 0.3 * sum(inside) < expected < 1.01 * sum(inside)
    assert sum(beyond) > 0.2 * sum(inside)


def test_partad_deposits(tmp_path):
    given = FLUX | {"t_high": 100, "min_barrier": 0.3, "t_corr": "0.5ps"}
    run = pyamd.partad(GROWTH, 40, tmp_path, var={"n": 6}, coverage=0.02, **given)
    assert (run.summary["impacts"], run.summary["system"]["atoms"]) == (2, 290)


def test_a_cell_too_small_for_patches_says_what_to_change(tmp_path):
    done = cli("partad", AG, "-T", 300, "--t-high", 600, "--events", 1, "-o", tmp_path)
    assert done.returncode == 2 and "replicate the cell" in done.stderr

import math

import numpy as np
import pandas as pd
import pytest
from ase.build import bulk
from driving import AG, script
from plain_lammps import INPUTS

import pyamd
from pyamd.analysis import laws
from pyamd.theory import lattice
from pyamd.theory import transport as theory

KT = 8.617343e-5
VACANCY = """
units metal
lattice fcc 3.615
region box block 0 4 0 4 0 4
create_box 1 box
create_atoms 1 box
region hole sphere 2 2 2 0.1
delete_atoms region hole
pair_style eam/alloy
pair_coeff * * Cu_mishin1.eam.alloy Cu
"""


def first_rate(run):
    row = run.events.iloc[0]
    return row["prefactor"] * math.exp(-row["barrier"] / (KT * run.summary["temperature"]))


@pytest.mark.long
def test_a_vacancy_has_a_squared_k_and_its_tracers_the_correlation_factor(tmp_path):
    run = pyamd.akmc(
        script(tmp_path, VACANCY), 500, tmp_path / "run", harmonic=True, events=1500, seed=1
    )
    table = run.transport().set_index("what")
    net, tracer = table.loc["net"], table.loc["Cu"]
    assert net["diffusion"] == pytest.approx(3.615**2 * first_rate(run), rel=0.005)
    assert [net["xx"], net["zz"], net["xy"]] == pytest.approx(
        [net["yy"], net["yy"], 0], rel=1e-3, abs=1e-15
    )
    factor = 255 * tracer["diffusion"] / net["diffusion"]
    assert abs(factor / 0.78145 - 1) < 3 * tracer["sampling_error"] < 0.2
    course = run.evolution()
    assert (course["vacancies"] == 1).all() and not course[["interstitials", "adatoms"]].any(
        axis=None
    )
    assert run.lifetimes()["lifetime"][0] == pytest.approx(1 / (12 * first_rate(run)), rel=0.08)


def test_hydrogen_has_half_of_a_squared_k_and_an_arrhenius_law(tmp_path):
    runs = []
    for temperature in (300, 400, 500):
        options = {"events": 30, "seed": 1, "catalogue": runs[0] if runs else None}
        system = INPUTS / "ni_hydrogen.lmp"
        runs.append(
            pyamd.akmc(system, temperature, tmp_path / str(temperature), harmonic=True, **options)
        )
    table = runs[1].transport().set_index("what")
    assert table.loc["H", "diffusion"] == pytest.approx(3.52**2 / 2 * first_rate(runs[1]), rel=0.02)
    assert table.loc["Ni", "bound"] and table.loc["Ni", "diffusion_low"] == 0
    assert (runs[1].evolution()["interstitials"] == 1).all()
    law = pyamd.arrhenius(*runs, what="H").attrs
    assert law["barrier"] == pytest.approx(0.466, abs=5e-3) and not law["bends"]
    assert "D of H in this cell: activation energy 0.46" in pyamd.report(*runs).read_text()
    with pytest.raises(pyamd.InputError, match="no D of 'He', only of net, Ni, H"):
        pyamd.arrhenius(*runs, what="He")


def test_a_line_with_two_barriers_bends():
    kt = np.array([0.02, 0.03, 0.05, 0.1])
    values = np.exp(-0.3 / kt) + 1e4 * np.exp(-0.7 / kt)
    rows = {"temperature": kt, "diffusion": values, "diffusion_low": 0, "diffusion_high": 1}
    rows |= {"sampling_error": 0.05, "model_error": 0.2, "bound": False}
    law = laws.fitted(pd.DataFrame(rows), 1.0).attrs
    assert law["bends"] and law["cold_barrier"] == pytest.approx(0.3, abs=0.01)
    assert law["hot_barrier"] > 0.6


def test_a_run_too_short_to_diffuse_gives_a_bound_that_holds(tmp_path):
    for steps, name in ((10, "none"), (300_000, "few")):
        run = pyamd.md(AG, 700, tmp_path / name, steps=steps, timestep="5fs", events=3, seed=1)
        net = run.transport().iloc[0]
        assert net["bound"] and "too short" in net["note"] and net["dimensions"] == 2
        assert net["diffusion_high"] > 2.89**2 * 4.36 * math.exp(-0.478 / (KT * 700))
    assert run.evolution()["adatoms"].tolist()[-1] == 1


@pytest.mark.parametrize("ratio", [1.0, 1e-3, 1e-30])
def test_two_unlike_hops_in_a_row_add_as_resistors_whatever_their_noise(ratio):
    steps = np.outer([0.7, -0.7, -1.3, 1.3], [1, 0, 0])
    steps += np.random.default_rng(0).normal(0, 1e-4, (4, 3))
    alone, ends = np.zeros(1, int), [(0, 1), (1, 0)] * 2
    hops = [
        theory.Hop(*e, np.eye(3), alone, step[None]) for e, step in zip(ends, steps, strict=True)
    ]
    symmetries = [theory.Symmetries(np.eye(3)[None], alone[None])] * 2
    network = theory.Network(
        hops, np.array([1, 1, ratio, ratio]), symmetries, 0.02, np.ones(4, bool)
    )
    gradients = network.gradients(
        network.collective(np.ones((1, 1)))[:, 0, 0], np.array([0, 0, 1, 1])
    )
    tensor = gradients.sum(0)
    assert tensor[0, 0] == pytest.approx(2 * ratio / (1 + ratio), rel=5e-3, abs=0)
    assert gradients[1, 0, 0] / tensor[0, 0] == pytest.approx(1 / (1 + ratio), rel=5e-3)
    assert not tensor[1:].any()


@pytest.mark.parametrize("crystal", ["Cu", "Fe", "Mg", "Si", "NaCl"])
def test_the_lattice_is_found_under_vacancies_and_noise(crystal):
    atoms = (bulk("NaCl", "rocksalt", 5.6) if crystal == "NaCl" else bulk(crystal)).repeat(
        (6, 5, 7)
    )
    random, spacing = (
        np.random.default_rng(1),
        np.sort(atoms.get_distances(0, range(len(atoms)), True))[1],
    )
    kept = random.random(len(atoms)) > 0.05
    x = (atoms.positions + random.normal(0, 0.02 * spacing, (len(atoms), 3)))[kept]
    box = lattice.Box(atoms.cell.array, atoms.pbc, spacing)
    sites = lattice.Lattice.under(box, x, atoms.numbers[kept]).sites
    assert (
        len(sites) == len(atoms)
        and (box.nearest(atoms.positions, sites, 0.1 * spacing)[0] >= 0).all()
    )
    assert not lattice.Lattice.under(box, random.random(x.shape) @ box.cell, atoms.numbers[kept])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("fe_five_vacancies", {"vacancies": 5, "vacancy_largest": 5, "vacancy_clustered": 1}),
        ("fe_many_vacancies", {"vacancies": 50, "interstitials": 0}),
        ("fe_interstitial", {"vacancies": 0, "interstitials": 1}),
        ("ag10_111", {"vacancies": 0, "adatoms": 10, "adatom_mean_size": 10}),
        ("cu_particle", {"vacancies": 0, "interstitials": 0}),
        ("cuni_vacancy", {"vacancies": 1, "order_Cu_Ni": pytest.approx(0, abs=0.05)}),
        ("mgo_vacancy", {"interstitials": 0}),
    ],
)
def test_the_defects_of_a_first_state_are_counted(tmp_path, name, expected):
    first = pyamd.md(INPUTS / f"{name}.lmp", 10, tmp_path, steps=1).evolution().iloc[0]
    assert first[list(expected)].to_dict() == expected


def test_sampled_rates_have_no_common_error():
    rows = pd.DataFrame({"temperature": [1.0, 0.5], "diffusion": [1.0, 0.1], "bound": False})
    rows = rows.assign(diffusion_low=0.0, diffusion_high=9.0, sampling_error=0.04, model_error=0.3)
    alike, mixed = (
        laws.fitted(rows.assign(model=["akmc", other]), 1.0).attrs["barrier_error"]
        for other in ("akmc", "akmc at 0.5")
    )
    assert mixed == pytest.approx(2**0.5 * np.hypot(0.05, 0.3)) and alike < 0.6 * mixed


@pytest.mark.long
def test_a_dumbbell_is_solved_although_no_atom_of_its_core_is_on_a_site(tmp_path):
    run = pyamd.akmc(
        INPUTS / "fe_interstitial.lmp", 400, tmp_path, harmonic=True, events=40, seed=1
    )
    net = run.transport().iloc[0]
    hops = run.summary["rate"] * (2.8553**2 * 3 / 4) / 6  # if each event were one uncorrelated hop
    assert net["sampling_error"] == 0 and 0.4 < net["diffusion"] / hops < 2


def test_a_run_in_which_no_atom_has_hopped_has_a_matrix_of_bounds(tmp_path):
    run = pyamd.md(INPUTS / "fe_vacancy.lmp", 100, tmp_path, steps=200, seed=1)
    assert not run.summary["events"] and run.onsager()["value"].isna().all()
    assert run.onsager()["high"][0] > 0

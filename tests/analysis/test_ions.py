"""The conductivity of Li2O, whose vacancy walks on a simple cubic lattice."""

import math

import pandas as pd
import pytest
from plain_lammps import INPUTS

import pyamd

HOP, HAVEN, KT = 4.619 / 2, 0.653109, 150 * 8.617343e-5


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    options = {"potential": INPUTS / "li2o.ff", "vacancy": "Li", "repeat": 2, "charge": "Li=1"}
    folder = tmp_path_factory.mktemp("li2o")
    return pyamd.akmc(INPUTS / "li2o.cif", 150, folder, harmonic=True, events=40, seed=1, **options)


def test_the_conductivity_is_nernst_and_einsteins_for_the_vacancy(run):
    hop, found = run.events.iloc[0], run.conductivity()
    diffusion = 1e-8 * HOP**2 * hop["prefactor"] * math.exp(-hop["barrier"] / KT)
    expected = 1.602177e-19 * diffusion / ((4e-10 * HOP) ** 3 * KT)
    assert found["conductivity"] == pytest.approx(expected, rel=0.02)
    assert found["haven_ratio"] == pytest.approx(HAVEN, rel=0.02)  # it has only 64 sites
    assert run.summary["net_charge"] == pytest.approx(-0.944)


def test_defects_and_hops_are_counted_on_their_sublattice(run):
    course = run.evolution()
    assert (course[["vacancies", "vacancies_on_Li"]] == 1).all(axis=None)
    assert not course[["interstitials", "vacancies_on_O", "substitutions_on_Li"]].any(axis=None)
    assert run.mechanisms()["distance"][0] == pytest.approx(HOP, rel=0.01)
    assert run.sites()["share"].tolist() == [1]


def test_the_report_has_its_tables_as_files(run):
    page = pyamd.report(run)
    assert "Haven ratio" in page.read_text()
    table = pd.read_csv(page.with_name("report-conductivity.csv"))
    assert table["conductivity"][0] == pytest.approx(run.conductivity()["conductivity"])


def test_kmc_walks_on_an_akmc_folder_at_another_temperature(run, tmp_path):
    walk = pyamd.kmc(run, 120, tmp_path, events=3000, seed=1)
    slower = math.exp(-run.events["barrier"][0] / KT * (150 / 120 - 1))
    diffusion = slower * run.transport()["diffusion"][0]
    assert walk.transport()["diffusion"][0] == pytest.approx(diffusion, rel=0.02)
    assert walk.summary["rate"] == pytest.approx(6 * diffusion / HOP**2, rel=0.06)

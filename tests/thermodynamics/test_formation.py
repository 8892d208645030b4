"""A vacancy's free energy, and the D at equilibrium that follows from it."""

import math

import numpy as np
import pytest
from ase.build import bulk
from plain_lammps import INPUTS

import pyamd
from validation import equilibrium

KT = 8.617343e-5
BRIEF = {"vacancy": "Cu", "pressure": 0, "harmonic": True, "events": 20, "t_corr": 0.5, "seed": 1}


def test_in_the_cold_it_is_the_harmonic_one(tmp_path):
    """The static energy and the harmonic entropy give 1.260 eV, by plain LAMMPS."""
    options = BRIEF | {"potential": "Cu_mishin1.eam.alloy", "t_corr": 1, "events": 13}
    run = pyamd.akmc(bulk("Cu", cubic=True), 100, tmp_path, **options)
    found, row = run.summary, run.transport().iloc[1]
    assert found["formation_free_energy"] == pytest.approx(1.260, abs=3e-3)
    share = math.exp(-found["formation_free_energy"] / (100 * KT))
    assert found["equilibrium_concentration"] == pytest.approx(share, rel=1e-3)
    assert row["equilibrium_diffusion"] == pytest.approx(255 * share * row["diffusion"], rel=1e-3)
    assert row["equilibrium_diffusion_low"] < row["equilibrium_diffusion"]


def test_a_compound_is_told_which_chemical_potential_it_needs(tmp_path):
    options = BRIEF | {"potential": INPUTS / "li2o.ff", "vacancy": "Li", "repeat": 2, "events": 1}
    run = pyamd.akmc(INPUTS / "li2o.cif", 150, tmp_path, **options)
    assert "chemical potential of Li" in run.summary["formation_note"]
    assert run.transport()["equilibrium_diffusion"].isna().all()


@pytest.mark.long
def test_an_alloy_of_twins_has_the_pure_metals(tmp_path):
    """Its two types are both Cu, so mixing must add nothing."""
    (system := tmp_path / "in.twins").write_text(
        (INPUTS / "al_solute.lmp")
        .read_text()
        .replace("4.05", "3.615")
        .replace("region solute type 2", "group all type/ratio 2 0.3 1")
        .replace("AlCu.eam.alloy Al Cu", "Cu_mishin1.eam.alloy Cu Cu")
    )
    options = {"pressure": 0, "harmonic": True, "events": 1, "seed": 1}
    found = pyamd.akmc(system, 1000, tmp_path / "run", **options).summary
    value, error = equilibrium.COPPER["free energy"]
    error = np.hypot(error, found["formation_free_energy_error"])
    assert found["formation_free_energy"] == pytest.approx(value, abs=3 * error)


@pytest.mark.long
def test_copper_has_the_cell_free_energy_and_d_of_direct_md():
    assert [row for row in equilibrium.copper() if not row.holds] == []

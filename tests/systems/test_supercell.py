"""From a crystal's file and force-field lines to a cell with defects."""

from collections import Counter

import numpy as np
import pytest
from ase.build import bulk
from driving import AG, cli, script
from plain_lammps import INPUTS, open_lammps

import pyamd
from pyamd.common.options import SystemOptions
from pyamd.engine import mpi
from pyamd.engine.surface import Surface
from pyamd.systems.reading import read_model

CIF, FIELD = INPUTS / "li2o.cif", INPUTS / "li2o.ff"
ZIRCONIA = (
    CIF.read_text().partition("Li Li1+")[0].replace("4.619", "5.14")
    + """_atom_site_occupancy
    Zr Zr4+ 0 0 0 0.852
    Y Y3+ 0 0 0 0.148
    O O2- 0.25 0.25 0.25 0.963
"""
)
IONS = """
    pair_style born/coul/dsf 0.3 6.5
    pair_coeff * * 0 1 0 0 0
    pair_coeff Zr O 1453.8 0.35 0 0 0
    pair_coeff Y O 1345.1 0.3491 0 0 0
"""
NUMBERED = """
    pair_style born/coul/dsf 0.3 6.5
    pair_coeff * * 0 1 0 0 0
    pair_coeff 1 2 465.54 0.2939 0 0 0
    set type 1 charge -1.888
    set type 2 charge 0.944
"""


def built(system, potential, **options):
    return read_model(system, SystemOptions(potential=(str(potential),), **options))


def formula(model):
    return Counter(model.structure.elements[each - 1] for each in model.structure.types)


def energy(model):
    return Surface(model, mpi.SELF).evaluate(model.x)[0]


def test_partly_occupied_sites_give_a_neutral_cell_by_the_seed(tmp_path):
    cif, field = script(tmp_path, ZIRCONIA, "ysz.cif"), script(tmp_path, IONS, "ysz.ff")
    one, same, other = (built(cif, field, arrangement=seed) for seed in (1, 1, 2))
    assert formula(one) == formula(other) == {"Zr": 92, "Y": 16, "O": 208}
    assert one.structure.charges.sum() == 0 and set(one.structure.charges) == {4, 3, -2}
    assert np.array_equal(one.x, same.x) and not np.array_equal(one.x, other.x)


def test_each_defect_is_made(tmp_path):
    options = {
        "vacancy": ("Ni",),
        "solute": ("Al", "Al"),
        "interstitial": ("H",),
        "repeat": "4x3x3",
    }
    model = built(bulk("Ni", cubic=True), "NiAlH_jea.eam.alloy", **options)
    assert formula(model) == {"Ni": 141, "Al": 2, "H": 1}
    distances = np.linalg.norm(model.structure.shortest(model.x[:-1] - model.x[-1]), axis=1)
    assert np.sort(distances)[:5] == pytest.approx([3.52 / 2] * 5, abs=0.1)  # an octahedral hole


def test_force_field_lines_give_the_energy_of_a_script(tmp_path):
    plain = open_lammps(f"""
        units metal
        atom_style charge
        lattice fcc 4.619
        region box block 0 2 0 2 0 2
        create_box 2 box
        create_atoms 1 box
        lattice sc 2.3095 origin 0.5 0.5 0.5
        create_atoms 2 box
        mass * 1
        {NUMBERED}
        run 0
    """).get_thermo("pe")
    numbered = script(tmp_path, NUMBERED.replace("\n", "\r\n"), "numbered.lmp")
    weighed = script(tmp_path, "mass 1 16.0\nmass 2 6.94" + NUMBERED, "weighed.lmp")
    for field, more in ((FIELD, {}), (numbered, {"elements": "O,Li"}), (weighed, {})):
        assert energy(built(CIF, field, repeat="2", **more)) == pytest.approx(plain)
    with pytest.raises(pyamd.InputError, match="charges do not suit the structure"):
        built(CIF, numbered, repeat="2", elements="Li,O")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"vacancy": ("Na",)}, "has no Na, only Li, O"),
        ({"vacancy": ("lithium",)}, "an element's symbol"),
        ({"solute": ("Mg",)}, "name the element that it replaces"),
        ({"repeat": "2x2"}, "a whole number, or three"),
        ({"repeat": "0"}, "a whole number, or three"),
        ({"repeat": "99999"}, "atoms"),
    ],
)
def test_bad_words_are_named(options, cause):
    with pytest.raises(pyamd.InputError, match=cause):
        built(CIF, FIELD, **options)


def test_a_script_is_not_repeated():
    with pytest.raises(pyamd.InputError, match="--repeat is for a structure file"):
        read_model(AG, SystemOptions(repeat="2"))


def test_a_unit_cell_gives_no_d(tmp_path):
    done = cli("run", CIF, "--potential", FIELD, "-T", 600, "-o", tmp_path / "run")
    assert done.returncode == 2 and "too small" in done.stderr and "--vacancy" in done.stderr


def test_a_field_is_kept_unless_the_cell_has_a_net_charge(tmp_path):
    field = script(tmp_path, FIELD.read_text() + "fix e all efield 0.005 0 0", "field.lmp")
    assert built(CIF, field, repeat="2").forces
    with pytest.raises(pyamd.InputError, match="net charge in a field"):
        built(CIF, field, repeat="2", vacancy=("Li",))

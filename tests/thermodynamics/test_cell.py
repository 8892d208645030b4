"""The cell at its temperature, beside plain LAMMPS."""

import numpy as np
import pytest
from ase.build import bulk
from driving import VACANCY, script
from plain_lammps import BIN, mpiexec, open_lammps

import pyamd

COPPER = VACANCY.format(cells=3)


def mean_in_lammps(text, quantity, steps=6000):
    lmp = open_lammps(f"""{text}
        velocity all create 1200 1 loop geom
        timestep 0.005
        fix bath all langevin 600 600 0.5 1 zero yes
        run 1000
        variable it equal {quantity}
        fix mean all ave/time 10 {steps // 10} {steps + 1000} v_it
        run {steps}
    """)
    return lmp.extract_fix("mean", 0, 0)


def test_the_cell_is_that_of_a_barostat(tmp_path):
    run = pyamd.md(script(tmp_path, COPPER), 600, tmp_path / "run", steps=1, pressure=2e4, seed=1)
    edge = mean_in_lammps(COPPER + "fix move all nph iso 2e4 2e4 1", "lx")
    assert run.summary["cell_edges"] == pytest.approx([edge] * 3, rel=5e-4)  # it expands by 1e-2
    assert run.summary["pressure"] == 2e4 and run.summary["volume"] == pytest.approx(edge**3, 2e-3)
    assert run.state(0).cell.lengths() == pytest.approx(run.summary["cell_edges"])


def test_a_fixed_cell_stays_and_gives_its_pressure(tmp_path):
    run = pyamd.md(script(tmp_path, COPPER), 600, tmp_path / "run", steps=1, seed=1)
    pressure = mean_in_lammps(COPPER + "fix move all nve", "press")
    assert run.summary["pressure"] == pytest.approx(pressure, rel=0.15)
    assert run.summary["volume"] == pytest.approx((3 * 3.615) ** 3)


def test_a_hexagonal_cell_finds_its_shape(tmp_path):
    atoms = bulk("Zr", a=3.3, covera=1.55).repeat((4, 4, 3))
    atoms.rotate(30, (1, 2, 3), rotate_cell=True)
    options = {"potential": "Zr_mm.eam.fs", "pressure": 0, "steps": 1, "seed": 1}
    cell = pyamd.md(atoms, 1, tmp_path, **options).state(0).cell
    # Mendelev and Ackland's own figures, Phil. Mag. Lett. 87, 349 (2007).
    assert cell.lengths() / (4, 4, 3) == pytest.approx([3.234, 3.234, 5.168], abs=2e-3)
    assert cell.angles() == pytest.approx([90, 90, 120], abs=1e-3)
    assert np.cross(cell[2], atoms.cell[2]) == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_solid_that_cannot_follow_a_pressure_is_refused(tmp_path):
    with pytest.raises(pyamd.InputError, match="does not settle"):
        pyamd.md(script(tmp_path, COPPER), 6000, tmp_path / "run", steps=1, pressure=0, seed=1)


def test_two_ranks_take_one_cell(tmp_path):
    words = [script(tmp_path, COPPER), *"-T 600 --steps 1 --pressure 0 --seed 1 -o".split()]
    assert mpiexec(2, BIN / "pyamd", "md", *words, tmp_path / "two").returncode == 0
    one = pyamd.md(words[0], 600, tmp_path / "one", steps=1, pressure=0, seed=1).summary
    assert pyamd.load(tmp_path / "two").summary["volume"] == pytest.approx(one["volume"])

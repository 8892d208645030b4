import contextlib
import subprocess

import numpy as np
import pytest
from driving import cli, codes, script, summary
from plain_lammps import BIN, INPUTS, POTENTIALS, gather, move, open_lammps

import pyamd
from pyamd.common.options import SystemOptions
from pyamd.engine import mpi
from pyamd.engine.surface import Surface
from pyamd.systems.reading import read_model

ENOL = INPUTS / "malonaldehyde.lmp"
CUPRITE = f"""
    units metal
    atom_style charge
    atom_modify map yes
    lattice custom 4.27 basis .25 .25 .25 basis .75 .75 .25 basis .75 .25 .75 basis .25 .75 .75 &
        basis 0 0 0 basis .5 .5 .5
    region box block 0 2 0 2 0 2
    create_box 2 box
    create_atoms 1 box basis 5 2 basis 6 2
    mass 1 63.546
    mass 2 16
    pair_style comb
    pair_coeff * * {POTENTIALS}/ffield.comb Cu O
    fix q all qeq/comb 10 0.003
"""
OXYGEN_IN_ALUMINIUM = f"""
    units metal
    atom_style charge
    atom_modify map yes
    lattice fcc 4.05
    region box block 0 2 0 2 0 2
    create_box 2 box
    create_atoms 1 box
    create_atoms 2 single 0.25 0.25 0.25
    pair_style hybrid/overlay coul/streitz 12.0 wolf 0.31 eam/alloy
    pair_coeff * * coul/streitz {POTENTIALS}/AlO.streitz Al O
    pair_coeff * * eam/alloy {POTENTIALS}/AlO.eam.alloy Al O
    fix q all qeq/slater 10 12.0 1e-3 100 coul/streitz
"""
WATER = f"""
    units real
    atom_style charge
    atom_modify map yes
    region box block -12 12 -12 12 -12 12
    create_box 2 box
    mass 1 16
    mass 2 1.008
    create_atoms 1 single 0 0 0
    create_atoms 2 single 0.96 0 0
    create_atoms 2 single -0.24 0.93 0
    create_atoms 1 single 2.85 0 0
    create_atoms 2 single 3.2 -0.45 0.76
    create_atoms 2 single 3.2 -0.45 -0.76
    pair_style reaxff NULL
    pair_coeff * * {POTENTIALS}/acks2_ff.water O H
    fix q all acks2/reaxff 10 0.0 10.0 1e-3 reaxff maxiter 1000
"""
MODELS = {"comb": CUPRITE, "streitz": OXYGEN_IN_ALUMINIUM, "acks2": WATER}
MODELS["qeq"] = WATER.replace("acks2/", "qeq/").replace("acks2_ff.water", "ffield.reax.cho")


@pytest.mark.parametrize("name", MODELS)
def test_forces_are_those_of_equilibrated_charges_whatever_came_before(tmp_path, name):
    model = read_model(script(tmp_path, MODELS[name]), SystemOptions())
    x, electronvolt = model.reference.x, model.units.typical_energy
    with contextlib.closing(Surface(model, mpi.SELF)) as surface:
        first = surface.evaluate(x)[1]
        surface.evaluate(x + np.random.default_rng(0).normal(0, 0.1, x.shape))
        forces = surface.evaluate(x)[1]
        step = 1e-4 * forces / np.abs(forces).max()
        drop = surface.evaluate(x - step)[0] - surface.evaluate(x + step)[0]
    assert np.abs(forces - first).max() < 2e-6 * electronvolt
    # But for COMB, LAMMPS's own forces are up to 2% off the slope of its energy.
    assert drop == pytest.approx(2 * np.vdot(forces, step), rel=1e-4 if name == "comb" else 0.03)
    # Plain LAMMPS, left at one place until its own solver has converged.
    tight = MODELS[name].replace(" 10 ", " 1 ").replace("1e-3", "1e-9").replace("0.003", "1e-8")
    plain = open_lammps(tight)
    move(plain, x)
    plain.command("run 30 post no")
    assert np.abs(forces - gather(plain, "f")).max() < 5e-5 * electronvolt


def test_a_file_of_parameters_stays_with_the_run(tmp_path):
    (tmp_path / "own.qeq").write_text("1 8.5 16.6 1.09\n2 5.3 14.9 1.02\n")
    text = MODELS["qeq"].replace("reaxff maxiter", "own.qeq maxiter")
    run = pyamd.md(script(tmp_path, text), 300, tmp_path / "run", steps=50)
    (tmp_path / "own.qeq").unlink()
    assert pyamd.resume(run, steps=100).summary["md_steps"] == 100


def test_a_reactions_barrier_is_that_of_lammpss_neb(tmp_path):
    text = ENOL.read_text().replace("ffield", f"{POTENTIALS}/ffield").replace("1e-6", "1e-9")
    other = script(tmp_path, text.replace("side index 1", "side index -1"), "in.other")
    run = pyamd.saddle(ENOL, other, tmp_path / "run")
    relax = "min_style fire\ntimestep 0.2\nminimize 0 1e-3 9000 9000\n"
    ends = [
        open_lammps("atom_modify map yes\n" + each + relax) for each in (text, other.read_text())
    ]
    rows = [f"{k + 1} {x} {y} {z}" for k, (x, y, z) in enumerate(gather(ends[1], "x"))]
    (tmp_path / "final").write_text("\n".join([str(len(rows)), *rows, ""]))
    band = "fix band all neb 50\nneb 0 0.02 300 3000 100 final final"
    script(tmp_path, f"atom_modify map yes\n{text}{relax}{band}", "in.neb")
    command = [BIN / "mpiexec", "-n", "3", BIN / "lmp", "-partition", "3x1", "-in", "in.neb"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    forward = float(done.stdout.strip().splitlines()[-1].split()[6])
    assert run.summary["barrier"] == pytest.approx(forward, abs=0.23)  # 10 meV
    assert forward > 5


def test_molecules_that_turn_and_wander_make_no_events(tmp_path):
    system = script(tmp_path, MODELS["qeq"])
    run = pyamd.md(system, 600, tmp_path / "bonds", time="5ps", seed=1)
    assert run.summary["events"] == 0 and not codes(run)
    assert run.summary["settings"]["timestep"] <= 0.5
    assert run.summary["force_calls"] < 1.1 * run.summary["md_steps"]
    assert "free_molecules" in codes(pyamd.hyper(system, 600, tmp_path / "hyper", steps=10))


@pytest.mark.long
@pytest.mark.timeout(900)
def test_parrep_gives_the_rate_of_a_reaction(tmp_path):
    given = [ENOL, "-T", 800, "--timestep", "0.5fs", "--t-corr", "0.3ps", "--events", 50]
    given += ["--state-bonds", 1.6, "--seed", 1]
    for method, more in (("md", []), ("parrep", ["--replicas", 4, "--check-every", 500])):
        done = cli(method, *given, *more, "-o", tmp_path / method)
        assert done.returncode == 0, done.stderr
    plain, parallel = (summary(tmp_path / each)["rate"] for each in ("md", "parrep"))
    assert abs(np.log(parallel / plain)) < 0.6  # three standard deviations


def test_a_damped_sum_runs_from_a_table_with_the_same_forces():
    ours, plain = (read_model(INPUTS / "ysz.lmp", SystemOptions(fast=e)) for e in (True, False))
    assert ours.has_pair_table and not plain.has_pair_table
    x = plain.x + np.random.default_rng(1).normal(0, 0.2, plain.x.shape)
    (energy, forces), theirs = (Surface(each, mpi.SELF).evaluate(x) for each in (ours, plain))
    assert energy == pytest.approx(theirs[0], abs=1e-4) and np.abs(forces - theirs[1]).max() < 1e-4


@pytest.mark.parametrize(
    "change", ["set atom 1 charge 3.9", "pair_coeff 3 3 9547.96 0.224 0 32.0 0 4.0"]
)
def test_what_no_table_holds_stays_with_its_own_style(tmp_path, change):
    """Two charges for one type, or an energy that jumps within the cutoff."""
    system = script(
        tmp_path, (INPUTS / "ysz.lmp").read_text().replace("minimize", f"{change}\nminimize")
    )
    assert not read_model(system, SystemOptions()).has_pair_table

"""Atoms that are held along one or two axes, and bodies that can still drift or turn."""

import ase.io
import numpy as np
import pytest
from ase.constraints import FixScaled
from driving import AG, AG_HOP, VACANCY, codes, moved, relaxed, script
from plain_lammps import gather, move, open_lammps
from test_files import slab

import pyamd
from pyamd.common.options import SystemOptions
from pyamd.common.user_atoms import UserAtoms
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, Dynamics
from pyamd.systems.reading import read_model

# The first slab can slide. In the second some atoms move in z alone.
SLIDING = AG.read_text().replace("frozen", "base") + "fix a base setforce NULL NULL 0\n"
MIXED = SLIDING + "group upper id 60:80\nfix b upper setforce 0 0 NULL\n"


def test_held_coordinates_stay_and_the_others_have_the_bath_s_temperature(tmp_path):
    quencher, state = relaxed(script(tmp_path, MIXED))
    dynamics, free = Dynamics(quencher.surface.model, mpi.SELF, 0.004), state.structure.free
    assert free.sum() == 3 * 91 - 36 - 2 * 21
    dynamics.start(state, dynamics.warm_frame(state, 300, np.random.default_rng(1)), Bath(300, 0.2))
    frames = [dynamics.advance(100) for _ in range(200)]
    assert (
        np.abs(frames[-1].x - state.x)[~free].max()
        < 1e-12
        < np.abs(frames[-1].x - state.x)[free].min()
    )
    # The error of the mean is 0.7%.
    assert np.mean([dynamics.temperatures(each) for each in frames]) == pytest.approx(300, rel=0.03)


@pytest.mark.parametrize(("text", "zero_modes"), [(SLIDING, 2), (MIXED, 0)])
def test_the_barrier_and_prefactor_are_those_of_plain_lammps_s_forces(tmp_path, text, zero_modes):
    system = script(tmp_path, text)
    quencher, state = relaxed(system)
    end = moved(quencher, state, {-1: AG_HOP})[0]
    run = pyamd.saddle(
        system, UserAtoms().atoms(end.structure, end.x), tmp_path / "run", neb="serial"
    )
    lmp, logs = open_lammps("atom_modify map yes\n" + text), []

    def forces(x):
        move(lmp, x)
        lmp.command("run 0")
        return gather(lmp, "f").ravel()

    top = ase.io.read(run.path / "saddle.extxyz", parallel=False).positions
    free = np.flatnonzero(forces(state.x + np.random.default_rng(1).normal(0, 0.01, top.shape)))
    for x in (state.x, top):
        assert np.abs(forces(x)).max() < 2e-3
        steps = 1e-3 * np.eye(x.size)[free].reshape(-1, *x.shape)
        hessian = np.array([forces(x - step) - forces(x + step) for step in steps])[:, free] / 2e-3
        values = np.linalg.eigvalsh(hessian + hessian.T) / 2
        assert (np.abs(values) < 1e-3).sum() == zero_modes
        logs.append(np.log(values[values > 1e-3]).sum())
    per_ps = np.exp((logs[0] - logs[1]) / 2) / np.sqrt(107.87 * 1.0364269e-4) / (2 * np.pi)
    assert run.summary["prefactor"] == pytest.approx(per_ps, rel=0.03)
    assert run.summary["barrier"] == pytest.approx(0.478, abs=0.05)


def test_a_sliding_slab_has_hops_and_no_other_event(tmp_path):
    options = {"timestep": "5fs", "strength": 0.35, "q": 0.3, "seed": 1, "events": 3}
    run = pyamd.hyper(script(tmp_path, SLIDING), 550, tmp_path / "run", **options)
    assert run.summary["system"]["partly_frozen_atoms"] == 36
    assert run.events["n_moved"].max() <= 2 and np.ptp(run.events["energy"]) < 1e-3
    assert np.hypot(run.events["dx"], run.events["dy"]).min() > 2.8
    assert run.state(3).positions[:36, 2] == pytest.approx(run.state(0).positions[:36, 2], abs=1e-6)


def test_selective_dynamics_and_a_frame_that_pyamd_wrote(tmp_path):
    atoms = slab()
    atoms.set_constraint(
        [FixScaled(range(9), [False, False, True]), FixScaled([9], [True, True, False])]
    )
    ase.io.write(tmp_path / "POSCAR", atoms, parallel=False)
    expected = np.array([[1, 1, 0]] * 9 + [[0, 0, 1]] + [[1, 1, 1]] * 18, bool)
    run = pyamd.md(tmp_path / "POSCAR", 300, tmp_path / "run", potential="Ag_u3.eam", steps=9)
    for file in (tmp_path / "POSCAR", run.path / "initial.extxyz"):
        model = read_model(file, SystemOptions(potential=("Ag_u3.eam",)))
        assert np.array_equal(model.structure.free, expected)
    assert codes(run) == []


BALL = VACANCY.format(cells=8).replace("1 box\n    group", "1 region ball\n    group")
BALL = BALL.replace("create_box", "region ball sphere 4 4 4 1.3\ncreate_box").replace(
    "id 1", "empty"
)


@pytest.mark.parametrize(
    ("more", "drifts", "turns"),
    [
        ("", 3, 3),
        ("group frozen id 1", 0, 3),
        ("group frozen id 1 9", 0, 1),
        ("group frozen id 1:9", 0, 0),
        ("group g id 1:20\nfix h g setforce NULL NULL 0", 2, 1),
        ("fix t all spring tether 1 $(xcm(all,x)) $(xcm(all,y)) $(xcm(all,z)) 0", 0, 3),
    ],
)
def test_the_motions_that_cost_a_particle_nothing(tmp_path, more, drifts, turns):
    """It lies across the corner of its periodic box."""
    text = BALL + "displace_atoms all move 4 4 0\n"
    quencher, state = relaxed(script(tmp_path, text + more))
    structure = state.structure
    assert (structure.drifts.sum(), len(structure.turns)) == (drifts, turns)
    for mode in structure.rigid_modes(state.x):
        forces = quencher.surface.evaluate(state.x + 0.01 * mode.reshape(-1, 3))[1]
        assert np.linalg.norm(forces) < 5e-4

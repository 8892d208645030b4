"""Replicas in the lanes of a vector, beside the same trajectories in LAMMPS."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from driving import INPUTS, relaxed, script
from scipy import stats

from pyamd.biases.base import Boost
from pyamd.biases.bond import BondBias
from pyamd.common.options import MdOptions
from pyamd.common.structure import lengths
from pyamd.engine import curves, mpi
from pyamd.engine.batch import Batch, Trajectories
from pyamd.engine.dynamics import Bath, Dynamics, Planes
from pyamd.engine.lanes import Lanes
from pyamd.states.walker import Walker
from pyamd.states.walkers import Walkers

TILTED = """
    units metal
    atom_style charge
    lattice fcc 4.2
    region box prism 0 2 0 2 0 2 1 0 0
    create_box 2 box
    create_atoms 1 box
    lattice fcc 4.2 origin 0.5 0 0
    create_atoms 2 box
    mass * 20
    set type 1 charge 1.2
    set type 2 charge -1.2
    pair_style born/coul/dsf 0.25 8.0
    pair_coeff * * 0 0.3 0 0 0
    pair_coeff 1 2 800 0.29 0 0 0
    pair_coeff 2 2 1800 0.3 0 20 0
"""
SYSTEMS = {"ag100": 500, "ni_hydrogen": 500, "cuni_vacancy": 800, "lj001": 0.1, "tilted": 1000}
STEPS = 60


def opened(system, timestep=0.002, **options):
    quencher, state = relaxed(system, **options)
    dynamics = Dynamics(quencher.surface.model, mpi.SELF, timestep)
    return Batch(dynamics, quencher.surface), quencher, state


def warm(batch, state, temperature, count=None):
    random = np.random.default_rng(1)
    count = count or batch.size(state)
    frames = [batch.dynamics.warm_frame(state, temperature, random) for _ in range(count)]
    return batch.advance(state, frames, Bath(temperature, 0.2), 300)[0]


@pytest.fixture(scope="module")
def silver():
    return opened(INPUTS / "ag100.lmp")


@pytest.mark.parametrize("name", SYSTEMS)
def test_forces_are_those_of_lammps(name, tmp_path):
    system = script(tmp_path, TILTED) if name == "tilted" else INPUTS / f"{name}.lmp"
    batch, quencher, state = opened(system, 0.001)
    images = np.array([each.x for each in warm(batch, state, SYSTEMS[name])])
    assert batch.size(state) == curves.shape().lanes
    # Like atoms that have changed places, so that the replicas differ by whole bonds.
    structure = state.structure
    like = np.flatnonzero(structure.mobile & (structure.types == structure.types[0]))
    near = like[np.argsort(lengths(structure.shortest(state.x[like] - state.x[like[-1]])))]
    for x, other in zip(images, near[1:], strict=False):
        way = structure.shortest(x[other] - x[near[0]])
        x[[near[0], other]] += way, -way
    lanes = Lanes(batch.model, state, *curves.of(quencher.surface, structure))
    theirs = quencher.surface.evaluate_many(images)[1]
    assert np.linalg.norm(lanes.forces(images) - theirs) < 4e-3 * np.linalg.norm(theirs)


def both_ways(batch, state, frames, bias=None, planes=()):
    """At constant energy: side by side, and each alone."""
    bath = Bath(500, 0.0)
    together = Trajectories(batch, state, frames, bath, bias, planes)
    found = [together.boosts() if bias else [], together.advance(STEPS), together.frames]
    alone = [[], [], []]
    for k, frame in enumerate(frames):
        own = Trajectories(batch, state, [frame], bath, bias, planes[k : k + 1])
        alone[0] += [*own.boosts()] if bias else []
        alone[1] += own.advance(STEPS)
        alone[2] += own.frames
    assert batch.size(state) > 1
    ours, theirs = (np.array([e.x for e in each[2]]) for each in (found, alone))
    return found, alone, np.median(np.abs(ours - theirs).max((1, 2)))


@pytest.mark.parametrize(("strength", "timestep"), [(0.3, 0.002), (0.6, 0.01)])
def test_the_bond_boost_is_that_of_the_fix(silver, strength, timestep, monkeypatch):
    batch, _, state = silver
    frames = warm(batch, state, 300)
    monkeypatch.setattr(batch.dynamics, "timestep", timestep)
    found, alone, miss = both_ways(
        batch, state, frames, Boost(BondBias(None, 3.4, 0.3, strength, "min"))
    )
    assert (batch.dynamics.bond_table().width > 0) == (timestep > 0.005)
    assert np.log(found[0]) == pytest.approx(np.log(alone[0]), abs=2e-3) and min(alone[0]) > 2
    unbiased = batch.advance(state, frames, Bath(500, 0.0), STEPS)[0]
    assert miss < 0.05 * np.abs(unbiased[0].x - alone[2][0].x).max()


def test_planes_hold_as_in_the_fix(silver):
    batch, _, state = silver
    frames, normals = warm(batch, state, 500), np.zeros((3, *state.x.shape))
    normals[0, -1, 0] = normals[1, -2, 1] = normals[2, -1, 1] = 1.0
    offsets = np.einsum("pij,ij->p", normals, state.x) + [0.05, 0.0, 0.1]
    ends = np.array([state.x, state.x + 0.1 * normals[0]])
    shared = Planes(normals, offsets, 0.0, 0.0, 5.0, False, 1, ends, 0.25)
    holds = [{"is_wall": True}, {"exact": True}, {"spring": 5.0, "height": -0.3}, {}]
    planes = [replace(shared, **holds[k % 4]) for k in range(len(frames))]
    found, alone, miss = both_ways(batch, state, frames, planes=planes)
    assert miss < 1e-3 and min(map(len, alone[1])) < STEPS == max(map(len, alone[1]))
    for ours, theirs in zip(found[1], alone[1], strict=True):
        assert ours == pytest.approx(theirs, abs=1e-3)


def test_replicas_are_independent_and_canonical(silver):
    batch, _, state = silver
    first, speeds = warm(batch, state, 400)[0], []
    frames = [replace(first, seed=k) for k in range(batch.size(state))]
    for _ in range(40):
        frames = batch.advance(state, frames, Bath(400, 0.05), 150)[0]
        speeds.append([each.v[state.structure.mobile].ravel() for each in frames])
    units, mass = batch.model.units, state.structure.masses[0]
    normal = np.hstack(speeds) / np.sqrt(units.boltzmann * 400 / mass / units.mvv2e)
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-3
    assert normal.var() == pytest.approx(1, abs=4 * np.sqrt(2 / normal.size))
    assert np.abs(np.triu(np.corrcoef(normal), 1)).max() < 4.5 / np.sqrt(normal.shape[1])


def test_exits_are_exponential_and_at_the_rate_of_one_walker(silver):
    batch, quencher, state = silver
    md, bath = MdOptions(temperature=900, timestep=0.002, t_corr=2.0), Bath(900, 1.0)
    walker, count = Walker(batch.dynamics, quencher, md), 128
    walkers, frames, alone = Walkers(walker, md), warm(batch, state, 900, count), []
    for frame in frames[: count // 2]:
        walker.start(state, frame, bath)
        alone.append(walker.run(10**6).time)
    parts = batch.parts(state, count)
    legs = [walkers.run(state, frames[part], bath, 10**6, None) for part in parts]
    times = np.array([each.time for leg in legs for each in leg.segments])
    assert abs(np.log(times.mean() / np.mean(alone))) < 3 * np.sqrt(3 / count)
    assert stats.kstest(times, "expon", (0, times.mean())).pvalue > 0.01


@pytest.mark.parametrize("fails_at_once", [True, False])
def test_wrong_forces_in_the_lanes_leave_the_work_to_lammps(fails_at_once):
    batch, quencher, state = opened(INPUTS / "ag100.lmp")
    alone = Batch(
        Dynamics(replace(batch.model, has_batch=False), mpi.SELF, 0.002), quencher.surface
    )
    frames, bath = warm(alone, state, 500, 4), Bath(500, 1.0)
    assert fails_at_once or batch.size(state) > 1
    curves.of(quencher.surface, state.structure)[1].embedding[:] *= 1.05
    ours, theirs = (each.advance(state, frames, bath, 600)[0][-1].x for each in (batch, alone))
    assert batch.size(state) == 1 and ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("options", [{"fast": False}, {"single_precision": False}])
def test_a_user_can_keep_all_in_lammps(options):
    batch, _, state = opened(INPUTS / "ag100.lmp", **options)
    assert batch.size(state) == 1


@pytest.mark.parametrize("path", ["portable", "avx512"])
def test_the_other_instruction_paths(path):
    if path == "avx512" and "avx512dq" not in Path("/proc/cpuinfo").read_text():
        pytest.skip("this CPU has no AVX-512")
    chosen = "forces_are or of_the_fix or in_the_fix or canonical"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        chosen,
    ]
    done = subprocess.run(
        command, env=os.environ | {"PYAMD_SIMD": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout

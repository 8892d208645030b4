import os

import numpy as np
import pytest
from driving import AG, QUICK_FLAGS, cli, codes, script, summary
from plain_lammps import INPUTS

import pyamd

HOT = {"temperature": 800, "timestep": "5fs", "seed": 1}


@pytest.mark.long
def test_biased_replicas_on_two_ranks_resume_on_one_and_on_three(tmp_path):
    done = cli("parrep", AG, *QUICK_FLAGS, "--bias", "bond", "--events", 2, "-o", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path)["replicas"] == 2 * int(pyamd.info()["replicas_at_once"])
    assert summary(tmp_path)["bias"]["strength"] == 0.35
    first = pyamd.load(tmp_path).events
    assert pyamd.resume(tmp_path, events=3).summary["events"] == 3
    assert cli("resume", tmp_path, "--events", 4, ranks=3).returncode == 0
    events = pyamd.load(tmp_path).events
    assert events[:2].equals(first) and events["event"].tolist() == [1, 2, 3, 4]
    assert events["time"].is_monotonic_increasing


def test_a_replica_may_span_ranks(tmp_path):
    done = cli(
        "parrep",
        AG,
        "-T",
        800,
        "--timestep",
        "5fs",
        "--ranks-per-replica",
        2,
        "--replicas",
        2,
        "--events",
        1,
        "--seed",
        1,
        "-o",
        tmp_path,
        ranks=2,
    )
    assert done.returncode == 0, done.stderr
    assert 0 < summary(tmp_path)["efficiency"] < 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--ranks-per-replica 3", "2 ranks do not divide"),
        ("--state-group sea", "no group 'sea'"),
        ("--replicas 1", "idle"),
    ],
)
def test_all_ranks_end_with_one_message(tmp_path, flags, cause):
    done = cli(
        "parrep", AG, "-T", 600, *flags.split(), "--events", 1, "-o", tmp_path / "run", ranks=2
    )
    assert done.returncode == 2 and done.stderr.count(cause) == 1
    assert not (tmp_path / "run").exists()


def test_a_failure_on_one_rank_ends_all_and_the_run_resumes(tmp_path):
    source = "from mpi4py import MPI\ncalls = []\ndef label(atoms):\n    calls.append(1)\n"
    source += (
        "    assert not (MPI.COMM_WORLD.rank and len(calls) > 2), 'only here'\n    return "
        "atoms.positions[-1].round(0)\n"
    )
    function = f"{script(tmp_path, source, 'states.py')}:label"
    done = cli(
        "parrep",
        AG,
        "-T",
        800,
        "--timestep",
        "5fs",
        "--state-function",
        function,
        "--events",
        50,
        "-o",
        tmp_path / "run",
        ranks=2,
    )
    assert (
        done.returncode == 2
        and done.stderr.count("only here") == 1
        and "Traceback" not in done.stderr
    )
    assert pyamd.resume(tmp_path / "run", events=1).summary["events"] >= 1


def test_a_launcher_from_another_mpi_is_named(tmp_path):
    done = cli(
        "parrep",
        AG,
        "-T",
        600,
        "--events",
        1,
        "-o",
        tmp_path,
        env=os.environ | {"OMPI_COMM_WORLD_SIZE": "4"},
    )
    assert done.returncode == 2 and "another MPI" in done.stderr


def test_the_liquid_raises_no_event_and_would_without_the_group(tmp_path):
    given = {"temperature": 450, "timestep": "5fs", "seed": 1, "steps": 8000}
    run = pyamd.parrep(
        INPUTS / "ag100_liquid.lmp",
        output=tmp_path / "solid",
        replicas=2,
        state_group="silver",
        **given,
    )
    assert (run.summary["events"], codes(run)) == (0, [])
    given |= {"steps": 400, "t_corr": "5fs"}
    whole = pyamd.md(INPUTS / "ag100_liquid.lmp", output=tmp_path / "all", **given)
    assert whole.summary["events"] > 0


def test_a_function_can_lump_sites_into_stripes(tmp_path):
    def stripe(atoms):
        return int((atoms.positions[atoms.positions[:, 2].argmax(), 0] + 1) // 4.09)

    run = pyamd.parrep(AG, output=tmp_path, replicas=2, events=2, state_function=stripe, **HOT)
    labels = [stripe(run.state(event)) for event in range(3)]
    assert labels[0] != labels[1] != labels[2]
    with pytest.raises(pyamd.InputError, match="pass the function"):
        pyamd.resume(run, events=3)


def test_a_bond_network_sees_the_hops(tmp_path):
    events = pyamd.parrep(AG, output=tmp_path, replicas=2, events=2, state_bonds=3.4, **HOT).events
    assert (events["from_state"] != events["to_state"]).all()


def test_strain_follows_the_summed_clock(tmp_path):
    run = pyamd.parrep(
        INPUTS / "cu_wire.lmp",
        300,
        tmp_path,
        timestep="5fs",
        replicas=4,
        check_every=200,
        strain_rate={"z": 1e9},
        events=1,
        seed=1,
    )
    stretch = run.state(1).cell[2, 2] / run.state(0).cell[2, 2]
    assert stretch - 1 == pytest.approx(1e-3 * run.events["time"][0], abs=0.01)
    assert 1.03 < stretch < 1.2
    assert "drive_too_fast" in codes(run)


def test_a_grip_follows_the_summed_clock(tmp_path):
    run = pyamd.parrep(
        AG, output=tmp_path, replicas=2, check_every=400, grip="frozen=1e9,0,0", events=1, **HOT
    )
    slide = (run.state(1).positions - run.state(0).positions)[0]
    assert slide == pytest.approx(np.array([1e-3 * run.events["time"][0], 0, 0]), abs=5e-3)
    assert slide[0] > 0

"""Superbasins against the same walks without them, and against harmonic theory."""

import math

import numpy as np
import pytest
from driving import AG, cli, codes, relaxed, script
from plain_lammps import INPUTS
from scipy import stats

import pyamd
from pyamd.common.structure import Move
from pyamd.kinetics.state_graph import StateGraph
from pyamd.kinetics.stay import SuperbasinStay
from pyamd.kinetics.superbasin import Link

STRIPED = INPUTS.parent / "tests" / "physics" / "striped.lmp"
# Of the easy hop, and of the hop along a stripe, from `pyamd saddle --final`.
EASY, ALONG = (1.13504, 1.413), (1.46402, 1.625)


def within(value, rel):
    """With no absolute tolerance, as these rates are tiny."""
    return pytest.approx(value, rel=rel, abs=0)


def harmonic(path, temperature):
    return path[1] * math.exp(-path[0] / temperature)


@pytest.mark.parametrize("temperature", [0.05, 0.01])
def test_a_flicker_is_left_in_one_event_and_keeps_its_rate_and_its_tensor(tmp_path, temperature):
    run = pyamd.akmc(STRIPED, temperature, tmp_path, harmonic=True, events=600, seed=1)
    easy, along = harmonic(EASY, temperature), harmonic(ALONG, temperature)
    exits = run.events[run.events["barrier"] > 1.2]
    assert len(exits) > 170 and codes(run) == []
    assert run.summary["rate"] == within(easy, rel=0.02)
    assert len(exits) / run.summary["time"] == within(2 * along, rel=0.25)
    assert exits["hops"].mean() == within(easy / (2 * along), rel=0.25)
    assert run.events["hops"].sum() == within(run.summary["hops"], rel=0.03)
    net = run.transport().set_index("what").loc["net"]
    assert net["yy"] == within(1.1**2 * along, rel=0.02) and net["xx"] < 0.01 * net["yy"]
    way = run.events[["dx", "dy", "dz"]].sum().to_numpy()
    assert run.state(600).positions[-1] - run.state(0).positions[-1] == pytest.approx(way, abs=0.05)


def test_a_defect_that_migrates_is_no_trap(tmp_path):
    run = pyamd.akmc(INPUTS / "lj111.lmp", 0.02, tmp_path, harmonic=True, events=600, seed=1)
    assert run.summary["hops"] == 600 and "transitions" not in run.summary


def flickers(tmp_path, rows, columns):
    """One atom in each tile of 8 by 8."""
    text = STRIPED.read_text().replace("replicate       2 1 1", "replicate 4 2 1")
    return script(tmp_path, text.replace("mass ", f"replicate {rows} {columns} 1\nmass "))


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_separate_flickers_keep_separate_superbasins(tmp_path, seed):
    """Each has a stripe to itself, as two on one would meet and bind."""
    run = pyamd.akmc(
        flickers(tmp_path, 20, 1), 0.03, tmp_path / "run", harmonic=True, events=400, seed=seed
    )
    exits = run.events[run.events["barrier"] > 1.2]
    assert len(exits) > 80 and (exits["n_moved"] == 1).mean() > 0.9
    assert run.summary["rate"] == within(20 * harmonic(EASY, 0.03), rel=0.05)
    assert len(exits) / run.summary["time"] == within(40 * harmonic(ALONG, 0.03), rel=0.3)


@pytest.mark.long
def test_flickers_that_meet_walk_as_they_do_without_superbasins(tmp_path):
    system = script(
        tmp_path,
        STRIPED.read_text() + "create_atoms 3 single 2.5 3.5 0.7\npair_coeff 3 3 0.02 1.0\n",
    )
    runs = [
        pyamd.akmc(
            system, 0.08, tmp_path / str(on), harmonic=True, time=1.5e9, seed=1, superbasins=on
        )
        for on in (True, False)
    ]
    assert (
        runs[0].summary["events"] < 0.6 * runs[1].summary["events"] == 0.6 * runs[1].summary["hops"]
    )
    assert runs[0].summary["rate"] == within(runs[1].summary["rate"], rel=0.15)


@pytest.fixture(scope="module")
def striped_tad(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tad")
    return pyamd.tad(STRIPED, 0.05, folder, t_high=0.19, neb="serial", events=250, seed=1)


def test_tad_leaves_a_flicker_once_its_paths_are_synthetic(striped_tad):
    events, summary = striped_tad.events, striped_tad.summary
    assert (events["hops"][:20] == 1).all() and events["hops"].sum() == summary["hops"] > 20_000
    assert summary["rate_low"] < harmonic(EASY, 0.05) < summary["rate_high"]
    along = (events["barrier"] > 1.2).sum() / summary["time"]
    assert along == within(2 * harmonic(ALONG, 0.05), rel=0.5)
    rates = striped_tad.mechanisms()["rate"][:2].tolist()
    assert rates == within([summary["rate"], along], rel=0.03)
    last = striped_tad.state(250).positions[-1] - striped_tad.state(0).positions[-1]
    assert last == pytest.approx(events[["dx", "dy", "dz"]].sum().to_numpy(), abs=0.05)


def test_kmc_has_the_same_waits_and_rate_with_superbasins_as_without(striped_tad, tmp_path):
    def walk(name, events, **options):
        run = pyamd.kmc(striped_tad, 0.07, tmp_path / name, events=events, seed=1, **options)
        return run, np.diff(run.events["time"][run.events["barrier"] > 1.2])

    (fast, waits), (plain, plain_waits) = walk("a", 2500), walk("b", 50_000, superbasins=False)
    assert min(len(waits), len(plain_waits)) > 600 and plain.summary["hops"] == 50_000
    assert stats.ks_2samp(waits, plain_waits).pvalue > 1e-3
    assert fast.summary["rate"] == within(plain.summary["rate"], rel=0.02)
    assert pyamd.resume(fast, events=2600).events["hops"][2500:].max() > 20


def test_states_with_no_way_out_go_on_flickering(tmp_path):
    system = STRIPED.with_name("two_routes.lmp")
    source = pyamd.tad(system, 0.05, tmp_path / "tad", t_high=0.2, neb="serial", events=60, seed=1)
    walk = pyamd.kmc(source, 0.05, tmp_path / "kmc", events=200, seed=1)
    assert len(source.events) == 60 and walk.events["hops"][150:].tolist() == [1] * 50


def test_two_ranks_leave_superbasins_and_grow_a_film_together(tmp_path):
    growth = "-T 210 --var n=4 --deposit Cu --flux 1 --coverage 0.06"
    for system, words in ((STRIPED, "-T 0.03 --events 40"), (INPUTS / "cu100_growth.lmp", growth)):
        done = cli(
            "akmc",
            system,
            *words.split(),
            "--harmonic",
            "--seed",
            1,
            "-o",
            tmp_path / system.stem,
            ranks=2,
        )
        assert done.returncode == 0, done.stderr
    assert pyamd.load(tmp_path / "striped").summary["rate"] == within(
        harmonic(EASY, 0.03), rel=0.02
    )


def test_a_flicker_that_permutes_atoms_still_moves_them():
    """A hole goes round four sites, and so each of three atoms visits them all."""
    state = relaxed(AG)[1]
    structure, random = state.structure, np.random.default_rng(0)
    sites = state.x[-1] + 3.0 * np.array([[0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
    x, atoms, ends = state.x.copy(), np.flatnonzero(structure.mobile)[:3], []
    x[atoms] = sites[:3]
    graph = StateGraph(structure, 0.01, 0.0)
    slots = graph.slots_of(atoms, x)

    def site_of(atom):
        return int(np.linalg.norm(sites - x[atom], axis=1).argmin())

    for turn in [1] * 4 + [-1] * 4 + [1] * 40:
        filled = {site_of(atom): atom for atom in atoms}
        (hole,) = set(range(4)) - filled.keys()
        atom, node = filled[(hole + turn) % 4], graph.node
        move = Move(np.array([atom]), sites[[hole]] - x[atom])
        known = [link for link in node.links if link.mark == turn]
        graph.update(node, np.full(3, 1e-9))
        link = known[0] if known else Link(turn, 1.0, node, {}, slots, np.zeros((2, 3)))
        graph.take(link, move, 0.0, x)
        x = move.applied_to(x)
    assert len(graph.nodes) == len(graph.node.group) == 4
    for _ in range(240):
        before = site_of(atoms[0])
        SuperbasinStay(graph, random).complete(random)
        x = graph.place(graph.node)[0].applied_to(x)
        places = [site_of(atom) for atom in atoms]
        assert len(set(places)) == 3 and np.abs(x[atoms] - sites[places]).max() < 1e-9
        assert (places[1] - places[0]) % 4 < (places[2] - places[0]) % 4  # none can overtake
        ends.append((places[0] - before) % 4)
    assert stats.chisquare(np.bincount(ends)).pvalue > 1e-3


def test_a_film_grows_and_each_of_its_states_is_a_minimum(tmp_path):
    system, options = INPUTS / "cu100_growth.lmp", {"var": "n=4", "deposit": "Cu", "flux": 1}
    first = pyamd.akmc(system, 210, tmp_path, harmonic=True, coverage=0.06, seed=1, **options)
    run = pyamd.resume(first, coverage=0.12)
    last, impacts = run.summary["events"], run.table("impacts")
    assert run.summary["impacts"] == 4 and last > 0
    atoms = run.state(last)
    assert len(atoms) == 128 + (impacts["events"] < last).sum() > 129
    assert run.evolution()["adatoms"].iloc[-1] == len(atoms) - 128
    atoms.write(tmp_path / "film.xyz")
    quencher, state = relaxed(tmp_path / "film.xyz", potential=("Cu_mishin1.eam.alloy",))
    assert np.abs(state.x - atoms.positions).max() < 0.15
    assert "Evolution" in pyamd.report(run).read_text()

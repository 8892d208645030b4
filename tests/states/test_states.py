from dataclasses import replace

import numpy as np
import pytest
from ase.cluster import Icosahedron
from driving import AG, AG_HOP, moved, relaxed
from scipy.spatial.transform import Rotation

from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, Dynamics
from pyamd.options import Settings
from pyamd.states.catalogue import Catalogue
from pyamd.states.numbering import Numbering
from pyamd.states.walker import Walker
from pyamd.structure import Move


@pytest.fixture(scope="module")
def silver():
    return relaxed(AG)


@pytest.mark.parametrize("seed", range(5))
def test_a_shifted_turned_relabelled_state_is_a_known_kind_and_inherits_its_paths(silver, seed):
    quencher, state = silver
    catalogue, random = Catalogue(), np.random.default_rng(seed)
    kind = catalogue.locate(state).kind
    path = catalogue.add_path(kind, moved(quencher, state, {-1: AG_HOP})[1])
    order, mobile = np.arange(len(state.x)), np.flatnonzero(state.structure.mobile)
    order[mobile] = random.permutation(mobile)
    turn = Rotation.from_euler("z", 90 * random.integers(4), degrees=True).as_matrix()
    other = quencher.ground(
        state.structure, (state.x @ turn + 4.09 * np.array([*random.integers(-4, 4, 2), 0]))[order]
    )
    place = catalogue.locate(other)
    assert place.kind is kind and len(path.images) == 4
    move = place.mapping.forward(path.images[seed % 4])
    assert (
        np.abs(
            quencher.ground(state.structure, move.applied_to(other.x)).x - move.applied_to(other.x)
        ).max()
        < 0.02
    )
    assert move.atoms[0] == other.x[:, 2].argmax()


def test_an_adatom_and_a_pit_is_another_kind(silver):
    quencher, state = silver
    catalogue = Catalogue()
    catalogue.locate(state)
    beside, top = state.x[-1] + AG_HOP, np.flatnonzero(np.abs(state.x[:, 2] - 8.1) < 0.5)
    far = top[np.linalg.norm(state.structure.shortest(state.x[top] - beside), axis=1).argmax()]
    assert catalogue.find(moved(quencher, state, {far: beside - state.x[far]})[0]) is None


def test_a_biased_atom_that_changed_places_makes_another_kind(silver):
    quencher, state = silver
    swapped = state.x.copy()
    swapped[[80, 90]] = state.x[[90, 80]]
    for groups, kinds in (((), 1), ((quencher.surface.model.group_bits["adatom"],), 2)):
        structure, catalogue = replace(state.structure, telling_groups=groups), Catalogue()
        for x in (state.x, swapped, moved(quencher, state, {-1: AG_HOP})[0].x):
            catalogue.locate(replace(state, structure=structure, x=x))
        assert catalogue.kinds_met == kinds


def test_a_free_cluster_is_known_at_any_angle():
    cluster = Icosahedron("Cu", 2)
    del cluster[5]
    _, state = relaxed(cluster, potential=("Cu_u3.eam",))
    turned = replace(state, x=Rotation.random(random_state=1).apply(state.x) + 1)
    catalogue, numbering = Catalogue(), Numbering()
    assert len(catalogue.locate(state).kind.symmetries) == 10
    assert catalogue.find(replace(turned, x=turned.x[::-1]))
    assert [numbering.number(each, state.structure.mobile) for each in (state, turned)] == [0, 0]


def test_states_keep_their_numbers_around_the_periodic_cell(silver):
    quencher, state = silver
    numbering, numbers = Numbering(), []
    for _ in range(8):
        numbers.append(numbering.number(state, state.structure.mobile))
        state = moved(quencher, state, {-1: AG_HOP})[0]
    assert numbers == [0, 1, 2, 3, 4, 5, 0, 1]


def test_a_quench_that_stops_on_a_saddle_is_no_state(silver):
    quencher, state = silver
    bridge = state.x.copy()
    bridge[-1] += AG_HOP / 2 + [0, 0, 0.4]
    across = Move(np.array([len(bridge) - 1]), AG_HOP[None] / np.linalg.norm(AG_HOP)).applied_to(
        0 * bridge
    )
    x = quencher.surface.minimise(bridge, across=across)[0]
    stopped = replace(state, x=x)
    assert quencher.way_down(stopped, across) is not None
    assert quencher.way_down(state, across) is None
    assert quencher.ground(state.structure, x).energy == pytest.approx(state.energy)


def test_a_quench_that_does_not_converge_is_no_state(silver, monkeypatch):
    quencher, state = silver
    monkeypatch.setattr(quencher.surface, "force_tolerance", 1e-300)
    assert (
        quencher.quench(state.structure, state.x + 0.01 * state.structure.mobile[:, None]) is None
    )


def test_checks_do_not_touch_the_trajectory(silver):
    quencher, state = silver
    ends = []
    for interval in (5, 1000):
        settings = Settings(temperature=400, timestep=0.002, t_corr=2, check_every=interval)
        dynamics = Dynamics(quencher.surface.model, mpi.SELF, 0.002, 4096)
        walker = Walker(dynamics, quencher, settings)
        walker.start(
            state,
            dynamics.thermal_frame(state.structure, state.x, 800, np.random.default_rng(1)),
            Bath(400, 1.0),
        )
        walker.run(3000)
        ends.append(walker.frame().v)
    assert (ends[0] == ends[1]).all()


def test_the_thermostat_holds_its_temperature(silver):
    quencher, state = silver
    dynamics = Dynamics(quencher.surface.model, mpi.SELF, 0.002)
    dynamics.start(
        state,
        dynamics.thermal_frame(state.structure, state.x, 800, np.random.default_rng(1)),
        Bath(400, 0.03),
    )
    samples = [
        dynamics.temperatures(dynamics.frame(dynamics.run(20).step)[0]).mean() for _ in range(8000)
    ]
    assert np.mean(samples[50:]) == pytest.approx(400, rel=0.005)  # three standard errors
    assert np.std(samples[50:]) == pytest.approx(400 * np.sqrt(2 / 165), rel=0.03)

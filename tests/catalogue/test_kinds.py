from dataclasses import replace

import numpy as np
import pytest
from ase.cluster import Icosahedron
from driving import AG, AG_HOP, moved, relaxed
from scipy.spatial.transform import Rotation

from pyamd.catalogue.catalogue import Catalogue
from pyamd.states.numbering import Numbering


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

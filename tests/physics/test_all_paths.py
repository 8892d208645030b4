"""Systems in which the elements decide which paths there are, and how fast they are."""

from pathlib import Path

import numpy as np
import pytest
from driving import VACANCY, relaxed, script
from plain_lammps import INPUTS

import pyamd
from pyamd.catalogue import usual_moves
from pyamd.catalogue.service import CatalogueService
from pyamd.common.structure import lengths

HERE = Path(__file__).parent


def test_a_solute_leaves_a_terrace_although_it_has_the_hosts_shape(tmp_path):
    """In plain LAMMPS it leaves after about 190 tau, over a barrier of 0.74."""
    run = pyamd.akmc(HERE / "terrace_solute.lmp", 0.1, tmp_path, harmonic=True, events=1, seed=1)
    first = run.table("paths").set_index("path").loc[run.events["path"][0]]
    assert first["element"] == "type 2" and run.events["barrier"][0] == pytest.approx(
        0.74, abs=0.01
    )
    assert run.events["time"][0] < 10 * 190


@pytest.mark.parametrize(
    ("system", "jumps"),
    [
        (VACANCY.format(cells=4), [1.0] * 12 + [1.4] * 6),
        (INPUTS / "fe_vacancy.lmp", [1.0] * 8 + [1.2] * 6),
    ],
    ids=["fcc", "bcc"],
)
def test_the_voids_are_the_vacancy_and_no_hole_between_the_atoms(tmp_path, system, jumps):
    quencher, state = relaxed(script(tmp_path, system) if isinstance(system, str) else system)
    current = CatalogueService.on_one_rank(quencher.surface, 0.05, 1).exits(state).current
    moves = [
        move
        for atom in range(len(state.x))
        for move in usual_moves.into_voids(current, atom, np.eye(3)[None])
    ]
    sizes = sorted(lengths(move.vectors[0]) / current.spacing for move in moves)
    assert sizes == pytest.approx(jumps, abs=0.1)
    ends = np.array([state.x[move.atoms[0]] + move.vectors[0] for move in moves])
    assert lengths(state.structure.shortest(ends - ends[0])).max() < 0.1 * current.spacing


@pytest.mark.long
@pytest.mark.parametrize(("jumps", "seed"), [(0, 1), (2, 2)])
def test_a_compound_has_the_same_paths_from_either_start(tmp_path, jumps, seed):
    """The barriers are those of bands on stock LAMMPS forces. D is good to a factor of 3 or 4."""
    run = pyamd.akmc(
        HERE / "coal.lmp",
        900,
        tmp_path,
        harmonic=True,
        events=3000,
        seed=seed,
        var={"jumps": jumps},
    )
    taken = run.table("paths").query("taken > 0")["barrier"]
    for barrier in (1.895, 2.036, 2.153, 2.371 - 1.563):
        assert abs(taken - barrier).min() < 0.005, (barrier, taken)
    found = run.transport().set_index("what")["diffusion"]
    assert np.log(found[["Co", "Al"]] / [7e-13, 1.3e-13]).abs().max() < np.log(3)


@pytest.mark.long
def test_a_pair_that_can_part_is_no_closed_set(tmp_path):
    """By Boltzmann's weights it is apart for 70% of the time, so the bound pair's D is too high."""
    pair = VACANCY.format(cells=4).replace("group gone id 1", "group gone id 1 2")
    run = pyamd.akmc(
        script(tmp_path, pair), 800, tmp_path / "run", harmonic=True, events=600, seed=1
    )
    assert "closed_set" not in run.summary and run.transport()["sampling_error"][0] > 0.1


@pytest.mark.long
def test_each_guest_gets_its_own_correction(tmp_path):
    """By quadrature their D are 1.14e-7 and 2.88e-9 in TST, and the transmission is 0.92."""
    run = pyamd.run(HERE / "two_guests.lmp", 0.22, tmp_path, events=3000, seed=1)
    found = run.transport().set_index("what").loc[["type 2", "type 3"]]
    assert found["diffusion"].tolist() == pytest.approx([1.05e-7, 2.65e-9], rel=0.3)

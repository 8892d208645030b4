import ase.io
import numpy as np
import pytest
from driving import (
    AG,
    AG_HOP,
    VACANCY,
    cli,
    codes,
    hop_into_vacancy,
    moved,
    relaxed,
    script,
    summary,
)
from plain_lammps import INPUTS

import pyamd
from pyamd.common.parameters import VOLUME
from pyamd.common.user_atoms import UserAtoms
from pyamd.saddles import band_search


def hop(*vector):
    return lambda x: {-1: np.array(vector)}


def exchange(half):
    def displacements(x):
        below = np.linalg.norm(x[:-1] - x[-1] - [half, 0, -half], axis=1).argmin()
        rise = x[-1, 2] - x[below, 2]
        return {-1: [half, 0, -rise], below: [half, 0, rise]}

    return displacements


# System, displacement, barrier, prefactor, and the two lowest eigenvalues at the saddle: from
# climbing-image NEB and dynamical_matrix in stock LAMMPS.
PATHS = {
    "ag hop": ("ag100", hop(*AG_HOP), 0.4780, 4.36, (-0.683, 0.277)),
    "ag exchange": ("ag100", exchange(2.045), 0.8362, None, (-0.513, 0.271)),
    "cu hop": ("cu100", hop(1.807, 1.807, 0), 0.5063, 7.74, (-1.255, 0.209)),
    "cu exchange": ("cu100", exchange(1.807), 0.7909, 4.85, (-0.817, 0.207)),
    "lj001 hop": ("lj001", hop(0.77, 0.77, 0), 1.4727, 2.672, (-12.266, 9.844)),
    "lj111 hop": ("lj111", hop(0, 0.63, 0), 0.2676, 0.731, (-11.771, 4.444)),
    "rh hop": ("rh100", hop(1.96, 1.96, 0), 1.0299, 7.79, (-1.117, 2.744)),
}


def final(system, displacements):
    quencher, state = relaxed(system)
    return UserAtoms().atoms(state.structure, moved(quencher, state, displacements(state.x))[0].x)


@pytest.mark.parametrize(
    ("name", "neb"),
    [(name, "serial") for name in PATHS]
    + [
        pytest.param(name, "lammps", marks=[] if "ag" in name else pytest.mark.long)
        for name in PATHS
    ],
)
def test_barriers_prefactors_and_eigenvalues(tmp_path, name, neb):
    system, displacements, barrier, prefactor, eigenvalues = PATHS[name]
    system = INPUTS / f"{system}.lmp"
    run = pyamd.saddle(system, final(system, displacements), tmp_path, neb=neb)
    assert run.summary["neb"] == neb
    assert run.summary["barrier"] == pytest.approx(barrier, abs=1e-3)
    assert run.summary["eigenvalues"][:2] == pytest.approx(eigenvalues, rel=0.03)
    assert codes(run) == ([] if prefactor else ["prefactor_step"])
    if prefactor:
        assert run.summary["prefactor"] == pytest.approx(prefactor, rel=0.03)


@pytest.mark.long
def test_two_hops_are_two_legs_on_the_ranks_at_hand(tmp_path):
    ase.io.write(tmp_path / "far.xyz", final(AG, hop(*2 * AG_HOP)), parallel=False)
    done = cli("saddle", AG, "--final", tmp_path / "far.xyz", "-o", tmp_path / "run", ranks=3)
    assert done.returncode == 0, done.stderr
    result = summary(tmp_path / "run")
    assert (result["neb"], result["intermediate_minimum"]) == ("lammps", True)
    assert result["barrier"] == pytest.approx(0.4780, abs=1e-3)
    path = ase.io.read(tmp_path / "run" / "path.extxyz", ":", parallel=False)
    assert path[-1].positions[-1] - path[0].positions[-1] == pytest.approx(2 * AG_HOP, abs=0.01)
    end = ase.io.read(tmp_path / "run" / "end.extxyz", parallel=False)
    assert end.positions[-1] - path[0].positions[-1] == pytest.approx(AG_HOP, abs=0.01)
    legs = pyamd.load(tmp_path / "run").table("legs")
    assert [*legs["barrier"], result["overall_barrier"]] == pytest.approx([0.4780] * 3, abs=1e-3)
    assert (tmp_path / "run" / "path.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_search_writes_its_band(tmp_path, monkeypatch):
    monkeypatch.setattr(band_search, "first_order_saddle", lambda *_: None)
    with pytest.raises(pyamd.PyamdError, match="no saddle .* path.csv"):
        pyamd.saddle(AG, final(AG, hop(*AG_HOP)), tmp_path, neb="serial")
    run = pyamd.load(tmp_path)
    assert (
        run.table("path")["energy"].max()
        == run.summary["band_top"]
        == pytest.approx(0.478, abs=0.01)
    )
    assert len(ase.io.read(tmp_path / "path.extxyz", ":", parallel=False)) == len(run.table("path"))


@pytest.mark.long
def test_a_vacancy_with_nothing_frozen_has_a_prefactor_and_a_region_gives_its_barrier(
    tmp_path, monkeypatch
):
    def saddle_in(cells, name, more=""):
        system = script(tmp_path, VACANCY.format(cells=cells) + more)
        quencher, state = relaxed(system)
        end = moved(quencher, state, hop_into_vacancy(state))[0]
        return pyamd.saddle(
            system, UserAtoms().atoms(end.structure, end.x), tmp_path / name, neb="serial"
        ).summary

    small = saddle_in(3, "small")
    assert small["barrier"] == pytest.approx(0.689, abs=0.01)  # Mishin et al. 2001
    assert small["eigenvalues"][0] < 0 < small["eigenvalues"][1]  # no zero mode is left
    # One held atom removes the zero modes another way, which scales the prefactor by about 1 + 1/N.
    assert small["prefactor"] == pytest.approx(
        saddle_in(3, "held", "group frozen id 55")["prefactor"], rel=0.05
    )
    local = saddle_in(6, "local")
    monkeypatch.setitem(vars(VOLUME), "least_atoms", 10**6)
    whole = saddle_in(6, "whole")
    assert local["held_atoms"] > whole["held_atoms"] == 0
    assert 1e-5 < abs(local["barrier"] - whole["barrier"]) < 0.01


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda atoms: atoms.rattle(1e-3), "are the same"),
        (lambda atoms: atoms.pop(), "differ in atoms"),
        (lambda atoms: atoms.set_cell(atoms.cell * 1.05), "differ in cell"),
        (lambda atoms: atoms.translate([0.3, 0, 0]), "are the same"),
        (lambda atoms: atoms.positions[0].__iadd__(0.3), "frozen atoms"),
    ],
)
def test_bad_end_states(tmp_path, change, cause):
    atoms = final(AG, hop(0, 0, 0))
    change(atoms)
    with pytest.raises(pyamd.InputError, match=cause):
        pyamd.saddle(AG, atoms, tmp_path)

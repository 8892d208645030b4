"""However the same system is written down, the results are the same, and in its own frame."""

import ase.io
import numpy as np
import pytest
from ase.build import add_adsorbate, fcc100
from ase.constraints import FixAtoms, FixCartesian, FixedLine
from ase_calculators import vacancy
from scipy.spatial.transform import Rotation

import pyamd

COPPER = {"potential": "Cu_mishin1.eam.alloy", "seed": 1}
SHIFT = ["dx", "dy", "dz"]


class Rewriting:
    """A turn, for odd seeds with a mirror; other edges for the lattice; and another order."""

    def __init__(self, seed, atoms):
        random = np.random.default_rng(seed)
        self.turn = Rotation.random(random_state=random).as_matrix() * (-1) ** seed
        self.order, self.edges = random.permutation(len(atoms)), np.eye(3)
        for _ in range(3):
            one, other = random.choice(np.flatnonzero(atoms.pbc), 2, replace=False)
            self.edges[one] += random.choice([-1, 1]) * self.edges[other]
        self.places = random.permutation(3)
        self.edges = (self.edges * random.choice([-1, 1], (3, 1)))[self.places]

    def __call__(self, atoms):
        atoms = atoms[self.order]
        atoms.positions = atoms.positions @ self.turn
        atoms.cell, atoms.pbc = self.edges @ atoms.cell @ self.turn, atoms.pbc[self.places]
        return atoms


def tensor(row):
    return np.array([[row["".join(sorted(a + b))] for b in "xyz"] for a in "xyz"], float)


def assert_same_atoms(found, expected, within=2e-3):
    assert found.positions == pytest.approx(expected.positions, abs=within)
    assert found.cell.array == pytest.approx(expected.cell.array) and all(found.pbc == expected.pbc)


def slab():
    atoms = fcc100("Cu", (4, 4, 3), a=3.615, vacuum=10)
    atoms.set_constraint(FixAtoms(range(16)))
    add_adsorbate(atoms, "Cu", 1.7, "hollow")
    atoms.set_cell(atoms.cell * [[0.98], [1.01], [1]], scale_atoms=True)
    return atoms


@pytest.fixture(scope="module", params=["crystal", "slab"])
def walk(request, tmp_path_factory):
    """The strains give D three different values."""
    atoms = slab() if request.param == "slab" else vacancy()
    if request.param == "crystal":
        atoms.set_cell(atoms.cell * [0.995, 1.005, 1.015], scale_atoms=True)
    return atoms, pyamd.akmc(
        atoms, 400, tmp_path_factory.mktemp("walk"), harmonic=True, events=300, **COPPER
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_walk_turns_with_its_system(tmp_path, walk, seed):
    atoms, plain = walk
    rewrite = Rewriting(seed, atoms)
    run = pyamd.akmc(rewrite(atoms), 400, tmp_path, harmonic=True, events=300, **COPPER)
    ours, theirs = (each.transport().iloc[0] for each in (run, plain))
    # Both are solved from the rates, whose saddles are converged to a few tenths of a meV.
    assert "solved" in ours["note"] and ours["dimensions"] == theirs["dimensions"]
    assert ours["diffusion"] / theirs["diffusion"] == pytest.approx(1, abs=0.02)
    turned = rewrite.turn.T @ tensor(theirs) @ rewrite.turn
    assert np.abs(tensor(ours) - turned).max() < 0.02 * np.abs(turned).max()
    assert np.ptp(np.linalg.eigvalsh(turned)[1:]) > 0.1 * np.abs(turned).max()
    assert abs(np.log(run.summary["rate"] / plain.summary["rate"])) < 3 * np.sqrt(2 / 300)
    assert_same_atoms(run.state(0), rewrite(plain.state(0)))
    assert run.summary["system"]["periodic"] == rewrite(atoms).pbc.tolist()

    hops, known = run.events[SHIFT].to_numpy(), plain.events[SHIFT].to_numpy() @ rewrite.turn
    assert np.median(np.linalg.norm(hops[:, None] - known, axis=2).min(1)) < 0.01
    before, after = run.state(299), run.state(300)
    walked = after.positions - before.positions
    assert walked[np.linalg.norm(walked, axis=1) > 1].sum(0) == pytest.approx(hops[-1], abs=0.01)
    first = run.state(1)
    assert first.info["moved_by"][:3] == pytest.approx(hops[0], abs=0.01)
    assert run.evolution().iloc[-1][["vacancies", "adatoms"]].sum() == 1


@pytest.fixture(scope="module")
def hop(tmp_path_factory):
    start, end = slab(), slab()
    end.positions[-1] += start.cell[0] / 4
    folder = tmp_path_factory.mktemp("hop")
    return start, end, pyamd.saddle(start, end, folder, potential=COPPER["potential"], neb="serial")


@pytest.mark.parametrize("seed", range(4, 7))
def test_a_path_turns_with_its_system(tmp_path, hop, seed):
    start, end, plain = hop
    rewrite = Rewriting(seed, start)
    end = rewrite(end)
    if seed == 4:  # the end state has no cell, or lists the lattice by edges of its own
        end.cell, end.pbc = None, False
    elif seed == 5:
        end.cell = Rewriting(0, end).edges @ end.cell
        end.pbc = end.pbc[Rewriting(0, end).places]
    run = pyamd.saddle(rewrite(start), end, tmp_path, potential=COPPER["potential"], neb="serial")
    assert run.summary["barrier"] == pytest.approx(plain.summary["barrier"], abs=1e-4)
    assert run.summary["prefactor"] == pytest.approx(plain.summary["prefactor"], rel=0.01)
    for name in ("saddle.extxyz", "end.extxyz"):
        found, expected = (ase.io.read(each.path / name, parallel=False) for each in (run, plain))
        assert_same_atoms(found, rewrite(expected))
        assert sorted(found.constraints[0].index) == sorted(rewrite(start).constraints[0].index)


@pytest.mark.parametrize("seed", [7, 8])
def test_a_film_grows_on_the_free_side_however_the_slab_lies(tmp_path, seed):
    rewrite = Rewriting(seed, atoms := slab()[:-1])
    options = {"deposit": "Cu", "flux": 1e6, "coverage": 1 / 16}
    run = pyamd.akmc(rewrite(atoms), 100, tmp_path, harmonic=True, **options, **COPPER)
    landed = ase.io.read(tmp_path / "film.extxyz", parallel=False).positions[-1]
    assert run.table("impacts")[[*"xyz"]].to_numpy()[0] == pytest.approx(landed, abs=1e-3)
    assert 1 < (landed @ rewrite.turn.T)[2] - atoms.positions[:, 2].max() < 2


def test_a_study_samples_the_rates_of_a_turned_system(tmp_path):
    run = pyamd.run(Rewriting(1, vacancy(2))(vacancy(2)), 500, tmp_path, events=20, **COPPER)
    path = run.table("paths").query("taken > 0").iloc[0]
    assert path["sampled"] and abs(np.log(path["factor"])) < 3 * path["factor_error"] + 0.3


def test_an_upside_down_slab_gets_no_film_on_its_frozen_side(tmp_path):
    atoms = slab()[:-1]
    atoms.set_constraint(FixAtoms(range(32, 48)))
    with pytest.raises(pyamd.InputError, match="top is frozen"):
        pyamd.akmc(
            atoms,
            100,
            tmp_path / "run",
            harmonic=True,
            deposit="Cu",
            flux=1e6,
            coverage=0.1,
            **COPPER,
        )


def test_a_strain_is_along_the_users_axis(tmp_path):
    atoms = vacancy()
    atoms.cell = atoms.cell[[2, 0, 1]] * [[-1], [1], [1]]
    options = {"strain_rate": {"x": 1e9}, "steps": 3000, "timestep": "5fs", **COPPER}
    run = pyamd.parrep(atoms, 1300, tmp_path / "run", **options | {"steps": None, "events": 1})
    stretch = np.abs(run.state(1).cell).sum(0) / np.abs(atoms.cell).sum(0)
    assert stretch[0] > 1.0005 and stretch[1:] == pytest.approx(1)
    atoms.rotate(30, "z", rotate_cell=True)
    with pytest.raises(pyamd.InputError, match="askew to x"):
        pyamd.parrep(atoms, 300, tmp_path / "askew", **options)


def test_all_that_goes_in_comes_out(tmp_path):
    atoms, random = slab(), np.random.default_rng(0)
    atoms.rotate(30, "z", rotate_cell=True)
    atoms.positions[20] += 2 * atoms.cell[0]  # and stays outside the cell
    atoms.set_masses(np.r_[np.full(48, 62.93), 64.93])
    atoms.set_initial_charges(random.normal(size=49))
    atoms.set_initial_magnetic_moments(random.normal(size=(49, 3)))
    atoms.arrays |= {"forces": random.normal(size=(49, 3)), "my tensor": random.random((49, 3, 3))}
    atoms.arrays |= {"label": np.array(["5%", "a"] * 25)[:49], "remark": np.array(["a b"] * 49)}
    atoms.info |= {"field": np.array([0.1, 0, 0]), "name": 'Å "%s"\n', "code": "007", "spin": 2}
    atoms.constraints += [FixCartesian([17], [0, 0, 1]), FixedLine([18], atoms.cell[0])]
    run = pyamd.akmc(atoms, 400, tmp_path / "first", harmonic=True, events=2, **COPPER)
    again = pyamd.md(run.path / "initial.extxyz", 10, tmp_path / "again", steps=1, **COPPER)
    for found in (run.state(0), run.state(2), again.state(0)):
        for name in atoms.arrays.keys() - {"positions"}:
            assert np.array_equal(found.arrays[name], atoms.arrays[name]), name
        np.testing.assert_equal({key: found.info[key] for key in atoms.info}, atoms.info)
        assert repr(found.constraints) == repr(atoms.constraints)
    assert_same_atoms(again.state(0), atoms, within=0.3)
    assert "pyamd_extras" not in again.state(0).info


def test_a_state_function_sees_the_users_atoms(tmp_path):
    given, seen = Rewriting(9, slab())(slab()), []
    pyamd.md(given, 10, tmp_path, steps=1, state_function=seen.append, **COPPER)
    assert_same_atoms(seen[0], given, within=0.3)
    assert (seen[0].get_tags() == given.get_tags()).all()


def test_a_box_that_ends_at_zero_with_atoms_a_rounding_error_inside(tmp_path):
    """There LAMMPS would count some pairs twice."""
    atoms = vacancy()
    plain = pyamd.md(atoms, 10, tmp_path / "plain", steps=1, **COPPER).state(0)
    atoms.positions -= 5e-16
    atoms.info["Origin"] = -atoms.cell.lengths()
    found = pyamd.md(atoms, 10, tmp_path / "run", steps=1, **COPPER).state(0)
    assert found.get_potential_energy() == pytest.approx(plain.get_potential_energy(), abs=1e-5)
    assert found.info["Origin"] == pytest.approx(atoms.info["Origin"])

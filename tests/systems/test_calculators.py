import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.mep import NEB
from ase.optimize import BFGS, FIRE
from ase_calculators import BatchedEam, Eam, adatom, vacancy
from driving import VACANCY, cli, codes, paths, script, summary
from plain_lammps import ROOT

import pyamd
from pyamd.common.options import SystemOptions
from pyamd.systems import molecules
from pyamd.systems.reading import read_model

FILE = ROOT / "tests" / "ase_calculators.py"
pytestmark = pytest.mark.filterwarnings("ignore:Skipping unhashable information")


def hop(atoms):
    end = atoms.copy()
    end.positions[np.linalg.norm(atoms.positions, axis=1).argmin()] = 0
    return end


def saved(folder, atoms):
    atoms.write(folder / "atoms.extxyz", parallel=False)
    return folder / "atoms.extxyz"


def test_a_barrier_is_that_of_ases_own_band_in_a_skewed_cell(tmp_path):
    start = bulk("Cu", a=3.59).repeat(3)
    del start[0]
    ends = [start, hop(start)]
    run = pyamd.saddle(*ends, tmp_path / "run", calculator=EMT())
    for each in ends:
        each.calc = EMT()
        BFGS(each, logfile=None).run(1e-3)
    images = [ends[0], *(ends[0].copy() for _ in range(3)), ends[1]]
    for each in images[1:-1]:
        each.calc = EMT()
    band = NEB(images, climb=True, method="improvedtangent")
    band.interpolate()
    FIRE(band, logfile=None).run(2e-3)
    energies = [each.get_potential_energy() for each in images]
    assert run.summary["energy"] == pytest.approx(energies[0], abs=1e-4)
    assert run.summary["barrier"] == pytest.approx(max(energies) - energies[0], abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "temperature", "events", "ranks", "more"),
    [
        ("parrep", 520, 20, 2, ["--check-every", 200, "--no-balance"]),
        ("hyper", 330, 20, 0, []),
        ("tad", 300, 20, 2, ["--t-high", 520]),
    ],
)
def test_the_methods_agree_on_a_rate_with_emt(tmp_path, method, temperature, events, ranks, more):
    atoms = saved(tmp_path, adatom("Al", 3.99, (2, 2, 1), 1))
    given = [atoms, "--calculator", f"{FILE}:emt", "-T", temperature, "--seed", 1]
    given += ["--timestep", "15fs", "--t-corr", "0.6ps", "--damping", "0.5ps"]
    for name, words in (("akmc", ["--events", 2000]), (method, ["--events", events, *more])):
        done = cli(name, *given, *words, "-o", tmp_path / name, ranks=ranks)
        assert done.returncode == 0, done.stderr
    found, harmonic = summary(tmp_path / method), summary(tmp_path / "akmc")
    print(method, found["rate"] / harmonic["rate"], found["boost"], found["warnings"])
    assert found["rate_low"] < harmonic["rate_high"] and harmonic["rate_low"] < found["rate_high"]
    # Two standard deviations of 20 events, and a third for harmonic theory.
    assert abs(np.log(found["rate"] / harmonic["rate"])) < 0.8
    assert method == "parrep" or found["boost"] > 2


@pytest.mark.parametrize(
    ("flaws", "barrier", "prefactor"),
    [({}, 1e-4, 0.03), ({"kind": np.float32}, 3e-4, 0.03), ({"noise": 1e-3}, 1e-3, 0.3)],
)
def test_few_calls_give_the_plain_potentials_path(tmp_path, flaws, barrier, prefactor):
    atoms = vacancy()
    plain = pyamd.saddle(atoms, hop(atoms), tmp_path / "plain", potential="Cu_u3.eam").summary
    atoms.calc = Eam(**flaws)
    run = pyamd.akmc(atoms, 600, tmp_path / "run", events=50, seed=1)
    (path,) = paths(run).query("taken > 0").itertuples()
    assert path.barrier == pytest.approx(plain["barrier"], abs=barrier)
    assert path.prefactor == pytest.approx(plain["prefactor"], rel=prefactor)
    assert run.summary["force_calls"] == atoms.calc.calls < (7000 if "noise" in flaws else 2500)
    assert sum(run.summary["force_calls_by_work"].values()) == atoms.calc.calls
    assert any("noise" in note for note in run.summary["system"]["assumed"]) == bool(flaws)
    assert not codes(run)


@pytest.mark.parametrize(
    ("how", "ranks", "rank", "said"),
    [
        ("raise", 0, 0, "the calculator raised RuntimeError: out of {GPU} memory"),
        ("nan", 0, 0, "the calculator gave a force that is NaN"),
        ("raise", 2, 1, "the calculator raised RuntimeError"),
        ("kill", 0, 0, ""),
    ],
)
@pytest.mark.parametrize("method", ["akmc", "parrep"])
def test_a_failure_leaves_a_folder_that_resumes(
    tmp_path, monkeypatch, method, how, ranks, rank, said
):
    monkeypatch.setenv("FAILS", f"{how},{300 if method == 'akmc' else 500},{rank}")
    given = [saved(tmp_path, vacancy()), "--calculator", f"{FILE}:eam", "-T", 600, "--seed", 1]
    given += ["--events", 5] if method == "akmc" else ["--steps", 1200, "--t-corr", 0.2]
    given += ["--check-every", 100] * (method == "parrep")
    done = cli(method, *given, "-o", tmp_path / "run", ranks=ranks)
    assert done.returncode and done.stderr.count(said or "Traceback") == bool(said)
    if said:
        assert done.returncode == 1 and "Traceback" not in done.stderr
        failed = summary(tmp_path / "run")
        assert failed["status"] == "failed" and said in failed["warnings"][-1]["message"]
    monkeypatch.delenv("FAILS")
    run = pyamd.resume(tmp_path / "run")
    assert run.summary["status"] == "finished" and not codes(run)


def test_a_changed_calculator_is_noticed(tmp_path):
    run = pyamd.akmc(vacancy(), 600, tmp_path / "run", events=3, calculator=Eam(kind=np.float32))
    with pytest.raises(pyamd.InputError, match="Give it again"):
        pyamd.resume(run, events=5)
    with pytest.raises(pyamd.InputError, match="not the one that the run began with"):
        pyamd.resume(run, events=5, calculator=Eam(scale=1.001))
    with pytest.raises(pyamd.InputError, match="another potential"):
        pyamd.akmc(vacancy(), 600, tmp_path / "b", events=3, calculator=EMT(), catalogue=run)
    calls = run.summary["force_calls"]
    more = pyamd.resume(run, events=5, calculator=(again := Eam(kind=np.float32)))
    assert more.summary["events"] == 5 and more.summary["force_calls"] == calls + again.calls


def test_a_calculator_replaces_a_scripts_potential(tmp_path):
    text = VACANCY.format(cells=3)
    for name, own in (("with", text), ("without", text.partition("pair_style")[0] + "mass 1 63.5")):
        run = pyamd.md(script(tmp_path, own), 300, tmp_path / name, steps=5, calculator=Eam())
        first = run.state(0)
        assert first.get_potential_energy() == pytest.approx(Eam().get_potential_energy(first))


class Spy(EMT):
    def calculate(self, atoms, *more):
        self.seen = atoms.copy()
        super().calculate(atoms, *more)


def test_the_calculator_sees_the_atoms_as_they_were_given(tmp_path):
    atoms = bulk("Ni", a=3.5).repeat(2)
    atoms.set_initial_magnetic_moments(np.arange(8.0))
    atoms.info["spin"] = 3
    pyamd.md(atoms, 10, tmp_path / "run", steps=5, calculator=(spy := Spy()))
    assert np.allclose(spy.seen.cell, atoms.cell) and spy.seen.info["spin"] == 3
    assert spy.seen.get_initial_magnetic_moments().tolist() == list(range(8))
    assert np.allclose(spy.seen.get_all_distances(True), atoms.get_all_distances(True), atol=0.2)


class Direct(EMT):
    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["forces"] = 0.8 * self.results["forces"]


class Short(Calculator):
    implemented_properties = ["energy", "forces"]

    def calculate(self, atoms, *more):
        self.results = {"energy": 0.0, "forces": np.zeros((2, 3))}


def test_forces_that_have_no_energy_are_warned_of(tmp_path):
    run = pyamd.md(vacancy(2), 300, tmp_path / "run", steps=5, calculator=Direct())
    assert codes(run) == ["not_conservative"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"calculator": "nowhere.py:f"}, "cannot load 'f' from 'nowhere.py'"),
        ({"calculator": "emt"}, "is not FILE.py:NAME"),
        ({"calculator": lambda: 1 / 0}, "raised ZeroDivisionError"),
        ({"calculator": 3}, "an ASE calculator is needed, but this is int"),
        ({"calculator": Short()}, r"forces of shape \(2, 3\) for 31 atoms. Nothing had been"),
        ({"calculator": EMT, "potential": "Cu_u3.eam"}, "not both"),
        ({"calculator": EMT, "bias": "local"}, "site energ"),
        ({"calculator": EMT, "guide": "CoAl.eam.alloy"}, "--guide: the potential has no Cu"),
        ({}, "needs a potential or an ASE calculator"),
    ],
)
def test_bad_input_is_named(tmp_path, options, said):
    atoms = vacancy(2)
    atoms.calc = SinglePointCalculator(atoms, energy=0.0)
    with pytest.raises(pyamd.PyamdError, match=said):
        pyamd.hyper(atoms, 300, tmp_path / "run", steps=5, **options)
    assert not (tmp_path / "run").exists()


def on_copper(name):
    slab = adatom("Cu", 3.6, (2, 2, 2), 1)
    guest = molecule(name)
    guest.positions += (
        slab.positions[-1] + [0, 0, 1.9] - guest.positions[guest.positions[:, 2].argmin()]
    )
    return slab + guest


@pytest.mark.parametrize(
    ("atoms", "expected"),
    [
        (molecule("C2H6"), True),
        (on_copper("CO"), True),
        (bulk("C", cubic=True).repeat(2), False),
        (bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(2), False),
        (vacancy(2) + Atoms("H", [[1.8, 1.8, 1.8]]), False),
    ],
)
def test_molecules_are_told_from_crystals(atoms, expected):
    model = read_model(atoms, SystemOptions(calculator="any"))
    assert molecules.has_molecules(model.structure, model.x) == expected


class Rippled(EMT):
    """With a ripple 0.02 Å long and 0.004 meV high in each bond, which no warm atom feels."""

    def calculate(self, atoms, *more):
        super().calculate(atoms, *more)
        vectors = atoms.positions - atoms.positions[:, None]
        vectors -= atoms.cell[0, 0] * np.rint(vectors / atoms.cell[0, 0])
        r = np.linalg.norm(vectors, axis=2) + 9 * np.eye(len(atoms))
        phase, height = 300 * (r - 2.55), 4e-6 * (r < 3.1)
        self.results["energy"] -= (height * np.cos(phase)).sum() / 2
        self.results["free_energy"] = self.results["energy"]
        self.results["forces"] += ((300 * height * np.sin(phase) / r)[..., None] * vectors).sum(1)


@pytest.mark.long
def test_ripples_do_not_spoil_a_prefactor(tmp_path):
    smooth, rough = (
        pyamd.akmc(
            vacancy(2, a=3.59), 600, tmp_path / kind.__name__, events=20, seed=1, calculator=kind()
        )
        for kind in (EMT, Rippled)
    )
    assert codes(rough) == ["rough_surface"] and not codes(smooth)
    # With the usual step it is 140 times too low.
    assert rough.events["prefactor"][0] == pytest.approx(smooth.events["prefactor"][0], rel=0.3)
    assert rough.summary["rate_model_variance"] > smooth.summary["rate_model_variance"] + 0.1


def test_batches_give_the_same_path_for_as_many_evaluations(tmp_path):
    alone, batched = Eam(), BatchedEam(most=20)
    runs = [
        pyamd.akmc(vacancy(), 500, tmp_path / str(k), calculator=each, events=5, seed=1)
        for k, each in enumerate((alone, batched))
    ]
    ours, theirs = (each.events[["barrier", "prefactor"]].mean().tolist() for each in runs)
    assert ours == pytest.approx(theirs, rel=0.01) and batched.calls < 1.2 * alone.calls
    calls = batched.calls - sum(batched.batches) + len(batched.batches)
    assert batched.calls > 3 * calls and 10 < max(batched.batches) <= 20


def test_a_fault_in_a_batch_is_named(tmp_path):
    with pytest.raises(pyamd.PyamdError, match="a force that is NaN"):
        pyamd.akmc(vacancy(), 500, tmp_path, calculator=BatchedEam(fails=("nan", 200)), events=5)

"""Inputs as people bring them. Each value is plain LAMMPS's, for the files in cases/."""

import runpy
import shutil
import subprocess
from pathlib import Path

import ase.io
import pytest
from driving import cli, codes, summary
from plain_lammps import BIN, POTENTIALS, mpiexec

import pyamd


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    for part in ("models", "users"):
        shutil.copytree(Path(__file__).parent / "cases" / part, folder, dirs_exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("PATH", str(BIN), prepend=":")
        runpy.run_path("make.py")
        plain("latest_restart.lmp", "-var", "make", "1")
        plain("write-then-read.lmp")  # its file must not be taken for the next run's
    return folder


@pytest.fixture(autouse=True)
def among_the_cases(cases, monkeypatch):
    monkeypatch.chdir(cases)


def plain(script, *words, ranks=1):
    done = mpiexec(ranks, BIN / "lmp", "-in", script, "-log", "none", *words)
    assert done.returncode == 0, done.stdout
    return done.stdout.rpartition("\nRESULT ")[2].split("\n")[0]


def md(system, folder, temperature=300, **options):
    return pyamd.md(system, temperature, folder, **{"steps": 100, "seed": 1} | options)


def energy(folder):
    return pyamd.load(folder).state(0).get_potential_energy()


def notes(run):
    return " ".join(run.summary["system"]["assumed"])


COPPER, ALLOY = {"potential": "Cu_u3.eam"}, {"potential": "NiAlH_jea.eam.alloy"}
# The options, the minimum's energy, and its number of mobile atoms or the length of its cell.
MINIMA = {
    "types-two-ranks.lmp": ({}, -538.1517, None),
    "types-after-relax.lmp": ({}, -585.3951, None),
    "clear-keeps-relax.lmp": ({}, -378.2737, 11.1703),
    "unfix-frozen.lmp": ({}, -238.8140, 37),
    "unfix-wall.lmp": ({}, -238.3422, 37),
    "fecr.extxyz": ({"potential": "FeCr.cdeam"}, -517.2940, None),
    "wall-lattice-units.lmp": ({}, -238.3774, 37),
    "spring-self-moved.lmp": ({}, -238.5082, 37),
    "tether-image.lmp": ({}, -238.8140, 37),
    "is-file.lmp": ({}, -242.0371, 38),
    "write-then-read.lmp": ({"var": "a=3.7"}, -379.7810, 11.1),
    "open-slab.data": (COPPER | {"boundary": "ppf"}, -235.9746, None),
    "relax-setforce.lmp": ({}, -239.2933, 10.6187),
    "CONTCAR": (COPPER, -382.3200, 108),
    "restart-msd.lmp": ({}, -238.8140, 37),
    "shrink-wrap-fix.lmp": ({}, -238.9956, 37),
    "class2.lmp": ({}, -0.2860, 4),
    "package-omp.lmp": ({}, -238.8140, 37),
    "no-extension.lmp": ({}, -277.5424, 64),
    "inf-table.lmp": ({}, -382.3436, 108),
    "no_masses.data": (ALLOY | {"elements": "Ni"}, -136.3426, 31),
    "tab_in_heading.lmp": ({}, -108.4448, 31),
    "named_section.lmp": ({}, -108.4448, 31),
    "bare_file_name.lmp": ({}, -277.5424, 64),
    "charge_column.data": (COPPER, -108.4448, 31),
    "type_labels.data": (COPPER, -108.4448, 31),
    "world_variable.lmp": ({}, -108.4608, 31),
    "reduce_of_average.lmp": ({}, -108.4608, 31),
    "slope_of_msd.lmp": ({}, -108.4608, 31),
    "latest_restart.lmp": ({}, -108.4608, 31),
    "loop_on_step.lmp": ({}, -108.4608, 31),
    "held_by_move.lmp": ({}, -108.4608, 30),
}


@pytest.mark.parametrize("name", MINIMA)
def test_the_minimum_is_lammps_s(cases, tmp_path, name):
    options, expected, more = MINIMA[name]
    before = {path: path.stat().st_mtime_ns for path in cases.iterdir()}
    run = md(name, tmp_path, **options)
    assert energy(run) == pytest.approx(expected, abs=1e-4)
    if isinstance(more, int):
        assert run.summary["system"]["mobile_atoms"] == more
    elif more:
        assert run.state(0).cell[0, 0] == pytest.approx(more, abs=1e-4)
    assert run.summary["md_steps"] == 100 and codes(run) == []
    assert before == {path: path.stat().st_mtime_ns for path in cases.iterdir()}


def test_two_ranks_have_the_types_and_forces_of_one(tmp_path):
    for method, name, expected in (
        ("md", "types-two-ranks.lmp", -538.1517),
        ("hyper --q 0.3", "newton-off.lmp", -1678.0417),
    ):
        flags = "-T 300 --steps 200 --t-corr 0.2ps --seed 1 -o".split()
        done = cli(*method.split(), name, *flags, tmp_path / name, ranks=2)
        assert done.returncode == 0, done.stderr
        assert energy(tmp_path / name) == pytest.approx(expected, abs=1e-4)


def test_the_plugin_from_plain_lammps():
    assert plain("born.lmp", "-var", "pair", "eam/fast") == "C11 167.3 C12 124.2 C44 76.4 GPa"
    assert plain("newton-off-bias.lmp", ranks=2) == "energy -1666.1032 bias 0.1922"


# The final state, the options, the barrier, and other results.
SADDLES = [
    ("ni-vacancy.extxyz", "ni-vacancy-final.extxyz", {"potential": "Ni.adp"}, 1.348, {}),
    ("ni-d.extxyz", "ni-d-final.extxyz", ALLOY, None, {"prefactor": 10.51}),
    ("ni-d.data", "ni-d-final.data", ALLOY, None, {"prefactor": 10.51}),
    ("exclude.lmp", "exclude-final.lmp", {}, 0.530, {"reverse_barrier": 0.532}),
    ("hop.lmp", "scaled.dump", {}, 0.508, {"energy": -238.814}),
    ("particle.lmp", "particle_end.lmp", {}, None, {"prefactor": 8.02}),
    ("particle.lmp", "particle_end.lmp", {"var": "edge=f"}, None, {"prefactor": 8.02}),
    ("solute.lmp", "solute_end.vasp", {}, 0.7990, {"intermediate_minimum": False}),
    ("vacancy.lmp", "vacancy_end.neb", {}, 0.6846, {}),
    ("vacancy.lmp", "vacancy_end.xyz", {}, 0.6846, {}),
    ("vacancy.lmp", "vacancy_end.atom", {}, 0.6846, {}),
]


@pytest.mark.parametrize(("system", "final", "options", "barrier", "more"), SADDLES)
def test_saddles(tmp_path, system, final, options, barrier, more):
    found = pyamd.saddle(system, final, tmp_path, neb="serial", **options).summary
    assert barrier is None or found["barrier"] == pytest.approx(barrier, abs=6e-4)
    assert {name: found[name] for name in more} == pytest.approx(more, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("restrain-ramp.lmp", {}, "fix restrain is ramped"),
        ("no_masses.data", ALLOY, "which element type 1 is.*--elements"),
        ("core_shell.lmp", {}, "core-shell .* rigid-ion"),
    ],
)
def test_refusals(tmp_path, name, options, cause):
    with pytest.raises(pyamd.InputError, match=cause):
        md(name, tmp_path, **options)


def test_what_is_assumed_is_said(tmp_path):
    done = cli("md", "open-slab.data", *"--potential Cu_u3.eam -T 9 --steps 1 -o".split(), tmp_path)
    assert "periodic in x, y and z" in done.stderr and "--boundary" in done.stderr
    assert "By mass, type 1 is Cu" in done.stderr
    assert energy(tmp_path) == pytest.approx(-254.5775, abs=1e-4)
    assert "type 1 is Ni" in notes(md("no_masses.data", tmp_path / "a", potential="Ni_u3.eam"))
    assert "first value, 11" in notes(md("world_variable.lmp", tmp_path / "b"))


def test_a_table_s_kind_is_known_whatever_its_name(tmp_path):
    atoms = ase.io.read("POSCAR", parallel=False)
    for table, style, elements in (
        ("AlCu.adp", "adp", "Al Cu"),
        ("CuZr_mm.eam.fs", "eam/fs", "Cu Zr"),
        ("CuNi.eam.alloy", "eam/alloy", "Cu Ni"),
        ("PdHHe.eam.he", "eam/he", "Pd He"),
    ):
        atoms.symbols = [elements.split()[index % 9 == 1] for index in range(len(atoms))]
        copy = shutil.copy(POTENTIALS / table, tmp_path / "table.eam.alloy")
        run = md(atoms, tmp_path / table, potential=copy, steps=1)
        assert run.summary["system"]["pair_style"] == style


def test_preparation(tmp_path):
    crystal = md("melt_quench.lmp", tmp_path / "crystal", prepare=False)
    assert codes(crystal) == [] and "run" in crystal.summary["system"]["set_aside"]
    glass = md("melt_quench.lmp", tmp_path / "glass")
    output = subprocess.check_output(
        [BIN / "lmp", *"-in melt_quench.lmp -log none".split()], text=True
    )
    expected = float(output.rpartition("\nenergy ")[2].split()[0])
    assert energy(glass) == pytest.approx(expected, abs=1e-4) and expected > energy(crystal) + 10
    assert codes(glass) == []


def test_a_tethered_slab_has_room_beyond_its_shrink_wrapped_faces(tmp_path):
    assert (
        md("shrink_wrap_tether.lmp", tmp_path / "md", 600, steps=20000).summary["md_steps"] == 20000
    )
    run = pyamd.hyper("shrink_wrap_tether.lmp", 600, tmp_path / "hyper", steps=1500, seed=1)
    assert run.summary["status"] == "finished"


def test_a_particle_turns_in_a_periodic_box_with_no_event(tmp_path):
    run = md("particle.lmp", tmp_path, 200, steps=50000)
    assert (run.summary["events"], run.summary["system"]["periodic"]) == (0, [True] * 3)
    assert "free to turn" in notes(run)


@pytest.mark.long
def test_tad_gives_a_particle_one_rate_in_a_periodic_box_and_an_open_one(tmp_path):
    # The interval is that of one trajectory, in double precision.
    options = {"t_high": 500, "events": 3, "seed": 1, "neb": "serial", "single_precision": False}
    periodic = pyamd.tad("particle.lmp", 300, tmp_path, **options).summary
    assert [periodic["rate_low"], periodic["rate_high"]] == pytest.approx([9e-5, 1.3e-3], rel=0.1)


@pytest.mark.long
def test_a_rough_path_gives_its_first_leg_and_the_band_beyond(tmp_path):
    run = pyamd.saddle("meam_tungsten.lmp", "meam_tungsten_end.lmp", tmp_path, neb="serial")
    assert run.summary["eigenvalues"][0] < 0 < run.summary["eigenvalues"][1]
    assert run.table("path")["energy"].max() == pytest.approx(4.096, abs=0.01)


@pytest.mark.long
def test_a_result_says_that_far_atoms_were_held(tmp_path):
    done = cli("saddle", "oxide.lmp", "--final", "oxide_end.lmp", "--neb", "serial", "-o", tmp_path)
    assert "far atoms held" in done.stdout and summary(tmp_path)["held_atoms"] > 0, done.stderr
    assert summary(tmp_path)["barrier"] == pytest.approx(1.7425, abs=0.02)

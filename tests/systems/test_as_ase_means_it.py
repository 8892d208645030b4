"""Calculators and files as users of ASE bring them. The barriers are those of plain ASE."""

import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.io.formats import ioformats
from ase_calculators import Eam, vacancy
from driving import cli, codes, launch, paths, script, summary, wait_for
from threadpoolctl import threadpool_info, threadpool_limits

import pyamd
from pyamd.common import machine, user_code
from pyamd.common.options import SystemOptions
from pyamd.engine import plugin
from pyamd.runs.checkpoint import read_start
from pyamd.systems import limits, structure_files
from pyamd.systems.reading import read_model, read_positions

CASES = Path(__file__).parent / "cases"
FILES = CASES / "files"
COPPER, HYDROGEN = "Cu_mishin1.eam.alloy", "NiAlH_jea.eam.alloy"
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = shutil.copytree(CASES / "calculators", tmp_path_factory.mktemp("cases") / "here")
    subprocess.run([sys.executable, "make.py"], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture(autouse=True)
def among_the_cases(made, monkeypatch):
    monkeypatch.chdir(made)


def hop(system, calculator, folder):
    return pyamd.saddle(system, "hop_x.xyz", folder, calculator=calculator, neb="serial")


def test_a_calculator_with_an_axis_keeps_only_its_own_symmetry(tmp_path):
    ways = paths(pyamd.saddle("adatom.xyz", None, tmp_path / "ways", calculator="toy.py:Axis"))
    assert ways["barrier"].tolist() == pytest.approx([0.3203, 0.3382], abs=2e-4)
    assert ways["images"].tolist() == [2, 2] and abs(ways["dx"][0]) > 2 < abs(ways["dy"][1])
    run = pyamd.akmc("adatom.xyz", 300, tmp_path, events=100, seed=1, calculator="toy.py:Axis")
    expected = np.where(run.events["dx"].abs() > 1, 0.3203, 0.3382)
    assert run.events["barrier"].to_numpy() == pytest.approx(expected, abs=2e-4)
    assert run.summary["force_calls"] < 2500  # shifts and mirrors still spare the work


def test_a_free_body_in_a_field_turns_only_about_it(tmp_path):
    atoms = ase.Atoms("Cu4", 1.8 * np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]]))
    atoms.rotate(20, (1, 2, 3))
    pyamd.md(atoms, 10, tmp_path, steps=1, calculator="toy.py:Axis")
    assert np.abs(read_start(tmp_path).model.structure.turns) == pytest.approx(np.eye(3)[:1])


def test_an_array_tells_like_atoms_apart_only_if_the_calculator_reads_it(tmp_path):
    atoms = ase.io.read("adatom.xyz", parallel=False)
    atoms.arrays["strength"] = 1 + 0.5 * (np.arange(33) == 20)
    for name, matters in (("FromArray", True), ("Morse", False)):
        run = pyamd.md(atoms, 10, tmp_path / name, steps=1, calculator=f"toy.py:{name}")
        assert ("change places" in " ".join(run.summary["system"]["assumed"])) == matters


def test_the_tensor_is_in_the_frame_of_the_file(tmp_path):
    options = {"events": 200, "seed": 1, "calculator": "toy.py:Morse"}
    plain, turned = (
        pyamd.akmc(f"{name}.xyz", 300, tmp_path / name, harmonic=True, **options)
        .transport()
        .iloc[0]
        for name in ("rows", "rows_turned")
    )
    assert [turned["xx"], turned["yy"]] == pytest.approx([plain["xx"], plain["yy"]], rel=0.02)
    assert turned["xx"] > 20 * turned["yy"] > 0
    run = pyamd.akmc(
        FILES / "turned_cell.vasp",
        400,
        tmp_path,
        harmonic=True,
        events=50,
        seed=1,
        potential=COPPER,
    )
    net = run.transport().iloc[0]
    assert [1e7 * net[name] for name in ("xx", "yy", "zz")] == pytest.approx(
        [8.47, 8.47, 1.2], 0.02
    )
    assert run.state(0).cell[0] == pytest.approx([0, 0, 11.0619])


def test_a_left_handed_slab_is_not_turned_over(tmp_path):
    options = {"deposit": "Cu", "flux": 1e6, "coverage": 0.0625, "seed": 2}
    pyamd.akmc("slab_left.xyz", 100, tmp_path, harmonic=True, potential=COPPER, **options)
    film = ase.io.read(tmp_path / "film.extxyz", parallel=False)
    assert film.positions[-1, 2] == pytest.approx(18.96, abs=0.01)


@pytest.mark.parametrize(
    ("system", "calculator", "barrier"),
    [
        ("field.xyz", "FromInfo", 0.3203),
        ("strength.xyz", "FromArray", 0.4365),
        ("charged.lmp", "FromCharges", 0.4365),
        ("adatom.xyz", "Smeared", 0.2910),
    ],
)
def test_a_calculator_gets_the_whole_atoms(tmp_path, system, calculator, barrier):
    run = hop(system, f"toy.py:{calculator}", tmp_path)
    assert run.summary["barrier"] == pytest.approx(barrier, abs=2e-4) and not codes(run)


def test_info_that_cannot_be_saved_still_reaches_the_calculator(tmp_path):
    class Field:
        def __array__(self, *_, **__):
            return np.array([0.6, 0, 0])

    atoms = ase.io.read("adatom.xyz", parallel=False)
    atoms.info["field"] = Field()
    run = pyamd.md(atoms, 10, tmp_path, steps=1, calculator="toy.py:FromInfo")
    assert "depend on the direction" in " ".join(run.summary["system"]["assumed"])
    with pytest.raises(pyamd.InputError, match="not the one that the run began with"):
        pyamd.resume(run, steps=2)


def test_a_frame_keeps_its_masses(tmp_path):
    first = hop("heavy.xyz", "toy.py:Morse", tmp_path / "first")
    again = hop(first.path / "initial.extxyz", "toy.py:Morse", tmp_path / "again")
    assert [each.summary["prefactor"] for each in (first, again)] == pytest.approx([1.52] * 2, 0.01)
    assert ase.io.read(first.path / "end.extxyz", parallel=False).get_masses()[-1] == 200


@pytest.mark.parametrize("calculator", ["ReadsAFile", "ThroughFiles"])
def test_each_rank_has_its_own_files(tmp_path, calculator):
    Path("job.in").write_text("left by an earlier run")
    words = "adatom.xyz", "--calculator", f"outside.py:{calculator}", "-o", tmp_path
    done = cli("saddle", *words, ranks=2)
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path)["barrier"] == pytest.approx(0.2910, abs=2e-4)
    assert Path("job.in").read_text() == "left by an earlier run"
    kept = sorted(str(each.relative_to(tmp_path)) for each in tmp_path.glob("calculator/*/*"))
    own = [f"calculator/rank-{rank}/job.{end}" for rank in (0, 1) for end in ("in", "out")]
    assert kept == own * (calculator == "ThroughFiles")


def test_a_calculator_may_write_with_ase_on_one_rank_alone(tmp_path):
    words = "md adatom.xyz --calculator outside.py:WritesAFile -T 300 --steps 500 -o".split()
    done = cli(*words, tmp_path, ranks=2)
    assert done.returncode == 0 and "written" in done.stderr


def test_a_search_that_meets_no_force_is_dropped(tmp_path):
    """The reference has the adatom at the bridge site, relaxed in height."""
    run = pyamd.saddle("adatom.xyz", None, tmp_path, calculator="toy.py:Strict")
    atoms, energies = ase.io.read("adatom.xyz", parallel=False), []
    atoms.calc = user_code.load("toy.py:Short")()
    for place in (atoms.positions[-1] + [[0, 0, 0], [1.275, 0, 0]]).tolist():
        heights = []
        for rise in np.arange(-0.2, 0.6, 0.02):
            atoms.positions[-1] = np.add(place, [0, 0, rise])
            heights.append(atoms.get_potential_energy())
        energies.append(min(heights))
    assert run.summary["barrier"] == pytest.approx(energies[1] - energies[0], abs=1e-3)


def test_a_signal_that_ends_a_calculators_program_is_a_stop(tmp_path):
    words = "md adatom.xyz --calculator outside.py:WithChild -T 300 --steps 100000 -o".split()
    process = launch(*words, tmp_path, start_new_session=True)
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    wait_for(lambda: (tmp_path / "summary.json").exists() and children.read_text(), process)
    os.killpg(process.pid, signal.SIGTERM)
    process.communicate()
    assert process.returncode == 3 and summary(tmp_path)["status"] == "stopped"


def test_the_shell_of_an_interactive_job_is_one_rank(tmp_path, monkeypatch):
    for name, value in {"STEP_NUM_TASKS": 4, "PROCID": 0, "PTY_PORT": 40000}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    options = {"steps": 1, "calculator": "toy.py:Morse"}
    assert pyamd.md("adatom.xyz", 300, tmp_path / "a", **options).summary["ranks"] == 1
    monkeypatch.setenv("SLURM_PROCID", "1")  # as under another srun from that shell
    with pytest.raises(pyamd.InputError, match="the launcher started 4"):
        pyamd.md("adatom.xyz", 300, tmp_path / "b", **options)


def test_a_calculator_keeps_its_threads(tmp_path, monkeypatch):
    class Counting(EMT):
        def calculate(self, *arguments):
            self.seen = self.seen or (blas(), os.environ.get("OMP_NUM_THREADS"))
            super().calculate(*arguments)

    def blas():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (calculator := Counting()).seen = None
    with threadpool_limits(2, "blas"):
        pyamd.md(molecule("N2"), 10, tmp_path, steps=1, calculator=calculator)
        assert calculator.seen == ({2}, None) and blas() == {2}


@pytest.mark.parametrize("style", ["eam/alloy/gpu", "eam/alloy/kk", "eam/alloy/kk/device"])
def test_an_accelerated_style_is_its_plain_one(style):
    model = read_model("accelerated.lmp", SystemOptions(var=(f"style={style}",)))
    assert model.pair_style == "eam/alloy" and "package" in model.set_aside
    assert model.reference.energy / 108 == pytest.approx(-3.54, abs=0.01)


def test_a_python_model_is_switched_on_where_lammps_has_python(monkeypatch):
    """The wheel has not, so a stand-in takes the commands."""
    monkeypatch.setattr("lammps.mliap.activate_mliappy", lambda lmp: lmp.activated())
    lmp = mock.Mock()
    for line in ("pair_style eam", "pair_style mliap unified lj.pkl 0"):
        plugin.command(lmp, line)
    assert [call[0] for call in lmp.mock_calls] == [
        "command",
        "has_package",
        "activated",
        "command",
    ]
    with pytest.raises(pyamd.InputError, match="requires ML-IAP with python"):
        read_model("unified.lmp", SystemOptions())


def test_the_limits_of_a_version_1_control_group(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    for name, text in {
        "membership": "5:cpu,cpuacct:/slurm/job\n4:memory:/slurm/job\n0::/\n",
        "memory/slurm/job/memory.limit_in_bytes": "9223372036854771712\n",
        "memory/slurm/job/memory.stat": "rss 1\ntotal_rss 100000000\n",
        "memory/slurm/memory.limit_in_bytes": "400000000\n",
        "memory/slurm/memory.stat": "rss 1\ntotal_rss 150000000\n",
        "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": "300000\n",
        "cpu,cpuacct/slurm/job/cpu.cfs_period_us": "100000\n",
        "cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
        "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits.memory_at_hand() == 250e6 and machine.cores() == 3


def written_by_ase(folder, atoms):
    """In each format that ASE can write, and then read with no hint."""
    for kind, facts in ioformats.items():
        if not (facts.can_read and facts.can_write) or kind in ("mysql", "postgresql"):  # servers
            continue
        names = [each.replace("*", "") for each in facts.globs] + [
            f"a.{e}" for e in facts.extensions
        ]
        path = folder / kind / next(iter(names), f"a.{kind}")
        path.parent.mkdir()
        try:
            with warnings.catch_warnings(action="ignore"):
                ase.io.write(path, atoms, format=kind, parallel=False)
                yield path, ase.io.read(path, parallel=False)
        except Exception:
            continue


def test_whatever_ase_reads_is_read_alike(tmp_path):
    atoms = vacancy(2)
    atoms.symbols[:5] = "Ni"
    found = [each for each in written_by_ase(tmp_path, atoms) if len(each[1])]
    assert len(found) > 30
    for path, expected in found:
        ours = structure_files.read(path, False)
        assert ours.x == pytest.approx(expected.positions, abs=1e-6), path
        assert ours.symbols is None or ours.symbols.tolist() == list(expected.symbols), path
        assert ours.cell is None or ours.cell == pytest.approx(expected.cell.array), path


@pytest.mark.parametrize("name", ["adatom.xsf", "geometry.in", "adatom.traj", "adatom.traj@0"])
def test_those_formats_go_with_a_calculator(name):
    assert len(read_model(name, SystemOptions(calculator="any")).x) == 33


def test_an_xdatcar_gives_its_last_frame():
    model = read_model("XDATCAR", SystemOptions(potential=(COPPER,)))
    assert model.x == pytest.approx(ase.io.read("XDATCAR", parallel=False).positions)
    assert not model.x[0].any()


@pytest.mark.parametrize(
    ("start", "end", "options", "barrier"),
    [
        ("primitive.vasp", "primitive_end.xyz", {"potential": COPPER}, 0.6630),
        ("vacancy.traj", "vacancy_end.traj", {"potential": COPPER}, 0.6846),
        ("relaxed_box.lmp", "relaxed_box_end.lmp", {}, 0.6871),
        (
            "vacancy.xyz",
            "vacancy_end.xyz",
            {"calculator": f"{FILES}/single_precision.py:single"},
            0.6846,
        ),
    ],
)
def test_barriers_between_files(tmp_path, start, end, options, barrier):
    run = pyamd.saddle(FILES / start, FILES / end, tmp_path, neb="serial", **options)
    assert run.summary["barrier"] == pytest.approx(barrier, abs=3e-4) and not codes(run)
    assert run.table("path")["energy"].max() == pytest.approx(barrier, abs=3e-4)


class Printed(Eam):
    """Its energy has one decimal."""

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["energy"] = round(self.results["energy"], 1)


def test_a_walk_on_coarse_energies_has_the_rates_of_fine_ones(tmp_path):
    fine, coarse = (
        pyamd.akmc(vacancy(), 600, tmp_path / name, harmonic=True, events=20, seed=1, **options)
        for name, options in (("a", {"potential": "Cu_u3.eam"}), ("b", {"calculator": Printed()}))
    )
    # This table's forces jump at its cutoff, which the quadrature resolves only roughly.
    assert coarse.events["barrier"].to_numpy() == pytest.approx(fine.events["barrier"][0], abs=2e-3)
    assert not codes(coarse)


def test_a_large_strain_between_end_states_is_named():
    model = read_model(atoms := vacancy(2), SystemOptions(potential=(COPPER,)))
    atoms.set_cell(1.05 * atoms.cell, scale_atoms=True)
    with pytest.raises(pyamd.InputError, match=r"strain of 4\.8%.*relax the end state"):
        read_positions(atoms, model, SystemOptions())


def test_deuterium_stays_deuterium(tmp_path):
    ends = FILES / "deuterium.xyz", FILES / "deuterium_end.vasp"
    again = tmp_path / "0" / "initial.extxyz", tmp_path / "0" / "end.extxyz"
    for number, pair in enumerate([ends, again, (FILES / "deuterium.vasp", ends[1])]):
        run = pyamd.saddle(*pair, tmp_path / str(number), potential=HYDROGEN, neb="serial")
        assert run.summary["prefactor"] == pytest.approx(10.18, abs=0.02)
        assert run.state(0).get_masses()[-1] == pytest.approx(2.014, abs=1e-3)


@pytest.mark.parametrize(
    ("label", "mass"), [("D", 2.014), ("T", 3.016), ("H1.25", 1.008), ("Qq", 0)]
)
def test_labels_that_are_no_element(tmp_path, label, mass):
    poscar = (FILES / "deuterium.vasp").read_text().replace("Ni  D", f"Ni_pv {label}")
    xyz = f'2\nLattice="4 0 0 0 4 0 0 0 4"\nNi 0 0 0\n{label} 1.6 0 0\n'
    for path in (script(tmp_path, poscar, "POSCAR"), script(tmp_path, xyz, "a.xyz")):
        if mass:
            structure = read_model(path, SystemOptions(potential=(HYDROGEN,))).structure
            assert structure.elements == ("Ni", "H")
            assert structure.masses[-1] == pytest.approx(mass, abs=1e-3)
        else:
            with pytest.raises(pyamd.InputError, match="label 'Qq' names no element"):
                structure_files.read(path, True)

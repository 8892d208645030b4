"""Scripts as people have them. Each must give the forces that LAMMPS itself gives for it."""

import contextlib
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from driving import AG, VACANCY, cli, codes, script
from plain_lammps import POTENTIALS, crystal, open_lammps

import pyamd
from pyamd.common.options import SystemOptions
from pyamd.engine import mpi
from pyamd.engine.surface import Surface
from pyamd.systems import playback
from pyamd.systems.reading import read_model

EXAMPLES = Path("/usr/share/lammps/examples")
COPPER = VACANCY.format(cells=2)
SHAKE = "\ndisplace_atoms all random 0.05 0.05 0.05 1 units box\n"
SILICON = crystal(2, 5.43, lattice="diamond")
SALT = """
    units real
    atom_style charge
    lattice custom 5.64 basis 0 0 0 basis 0.5 0.5 0 basis 0.5 0 0.5 basis 0 0.5 0.5 &
        basis 0.5 0 0 basis 0 0.5 0 basis 0 0 0.5 basis 0.5 0.5 0.5
    region box block 0 2 0 2 0 2
    create_box 2 box
    create_atoms 1 box basis 5 2 basis 6 2 basis 7 2 basis 8 2
    mass 1 22.99
    mass 2 35.45
    set type 1 charge 1
    set type 2 charge -1
    pair_style lj/cut/coul/long 7
    pair_coeff 1 1 0.13 2.35
    pair_coeff 2 2 0.1 4.4
    kspace_style ewald 1e-6
"""
DIMERS = """
    units real
    atom_style full
    lattice fcc 5.6
    region box block 0 2 0 2 0 2
    create_box 1 box bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 2
    molecule dimer dimer.mol
    create_atoms 0 box mol dimer 1
    mass 1 14
    pair_style lj/cut 7
    pair_coeff 1 1 0.07 3.3
    pair_modify shift yes
    bond_style harmonic
    bond_coeff 1 100 1.1
"""
MOLECULE = (
    "dimer\n\n2 atoms\n1 bonds\n\nCoords\n\n1 0 0 0\n2 1.1 0 0\n\nTypes\n\n1 1\n2 "
    "1\n\nBonds\n\n1 1 1 2\n"
)
FLAT = "dimension 2\nlattice sq 1\nregion b block 0 2 0 2 -1 1\ncreate_box 1 b\ncreate_atoms 1 box"
LOOP = """
    variable i loop 3
    label top
    if "$i == 2" then "group g$i id 2" elif "$i > 2" "jump SELF out" else "group g$i id 7"
    delete_atoms group g$i
    next i
    jump SELF top
    label out
    pair_style eam
    pair_coeff 1 1 Cu_u3.eam
"""
MODELS = {
    "gaps in ids": COPPER,
    "triclinic": crystal(2, tilt=0.5) + "pair_style eam\npair_coeff 1 1 Cu_u3.eam",
    "shrink-wrapped": AG.read_text().replace("p p f", "p p s"),
    "tersoff": SILICON + "pair_style tersoff\npair_coeff * * Si.tersoff Si",
    "meam": SILICON + "pair_style meam\npair_coeff * * library.meam Si NULL Si",
    "snap": crystal(2, 3.316, lattice="bcc") + "include Ta06A.snap",
    "hybrid": crystal(2, types=2)
    + "pair_style hybrid eam morse 5\npair_coeff 1 1 eam Cu_u3.eam\npair_coeff * 2 morse 0.3 "
    "1.4 2.8",
    "charges in real units": SALT,
    "molecules": DIMERS,
    "templates": DIMERS.replace("    molecule dimer dimer.mol\n", "")
    .replace("atom_style full", "molecule dimer special.mol\natom_style template dimer")
    .replace("mol dimer 1", "mol dimer 1\nneighbor 2 multi\ncomm_modify mode multi"),
    "wall": AG.read_text()
    + "fix w all wall/lj93 zhi 13 0.1 2.5 6 units box\nfix_modify w energy yes",
    "a region's wall": AG.read_text()
    + "region r block EDGE EDGE EDGE EDGE EDGE 3.2 open 1 open 2 open 3 open 4\nlattice fcc 9\n"
    "fix w all wall/region r harmonic 0.1 0 3\nfix_modify w energy yes",
    "a fix that outlives its deletion": COPPER + "fix g all gle 0 9 9 1 drift.txt",
    "loops and branches": crystal(2) + LOOP,
}


def energy(system, **options):
    model = read_model(system, SystemOptions(**options))
    with contextlib.closing(Surface(model, mpi.SELF)) as surface:
        return surface.evaluate(model.x)[0]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_lammps_s_own_energy_and_runs(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    script(tmp_path, MOLECULE, "dimer.mol")
    special = "\nSpecial Bond Counts\n\n1 1 0 0\n2 1 0 0\n\nSpecial Bonds\n\n1 2\n2 1\n"
    script(tmp_path, MOLECULE + special, "special.mol")
    script(tmp_path, "0", "drift.txt")
    shutil.copy(POTENTIALS / "Ta06A.snap", tmp_path)
    system = script(tmp_path, MODELS[name] + SHAKE)
    plain = open_lammps()
    plain.file(str(system))
    plain.command("run 0")
    assert energy(system) == pytest.approx(plain.get_thermo("pe"), rel=1e-9)
    run = pyamd.hyper(
        system, 10, tmp_path / "run", strength=0.001, steps=150, t_corr="100fs", seed=1
    )
    assert run.summary["md_steps"] == 150


def test_changes_after_the_last_run_are_left_out_and_named_but_groups_count(tmp_path):
    text = COPPER + "run 0\ngroup frozen id 2:9\ncreate_atoms 1 single 0 0 0\n"
    run = pyamd.md(script(tmp_path, text), 300, tmp_path / "a", steps=1)
    assert codes(run) == ["after_last_run"] and "line 13" in run.summary["warnings"][0]["message"]
    assert [run.summary["system"][name] for name in ("atoms", "mobile_atoms")] == [31, 23]
    run = pyamd.md(script(tmp_path, text + "run 0"), 300, tmp_path / "b", steps=1)
    assert codes(run) == [] and run.summary["system"]["atoms"] == 32


def test_a_script_reads_what_it_wrote_and_no_file_of_the_user_changes(tmp_path):
    (tmp_path / "out").mkdir()
    precious = [script(tmp_path, "precious", name) for name in ("out/a.inc", "b.txt", "c.data")]
    text = f"""
        print "mass 1 $(2*atoms)" file out/a.inc
        fix p all print 1 "$(step)" file {tmp_path}/b.txt
        fix m all nve
        run 3
        write_data ../{tmp_path.name}/c.data
        shell cd out
        include a.inc
        run 0
    """
    model = read_model(script(tmp_path, COPPER + text), SystemOptions(prepare=True))
    assert model.masses == (62,) and {each.read_text() for each in precious} == {"precious"}


def test_prepare_gives_the_cell_of_a_barostat_and_sets_a_deformation_aside(tmp_path):
    text = (
        COPPER + "fix p all npt temp 300 300 0.1 y 0 0 1\nfix d all deform 1 x scale 1.02\nrun 200"
    )
    text = text.replace("run 200", "variable s equal step\nfix h all halt 10 v_s > 150\nrun 200")
    plain = open_lammps(text)
    run = pyamd.md(script(tmp_path, text), 300, tmp_path / "run", steps=1, prepare=True)
    edges = [plain.get_thermo(name) for name in ("lx", "ly", "lz")]
    x, y, z = run.state(0).cell.lengths()
    assert (x, z) == pytest.approx(edges[::2]) and x > 1.01 * z
    assert y == pytest.approx(edges[1], rel=0.03) and y < z  # its mean, which x's stretch narrows
    assert codes(run) == [] and "fix deform" in run.summary["system"]["set_aside"]


def test_data_restart_include_and_variables(tmp_path):
    open_lammps(COPPER + f"write_data {tmp_path}/cu.data\nwrite_restart {tmp_path}/cu.restart")
    script(tmp_path, "pair_style eam/alloy\npair_coeff * * ${table} Cu", "pair.inc")
    for reading in ("units metal\nread_data cu.data", "read_restart cu.restart"):
        system = script(tmp_path, f"variable table index none\n{reading}\ninclude pair.inc")
        assert energy(system, var=("table=Cu_mishin1.eam.alloy",)) == pytest.approx(
            energy(script(tmp_path, COPPER, "plain"))
        )


def test_a_working_md_script_has_its_dynamics_set_aside(tmp_path):
    text = (
        AG.read_text().replace("frozen", "base")
        + f"""
        fix hold base setforce 0.0 0 0
        minimize 1e-4 1e-6 100 1000
        velocity mobile create 300 1
        fix move all nvt temp 300 300 0.1
        dump d all atom 10 {tmp_path}/dump.out
        shell touch {tmp_path}/touched
        print "energy $(pe)"
        run 100000000
    """
    )
    done = cli("md", script(tmp_path, text), "-T", 300, "--steps", 10, "-o", tmp_path / "run")
    assert "55 mobile" in done.stderr
    assert "Set aside from the script: velocity, fix nvt, dump, shell, print, run" in done.stderr
    assert sorted(each.name for each in tmp_path.iterdir()) == ["in.system", "run"]


def test_a_relaxed_cell_is_kept_and_a_barostat_is_obeyed(tmp_path):
    strained = COPPER.replace("3.615", "3.7")
    relaxed = read_model(
        script(tmp_path, strained + "fix r all box/relax iso 0\nminimize 0 1e-8 500 500\nunfix r"),
        SystemOptions(),
    )
    assert np.diag(relaxed.structure.cell) == pytest.approx(2 * 3.605, abs=0.02)
    run = pyamd.md(
        script(tmp_path, strained + "fix p all npt temp 1 1 1 iso 0 0 1\nrun 9"),
        300,
        tmp_path / "run",
        steps=1,
    )
    assert run.summary["cell_edges"] == pytest.approx([2 * 3.62] * 3, abs=0.02) and not codes(run)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (COPPER + "pair_coef 1 1", r"line 11: Unknown command: pair_coef"),
        (COPPER.replace("alloy Cu", "alloy Ag"), "has no element Ag"),
        (COPPER.replace("Cu_mishin1", "absent"), "no file 'absent.eam.alloy'"),
        (COPPER + "create_atoms 1 single 0.5 0.5 0.02", "overlap"),
        (COPPER + "group frozen type 1", "no mobile atoms"),
        (COPPER + "fix r all rigid single", "fix rigid: constraints .* flexible"),
        (COPPER + "fix s all setforce NULL 0 0.1", "more than hold atoms"),
        (COPPER + "fix s all planeforce 1 1 0", "more than hold atoms along x, y or z"),
        (COPPER + "fix m all move linear 1 0 0", "fix move that moves atoms"),
        (COPPER + "fix d all deform 1 x erate 0.1", "fix deform.*--prepare"),
        (COPPER + "fix a all addforce 0 0 1 every 2", "on some steps only"),
        (COPPER + "fix s all ipi host 1", "another program"),
        (COPPER + "dump d all atom 1 a.*\nrun 1\nread_dump a.0 0 x y z", "script's own dump"),
        (COPPER + "label a\nfix m all nve\nrun 9\njump SELF a", "a loop wait.*--prepare"),
        (COPPER + "pair_style dpd 1 5 1\npair_coeff * * 1 1", "depend on velocities"),
        ("atom_style ellipsoid" + COPPER.split("pair_style")[0], "point atoms"),
        (FLAT, "two-dimensional.*setforce NULL NULL 0"),
        (COPPER + "variable f equal time\nfix a all addforce v_f 0 0", "do not change with time"),
        (COPPER + "replicate 900 900 900", "over the limit of 5,000,000"),
        (VACANCY.format(cells=3000), "over the limit of 5,000,000"),
        (COPPER + "create_atoms 1 random 2000000000 1 NULL", "over the limit of 5,000,000"),
        ("include in.system", "over the limit of 16 deep"),
        (COPPER + "label a\njump SELF a", "does a loop not end"),
        (
            COPPER.replace("metal", "si").split("pair_style")[0] + "pair_style zero 1",
            "metal, real or lj",
        ),
        (COPPER.split("pair_style")[0], "no pair_style"),
        (COPPER.split("pair_coeff")[0], "incomplete"),
        (COPPER + "region r block ${nothing}", "line 11: Substitution for illegal variable"),
        ("units metal", "no atoms"),
        ("\n\n", "is empty"),
    ],
)
def test_bad_scripts_name_the_cause(tmp_path, monkeypatch, text, cause):
    monkeypatch.setattr(playback, "MOST_SET_UPS", 20)
    with pytest.raises(pyamd.InputError, match=cause):
        pyamd.md(script(tmp_path, text), 300, tmp_path / "run", steps=1)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("hyper/in.hyper.global", "hyper -T 500 --steps 1500"),
        pytest.param("hyper/in.hyper.local", "hyper -T 400 --steps 300", marks=pytest.mark.long),
        ("prd/in.prd", "parrep -T 1800 --replicas 2 --steps 600"),
        pytest.param(
            "tad/in.tad",
            "tad -T 1800 --t-high 2400 --neb serial --steps 300",
            marks=pytest.mark.long,
        ),
    ],
)
def test_lammps_s_own_examples_run(tmp_path, name, command):
    if not EXAMPLES.exists():
        pytest.skip("needs Debian's lammps-examples")
    shutil.copytree((EXAMPLES / name).parent, tmp_path / "in", ignore_dangling_symlinks=True)
    system = tmp_path / "in" / Path(name).name
    accelerated = (
        r"(?m)^(hyper|prd|tad|fix\s+\S+\s+\S+\s+hyper/|compute.*event/displace)(.*&\s*\n)*.*\n"
    )
    system.write_text(re.sub(accelerated, "", system.read_text()))
    method, *flags = command.split()
    done = cli(method, system, *flags, "--t-corr", "0.2ps", "--seed", 1, "-o", tmp_path / "run")
    assert done.returncode == 0, done.stderr

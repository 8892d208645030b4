"""Files as people save them give the result of a clean file."""

import gzip
import re

import ase.io
import pytest
from ase.build import add_adsorbate, fcc100
from ase.constraints import FixAtoms, FixedLine
from driving import AG, script
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_lammps import POTENTIALS, open_lammps
from test_scripts import energy

import pyamd
from pyamd.common.options import SystemOptions
from pyamd.engine import commands
from pyamd.systems import files
from pyamd.systems.reading import read_model

TABLE = (POTENTIALS / "Ag_u3.eam").read_text()
SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "tabs": lambda text: re.sub(r"(?<=\d) +(?=[-\d])", "\t", text).encode(),
    "blank lines": lambda text: (
        text[:-200] + text[-200:].replace("\n", "\n\n") + "\n \n"
    ).encode(),
    "fortran": lambda text: re.sub(
        r"(?<=\s)(\d\.\d+)(?:e([-+]\d+))?(?=\s)",
        lambda found: f"{found[1]}D{found[2] or '+00'}",
        text,
    ).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "no last newline": lambda text: text.rstrip().encode(),
}
FORMATS = {
    "slab.XYZ": "extxyz",
    "POSCAR": "vasp",
    "slab.con": "eon",
    "slab.CIF": "cif",
    "slab.data": "lammps-data",
}


def slab():
    atoms = fcc100("Ag", (3, 3, 3), a=4.09, vacuum=7, periodic=True)
    add_adsorbate(atoms, "Ag", 1.9, "hollow")
    atoms.info.clear()
    atoms.set_constraint(FixAtoms(range(9)))
    return atoms


@pytest.mark.parametrize("way", SAVED)
def test_scripts_and_tables(tmp_path, way):
    ending = ".gz" * (way == "gzip")
    (tmp_path / f"Ag_u3.eam{ending}").write_bytes(SAVED[way](TABLE))
    (tmp_path / f"in.LMP{ending}").write_bytes(
        SAVED[way](AG.read_text().replace("Ag_u3", "./Ag_u3"))
    )
    model = read_model(tmp_path / f"in.LMP{ending}", SystemOptions())
    assert energy(tmp_path / f"in.LMP{ending}") == pytest.approx(energy(AG), rel=1e-12)
    assert model.faster_style == "eam/fast"


@pytest.mark.parametrize("name", FORMATS)
def test_structures(tmp_path, name):
    options = {"masses": True} if name.endswith("data") else {}
    ase.io.write(tmp_path / "clean", slab(), format=FORMATS[name], parallel=False, **options)
    expected = energy(slab(), potential=("Ag_u3.eam",))
    for way, save in SAVED.items():
        path = tmp_path / (name + ".gz" * (way == "gzip"))
        path.write_bytes(save((tmp_path / "clean").read_text()))
        assert energy(path, potential=("Ag_u3.eam",)) == pytest.approx(expected, rel=1e-7), way
    frozen = (~read_model(path, SystemOptions(potential=("Ag_u3.eam",))).structure.mobile).sum()
    assert frozen == (0 if FORMATS[name] in ("cif", "lammps-data") else 9)


def test_latin_1_comments_and_awkward_paths(tmp_path, monkeypatch):
    folder = tmp_path / 'it\'s a "$x" #1 é'
    folder.mkdir()
    (folder / "my $table #1.eam").write_bytes(("Å " + TABLE).encode("latin-1"))
    (folder / "in ${a}").write_bytes(
        ("# 4.09 Å\n" + AG.read_text().replace("Ag_u3.eam", "'my $table #1.eam'")).encode("latin-1")
    )
    assert energy(folder / "in ${a}") == pytest.approx(energy(AG))
    run = pyamd.md(slab(), 300, folder / "out $1", potential=folder / "my $table #1.eam", steps=5)
    assert pyamd.resume(run, steps=10).summary["md_steps"] == 10


def test_a_turned_cell_and_each_kind_of_table():
    for table, elements in (
        ("CuZr_mm.eam.fs", "Cu Zr"),
        ("CuNi.eam.alloy", "Ni Cu"),
        (("Cu_u3.eam", "Ag_u3.eam"), "Ag Cu"),
    ):
        atoms = slab()
        atoms.symbols = [elements.split()[index % 2] for index in range(len(atoms))]
        potential = table if isinstance(table, tuple) else (table,)
        straight = energy(atoms, potential=potential)
        atoms.rotate(40, (1, 2, 3), rotate_cell=True)
        assert energy(atoms, potential=potential) == pytest.approx(straight)


def test_bad_structures_and_tables_name_the_cause(tmp_path):
    ase.io.write(tmp_path / "whole.xyz", slab(), parallel=False)
    cut = script(tmp_path, (tmp_path / "whole.xyz").read_text()[:900], "cut.xyz")
    partly = slab()
    partly.set_constraint(FixedLine([0], [1, 1, 0]))
    with open(tmp_path / "huge.xyz", "wb") as file:
        file.truncate(files.LARGEST_FILE + 1)
    for system, potential, cause in (
        (cut, "Ag_u3.eam", "cannot read .*cut.xyz"),
        (slab(), script(tmp_path, TABLE[:9000], "cut.eam"), r"cut\.eam.*line \d+"),
        (slab(), "Cu_mishin1.eam.alloy", "has no Ag, only Cu"),
        (slab(), None, "give --potential"),
        (partly, "Ag_u3.eam", "along x, y and z only.*FixedLine"),
        (tmp_path / "absent.xyz", "Ag_u3.eam", "there is no file"),
        (tmp_path / "huge.xyz", "Ag_u3.eam", "over the limit of 1 GB"),
        (tmp_path, "Ag_u3.eam", "is not a file"),
    ):
        with pytest.raises(pyamd.InputError, match=cause):
            pyamd.md(system, 300, tmp_path / "run", potential=potential, steps=1)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.text("ab $#&'\"{}()\\;", min_size=1, max_size=8).filter(lambda word: '"""' not in word))
def test_any_word_reaches_lammps_as_it_is(word):
    if "'" in word and word.endswith('"'):
        with pytest.raises(pyamd.InputError, match="quotes"):
            commands.quote(word)
        return
    LAMMPS.command(commands.join(["variable", "w", "delete"]))
    LAMMPS.command(commands.join(["variable", "w", "index", word]))
    assert LAMMPS.extract_variable("w") == word
    assert commands.split(
        commands.logical_lines(commands.join(["x", word]) + " # note")[0].text
    ) == ["x", word]


@settings(max_examples=300, derandomize=True, database=None)
@given(st.binary(max_size=60) | st.text("ab&\"'#\n\r 1.D", max_size=40).map(str.encode))
def test_any_bytes_are_text_or_binary(data):
    text = files.as_text(data)
    if text is not None:
        assert text.endswith("\n") and "\r" not in text
        assert all(line.text.strip() == line.text != "" for line in commands.logical_lines(text))


LAMMPS = open_lammps()

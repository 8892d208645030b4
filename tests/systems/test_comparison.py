"""A replay that is broken on purpose must not run."""

from dataclasses import replace
from pathlib import Path

import pytest
from driving import AG, script

import pyamd
from pyamd.common.options import SystemOptions
from pyamd.engine.dynamics import Dynamics
from pyamd.engine.instance import MOBILE, Instance
from pyamd.runs import intake, runner
from pyamd.runs.checkpoint import read_saved
from pyamd.systems.reading import read_model
from validation import examples

WALLED = AG.read_text() + "fix w all wall/harmonic zhi 12 0.1 0 3 units box"


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("set atom 91 type 2", "type of atom 91 is 2, and in LAMMPS 1"),
        ("mass 1 100", "mass of atom 1 is 100"),
        ("change_box all x scale 1.00001", "edge of its cell"),
        ("change_box all boundary f p f", "not periodic"),
        (f"group {MOBILE} id 3", "freedom to move .* of atom 3"),
        ("pair_coeff * * 0.3001 1.4 2.9", "its energy is"),
        ("unfix w", "its energy is"),
        ("fix f all drag 0 0 0 0.001 0", "the force on atom"),
        ("group one id 91\ndelete_atoms group one", "has 90 atoms, and LAMMPS 91"),
    ],
)
def test_each_kind_of_difference_is_named(tmp_path, monkeypatch, command, named):
    text = WALLED.replace("create_box      1", "create_box 2").replace("pair_", "#")
    text += "\nmass * 107\npair_style morse 6\npair_coeff * * 0.3 1.4 2.9"
    model = read_model(script(tmp_path, text), SystemOptions(fast=False))
    build = Instance.__init__

    def broken(self, *arguments):
        build(self, *arguments)
        self.run(*command.split("\n"))

    monkeypatch.setattr(intake, "read_model", lambda *_: model)
    monkeypatch.setattr(Instance, "__init__", broken)
    for method, options in ((pyamd.md, {"steps": 1}), (pyamd.tst, {"atom": 91})):
        with pytest.raises(pyamd.PyamdError, match=named):
            method("unread", 300, tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_lost_line_of_the_recipe_is_found_by_the_surface_and_at_a_resume(tmp_path, monkeypatch):
    system = script(tmp_path, AG.read_text() + "neigh_modify exclude group mobile frozen")
    run = pyamd.md(system, 10, tmp_path / "run", steps=1, fast=False)
    begun, checkpoint = read_saved(Path(run))
    model = replace(
        begun.model, recipe=[line for line in begun.model.recipe if "exclude" not in line]
    )
    monkeypatch.setattr(runner, "read_saved", lambda _: (replace(begun, model=model), checkpoint))
    monkeypatch.setattr(Dynamics, "compare_with_lammps", lambda _: None)
    with pytest.raises(pyamd.PyamdError, match="its energy is"):
        pyamd.resume(run, steps=2)


SAMPLE = {
    "meam/in.meam": "agrees",
    "peptide/in.peptide": "refused",
    "PACKAGES/mofff/in.hkust1": "agrees",  # its angles add to the pair energy
    "tersoff/in.tersoff": "agrees",
    "crack/in.crack": "refused",
}


@pytest.mark.parametrize("name", SAMPLE)
def test_a_sample_of_lammps_s_examples(name):
    if not examples.EXAMPLES.exists():
        pytest.skip("needs Debian's lammps-examples")
    outcome = examples.judge(name)
    assert outcome.verdict == SAMPLE[name], outcome

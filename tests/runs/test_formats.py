import dataclasses
import shutil
import typing
from pathlib import Path

import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

import pyamd
from pyamd.biases import BIASES
from pyamd.methods.site_md import SiteProgress
from pyamd.runs import layout
from pyamd.runs.checkpoint import Checkpoint, Start, read_progress, read_saved
from pyamd.runs.sources import METHODS

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "folder", sorted(HERE.glob("format-*/*/")), ids=lambda path: "/".join(path.parts[-2:])
)
def test_a_released_folder_opens_whole_and_goes_on(tmp_path, folder):
    copy = Path(shutil.copytree(folder, tmp_path / "run"))
    before = pyamd.load(copy)
    events, retunings = before.events, before.summary.get("bias_retunings", 0)
    assert "Methods" in pyamd.report(copy).read_text()
    more = {"saddle": {}, "tst": {"trajectories": 12}}.get(
        before.method, {"events": len(events) + 1}
    )
    after = pyamd.resume(copy, **more)
    # The audit may find that the stored bias slows a path, and then runs that time again.
    went_back = after.summary.get("bias_retunings", 0) > retunings
    assert after.summary["status"] == "finished"
    assert after.events[: len(events)].equals(events) or (went_back and "hessian" in folder.name)
    assert all(after.summary[name] >= value for name, value in more.items())
    assert after.summary["format"] == layout.FORMAT
    assert pyamd.resume(copy).events.equals(after.events)


def test_an_older_study_keeps_the_correction_of_its_cross_check():
    run = pyamd.load(HERE / "format-2" / "run")
    plain = len(run.events) / run.summary["time"]
    assert pyamd.arrhenius(run)["rate"][0] == pytest.approx(0.6728 * plain, rel=1e-3)
    assert run.transport()["diffusion"][0] == pytest.approx(0.6728 * 3.1785e-7, rel=1e-3)
    assert "harmonic" not in str(run)


def test_a_format_2_calculator_still_sees_the_users_atoms(tmp_path):
    """Its cell is a primitive one, and it has magnetic moments and info."""

    class Spy(EMT):
        def calculate(self, atoms, *more):
            self.seen = atoms.copy()
            super().calculate(atoms, *more)

    copy = shutil.copytree(HERE / "cases" / "calculator-in-format-2", tmp_path / "run")
    assert pyamd.resume(copy, steps=10, calculator=(spy := Spy())).summary["md_steps"] == 10
    assert spy.seen.cell.array == pytest.approx(bulk("Ni", a=3.5).repeat(2).cell.array)
    assert spy.seen.get_initial_magnetic_moments().tolist() == list(range(8))
    assert spy.seen.info == {"spin": 3}


def progress_of(name):
    folder = HERE / "format-1" / name
    begun, checkpoint = read_saved(folder)
    return read_progress(folder, begun, checkpoint, METHODS[begun.method].progress_type)


def test_the_migration_keeps_what_tad_and_the_audit_had_in_the_catalogue():
    tad = progress_of("tad")
    ((kind, path),) = tad.history.catalogue.paths()
    assert tad.timeline.lines[kind.number].time == pytest.approx(tad.history.time)
    assert tad.timeline.families[path.number].sightings == path.sightings > 0
    audit = progress_of("hyper").trajectory.audit
    assert audit.bias.name == "bond" and len(audit.kinds[0].waits) == 2
    assert audit.kinds[0].learned.counts.any()


def stored_fields(kind, place, seen):
    """Each class's fields, at the first place in a file where it occurs."""
    for inner in typing.get_args(kind):
        yield from stored_fields(inner, place, seen)
    if dataclasses.is_dataclass(kind) and kind not in seen:
        seen.add(kind)
        for each in dataclasses.fields(kind):
            optional = not (each.default is each.default_factory is dataclasses.MISSING)
            yield f"{place}.{each.name}", optional
            hint = typing.get_type_hints(kind)[each.name]
            yield from stored_fields(hint, f"{place}.{each.name}", seen)


def all_stored_fields():
    roots = {"start": Start, "checkpoint": Checkpoint}
    roots |= {
        name: METHODS[name].progress_type
        for name in sorted(METHODS, key=lambda name: (name == "akmc", name))
    } | BIASES
    roots["md-sites"] = SiteProgress
    return {
        name: optional
        for root, kind in roots.items()
        for name, optional in stored_fields(kind, root, set())
    }


def test_no_stored_field_is_renamed_or_required_without_a_new_format():
    pinned = set((HERE / f"format-{layout.FORMAT}" / "fields.txt").read_text().split())
    found = all_stored_fields()
    assert not pinned - found.keys()
    added = {name for name in found.keys() - pinned if name.rpartition(".")[0] in pinned}
    assert all(found[name] for name in added)

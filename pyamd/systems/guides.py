"""Puts the user's atoms under a cheap potential, which an EAM table or a script gives."""

import contextlib
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyamd.common.errors import InputError, PyamdError
from pyamd.common.options import SystemOptions
from pyamd.engine import mpi
from pyamd.engine.model import Guide, Model
from pyamd.engine.surface import Surface
from pyamd.systems import files, structure_script, tables
from pyamd.systems.force_field import ForceField
from pyamd.systems.reading import Listener, read_model


def with_guide(
    model: Model, options: SystemOptions, folders: list[Path], listener: Listener
) -> Model:
    if not options.guide:
        return model
    try:
        path = tables.find(options.guide, folders)
        own = SystemOptions(var=options.var, prepare=False, fast=options.fast)
        donor = _read(path, model, own, listener)
        guide = _transplanted(replace(donor, source=path.name), model)
        return replace(model, guide=replace(guide, force_error=_force_error(guide, model)))
    except PyamdError as error:
        raise InputError(f"--guide: {error}") from None


def _read(path: Path, model: Model, options: SystemOptions, listener: Listener) -> Model:
    """A table, or a script with no atoms of its own, is tried on the user's."""
    field, structure = ForceField.read(path), model.structure
    if field and field.has_atoms:
        return read_model(path, options, listener)
    if field:
        opening, lines = field.opening(model.unit_style), field.lines()
    else:
        potential, present = tables.read_potential((str(path.absolute()),), []), structure.types
        first = structure.elements[present[0] - 1]
        names = [
            name if kind in present or name in potential.tables else first
            for kind, name in enumerate(structure.elements, start=1)
        ]
        if len(names) == len(potential.tables) == 1:  # another element may stand in
            names = [*potential.tables]
        opening, lines = ["units metal"], potential.lines(names)
    with tempfile.TemporaryDirectory(prefix="pyamd-") as scratch:
        box = structure.cell, structure.origin, structure.periodic
        with contextlib.chdir(scratch):
            structure_script.write_data(
                model.x, structure.ids, structure.types, *box, len(structure.elements)
            )
        opening += [structure_script.boundary_line(structure.periodic)]
        opening += [f"read_data {structure_script.DATA}", "mass * 1"]
        script = Path(scratch) / files.plain_name(path)
        script.write_text("\n".join(opening + lines))
        try:
            donor = read_model(script, options, listener)
        except PyamdError as error:
            message = re.sub(
                rf"{re.escape(str(script))}(, line \d+)?", lambda _: str(path), str(error)
            )
            raise InputError(message) from None
    return replace(donor, structure=replace(donor.structure, elements=structure.elements))


def _transplanted(donor: Model, model: Model) -> Guide:
    """The donor's force field, with the user's atoms, cell and masses."""
    ours, theirs = model.structure, donor.structure
    if not donor.plain_atoms:
        raise InputError("a guide must have atom_style atomic or charge")
    if (donor.units.seconds is None) != (model.units.seconds is None):
        raise InputError(f"it is in {donor.unit_style} units, and the system in {model.unit_style}")
    types = tuple(range(1, len(ours.elements) + 1))
    if ours.elements != theirs.elements and set(ours.elements) <= set(theirs.elements) - {"X"}:
        types = tuple(theirs.elements.index(name) + 1 for name in ours.elements)
    elif len(theirs.elements) < ours.types.max():
        raise InputError(
            f"it has {len(theirs.elements)} atom types, and the system {ours.types.max()}"
        )
    charges = tuple(float(theirs.charges[theirs.types == kind][:1].sum()) for kind in types)
    guide = Guide(donor, types, charges)
    structure = guide.structure_of(ours)
    masses = dict(zip(structure.types.tolist(), ours.masses.tolist(), strict=True))
    recipe = donor.recipe + [f"mass {kind} {mass}" for kind, mass in masses.items()]
    own = replace(
        donor,
        recipe=recipe + ["change_box all triclinic"] * bool(np.tril(ours.cell, -1).any()),
        structure=structure,
        x=model.x,
        forces=[],
        placed=[],
        reference=None,
        skip_frozen_pairs=False,
        wraps_through_vacuum=model.wraps_through_vacuum and donor.divisible,
        is_guide=True,
    )
    return replace(guide, model=own)


def _force_error(guide: Guide, model: Model) -> float:
    assert model.reference
    with contextlib.closing(Surface(guide.model, mpi.SELF)) as surface:
        theirs = surface.evaluate(model.reference.x)[1] / guide.model.units.typical_energy
    ours = model.reference.forces * model.structure.free / model.units.typical_energy
    return float(np.linalg.norm(theirs - ours) / (np.linalg.norm(ours) or 1.0))

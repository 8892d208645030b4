"""From what the user names as the system to a checked Model."""

import contextlib
import math
import os
import tempfile
from ctypes import byref, c_double, c_int
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError, PyamdError
from pyamd.common.options import SystemOptions
from pyamd.common.structure import Structure, lengths
from pyamd.common.units import UNITS
from pyamd.engine import commands, mpi, plugin
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface
from pyamd.systems import files, rules, structure_files
from pyamd.systems.script import EAM_STYLE, MOST_ATOMS, Findings, ScriptReader


def read_model(system: Any, options: SystemOptions) -> Model:
    model = _read(system, options)
    if not model.structure.mobile.any():
        raise InputError("the system has no mobile atoms: all are frozen")
    try:
        return _with_checked_forces(model, options.fast)
    except plugin.LammpsError as error:
        raise InputError(f"{model.source}: LAMMPS cannot compute its forces: {error}") from None


def read_positions(source: Any, model: Model, options: SystemOptions) -> ndarray:
    """Another configuration of the model's atoms, each at its image nearest to the model's."""
    ours = model.structure
    atoms = source
    cell: ndarray | None
    if isinstance(source, str | os.PathLike):
        text = files.read_text(Path(source))
        kind = structure_files.format_of(Path(source), text)
        atoms = structure_files.read_atoms(Path(source), text, kind) if kind else None
    if atoms is None:
        other = _read(source, replace(options, potential=()))
        x, cell, kinds = other.x, other.structure.cell, other.structure.types
        misnamed = False
    else:
        (x, cell), kinds = (
            structure_files.in_lammps_frame(atoms),
            atoms.arrays.get("type", atoms.numbers),
        )
        names = set(atoms.get_chemical_symbols())
        misnamed = (
            "type" not in atoms.arrays
            and "X" not in {*names, *ours.elements}
            and not names <= set(ours.elements)
        )
    if len(x) != len(ours):
        raise InputError(
            f"the end states differ in atoms: the first has {len(ours)}, the final {len(x)}"
        )
    if misnamed or len(set(zip(ours.types, kinds, strict=True))) > len(set(ours.types)):
        raise InputError(
            "the end states differ in atoms: their elements or types are not in the same order"
        )
    if (
        cell is not None
        and np.abs(cell - ours.cell)[ours.periodic].max(initial=0) > 1e-4 * ours.spacing
    ):
        raise InputError("the end states differ in cell")
    return model.x + ours.shortest(x - model.x)


def _read(system: Any, options: SystemOptions) -> Model:
    folders, name, text, atoms = [Path.cwd()], "the structure", "", system
    if isinstance(system, str | os.PathLike):
        path, name = Path(system), str(system)
        folders.insert(0, path.absolute().parent)
        text = files.read_text(path)
        kind = structure_files.format_of(path, text)
        if options.potential and not kind and "pair_style" in text:
            raise InputError(
                f"'{path}' is a LAMMPS script, which names its own potential: drop --potential"
            )
        atoms = structure_files.read_atoms(path, text, kind) if kind or options.potential else None
    elif not hasattr(system, "get_chemical_symbols"):
        raise InputError(f"the system must be a path or ase.Atoms, not {type(system).__name__}")
    lmp = plugin.open_lammps(mpi.SELF)
    with (
        contextlib.closing(lmp),
        tempfile.TemporaryDirectory(prefix="pyamd-") as scratch,
        contextlib.chdir(scratch),
    ):
        reader = ScriptReader(lmp, folders, check_tables=options.fast)
        for assignment in options.var:
            reader.define(assignment)
        if atoms is None:
            found = reader.read(text, name)
        else:
            try:
                found = reader.read(
                    structure_files.script_for(atoms, options.potential, folders), ""
                )
            except InputError as error:  # the user did not write the line
                message = str(error).partition("\n")[0]
                raise InputError(
                    message.split(": ", 1)[1] if message.startswith(", line") else message
                ) from None
        return _describe(lmp, found, name, options)


def _describe(lmp: Any, found: Findings, name: str, options: SystemOptions) -> Model:
    units, style = lmp.extract_global("units"), lmp.extract_global("pair_style")
    count = lmp.get_natoms() if lmp.extract_setting("box_exist") else 0
    for fault, message in (
        (count == 0, "defines no atoms"),
        (count > MOST_ATOMS, f"has {count:,} atoms, over the limit of {MOST_ATOMS:,}"),
        (style in (None, "none"), "defines no pair_style"),
        (units not in UNITS, f"is in {units} units, but pyamd takes metal, real or lj"),
        (
            lmp.extract_setting("dimension") != 3,
            "is two-dimensional, but pyamd needs three dimensions",
        ),
    ):
        if fault:
            raise InputError(f"{name} {message}")
    try:
        plugin.command(lmp, commands.SET_UP)
    except plugin.LammpsError as error:
        raise InputError(f"{name} is incomplete: {error}") from None
    if lmp.get_natoms() != count:
        raise InputError(f"{name} has atoms outside its box")
    bits, cutoff = {}, c_double()
    for group in filter(None, lmp.available_ids("group")):
        plugin.call("group_bit", lmp.lmp, group.encode(), byref(bit := c_int()))
        bits[group] = bit.value
    plugin.call("cutoff", lmp.lmp, byref(cutoff))
    structure, x = _atoms(lmp, found, bits, options.frozen, cutoff.value)
    plain = lmp.extract_global("atom_style") in ("atomic", "charge") and not any(
        "property/atom" in line for line in found.recipe
    )
    long_range = any(
        line.startswith("kspace_style") and "none" not in line for line in found.recipe
    )
    warnings = {}
    if found.cell_was_free:
        warnings["cell_not_relaxed"] = (
            "The script's barostat was set aside, so the cell is the one that it starts with. "
            "If that is not the cell that you want, write the relaxed system to a data file first."
        )
    return Model(
        source=Path(name).name,
        unit_style=units,
        recipe=found.recipe,
        files=found.files,
        forces=[commands.join(words) for words in found.forces.values()],
        set_aside=found.set_aside,
        warnings=warnings,
        group_bits=bits,
        structure=structure,
        x=x,
        cutoff=cutoff.value,
        pair_style=style,
        plain_atoms=plain,
        divisible=plain and not long_range and not found.forces,
        skin=options.skin,
        wraps_through_vacuum=not structure.anchored and not long_range and not found.forces,
        masses=tuple(lmp.numpy.extract_atom("mass")[1:].tolist()) if plain else (),
    )


def _atoms(
    lmp: Any, found: Findings, bits: dict[str, int], frozen: str | None, cutoff: float
) -> tuple[Structure, ndarray]:
    count = lmp.get_natoms()
    order = np.argsort(lmp.numpy.extract_atom("id")[:count])

    def per_atom(name: str) -> ndarray:
        return np.array(lmp.numpy.extract_atom(name)[:count])[order]

    types, groups, x = per_atom("type"), per_atom("mask"), per_atom("x")
    by_type = np.zeros(lmp.extract_setting("ntypes") + 1)
    if lmp.extract_setting("rmass_flag"):
        masses = per_atom("rmass")
    else:
        by_type = np.array(lmp.numpy.extract_atom("mass"))
        masses = by_type[types]
    if frozen is not None and frozen not in bits:
        raise InputError(
            f"--frozen: there is no group '{frozen}'. The system has: {', '.join(bits)}"
        )

    def in_any(names: list[str]) -> ndarray:
        return (groups & np.int64(sum({bits.get(name, 0) for name in names}))) != 0

    integrated = list(found.integrated.values()) or found.last_integrated or ["all"]
    mobile = in_any(integrated) & ~in_any([frozen or "frozen", *found.held.values()])
    low, high, xy, yz, xz, periodic, _ = lmp.extract_box()
    cell = np.diag(np.subtract(high, low)) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])
    molecular = bool(lmp.extract_setting("molecule_flag"))
    if molecular:  # a molecule stays in one piece
        x = x + np.array([lmp.decode_image_flags(int(flags)) for flags in per_atom("image")]) @ cell
    structure = Structure(
        ids=per_atom("id"),
        types=types,
        masses=masses,
        charges=per_atom("q") if lmp.extract_setting("q_flag") else np.zeros(count),
        groups=groups,
        mobile=mobile,
        core=np.ones(count, bool),
        cell=cell,
        origin=np.array(low),
        periodic=np.array(periodic, bool),
        spacing=1.0,
        elements=tuple(_element(mass, lmp.extract_global("units")) for mass in by_type[1:]),
        anchored=not mobile.all()
        or any(rules.TETHERS.fullmatch(words[3]) for words in found.forces.values()),
        symmetric=not found.forces and not molecular,
    )
    structure = replace(
        structure,
        spacing=_spacing(structure, x, cutoff, UNITS[lmp.extract_global("units")].seconds),
    )
    return (structure if found.forces else _with_room(structure, x, cutoff)), x


def _element(mass: float, units: str) -> str:
    from ase.data import atomic_masses, chemical_symbols

    nearest = int(np.abs(atomic_masses[1:104] - mass).argmin()) + 1
    return (
        chemical_symbols[nearest]
        if units != "lj" and abs(atomic_masses[nearest] - mass) < 0.3
        else "X"
    )


def _spacing(structure: Structure, x: ndarray, cutoff: float, seconds: float | None) -> float:
    pairs, vectors = plugin.close_pairs(structure, x, min(cutoff, 6.0 if seconds else 2.5))
    if not len(pairs):
        raise InputError("no two atoms are within the potential's range")
    distance = lengths(vectors)
    nearest = np.full(len(x), np.inf)
    np.minimum.at(nearest, pairs.ravel(), np.repeat(distance, 2))
    spacing = float(np.median(nearest[np.isfinite(nearest)]))
    closest = distance.argmin()
    if distance[closest] < max(0.25 * spacing, 0.4 if seconds else 0.1):
        first, second = structure.ids[pairs[closest]]
        raise InputError(
            f"atoms {first} and {second} overlap: they are {distance[closest]:.3g} apart"
        )
    return spacing


def _with_room(structure: Structure, x: ndarray, cutoff: float) -> Structure:
    """Open faces become fixed ones, far enough out that no vibration reaches them."""
    cell, origin = structure.cell.copy(), structure.origin.copy()
    margin = max(4 * structure.spacing, cutoff)
    if structure.rotates:
        margin += np.ptp(x[:, ~structure.periodic], axis=0).max()
    for axis in np.flatnonzero(~structure.periodic):
        across = np.linalg.inv(cell)[:, axis]
        heights, room = (x - origin) @ across, margin * np.linalg.norm(across)
        low, high = min(0, heights.min() - room), max(1, heights.max() + room)
        origin, cell[axis] = origin + low * cell[axis], (high - low) * cell[axis]
    return replace(structure, cell=cell, origin=origin)


def _with_checked_forces(model: Model, fast: bool) -> Model:
    """Adds each speed-up that gives the script's own forces on this very system."""
    structure = model.structure
    shake = (
        np.random.default_rng(1).normal(0, 0.02 * structure.spacing, model.x.shape)
        * structure.mobile[:, None]
    )

    def measure(candidate: Model) -> tuple[float, ndarray]:
        with contextlib.closing(Surface(candidate, mpi.SELF)) as surface:
            surface.use(structure, model.x)
            if candidate is model and model.forces:
                _require_conservative(surface, model.x + shake, shake)
            return surface.evaluate(model.x + shake)

    energy, forces = measure(model)
    if not math.isfinite(energy + forces.sum()):
        raise InputError(
            f"{model.source}: the energy is not finite. Do atoms overlap, or is the potential "
            "damaged?"
        )

    def agrees(candidate: Model, energy_too: bool) -> bool:
        try:
            its_energy, its_forces = measure(candidate)
        except PyamdError:
            return False
        same_energy = not energy_too or abs(its_energy - energy) <= 1e-9 * abs(energy)
        return same_energy and np.abs(its_forces - forces).max() <= 1e-8 * np.abs(forces).max()

    if not fast:
        return model
    eam = EAM_STYLE.fullmatch(model.pair_style)
    styles = ([eam[1] + "/fast"] if eam else []) + [model.pair_style + "/opt"]
    if model.pair_style.startswith("hybrid"):
        words = next(
            (line.split() for line in model.recipe[::-1] if line.startswith("pair_style")), []
        )
        styles = [word + "/fast" for word in words if word in ("eam", "eam/alloy", "eam/fs")]
    style = next(
        (style for style in styles if agrees(replace(model, faster_style=style), True)), None
    )
    model = replace(model, faster_style=style)
    skipping = replace(model, skip_frozen_pairs=True)
    pairwise = model.pair_style.startswith(
        ("lj", "morse", "buck", "born", "table", "mie", "yukawa")
    )
    return (
        skipping if pairwise and not structure.mobile.all() and agrees(skipping, False) else model
    )


def _require_conservative(surface: Surface, x: ndarray, direction: ndarray) -> None:
    step = 1e-3 * direction
    work = 2 * float(np.vdot(surface.evaluate(x)[1], step))
    drop = surface.evaluate(x - step)[0] - surface.evaluate(x + step)[0]
    if abs(work - drop) > 1e-2 * abs(work):
        raise InputError(
            "the script's fixes apply forces that have no energy, so barriers are undefined"
        )

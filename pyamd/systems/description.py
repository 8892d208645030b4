"""Takes the model from plain LAMMPS, as it stands at a script's last run. This uses LAMMPS up."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.structure import Structure
from pyamd.common.units import UNITS
from pyamd.engine import commands, plugin
from pyamd.engine.model import Model, Reference
from pyamd.systems import calculators, charges, elements, geometry, limits, rules
from pyamd.systems.configuration import Configuration
from pyamd.systems.definitions import Definitions
from pyamd.systems.fixes import Fixes, held_coordinates, take_fixes
from pyamd.systems.playback import Playback, Remarks

RECORD = "pyamd.restart"


def configuration_of(playback: Playback, name: str) -> Configuration:
    lmp = playback.lmp
    if not lmp.get_natoms():
        raise InputError(f"{name} defines no atoms")
    x, ids, types = (plugin.per_atom(lmp, each) for each in ("x", "id", "type"))
    cell, origin, periodic = plugin.box(lmp)
    return Configuration("script", x, ids, types, cell=cell, origin=origin, periodic=periodic)


def model_of(playback: Playback, remarks: Remarks, name: str) -> Model:
    lmp, definitions, options = playback.lmp, playback.definitions, playback.options
    if options.calculator:
        _make_way_for_calculator(playback, remarks, name)
    _require_supported(lmp, definitions, name)
    if not lmp.get_natoms():
        raise InputError(playback.explained(InputError(f"{name} defines no atoms")))
    count = lmp.get_natoms()
    limits.require_room(count, playback.memory)
    fixes = _fixes(playback, name)
    _add_groups(lmp, remarks.later_groups)
    try:
        plugin.command(lmp, commands.SET_UP)
    except plugin.LammpsError as error:
        raise InputError(f"{name} is incomplete: {playback.explained(error)}") from None
    if lmp.extract_setting("nlocal") != count:
        raise InputError(f"{name} has atoms outside its box")
    bits = {
        group: plugin.group_bit(lmp, group) for group in filter(None, lmp.available_ids("group"))
    }
    pair = plugin.pair_facts(lmp)
    long_range = lmp.extract_global("kspace_style") not in (None, "none")
    structure, x = _atoms(playback, fixes, bits, remarks)
    roomy = geometry.with_room(structure, x, _margin(structure, x, pair.cutoff, long_range))
    reference = _reference(lmp, structure, x, name)
    if long_range and not np.array_equal(roomy.cell, structure.cell):
        reference = replace(reference, tolerance=1e-3)
        remarks.assumed.append(
            "The open faces of the box were moved away from the atoms, which changes the "
            "long-range energy within the accuracy of kspace_style."
        )
    if fixes.charges:
        reference = replace(reference, tolerance=max(reference.tolerance, 1e-5))
        remarks.assumed.append("Charges are equilibrated at every force call, and more tightly.")
    recipe = _recipe(lmp, definitions, fixes)
    styles = [
        word for line in recipe if line.startswith("pair_style") for word in commands.split(line)
    ]
    plain = lmp.extract_global("atom_style") in ("atomic", "charge") and not fixes.properties
    return Model(
        source=Path(name).name,
        unit_style=lmp.extract_global("units"),
        recipe=recipe,
        files=definitions.files_of(recipe) | {RECORD: _record(lmp)},
        forces=[commands.join(words) for words in fixes.forces],
        set_aside=remarks.set_aside + fixes.have_prepared,
        warnings=remarks.warnings,
        group_bits=bits,
        structure=roomy,
        x=x,
        cutoff=pair.cutoff,
        pair_style=lmp.extract_global("pair_style"),
        plain_atoms=plain,
        divisible=plain and not (long_range or fixes.forces or fixes.charges),
        skin=options.skin,
        wraps_through_vacuum=bool(structure.drifts.any()) and not long_range and not fixes.forces,
        masses=tuple(lmp.numpy.extract_atom("mass")[1:].tolist()) if plain else (),
        placed=fixes.placed,
        barostat=fixes.barostat,
        reference=reference,
        tail_energy=pair.tail_energy,
        assumed=list(dict.fromkeys(remarks.assumed)),
        is_costly=bool(fixes.charges) or any(map(rules.COSTLY_STYLE.fullmatch, styles)),
    )


def refuse_unsupported(playback: Playback, name: str) -> None:
    """The faults that do not depend on where the atoms are."""
    _require_supported(playback.lmp, playback.definitions, name)
    _fixes(playback, name)


def _fixes(playback: Playback, name: str) -> Fixes:
    try:
        own_charges = bool(playback.options.calculator)
        return take_fixes(playback.lmp, playback.definitions, playback.ends_prepared, own_charges)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _make_way_for_calculator(playback: Playback, remarks: Remarks, name: str) -> None:
    """The script's force field has served to build the atoms and to name their elements."""
    lmp, definitions = playback.lmp, playback.definitions
    if not lmp.get_natoms():
        raise InputError(playback.explained(InputError(f"{name} defines no atoms")))
    if lmp.extract_global("units") == "lj":
        raise InputError(f"{name} is in lj units, but a calculator needs metal or real")
    if lmp.extract_global("nbonds") or lmp.extract_setting("rmass_flag"):
        raise InputError(f"{name} has bonds or per-atom masses, which a calculator cannot use")
    names = _elements(playback, np.array(lmp.numpy.extract_atom("mass"))[1:], remarks)
    for kind in np.unique(plugin.per_atom(lmp, "type")):
        if names[kind - 1] == "X":
            raise InputError(
                f"a calculator needs elements, but {name} does not say which type {kind} is: give "
                "it an element's mass"
            )
    if (style := lmp.extract_global("pair_style")) not in (None, "none", "pyamd/calculator"):
        remarks.set_aside.append(f"pair_style {style}")
    lines = [f"pair_style {calculators.PAIR_STYLE}", f"pair_coeff * * elements {' '.join(names)}"]
    for line in ("kspace_style none", "pair_style none", *lines):
        plugin.command(lmp, line)
    definitions.force_field = lines


def _recipe(lmp: Any, definitions: Definitions, fixes: Fixes) -> list[str]:
    recipe = definitions.opening + definitions.molecules * ("template" in definitions.atom_style)
    recipe += [f"read_restart {RECORD}", *fixes.properties]
    recipe.append("comm_modify mode single")  # pyamd's neighbour lists have one range
    recipe += [
        charges.with_room_for_bonds(line)
        for line in definitions.force_field
        if not re.match("comm_modify.*multi", line)
    ]
    recipe += map(definitions.with_stored_files, fixes.charges)
    if not lmp.extract_setting("rmass_flag"):  # reading a table sets them
        masses = lmp.numpy.extract_atom("mass")[1:].tolist()
        recipe += [f"mass {kind} {mass}" for kind, mass in enumerate(masses, start=1)]
    has_cutoff = any(re.match("comm_modify.* cutoff ", line) for line in recipe)
    if lmp.extract_setting("molecule_flag") and not has_cutoff:  # bonds need their ghosts
        pair = plugin.pair_facts(lmp)
        recipe.append(f"comm_modify cutoff {pair.cutoff + pair.skin}")
    return recipe + [commands.SET_UP] * bool(fixes.properties)


def _require_supported(lmp: Any, definitions: Definitions, name: str) -> None:
    units, style = lmp.extract_global("units"), lmp.extract_global("pair_style")
    lines = [commands.split(line) for line in definitions.force_field]
    styles = [
        style or "",
        *(word for words in lines if words[0].endswith("_style") for word in words),
    ]
    atom_style = lmp.extract_global("atom_style")
    parts = definitions.atom_style[1:] if atom_style == "hybrid" else [atom_style]
    odd_atoms = [
        each for each in parts if lmp.has_style("atom", each) and each not in rules.POINT_ATOMS
    ]
    dissipative = [each for each in styles if rules.NO_ENERGY_SURFACE.fullmatch(each)]
    for fault, message in (
        (
            lmp.extract_setting("dimension") != 3,
            "is two-dimensional, but pyamd needs three dimensions. Use dimension 3, and keep the "
            "atoms in their plane with fix setforce NULL NULL 0",
        ),
        (units not in UNITS, f"is in {units} units, but pyamd takes metal, real or lj"),
        (
            any(each.endswith("/cs") or "thole" in each for each in styles),
            f"has cores and shells: {rules.CORE_SHELL}",
        ),
        (
            odd_atoms,
            f"has atom_style {' '.join(odd_atoms[:1])}, whose particles have more than a position. "
            "pyamd needs point atoms",
        ),
        (
            dissipative,
            f"has the style {' '.join(dissipative[:1])}, whose forces depend on velocities, chance "
            "or history, so barriers are undefined",
        ),
        (style in (None, "none") and lmp.get_natoms(), "defines no pair_style"),
        (
            any(word.startswith("v_") for words in lines for word in words),
            "has a force field that depends on a variable: give its value",
        ),
        (lmp.extract_setting("tag_enable") == 0, "has no atom ids: drop atom_modify id no"),
    ):
        if fault:
            raise InputError(f"{name} {message}")


def _add_groups(lmp: Any, groups: dict[str, ndarray]) -> None:
    """Options may name a group that the script defines after its last run."""
    count = lmp.get_natoms()
    for name, ids in groups.items():
        with contextlib.suppress(plugin.LammpsError):  # there are too many
            if len(ids) and not lmp.has_id("group", name):
                plugin.command(lmp, f"group {name} empty")
                members = np.isin(lmp.numpy.extract_atom("id")[:count], ids)
                lmp.numpy.extract_atom("mask")[:count][members] |= plugin.group_bit(lmp, name)


def _atoms(
    playback: Playback, fixes: Fixes, bits: dict[str, int], remarks: Remarks
) -> tuple[Structure, ndarray]:
    lmp, frozen = playback.lmp, playback.options.frozen
    types, groups, x = (plugin.per_atom(lmp, name) for name in ("type", "mask", "x"))
    count, reduced = len(x), lmp.extract_global("units") == "lj"
    by_type = np.zeros(lmp.extract_setting("ntypes") + 1)
    if lmp.extract_setting("rmass_flag"):
        masses = plugin.per_atom(lmp, "rmass")
    else:
        by_type = np.array(lmp.numpy.extract_atom("mass"))
        masses = by_type[types]
    if frozen is not None and frozen not in bits:
        raise InputError(
            f"--frozen: there is no group '{frozen}'. The system has: {', '.join(bits)}"
        )

    def along(axes: list[bool], group: str) -> ndarray:
        return np.outer(groups & np.int64(bits.get(group, 0)) != 0, axes)

    integrated = np.full((count, 3), not fixes.integrated)
    for group, axes in fixes.integrated:
        integrated |= along(axes, group)
    held = held_coordinates(lmp, fixes)
    if fixes.integrated and (
        coasting := (plugin.per_atom(lmp, "v") * held * integrated).any(1).sum()
    ):
        remarks.assumed.append(
            f"{coasting} held atoms stay still, though the script gives them a velocity."
        )
    if any("region" in words[4:] for words in fixes.holds):
        remarks.assumed.append(
            "A region holds the atoms that are in it at the start, and no others."
        )
    free = integrated & ~held & ~along([True] * 3, frozen or "frozen")
    mobile = free.any(1)
    if not mobile.any():
        raise InputError("the system has no mobile atoms: all are frozen")
    cell, origin, periodic = plugin.box(lmp)
    molecular = bool(lmp.extract_setting("molecule_flag"))
    if (
        molecular or fixes.forces
    ):  # a molecule stays in one piece, and springs and fields see images
        images = [lmp.decode_image_flags(int(flags)) for flags in plugin.per_atom(lmp, "image")]
        x = x + (np.array(images) * periodic) @ cell
    own_charges = plugin.per_atom(lmp, "q") if lmp.extract_setting("q_flag") else np.zeros(count)
    for words in fixes.charges:
        own_charges = charges.by_type(own_charges, types, along([True], words[2])[:, 0])
    structure = Structure(
        ids=plugin.per_atom(lmp, "id"),
        types=types,
        masses=masses,
        charges=own_charges,
        groups=groups,
        mobile=mobile,
        core=np.ones(count, bool),
        cell=cell,
        origin=origin,
        periodic=periodic,
        spacing=1.0,
        elements=("X",) * len(by_type[1:])
        if reduced
        else _elements(playback, by_type[1:], remarks),
        anchored=True,
        symmetric=not fixes.forces and not molecular,
        held=None if free[mobile].all() else ~free & mobile[:, None],
    )
    cutoff = plugin.pair_facts(lmp).cutoff
    try:
        structure = replace(structure, spacing=geometry.bond_length(structure, x, cutoff, reduced))
    except InputError as error:
        bonded = "overlap" in str(error) and lmp.extract_global("nbonds")
        raise InputError(
            f"{error}. If they are one ion: {rules.CORE_SHELL}" if bonded else error
        ) from None
    pinned, tethered = ~free, np.zeros(3, bool)
    for group, axes, each_atom in fixes.tethers():
        pinned = pinned | along(axes, group) & each_atom
        tethered |= axes
    structure, whole = geometry.with_free_motions(structure, x, cutoff, pinned, tethered)
    if structure.rotates and periodic.sum() > 1:
        remarks.assumed.append("The system does not reach its images, so it is free to turn.")
    return structure, x if fixes.forces else whole


def _elements(playback: Playback, masses: ndarray, remarks: Remarks) -> tuple[str, ...]:
    definitions = playback.definitions
    names = elements.of_force_field(definitions.force_field, definitions.files, len(masses))
    guessed = {k: elements.by_mass(masses[k]) for k, name in enumerate(names) if name is None}
    if said := [f"type {k + 1} is {name}" for k, name in guessed.items() if name]:
        remarks.assumed.append(f"By mass, {', '.join(said[:12])}. That only labels the atoms.")
    return tuple(name or guessed[k] or "X" for k, name in enumerate(names))


def _margin(structure: Structure, x: ndarray, cutoff: float, long_range: bool) -> float:
    """Far enough that no vibration reaches a face. The box is part of a long-range model."""
    margin = structure.spacing if long_range else max(4 * structure.spacing, cutoff)
    if structure.rotates and not structure.periodic.all():
        margin += np.ptp(x[:, ~structure.periodic], axis=0).max()
    return margin


def _reference(lmp: Any, structure: Structure, x: ndarray, name: str) -> Reference:
    shake = np.random.default_rng(1).normal(0, 0.01 * structure.spacing, x.shape) * structure.free
    # An atom may lie on an open face, so those near one move away from it.
    heights = (x - structure.origin) @ structure.inverse_cell
    depths = np.minimum(heights, 1 - heights) * structure.cell.diagonal()
    near = (depths < 0.1 * structure.spacing) & ~structure.periodic
    shake = np.where(near, np.abs(shake) * np.sign(0.5 - heights), shake)
    order = np.argsort(lmp.numpy.extract_atom("id")[: len(x)])
    lmp.numpy.extract_atom("x")[order] += shake
    tail = plugin.pair_facts(lmp).tail_energy  # it changes with a shrink-wrapped box
    forces, energy = plugin.forces(lmp), lmp.get_thermo("pe")
    energy += tail - plugin.pair_facts(lmp).tail_energy
    if len(forces) != len(x):
        raise InputError(f"{name} has atoms on a face of its box, which LAMMPS loses as they move")
    if not np.isfinite(energy + forces.sum()):
        raise InputError(
            f"{name}: the energy is not finite. Do atoms overlap, or is the potential damaged?"
        )
    return Reference(x + shake, energy, forces)


def _record(lmp: Any) -> bytes:
    """LAMMPS's own file of the atoms, bonds and groups. The positions in it are not used."""
    (cell, origin, _), x = plugin.box(lmp), lmp.numpy.extract_atom("x")[: lmp.get_natoms()]
    # Reading it back loses an atom that rounding puts on a face.
    x[:] = origin + np.clip((x - origin) @ np.linalg.inv(cell), 1e-9, 1 - 1e-9) @ cell
    plugin.command(lmp, f"write_restart {RECORD} noinit")
    return Path(RECORD).read_bytes()

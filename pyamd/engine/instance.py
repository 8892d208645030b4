"""One LAMMPS instance that holds the model, and whichever structure is in use."""

import re
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Structure
from pyamd.engine import commands, mpi, plugin
from pyamd.engine.calculator import Bridge
from pyamd.engine.model import PAIR_TABLE, Model

MOBILE, FROZEN, WATCHED, BIASED = "pyamd_mobile", "pyamd_frozen", "pyamd_watched", "pyamd_biased"
HELD = ("pyamd_held_x", "pyamd_held_y", "pyamd_held_z")
LARGE = 20_000  # atoms
BRIEF_SKIN = 0.4  # bond lengths, for so few force calls that building the lists is their main cost
REBUILD_IN_TIME = "neigh_modify every 1 delay 0 check yes once no"


class Instance:
    def __init__(
        self, model: Model, comm: mpi.Comm, skins: tuple[float, float, float], *arguments: str
    ) -> None:
        """`skins` are in bond lengths: for the fast EAM styles, which drop far pairs cheaply, for
        others, and at most in a large cell, whose lists fill the memory.
        """
        self.model = model
        self.comm = comm
        self.lmp = plugin.open_lammps(comm, *arguments)
        self.held_groups = HELD if model.structure.held is not None else ()
        groups = (MOBILE, FROZEN, WATCHED, BIASED, *self.held_groups)
        with model.beside_files():
            self.run(*model.recipe, *(f"group {name} empty" for name in groups))
            self._use_faster_style()
        self.call("require_map")
        for each in model.placed:
            self.run(each.lattice)
            self.call("command_in_box", each.text.encode(), each.low.copy(), each.high.copy())
        if model.forces:  # the box cannot change until the fixes have taken their restart data
            self.run(commands.SET_UP)
        self._skin = skins[not model.has_fast_eam]
        self._large_skin = skins[2]
        self.run(
            "atom_modify sort 0 0",
            REBUILD_IN_TIME,
            "thermo_style custom step",
            "thermo_modify norm no lost error",
            "thermo 0",
            "timer off",
        )
        self.bits = {name: plugin.group_bit(self.lmp, name) for name in groups}
        self.structure: Structure | None = None
        self.bridge = Bridge(model) if model.calculator else None
        self.use(model.structure, model.x)
        for axis, name in enumerate(self.held_groups):
            parts = ["0" if each == axis else "NULL" for each in range(3)]
            self.run(f"fix {name} {name} setforce {' '.join(parts)}")
        self.call("count_fix_energies")
        if self.bridge:
            self.call("calculate_with", self.bridge.function)
        else:
            self.run("fix pyamd_count all pyamd/count" + " guide" * model.is_guide)

    def run(self, *lines: str) -> None:
        for line in lines:
            plugin.command(self.lmp, line)

    def call(self, name: str, *arguments: Any) -> None:
        plugin.call(name, self.lmp.lmp, *arguments)

    def set_up_without_forces(self) -> None:
        """LAMMPS's own styles compute them all the same."""
        if self.bridge:
            self.bridge.is_idle = True
        self.run(commands.SET_UP)
        if self.bridge:
            self.bridge.is_idle = False

    def close(self) -> None:
        self.lmp.close()

    def use(self, structure: Structure, x: ndarray, *, briefly: bool = False) -> bool:
        """Whether the structure is a new one, after which a run with set-up must follow."""
        old, self.structure = self.structure, structure
        if structure is old:
            return False
        if self.bridge:
            self.bridge.use(structure)
        skin = min(self._skin, self._large_skin) if len(x) > LARGE else self._skin
        skin = min(skin, BRIEF_SKIN) if briefly else skin
        self.run(f"neighbor {self.model.skin or skin * self.model.structure.spacing} bin")
        # A spring's anchor stays with its atom, so with fixes only the atoms that differ are made.
        staying = (old or self.model.structure).ids[: None if self.model.placed else 0]
        new = ~np.isin(structure.ids, staying)
        renew = self.model.plain_atoms and not (
            old is not None
            and np.array_equal(old.ids, structure.ids)
            and np.array_equal(old.types, structure.types)
        )
        if renew:
            self._delete_all_but(structure.ids[~new])
        if old is None or not np.array_equal(old.cell, structure.cell):
            self._set_cell(structure)
        if renew and new.any():
            inside = structure.origin + structure.cell.sum(0) / 2
            wrapped = inside + structure.shortest(x[new] - inside)
            ids, types = structure.ids[new].tolist(), structure.types[new].tolist()
            self.lmp.create_atoms(len(ids), ids, types, wrapped.ravel().tolist())
            if self.lmp.get_natoms() != len(x):
                raise plugin.LammpsError("an atom is outside the box")
        masks = structure.groups | np.where(structure.mobile, self.bits[MOBILE], self.bits[FROZEN])
        if structure.held is not None:
            masks = masks | structure.held @ np.array([self.bits[name] for name in HELD])
        self._set_per_atom("mask", masks)
        if self.lmp.extract_setting("q_flag"):
            self._set_per_atom("q", structure.charges)
        self.place(x)
        return True

    def place(self, x: ndarray, v: ndarray | None = None) -> None:
        self.call("place", plugin.doubles(x), None if v is None else plugin.doubles(v))

    def set_group(self, name: str, members: ndarray) -> None:
        if count := self.lmp.extract_setting("nlocal"):
            mask = self.lmp.numpy.extract_atom("mask")[:count]
            mask[:] = np.where(
                members[self._owned(count)], mask | self.bits[name], mask & ~self.bits[name]
            )

    def exclude_frozen_pairs(self, exclude: bool) -> None:
        """LAMMPS can only drop all exclusions, so the script's own are then given again."""
        if exclude:
            return self.run(f"neigh_modify exclude group {FROZEN} {FROZEN}")
        own = [line for line in self.model.recipe if re.match("neigh_modify .*exclude", line)]
        return self.run("neigh_modify exclude none", *own, REBUILD_IN_TIME)

    def _owned(self, count: int) -> ndarray:
        assert self.structure is not None
        return np.searchsorted(self.structure.ids, self.lmp.numpy.extract_atom("id")[:count])

    def _set_per_atom(self, name: str, values: ndarray) -> None:
        if count := self.lmp.extract_setting("nlocal"):
            self.lmp.numpy.extract_atom(name)[:count] = values[self._owned(count)]

    def _set_cell(self, structure: Structure) -> None:
        cell, low = structure.cell, structure.origin
        faces = ["fp"[bool(each or self.model.wraps_through_vacuum)] for each in structure.periodic]
        words = ["change_box all boundary", *faces]
        words += [
            f"{name} final {low[axis]} {low[axis] + cell[axis, axis]}"
            for axis, name in enumerate("xyz")
        ]
        if self.lmp.extract_setting("triclinic"):
            words.append(f"xy final {cell[1, 0]} xz final {cell[2, 0]} yz final {cell[2, 1]}")
        self.run(" ".join([*words, "remap units box"]))

    def _delete_all_but(self, ids: ndarray) -> None:
        if count := self.lmp.extract_setting("nlocal"):
            leaving = ~np.isin(self.lmp.numpy.extract_atom("id")[:count], ids)
            mask, bit = self.lmp.numpy.extract_atom("mask")[:count], np.int32(self.bits[BIASED])
            mask[:] = np.where(leaving, mask | bit, mask & ~bit)
        self.run(f"delete_atoms group {BIASED} compress no")

    def _use_faster_style(self) -> None:
        style = self.model.faster_style
        lines = [commands.split(line) for line in self.model.recipe if line.startswith("pair_")]
        starts = [place for place, words in enumerate(lines) if words[0] == "pair_style"]
        if style is None:
            return
        if not starts:
            raise plugin.LammpsError("the pair style comes from a restart file")
        first, *rest = lines[starts[-1] :]
        if self.model.has_pair_table:
            names = (f"type{k + 1}" for k in range(len(self.model.masses)))
            first, rest = ["pair_style", style], [["pair_coeff", "*", "*", PAIR_TABLE, *names]]
        masses = np.array(self.lmp.numpy.extract_atom("mass"))
        faster = [style, "frozen", FROZEN] if style.endswith("/fast") else [style]
        hybrid = first[1].startswith("hybrid")
        place = first.index(style.rpartition("/")[0]) if hybrid else 1
        rest = [
            [style if hybrid and word == first[place] else word for word in words] for words in rest
        ]
        first[place : place + 1] = faster
        self.run(
            "pair_style none",
            commands.join(first),
            *map(commands.join, rest),
        )
        # Reading an EAM table resets the masses.
        self.run(*(f"mass {kind} {mass}" for kind, mass in enumerate(masses) if kind))

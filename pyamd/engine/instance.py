"""One LAMMPS instance that holds the model, and whichever structure is in use."""

from ctypes import byref, c_int
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Structure
from pyamd.engine import commands, mpi, plugin
from pyamd.engine.model import Model

MOBILE, FROZEN, WATCHED, BIASED = "pyamd_mobile", "pyamd_frozen", "pyamd_watched", "pyamd_biased"


class Instance:
    def __init__(
        self, model: Model, comm: mpi.Comm, skins: tuple[float, float], *arguments: str
    ) -> None:
        """`skins` are in bond lengths: for the fast EAM styles, which drop far pairs cheaply, and
        for others.
        """
        self.model = model
        self.lmp = plugin.open_lammps(comm, *arguments)
        with model.beside_files():
            self.run(
                *model.recipe,
                *(f"group {name} empty" for name in (MOBILE, FROZEN, WATCHED, BIASED)),
            )
            self._use_faster_style()
        skin = skins[not (model.faster_style or "").endswith("/fast")] * model.structure.spacing
        self.run(
            "atom_modify sort 0 0",
            f"neighbor {model.skin or skin} bin",
            "neigh_modify every 1 delay 0 check yes once no",
            "thermo_style custom step",
            "thermo_modify norm no lost error",
            "thermo 0",
            "timer off",
        )
        self.bits = {name: self._bit(name) for name in (MOBILE, FROZEN, WATCHED, BIASED)}
        self.structure: Structure | None = None
        self.use(model.structure, model.x)
        self.run(*model.forces)
        self.call("count_fix_energies")

    def run(self, *lines: str) -> None:
        for line in lines:
            plugin.command(self.lmp, line)

    def call(self, name: str, *arguments: Any) -> None:
        plugin.call(name, self.lmp.lmp, *arguments)

    def close(self) -> None:
        self.lmp.close()

    def use(self, structure: Structure, x: ndarray) -> bool:
        """Whether the structure is a new one, after which a run with set-up must follow."""
        old, self.structure = self.structure, structure
        if structure is old:
            return False
        same_atoms = (
            old is not None
            and np.array_equal(old.ids, structure.ids)
            and np.array_equal(old.types, structure.types)
        )
        # The ids that create_atoms gives depend on the rank count, so the script's atoms go too.
        renew = self.model.plain_atoms and not same_atoms
        if renew:
            self.run("delete_atoms group all compress no")
        if old is None or not np.array_equal(old.cell, structure.cell):
            self._set_cell(structure)
        if renew:
            inside = structure.origin + structure.cell.sum(0) / 2
            wrapped = inside + structure.shortest(x - inside)
            self.lmp.create_atoms(
                len(x), structure.ids.tolist(), structure.types.tolist(), wrapped.ravel().tolist()
            )
            if self.lmp.get_natoms() != len(x):
                raise plugin.LammpsError("an atom is outside the box")
        self._set_per_atom(
            "mask",
            structure.groups | np.where(structure.mobile, self.bits[MOBILE], self.bits[FROZEN]),
        )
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

    def _bit(self, name: str) -> int:
        self.call("group_bit", name.encode(), byref(bit := c_int()))
        return bit.value

    def _use_faster_style(self) -> None:
        style = self.model.faster_style
        lines = [commands.split(line) for line in self.model.recipe if line.startswith("pair_")]
        starts = [place for place, words in enumerate(lines) if words[0] == "pair_style"]
        if style is None:
            return
        if not starts:
            raise plugin.LammpsError("the pair style comes from a restart file")
        first, *rest = lines[starts[-1] :]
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

"""Calculators for the tests. The EAM one is fast, and plain pyamd has the same potential."""

import ctypes
import os
import signal

import numpy as np
from ase.build import add_adsorbate, bulk, fcc100
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

from pyamd.engine import mpi, plugin


def vacancy(cells=3, symbol="Cu", a=3.615):
    atoms = bulk(symbol, a=a, cubic=True).repeat(cells)
    del atoms[0]
    return atoms


def adatom(symbol, a, size, frozen_layers):
    slab = fcc100(symbol, size, a=a, vacuum=6.0)
    slab.set_constraint(FixAtoms(range(size[0] * size[1] * frozen_layers)))
    add_adsorbate(slab, symbol, 0.45 * a, "hollow")
    return slab


class Eam(Calculator):
    """For one element in an upright cell. It may round, add noise, or fail at a given call."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, table="Cu_u3.eam", kind=float, noise=0.0, fails=None, scale=1.0):
        super().__init__()
        self.table, self.kind, self.noise, self.fails, self.scale = table, kind, noise, fails, scale
        self.calls, self.lmp, self.random = 0, None, np.random.default_rng(1)

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        self.calls += 1
        if self.lmp is None or {"numbers", "cell"} & set(system_changes):
            self._build(atoms)
        x = atoms.positions.astype(self.kind).astype(float) % atoms.cell.lengths()
        self.lmp.scatter_atoms("x", 1, 3, x.ctypes.data_as(ctypes.POINTER(ctypes.c_double)))
        forces = plugin.forces(self.lmp) + self.random.normal(0, self.noise, x.shape)
        self.results = {
            "energy": self.kind(self.scale * self.lmp.get_thermo("pe")),
            "forces": (self.scale * forces).astype(self.kind),
        }
        if self.fails and self.calls >= self.fails[1]:
            if self.fails[0] == "raise":
                raise RuntimeError("out of {GPU} memory")
            if self.fails[0] == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            self.results["forces"][3, 1] = np.nan

    def _build(self, atoms):
        if self.lmp:
            self.lmp.close()
        self.lmp = plugin.open_lammps(mpi.SELF)
        self.lmp.commands_string(f"""
            units metal
            atom_modify map array sort 0 0
            region box block {" ".join(f"0 {edge}" for edge in atoms.cell.lengths())}
            create_box 1 box
            create_atoms 1 random {len(atoms)} 1 NULL
            pair_style eam
            pair_coeff 1 1 {plugin.POTENTIALS / self.table}
            neighbor 0 bin
        """)


class BatchedEam(Eam):
    """It runs out of memory on more than so many images."""

    def __init__(self, most=1000, **options):
        super().__init__(**options)
        self.most, self.batches = most, []

    def calculate_many(self, images):
        if len(images) > self.most:
            raise MemoryError
        self.batches.append(len(images))
        forces = [(self.get_forces(each), self.results["energy"]) for each in images]
        return [each[::-1] for each in forces]


def emt():
    return EMT()


def eam():
    """FAILS=HOW,CALL,RANK makes it fail."""
    how, call, rank = os.environ.get("FAILS", ",0,-1").split(",")
    return Eam(fails=(how, int(call)) if int(rank) == mpi.WORLD.rank else None)

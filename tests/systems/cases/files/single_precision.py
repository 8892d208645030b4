"""Mishin's Cu with a constant energy for each atom. `single` rounds it to single precision."""

from pathlib import Path

import lammps
import numpy as np
from ase.calculators.calculator import Calculator
from ase.calculators.lammpslib import LAMMPSlib

TABLE = Path(lammps.__file__).parent / "share/lammps/potentials/Cu_mishin1.eam.alloy"


class Shifted(Calculator):
    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        self.inner = LAMMPSlib(
            lmpcmds=["pair_style eam/alloy", f"pair_coeff * * {TABLE} Cu"], keep_alive=True
        )

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        atoms = atoms.copy()
        atoms.calc = self.inner
        total = float(self.kind(atoms.get_potential_energy() - 5000.0 * len(atoms)))
        self.results = {
            "energy": total,
            "free_energy": total,
            "forces": atoms.get_forces().astype(self.kind),
        }


def single():
    return Shifted(np.float32)


def double():
    return Shifted(np.float64)

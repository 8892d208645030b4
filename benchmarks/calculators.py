"""What pyamd adds to the calls of an ASE calculator."""

import time

import numpy as np
from ase.build import bulk
from ase.calculators.calculator import Calculator

import pyamd
from benchmarks import tools


class Springs(Calculator):
    """Next to free. It times itself."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, sites):
        super().__init__()
        self.sites, self.marks, self.seconds = sites.copy(), [], 0.0

    def calculate(self, atoms, *more):
        began = time.process_time()
        self.marks.append((began, self.seconds))
        super().calculate(atoms, *more)
        way = atoms.positions - self.sites
        self.results = {"energy": 2 * np.vdot(way, way), "forces": -4 * way}
        self.seconds += time.process_time() - began


def calculator_overhead():
    atoms = bulk("Fe", cubic=True).repeat(5)
    springs = Springs(atoms.positions)
    pyamd.md(atoms, 300, tools.scratch(), steps=5000, calculator=springs)
    whole, own = np.subtract(springs.marks[-1], springs.marks[-4501]) / 4500 * 1e3
    yield "ms that pyamd adds to a calculator's call, on 250 atoms", whole - own, "≤ 0.2"

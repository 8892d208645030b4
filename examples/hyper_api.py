"""Hyperdynamics of an Ag adatom, from an ASE structure and an EAM table.

Usage: python examples/hyper_api.py FOLDER
"""

import sys

from ase.build import add_adsorbate, fcc100
from ase.constraints import FixAtoms

import pyamd

slab = fcc100("Ag", (4, 4, 4), a=4.09, vacuum=8)
slab.set_constraint(FixAtoms(mask=slab.get_tags() > 2))
add_adsorbate(slab, "Ag", 1.9, "hollow")

run = pyamd.hyper(slab, 550, sys.argv[1], potential="Ag_u3.eam", timestep="5fs", events=3, seed=1)
print(run)
print(run.events[["time", "barrier", "boost"]])

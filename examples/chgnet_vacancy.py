"""A vacancy in Cu with CHGNet, a universal machine-learned potential: its barrier and its D.

Needs `pip install chgnet`, with PyTorch. Usage: python examples/chgnet_vacancy.py FOLDER
"""

import sys

from ase.build import bulk
from chgnet.model.dynamics import CHGNetCalculator

import pyamd

atoms = bulk("Cu", a=3.62, cubic=True).repeat(2)
del atoms[0]
atoms.calc = CHGNetCalculator(use_device="cpu")
run = pyamd.akmc(atoms, 600, sys.argv[1], events=500, guide="Cu_mishin1.eam.alloy", seed=1)
print(run, run.table("paths"), run.transport(), sep="\n")

"""python -m validation.universal_potential compares a barrier under CHGNet with ASE's own band.

It needs the chgnet package, with PyTorch.
"""

import subprocess
import sys
import tempfile

import numpy as np
from ase.build import bulk
from ase.mep import NEB
from ase.optimize import BFGS, FIRE
from chgnet.model.dynamics import CHGNetCalculator

import pyamd
from validation.fingerprint import ROOT

calculator = CHGNetCalculator(use_device="cpu")
start = bulk("Cu", a=3.62, cubic=True).repeat(2)
del start[0]
end = start.copy()
end.positions[np.linalg.norm(end.positions, axis=1).argmin()] = 0
for each in (start, end):
    each.calc = calculator
    BFGS(each, logfile=None).run(2e-3)
images = [start, *(start.copy() for _ in range(3)), end]
for each in images:
    each.calc = calculator
band = NEB(images, climb=True, method="improvedtangent", allow_shared_calculator=True)
band.interpolate()
FIRE(band, logfile=None).run(5e-3, 300)
theirs = max(each.get_potential_energy() for each in images) - start.get_potential_energy()
with tempfile.TemporaryDirectory() as scratch:
    example = ROOT / "examples" / "chgnet_vacancy.py"
    subprocess.run([sys.executable, example, f"{scratch}/run"], check=True)
    ours = pyamd.load(f"{scratch}/run").events["barrier"].median()
print(f"The barrier is {ours:.4f} eV, and {theirs:.4f} eV by ASE's band.")
sys.exit(bool(abs(ours - theirs) > 0.01))

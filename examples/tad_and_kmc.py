"""TAD for an Ag adatom at 400 K, then kinetic Monte Carlo on its catalogue at 300 K.

Usage: python examples/tad_and_kmc.py FOLDER
"""

import sys
from pathlib import Path

import pyamd

system, folder = Path(__file__).parent.parent / "inputs" / "ag100.lmp", Path(sys.argv[1])
run = pyamd.tad(system, 400, folder / "tad", t_high=700, timestep="5fs", events=10, seed=1)
print(run)
print(run.table("paths")[["barrier", "prefactor", "images", "sightings"]])
print(pyamd.kmc(run, 300, folder / "kmc", events=10_000).diffusion())

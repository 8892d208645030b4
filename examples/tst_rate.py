"""The exact hop rate of a Rh adatom at 300 K, where it hops about once in two hours.

Usage: python examples/tst_rate.py FOLDER
"""

import sys
from pathlib import Path

import pyamd

system = Path(__file__).parent.parent / "inputs" / "rh100.lmp"
run = pyamd.tst(
    system, 300, sys.argv[1], atom=129, timestep="5fs", trajectories=100, precision=0.15, seed=1
)
print(run)
print(run.table("final_states"))

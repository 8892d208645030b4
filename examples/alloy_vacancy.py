"""A vacancy in a random Cu-Ni alloy at 800 K: which atoms does it exchange with?

Usage: python examples/alloy_vacancy.py FOLDER [EVENTS]
"""

import sys
from pathlib import Path

import numpy as np

import pyamd

system = Path(__file__).parent.parent / "inputs" / "cuni_vacancy.lmp"
run = pyamd.akmc(
    system, 800, sys.argv[1], events=int((sys.argv[2:] or [200])[0]), harmonic=True, seed=1
)
print(run)
states = (run.state(event) for event in run.events["event"])
jumpers = [
    atoms.symbols[np.searchsorted(atoms.arrays["id"], atoms.info["moved_ids"][0])]
    for atoms in states
]
print(run.events.assign(jumper=jumpers).groupby("jumper")["barrier"].agg(["count", "mean", "std"]))

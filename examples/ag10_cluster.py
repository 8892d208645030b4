"""Voter's 10-atom Ag cluster on Ag(111) at 300 K, under the Hessian bias.

His h = 0.3 and a = 0.4 eV overfill the wells of this potential: docs/examples.md shows how.

Usage: python examples/ag10_cluster.py FOLDER [SECONDS]
"""

import sys
from pathlib import Path

import pyamd

run = pyamd.hyper(
    Path(__file__).parent.parent / "inputs" / "ag10_111.lmp",
    300,
    sys.argv[1],
    bias="hessian",
    h=0.2,
    d=0.46,
    a=0.2,
    gap=0.2,
    damping="0.5ps",
    timestep="4fs",
    time="221us",
    wall_time=sys.argv[2] if len(sys.argv) > 2 else "1h",
    seed=1,
)
print(run)
print(run.mechanisms().to_string())

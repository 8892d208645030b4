"""Voter's 10-atom Ag cluster on Ag(111) at 300 K, with his Hessian bias.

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
    h=0.3,
    d=0.46,
    a=0.4,
    gap=0.2,
    damping="0.5ps",
    time="221us",
    wall_time=sys.argv[2] if len(sys.argv) > 2 else "1h",
    seed=1,
)
print(run)
print(run.mechanisms().to_string())

"""Grows Cu on Cu(100) at 40 K and 5,000 monolayers a second.

Usage: python examples/film_growth.py FOLDER ANGLE [SECONDS]
"""

import sys
from pathlib import Path

import pyamd

run = pyamd.tad(
    Path(__file__).parent.parent / "inputs" / "cu100_growth.lmp",
    40,
    sys.argv[1],
    t_high=400,
    timestep="4fs",
    neb="serial",
    deposit="Cu",
    flux=5000,
    angle=sys.argv[2],
    coverage=7,
    wall_time=sys.argv[3] if len(sys.argv) > 3 else "1h",
    seed=1,
)
print(run)

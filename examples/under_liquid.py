"""Parallel replicas of an Ag adatom under a liquid. Only the silver defines the state.

Usage: mpiexec -n 2 python examples/under_liquid.py FOLDER [EVENTS]
"""

import sys
from pathlib import Path

from mpi4py import MPI

import pyamd

run = pyamd.parrep(
    Path(__file__).parent.parent / "inputs" / "ag100_liquid.lmp",
    600,
    sys.argv[1],
    timestep="5fs",
    state_group="silver",
    replicas=8,
    events=sys.argv[2] if len(sys.argv) > 2 else 30,
    seed=1,
)
if MPI.COMM_WORLD.rank == 0:
    print(run)

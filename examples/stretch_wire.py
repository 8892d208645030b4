"""Stretches a Cu wire at 300 K until it yields. The strain follows the replicas' summed clock.

Usage: python examples/stretch_wire.py FOLDER [STRAIN_PER_SECOND]
"""

import sys
from pathlib import Path

import pyamd

rate = float(sys.argv[2]) if len(sys.argv) > 2 else 5e7
run = pyamd.parrep(
    Path(__file__).parent.parent / "inputs" / "cu_wire.lmp",
    300,
    sys.argv[1],
    timestep="5fs",
    replicas=4,
    check_every=800,
    strain_rate={"z": rate},
    events=1,
    seed=1,
)
print(run)
print(f"The wire yields at a strain of {run.events['time'][0] * 1e-12 * rate:.3f}")

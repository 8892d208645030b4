"""The diffusion coefficient of a cluster of five vacancies in Fe at 323 K.

Usage: python examples/vacancy_cluster.py FOLDER [SECONDS]
"""

import sys
from pathlib import Path

import pyamd

system = Path(__file__).parent.parent / "inputs" / "fe_five_vacancies.lmp"
run = pyamd.akmc(
    system, 323, sys.argv[1], wall_time=(sys.argv[2:] or ["15min"])[0], harmonic=True, seed=1
)
print(run)
net = run.transport().set_index("what").loc["net"]
# The cluster's centre moves a fifth as far as all the atoms together.
print(f"D of the cluster: {net['diffusion'] / 25 * 1e-8:.2g} m²/s, {net['note']}")
print(run.lifetimes().head().to_string())
pyamd.report(run)

"""Fifty vacancies in Fe gather into clusters at 323 K.

Usage: python examples/vacancy_clustering.py FOLDER [SECONDS]
"""

import sys
from pathlib import Path

import pyamd

system = Path(__file__).parent.parent / "inputs" / "fe_many_vacancies.lmp"
run = pyamd.akmc(
    system, 323, sys.argv[1], wall_time=(sys.argv[2:] or ["1h"])[0], harmonic=True, seed=1
)
print(run)
print(run.evolution()[["time", "vacancies", "vacancy_clustered", "vacancy_mean_size"]].to_string())
pyamd.report(run)

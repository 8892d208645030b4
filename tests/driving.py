"""Small systems, and pyamd as a user runs it."""

import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from plain_lammps import BIN, INPUTS

from pyamd.common.options import SystemOptions
from pyamd.common.structure import Move
from pyamd.engine import mpi
from pyamd.engine.surface import Surface
from pyamd.states.quench import Quencher
from pyamd.systems.reading import read_model

AG = INPUTS / "ag100.lmp"
AG_HOP = np.array([2.045, 2.045, 0])
# A strong bias on a warm surface gives an event every few thousand steps.
QUICK = {"temperature": 600, "timestep": "5fs", "strength": 0.35, "q": 0.3, "seed": 1}
QUICK_FLAGS = "-T 600 --timestep 5fs --strength 0.35 --q 0.3 --seed 1".split()

VACANCY = """
    units metal
    lattice fcc 3.615
    region box block 0 {cells} 0 {cells} 0 {cells}
    create_box 1 box
    create_atoms 1 box
    group gone id 1
    delete_atoms group gone compress no
    pair_style eam/alloy
    pair_coeff * * Cu_mishin1.eam.alloy Cu
"""
# Saves ten times a second, so that a kill often lands in the middle of a save.
HASTY = (
    "import pyamd.runs.runner as r, pyamd.cli.main as m; r.SAVE_EVERY = r.SHOW_EVERY = 0.1; "
    "m.main()"
)


def cli(*words, ranks=0, **options):
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks else []
    command = list(map(str, [*launcher, BIN / "pyamd", *words]))
    return subprocess.run(command, capture_output=True, text=True, timeout=250, **options)


def launch(*words, hasty=False, **options):
    program = [sys.executable, "-c", HASTY] if hasty else [BIN / "pyamd"]
    return subprocess.Popen(
        [*program, *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def paths(run):
    return pd.read_csv(run.path / "paths.csv")


def codes(run):
    return [warning["code"] for warning in run.summary["warnings"]]


def script(folder, text, name="in.system"):
    (folder / name).write_text(text)
    return folder / name


def relaxed(system, **options):
    model = read_model(system, SystemOptions(**options))
    quencher = Quencher(Surface(model, mpi.SELF))
    return quencher, quencher.ground(model.structure, model.x)


def moved(quencher, state, displacements):
    """The minimum after the atoms, by index, are displaced; and the move that leads there."""
    x = state.x.copy()
    for atom, vector in displacements.items():
        x[atom] += vector
    end = quencher.ground(state.structure, x)
    return end, Move.of(state.structure.displacement(state.x, end.x), state.structure.spacing)


def hop_into_vacancy(state):
    """For VACANCY, whose empty site is the origin."""
    offsets = state.structure.shortest(state.x)
    atom = int(np.linalg.norm(offsets, axis=1).argmin())
    return {atom: -offsets[atom]}

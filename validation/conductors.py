"""md with no quench on a fast conductor, beside the mean-square displacement in plain LAMMPS."""

import math
from pathlib import Path

import numpy as np
from lammps import lammps

import pyamd
from validation.rows import Row, scratch, shown
from validation.vacancies import agrees

SYSTEM, TEMPERATURE, PICOSECONDS = Path(__file__).with_name("ceria.lmp"), 2000, 1600
LAG, BATCHES = 10, 16  # ps; D is the growth from that lag to twice that


def direct():
    """Oxygen's tracer D and the net D, each with its error, from a frame every picosecond."""
    lmp, frames = lammps(cmdargs="-screen none -log none".split()), []
    lmp.file(str(SYSTEM))
    lmp.commands_string(f"""
        atom_modify sort 0 0
        reset_timestep 0
        timestep 0.004
        velocity all create {2 * TEMPERATURE} 1 mom yes
        fix move all nve
        fix bath all langevin {TEMPERATURE} {TEMPERATURE} 2 1 zero yes
        compute places all property/atom xu yu zu
        fix mean all ave/atom 5 50 250 c_places[*]
        run 1000
    """)
    for _ in range(PICOSECONDS):
        lmp.command("run 250 pre no post no")
        frames.append(lmp.numpy.extract_fix("mean", 1, 2)[: lmp.get_natoms()].copy())
    x, is_oxygen = np.array(frames), lmp.numpy.extract_atom("q")[: lmp.get_natoms()] < 0
    x = x[:, is_oxygen] - x[:, ~is_oxygen].mean(1, keepdims=True)
    for track in (x, x.sum(1, keepdims=True)):
        short, long = (((track[k:] - track[:-k]) ** 2).sum(2).mean(1) for k in (LAG, 2 * LAG))
        growth = (long - (short[:-LAG] + short[LAG:]) / 2) / (6 * LAG)
        means = [each.mean() for each in np.array_split(growth, BATCHES)]
        yield np.mean(means), np.std(means, ddof=1) / math.sqrt(BATCHES)


def conductor():
    options = {"quench": False, "timestep": 0.004, "time": PICOSECONDS, "seed": 1}
    table = pyamd.md(SYSTEM, TEMPERATURE, scratch(), **options).transport().set_index("what")
    for what, theirs in zip(("O", "net"), direct(), strict=True):
        value, error = table.loc[what, ["diffusion", "sampling_error"]]
        ours = value, value * error
        texts = f"doped ceria, 2,000 K: D, {what}", shown(theirs), shown(ours)
        yield Row(*texts, "within 2σ", agrees(ours, theirs))

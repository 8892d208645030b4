"""The temperature and energy drift in single and double precision."""

import math
import re

import numpy as np
from scipy import stats

from pyamd.engine import mpi, plugin
from validation.fingerprint import ROOT
from validation.rows import Row

SYSTEMS = {"cuni_vacancy": 800, "fe_vacancy": 600, "ni_hydrogen": 400}
BLOCKS, SAMPLES, STEPS, TIMESTEP = 20, 50, 100, 0.001


def sampled(lmp, quantity):
    """The mean of each block."""
    values = []
    for _ in range(BLOCKS * SAMPLES):
        lmp.command(f"run {STEPS} pre no post no")
        values.append(lmp.get_thermo(quantity))
    return np.reshape(values, (BLOCKS, SAMPLES)).mean(1)


def measure(name, keyword):
    """Under a thermostat, and then without: each with its standard error."""
    script = (ROOT / "inputs" / f"{name}.lmp").read_text()
    script = re.sub(r"pair_style +\S+", rf"\g<0>/fast {keyword}", script)
    temperature = SYSTEMS[name]
    lmp = plugin.open_lammps(mpi.SELF)
    lmp.commands_string(f"""
        shell putenv LAMMPS_POTENTIALS={plugin.POTENTIALS}
        variable n index 4
        {script}
        neigh_modify delay 0
        timestep {TIMESTEP}
        velocity all create {2 * temperature} 1
        fix move all nve
        fix bath all langevin {temperature} {temperature} 1 1 zero yes
        thermo_style custom temp etotal
        run 5000 post no
    """)
    temperatures = sampled(lmp, "temp")
    lmp.commands_string("unfix bath\nrun 0 post no")
    energies = sampled(lmp, "etotal") / lmp.get_natoms()
    drifts = 1e6 * np.diff(energies) / (SAMPLES * STEPS * TIMESTEP / 1000)  # µeV per atom and ns
    return [(each.mean(), stats.sem(each)) for each in (temperatures, drifts)]


def single_precision():
    for name, temperature in SYSTEMS.items():
        pairs = zip(measure(name, ""), measure(name, "single"), strict=True)
        for what, (double, single) in zip(("K", "drift"), pairs, strict=True):
            holds = abs(single[0] - double[0]) < 3 * math.hypot(single[1], double[1])
            theirs, ours = ("{:.1f} ± {:.1f}".format(*each) for each in (double, single))
            what = f"{name}, {temperature} K: {what} in single precision"
            yield Row(what, f"{theirs}, double", ours, "within 3σ", holds)

"""The surrogate's walk in CuNi, beside Monte Carlo with swaps and a walk with no surrogate."""

import math

import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from lammps import lammps

import pyamd
from pyamd.engine import mpi
from pyamd.engine.surface import Surface
from pyamd.runs.checkpoint import read_start
from validation.rows import Row, near, scratch
from validation.transport import BOLTZMANN, INPUTS
from validation.vacancies import agrees

SYSTEM, TEMPERATURE = INPUTS / "cuni_vacancy.lmp", 800


def mean_and_error(values):
    means = [np.mean(each) for each in np.array_split(values, 10)]
    return np.mean(means), np.std(means, ddof=1) / math.sqrt(len(means))


def order(x, types, cell):
    """Warren and Cowley's parameter."""
    own, other = types[np.array(neighbor_list("ij", Atoms(positions=x, cell=cell, pbc=True), 3.05))]
    return 1 - (other[own == 1] == 2).mean() / (types == 2).mean()


def order_by_swaps(samples=120):
    """By plain LAMMPS: MD, with swaps of unlike atoms in between."""
    lmp = lammps(cmdargs="-screen none -log none -suffix opt".split())
    lmp.file(str(SYSTEM))
    lmp.commands_string(f"""
        timestep 0.005
        velocity all create {2 * TEMPERATURE} 1
        fix move all nve
        fix bath all langevin {TEMPERATURE} {TEMPERATURE} 1 1 zero yes
        fix swap all atom/swap 20 50 1 {TEMPERATURE} types 1 2
        run 4000
    """)
    for _ in range(samples):
        lmp.command("run 300 post no")
        x, types = (np.array(lmp.gather_atoms(*each)) for each in (("x", 1, 3), ("type", 0, 1)))
        yield order(x.reshape(-1, 3), types, lmp.extract_box()[1])


def order_at_rest(run, samples=400):
    """The same by swaps between relaxed states, which leaves out all vibration."""
    model, random = read_start(run.path).model, np.random.default_rng(1)
    surface, types, kt = Surface(model, mpi.SELF), model.structure.types, TEMPERATURE * BOLTZMANN
    surface.use(model.structure, model.x)
    x, energy, _ = surface.minimise(model.x)
    for attempt in range(-2000, 100 * samples):
        pair, swapped = [random.choice(np.flatnonzero(types == e)) for e in (1, 2)], x.copy()
        swapped[pair] = x[pair[::-1]]
        swapped, new, _ = surface.minimise(swapped, tolerance=surface.tolerance(100))
        if new - energy < kt * random.exponential():
            x, energy = swapped, new
        if attempt >= 0 and attempt % 100 == 0:
            yield order(x, types, model.structure.cell)


def surrogate():
    options = {"harmonic": True, "seed": 1}
    learned = pyamd.akmc(SYSTEM, TEMPERATURE, scratch(), wall_time=120, **options)
    course = learned.evolution()
    ours = mean_and_error(course.query("time > 0.1 * time.max()")["order_Cu_Ni"].to_numpy())
    for how, values in (("with MD", order_by_swaps()), ("at rest", order_at_rest(learned))):
        theirs = mean_and_error([*values])
        texts = (f"{mean:.4f} ± {error:.4f}" for mean, error in (theirs, ours))
        yield Row(f"CuNi: order, beside swaps {how}", *texts, "within 2σ", agrees(ours, theirs))
    # One catalogue gives both the same correction for the atoms that a Hessian leaves out.
    options |= {"potential": "CuNi.eam.alloy", "catalogue": str(learned.path)}
    ordered = learned.state(learned.summary["events"])
    exact = pyamd.akmc(ordered, TEMPERATURE, scratch(), events=5000, surrogate=False, **options)
    ours, theirs = (each.transport().set_index("what") for each in (learned, exact))
    for name in ("Cu", "Ni"):
        value, error = theirs.loc[name, ["diffusion", "sampling_error"]]
        pair = (value, value * error), ours["diffusion"][name]
        yield near(f"its tracer D of {name}", "with no surrogate", *pair, 0.15)
    yield near("its rate", "the same", exact.summary["rate"], learned.summary["rate"], 0.15)

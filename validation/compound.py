"""The paths of a vacancy in B2 CoAl, from many seeds and from two starts."""

import math

import numpy as np

import pyamd
from validation.fingerprint import ROOT
from validation.rows import below, scratch

# By bands on stock LAMMPS forces: the three ways out of the ground state, and from the state after
# two jumps the one over the top of the six-jump cycle.
BARRIERS = 1.895, 2.036, 2.153, 2.371 - 1.563


def compound(seeds=20):
    """On harmonic rates, so that the D's differ only by their paths and their walks."""
    system, lacking, found = ROOT / "tests" / "physics" / "coal.lmp", 0, []
    for seed in range(1, seeds + 1):
        start = {"jumps": 2 * (seed % 2)}
        run = pyamd.akmc(system, 900, scratch(), events=600, seed=seed, var=start, harmonic=True)
        known = run.table("paths")["lowest_barrier"]
        lacking += any(abs(known - each).min() > 0.005 for each in BARRIERS)
        found.append(run.transport().set_index("what"))
    yield below(f"CoAl, {seeds} seeds and both starts: runs that lack a path", "bands", lacking, 1)
    net = [table.loc["net", "diffusion"] for table in found]
    yield below("the largest net D over the smallest", "", max(net) / min(net), 1.1)
    for element, reference in (("Co", 7e-13), ("Al", 1.3e-13)):
        rows = [table.loc[element] for table in found]
        middle = np.median([each["diffusion"] for each in rows if not each["bound"]] or [reference])
        missed = sum(not each["diffusion_low"] <= middle <= each["diffusion_high"] for each in rows)
        what = f"intervals of {element}'s D that miss their median, {middle:.2g}"
        bounds = sum(each["bound"] for each in rows)
        yield below(f"{what} ({bounds} are bounds)", "", int(missed), math.ceil(0.2 * seeds))

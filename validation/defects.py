"""akmc beside direct MD, for defects whose barriers MD can reach."""

import math

import numpy as np

import pyamd
from validation.fingerprint import ROOT
from validation.rows import PER_SECOND, below, near, rate_of, scratch

INPUTS = ROOT / "inputs"


def defects():
    for what, name, temperature in (
        ("a dumbbell in Fe", "fe_interstitial", 400),
        ("H in Ni", "ni_hydrogen", 700),
    ):
        given = INPUTS / f"{name}.lmp", temperature
        ours = rate_of(pyamd.akmc(*given, scratch(), events=1000, seed=1).summary)
        direct = rate_of(pyamd.md(*given, scratch(), events=60, seed=1).summary)
        yield near(f"{what}, {temperature} K: akmc", "pyamd md", direct, ours, 1, PER_SECOND)


def alloy_dumbbell(temperature=100, escapes=16):
    """No two of its states are alike, so both leave the same one, many times."""
    walk = pyamd.akmc(
        INPUTS / "cuni_dumbbell.lmp", temperature, scratch(), harmonic=True, events=2, seed=1
    )
    start = walk.state(int(walk.events["barrier"].between(0.04, 0.06).argmax()))
    potential = pyamd.info()["potentials"] + "/CuNi.eam.alloy"
    ways = pyamd.saddle(start, output=scratch(), potential=potential, max_barrier=0.25)
    paths, kt = ways.table("paths"), 8.617343e-5 * temperature
    ours = (paths["images"] * paths["prefactor"] * np.exp(-paths["barrier"] / kt)).sum()
    runs = (
        pyamd.md(start, temperature, scratch(), seed=k, potential=potential, events=1)
        for k in range(escapes)
    )
    direct = escapes / sum(run.events["time"][0] for run in runs)
    what = f"one state of a dumbbell in CuNi, {temperature} K: harmonic rate"
    yield near(what, "pyamd md", (direct, direct / math.sqrt(escapes)), ours, 1, PER_SECOND)


def costly_vacancy():
    system = INPUTS / "ta_snap_vacancy.lmp"
    walk = pyamd.akmc(system, 1000, scratch(), harmonic=True, events=1, seed=1)
    band = pyamd.saddle(system, walk.state(1), scratch()).summary
    for name, margin in (("barrier", 0.01), ("prefactor", 0.3)):
        what = f"a vacancy in Ta with SNAP: akmc's {name}"
        yield near(what, "a band", band[name], walk.events[name][0], margin)


def costly_walk():
    system = INPUTS / "ta_snap_vacancy.lmp"
    for what, guide, most in (("", None, 15_000), (", with an EAM guide", "CuTa.eam.alloy", 3_000)):
        walk = pyamd.akmc(system, 1000, scratch(), events=100, guide=guide, seed=1)
        what = f"a vacancy in Ta with SNAP: force calls for 100 hops{what}"
        yield below(what, "", walk.summary["force_calls"], most)

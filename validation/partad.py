"""What an event of partad costs, and a film beside akmc's."""

import ase.io
import numpy as np
from ase.neighborlist import neighbor_list
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import pyamd
from validation.fingerprint import ROOT
from validation.rows import Row, below, scratch

INPUTS = ROOT / "inputs"
FILM = {"deposit": "Cu", "flux": 5000, "coverage": 0.5, "timestep": "5fs", "var": {"n": 12}}


def partad_cost():
    run = pyamd.partad(INPUTS / "ag100_large.lmp", 350, scratch(), t_high=650, events=40, seed=1)
    each = run.summary["cpu_seconds"] / run.summary["events"]
    yield below("ag100_large, 350 K from 650 K: CPU seconds for an event of partad", "", each, 30)


def islands(run, substrate):
    """Groups of deposited atoms that touch."""
    atoms = ase.io.read(run.path / "film.extxyz", parallel=False)
    film = atoms[atoms.positions[:, 2] > substrate + 0.9]
    pairs = neighbor_list("ij", film, 3.0)
    return connected_components(coo_array((np.ones(len(pairs[0])), pairs), (len(film),) * 2))[0]


def partad_film():
    """Cu(100) at 77 K, as in Shim et al. (2007). Both get the same arrivals."""
    system, counts = INPUTS / "cu100_growth.lmp", []
    for method, more in ((pyamd.partad, {"t_high": 400}), (pyamd.akmc, {"harmonic": True})):
        run = method(system, 77, scratch(), seed=1, **FILM, **more)
        counts.append(islands(run, run.state(0).positions[:, 2].max()))
    holds = abs(counts[0] - counts[1]) <= 2 * np.sqrt(sum(counts))
    what = "half a monolayer on Cu(100), 77 K: islands by partad"
    yield Row(what, f"{counts[1]}, pyamd akmc", str(counts[0]), "within 2σ", holds)

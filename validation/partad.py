"""python -m validation.partad [cost | film]: what an event costs, and a film beside akmc's."""

import sys
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase.neighborlist import neighbor_list
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import pyamd
from validation.fingerprint import ROOT

INPUTS = ROOT / "inputs"
FILM = {"deposit": "Cu", "flux": 5000, "coverage": 0.5, "timestep": "5fs", "var": {"n": 12}}


def cost(folder):
    run = pyamd.partad(INPUTS / "ag100_large.lmp", 350, folder, t_high=650, events=40, seed=1)
    each = run.summary["cpu_seconds"] / run.summary["events"]
    print(run, f"{each:.1f} CPU seconds for each event", sep="\n")
    return each <= 30


def islands(run, substrate):
    """Groups of deposited atoms that touch."""
    atoms = ase.io.read(run.path / "film.extxyz", parallel=False)
    film = atoms[atoms.positions[:, 2] > substrate + 0.9]
    pairs = neighbor_list("ij", film, 3.0)
    return connected_components(coo_array((np.ones(len(pairs[0])), pairs), (len(film),) * 2))[0]


def film(folder):
    """Cu(100) at 77 K, as in Shim et al. (2007). Both get the same arrivals."""
    system, counts = INPUTS / "cu100_growth.lmp", []
    for method, more in ((pyamd.partad, {"t_high": 400}), (pyamd.akmc, {})):
        run = method(system, 77, folder / method.__name__, seed=1, **FILM, **more)
        counts.append(islands(run, run.state(0).positions[:, 2].max()))
        print(
            run, f"{counts[-1]} islands, on {run.summary.get('subpatches')}", sep="\n", flush=True
        )
    return abs(counts[0] - counts[1]) <= 2 * np.sqrt(sum(counts))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        chosen = sys.argv[1:] or ["cost", "film"]
        verdicts = [globals()[name](Path(scratch) / name) for name in chosen]
    sys.exit(not all(verdicts))

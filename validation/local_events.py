"""akmc in an alloy, beside saddles and Hessians of the whole cell.

    python -m validation.local_events [STATES]

At states that are sampled from a walk, the rates that akmc holds are compared with those of
`pyamd saddle --final` for each jump, which uses no template, patch or local Hessian.
"""

import math
import sys
import tempfile
from pathlib import Path

import numpy as np

import pyamd
from pyamd.catalogue.discovery import Searches
from pyamd.common.structure import Move, lengths
from pyamd.engine import mpi
from pyamd.engine.surface import Surface
from pyamd.methods.local_events import open_events
from pyamd.runs.checkpoint import read_progress, read_saved
from pyamd.runs.sources import METHODS
from pyamd.saddles.search import SaddleFinder
from pyamd.states.quench import Quencher

SYSTEM = Path(__file__).parent.parent / "inputs" / "cuni_vacancy.lmp"
TEMPERATURE = 800


def whole_cell_jumps(finder, state):
    """The barrier and prefactor of each of the vacancy's twelve neighbours, by atom."""
    structure = state.structure
    half = structure.cell[0, 0] / round(structure.cell[0, 0] / 3.57) / 2
    shift = np.median((state.x + half / 2) % half - half / 2, axis=0)
    count = round(structure.cell[0, 0] / half)
    taken = {tuple(each) for each in np.rint((state.x - shift) / half).astype(int) % count}
    (site,) = (
        each for each in np.ndindex(*[count] * 3) if sum(each) % 2 == 0 and each not in taken
    )
    ways, found = structure.shortest(shift + half * np.array(site) - state.x), {}
    for atom in np.argsort(lengths(ways))[:12]:
        saddle = finder.find(state, Move(np.array([atom]), ways[[atom]]), whole=True)
        found[int(atom)] = saddle.barrier, saddle.spectrum.prefactor
    return found


def akmc_jumps(surface, state, catalogue, kt):
    _, refiner = open_events(surface, state, catalogue, kt, 1, Searches())
    exits = refiner.exits
    refiner.find_barriers([each for atom in np.flatnonzero(exits.rates) for each in exits.of(atom)])
    for each in exits.known():
        refiner.find_prefactor(each)
    return {each.atom: (each.rated.barrier, each.rated.prefactor) for each in exits.known()}


def main(states, hops_between=50):
    with tempfile.TemporaryDirectory() as folder:
        run = pyamd.akmc(SYSTEM, TEMPERATURE, folder, events=states * hops_between, seed=1)
        begun, checkpoint = read_saved(run.path)
        catalogue = read_progress(run.path, checkpoint, METHODS["akmc"].progress_type).catalogue
        events = range(hops_between, states * hops_between + 1, hops_between)
        samples = [run.state(event) for event in events]
    model = begun.model
    surface, kt = Surface(model, mpi.SELF), model.units.boltzmann * TEMPERATURE
    finder, rows = SaddleFinder(surface, print, 400), []
    for atoms in samples:
        state = Quencher(surface).settle(model.structure, atoms.positions)
        theirs = whole_cell_jumps(finder, state)
        ours = akmc_jumps(surface, state, catalogue, kt)
        totals = [sum(nu * math.exp(-e / kt) for e, nu in each.values()) for each in (ours, theirs)]
        worst = max(abs(ours[atom][0] - theirs[atom][0]) for atom in ours.keys() & theirs.keys())
        drift = atoms.get_potential_energy() - state.energy
        rows.append(
            (len(theirs.keys() - ours.keys()), worst, totals[0] / totals[1] - 1, abs(drift))
        )
        print(
            "missing {}, barriers {:.2g} eV, rate {:+.1%}, energy {:.2g} eV".format(*rows[-1]),
            flush=True,
        )
    missing, barriers, rates, drifts = np.abs(rows).T
    print(
        f"{states} states: {missing.sum():.0f} jumps missing, "
        f"barriers within {barriers.max():.2g} eV, "
        f"rates within {rates.mean():.1%} on average, energies within {drifts.max():.2g} eV"
    )
    return missing.any() or barriers.max() > 0.01 or rates.mean() > 0.15 or drifts.max() > 0.005


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]) if sys.argv[1:] else 20)))

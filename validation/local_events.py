"""akmc in an alloy, beside saddles and Hessians of the whole cell.

At states that are sampled from a walk, the rates that akmc holds are compared with those of
`pyamd saddle --final` for each jump, which uses no template, volume or local Hessian.
"""

import math
import sys
from pathlib import Path

import numpy as np

import pyamd
from pyamd.catalogue.service import CatalogueService
from pyamd.common.structure import Move, lengths
from pyamd.engine import mpi
from pyamd.engine.pool import Pool
from pyamd.engine.surface import Surface
from pyamd.runs.checkpoint import read_progress, read_saved
from pyamd.runs.sources import METHODS
from pyamd.saddles.band_search import BandSearch, NoSaddle
from pyamd.states.quench import Quencher
from validation.rows import below, scratch

INPUTS = Path(__file__).parent.parent / "inputs"


def vacancy_jumps(state):
    """Of its twelve neighbours."""
    structure = state.structure
    half = structure.cell[0, 0] / round(structure.cell[0, 0] / 3.57) / 2
    shift = np.median((state.x + half / 2) % half - half / 2, axis=0)
    count = round(structure.cell[0, 0] / half)
    taken = {tuple(each) for each in np.rint((state.x - shift) / half).astype(int) % count}
    (site,) = (
        each for each in np.ndindex(*[count] * 3) if sum(each) % 2 == 0 and each not in taken
    )
    ways = structure.shortest(shift + half * np.array(site) - state.x)
    return [Move(np.array([atom]), ways[[atom]]) for atom in np.argsort(lengths(ways))[:12]]


def dumbbell_jumps(state):
    """Each of its atoms pairs up with one of four neighbours, along a new axis."""
    apart = state.structure.shortest(state.x - state.x[:, None])
    distance = lengths(apart) + 9 * np.eye(len(state.x))
    one = int(np.exp(-3 * distance).sum(1).argmax())
    pair, jumps = (one, int(distance[one].argmin())), []
    for atom, partner in (pair, pair[::-1]):
        arm = apart[partner, atom] / 2
        for other in [each for each in np.argsort(distance[atom]) if each != partner][:4]:
            site = arm + apart[atom, other]
            turned = site - arm * (site @ arm) / (arm @ arm)
            turned *= lengths(arm) / lengths(turned)
            ways = np.array([apart[atom, other] - 1.15 * turned, 0.85 * turned, arm])
            jumps.append(Move(np.array([atom, other, partner]), ways))
    return jumps


CASES = {"vacancy": (vacancy_jumps, 800, 50, 20), "dumbbell": (dumbbell_jumps, 250, 4, 5)}


def whole_cell_jumps(finder, state, jumps):
    """The saddle, barrier and prefactor of each jump's first leg."""
    found = []
    for jump in jumps:
        try:
            saddle = finder.find(state, jump, whole=True)
        except NoSaddle as reason:  # as where its end is no minimum
            print(f"no reference for the jump of atom {jump.atoms[0]}: {reason}", file=sys.stderr)
            continue
        if not any(is_same(saddle.x, other[0]) for other in found):
            found.append((saddle.x, saddle.barrier, saddle.spectrum.prefactor))
    return found


def is_same(one, other):
    return lengths(one - other - (one - other).mean(0)).max() < 0.15


def akmc_jumps(surface, state, catalogue, kt):
    service = CatalogueService(catalogue, BandSearch(surface, print, 0), Pool(mpi.SELF), kt, 1)
    exits = service.exits(state)
    refiner, table, place = exits.refiner, exits.table, exits.current.placed
    list(exits.searcher.explore())
    refiner.find_barriers([each for atom in np.flatnonzero(table.rates) for each in table.of(atom)])
    while left := [each for each in table.known() if not each.is_whole]:
        for each in left:
            refiner.work_out(each)
    return [
        (
            place(each.refined.saddle, each.atom, each.rotation).applied_to(state.x),
            each.refined.barrier,
            each.refined.prefactor,
        )
        for each in table.known()
    ]


def alloy_events():
    for case in CASES:
        yield from _compared(case)


def _compared(case):
    jumps_of, temperature, hops_between, states = CASES[case]
    system, last = INPUTS / f"cuni_{case}.lmp", states * hops_between
    run = pyamd.akmc(system, temperature, scratch(), harmonic=True, events=last, seed=1)
    begun, checkpoint = read_saved(run.path)
    progress = read_progress(run.path, begun, checkpoint, METHODS["akmc"].progress_type)
    catalogue = progress.history.catalogue
    samples = [run.state(event) for event in range(hops_between, last + 1, hops_between)]
    model = begun.model
    surface, kt = Surface(model, mpi.SELF), model.units.boltzmann * temperature
    finder, rows = BandSearch(surface, lambda *_: None, 400), []
    for atoms in samples:
        state = Quencher(surface).settle(model.structure, atoms.positions)
        theirs = whole_cell_jumps(finder, state, jumps_of(state))
        ours = akmc_jumps(surface, state, catalogue, kt)
        totals = [sum(nu * math.exp(-e / kt) for _, e, nu in each) for each in (ours, theirs)]
        misses = [
            min((abs(own - barrier) for at, own, _ in ours if is_same(at, x)), default=math.nan)
            for x, barrier, _ in theirs
        ]
        drift = atoms.get_potential_energy() - state.energy
        rows.append(
            (np.isnan(misses).sum(), np.nanmax(misses), totals[0] / totals[1] - 1, abs(drift))
        )
    missing, barriers, rates, drifts = np.abs(rows).T
    source = "bands in the whole cell"
    what = f"a {case} in CuNi, {states} states of a walk: jumps that akmc lacks"
    yield below(what, source, missing.sum(), 1)
    yield below("its worst barrier, off by meV", source, 1e3 * barriers.max(), 10)
    yield below("its worst energy, off by meV", "a fresh minimisation", 1e3 * drifts.max(), 5)
    # A dumbbell has pairs on the table's cutoff, which spoil the reference's prefactors.
    if case == "vacancy":
        yield below("its escape rates, off on average by", source, rates.mean(), 0.15)

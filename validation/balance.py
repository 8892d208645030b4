"""Detailed balance of akmc's hops in an alloy, against one large Hessian at each end."""

import math

import numpy as np

from pyamd.catalogue.service import CatalogueService
from pyamd.common.options import SystemOptions
from pyamd.common.structure import Move
from pyamd.engine import mpi
from pyamd.engine.surface import Surface
from pyamd.saddles.hessian import Hessian
from pyamd.states import regions
from pyamd.states.quench import Quencher
from pyamd.systems.reading import read_model
from validation.fingerprint import ROOT
from validation.rows import below

KT, HOPS, ATOMS = 8.617333e-5 * 800, 8, 450


def free_energy(quencher, structure, x, atoms):
    """Harmonic, in kT, of the whole cell's minimum with those atoms vibrating."""
    state = quencher.settle(structure, x)
    matrix = Hessian(quencher.surface, state.x, atoms).matrix
    return state.energy / KT + np.linalg.slogdet(matrix)[1] / 2


def misses(cells):
    """For each hop, the logarithm of its rate over its reverse's, less that of equilibrium."""
    model = read_model(ROOT / "inputs" / "cuni_vacancy.lmp", SystemOptions(var=(f"n={cells}",)))
    quencher, structure = Quencher(Surface(model, mpi.SELF)), model.structure
    service = CatalogueService.on_one_rank(Surface(model, mpi.SELF, 1.2), KT, 1)
    exits, random = service.exits(quencher.ground(structure, model.x)), np.random.default_rng(1)
    for _ in range(HOPS):
        list(exits.searcher.explore())
        exits.refiner.find_barriers(ways := exits.candidates(exits.lowest_barrier() + 0.3))
        exits.refiner.work_out(hop := random.choice([each for each in ways if each.exists]))
        before, forward, move = exits.current.x.copy(), hop.rate, exits.as_known(hop).end
        exits.refiner.take(hop)
        list(exits.searcher.explore())
        backs = exits.table.leading_to(Move(move.atoms, -move.vectors), keep=True)
        back = next(each for each in backs if exits.refiner.work_out(each))
        middle = before[move.atoms[:1]] + move.vectors[:1] / 2
        atoms = np.sort(regions.distance_to(structure, before, middle).argsort()[:ATOMS])
        start, end = (free_energy(quencher, structure, x, atoms) for x in (before, exits.current.x))
        yield math.log(forward / back.rate) + end - start


def detailed_balance():
    for cells in (5, 20):
        what = f"CuNi with {4 * cells**3 - 1:,} atoms: a hop over its reverse, off equilibrium by"
        found = np.abs(list(misses(cells)))
        yield below(what, f"worst of {HOPS}", math.expm1(found.max()), 0.05)

"""pyamd's solver for transport on ideal lattices with given rates, where the answer is known."""

import numpy as np
from ase.build import bulk

from pyamd.catalogue.catalogue import Catalogue
from pyamd.common.structure import Move, State, Structure, lengths
from pyamd.common.units import UNITS
from pyamd.kinetics.network import Edge, KindGraph
from pyamd.kinetics.solution import Solver
from pyamd.theory.lattice import Box
from validation.rows import below

# Montet, Phys. Rev. B 7, 650 (1973). Of hcp, the mean of the two directions.
CORRELATION_FACTORS = {"fcc": 0.781451, "bcc": 0.727194, "sc": 0.653109, "diamond": 0.5}
CORRELATION_FACTORS["hcp"] = 0.78128


def crystal(name, cells):
    if name == "hcp":
        return bulk("Cu", name, a=1.0, covera=(8 / 3) ** 0.5).repeat((cells, cells, cells * 5 // 8))
    return bulk("Cu", name, a=1.0, cubic=True).repeat(cells)


def solved(atoms, rate, has_solute=False):
    """For one vacancy. `rate` is given where it is and where it goes, as seen from the solute."""
    sites, count = atoms.positions, len(atoms) - 1
    bond = atoms.get_distances(0, range(1, count + 1), mic=True).min()
    types, ones = np.r_[[1] * (count - 1), 1 + has_solute], np.ones(count, int)
    structure = Structure(
        *(np.arange(count) + 1, types, 1.0 * ones, 0.0 * ones, ones, ones > 0, ones > 0),
        *(atoms.cell.array, np.zeros(3), atoms.pbc, bond, ("Cu", "Ni"), False, True),
    )
    kinds = Catalogue()

    def locate(x):
        """By the distance of the pair first, which spares trying every kind."""
        state = State(structure, x, has_solute * float(lengths(apart(vacancy(x), x))))
        return kinds.locate(state, UNITS["lj"])

    def vacancy(x):
        taken = Box.of(structure).nearest(x, sites, 0.3 * bond)[0]
        return sites[np.setdiff1d(np.arange(count + 1), taken)[0]]

    def apart(point, x):
        return structure.shortest(point - x[-1])

    def edges_of(kind):
        x, hole, edges = kind.state.x, vacancy(kind.state.x), []
        ways = structure.shortest(hole - x)
        for atom in np.flatnonzero(lengths(ways) < 1.01 * bond):
            move = Move(np.array([atom]), ways[[atom]])
            own = rate(apart(hole, x), apart(x[atom], x))
            edges.append(Edge(0, own, move, locate(move.applied_to(x)), 0.0))
        return edges

    graph = KindGraph(locate(sites[1:].copy()).kind, edges_of, 1.0)
    while kind := _unexplored(graph):
        graph.add(kind)
    return Solver(graph, *graph.network()).solution()


def _unexplored(graph):
    ends = (edge.end.kind for edges in graph.edges.values() for edge in edges)
    return next((kind for kind in ends if kind not in graph.edges), None)


def correlation_factor(name, cells):
    atoms = crystal(name, cells)
    found = solved(atoms, lambda *_: 1.0).diffusion
    return found["Cu"].sum(0).trace() * (len(atoms) - 1) / found["net"].sum(0).trace()


def five_frequencies(rates, cells):
    """A solute's D over a²c, and its drag ratio."""
    w0, w1, w2, w3, w4 = rates

    def rate(start, end):
        near, onto = lengths(start) < 0.8, lengths(end) < 0.8
        return (
            w2 if not lengths(end) > 0.1 else (w1 if onto else w3) if near else (w4 if onto else w0)
        )

    atoms = crystal("fcc", cells)
    found = solved(atoms, rate, has_solute=True)
    concentration = found.pair["free_share"] / len(atoms)
    onsager = found.onsager.sum(0)
    return found.diffusion["Ni"].sum(0).trace() / 3 / concentration, -onsager[1].sum() / onsager[
        1, 1
    ]


# Rates w0 to w4, the solute's D over a²c and the drag ratio, by Trinkle's onsager 1.4.
FIVE_FREQUENCIES = [
    ((1, 1, 1, 1, 1), 0.781451, -1.279670),
    ((1, 2, 5, 0.5, 1.5), 5.819786, -0.089252),
    ((1, 10, 5, 0.1, 1), 33.614685, 0.920534),
]
CELLS = {"fcc": 4, "bcc": 5, "sc": 6, "diamond": 3, "hcp": 5}


def by_onsager_package(rates):
    """The same two numbers for the infinite lattice. It needs `pip install onsager`."""
    from onsager import OnsagerCalc, crystal

    w0, w1, w2, w3, w4 = rates
    fcc = crystal.Crystal.FCC(1.0)
    model = OnsagerCalc.VacancyMediated(fcc, 0, fcc.sitelist(0), fcc.jumpnetwork(0, 0.8), 1)
    binding, (jumps, _) = w4 / w3, model.omegalist(1)
    around = [max(lengths(a.dx), lengths(b.dx)) < 0.8 for a, b in jumps]
    given = {"preV": [1.0], "preS": [1.0], "preSV": [binding], "preT0": [w0]}
    given |= {"preT1": [binding * (w1 if each else w3) for each in around], "preT2": [binding * w2]}
    given = {name: np.array(each, float) for name, each in given.items()}
    given |= {"ene" + name[3:]: 0 * each for name, each in given.items()}
    _, own, mixed, _ = model.Lij(*model.preene2betafree(1.0, **given))
    return own[0, 0], mixed[0, 0] / own[0, 0]


def solver():
    for name, exact in CORRELATION_FACTORS.items():
        what = f"correlation factor, {name}, {len(crystal(name, CELLS[name]))} sites"
        miss = abs(correlation_factor(name, CELLS[name]) / exact - 1)
        yield below(f"{what}, off by", f"{exact}", miss, 0.005)
    random = np.exp(np.random.default_rng(1).uniform(-2, 2, (10, 4)))
    alloys = [((1, *each), *by_onsager_package((1, *each))) for each in random]
    for what, cases, most in (("three", FIVE_FREQUENCIES, 0.005), ("ten random", alloys, 0.01)):
        found = np.array([five_frequencies(rates, 6) for rates, *_ in cases])
        exact, what = np.array([each[1:] for each in cases]), f"{what} five-frequency alloys"
        misses = np.abs(found / exact - 1).max(0)
        for part, miss in zip(("the solute's D", "drag ratio"), misses, strict=True):
            yield below(f"{what}, 864 sites: {part}, at worst off by", "onsager", miss, most)

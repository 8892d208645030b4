"""A vacancy's hops in an alloy, as sums over clusters, and the plugin's walk on those."""

import math

import numpy as np
import pytest
from ase.build import bulk

from pyamd.common.structure import lengths
from pyamd.engine.lattice_walk import LatticeWalk
from pyamd.theory.cluster_expansion import ClusterExpansion
from pyamd.theory.lattice import Box, Lattice
from pyamd.theory.regression import Regression
from pyamd.theory.stencil import Stencil

CRYSTALS = {
    "fcc": bulk("Cu", "fcc", a=2**0.5, cubic=True).repeat(4),
    "bcc": bulk("Cu", "bcc", a=2 / 3**0.5, cubic=True).repeat(5),
    "hcp": bulk("Cu", "hcp", a=1.0, covera=1.59).repeat((6, 6, 4)),
}


def lattice_of(atoms):
    box = Box(np.array(atoms.cell), atoms.pbc, 1.0)
    return Lattice.under(box, atoms.positions, np.ones(len(atoms), int))


class Alloy:
    """Random, with the vacancy on the first site."""

    def __init__(self, crystal, count):
        self.lattice, self.random = lattice_of(CRYSTALS[crystal]), np.random.default_rng(1)
        self.stencil = Stencil.of(self.lattice)
        self.expansion = ClusterExpansion(self.stencil, count)
        self.adjacent, self.basis = self.stencil.adjacent(self.lattice)
        self.species, self.hole = self.random.integers(count, size=len(self.basis)), 0

    def entries(self):
        basis, sites = self.basis[self.hole], self.lattice.sites
        around = self.lattice.box.nearest(sites[self.hole] + self.stencil.points[basis], sites, 0.1)
        return self.expansion.entries(basis, np.append(0, self.species[around[0][1:]]))

    def hop(self, direction):
        """Gives the direction back."""
        start, self.hole = self.hole, self.adjacent[self.hole, direction]
        self.species[start] = self.species[self.hole]
        return self.adjacent[self.hole].tolist().index(start)

    def energy(self):
        """Of a pair model: each bond between unlike atoms gains 0.25."""
        unlike = self.species[:, None] != self.species[self.adjacent]
        return -0.25 * (unlike.sum() / 2 - unlike[self.hole].sum())

    def fitted(self):
        """To barriers of 5, and half of that model's change."""
        regression = Regression(self.expansion.groups)
        for _ in range(40):
            self.random.shuffle(self.species)
            barriers, before = [], self.energy()
            for direction in range(self.stencil.neighbours):
                back = self.hop(direction)
                barriers.append(5 + (self.energy() - before) / 2)
                self.hop(back)
            regression.add(self.expansion.design(self.entries()), np.array(barriers))
        return regression.coefficients()

    def walk(self, coefficients, trusted=(0, math.inf), onward=0.0):
        barriers, hops = self.expansion.barriers(coefficients), len(self.stencil.hops)
        count, neighbours = self.expansion.species, self.stencil.neighbours
        arrays = {
            "adjacent": self.adjacent,
            "basis": self.basis,
            "routes": self.stencil.routes,
            "pairs": self.expansion.pairs,
            "kind": np.tile(np.arange(count), (hops, 1)),
            "steps": self.stencil.hops,
            "onward": np.full((hops, count, neighbours), onward / neighbours),
            "log_rate": -barriers,
            "energy_change": self.expansion.changes(coefficients),
            "barrier": barriers,
        }
        atoms = np.arange(len(self.species))
        atoms[self.hole] = -1
        return LatticeWalk(arrays, trusted, atoms, self.species, 1)

    def uniform(self):
        """Coefficients that give every hop the rate 1."""
        return np.zeros(len(self.expansion.groups))


@pytest.mark.parametrize("crystal", CRYSTALS)
def test_any_coefficients_obey_detailed_balance(crystal):
    alloy = Alloy(crystal, 3)
    coefficients = alloy.random.normal(size=len(alloy.expansion.groups))
    barriers = alloy.expansion.barriers(coefficients).ravel()
    changes = alloy.expansion.changes(coefficients).ravel()
    # With this end in view, the sum of the changes must not depend on the way.
    sums = {}
    for _ in range(150):
        key = alloy.hole, np.delete(alloy.species, alloy.hole).tobytes()
        total = sums.setdefault(key, 0.0)
        near = (
            lengths(alloy.lattice.sites[alloy.adjacent[alloy.hole]] - alloy.lattice.sites[0]) < 1.2
        )
        direction = alloy.random.choice(np.flatnonzero(near))
        forth = alloy.entries()[direction]
        back = alloy.hop(direction)
        back, change = alloy.entries()[back], changes[forth].sum()
        assert barriers[forth].sum() - barriers[back].sum() == pytest.approx(change, abs=1e-9)
        key = alloy.hole, np.delete(alloy.species, alloy.hole).tobytes()
        assert sums.setdefault(key, total + change) == pytest.approx(total + change, abs=1e-8)
    assert np.ptp([*sums.values()]) > 1


@pytest.mark.parametrize("crystal", CRYSTALS)
def test_a_fitted_walk_keeps_the_energy_and_reaches_the_order_of_metropolis(crystal):
    alloy = Alloy(crystal, 2)
    walk, energies = alloy.walk(alloy.fitted()), []
    start, species = alloy.energy(), alloy.species.copy()
    x, total = alloy.lattice.sites.copy(), 0.0
    for _ in range(100):
        report, move = walk.run(
            10**9, 30_000.0, 0.0
        )  # states at equal times have Boltzmann's weights
        x[move.atoms] += move.vectors
        total += report.energy_change
        energies.append(start + total)
    sites = alloy.lattice.place(x[1:])[0]
    alloy.species[sites], (alloy.hole,) = species[1:], {*range(len(x))} - {*sites}
    assert alloy.energy() == pytest.approx(energies[-1], abs=0.1)
    others, energy = np.delete(np.arange(len(x)), alloy.hole), alloy.energy()
    swapped = []
    for pair in alloy.random.choice(others, (15_000, 2)):
        alloy.species[pair] = alloy.species[pair[::-1]]
        if alloy.random.random() < math.exp(energy - (new := alloy.energy())):
            energy = new
        else:
            alloy.species[pair] = alloy.species[pair[::-1]]
        swapped.append(energy)
    # About four standard errors.
    assert np.mean(energies[20:]) == pytest.approx(np.mean(swapped), abs=0.2 * (start - energy))


def test_the_walk_has_the_rate_and_the_correlation_factor_of_its_lattice():
    alloy = Alloy("fcc", 2)
    walk = alloy.walk(alloy.uniform())
    reports, moves = zip(*(walk.run(500, math.inf, 0.0) for _ in range(200)), strict=True)
    assert sum(each.time for each in reports) == pytest.approx(1e5 / 12, rel=0.01)
    squares = sum((each.vectors**2).sum() for each in moves)
    assert squares / 1e5 == pytest.approx(0.7815, rel=0.03)
    assert walk.counts[:, :2].sum() == 1e5


def test_an_event_must_last_and_lead_elsewhere():
    alloy = Alloy("fcc", 2)
    report = alloy.walk(alloy.uniform()).run(20_000, math.inf, 0.01)[0]
    lasting = math.exp(-12 * 0.01)
    returning = (1 - lasting) * lasting / 12
    assert report.events / report.hops == pytest.approx(lasting * (1 - returning), rel=0.008)
    report = alloy.walk(alloy.uniform(), onward=0.2).run(20_000, math.inf, 0.0)[0]
    assert report.hops / report.time == pytest.approx(12 / 0.8, rel=0.025)


def test_the_walk_stops_in_a_state_unlike_those_that_were_learned():
    alloy = Alloy("fcc", 2)
    usual = 12 * math.exp(-5)
    report = alloy.walk(alloy.fitted(), (0.6 * usual, 2 * usual)).run(10**6, math.inf, 0.0)[0]
    assert report.is_untrusted and 0 < report.events < 10**6


def test_a_cell_that_the_stencil_would_span_has_none():
    assert Stencil.of(lattice_of(bulk("Cu", "fcc", a=2**0.5, cubic=True).repeat((2, 4, 4)))) is None


def test_a_fit_to_fewer_data_than_coefficients_stays_near_them():
    alloy = Alloy("fcc", 5)
    regression = Regression(alloy.expansion.groups)
    for _ in range(12):
        alloy.random.shuffle(alloy.species)
        rows = alloy.expansion.design(alloy.entries())
        if regression.count:
            assert np.abs(rows @ regression.coefficients() - 10).mean() < 2
        regression.add(rows, alloy.random.normal(10, 0.3, len(rows)))
    assert regression.count < len(regression.groups) / 4

"""The scheme on a lattice gas of independent walkers, whose serial KMC is a plain random walk."""

import math

import numpy as np
import pytest

from pyamd.methods.partad.sublattice import Cycle, Grid

SIZE, WIDTH, WALKERS, TIME = 16, 4, 4000, 6.0
STEPS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])  # each at the rate 1


class Gas:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.grid = Grid((np.arange(0, SIZE + 1, WIDTH) + 0.25,) * 2)
        self.start = self.random.integers(SIZE, size=(WALKERS, 2))
        self.x, self.hops = self.start.copy(), 0

    def live(self, subpatches, duration):
        attempts = self.random.poisson(4 * duration, WALKERS)
        for turn in range(attempts.max()):
            steps = STEPS[self.random.integers(4, size=WALKERS)]
            allowed = attempts > turn
            if subpatches is not None:
                allowed &= np.any(
                    [self.grid.outside(each, self.x + steps / 2) < 0 for each in subpatches], axis=0
                )
            self.x += steps * allowed[:, None]
            self.hops += allowed.sum()

    def spread(self):
        return ((self.x - self.start) ** 2).sum(1).mean()


def run(cycle_time):
    gas, warnings = Gas(1), {}
    cycle = Cycle()
    while cycle.start < TIME * (1 - 1e-12):
        cycle.begin(1.0, 1e-3, cycle_time, TIME - cycle.start, gas.random)
        for sublattice, _ in cycle.phases():
            gas.live(gas.grid.sublattice(sublattice), cycle.duration)
        cycle.end(1.0, warnings.setdefault)
    return gas, warnings


@pytest.mark.parametrize("cycle_time", [0.05, None])
def test_a_short_cycle_matches_serial_kmc(cycle_time):
    (gas, warnings), serial = run(cycle_time), Gas(2)
    serial.live(None, TIME)
    assert gas.spread() == pytest.approx(serial.spread(), rel=3 * math.sqrt(2 / WALKERS))
    assert gas.hops == pytest.approx(serial.hops, abs=3 * math.sqrt(2 * serial.hops))
    assert not warnings


def test_a_long_cycle_diffuses_too_slowly_and_says_so():
    gas, warnings = run(TIME)
    assert gas.spread() < 0.8 * 4 * TIME
    assert "cycle_too_long" in warnings


def test_the_sublattices_cover_each_point_once_and_never_touch():
    grid, points = Gas(0).grid, np.random.default_rng(0).uniform(-40, 40, (500, 2))
    owners = sum(
        grid.outside(each, points) < 0 for number in range(4) for each in grid.sublattice(number)
    )
    assert (owners == 1).all()
    for number in range(4):
        assert (
            sum(grid.outside(each, points) < WIDTH / 2 for each in grid.sublattice(number)).max()
            == 1
        )

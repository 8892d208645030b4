"""The exact TST rate of egg_carton.lmp, by quadrature."""

import itertools
from pathlib import Path

import numpy as np

SYSTEM = Path(__file__).with_suffix(".lmp")
ATOM, EDGE, CUTOFF = 10, 1.1, 2.0


def energy(points):
    def plain(r):
        return 4 * (r**-12.0 - r**-6.0)

    slope, total = -48 * CUTOFF**-13 + 24 * CUTOFF**-7, 0.0
    for site in itertools.product(np.arange(-2.5, 3) * EDGE, repeat=2):
        r = np.linalg.norm(points - [*site, 0], axis=-1)
        total += np.where(r < CUTOFF, plain(r) - plain(CUTOFF) - (r - CUTOFF) * slope, 0)
    return total


def tst_rate(temperature, shift=0.0):
    """Out of the square whose sides lie `shift` beyond the ridges."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    half = EDGE / 2 + shift
    across, heights = (nodes + 1) * half / 2, 1.0 + 0.5 * nodes

    def weight(xs):
        grid = np.stack(np.meshgrid(xs, across, heights, indexing="ij"), axis=-1)
        return np.exp(-energy(grid) / temperature) @ weights @ weights

    density = weight([half])[0] / (half * weight(across) @ weights)
    return 4 * np.sqrt(temperature / (2 * np.pi)) * density

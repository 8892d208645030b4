"""The curves of a pair potential of any style, from dimers too far apart to feel one another."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Structure
from pyamd.engine.surface import Surface

CLOSEST = 0.3  # bond lengths, below which atoms never come


def evaluate(surface: Surface, pair: Structure, distances: ndarray) -> tuple[float, ndarray]:
    """Of those two atoms at each distance: the sum of the energies, and each one's slope."""
    count, gap = len(distances), 3 * surface.model.cutoff
    side = int(np.cbrt(count)) + 1
    x = np.repeat(np.indices([side] * 3).reshape(3, -1).T[:count] + 0.1, 2, 0) * gap
    x[1::2, 0] += distances
    dimers = replace(
        pair.select(np.tile([0, 1], count)),
        ids=np.arange(1, len(x) + 1),
        mobile=np.ones(len(x), bool),
        held=None,
        cell=side * gap * np.eye(3),
        origin=np.zeros(3),
    )
    surface.use(dimers, x)
    energy, forces = surface.evaluate(x)
    return energy - surface.model.tail_energy, forces[::2, 0]

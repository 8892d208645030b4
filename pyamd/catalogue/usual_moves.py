"""The moves by which most defects migrate, built from the geometry alone.

A push from the minimum finds a saddle only if it happens to point into that saddle's valley. So
each atom is also moved into each void nearby. Where it will not stay there, as on the wrong
sublattice of a compound, a second atom follows it into its site.
"""

import numpy as np
from numpy import ndarray
from scipy.spatial import Voronoi

from pyamd.catalogue.current_state import CurrentState
from pyamd.common.parameters import CATALOGUE, SEARCH
from pyamd.common.structure import Move, lengths

ONE_VOID = 0.5  # bond lengths, within which empty places are the same


def into_voids(current: CurrentState, atom: int, symmetries: ndarray) -> list[Move]:
    """Those that are like its own site. Of voids that the symmetries exchange, it gives one."""
    spacing, count, free = current.spacing, SEARCH.site_neighbours, current.structure.free[atom]
    around = current.surroundings.near(current.x[atom], 2 * SEARCH.longest_jump * spacing)[1]
    if len(around) <= count:
        return []
    # The centres of the largest empty spheres. Qhull's joggle breaks the ties of a lattice.
    points = Voronoi(around, qhull_options="Qbb QJ").vertices
    points = points[lengths(points) < (SEARCH.longest_jump + ONE_VOID) * spacing]
    distances = np.sort(lengths(points[:, None] - around))[:, :count]
    misses = np.abs(distances - lengths(around[1 : count + 1])).mean(1)
    misses[np.abs(points[:, ~free]).sum(1) > 0.1 * spacing] = np.inf
    left = points[np.argsort(misses)[: (misses < CATALOGUE.shape_tolerance * spacing).sum()]]
    frame, moves = current.surroundings.rotations[atom], []
    while len(left):
        moves.append(Move(np.array([atom]), left[:1]))
        images = left[0] @ frame.T @ symmetries @ frame
        left = left[lengths(left[:, None] - images).min(1) > ONE_VOID * spacing]
    return [each for each in moves if lengths(each.vectors[0]) < SEARCH.longest_jump * spacing]


def chains(current: CurrentState, move: Move) -> list[Move]:
    """The move of one atom, with each of its neighbours stepping into its site."""
    site, free = current.x[move.atoms[0]], current.structure.free
    atoms, vectors = current.surroundings.near(site, CATALOGUE.neighbour * current.spacing)
    return [
        Move(np.append(move.atoms, atom), np.vstack([move.vectors, -vector]))
        for atom, vector in zip(atoms[1:], vectors[1:], strict=True)
        if free[atom].all()
    ]

"""The first displacements of saddle searches around an atom."""

import math

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Move, lengths


def sphere(count: int) -> ndarray:
    """Directions that cover it evenly, on a Fibonacci spiral."""
    heights = (2 * np.arange(count) + 1) / count - 1
    angles, radii = math.pi * (3 - math.sqrt(5)) * np.arange(count), np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


_FINE = sphere(400)


def directions(neighbours: ndarray, symmetries: ndarray, apart: float) -> ndarray:
    """So that every direction is within the angle `apart` of an image of one of them. Those in
    which the atom has the most room come first.
    """
    distance = lengths(neighbours)
    step = 0.6 * distance.min(initial=1e3)
    room = lengths(step * _FINE[:, None] - neighbours).min(1, initial=1e3)
    left, chosen = _FINE[np.argsort(-room, kind="stable")], []
    while len(left):
        chosen.append(left[0])
        left = left[(left @ (left[0] @ symmetries).T).max(1) < math.cos(apart)]
    return np.array(chosen)


def concerted(
    atoms: ndarray,
    vectors: ndarray,
    loose: ndarray,
    known: ndarray,
    spacing: float,
    random: np.random.Generator,
) -> Move:
    """A random push of the first atom and some of the others, which lie at those vectors from it.

    `loose` marks those that are bound no better than it is, as in an island or a dumbbell.
    `known` are directions in which such atoms can go.
    """
    distance, way = lengths(vectors), random.normal(size=3)
    if len(known) and random.random() < 0.7:
        way = 0.25 * way + known[random.integers(len(known))]
    way /= np.linalg.norm(way)
    pushes = np.zeros(vectors.shape)
    match random.choice([0, 1, 1, 1, 2, 3]):
        case 0:  # a row, in which each atom follows the one ahead
            near = np.flatnonzero((distance > 0) & (distance < 1.25 * spacing))
            ahead = near[(vectors[near] @ way).argmax()] if len(near) else 0
            pushes[ahead] = vectors[ahead] / (distance[ahead] or 1.0) + 0.8 * random.normal(size=3)
            pushes[0] = vectors[ahead] / (distance[ahead] or 1.0) + 0.3 * way
        case 1:  # a group that slides or shears
            nearest = np.argsort(lengths(vectors - random.normal(0, 0.5 * spacing, 3)))
            members = nearest[loose[nearest]]
            size = random.integers(1, min(len(members), 7) + 1)
            pushes[members[:size]] = way
            # Or the rest would only follow.
            pushes[members[size : size + 6]] = -random.uniform(0, 0.6) * way
        case 2:  # a group that turns
            group = loose & (distance < random.uniform(1.1, 2.4) * spacing)
            pushes[group] = np.cross(way, vectors[group] - vectors[group].mean(0)) / spacing
        case _:
            pushes = (
                random.normal(size=vectors.shape) * np.exp(-((distance / spacing) ** 2))[:, None]
            )
    if not pushes.any():
        pushes[0] = way
    pushes += 0.03 * random.normal(size=vectors.shape) * (distance < 1.3 * spacing)[:, None]
    return Move(atoms, pushes)

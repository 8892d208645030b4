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


def variant(
    atoms: ndarray,
    vectors: ndarray,
    tops: list[list[ndarray]],
    spacing: float,
    random: np.random.Generator,
) -> Move:
    """A guess at a saddle that is like a known one. Pushes from the minimum seldom reach those, as
    they slip into the lower path's valley.

    `tops` has, for each known kind of saddle, these atoms' displacements at each of its images.
    """

    def any_top() -> ndarray:
        images = tops[random.integers(len(tops))]
        return images[random.integers(len(images))].copy()

    top = any_top()
    sizes = lengths(top)
    mover = random.choice(np.flatnonzero(sizes > 0.5 * sizes.max()))
    way, bonds = top[mover] / sizes[mover], vectors[mover] - vectors
    idle = np.flatnonzero((lengths(bonds) < 1.25 * spacing) & (sizes < 0.5 * sizes[mover]))
    match random.integers(3):
        case 0:  # two ways at once
            other = any_top()
            top = np.where((lengths(other) > sizes)[:, None], other, top)
        case 1 if len(idle):  # one more atom follows, mostly from behind
            last = idle[(bonds[idle] @ way / spacing + random.normal(0, 0.5, len(idle))).argmax()]
            top[last] = bonds[last] / lengths(bonds[last]) * sizes[mover] * random.uniform(0.7, 1)
        case _:  # one atom turns aside
            way = way + 0.5 * random.normal(size=3)
            top[mover] = way / lengths(way) * sizes[mover] * random.uniform(0.9, 1.3)
    top += random.normal(0, 0.01 * spacing, top.shape) * (sizes > 0.1 * sizes.max())[:, None]
    return Move(atoms, top)

"""A part of a large system, held in place by a shell of frozen atoms."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import VOLUME
from pyamd.common.structure import Move, Structure, lengths
from pyamd.engine.model import Model


@dataclass(frozen=True)
class Region:
    structure: Structure
    atoms: ndarray  # their indices in the whole

    def in_whole(self, move: Move) -> Move:
        return Move(self.atoms[move.atoms], move.vectors)

    def pasted(self, whole: ndarray, part: ndarray) -> ndarray:
        result = whole.copy()
        result[self.atoms] = part
        return result


def shell_width(model: Model) -> float:
    """Wide enough for the forces on mobile atoms, and the densities of their neighbours."""
    return model.cutoff + 1.2 * model.structure.spacing


def cut(whole: Structure, core: ndarray, kept: ndarray) -> Region:
    atoms = np.flatnonzero(kept)
    part = whole.select(atoms)
    return Region(
        replace(part, mobile=part.mobile & core[atoms], core=core[atoms], anchored=True), atoms
    )


def distance_to(structure: Structure, x: ndarray, points: ndarray) -> ndarray:
    """Of each atom to the nearest point."""
    return np.min([lengths(structure.shortest(x - point)) for point in points], axis=0)


def around(model: Model, structure: Structure, x: ndarray, move: Move) -> Region:
    """The region that a move disturbs."""
    main = move.main_part(structure.spacing)
    return near(
        model, structure, x, x[main.atoms] + main.vectors / 2, VOLUME.radius * structure.spacing
    )


def near(model: Model, structure: Structure, x: ndarray, points: ndarray, radius: float) -> Region:
    """The region within the radius of the points, or the whole if that is hardly larger."""
    if model.divisible and structure.mobile.sum() > VOLUME.least_atoms and len(points) <= 100:
        distance = distance_to(structure, x, points)
        if (structure.mobile & (distance < radius)).sum() < 0.7 * structure.mobile.sum():
            return cut(structure, distance < radius, distance < radius + shell_width(model))
    return Region(structure, np.arange(len(x)))

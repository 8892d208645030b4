"""The dividing surface of one path: a plane through its saddle, and one for each image."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.structure import State
from pyamd.saddles.band_search import Saddle
from pyamd.saddles.paths import Path


@dataclass(frozen=True)
class Face:
    """The planes of one path and its images. Heights are normal·(x - minimum) - distance."""

    path: Path
    normals: ndarray
    distance: float
    to_saddle: ndarray  # from the minimum, across the first plane


def face_of(state: State, path: Path, normals: ndarray, saddle: Saddle, shift: float) -> Face:
    structure = state.structure
    if structure.rotates:
        raise InputError(
            "tst needs planes that stay with the atoms, but this system is free to rotate: "
            "freeze a few atoms"
        )
    net = normals.sum(1, keepdims=True) * structure.drifts  # heights count from the centre of mass
    normals = normals - net * structure.masses[:, None] / structure.masses.sum()
    to_saddle = structure.displacement(state.x, saddle.x)
    distance = float(np.vdot(normals[0], to_saddle))
    if not -0.8 * distance < shift < 0.8 * distance:
        raise InputError(
            f"--shift must be within ±{0.8 * distance:.3g}, as the saddle is {distance:.3g} from "
            "the minimum"
        )
    return Face(path, normals, distance + shift, to_saddle)

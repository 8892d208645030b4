"""The dividing surface of one path: a plane through its saddle, and one for each image."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.structure import MOVED, State, lengths
from pyamd.engine.batch import Batch
from pyamd.engine.dynamics import Planes
from pyamd.rates.umbrella import Ascent
from pyamd.saddles.band_search import Saddle
from pyamd.saddles.paths import Path
from pyamd.states.quench import Quencher
from pyamd.states.walkers import quench_all

ASIDE = 0.4  # of a bond length, or of a shorter hop
SHORTEST, LONGEST, PRECISE = 200, 1000, 0.04  # steps of a segment; and the precision for the most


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


def segment_steps(correlation_steps: int, precision: float) -> int:
    """Of one window in a sweep. A rough rate needs fewer, but sweeps must stay independent."""
    wanted = max(correlation_steps, round(LONGEST * (PRECISE / precision) ** 2))
    return min(max(SHORTEST, wanted), LONGEST)


def ascent_to(state: State, face: Face, faces: list[Face]) -> Ascent:
    """Up to its first plane, with all other planes for walls."""
    ordered = [face, *(other for other in faces if other is not face)]
    normals = np.concatenate([each.normals for each in ordered])
    distances = np.repeat([e.distance for e in ordered], [len(e.normals) for e in ordered])
    planes = Planes(normals, np.einsum("pij,ij->p", normals, state.x) + distances)
    return Ascent(state, np.array([state.x, state.x + face.to_saddle]), face.path.barrier, planes)


class OtherWays:
    """Tells when atoms have changed places by another way than the hop. The planes do not bound
    such states: on fcc(100) an exchange puts the adatom in a deep well right on the hop's plane.
    """

    def __init__(
        self,
        quencher: Quencher,
        batch: Batch,
        state: State,
        face: Face,
        faces: list[Face],
        is_bounded: bool,
    ) -> None:
        """The planes of a single saddle leave the state open at its sides."""
        self.quencher, self.state, self.face, self.is_bounded = quencher, state, face, is_bounded
        self.batch, spacing = batch, state.structure.spacing
        self._furthest = spacing + max(lengths(e.path.images[0].vectors[0]) for e in faces)
        self._bystanders = np.ones(len(state.x), bool)
        for image in (image for each in faces for image in each.path.images):
            self._bystanders[image.atoms[lengths(image.vectors) > 0.5 * MOVED * spacing]] = False

    def were_taken(self, images: list[ndarray]) -> list[bool]:
        ends = quench_all(self.batch, self.quencher, self.state, images)
        return [*map(self._has_strayed, images, ends)]

    def _has_strayed(self, x: ndarray, end: State | None) -> bool:
        state, structure = self.state, self.state.structure
        if lengths(structure.displacement(state.x, x)).max() > self._furthest:
            return True  # an atom has left the surface
        if end is None or end is state:
            return False
        way = structure.displacement(state.x, end.x)
        moved = lengths(way) > MOVED * structure.spacing
        return any(moved & self._bystanders) or not (self.is_bounded or self._is_in_line(way))

    def _is_in_line(self, way: ndarray) -> bool:
        """A plane also cuts the saddles of the next rows of sites, which lead out of those, and
        the wells of a dumbbell that has turned on its site.
        """
        for image in self.face.path.images:
            own, line = way[image.atoms], image.vectors / np.linalg.norm(image.vectors)
            aside = own - np.vdot(own, line) * line
            hop = min(self.state.structure.spacing, lengths(image.vectors).max())
            if lengths(aside).max() < ASIDE * hop and np.vdot(own, line) > 0:
                return True
        return False

"""The random walk that hops make among sites that are all alike.

Where a site's hops favour one direction, the next one tends to undo the last. Giving each site a
point y in its own frame, placed so that the hops between such points have no mean, makes them
uncorrelated and leaves the long-time displacement as it is. That y minimises their mean square.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Kind
from pyamd.catalogue.matching import Shape
from pyamd.common.events import net_shift
from pyamd.common.structure import Move, lengths
from pyamd.methods.tst.dividing_surface import Face
from pyamd.saddles.paths import Path

LOPSIDED = 0.25  # the mean hop over the mean length of a hop, beyond the noise of the fluxes


class Walk:
    def __init__(self, kind: Kind, faces: list[Face], fluxes: list[float], one_atom: bool) -> None:
        """With `one_atom`, the walk is that of the atom that hops, and not of a defect."""
        self.kind, self.spacing = kind, kind.state.structure.spacing
        self._atom = faces[0].path.images[0].atoms[0] if one_atom else None
        self._rotations: dict[Path, ndarray | None] = {}
        shifts = [np.array([self._shift(image) for image in face.path.images]) for face in faces]
        _, sizes, axes = np.linalg.svd(np.vstack(shifts), False)
        self.axes = axes[sizes > 0.05 * self.spacing]  # along which it spreads
        self.offset, self.is_bound = np.zeros(3), False
        drift = np.average([each.mean(0) for each in shifts], 0, fluxes)
        length = np.average([lengths(each[0]) for each in shifts], 0, fluxes)
        if lengths(self.axes @ drift) > 1e-3 * self.spacing:
            rotations = [self._rotation(face.path) for face in faces]
            if any(rotation is None for rotation in rotations):
                self.is_bound = bool(lengths(drift) > LOPSIDED * length)
            else:
                self.offset = self._best_offset(shifts, np.array(rotations), fluxes)

    def plain_square(self, path: Path) -> float:
        return float(((self.axes @ self._shift(path.images[0])) ** 2).sum())

    def square(self, path: Path) -> float:
        """What a passage of the path adds to the mean-square displacement in the long run."""
        rotation = self._rotation(path) if self.offset.any() else None
        turn = 0.0 if rotation is None else self.offset @ rotation - self.offset
        return float(((self.axes @ (self._shift(path.images[0]) + turn)) ** 2).sum())

    def _best_offset(
        self, shifts: list[ndarray], rotations: ndarray, fluxes: list[float]
    ) -> ndarray:
        kept = np.mean([each.rotation for each in self.kind.symmetries], 0)  # by its symmetry
        roots = np.sqrt(np.divide(fluxes, sum(fluxes)))
        turns = roots[:, None, None] * kept @ (rotations - np.eye(3)) @ self.axes.T
        hops = roots[:, None] * np.array([each[0] for each in shifts]) @ self.axes.T
        return -hops.ravel() @ np.linalg.pinv(np.hstack(list(turns)), 1e-6) @ kept

    def _shift(self, move: Move) -> ndarray:
        return net_shift(move.main_part(self.spacing), self.kind.state)

    def _rotation(self, path: Path) -> ndarray | None:
        """From this site's frame to that of the path's end, if the two are alike."""
        if path not in self._rotations:
            state, atom = self.kind.state, self._atom
            end = Shape(replace(state, x=path.images[0].applied_to(state.x)))
            found = self.kind.shape.mappings_onto(end)
            kept = (each.rotation for each in found if atom is None or each.partner[atom] == atom)
            self._rotations[path] = next(kept, None)
        return self._rotations[path]

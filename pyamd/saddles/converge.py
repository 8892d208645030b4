"""From a point near a saddle to the saddle itself.

The step along the lowest mode of the Hessian goes uphill, and all others downhill: minimum-mode
following (Henkelman and Jónsson 1999), which the plugin does with forces alone. Where the inverse
Hessian of a like saddle is known, Newton's steps first take the point nearly all the way.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import SADDLE
from pyamd.common.structure import lengths
from pyamd.engine.plugin import LammpsError
from pyamd.engine.surface import Surface
from pyamd.states.curvature import lowest_mode

HISTORY = 8  # of Anderson's mixing


class Stationary(NamedTuple):
    x: ndarray
    energy: float
    mode: ndarray  # near the unstable one


@dataclass(frozen=True)
class InverseHessian:
    """Of some atoms, at a saddle like the one that is sought."""

    atoms: ndarray  # -1 where this place has none
    rotation: ndarray  # from the matrix's frame
    matrix: ndarray


def converge(
    surface: Surface,
    x: ndarray,
    mode: ndarray,
    ceiling: float = math.inf,
    *,
    inverse: InverseHessian | None = None,
    looseness: float = SADDLE.looseness,
    push: bool = False,
) -> Stationary | None:
    """None if it passes the energy `ceiling`. With `push`, x is a minimum, from which the atoms are
    first dragged along the mode. The point that it finds may have several unstable modes.
    """
    try:
        found = _newton(surface, x, inverse) if inverse else None
        if found and lengths(found[0] - x).max() <= SADDLE.newton_reach * surface.structure.spacing:
            return Stationary(*found, mode)
        point = surface.follow_lowest_mode(
            x, mode, ceiling, surface.tolerance(looseness), push=push
        )
    except LammpsError:  # an atom has left the box
        return None
    return Stationary(*point) if point else None


def first_order_saddle(surface: Surface, x: ndarray, mode: ndarray) -> Stationary | None:
    """As sharp as the surface allows. A symmetric guess can lead to a hilltop, which it leaves."""
    spacing = surface.structure.spacing
    flat = 0.1 * surface.model.units.typical_energy / spacing**2
    for _ in range(3):
        if (found := converge(surface, x, mode)) is None:
            return None
        found = converge(surface, found.x, found.mode, looseness=SADDLE.sharp_looseness) or found
        x, mode = found.x, lowest_mode(surface, found.x, found.mode, iterations=15)[1]
        # Weighted toward the atoms that move, where a second instability would be.
        guess = np.random.default_rng(0).normal(size=x.shape) * (lengths(mode)[:, None] + 0.02)
        curvature, second = lowest_mode(surface, x, guess, avoid=mode, iterations=40)
        if curvature > -flat:
            return Stationary(x, found.energy, mode)
        x = x + 0.1 * spacing * second / lengths(second).max()
    return None


def _newton(surface: Surface, x: ndarray, inverse: InverseHessian) -> tuple[ndarray, float] | None:
    """The matrix has one negative eigenvalue, so its steps climb with no search for a mode.
    Anderson's (1965) mixing makes up for what it lacks.
    """
    structure = surface.structure
    places, turn, matrix = inverse.atoms, inverse.rotation, inverse.matrix
    present, elsewhere = places >= 0, 0.8 * float(np.median(np.abs(matrix.diagonal())))
    free, inside = structure.free.astype(float), places[present]
    mobile = slice(None) if structure.mobile.all() else structure.mobile
    changes, mixes = np.zeros((2, HISTORY, x[mobile].size))  # of the step, and of its end
    last: tuple[ndarray, ndarray] | None = None
    for number in range(25):
        energy, forces = surface.evaluate(x)
        own = (forces.take(places, 0) * present[:, None]) @ turn.T
        step = elsewhere * forces
        step[inside] = ((matrix @ np.float32(own).ravel()).reshape(-1, 3) @ turn)[present]
        step *= free
        # Where the force jumps at a cutoff, it may never be small.
        if np.vdot(forces, forces) < surface.tolerance(150 if number < 14 else 600) ** 2:
            return x + step, energy - 0.5 * float(np.vdot(forces, step))
        plain, end = step[mobile].flatten(), (x + step)[mobile].ravel()
        if last:
            row, count = (number - 1) % HISTORY, min(number, HISTORY)
            changes[row], mixes[row] = plain - last[0], end - last[1]
            known = changes[:count]
            weights = np.linalg.lstsq(known @ known.T, known @ plain, 1e-10)[0]
            step[mobile] -= (weights @ mixes[:count]).reshape(-1, 3)
        last = plain, end
        x = x + step * min(1.0, 0.06 * structure.spacing / lengths(step).max())
    return None

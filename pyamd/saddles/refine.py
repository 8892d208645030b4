"""From a point near a saddle to the saddle itself, by hybrid eigenvector following."""

import numpy as np
from numpy import ndarray

from pyamd.common.structure import lengths
from pyamd.engine.surface import Surface
from pyamd.states.curvature import lowest_mode
from pyamd.states.quench import LOOSE


def first_order_saddle(
    surface: Surface, x: ndarray, direction: ndarray
) -> tuple[ndarray, float, ndarray] | None:
    """Its positions, energy and unstable mode. A flat one may be found only coarsely."""
    return _stable_top(surface, x, direction, False) or _stable_top(surface, x, direction, True)


def _stable_top(
    surface: Surface, x: ndarray, direction: ndarray, coarse: bool
) -> tuple[ndarray, float, ndarray] | None:
    spacing = surface.structure.spacing
    flat = 0.1 * surface.model.units.typical_energy / spacing**2
    for _ in range(3):
        found = _climb(surface, x, direction, coarse)
        if found is None:
            return None
        x, _, direction = found
        # Weighted toward the atoms that move, where a second instability would be.
        guess = np.random.default_rng(0).normal(size=x.shape) * (lengths(direction)[:, None] + 0.02)
        second, mode = lowest_mode(surface, x, guess, avoid=direction, iterations=40, coarse=coarse)
        if second > -flat:
            return found
        x = x + 0.1 * spacing * mode / lengths(mode).max()  # a symmetric band can lie on a hilltop
    return None


def _climb(
    surface: Surface, x: ndarray, mode: ndarray, coarse: bool
) -> tuple[ndarray, float, ndarray] | None:
    longest, tolerance = 0.05 * surface.structure.spacing, surface.tolerance()
    last_step, on_ridge = 0.0, None
    for turn in range(25 if coarse else 60):
        curvature, new_mode = lowest_mode(surface, x, mode, iterations=15, coarse=coarse)
        for _ in range(5 if on_ridge is not None else 0):  # a narrow ridge is easily left
            if curvature >= 0:
                x = (x + on_ridge) / 2
                curvature, new_mode = lowest_mode(surface, x, mode, iterations=15, coarse=coarse)
        on_ridge = x if curvature < 0 else None
        mode = new_mode if np.vdot(new_mode, mode) > 0 else -new_mode
        energy, forces = surface.evaluate(x)
        enough = (LOOSE if turn < 5 else 8 * LOOSE) if coarse else (3 if turn < 20 else LOOSE)
        if curvature < 0 and np.linalg.norm(forces) < surface.tolerance(enough):
            return x, energy, mode
        along = float(np.vdot(forces, mode))
        step = along / curvature if curvature < 0 else -np.copysign(longest, along)
        if step * last_step < 0 and abs(step) > 0.7 * abs(last_step):  # swinging about the top
            longest = 0.5 * abs(last_step)
        last_step = float(np.clip(step, -longest, longest))
        x = surface.minimise(
            x + last_step * mode, across=mode, calls=30, tolerance=max(tolerance, 0.05 * abs(along))
        )[0]
    return None

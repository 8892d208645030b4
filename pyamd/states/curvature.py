"""The lowest curvature of the surface, from forces alone."""

import numpy as np
from numpy import ndarray

from pyamd.engine.surface import Surface


def lowest_mode(
    surface: Surface,
    x: ndarray,
    guess: ndarray,
    *,
    avoid: ndarray | None = None,
    iterations: int = 30,
    coarse: bool = False,
) -> tuple[float, ndarray]:
    """An upper bound on the lowest eigenvalue of the Hessian, and its vector, by Lanczos's method.

    Rigid motions are left out, and so is the unit vector `avoid`. `coarse` differences are long
    and two-sided, so that forces that jump at a cutoff do not pass for a curvature.
    """
    structure = surface.structure
    known = structure.rigid_modes(x)
    if avoid is not None:
        known = np.vstack([known, avoid.ravel()])
    iterations = min(iterations, int(structure.free.sum()) - len(known))
    step = surface.difference_step(0.03 if coarse else 1e-3)
    coarse = coarse or step > 0.005 * structure.spacing
    forces = surface.evaluate(x)[1].ravel()
    basis, products = np.zeros((2, iterations, x.size))
    vector = (guess * structure.free).ravel()
    value, mode = np.inf, vector
    for size in range(1, iterations + 1):
        for _ in range(2):  # once more, against rounding
            vector = vector - (known @ vector) @ known - (basis[:size] @ vector) @ basis[:size]
            vector /= np.linalg.norm(vector) or 1.0
        basis[size - 1] = vector
        way = step * vector.reshape(-1, 3)
        behind = surface.evaluate(x - way)[1].ravel() if coarse else forces
        products[size - 1] = (behind - surface.evaluate(x + way)[1].ravel()) / step / (1 + coarse)
        small = basis[:size] @ products[:size].T
        values, vectors = np.linalg.eigh((small + small.T) / 2)
        value, mode = values[0], vectors[:, 0] @ basis[:size]
        vector = vectors[:, 0] @ products[:size] - value * mode
        if np.linalg.norm(vector - (known @ vector) @ known) < 0.05 * abs(value):
            break
    return float(value), mode.reshape(-1, 3)

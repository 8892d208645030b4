"""The lowest curvature of the surface, from forces alone."""

from collections.abc import Callable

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
) -> tuple[float, ndarray]:
    """An upper bound on the lowest eigenvalue of the Hessian, and its vector. Rigid motions are
    left out, and so is the unit vector `avoid`.
    """
    structure, step = surface.structure, surface.difference_step(1e-3)
    known = structure.rigid_modes(x)
    if avoid is not None:
        known = np.vstack([known, avoid.ravel()])
    forces = surface.evaluate(x)[1]

    def hessian_times(vector: ndarray) -> ndarray:
        way = step * vector.reshape(-1, 3)
        if step < 0.005 * structure.spacing:  # noise calls for a longer one, which needs both sides
            return (forces - surface.evaluate(x + way)[1]).ravel() / step
        return np.subtract(*surface.evaluate_many([x - way, x + way])[1]).ravel() / (2 * step)

    iterations = min(iterations, int(structure.free.sum()) - len(known))
    value, mode = lanczos(hessian_times, (guess * structure.free).ravel(), iterations, 0.05, known)
    return value, mode.reshape(-1, 3)


def lanczos(
    product: Callable[[ndarray], ndarray],
    guess: ndarray,
    iterations: int,
    tolerance: float,
    known: ndarray,
) -> tuple[float, ndarray]:
    """The lowest eigenvalue of a symmetric operator and its vector, normal to the `known` rows.
    SciPy's solvers cannot stop at a given number of products, each of which may be a force call.
    """
    basis, products = np.zeros((2, iterations, len(guess)))
    value, mode, vector = np.inf, guess, guess
    for size in range(1, iterations + 1):
        for _ in range(2):  # once more, against rounding
            vector = vector - (known @ vector) @ known - (basis[:size] @ vector) @ basis[:size]
            vector /= np.linalg.norm(vector) or 1.0
        basis[size - 1], products[size - 1] = vector, product(vector)
        small = basis[:size] @ products[:size].T
        values, vectors = np.linalg.eigh((small + small.T) / 2)
        value, mode = values[0], vectors[:, 0] @ basis[:size]
        vector = vectors[:, 0] @ products[:size] - value * mode
        if np.linalg.norm(vector - (known @ vector) @ known) < tolerance * abs(value):
            break
    return float(value), mode

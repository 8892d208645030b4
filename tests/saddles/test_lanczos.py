"""The unstable mode of a local Hessian, against a full diagonalisation."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from pyamd.states.curvature import lanczos


@pytest.mark.parametrize("coupled", [3, 6, 18])
@pytest.mark.parametrize("seed", range(10))
def test_atoms_that_the_mover_does_not_feel_leave_its_frequency_alone(coupled, seed):
    random = np.random.default_rng(seed)
    modes = np.linalg.qr(random.normal(size=(coupled, coupled)))[0]
    values = np.append(-2.0, random.uniform(5, 50, coupled - 1))
    matrix = block_diag(modes * values @ modes.T, 7 * np.eye(57))
    guess = np.append(modes[:, 0] + 0.1 * random.normal(size=coupled), np.zeros(57))
    square, mode = lanczos(matrix.dot, guess, 60, 1e-6, np.zeros((0, len(guess))))
    assert square == pytest.approx(-2, rel=1e-9)
    assert abs(mode[:coupled] @ modes[:, 0]) == pytest.approx(1, rel=1e-9)

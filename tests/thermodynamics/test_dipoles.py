"""Dipoles and activation volumes, beside the barriers of cells that are really strained."""

import numpy as np
import pytest

from validation import strain


@pytest.mark.parametrize(
    "name", ["Cu", *(pytest.param(e, marks=pytest.mark.long) for e in strain.CASES if e != "Cu")]
)
def test_a_dipole_gives_the_barrier_under_strain(name):
    predicted, found = np.transpose(list(strain.changes(name)))
    assert predicted == pytest.approx(found, abs=5e-3) and np.abs(found).max() > 0.01

"""The solver for transport, on ideal lattices."""

import pytest

from validation import lattice_models as models


@pytest.mark.parametrize("name", models.CORRELATION_FACTORS)
def test_the_correlation_factor_is_that_of_the_infinite_lattice(name):
    found = models.correlation_factor(name, models.CELLS[name])
    assert found == pytest.approx(models.CORRELATION_FACTORS[name], rel=2e-3)


def test_a_solute_follows_the_five_frequency_model():
    rates, diffusion, drag = models.FIVE_FREQUENCIES[1]  # with its images, the drag is -0.112
    found = models.five_frequencies(rates, 4)
    assert found[0] == pytest.approx(diffusion, rel=1e-3) and abs(found[1] - drag) < 0.002

import math

import numpy as np
import pytest

from pyamd.kinetics.counts import NET, WalkCounts
from pyamd.theory import factors


def test_the_intervals_of_measured_and_unmeasured_paths_cover():
    random, covered = np.random.default_rng(1), []
    for _ in range(300):
        odd = random.choice([0.0, 2.0], 12)
        true = random.normal(0, 0.5) - 0.4 * odd + random.normal(0, random.uniform(0.1, 0.7), 12)
        variances = np.repeat([0.1**2, np.inf], 6)
        seen = np.append(true[:6] + random.normal(0, 0.1, 6), np.zeros(6))
        found = factors.pooled(seen, variances, odd, np.ones(12))
        covered.append((found.logarithms - true) ** 2 < 1.96**2 * found.variances)
    assert 0.93 < np.mean(covered, 0)[:6].mean() < 0.97 and np.mean(covered, 0)[6:].mean() > 0.93


@pytest.mark.parametrize("factor", [0.01, 100])
def test_one_sharp_measurement_is_believed_however_odd(factor):
    found = factors.pooled(np.log([factor, 1]), np.array([0.01, np.inf]), np.zeros(2), np.ones(2))
    assert math.exp(found.logarithms[0]) == pytest.approx(factor, rel=0.02)
    assert found.variances[1] > 1


def test_the_scatter_among_places_is_an_error():
    alike, unlike = (
        factors.mean_over_places(np.array(each), np.full(3, 0.05**2), True)[1]
        for each in ([0, 0, 0], [-0.5, 0, 0.5])
    )
    assert math.sqrt(unlike) == pytest.approx(0.5 / math.sqrt(3), rel=0.15) and alike < unlike / 4


def test_a_rough_first_sample_does_not_spoil_a_sharp_one_of_an_equal_place():
    mean, variance = factors.mean_over_places(
        np.array([0.4, 0]), np.array([0.25, 0.04]) ** 2, False
    )
    assert abs(mean) < 0.02 and variance < 0.07**2


def test_sensitivities_are_those_of_the_exact_rate():
    """From a deep state onto a ledge (0), and from there back (1) or onward to a like state (2)."""
    rates, random, counts = np.array([1.0, 300.0, 100.0]), np.random.default_rng(1), WalkCounts()
    for _ in range(20_000):
        counts.wait(1 / rates[0], np.zeros(1, int))
        counts.hop(0, ())
        counts.wait(1 / rates[1:].sum(), np.zeros(1, int))
        counts.hop(template := 1 + int(random.random() < rates[2] / rates[1:].sum()), ())
        if template == 2:
            counts.event(0, set())

    def exact(k):
        return math.log(k[2] / (k[1] + k[2]) / (1 / k[0] + 1 / (k[1] + k[2])))

    slopes = [(exact(rates * (1 + 1e-6 * each)) - exact(rates)) / 1e-6 for each in np.eye(3)]
    assert counts.sensitivities(3)[NET][1] == pytest.approx(slopes, abs=0.02)

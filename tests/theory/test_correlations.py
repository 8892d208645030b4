import numpy as np
import pytest

from pyamd.theory.diffusion import Track
from pyamd.theory.network import sensitivities
from pyamd.theory.rates import add_wait, clustering_variance, disorder_factor, rate_interval


def covered(waits, exact):
    times = np.append(0, np.cumsum(waits))
    variance = clustering_variance(np.arange(len(times)), times)
    _, low, high = rate_interval(len(waits), times[-1], variance)
    return low < exact < high, high / low


def test_intervals_stay_narrow_for_a_poisson_count():
    random = np.random.default_rng(1)
    hits, widths = np.transpose([covered(random.exponential(size=200), 1) for _ in range(400)])
    assert 0.93 < hits.mean() < 0.99 and np.median(widths) < 1.38


@pytest.mark.parametrize("run_length", [1, 10])
def test_intervals_cover_with_slow_waits_alone_or_in_runs(run_length):
    random, hits = np.random.default_rng(1), []
    for _ in range(400):
        slow = np.repeat(random.random(1000 // run_length) < 0.1, run_length)
        hits.append(covered(random.exponential(np.where(slow, 51.0, 1.0)), 1 / 6)[0])
    assert np.mean(hits) > 0.88


def walk_among_traps(random, depths, hops=2000):
    """On a periodic square lattice. Each state's wait grows with its depth in kT."""
    ways = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[random.integers(4, size=hops)]
    met = depths[tuple((ways.cumsum(0) % len(depths)).T)]
    times = np.append(0, random.exponential(np.exp(met)).cumsum())
    return times, disorder_factor(times[1:], -met)


def test_intervals_allow_for_the_traps_of_a_disordered_solid_that_a_run_did_not_meet():
    random, hits = np.random.default_rng(1), []
    for _ in range(400):
        times, disorder = walk_among_traps(random, 1.2 * random.normal(size=(100, 100)))
        variances = (clustering_variance(np.arange(len(times)), times, d) for d in (1, disorder))
        ends = [rate_interval(len(times) - 1, times[-1], each)[1:] for each in variances]
        hits.append([low < np.exp(-(1.2**2) / 2) < high for low, high in ends])
    without, covering = np.mean(hits, 0)
    assert without < 0.91 and 0.92 < covering < 0.995


def test_a_few_kinds_of_trap_are_no_disorder():
    random = np.random.default_rng(1)
    assert walk_among_traps(random, random.choice([0.0, 1.0, 4.0], (100, 100)))[1] == 1


def test_sensitivities_match_finite_differences():
    random = np.random.default_rng(1)
    origins, targets = np.nonzero(np.ones((4, 4)))
    rates = np.exp(2 * random.normal(size=16))

    def flows(rates):
        matrix = rates.reshape(4, 4) - np.diag(rates.reshape(4, 4).sum(1))
        times = np.linalg.lstsq(np.vstack([matrix.T, np.ones(4)]), [0, 0, 0, 0, 1], rcond=None)[0]
        return times[origins] * rates, times

    changes = [np.log(flows(rates * (1 + 1e-6 * each))[0].sum()) for each in np.eye(16)]
    counts, times = flows(rates)
    exact = (changes - np.log(counts.sum())) / 1e-6
    assert sensitivities(origins, targets, 1e9 * counts, 1e9 * times) == pytest.approx(
        exact, abs=1e-4
    )


def plateau(hops):
    x = np.vstack([0 * hops[0], hops.cumsum(0)])[:, None]
    return Track(x, 0.0, hops.shape[1], is_summed=True).plateau()


@pytest.mark.parametrize("reversal", [0.25, 0.5, 0.75, 0.97])
def test_the_plateau_of_a_walk_that_tends_to_turn_back(reversal):
    random, exact, hits = np.random.default_rng(1), (1 - reversal) / reversal, []
    errors = []
    for _ in range(100):
        hops = np.cumprod(np.where(random.random((4000, 1)) < reversal, -1.0, 1.0), axis=0)
        slope, bound = plateau(hops)
        hits.append(exact < slope.value if bound else abs(slope.value - exact) < 2 * slope.error)
        errors.append(np.inf if bound else slope.error)
    assert np.mean(hits) >= 0.88 and np.median(errors) < 0.25 * exact


def test_a_caged_walk_has_only_a_bound():
    hops = np.diff(np.random.default_rng(1).integers(0, 6, (2001, 2)), axis=0).astype(float)
    slope, bound = plateau(hops)
    assert bound and slope.value < 0.05 * (hops**2).sum(1).mean()


def test_waits_with_two_rates_are_told_from_those_with_one():
    random = np.random.default_rng(1)
    for means, odd in (([1.0], False), ([1.0, 10.0], True)):
        waits = []
        doubts = [add_wait(waits, random.exponential(random.choice(means)), n) for n in range(400)]
        assert any(doubts) == odd

"""Rates, their intervals, and the exponential law."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

MOST_WAITS = 5000
LATEST_EVENTS = 512  # that show how disordered a walk is
SAME_ENERGY, ALWAYS_NEW = 0.002, 0.25  # in kT; and the share of lone energies in a random alloy
LEAST_ERROR = 0.03  # of a point in a fit, where a model stands behind it


def rate_interval(
    events: float, time: float, extra_variance: float = 0.0
) -> tuple[float, float, float]:
    """Events over time, with the exact Poisson 95% interval.

    `extra_variance` is the relative variance from other sources, such as a noisy clock. It widens
    the interval to that of the smaller count with the same total variance.
    """
    if events == 0:
        return 0.0, 0.0, -math.log(0.025) / time
    rate, count = events / time, 1 / (1 / events + extra_variance)
    return (
        rate,
        rate * gammaincinv(count, 0.025) / count,
        rate * gammaincinv(count + 1, 0.975) / count,
    )


def departure_from_exponential(waits: ArrayLike) -> float:
    """Stephens's (1974) Kolmogorov-Smirnov statistic for a fitted mean. 1.31 is its 1% point."""
    ordered = np.sort(np.asarray(waits, float))
    count = len(ordered)
    law = 1 - np.exp(-ordered / ordered.mean())
    distance = max(
        (np.arange(1, count + 1) / count - law).max(), (law - np.arange(count) / count).max()
    )
    return float((distance - 0.2 / count) * (math.sqrt(count) + 0.26 + 0.5 / math.sqrt(count)))


def add_wait(waits: list[float], wait: float, count: int) -> str | None:
    """Keeps the latest of a state's `count` waits. Now and then it says if they follow no rate."""
    waits[:] = [*waits[-MOST_WAITS:], wait]
    if len(waits) < 40 or count % 20:
        return None
    # The settling time is part of every wait. The limit is far beyond the 1% point, as the test is
    # repeated.
    if departure_from_exponential(np.subtract(waits, min(waits))) < 1.8:
        return None
    return (
        f"The {len(waits)} waiting times in one kind of state are not exponential, so a single "
        "rate does not describe it."
    )


def clustering_variance(counts: ArrayLike, times: ArrayLike, disorder: float = 1.0) -> float:
    """The relative variance of events over time, beyond that of a Poisson count.

    `counts` and `times` mark points of the run, from its start to its end. The stretches between
    them are then joined in pairs for as long as that shows correlations beyond their own noise.
    """
    counts, times = np.asarray(counts, float), np.asarray(times, float)
    events, time = counts[-1] - counts[0], times[-1] - times[0]
    if events < 2 or not time > 0:
        return 0.0
    ahead, factor, stride = (times - times[0]) / time - (counts - counts[0]) / events, 1.0, 1
    while (blocks := math.ceil((len(ahead) - 1) / stride)) >= (2 if stride == 1 else 6):
        excess = np.diff(np.append(ahead[:-1:stride], 0.0))
        found = events * (excess**2).sum() * blocks / (blocks - 1)
        noise = math.sqrt((2 + 6 * blocks / events) / blocks) * (stride > 1)
        factor = found if found > factor * (1 + 1.5 * noise) else factor
        stride *= 2
    return (factor - 1) * (disorder if factor > 1 else 1) / counts[-1]


def disorder_factor(times: ArrayLike, energies_in_kt: ArrayLike) -> float:
    """Of the clustering variance, from the times of events and the energies that they led to.

    A walk that keeps meeting new kinds of state has yet to meet its deepest traps, so most runs
    see too little spread. The factor makes 95% intervals cover in lattice models of an alloy.
    """
    waits = np.diff(np.asarray(times, float)[-LATEST_EVENTS:])
    if len(waits) < 20 or not np.median(waits) > 0:
        return 1.0
    energies = np.sort(np.asarray(energies_in_kt, float)[-LATEST_EVENTS:])
    gaps = np.diff(energies, prepend=-math.inf, append=math.inf) > SAME_ENERGY
    # Good's (1953) chance that the next state is of a new kind.
    novelty = (gaps[:-1] & gaps[1:]).mean()
    # The variance of ln(mean wait) among states, if that is normal.
    spread = 2 * math.log(math.log(2) * waits.mean() / np.median(waits))
    return 1 + 2 * min(max(spread, 0.0), 2.5) * min(novelty / ALWAYS_NEW, 1.0)


def arrhenius_fit(
    kt: ArrayLike, rates: ArrayLike, relative_errors: ArrayLike, common_error: float = 0.0
) -> tuple[float, float, float, float]:
    """The barrier and its error, and the prefactor and the error of its logarithm. An error that
    is much the same at all temperatures tilts the line only a little.
    """
    weights = 1 / np.asarray(relative_errors)
    design = np.column_stack([-1 / np.asarray(kt), np.ones(len(weights))]) * weights[:, None]
    covariance = np.linalg.inv(design.T @ design)
    barrier, logarithm = covariance @ design.T @ (np.log(rates) * weights)
    misfit = ((design @ (barrier, logarithm) - np.log(rates) * weights) ** 2).sum()
    covariance *= max(1.0, misfit / max(1, len(weights) - 2))  # Birge's ratio
    errors = np.hypot(
        np.sqrt(covariance.diagonal()), common_error * np.array([np.asarray(kt).mean(), 2])
    )
    return barrier, float(errors[0]), math.exp(logarithm), float(errors[1])

"""Rates, their intervals, and the exponential law."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv


def rate_interval(
    events: int, time: float, extra_variance: float = 0.0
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


def arrhenius_fit(
    kt: ArrayLike, rates: ArrayLike, relative_errors: ArrayLike
) -> tuple[float, float, float, float]:
    """The barrier and its error, and the prefactor and the error of its logarithm."""
    weights = 1 / np.asarray(relative_errors)
    design = np.column_stack([-1 / np.asarray(kt), np.ones(len(weights))]) * weights[:, None]
    covariance = np.linalg.inv(design.T @ design)
    barrier, logarithm = covariance @ design.T @ (np.log(rates) * weights)
    return barrier, math.sqrt(covariance[0, 0]), math.exp(logarithm), math.sqrt(covariance[1, 1])

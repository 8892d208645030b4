"""The probability density along a coordinate, from histograms taken under umbrella potentials."""

import numpy as np
from numpy import ndarray
from scipy.special import logsumexp


def log_density(
    counts: ndarray, biases: ndarray, guess: ndarray | None = None
) -> tuple[ndarray, ndarray]:
    """The unnormalised log probability of each bin, and each window's free energy, in kT.

    Both arrays have a row for each window and a column for each bin. This is the maximum of the
    WHAM likelihood (Kumar et al. 1992), which is MBAR on binned data, found by Newton's method.
    """
    in_window, in_bin = counts.sum(1), counts.sum(0)
    free = _chained(counts, biases) if guess is None else guess.copy()
    for _ in range(100):
        terms = (np.log(in_window) + free)[:, None] - biases
        total = logsumexp(terms, axis=0)
        shares = np.exp(terms - total)
        expected = shares @ in_bin
        curvature = np.diag(expected) - (shares * in_bin) @ shares.T
        step = np.linalg.lstsq(curvature[1:, 1:], (in_window - expected)[1:])[0]
        free[1:] += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < 1e-6:
            break
    with np.errstate(divide="ignore"):
        return np.log(in_bin) - total, free


def _chained(counts: ndarray, biases: ndarray) -> ndarray:
    """A first estimate, from the bins that each window shares with the one before."""
    free = np.zeros(len(counts))
    for k in range(1, len(counts)):
        shared = (counts[k] > 0) & (counts[k - 1] > 0)
        if shared.any():
            pair = counts[k - 1 : k + 1]
            levels = (
                np.log(pair[:, shared] / pair.sum(1, keepdims=True)) + biases[k - 1 : k + 1, shared]
            )
            free[k] = np.average(levels[1] - levels[0], weights=pair[:, shared].min(0))
        free[k] += free[k - 1]
    return free

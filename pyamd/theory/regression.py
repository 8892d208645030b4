"""Linear regression with normal priors, whose widths the data choose (MacKay 1992).

The coefficients of a group share one prior, so a group that explains nothing fades away, and few
data can serve many coefficients. For cluster expansions, see Mueller and Ceder (2009).
"""

import numpy as np
from numpy import ndarray

ITERATIONS = 10, 2  # for the widths: at first, and from those of the last fit
USUAL_NOISE = 1e-4  # of the mean square: one such datum is added, or few data would fit exactly


class Regression:
    def __init__(self, groups: ndarray) -> None:
        """The group of each coefficient. The first holds the constants, which may be large."""
        self.groups, size = groups, len(groups)
        self.gram, self.moments = np.zeros((size, size)), np.zeros(size)
        self.square, self.count = 0.0, 0
        self._widths: tuple[float, ndarray] | None = None  # the variances of the noise and priors

    def add(self, rows: ndarray, values: ndarray) -> None:
        """Values that are NaN are left out."""
        rows, values = rows[~np.isnan(values)], values[~np.isnan(values)]
        self.gram += rows.T @ rows
        self.moments += values @ rows
        self.square, self.count = self.square + values @ values, self.count + len(values)

    def coefficients(self) -> ndarray:
        size = self.square / self.count if self.square else 1.0
        noise, priors = self._widths or (1e-3 * size, np.where(self.groups, 1e-3 * size, size))
        found = self.moments
        for _ in range(ITERATIONS[bool(self._widths)]):
            covariance = np.linalg.inv(self.gram / noise + np.diag(1 / priors))
            found = covariance @ self.moments / noise
            known = np.clip(1 - covariance.diagonal() / priors, 0, 1)  # how far the data fix each
            misfit = self.square - found @ (2 * self.moments - self.gram @ found)
            noise = float(misfit + USUAL_NOISE * size) / max(1.0, 1 + self.count - known.sum())
            # With one more coefficient of a small size, no group vanishes for good.
            squares = np.bincount(self.groups, found**2) + 0.1 * noise
            priors = (squares / (np.bincount(self.groups, known) + 1))[self.groups]
        self._widths = noise, priors
        return found

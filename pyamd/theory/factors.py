"""What measurements on some paths say of the factors of all: a model of random effects.

    ln(true rate / harmonic rate) = μ + β S + δ

μ and β are common to all paths, and S is the logarithm of the factor by which a path's prefactor
lies outside the range of vibrations. δ is the path's own, with a spread τ. All three are learnt
from the run's own samples (Gelman et al., Bayesian Data Analysis, section 5.4), so a path with no
sample has the others' trend, and their scatter.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import FACTOR

GRID = np.linspace(-3, 4, 29)  # of ln τ, in its prior's standard deviations


@dataclass(frozen=True)
class Factors:
    """Logarithms. Their covariance is diag(own) + loadings @ loadings.T."""

    mean: float
    logarithms: ndarray
    own: ndarray
    loadings: ndarray

    @property
    def variances(self) -> ndarray:
        return self.own + (self.loadings**2).sum(1)

    def covariance(self, paths: ndarray) -> ndarray:
        return np.diag(self.own[paths]) + self.loadings[paths] @ self.loadings[paths].T

    def covariances(self, weights: ndarray) -> ndarray:
        """Of each with the weighted sum of all."""
        return self.own * weights + self.loadings @ (weights @ self.loadings)


def harmonic(count: int) -> Factors:
    """For results that are meant to be those of harmonic theory."""
    return Factors(0.0, np.zeros(count), np.zeros(count), np.full((count, 1), FACTOR.hessian))


def pooled(
    logarithms: ndarray, variances: ndarray, oddities: ndarray, has_own: ndarray, more: float = 0.0
) -> Factors:
    """A variance is infinite where nothing was measured. `oddities` are S, and `more` adds to τ."""
    design = np.column_stack([np.full(len(oddities), FACTOR.common), FACTOR.trend * oddities])
    design[:, 1] *= has_own
    doubts, seen = (FACTOR.own_trend * oddities) ** 2 + more**2, variances < np.inf

    def fit(square: float) -> tuple[ndarray, ndarray, float]:
        """For a τ²: the common parts in units of their priors, their precision, and the misfit."""
        rows, values, totals = design[seen], logarithms[seen], square + (doubts + variances)[seen]
        precision, pull = np.eye(2) + rows.T / totals @ rows, values / totals @ rows
        common = np.linalg.solve(precision, pull)
        misfit = (values**2 / totals + np.log(totals)).sum() - common @ pull
        return common, precision, misfit + math.log(np.linalg.det(precision))

    squares = (FACTOR.spread * np.exp(FACTOR.spread_doubt * GRID)) ** 2
    misfits = np.array([fit(each)[2] for each in squares]) + GRID**2
    square = float(np.average(squares, weights=np.exp((misfits.min() - misfits) / 2)))
    common, precision, _ = fit(square)
    priors = (square + doubts) * has_own
    pooling = 1 - priors / (priors + variances)
    loadings = pooling[:, None] * design @ np.linalg.cholesky(np.linalg.inv(precision))
    found = logarithms + pooling * (design @ common - logarithms)
    return Factors(float(FACTOR.common * common[0]), found, priors * pooling, loadings)


def mean_over_places(logarithms: ndarray, variances: ndarray, differ: bool) -> tuple[float, float]:
    """And its variance. Where the places differ, as in an alloy, their scatter is an error too.
    Where they do not, a sample that lies far from the mean was less sharp than it seemed.
    """
    squares = (logarithms - np.average(logarithms, weights=1 / variances)) ** 2
    if differ:
        excess = max(0.0, (squares - variances).sum() + variances.mean())
        variances = variances + (FACTOR.places**2 + excess) / len(logarithms)
    else:
        variances = np.maximum(variances, squares)
    return float(np.average(logarithms, weights=1 / variances)), float(1 / (1 / variances).sum())


def oddity(terahertz: float) -> float:
    """A prefactor far from any vibration may come from ripples, which warm atoms do not feel."""
    return math.log(terahertz / min(max(terahertz, FACTOR.lowest), FACTOR.highest))

"""Joins the cross-check's tests, over paths and temperatures. Factors are held as logarithms."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyamd.rates.cross_check import Measured
from pyamd.study.plan import Leg, TemplateKey

LIKE_PATHS = 0.15  # how far a template's factor may differ in other surroundings
DRIFT = 0.25  # and the spread of its slope against ln T, beyond what the factor itself implies


@dataclass(frozen=True)
class Finding:
    """The true rate over the harmonic one, on the paths that were tested at one temperature."""

    temperature: float
    mean: float
    error: float  # of the tests alone
    variance: float  # as the mean for all paths of their templates
    covered: float  # the share of the answer that those carry
    templates: frozenset[TemplateKey]

    @classmethod
    def of(cls, leg: Leg, element: str | None = None) -> "Finding":
        """The rate follows the paths that the time waits for. A quick one that only leads back to
        those changes nothing, but any further use of it leaves a doubt.
        """
        paths, whole = leg.paths_of(element), leg.element_shares[element] if element else 1.0
        shares, likes, waits, rates, harmonic, errors = (
            np.array([each[name] for each in paths])
            for name in ("share", "like_share", "time_share", "rate", "harmonic", "error")
        )
        shares, likes, waits = shares / whole, likes / whole, waits / whole
        covered, logarithms = float((shares + likes).sum()), np.log(rates / harmonic)
        waits, uses = np.array([waits, 2 * shares - waits]) * (1 + likes / shares)
        weights = (waits + 1e-9) / (waits + 1e-9).sum()
        mean, error = float(weights @ logarithms), float(np.linalg.norm(weights * errors))
        doubts = weights + np.maximum(0, uses - uses[waits.argmax()]) / covered
        scatter = max(0.0, float(doubts @ ((logarithms - mean) ** 2 - errors**2) / doubts.sum()))
        variance = error**2 + scatter + (likes.sum() / covered * LIKE_PATHS) ** 2
        covered = min(covered, float(waits.sum()) + 0.25)  # quick paths alone tell little
        templates = frozenset(leg.template(each["path"]) for each in paths if "path" in each)
        return cls(leg.temperature, mean, error, variance, min(1.0, covered), templates)


def measured(leg: Leg, legs: list[Leg], element: str | None = None) -> Measured:
    """On all tested paths, or on those that an element leads."""
    if not leg.paths_of(element):  # the others' factor tells only how far off it may be
        return replace(measured(leg, legs), covered=0.0, is_by_md=False)
    own = Finding.of(leg, element)
    tested = [Finding.of(e, element) for e in legs if e.is_tested and e.paths_of(element)]
    mean, variance = pooled(own, tested)
    return Measured(own.mean, own.error, own.covered, mean, variance, not own.templates)


def pooled(own: Finding, tested: list[Finding]) -> tuple[float, float]:
    """The mean and its variance, with the help of the same templates at other temperatures. Their
    factor changes slowly, whereas the noise of each test would tilt the Arrhenius line.
    """
    group = [each for each in tested if each.templates & own.templates]
    if group in ([], [own]) or min(each.covered for each in (own, *group)) <= 0.5:
        return own.mean, own.variance
    errors = np.sqrt([each.variance for each in group])
    means = np.array([each.mean for each in group])
    spans = np.log([each.temperature / own.temperature for each in group])
    # Recrossings give a constant factor, and coupled modes one whose logarithm grows as T does.
    drift = math.hypot(DRIFT, means.mean())
    design = np.vstack([np.column_stack([1 / errors, spans / errors]), [0, 1 / drift]])
    targets = np.append(means / errors, 0)
    covariance = np.linalg.inv(design.T @ design)
    line = covariance @ design.T @ targets
    if np.abs(design @ line - targets).max() > 2.5:
        return own.mean, own.variance
    return float(line[0]), float(covariance[0, 0])

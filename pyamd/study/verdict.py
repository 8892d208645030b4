"""What the cross-check's tests mean for a run's rate. Factors are held as their logarithms."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyamd.study.plan import Leg, TemplateKey

LIKE_PATHS = 0.15  # how far a template's factor may differ in other surroundings
DRIFT = 0.25  # and the spread of its slope against ln T, beyond what the factor itself implies
SHARP, STEADY = 0.4, 0.25  # errors of a test that can lift a warning, and of MD that can correct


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
    def of(cls, leg: Leg) -> "Finding":
        """The rate follows the paths that the time waits for. A quick one that only leads back to
        those changes nothing, but any further use of it leaves a doubt.
        """
        shares, likes, waits, rates, harmonic, errors = (
            np.array([each[name] for each in leg.paths])
            for name in ("share", "like_share", "time_share", "rate", "harmonic", "error")
        )
        covered, logarithms = float((shares + likes).sum()), np.log(rates / harmonic)
        waits, uses = np.array([waits, 2 * shares - waits]) * (1 + likes / shares)
        weights = (waits + 1e-9) / (waits + 1e-9).sum()
        mean, error = float(weights @ logarithms), float(np.linalg.norm(weights * errors))
        doubts = weights + np.maximum(0, uses - uses[waits.argmax()]) / covered
        scatter = max(0.0, float(doubts @ ((logarithms - mean) ** 2 - errors**2) / doubts.sum()))
        variance = error**2 + scatter + (likes.sum() / covered * LIKE_PATHS) ** 2
        covered = min(covered, float(waits.sum()) + 0.25)  # quick paths alone tell little
        templates = frozenset(leg.template(each["path"]) for each in leg.paths if "path" in each)
        return cls(leg.temperature, mean, error, variance, min(1.0, covered), templates)


def verdict(leg: Leg, legs: list[Leg], summary: dict[str, Any]) -> dict[str, Any]:
    """The factor that was found, the one to apply, and the variance that is left."""
    own, old = Finding.of(leg), summary["rate_model_variance"]
    is_by_md = not own.templates
    # The hops within superbasins were not tested, and then they carry the rate.
    flickers = summary.get("transitions", 0) > 2 * summary["events"] and not is_by_md
    mean, variance = pooled(own, [Finding.of(each) for each in legs if each.is_tested])
    trust = (old + mean**2) / (old + mean**2 + variance)  # beside harmonic theory's own error
    if is_by_md:  # two trajectories of a system that ages differ by themselves
        applied = mean * (abs(mean) > max(2 * own.error, 0.2) and own.error < STEADY)
        variance = max(old, trust * variance + (trust * mean - applied) ** 2)
    elif flickers or own.covered <= 0.5:
        # At worst the tested paths hold the others up, and those share half of their error.
        applied, effect = 0.0, math.log1p(own.covered * math.expm1(abs(mean)))
        variance = own.covered**2 * variance + old + effect**2 + ((1 - own.covered) * mean / 2) ** 2
    else:
        # A rough test moves the rate less. A threshold would bend an Arrhenius line.
        applied = trust * mean
        variance = trust * variance + (1 - own.covered) ** 2 * (old + mean**2)
    return {
        "found": math.exp(own.mean),
        "error": own.error,
        "covered": own.covered,
        "factor": math.exp(applied),
        "variance": variance,
        "settles_doubt": own.covered > 0.8 and own.error < SHARP and not flickers,
    }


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

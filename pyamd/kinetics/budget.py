"""The variance of each result of a walk, in parts, and how fast further work would lower it.

    var(ln Q) = sampling + Σ s_p s_q cov(ln k_p, ln k_q) + surrogate + missing + stale

The last three are squares of likely biases: from learned rates, from paths that no search has
found, and from rates that have been corrected since the walk used them. The next second goes to the
part that falls fastest (Swinburne and Perez, npj Comput. Mater. 6, 190 (2020)).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.templates import Template
from pyamd.common.parameters import FACTOR, SAMPLING, VARIANCE
from pyamd.engine.model import Model
from pyamd.kinetics.counts import NET, RATE, WalkCounts, padded
from pyamd.kinetics.solution import Solution
from pyamd.theory import factors
from pyamd.theory.factors import Factors

MOST_MISSING = 0.9  # the share that sets the error, where all that is known was seen only once


def measured(template: Template, kt: float) -> tuple[float, float]:
    """The logarithm of its factor by its own samples, and the variance of that."""
    if not template.measurements:
        return 0.0, math.inf
    logarithms, variances = np.transpose([(e.logarithm, e.variance) for e in template.measurements])
    return factors.mean_over_places(logarithms, variances, has_unlike_places(template, kt))


def has_unlike_places(template: Template, kt: float) -> bool:
    spans = template.spans.values()
    return any(each.highest - template.lowest_barrier > SAMPLING.alike * kt for each in spans)


def oddity(template: Template, model: Model) -> float:
    prefactor = template.highest_prefactor / model.units.terahertz
    return factors.oddity(prefactor) if prefactor else 0.0


def factors_of(templates: list[Template], model: Model, kt: float) -> Factors:
    rows = [
        (*measured(each, kt), oddity(each, model), bool(each.measurements) or not each.leaves_ledge)
        for each in templates
    ]
    logarithms, variances, oddities, has_own = np.reshape(rows, (-1, 4)).T
    return factors.pooled(logarithms, variances, oddities, has_own, FACTOR.rough * model.is_rough)


@dataclass(frozen=True)
class Result:
    """One that the run prints, with the parts of its variance."""

    sensitivities: ndarray
    sampling: float
    rates: float
    missing: float
    stale: float
    surrogate: float = 0.0

    @property
    def model_variance(self) -> float:
        return self.rates + self.missing + self.stale + self.surrogate

    @property
    def variance(self) -> float:
        return self.sampling + self.model_variance

    @property
    def goal(self) -> float:
        """For each other part, once the walk has ended."""
        return min(max(self.sampling, VARIANCE.precision**2), VARIANCE.roughest**2)


class Budget:
    def __init__(
        self,
        counts: WalkCounts,
        catalogue: Catalogue,
        known: Factors,
        untaken: dict[int, float],
        clustering: float,
        solution: Solution | None,
        surrogate: float,
    ) -> None:
        """`untaken` has the share of the rate that some templates might have, although the walk
        has not taken them. A result in the `solution` does not depend on the walk.
        """
        self.counts, self.factors = counts, known
        self.templates = templates = catalogue.templates()
        self.owners = owners(catalogue)
        self.singles = counts.event_shares(len(templates)) * [e.sightings < 2 for e in templates]
        self.missing_share = float(self.singles.sum())  # Good's (1953) estimate
        missing = math.log(1 - min(self.missing_share, MOST_MISSING)) ** 2
        self.results: dict[str, Result] = {}
        found = counts.sensitivities(len(templates))
        self.events = found[NET].events if found else 0.0
        for name, (count, weights, counting) in found.items():
            for number, share in untaken.items() if name in (RATE, NET) else ():
                weights[number] = weights[number] or share
            rates = float(weights @ known.covariances(weights))
            sampling = max(1 / count + clustering, 1 / count, counting)
            stale = self.bias(counts, weights) ** 2
            self.results[name] = Result(weights, sampling, rates, missing, stale, surrogate)
        for name, weights in solution.sensitivities(len(templates)).items() if solution else ():
            rates = float(weights @ known.covariances(weights))
            self.results[name] = Result(weights, 0.0, rates, missing, 0.0)

    def bias(self, earlier: WalkCounts, sensitivities: ndarray) -> float:
        """Of a result's logarithm, from the outdated rates up to an earlier point of the walk."""
        exposures = padded(self.counts.exposures, self.owners.max() + 1)[self.owners]
        shares = padded(earlier.shortfalls, len(exposures)) / np.where(exposures, exposures, np.inf)
        rates = sensitivities @ np.log1p(-np.minimum(shares, 1 - 1e-12))
        return abs(float(rates)) + math.log1p(earlier.lacking / self.events)

    def gain_of_walking(self, cost: float) -> float:
        """A gain is the fall of the sum of the variances' logarithms, for each MD step's cost.
        The cost is that of walking as far again.
        """
        falls = (each.sampling / each.variance for each in self.results.values())
        return sum(falls) / cost

    def gain_of_searching(self, cost_so_far: float, has_ended: bool) -> float:
        due = (e for e in self.results.values() if not has_ended or e.missing > e.goal)
        return sum(each.missing / each.variance for each in due) / cost_so_far

    def gains_of_sampling(self, precisions: ndarray, costs: ndarray, has_ended: bool) -> ndarray:
        """If a round for each template adds so much to the inverse of its variance."""
        gains = np.zeros(len(costs))
        for each in self.results.values():
            covariances = self.factors.covariances(each.sensitivities)
            falls = covariances**2 * precisions / (1 + precisions * self.factors.variances)
            if has_ended:
                falls *= (each.rates > each.goal) & (falls > VARIANCE.least_gain * each.variance)
            gains += falls / each.variance
        return gains / costs

    def is_outdated(self, earlier: WalkCounts) -> bool:
        """Whether the walk up to there would leave a bias that matters."""
        return any(
            self.bias(earlier, each.sensitivities) ** 2
            > VARIANCE.stale * (each.variance - each.stale)
            for each in self.results.values()
            if each.sampling
        )

    def pays_to_go_back(self, earlier: WalkCounts, seconds_left: float) -> bool:
        """Beside walking on, both for the cost and in the time that is left."""
        now = self.counts
        redone = 1 - earlier.cost / now.cost
        onward, anew = (
            now.seconds / (each.seconds + seconds_left + 1e-9) for each in (now, earlier)
        )
        return any(
            each.stale > each.sampling * redone
            and each.sampling * anew <= each.sampling * onward + each.stale * onward**2
            for each in self.results.values()
        )


def owners(catalogue: Catalogue) -> ndarray:
    """The environment of each template."""
    found = np.zeros(catalogue.templates_met, int)
    for number, environment in enumerate(catalogue.environments):
        found[[each.number for each in environment.templates]] = number
    return found

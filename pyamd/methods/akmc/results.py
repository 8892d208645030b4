"""What akmc says of how far its rates can be trusted."""

import math
from typing import Any

import numpy as np

from pyamd.common.parameters import AKMC, FACTOR
from pyamd.engine.model import Model
from pyamd.kinetics.budget import Budget, oddity
from pyamd.kinetics.counts import NET
from pyamd.kinetics.solution import Solution
from pyamd.methods.akmc.progress import AkmcProgress


def widened(counted: dict[str, Any], variance: float) -> dict[str, Any]:
    """The rate's interval from counting, with the model's variance, which is of a logarithm."""
    rate, more = counted["rate"], {"rate_model_variance": variance}
    more["rate_extra_variance"] = counted["rate_extra_variance"] + variance
    for name, sign in (("rate_low", -1), ("rate_high", 1)) if rate > 0 else ():
        own = math.log(max(counted[name] / rate, 1e-99))
        more[name] = rate * math.exp(sign * math.hypot(own, 1.96 * math.sqrt(variance)))
    return counted | more


def of_budget(budget: Budget) -> dict[str, Any]:
    """For summary.json."""
    sampled = np.array([bool(each.measurements) for each in budget.templates], bool)
    parts = ("sampling", "rates", "missing", "stale", "surrogate")
    return {
        "harmonic": not sampled.any(),
        "sampled_share": float(budget.counts.event_shares(len(sampled))[sampled].sum()),
        "missing_share": budget.missing_share,
        "budget": {
            name: {part: getattr(result, part) for part in parts}
            for name, result in budget.results.items()
        },
    }


def solved(solution: Solution | None, budget: Budget, model: Model) -> dict[str, Any]:
    if solution is None:
        return {}
    missing = budget.results[NET].missing if NET in budget.results else 0.0
    covariance = budget.factors.covariance(solution.paths) + missing
    return {"closed_set": solution.summary(model.user, covariance)}


def of_surrogate(progress: AkmcProgress) -> dict[str, Any]:
    if not (progress.training and (done := progress.stretches).hops):
        return {}
    counts = {"hops": done.hops, "merged_events": done.merged}
    return {"surrogate": counts | {"states": len(progress.training.hops), "error": done.error}}


def warn(budget: Budget, model: Model, warnings: dict[str, str]) -> None:
    warnings.pop("not_harmonic", None)
    odd = [0.0 if e.measurements else oddity(e, model) for e in budget.templates]
    unsampled = abs(budget.results[NET].sensitivities @ odd) if budget.events else 0.0
    if (share := budget.counts.shallow_share) > AKMC.most_shallow:
        warnings["not_harmonic"] = (
            f"{share:.0%} of the time is spent behind barriers of a few kT, where "
            "hops do not follow rates. Use md or parrep at this temperature."
        )
    elif unsampled > math.log(FACTOR.far_off):
        warnings["not_harmonic"] = (
            f"The prefactors lie a factor of {math.exp(unsampled):.2g} outside the usual range, so "
            "the potential's curvature at 0 K may not hold for warm atoms. These rates were not "
            "sampled, and may be as far off."
        )

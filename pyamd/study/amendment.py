"""What a study adds to the summary of each of its runs."""

import math
from typing import Any

from pyamd.common.options import Limits, read_options
from pyamd.common.units import UNITS
from pyamd.study.plan import Leg, Plan
from pyamd.study.verdict import verdict
from pyamd.theory.harmonic import FAR_OFF
from pyamd.theory.rates import rate_interval

Summary = dict[str, Any]
_CHANGED = "rate rate_low rate_high rate_extra_variance rate_model_variance closed_set warnings"


def amended(summary: Summary, plan: Plan, leg: Leg, status: str) -> Summary:
    """It may have been amended before."""
    summary = summary | summary.get("cross_check", {}).get("uncorrected", {})
    choice = {"seen": leg.seen, "reasons": leg.reasons, "command": leg.command}
    summary |= {"choice": choice, "other_cpu_seconds": round(leg.other_cpu_seconds, 3)}
    summary["limits"] = summary["limits"] | read_options(
        [Limits], "run", plan.limits, UNITS[summary["units"]]
    )
    summary["status"] = summary["status"] if summary["status"] == "failed" else status
    if leg.check is None or not (leg.paths and summary.get("rate")):
        return summary | ({"cross_check": leg.check} if leg.check else {})
    found = verdict(leg, plan.legs, summary)
    before = {name: summary[name] for name in _CHANGED.split() if name in summary}
    factor, variance = found["factor"], found["variance"]
    clustering = summary["rate_extra_variance"] - summary["rate_model_variance"]
    count = float(summary.get("transitions", summary["events"]))
    rate, *ends = map(float, rate_interval(count, summary["time"] / factor, clustering))
    # The check's error is that of a logarithm.
    down, up = (
        math.hypot(math.log(max(end / rate, 1e-99)), 1.96 * math.sqrt(variance)) for end in ends
    )
    summary |= {"rate": rate, "rate_low": rate / math.exp(down), "rate_high": rate * math.exp(up)}
    summary |= {"rate_extra_variance": clustering + variance, "rate_model_variance": variance}
    if solved := summary.get("closed_set"):
        tensor = [[factor * each for each in row] for row in solved["tensor"]]
        summary["closed_set"] = solved | {"tensor": tensor, "variance": variance}
    others = [each for each in summary["warnings"] if each["code"] != "not_harmonic"]
    if found["settles_doubt"]:
        summary["warnings"] = others
    elif factor == 1 and abs(math.log(found["found"])) > max(math.log(FAR_OFF), 2 * found["error"]):
        message = (
            f"The cross-check found {found['found']:.2g} times the harmonic rate, but is too rough "
            "or tested too few of the hops to correct it. Use hyper or parrep, which do not assume "
            "harmonic theory."
        )
        summary["warnings"] = [*others, {"code": "not_harmonic", "message": message}]
    return summary | {"cross_check": leg.check | found | {"uncorrected": before}}

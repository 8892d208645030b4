"""What a test of some paths against harmonic theory means for a whole walk's rate."""

import math
from dataclasses import dataclass
from typing import Any

from pyamd.common.parameters import HARMONIC
from pyamd.theory.rates import rate_interval

SHARP, STEADY = 0.4, 0.25  # errors of a test that can lift a warning, and of MD that can correct
_CORRECTED = "rate rate_low rate_high rate_extra_variance rate_model_variance closed_set warnings"


@dataclass(frozen=True)
class Measured:
    """The logarithm of the true rate over the harmonic one."""

    found: float  # at this temperature
    error: float
    covered: float  # the share of the answer that the tested paths carry
    mean: float  # with the help of other temperatures, as a mean for all paths like those
    variance: float
    is_by_md: bool

    def verdict(self, summary: dict[str, Any]) -> dict[str, Any]:
        """The factor that was found, the one to apply, and the variance that is left."""
        mean = self.mean
        variance = self.variance
        covered = self.covered
        old = summary["rate_model_variance"]
        # The hops within superbasins were not tested, and then they carry the rate.
        flickers = summary.get("transitions", 0) > 2 * summary["events"] and not self.is_by_md
        trust = (old + mean**2) / (old + mean**2 + variance)  # beside harmonic theory's own error
        if self.is_by_md:  # two trajectories of a system that ages differ by themselves
            applied = mean * (abs(mean) > max(2 * self.error, 0.2) and self.error < STEADY)
            variance = max(old, trust * variance + (trust * mean - applied) ** 2)
        elif flickers or covered <= 0.5:
            # At worst the tested paths hold the others up, and those share half of their error.
            applied, effect = 0.0, math.log1p(covered * math.expm1(abs(mean)))
            variance = covered**2 * variance + old + effect**2 + ((1 - covered) * mean / 2) ** 2
        else:
            # A rough test moves the rate less. A threshold would bend an Arrhenius line.
            applied = trust * mean
            variance = trust * variance + (1 - covered) ** 2 * (old + mean**2)
        return {
            "found": math.exp(self.found),
            "error": self.error,
            "covered": covered,
            "factor": math.exp(applied),
            "variance": variance,
            "settles_doubt": covered > 0.8 and self.error < SHARP and not flickers,
        }

    def corrected(self, summary: dict[str, Any]) -> dict[str, Any]:
        """The results of a harmonic walk that change, and the `cross_check` that says how."""
        found = self.verdict(summary)
        factor, variance = found["factor"], found["variance"]
        clustering = summary["rate_extra_variance"] - summary["rate_model_variance"]
        count = float(summary.get("transitions", summary["events"]))
        rate, *ends = map(float, rate_interval(count, summary["time"] / factor, clustering))
        # The check's error is that of a logarithm.
        down, up = (
            math.hypot(math.log(max(end / rate, 1e-99)), 1.96 * math.sqrt(variance)) for end in ends
        )
        new: dict[str, Any] = {
            "rate": rate,
            "rate_low": rate / math.exp(down),
            "rate_high": rate * math.exp(up),
        }
        new |= {"rate_extra_variance": clustering + variance, "rate_model_variance": variance}
        if solved := summary.get("closed_set"):
            tensor = [[factor * each for each in row] for row in solved["tensor"]]
            new["closed_set"] = solved | {"tensor": tensor, "variance": variance}
        others = [each for each in summary["warnings"] if each["code"] != "not_harmonic"]
        if found["settles_doubt"]:
            new["warnings"] = others
        elif factor == 1 and abs(self.found) > max(math.log(HARMONIC.far_off), 2 * self.error):
            message = (
                f"The cross-check found {found['found']:.2g} times the harmonic rate, but is too "
                "rough or tested too few of the hops to correct it. Use hyper or parrep, which do "
                "not assume harmonic theory."
            )
            new["warnings"] = [*others, {"code": "not_harmonic", "message": message}]
        before = {name: summary[name] for name in _CORRECTED.split() if name in summary}
        return new | {"cross_check": found | {"uncorrected": before}}

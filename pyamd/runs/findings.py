"""What a study hands to one of its runs, for that run's summary."""

from dataclasses import dataclass, field
from typing import Any

from pyamd.rates.cross_check import Measured


@dataclass(frozen=True)
class Findings:
    choice: dict[str, Any]
    other_cpu_seconds: float
    limits: dict[str, Any]  # the user's, of which the run is given only a stretch
    check: dict[str, Any] | None = None
    measured: Measured | None = None
    by_element: dict[str, Measured] = field(default_factory=dict)
    wanted_events: int = 0  # for an estimate of the time left
    is_last: bool = False  # of the stretches
    is_timed: bool = False  # the end of the wall time is the user's goal

    def status(self, own: str, signalled: bool) -> str:
        """Of a stretch that has ended with no error."""
        if signalled or not self.is_last:
            return "stopped"
        return "finished" if self.is_timed else own

    def added_to(self, summary: dict[str, Any]) -> dict[str, Any]:
        more = {"choice": self.choice, "other_cpu_seconds": round(self.other_cpu_seconds, 3)}
        more |= {"limits": summary["limits"] | self.limits}
        if self.wanted_events > summary["events"] > 0:
            each = summary["cpu_seconds"] / summary["ranks"] / summary["events"]
            more["seconds_left"] = each * (self.wanted_events - summary["events"])
        corrected = self.measured.corrected(summary) if self.measured and summary["rate"] else {}
        if corrected and len(self.by_element) > 1:
            verdicts = {name: each.verdict(summary) for name, each in self.by_element.items()}
            corrected["cross_check"]["elements"] = verdicts
        if self.check:
            corrected["cross_check"] = self.check | corrected.get("cross_check", {})
        return summary | more | corrected

"""What a study hands to one of its runs, for that run's summary."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Findings:
    choice: dict[str, Any]
    other_cpu_seconds: float
    limits: dict[str, Any]  # the user's, of which the run is given only a stretch
    wanted_events: int = 0  # for an estimate of the time left
    is_pilot: bool = False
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
        return summary | more

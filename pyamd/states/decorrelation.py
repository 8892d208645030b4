"""When a crossing counts as an event.

A trajectory that has just crossed a ridge often comes straight back, or runs on over the next. So a
new state counts only once it has lasted the correlation time τ_corr (Voter 1998). All crossings up
to then make one event, which is dated at the last of them.
"""

from dataclasses import dataclass

from pyamd.common.parameters import STATES


@dataclass
class Decorrelation:
    """Durations are MD steps, or physical time where there is no MD."""

    remaining: float = 0.0  # for which the latest state must still last
    crossed_at: float = 0.0  # the physical time of the latest crossing
    crossings: int = 0  # in a row, with no state between them that lasted

    @property
    def steps(self) -> int:
        return round(self.remaining)

    @property
    def is_endless(self) -> bool:
        return self.crossings >= STATES.most_crossings

    def cross(self, time: float, correlation: float) -> None:
        self.crossings = 1 + self.crossings * (self.remaining > 0)
        self.remaining, self.crossed_at = correlation, time

    def stay(self, duration: float) -> bool:
        """With no crossing. Whether the state has thereby lasted long enough."""
        before, self.remaining = self.remaining, max(0.0, self.remaining - duration)
        return before > 0 and not self.remaining

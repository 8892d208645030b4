"""Keeps a biased run from being slower than plain MD. All costs are in MD steps."""

from dataclasses import dataclass

from pyamd.common.options import MdOptions
from pyamd.common.parameters import BUDGET
from pyamd.common.units import Units

LOW = 8.0  # kT, below which the barrier itself is the cap
HARMONIC = 5.0  # kT, above which a barrier's harmonic rate holds


@dataclass
class Budget:
    credit: float = 0.0  # what plain MD would have spent on the same time, less what the run has
    allowance: float = 0.0  # the debt that is risked while a gain is in sight
    for_tests: float = 0.0  # what the audit may spend on paths that the bias was made for
    for_paths: float = 5000.0
    plain_steps: int = 0
    is_cut_short: bool = False  # the last search for ways out was
    barrier: float = 0.0  # the one that last left no room for a bias

    def count(self, time: float, steps: int, md: MdOptions, *, biased: bool) -> None:
        self.credit += time / md.timestep - steps * (
            BUDGET.biased_step if biased else 1 - BUDGET.search_share
        )
        self.for_tests += BUDGET.test_share * steps * biased
        self.for_paths += BUDGET.path_share * steps * (not biased)
        self.plain_steps += steps * (not biased)

    def can_search(self) -> bool:
        return self.credit + self.allowance >= 0

    def pay_for_event(self, cost: float, *, biased: bool) -> None:
        if biased or self.for_paths <= 0:
            self.credit -= cost
        else:
            self.for_paths -= cost

    def decide(self, rate: float, boost: float, barrier: float, md: MdOptions) -> bool:
        """Whether a bias pays in a state with these prospects."""
        share = BUDGET.biased_step / boost + 1.5 * rate * md.t_corr
        if share > 0.2:
            self.allowance = 0.0
        elif not self.allowance:
            self.allowance = max(0.0, -2 * self.credit) + 60 * md.correlation_steps
        if share > 0.7:
            self.barrier = barrier
        return share <= 0.7

    def check(self, steps: int, md: MdOptions, units: Units, warnings: dict[str, str]) -> None:
        warnings.pop("no_boost", None)
        if self.is_cut_short and self.plain_steps > 0.5 * steps:
            warnings["no_boost"] = (
                "Finding the ways out would have cost more than the whole run, so most steps were "
                "plain MD. The rate is right. Resume it with a longer limit."
            )
        if not (self.barrier and self.plain_steps > max(0.5 * steps, 5 * md.correlation_steps)):
            return
        height = self.barrier / (units.boltzmann * md.temperature)
        better = "akmc would do better: it takes low barriers at no cost"
        if height < HARMONIC:
            better = (
                "If that is a flicker, akmc would do better. If all barriers are so low, only "
                "parrep on many ranks can beat md"
            )
        cap = f"{self.barrier:.2g} {units.energy} ({height:.2g} kT)"
        cause = f"A barrier of {cap} leaves no room for a bias"
        if height > LOW:
            cause = (
                f"Escapes over {cap} come too often, or bonds strain too easily, for a bias to gain"
            )
        warnings["no_boost"] = (
            f"{cause}, so {min(1, self.plain_steps / steps):.0%} of the steps were plain MD. The "
            f"rate is right. {better}."
        )

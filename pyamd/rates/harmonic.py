"""How far the harmonic rates of a walk can be trusted."""

import math
from dataclasses import dataclass

from pyamd.common.parameters import HARMONIC
from pyamd.theory.harmonic import anharmonic_spread, odd_entropy


@dataclass
class HarmonicCheck:
    """Sums over the states that a walk has left, each weighted by its mean life."""

    life: float = 0.0
    warmth: float = 0.0  # of kT over the barrier that was crossed
    shallow_life: float = 0.0  # of those with a barrier of a few kT
    departure: float = 0.0  # of the logarithm of the factor that scans of soft modes show
    entropy: float = 0.0  # of the part of the saddle's that makes a prefactor unusual

    def add(self, life: float, barrier_in_kt: float, terahertz: float, departure: float) -> None:
        self.life += life
        self.warmth += life / max(1.0, barrier_in_kt)
        self.shallow_life += life * (barrier_in_kt < HARMONIC.few_kt)
        self.departure += life * abs(departure)
        self.entropy += life * odd_entropy(terahertz)

    @property
    def shallow_share(self) -> float:
        return self._mean(self.shallow_life)

    @property
    def anharmonic_factor(self) -> float:
        return math.exp(min(self._mean(self.departure), 50))

    def variance(self, is_rough: bool) -> float:
        """Of the logarithm of the walk's rate."""
        spread = anharmonic_spread(*map(self._mean, (self.warmth, self.departure, self.entropy)))
        return spread**2 + HARMONIC.rough_spread**2 * is_rough

    def check(self, warnings: dict[str, str]) -> None:
        warnings.pop("not_harmonic", None)
        if (share := self.shallow_share) > HARMONIC.most_shallow:
            warnings["not_harmonic"] = (
                f"{share:.0%} of the time is spent behind barriers below {HARMONIC.few_kt:g} kT, "
                "where harmonic rates do not hold. Use md or parrep at this temperature."
            )
        elif (factor := self.anharmonic_factor) > HARMONIC.far_off:
            warnings["not_harmonic"] = (
                "The wells or saddles are far from parabolas within kT, so harmonic rates may be "
                f"off by a factor of {factor:.2g}. Use hyper or tst, which do not assume that."
            )
        elif (factor := math.exp(self._mean(self.entropy))) > HARMONIC.most_unusual:
            warnings["not_harmonic"] = (
                f"The prefactors lie a factor of {factor:.2g} outside the usual range, so the "
                "potential's curvature at 0 K may not hold for warm atoms, and the rates may be as "
                "far off. Use hyper or tst, which do not rest on it."
            )

    def _mean(self, total: float) -> float:
        return total / (self.life or 1.0)

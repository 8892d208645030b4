"""How far the boosted clock can be trusted."""

import math
from dataclasses import dataclass, field

from pyamd.common.errors import TooCold

LONGEST_STRETCH = 1e145  # of time: the square of a run's sum must still be a number
BLOCK = 2000  # steps, over which the clock's increments are about independent


@dataclass
class ClockNoise:
    """The spread of the clock's increments over blocks of steps. Each is compared with the last,
    as a boost that differs between states, or grows with learning, is no noise.
    """

    squares: float = 0.0
    blocks: int = 0
    open_time: float = 0.0
    open_steps: int = 0
    largest: float = 0.0
    last: float = 0.0
    # The bias in settled frames. These sample the unbiased well, where the true time is spent.
    unbiased_samples: list[float] = field(default_factory=list)

    def add(self, time: float, steps: int) -> None:
        if not time < LONGEST_STRETCH:
            raise TooCold
        self.open_time += time
        self.open_steps += steps
        if self.open_steps >= BLOCK:
            blocks = self.open_steps / BLOCK  # a round of replicas may be worth several
            self.squares += (self.open_time - blocks * self.last) ** 2 / (1 + blocks)
            self.last = self.open_time / blocks
            self.largest = max(self.largest, self.open_time)
            self.blocks += 1
            self.open_time, self.open_steps = 0.0, 0

    def relative_variance(self, total: float) -> float:
        return self.squares / total**2 if total else 0.0

    def check(
        self, variance: float, kt: float, timestep: float, advice: str, warnings: dict[str, str]
    ) -> None:
        """The verdict is on the whole run so far, so a longer run can lift the warning."""
        warnings.pop("noisy_clock", None)
        if self.blocks < 50:
            return
        highest = kt * math.log(max(self.largest / timestep, 1.0))
        unseen = sum(energy > highest for energy in self.unbiased_samples)
        if unseen >= 2 + 0.2 * len(self.unbiased_samples):
            warnings["noisy_clock"] = (
                f"In {unseen} of {len(self.unbiased_samples)} unbiased frames the bias is higher "
                "than on any step that the clock has counted, so about that share of the time is "
                f"missing and the rate is too high. Use {advice}."
            )
        elif variance > 0.05:
            warnings["noisy_clock"] = (
                "A few steps or frames carry most of the physical time, which is uncertain by "
                f"{math.sqrt(variance):.0%}. Use {advice}, or run longer."
            )

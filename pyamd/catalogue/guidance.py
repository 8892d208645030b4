"""What a guide has proposed, and what the user's potential made of it."""

import math
from dataclasses import dataclass, field

SLACK = 0.35  # by which a guide's barrier may be too high, in typical energies
TRUSTED_AFTER = 3  # environments in a row where it lacked nothing


@dataclass
class Proposal:
    shape: int  # of the leading atom
    size: float  # of that atom's way to the saddle
    guide_barrier: float  # infinite where the guide lacks the path
    barrier: float = math.inf  # the user's; infinite where there is no such path
    is_dropped: bool = True


@dataclass
class Guidance:
    proposals: list[Proposal] = field(default_factory=list)
    lacked: list[float] = field(default_factory=list)  # barriers that matter
    searches: int = 0  # that were meant for the guide
    unguided: int = 0  # of those, as it had no minimum there
    # Environments that were searched without the guide too, since it last lacked a path; and
    # those that were not, since the last that was. First those that lead events, then the others.
    fruitless: list[int] = field(default_factory=lambda: [0, 0])
    skipped: list[int] = field(default_factory=lambda: [0, 0])

    def pairs(self) -> list[tuple[float, float]]:
        """The barriers of each path that both have: the guide's, and the user's."""
        found = (
            (each.guide_barrier, each.barrier) for each in self.proposals if not each.is_dropped
        )
        return [pair for pair in found if pair[0] < math.inf]

    def ceiling(self, own: float, typical_energy: float) -> float:
        """Of the guide's barriers, for that of the user's."""
        excess = max((theirs - ours for theirs, ours in self.pairs()), default=0.0)
        return own + SLACK * typical_energy + min(max(0.0, excess), typical_energy)

    def has_judged(self, new: Proposal, ceiling: float, typical_energy: float) -> bool:
        """This one or an image of it. One that was too high may not be so any more."""
        return any(
            each.shape == new.shape
            and abs(each.guide_barrier - new.guide_barrier) < 2e-3 * typical_energy
            and abs(each.size - new.size) < 0.03 * new.size
            and not (each.is_dropped and each.barrier <= ceiling)
            for each in self.proposals
        )

    def check_is_due(self, leads: bool) -> bool:
        """Whether an environment is to be searched without the guide too: ever more rarely."""
        kind = int(not leads)
        if self.skipped[kind] <= self.fruitless[kind] - TRUSTED_AFTER:
            self.skipped[kind] += 1
            return False
        self.fruitless[kind], self.skipped[kind] = self.fruitless[kind] + 1, 0
        return True

    def note_lack(self, barrier: float) -> None:
        self.lacked.append(barrier)
        self.fruitless = [0, 0]

"""One leg of each of a team's replicas: side by side where they can be, and otherwise in turn."""

from dataclasses import dataclass, field, replace

from pyamd.biases.base import Boost, run_boosted
from pyamd.common.structure import Frame, State
from pyamd.engine.dynamics import Bath
from pyamd.states.walker import Segment, Walker
from pyamd.states.walkers import Walkers


@dataclass
class Legs:
    walker: Walker
    walkers: Walkers | None
    state: State
    bath: Bath
    boost: Boost | None  # with all that it has learned
    frames: list[Frame]  # each is replaced by its leg's end
    segments: list[Segment] = field(default_factory=list)  # of the first replicas, in order
    unconverged: int = 0

    @property
    def steps(self) -> int:
        return sum(each.steps for each in self.segments)

    def survivors(self) -> list[Frame]:
        left = {k for k, each in enumerate(self.segments) if each.exit}
        return [each for k, each in enumerate(self.frames) if k not in left]

    def run(self, steps: int, *, to_first_exit: bool, is_started: bool = False) -> "Legs":
        """`is_started` if the walker holds the one replica already."""
        size = self.walkers.size(self.state) if self.walkers else 1
        while (first := len(self.segments)) < len(self.frames):
            if not self._side_by_side(slice(first, first + size), steps):
                self._alone(first, steps, is_started)
            if to_first_exit and any(each.exit for each in self.segments[first:]):
                break
        return self

    def _alone(self, k: int, steps: int, is_started: bool) -> None:
        if not is_started:
            self.walker.start(self.state, self.frames[k], self.bath, self.boost)
        segment, self.boost, unconverged = run_boosted(self.walker, self.boost, steps, decide=True)
        self.segments.append(segment)
        self.unconverged += unconverged
        if not segment.exit:
            self.frames[k] = self.walker.frame()

    def _side_by_side(self, part: slice, steps: int) -> bool:
        """The walker must hold the bias, which gives them its strengths and learns from them."""
        walkers, boost, dynamics = self.walkers, self.boost, self.walker.dynamics
        if not (walkers and walkers.pay(self.state, len(self.frames[part]))):
            return False
        bonds = walkers.batch.bonds_of(boost) if boost else None
        if boost and not bonds:
            return False
        if (leg := walkers.run(self.state, self.frames[part], self.bath, steps, bonds)) is None:
            return False
        self.frames[part] = leg.frames
        self.segments += leg.segments
        if boost and bonds:
            dynamics.call("bonds_set_counts", bonds.passes + leg.passes)
            self.boost = replace(boost, learned=boost.bias.learned(dynamics) or boost.learned)
        return True

"""The segments that wait to be spliced, and where to launch the next ones. It knows no atoms.

A segment takes its place in its kind's queue when it is launched, before anything of it is known.
Short segments finish first, so any other order would favour those with no event.
"""

from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from pyamd.methods.splice.segments import Segment, Start

LOOK_AHEAD = 50  # segments that a guess passes, for each launch that it is to place
MOST_ENDS = 200


@dataclass(eq=False)
class Stock:
    """Of one kind of state."""

    queue: list[Segment] = field(default_factory=list)
    starts: list[Start] = field(default_factory=list)  # where segments have ended; each serves once
    sample: Start | None = None  # the latest of them, from which more can be dephased
    ends: list[int] = field(default_factory=list)  # the kinds in which its last segments ended
    lived: int = 0  # steps that the trajectory has spent here
    is_fleeting: bool = False  # dephasing fails
    dephasing: int | None = None  # in steps, once it is known


@dataclass
class Store:
    stocks: dict[int, Stock] = field(default_factory=dict)  # the latest visited comes last
    launches: int = 0

    def __post_init__(self) -> None:
        self._plan: deque[int] = deque()

    def of(self, kind: int) -> Stock:
        if kind not in self.stocks:
            self.stocks[kind] = Stock()
        return self.stocks[kind]

    def launch(self, segment: Segment) -> None:
        self.of(segment.kind).queue.append(segment)

    def finish(self, segment: Segment, end: int) -> None:
        segment.end = end
        if stock := self.stocks.get(segment.kind):
            stock.ends.append(end)
            del stock.ends[:-MOST_ENDS]

    def take(self, kind: int) -> Segment | None:
        """The next one from that kind, finished or not."""
        stock = self.of(kind)
        self.stocks[kind] = self.stocks.pop(kind)
        return stock.queue.pop(0) if stock.queue else None

    def next_launch(self, ahead: Segment | int, batch: int, random: np.random.Generator) -> int:
        """`ahead` is the segment that the trajectory is in, or the kind at which it waits."""
        if isinstance(ahead, int) and not self.of(ahead).queue:
            self._plan.clear()
            return ahead
        if not self._plan:
            self._plan.extend(self._speculate(ahead, batch, random))
        return self._plan.popleft()

    def _speculate(
        self, ahead: Segment | int, count: int, random: np.random.Generator
    ) -> list[int]:
        """Follows the stored segments, guesses the ends of the others, and notes where it runs out.
        A wrong guess costs only work.
        """
        draws: list[float] = []

        def guess(kind: int) -> int:
            if not draws:
                draws.extend(random.random(256).tolist())
            ends = self.of(kind).ends
            place = int(draws.pop() * (len(ends) + 1))
            return ends[place] if place < len(ends) else kind

        def end_of(segment: Segment) -> int:
            return guess(segment.latest) if segment.end is None else segment.end

        kind, used, plan = ahead if isinstance(ahead, int) else end_of(ahead), Counter[int](), []
        for _ in range(LOOK_AHEAD * (count + 20)):
            queue, place = self.of(kind).queue, used[kind]
            used[kind] += 1
            if place < len(queue):
                kind = end_of(queue[place])
                continue
            plan.append(kind)
            if len(plan) == count:
                break
            kind = guess(kind)
        return plan or [kind]

    def size(self, kind: int, frame: int) -> int:
        """In bytes, roughly. It must not depend on what the segments hold."""
        stock = self.stocks[kind]
        return 1000 * len(stock.queue) + frame * (2 + len(stock.starts))

    def shrink_to(self, limit: float, frame: int, spared: int) -> bool:
        """Forgets whole kinds, the longest unvisited first. Gives whether there is room."""
        total = sum(self.size(kind, frame) for kind in self.stocks)
        for kind in [each for each in self.stocks if each != spared] if total > limit else ():
            total -= self.size(kind, frame)
            del self.stocks[kind]
            if total < 0.8 * limit:
                break
        return total <= limit

    def discard_all(self) -> None:
        self._plan.clear()
        for stock in self.stocks.values():
            stock.queue, stock.starts, stock.is_fleeting = [], [], False

"""The synchronous sublattice scheme (Shim and Amar 2005), for any dynamics within a subpatch.

The surface is tiled with patches of two by two subpatches. In each of a cycle's four phases, one
subpatch of every patch lives through the cycle's time, so that active subpatches never touch.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from pyamd.common.parameters import TAD

TOO_MANY_HOPS = 1.0


@dataclass(frozen=True)
class Grid:
    edges: tuple[ndarray, ndarray]  # along x and y; the last is the first plus the period

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges[0]) - 1, len(self.edges[1]) - 1

    def sublattice(self, number: int) -> list[int]:
        rows, columns = self.shape
        return [
            i * columns + j
            for i in range(number // 2, rows, 2)
            for j in range(number % 2, columns, 2)
        ]

    def near(self, points: ndarray, reach: float) -> list[int]:
        """The subpatches that some point lies no further beyond."""
        within = []
        for axis, edges in enumerate(self.edges):
            middles, period = (edges[1:] + edges[:-1]) / 2, edges[-1] - edges[0]
            offsets = (points[:, axis, None] - middles + period / 2) % period - period / 2
            within.append((np.abs(offsets) - np.diff(edges) / 2 <= reach).astype(float))
        return np.flatnonzero(within[0].T @ within[1]).tolist()

    def outside(self, subpatch: int, points: ndarray) -> ndarray:
        """How far each point lies beyond the subpatch along x or y; negative within it."""
        beyond = []
        for axis, (edges, index) in enumerate(
            zip(self.edges, divmod(subpatch, self.shape[1]), strict=True)
        ):
            low, high, period = edges[index], edges[index + 1], edges[-1] - edges[0]
            offset = (points[..., axis] - (low + high) / 2 + period / 2) % period - period / 2
            beyond.append(np.abs(offset) - (high - low) / 2)
        return np.maximum(*beyond)


@dataclass
class Cycle:
    start: float = 0.0
    duration: float = 0.0
    phases_left: list[int] = field(default_factory=list)
    free_duration: float = 0.0  # the last one that no horizon cut short
    count: int = 0

    def begin(
        self, rate: float, first: float, fixed: float | None, horizon: float, random: Generator
    ) -> None:
        """`rate` is that of the fastest transition. The cycle lasts at most `horizon`."""
        # A cycle grows by steps, so that the fast paths turn up before it is too long for them.
        chosen = min(
            TAD.hops_in_a_cycle / rate if rate else math.inf, 3 * self.free_duration or first
        )
        self.duration = min(fixed or chosen, horizon)
        self.free_duration = max(self.duration, min(chosen, self.free_duration))
        self.phases_left = random.permutation(4).tolist()  # a fixed order would cause a drift

    def phases(self) -> Iterator[tuple[int, float]]:
        """Each sublattice that is left, and the time from which its events are dated."""
        while self.phases_left:
            yield self.phases_left[0], self.start + self.duration * (1 - len(self.phases_left) / 4)
            del self.phases_left[0]

    def end(self, rate: float, warn: Callable[[str, str], None]) -> float:
        """Gives the time."""
        self.start += self.duration
        self.count += 1
        if (hops := rate * self.duration) > TOO_MANY_HOPS:
            warn(
                "cycle_too_long",
                f"A cycle was long enough for {hops:.3g} events along one path, so atoms met the "
                "edges of their subpatches and diffused too slowly. Use a --cycle-time "
                f"{hops / TAD.hops_in_a_cycle:.3g} times shorter.",
            )
        return self.start

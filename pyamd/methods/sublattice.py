"""The synchronous sublattice scheme (Shim and Amar 2005), for any dynamics within a subpatch.

The surface is tiled with patches of two by two subpatches. In each of a cycle's four phases, one
subpatch of every patch lives through the cycle's time, so that active subpatches never touch.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy import ndarray

from pyamd.methods.base import Output

HOPS_IN_A_CYCLE = 0.1  # along the fastest path, in any one direction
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


class World(Protocol):
    def live(
        self, subpatches: list[int], duration: float, start: float, span: float
    ) -> Iterator[Output]:
        """Runs the subpatches for the duration, and dates their events within the span."""

    def fastest_rate(self) -> float:
        """Of any one transition that is open to the surface now; 0 if none is known."""


@dataclass
class Cycle:
    start: float = 0.0
    duration: float = 0.0
    phases_left: list[int] = field(default_factory=list)
    free_duration: float = 0.0  # the last one that no horizon cut short
    count: int = 0


class Scheme:
    def __init__(
        self,
        grid: Grid,
        world: World,
        cycle: Cycle,
        fixed: float | None,
        first: float,
        warn: Callable[[str, str], None],
    ) -> None:
        self.grid = grid
        self.world = world
        self.cycle = cycle
        self.fixed = fixed
        self.first = first
        self.warn = warn

    def run_cycle(self, horizon: float, random: np.random.Generator) -> Iterator[Output]:
        """Completes the cycle that is under way, or runs a new one of at most `horizon`."""
        cycle = self.cycle
        if not cycle.phases_left:
            rate = self.world.fastest_rate()
            # A cycle grows by steps, so that the fast paths turn up before it is too long for them.
            chosen = min(
                HOPS_IN_A_CYCLE / rate if rate else math.inf, 3 * cycle.free_duration or self.first
            )
            cycle.duration = min(self.fixed or chosen, horizon)
            cycle.free_duration = max(cycle.duration, min(chosen, cycle.free_duration))
            cycle.phases_left = random.permutation(4).tolist()  # a fixed order would cause a drift
        while cycle.phases_left:
            start = cycle.start + cycle.duration * (1 - len(cycle.phases_left) / 4)
            yield from self.world.live(
                self.grid.sublattice(cycle.phases_left[0]),
                cycle.duration,
                start,
                cycle.duration / 4,
            )
            del cycle.phases_left[0]
        cycle.start += cycle.duration
        cycle.count += 1
        if (hops := self.world.fastest_rate() * cycle.duration) > TOO_MANY_HOPS:
            self.warn(
                "cycle_too_long",
                f"A cycle was long enough for {hops:.3g} events along one path, so atoms met the "
                "edges of their subpatches and diffused too slowly. Use a --cycle-time "
                f"{hops / HOPS_IN_A_CYCLE:.3g} times shorter.",
            )

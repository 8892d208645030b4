"""The long-time growth of the mean-square displacement of a walk whose hops may be correlated.

Einstein's relation is ⟨ΔR²⟩ → 2 d D t. The growth is taken between a lag and twice that lag, so
what flicker or relaxation adds to both drops out.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from pyamd.common.structure import lengths
from pyamd.theory.transport import symmetrised

FEWEST_HOPS = 32
BATCHES = 16


@dataclass(frozen=True)
class Slope:
    """The growth for each step of the track, between `lag` steps and twice as many."""

    lag: int
    value: float
    error: float
    batches: ndarray  # of the tensor

    def tensor(self, group: ndarray) -> tuple[ndarray, ndarray]:
        """With those symmetries, and its errors."""
        batches = symmetrised(self.batches, group)
        scatter = self.batches.trace(axis1=1, axis2=2).std() or math.inf
        tensor = batches.mean(0) * self.value / (batches.mean(0).trace() or math.inf)
        return tensor, np.maximum(
            batches.std(0) / scatter, np.abs(tensor) / self.value
        ) * self.error


class Track:
    """The positions of some atoms after evenly spaced events. With `is_summed` the walker is their
    sum, and otherwise each atom is one. An atom that goes less than `least` only relaxes.
    """

    def __init__(self, x: ndarray, least: float, dimensions: int, *, is_summed: bool) -> None:
        self.x, self.least, self.dimensions, self.is_summed = x, least, dimensions, is_summed
        self.steps, self.slopes = len(x) - 1, list[Slope]()  # for lags of 1, 2, 4 and so on
        lag, (short, moving) = 1, self._moments(1)
        self.square = float(short.trace(axis1=1, axis2=2).mean()) if self.steps else 0.0
        while self.steps >= FEWEST_HOPS * lag / 2:
            long, more_moving = self._moments(2 * lag)
            growth = (long - (short[:-lag] + short[lag:]) / 2) / lag
            self.slopes.append(self._slope(growth, lag, moving))
            lag, short, moving = 2 * lag, long, more_moving

    def plateau(self, timing: float = 0.0) -> tuple[Slope, bool]:
        """The slope from which longer lags do not differ; or else an upper bound, and True.
        `timing` is the relative variance of the time that the steps took.
        """
        one_step = self.square / self.steps or math.ulp(0)  # more or less
        curve = [replace(each, error=max(each.error, one_step)) for each in self.slopes]
        best = curve[-1]
        for place, slope in enumerate(curve[:-1]):
            later = curve[place + 1 :]
            if all(abs(each.value - slope.value) < 3 * each.error for each in later):
                # The next lag has lost most of what the test was too blunt to see.
                # Under flicker, memory may last for as many hops as it takes to get anywhere.
                memory = min(self.square / max(later[0].value, one_step), self.steps / 64)
                best = next((each for each in later if each.lag >= memory), later[-1])
                if best.value > 2 * best.error:
                    return self._longest_like(best, timing), False
                break
        return replace(best, value=max(best.value, 0.0) + 3 * best.error), True

    @property
    def active_batches(self) -> float:
        """How many of the batches share the hops: all in a steady walk, and one for one burst."""
        squares = (np.diff(self.x, axis=0) ** 2).sum(2)
        hops = (squares > self.least**2).sum(1)
        counts = np.array([each.sum() for each in np.array_split(hops, BATCHES)])
        return float(counts.sum() ** 2 / max(1, counts @ counts))

    def _longest_like(self, slope: Slope, timing: float) -> Slope:
        """Many tracers make long lags cheap, and a vacancy's returns die away only slowly."""
        enough = 1.25 * math.sqrt(slope.error**2 + timing * slope.value**2) * (not self.is_summed)
        longer = (each for each in reversed(self.slopes) if each.lag > slope.lag)
        return next((each for each in longer if each.error < enough), slope)

    def _moments(self, lag: int) -> tuple[ndarray, float]:
        """ΔR ΔRᵀ from each start, and how many atoms move within the lag."""
        legs = self.x[lag:] - self.x[:-lag]
        is_moving = lengths(legs) > self.least  # the sum of all that relax would be noise
        legs = legs * is_moving[..., None]
        legs = legs.sum(1, keepdims=True) if self.is_summed else legs
        return legs.transpose(0, 2, 1) @ legs, is_moving.sum() / max(1, len(legs))

    def _slope(self, growth: ndarray, lag: int, moving: float) -> Slope:
        traces = growth.trace(axis1=1, axis2=2)
        parts = np.array_split(growth, min(BATCHES, len(traces) // (2 * lag)))
        batches = np.array([each.mean(0) for each in parts])
        error = batches.trace(axis1=1, axis2=2).std(ddof=1) / math.sqrt(len(batches))
        # Few batches may agree by luck, so the error is at least that of so many random walks.
        walkers = 1.0 if self.is_summed else max(1.0, moving / 2)
        least = abs(traces.mean()) * math.sqrt(3 * lag / (self.dimensions * walkers * self.steps))
        return Slope(lag, float(traces.mean()), float(max(error, least)), batches)

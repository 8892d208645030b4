"""TAD's bookkeeping: which escape from a kind of state comes next at the low temperature.

Each kind has one hot and one cold time line. Every visit, to any equivalent state, goes on where
the last one ended, so hot MD is never repeated and unused escapes are kept.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyamd.options import Settings
from pyamd.states.catalogue import Catalogue, Escape, Family, Kind, Path
from pyamd.theory import tad


@dataclass(frozen=True)
class Need:
    """Nothing can be accepted before the kind has this much hot time."""

    hot_time: float


@dataclass(frozen=True)
class Step:
    elapsed: float
    escape: Escape | None  # None if nothing happens before the horizon


class Timeline:
    def __init__(
        self, settings: Settings, boltzmann: float, random: Callable[[], np.random.Generator]
    ) -> None:
        self.settings = settings
        self.boltzmann = boltzmann
        self.random = random

    def sight(self, kind: Kind, path: Path, image: int, hot_time: float) -> None:
        path.sightings += 1
        if not path.synthetic and not math.isnan(path.barrier):
            # With a chance of delta an escape turns up late. It then happens at once.
            kind.pending.append(
                Escape(max(self._slowed(kind, path, hot_time), kind.cold_time), path, image)
            )

    def advance(self, kind: Kind, horizon: float) -> Need | Step:
        first = min(kind.pending, key=lambda escape: escape.cold_time, default=None)
        if first and first.cold_time > kind.cold_time + horizon:
            first = None
        end = first.cold_time if first else kind.cold_time + horizon
        given = self.settings
        needed = tad.stop_time(
            end,
            *self._temperatures(kind),
            given.delta,
            given.min_prefactor,
            given.min_barrier or 0.0,
        )
        # That rule bounds the first escape by any path. A path that has been taken can come again,
        # so its own time line must reach as far too.
        again = [
            path
            for path in kind.paths
            if path.sightings and not path.synthetic and not math.isnan(path.barrier)
        ]
        needed = max(
            needed, *((1 - 1e-9) * end / self._slowed(kind, path, 1.0) for path in again), 0.0
        )
        if kind.exposure < needed:
            return Need(needed)
        elapsed, kind.cold_time = end - kind.cold_time if first else horizon, end
        if first:
            kind.pending.remove(first)
            if first.path.synthetic:
                self._draw(kind, first.path)
        self._turn_synthetic(kind)
        return Step(elapsed, first)

    def cold_rate(self, kind: Kind, path: Path) -> float:
        """Of all the path's images together."""
        family = path.family
        return (
            len(path.images) * family.sightings / self._slowed(kind, path, family.exposure)
            if family
            else 0.0
        )

    def _turn_synthetic(self, kind: Kind) -> None:
        """Only between visits, so that the choice cannot favour an escape that is waiting."""
        for path in kind.paths:
            seen = path.family.sightings if path.family else 0
            if (
                not path.synthetic
                and 0 < self.settings.synthetic_after <= seen
                and not math.isnan(path.barrier)
            ):
                path.synthetic = True
                kind.pending = [escape for escape in kind.pending if escape.path is not path]
                self._draw(kind, path)

    def _draw(self, kind: Kind, path: Path) -> None:
        random = self.random()
        wait = random.exponential() / self.cold_rate(kind, path)
        kind.pending.append(
            Escape(kind.cold_time + wait, path, int(random.integers(len(path.images))))
        )

    def _slowed(self, kind: Kind, path: Path, hot_time: float) -> float:
        return tad.cold_time(hot_time, max(path.barrier, 0.0), *self._temperatures(kind))

    def _temperatures(self, kind: Kind) -> tuple[float, float]:
        return self.boltzmann * self.settings.temperature, self.boltzmann * (
            kind.temperature or self.settings.t_high
        )


def synthetic_variance(catalogue: Catalogue, events: int) -> float:
    """The relative variance of a rate from knowing synthetic paths by a few sightings."""
    taken: Counter[Family] = Counter()
    for kind in catalogue.kinds:
        for path in kind.paths:
            if path.synthetic and path.family and path.taken:
                taken[path.family] += path.taken
    return sum((count / events) ** 2 / family.sightings for family, count in taken.items())

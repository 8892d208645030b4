"""TAD's bookkeeping: which escape from a kind of state comes next at the low temperature.

Each kind has one hot and one cold time line. Every visit, to any equivalent state, goes on where
the last one ended, so hot MD is never repeated and unused escapes are kept.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pyamd.catalogue.kinds import Catalogue, Kind, Path
from pyamd.common.options import MdOptions
from pyamd.common.structure import generator
from pyamd.methods.options import TadOptions
from pyamd.theory import tad


@dataclass(frozen=True, eq=False)
class Escape:
    """A sighting at the high temperature, placed on the low temperature's time line."""

    cold_time: float
    path: Path
    image: int


@dataclass
class ColdLine:
    time: float = 0.0
    pending: list[Escape] = field(default_factory=list)


@dataclass(eq=False)
class Family:
    """Paths of any kinds that harmonic theory cannot tell apart. They share one measured rate."""

    barrier: float
    prefactor: float
    temperature: float
    sightings: int = 0
    exposure: float = 0.0  # summed over all the paths' images


@dataclass
class TimelineState:
    lines: dict[int, ColdLine] = field(default_factory=dict)  # by kind
    families: dict[int, Family] = field(default_factory=dict)  # by path
    synthetic: set[int] = field(default_factory=set)  # the paths that are drawn from their rates
    draws: int = 0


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
        self, saved: TimelineState, catalogue: Catalogue, md: MdOptions, given: TadOptions, k: float
    ) -> None:
        """`k` is Boltzmann's constant."""
        self.saved = saved
        self.catalogue = catalogue
        self.md = md
        self.given = given
        self.boltzmann = k

    def line(self, kind: Kind) -> ColdLine:
        return self.saved.lines.setdefault(kind.number, ColdLine())

    def is_synthetic(self, path: Path) -> bool:
        return path.number in self.saved.synthetic

    def random(self) -> np.random.Generator:
        self.saved.draws += 1
        return generator(self.md.seed, "draw", self.saved.draws)

    def expose(self, kind: Kind, hot_time: float) -> None:
        kind.exposure += hot_time
        for path in kind.paths:
            if family := self.saved.families.get(path.number):
                family.exposure += hot_time * len(path.images)

    def sight(self, kind: Kind, path: Path, image: int, hot_time: float) -> None:
        self._family(kind, path).sightings += 1
        path.sightings += 1
        if self._is_real(path):
            # With a chance of delta an escape turns up late. It then happens at once.
            line = self.line(kind)
            line.pending.append(
                Escape(max(self._slowed(kind, path, hot_time), line.time), path, image)
            )

    def advance(self, kind: Kind, horizon: float) -> Need | Step:
        line, given = self.line(kind), self.given
        first = min(line.pending, key=lambda escape: escape.cold_time, default=None)
        if first and first.cold_time > line.time + horizon:
            first = None
        end = first.cold_time if first else line.time + horizon
        assumptions = given.delta, given.min_prefactor, given.min_barrier or 0.0
        needed = tad.stop_time(end, *self._temperatures(kind), *assumptions)
        # That rule bounds the first escape by any path. A path that has been taken can come again,
        # so its own time line must reach as far too.
        for path in kind.paths:
            if path.sightings and self._is_real(path):
                needed = max(needed, (1 - 1e-9) * end / self._slowed(kind, path, 1.0))
        if kind.exposure < needed:
            return Need(needed)
        elapsed, line.time = end - line.time if first else horizon, end
        if first:
            line.pending.remove(first)
            if self.is_synthetic(first.path):
                self._draw(kind, first.path)
        self._turn_synthetic(kind)
        return Step(elapsed, first)

    def cold_rate(self, kind: Kind, path: Path) -> float:
        """Of all the path's images together."""
        if family := self.saved.families.get(path.number):
            count, barrier = len(path.images) * family.sightings, max(path.barrier, 0.0)
            return tad.cold_rate(count, family.exposure, barrier, *self._temperatures(kind))
        return 0.0

    def synthetic_variance(self, events: int) -> float:
        """The relative variance of a rate from knowing synthetic paths by a few sightings."""
        taken: Counter[Family] = Counter()
        for _, path in self.catalogue.paths():
            if self.is_synthetic(path) and path.taken:
                taken[self.saved.families[path.number]] += path.taken
        return sum((count / events) ** 2 / family.sightings for family, count in taken.items())

    def prune(self, spared: list[Kind]) -> None:
        """Forgets what the catalogue has forgotten, but for the kinds still in use."""
        saved, known = self.saved, len(self.saved.lines)
        self.catalogue.prune(saved.lines, spared)
        if len(saved.lines) < known:
            kept = {path.number for kind in self.catalogue.kinds + spared for path in kind.paths}
            saved.families = {path: saved.families[path] for path in kept & saved.families.keys()}
            saved.synthetic &= kept

    def _family(self, kind: Kind, path: Path) -> Family:
        """Enrols a new path, with the sightings and the exposure that it has so far."""
        families, tolerance = self.saved.families, 0.05 * self.boltzmann * self.md.temperature
        if path.number not in families:
            alike = (
                family
                for _, other in self.catalogue.paths()
                if (family := families.get(other.number))
                and family.temperature == kind.temperature
                and abs(family.barrier - path.barrier) < tolerance
                and abs(family.prefactor / path.prefactor - 1) < 0.05
            )
            family = next(alike, None) or Family(path.barrier, path.prefactor, kind.temperature)
            family.sightings += path.sightings
            family.exposure += kind.exposure * len(path.images)
            families[path.number] = family
        return families[path.number]

    def _is_real(self, path: Path) -> bool:
        return not self.is_synthetic(path) and not math.isnan(path.barrier)

    def _turn_synthetic(self, kind: Kind) -> None:
        """Only between visits, so that the choice cannot favour an escape that is waiting."""
        line = self.line(kind)
        for path in kind.paths:
            family = self.saved.families.get(path.number)
            if (
                family
                and self._is_real(path)
                and 0 < self.given.synthetic_after <= family.sightings
            ):
                self.saved.synthetic.add(path.number)
                line.pending = [escape for escape in line.pending if escape.path is not path]
                self._draw(kind, path)

    def _draw(self, kind: Kind, path: Path) -> None:
        random, line = self.random(), self.line(kind)
        wait = random.exponential() / self.cold_rate(kind, path)
        line.pending.append(Escape(line.time + wait, path, int(random.integers(len(path.images)))))

    def _slowed(self, kind: Kind, path: Path, hot_time: float) -> float:
        return tad.cold_time(hot_time, max(path.barrier, 0.0), *self._temperatures(kind))

    def _temperatures(self, kind: Kind) -> tuple[float, float]:
        high = kind.temperature or self.given.t_high
        return self.boltzmann * self.md.temperature, self.boltzmann * high

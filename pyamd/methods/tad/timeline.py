"""TAD's bookkeeping: which escape from a kind of state comes next at the low temperature.

Each kind has one hot and one cold time line. Every visit, to any equivalent state, goes on where
the last one ended, so hot MD is never repeated and unused escapes are kept.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.kinds import Kind
from pyamd.common.options import MdOptions
from pyamd.common.structure import generator
from pyamd.methods.options import TadOptions
from pyamd.saddles.band_search import Saddle
from pyamd.saddles.paths import Path
from pyamd.theory import tad
from pyamd.theory.harmonic import harmonic_rate


@dataclass(frozen=True, eq=False)
class Escape:
    """A sighting at the high temperature, placed on the low temperature's time line."""

    cold_time: float
    path: Path
    image: int
    left_over: bool = False  # a real one, of a path that has since become synthetic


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
    expected: float | None = None  # sightings by harmonic theory, if it is a template's


@dataclass
class TimelineState:
    lines: dict[int, ColdLine] = field(default_factory=dict)  # by kind
    families: dict[int, Family] = field(default_factory=dict)  # by path
    synthetic: set[int] = field(default_factory=set)  # the paths that are drawn from their rates
    draws: int = 0
    min_prefactor: float | None = None  # once it has been lowered


@dataclass(frozen=True)
class Need:
    """Nothing can be accepted before the kind has this much hot time."""

    hot_time: float


@dataclass(frozen=True)
class Step:
    elapsed: float
    escape: Escape | None  # None if nothing happens before the horizon


class Timeline:
    uses_prefactors = False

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

    @property
    def min_prefactor(self) -> float:
        return self.saved.min_prefactor or self.given.min_prefactor

    def random(self) -> np.random.Generator:
        self.saved.draws += 1
        return generator(self.md.seed, "draw", self.saved.draws)

    def expose(self, kind: Kind, hot_time: float) -> None:
        kind.exposure += hot_time
        for path in kind.paths:
            if family := self.saved.families.get(path.number):
                family.exposure += hot_time * len(path.images)

    def sight(self, kind: Kind, path: Path, image: int, hot_time: float) -> None:
        if family := self.saved.families.get(path.number):
            family.sightings += 1
        else:
            self._enrol(kind, path, hot_time)
        path.sightings += 1
        if self._is_real(path):
            # With a chance of delta an escape turns up late. It then happens at once.
            line = self.line(kind)
            line.pending.append(
                Escape(max(self._slowed(kind, path, hot_time), line.time), path, image)
            )

    def note_saddle(self, kind: Kind, path: Path, saddle: Saddle) -> None:
        """Before the path's first sighting."""

    def advance(self, kind: Kind, horizon: float) -> Need | Step:
        line = self.line(kind)
        first = min(line.pending, key=lambda escape: escape.cold_time, default=None)
        if first and first.cold_time > line.time + horizon:
            first = None
        end = first.cold_time if first else line.time + horizon
        if kind.exposure < (needed := self.hot_time_for(kind, end)):
            return Need(needed)
        elapsed, line.time = end - line.time if first else horizon, end
        if first:
            self.use(kind, first)
        self._turn_synthetic(kind)
        return Step(elapsed, first)

    def hot_time_for(self, kind: Kind, end: float) -> float:
        """After which all escapes before that cold time are known."""
        needed = tad.stop_time(end, *self._temperatures(kind), *self._assumptions())
        # That rule bounds the first escape by any path. A path that has been taken can come again,
        # so its own time line must reach as far too.
        for path in kind.paths:
            if path.sightings and self._is_real(path):
                needed = max(needed, (1 - 1e-9) * end / self._slowed(kind, path, 1.0))
        return needed

    def use(self, kind: Kind, escape: Escape) -> None:
        self.line(kind).pending.remove(escape)
        if self.is_synthetic(escape.path) and not escape.left_over:
            self._draw(kind, escape.path, escape.cold_time)

    def skip(self, kind: Kind, time: float, inner: set[Path]) -> None:
        """A stay in a superbasin, which has drawn those synthetic paths for itself."""
        line = self.line(kind)
        line.time += time
        for escape in [each for each in line.pending if each.path in inner]:
            line.pending.remove(escape)
            self._draw(kind, escape.path, line.time)
        self._turn_synthetic(kind)

    def covered(self, kind: Kind) -> float:
        """The cold time from now in which, by the stop rule, nothing happens."""
        line = self.line(kind)
        ends = [tad.covered_time(kind.exposure, *self._temperatures(kind), *self._assumptions())]
        ends += [escape.cold_time for escape in line.pending]
        real = (path for path in kind.paths if path.sightings and self._is_real(path))
        ends += [self._slowed(kind, path, kind.exposure) for path in real]
        return max(0.0, min(ends) - line.time)

    def hot_count(self, kind: Kind, path: Path) -> tuple[int, float]:
        """Sightings, and the time in which all the path's images together would make them."""
        family = self.saved.families.get(path.number)
        if family and family.sightings:
            return family.sightings, family.exposure / len(path.images)
        return path.sightings, kind.exposure

    def cold_rate(self, kind: Kind, path: Path) -> float:
        """Of all the path's images together."""
        count, time = self.hot_count(kind, path)
        barrier = max(path.barrier, 0.0)
        return tad.cold_rate(count, time, barrier, *self._temperatures(kind)) if count else 0.0

    def harmonic_count(self, kind: Kind, path: Path) -> float:
        """The sightings that harmonic theory expects in place of the hot count."""
        rate = harmonic_rate(path.prefactor, path.barrier, self._temperatures(kind)[1])
        return len(path.images) * rate * self.hot_count(kind, path)[1]

    def errors(self, kind: Kind, path: Path) -> tuple[float, float]:
        """Of the cold rate, relative: from its few sightings, and from anharmonicity."""
        count, departure = self.hot_count(kind, path)[0], 0.0
        if count >= 5 and (expected := self.harmonic_count(kind, path)) > 0:
            seen = math.log(count / expected)
            departure = math.copysign(math.sqrt(max(0.0, seen**2 - 1 / count)), seen)
        counting = 1 / math.sqrt(count) if self.is_synthetic(path) else 0.0
        return counting, tad.anharmonic_error(departure, *self._temperatures(kind))

    def rate_variance(self, sensitivities: dict[Path, float]) -> float:
        """Of the run's rate, relative. A family shares its count, and all share anharmonicity."""
        by_family: defaultdict[Family | None, float] = defaultdict(float)
        for kind, path in self.catalogue.paths():
            if weight := sensitivities.get(path):
                counting, anharmonic = self.errors(kind, path)
                by_family[self.saved.families.get(path.number)] += weight * counting
                by_family[None] += weight * anharmonic
        return sum(error**2 for error in by_family.values())

    def prune(self, spared: list[Kind]) -> None:
        """Forgets what the catalogue has forgotten, but for the kinds still in use."""
        saved, known = self.saved, len(self.saved.lines)
        self.catalogue.prune(saved.lines, spared)
        if len(saved.lines) < known:
            kept = {path.number for kind in self.catalogue.kinds + spared for path in kind.paths}
            saved.families = {path: saved.families[path] for path in kept & saved.families.keys()}
            saved.synthetic &= kept

    def _enrol(self, kind: Kind, path: Path, hot_time: float) -> None:
        """Only what follows a path's first sighting counts for its family. The time before it is
        known only where the path came early enough to be seen, which would make the rate too high.
        """
        families, tolerance = self.saved.families, 0.05 * self.boltzmann * self.md.temperature
        alike = (
            family
            for _, other in self.catalogue.paths()
            if (family := families.get(other.number))
            and family.temperature == kind.temperature
            and abs(family.barrier - path.barrier) < tolerance
            and abs(family.prefactor / path.prefactor - 1) < 0.05
        )
        family = next(alike, None) or Family(path.barrier, path.prefactor, kind.temperature)
        family.exposure += (kind.exposure - hot_time) * len(path.images)
        families[path.number] = family

    def _assumptions(self) -> tuple[float, float, float]:
        return self.given.delta, self.min_prefactor, self.given.min_barrier or 0.0

    def _is_real(self, path: Path) -> bool:
        return not self.is_synthetic(path) and not math.isnan(path.barrier)

    def _turn_synthetic(self, kind: Kind) -> None:
        line = self.line(kind)
        for path in kind.paths:
            family = self.saved.families.get(path.number)
            if (
                family
                and self._is_real(path)
                and 0 < self.given.synthetic_after <= family.sightings
            ):
                self.saved.synthetic.add(path.number)
                line.pending = [
                    replace(each, left_over=True) if each.path is path else each
                    for each in line.pending
                ]
                # What hot MD has shown stands, lest only kinds with an early sighting draw anew.
                self._draw(kind, path, max(line.time, self._slowed(kind, path, kind.exposure)))

    def _draw(self, kind: Kind, path: Path, since: float) -> None:
        random, line = self.random(), self.line(kind)
        wait = random.exponential() / self.cold_rate(kind, path)
        line.pending.append(Escape(since + wait, path, int(random.integers(len(path.images)))))

    def _slowed(self, kind: Kind, path: Path, hot_time: float) -> float:
        return tad.cold_time(hot_time, max(path.barrier, 0.0), *self._temperatures(kind))

    def _temperatures(self, kind: Kind) -> tuple[float, float]:
        high = kind.temperature or self.given.t_high
        return self.boltzmann * self.md.temperature, self.boltzmann * high

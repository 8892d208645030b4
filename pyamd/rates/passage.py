"""The true rate of one passage between two states that last, by sampling at the run's temperature.

    k = k_TST κ          (Chandler 1978; Voter and Doll 1985)

k_TST is the equilibrium flux through a plane across a saddle. The transmission κ is the
share of the trajectories from that plane that end beyond it, less the share of their reverses. Both
directions use the same plane and the same κ, so their rates are in detailed balance.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.options import MdOptions
from pyamd.common.parameters import SAMPLING
from pyamd.common.stopwatch import timed
from pyamd.common.structure import generator, lengths
from pyamd.engine.dynamics import Bath, BlowUp, Dynamics
from pyamd.engine.pool import Pool
from pyamd.rates.umbrella import GROUPS, Ascent, Umbrella


@dataclass(frozen=True, eq=False)
class Side:
    """A passage as one of its two states sees it."""

    template: int  # that leads out of this state
    barrier: float  # of that, here
    prefactor: float
    rotation: ndarray  # from its frame
    ascent: Ascent
    harmonic_rate: float  # of the whole passage, as a walk has it with a factor of 1
    completion: float  # the chance that a walk's first hop goes on to the end
    shift: ndarray  # of all atoms together, from here to there


@dataclass(frozen=True, eq=False)
class Passage:
    sides: list[Side]  # one, if the way back has the same template
    minima: list[ndarray]  # that it may end in: those of its route, and where its ledges lead
    other_saddles: list[ndarray]  # of the ways out of its states that the same atoms take
    frame: ndarray  # the atoms that drift and turning are measured on
    leeway: ndarray  # for each atom, the distance from a minimum beyond which it has hopped again
    timestep: float


@dataclass(frozen=True, eq=False)
class LongJumps:
    """Passages that went on past the next state. Shifts are of all atoms, in a template's frame."""

    chance: float  # for one that is completed
    completion: float
    shift: ndarray  # of the passage itself
    further: ndarray  # a row for each that was seen

    def turned(self, rotation: ndarray) -> "LongJumps":
        return replace(self, shift=self.shift @ rotation, further=self.further @ rotation)


@dataclass
class Measurement:
    """Of a template's factor, in one place."""

    logarithm: float
    variance: float
    crossings: int = 0  # that were transmitted
    long_jumps: LongJumps | None = None


def duration(md: MdOptions) -> float:
    """Of a trajectory from the plane, and of a window's stretch in a sweep."""
    return SAMPLING.duration * md.t_corr


class Sampler:
    def __init__(
        self, passage: Passage, dynamics: Dynamics, md: MdOptions, pool: Pool, number: int
    ) -> None:
        """The dynamics is this rank's own, and the number selects the random streams."""
        self.passage, self.dynamics, self.pool = passage, dynamics, pool
        self.seed, self.number = md.seed, number
        self.bath = Bath(md.temperature, md.damping)
        self.stretch = max(SAMPLING.fewest_steps, round(duration(md) / passage.timestep))
        self.duration = max(1, round(duration(md) / passage.timestep))
        mixing = Bath(md.temperature, SAMPLING.damping * self.stretch * passage.timestep)
        self.umbrellas = [Umbrella(dynamics, e.ascent, mixing, self.stretch) for e in passage.sides]
        self.histograms = [each.empty() for each in self.umbrellas]
        self.sweeps = self.steps = 0
        # For each pair: +1, -1 or 0 for its net crossing, and how far it overshot on each side.
        self.pairs: list[tuple[int, ndarray]] = []
        self._fluxes: list[tuple[float, float]] = []

    def extend(self) -> Iterator[int]:
        """One more round. It pauses with each batch's steps, and raises BlowUp on all ranks."""
        sweeps, pairs = self._targets()
        while self.sweeps < sweeps or len(self.pairs) < pairs:
            steps = self._add_sweeps() if self.sweeps < sweeps else self._add_pairs()
            self.steps += steps
            yield steps
        with timed("true rates"):
            self._fluxes = list(map(Umbrella.flux, self.umbrellas, self.histograms))

    def _add_sweeps(self) -> int:
        steps = 0
        for found in self._batch(self._sweep, self.sweeps, 1):
            for histogram, (counts, own, _) in zip(self.histograms, found, strict=True):
                histogram[self.sweeps % GROUPS] += counts
                steps += own
            self.sweeps += 1
        return steps

    def _add_pairs(self) -> int:
        found = self._batch(self._pair, len(self.pairs), 4)
        self.pairs += [(crossing, overshoots) for crossing, overshoots, _ in found]
        return sum(steps for *_, steps in found)

    def _batch(self, work: Callable[[int], Any], first: int, for_each_rank: int) -> list[Any]:
        @timed("true rates")
        def attempt(number: int) -> Any:
            self.dynamics.timestep = self.passage.timestep
            try:
                return work(number)
            except BlowUp:
                return None

        numbers = range(first, first + for_each_rank * self.pool.size)
        if None in (found := self.pool.map(attempt, zip(numbers))):
            raise BlowUp("in the sampling of a rate")
        return found

    def measurements(self) -> list[Measurement]:
        """One for each side; or none, while the samples do not show a rate."""
        crossings, overshoots, is_long = self._swarm()
        transmission, variance = self._transmission()
        if not (variance < 1 and all(error < 1 for _, error in self._fluxes)):
            return []
        share = float(np.clip(crossings @ is_long.mean(1) / crossings.sum(), 0, 0.5))
        groups, found = min(self.sweeps, GROUPS), []
        for place, (side, (flux, error)) in enumerate(
            zip(self.passage.sides, self._fluxes, strict=True)
        ):
            further = overshoots[(crossings > 0) & is_long[:, place], place]
            # A long jump crosses two planes, and so has been counted twice.
            jumps = LongJumps(share / (1 - share), side.completion, side.shift, further)
            own = error**2 * (groups - 1) / (groups - 3)  # Student's
            own += variance * len(self._fluxes)  # which does not average out between the sides
            logarithm, count = math.log(flux * transmission / side.harmonic_rate), crossings.sum()
            found.append(
                Measurement(logarithm, float(own), int(count), jumps.turned(side.rotation.T))
            )
        return found

    def _swarm(self) -> tuple[ndarray, ndarray, ndarray]:
        crossings, overshoots = map(np.array, zip(*self.pairs, strict=True))
        return crossings, overshoots, lengths(overshoots) > 0

    def _transmission(self) -> tuple[float, float]:
        """Of the hops that begin here, as one that runs on crosses a second plane too. The relative
        variance is that of D, to which a long jump adds more, with room for one unseen outcome.
        """
        crossings, _, is_long = self._swarm()
        mean, squares = (crossings * (1 - is_long.mean(1))).mean(), crossings * (1 + is_long.sum(1))
        if min(mean, squares.mean()) <= 0:
            return 0.0, math.inf
        return mean, (squares.var() + 1 / len(squares)) / len(squares) / squares.mean() ** 2

    def _targets(self) -> tuple[float, float]:
        """The numbers of sweeps and of pairs that give the least variance for the cost."""
        if not self.pairs:
            return SAMPLING.first_sweeps, SAMPLING.first_pairs
        windows = sum(histogram.shape[1] for histogram in self.histograms)
        counts = np.array([self.sweeps, len(self.pairs)])
        costs = counts * [windows * self.stretch, 2 * self.duration + self.stretch / 2]
        variances = np.append(np.mean([e**2 for _, e in self._fluxes]), self._transmission()[1])
        shares = np.sqrt(np.minimum(variances, 1) * costs)
        more = np.maximum(0, SAMPLING.growth * costs.sum() * shares / shares.sum() - costs)
        sweeps, pairs = counts * (
            1 + more / more.sum() * (SAMPLING.growth - 1) * costs.sum() / costs
        )
        return sweeps, pairs

    def _sweep(self, number: int) -> list[tuple[ndarray, int, float]]:
        random = generator(self.seed, "windows", self.number, number)
        for umbrella in self.umbrellas if number // self.pool.size % SAMPLING.restart == 0 else ():
            umbrella.restart()
        return [umbrella.sweep(random) for umbrella in self.umbrellas]

    def _pair(self, number: int) -> tuple[int, ndarray, int]:
        passage, dynamics, umbrella = self.passage, self.dynamics, self.umbrellas[0]
        random = generator(self.seed, "pair", self.number, number)
        home, planes = umbrella.ascent.state, umbrella.planes
        x, steps = umbrella.point_on_plane(random)
        overshoots, ends = np.zeros((2, 3)), []
        distances = [
            np.linalg.norm(x - e) for e in (umbrella.ascent.route[-1], *passage.other_saddles)
        ]
        if np.argmin(distances):  # this part of the plane belongs to another path
            return 0, overshoots, steps
        normal, temperature = planes.normals[0], self.bath.temperature
        for frame in dynamics.crossing(home.structure, x, normal, temperature, random):
            dynamics.start(home, frame, self.bath)
            end = dynamics.advance(self.duration).x
            ends.append(home.x + home.structure.displacement(home.x, end, passage.frame))
        crossing = int(planes.heights(ends[0])[0] > 0) - int(planes.heights(ends[1])[0] > 0)
        if crossing:
            overshoots = np.array([self._overshoot(each) for each in ends[::crossing]])
        return crossing, overshoots, steps + 2 * self.duration

    def _overshoot(self, x: ndarray) -> ndarray:
        """The summed displacement of the atoms that have hopped again, as into a vacated site."""
        heights, leeway = self.umbrellas[0].planes.heights, self.passage.leeway
        ways = [x - e for e in self.passage.minima if heights(e)[0] * heights(x)[0] > 0]
        return min(
            (way[lengths(way) > leeway].sum(0) for way in ways), key=lambda each: each @ each
        )

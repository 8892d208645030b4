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
from pyamd.engine.batch import Batch
from pyamd.engine.dynamics import Bath, BlowUp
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
        self, passage: Passage, batch: Batch, md: MdOptions, pool: Pool, number: int
    ) -> None:
        """The batch is this rank's own, and the number selects the random streams."""
        self.passage, self.batch, self.pool = passage, batch, pool
        self.seed, self.number = md.seed, number
        self.bath = Bath(md.temperature, md.damping)
        self.stretch = max(SAMPLING.fewest_steps, round(duration(md) / passage.timestep))
        self.duration = max(1, round(duration(md) / passage.timestep))
        mixing = Bath(md.temperature, SAMPLING.damping * self.stretch * passage.timestep)
        self.umbrellas = [Umbrella(batch, e.ascent, mixing, self.stretch) for e in passage.sides]
        self.histograms = [each.empty() for each in self.umbrellas]
        self._trajectories = pool.run(lambda: sum(each.trajectories for each in self.umbrellas))
        self.sweeps = self.steps = 0
        self._slips: list[bool] = []  # after each round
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
            self._slips += self.pool.run(self._have_slipped)

    @property
    def has_strayed(self) -> bool:
        """So that no measurement holds. A sound window, too, is in another well now and then."""
        return 2 * sum(self._slips) > len(self._slips)

    def _have_slipped(self) -> list[bool]:
        """Of each side whose factor is large. Where several atoms hop, the plane may cut a well
        beside the saddle, and windows that slip into that give a rate that is far too high.
        """
        return [
            umbrella.depth_reached() > SAMPLING.other_well * umbrella.kt
            for found, umbrella in zip(self.measurements(), self.umbrellas, strict=False)
            if found.logarithm > SAMPLING.other_well
        ]

    def _add_sweeps(self) -> int:
        steps = 0
        for found in self._on_each_rank(self._sweep, self.sweeps):
            for histogram, (counts, own, _) in zip(self.histograms, found, strict=True):
                histogram[self.sweeps % GROUPS] += counts
                steps += own
            self.sweeps += 1
        return steps

    def _add_pairs(self) -> int:
        found = self._on_each_rank(self._pairs, len(self.pairs))
        self.pairs += (pair for pairs, _ in found for pair in pairs)
        return sum(steps for _, steps in found)

    def _on_each_rank(self, work: Callable[[int], Any], first: int) -> list[Any]:
        @timed("true rates")
        def attempt(number: int) -> Any:
            self.batch.dynamics.timestep = self.passage.timestep
            try:
                return work(number)
            except BlowUp:
                return None

        numbers = range(first, first + self.pool.size)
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
        counts = np.array([self.sweeps, len(self.pairs)])
        costs = counts * [self._trajectories * self.stretch, 2 * self.duration + self.stretch / 2]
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

    def _pairs(self, number: int) -> tuple[list[tuple[int, ndarray]], int]:
        """A few, or as many as run at once; and their steps."""
        passage, umbrella, temperature = self.passage, self.umbrellas[0], self.bath.temperature
        random = generator(self.seed, "pair", self.number, number)
        home, normal = umbrella.ascent.state, umbrella.planes.normals[0]
        points, steps = umbrella.points_on_plane(max(4, umbrella.at_once), random)
        saddles = np.array([umbrella.ascent.route[-1], *passage.other_saddles])
        # Parts of the plane belong to other paths.
        own = [x for x in points if not np.linalg.norm(x - saddles, axis=(1, 2)).argmin()]
        crossing = self.batch.dynamics.crossing
        starts = [e for x in own for e in crossing(home.structure, x, normal, temperature, random)]
        frames = self.batch.advance(home, starts, self.bath, self.duration)[0]
        ends = [home.x + home.structure.displacement(home.x, e.x, passage.frame) for e in frames]
        pairs = [self._outcome(ends[k : k + 2]) for k in range(0, len(ends), 2)]
        pairs += [(0, np.zeros((2, 3)))] * (len(points) - len(own))
        return pairs, steps + len(starts) * self.duration

    def _outcome(self, ends: list[ndarray]) -> tuple[int, ndarray]:
        """Of a trajectory and its reverse."""
        ahead, behind = (int(self.umbrellas[0].planes.heights(x)[0] > 0) for x in ends)
        if crossing := ahead - behind:
            return crossing, np.array([self._overshoot(each) for each in ends[::crossing]])
        return 0, np.zeros((2, 3))

    def _overshoot(self, x: ndarray) -> ndarray:
        """The summed displacement of the atoms that have hopped again, as into a vacated site."""
        heights, leeway = self.umbrellas[0].planes.heights, self.passage.leeway
        ways = [x - e for e in self.passage.minima if heights(e)[0] * heights(x)[0] > 0]
        return min(
            (way[lengths(way) > leeway].sum(0) for way in ways), key=lambda each: each @ each
        )

"""The TST rate through one dividing plane, from umbrella windows between it and the minimum.

k_TST = sqrt(kT / 2πμ) P(0), where P is the equilibrium density of the height above the plane within
the state, and μ the mass along its normal. WHAM joins the windows into P.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.special import logsumexp

from pyamd.common.errors import PyamdError
from pyamd.common.structure import State
from pyamd.engine.batch import Batch
from pyamd.engine.dynamics import Bath, Planes
from pyamd.theory import wham

GROUPS = 32  # of sweeps, for the jackknife
BINS_IN_A_WIDTH = 8
TRIES = 50


@dataclass(frozen=True, eq=False)
class Ascent:
    """From a minimum up to the first of some planes. The others bound the state."""

    state: State
    route: ndarray  # positions, from the minimum to the saddle
    barrier: float
    planes: Planes

    def spring(self, kt: float) -> float:
        """Four times the curvature of a sinusoidal barrier, so that no window has two humps."""
        reach = np.vdot(self.planes.normals[0], self.route[-1] - self.route[0])
        return float(20 * max(self.barrier, 3 * kt) / reach**2)

    @property
    def mobility(self) -> float:
        """The inverse of the mass along the normal."""
        return float((self.planes.normals[0] ** 2 / self.state.structure.masses[:, None]).sum())

    def at(self, height: float) -> ndarray:
        heights = np.array([self.planes.heights(x)[0] for x in self.route])
        leg = int(np.clip(heights.searchsorted(height), 1, len(heights) - 1))
        share = (height - heights[leg - 1]) / (heights[leg] - heights[leg - 1])
        return self.route[leg - 1] + share * (self.route[leg] - self.route[leg - 1])


class Umbrella:
    """Window 0 is free within the state. The others are held by springs, the last on the plane.

    A window has one trajectory, or several where that fills the batch.
    """

    def __init__(
        self,
        batch: Batch,
        ascent: Ascent,
        bath: Bath,
        segment: int,
        have_strayed: Callable[[list[ndarray]], list[bool]] | None = None,
    ) -> None:
        """Each runs for `segment` steps in a sweep, and again if its atoms have strayed."""
        self.batch, self.dynamics, self.ascent, self.bath = batch, batch.dynamics, ascent, bath
        self.segment, self.have_strayed = segment, have_strayed
        self.kt = batch.model.units.boltzmann * bath.temperature
        self.planes = replace(ascent.planes, wall_spring=ascent.spring(self.kt))
        self.width = math.sqrt(self.kt / self.planes.wall_spring)
        distance = -ascent.planes.heights(ascent.state.x)[0]
        self.centres = np.linspace(-distance, 0, 1 + math.ceil(distance / (1.5 * self.width)))
        step, margin = self.width / BINS_IN_A_WIDTH, 6 * BINS_IN_A_WIDTH
        self.edges = step * np.arange(-math.ceil(1.6 * distance / step) - margin, margin + 1)
        self._latest: dict[int, ndarray] = {}  # positions, by trajectory
        self._points: list[ndarray] = []  # on the plane, and not yet used
        self._steps = self._repeats = 0

    @property
    def at_once(self) -> int:
        return self.batch.size(self.ascent.state)

    @property
    def trajectories(self) -> int:
        """Of a sweep."""
        return self.at_once * math.ceil((1 + len(self.centres)) / self.at_once)

    def empty(self) -> ndarray:
        return np.zeros((GROUPS, 1 + len(self.centres), len(self.edges) - 1))

    def restart(self) -> None:
        """From the route. A window that has fallen into another well would otherwise stay there."""
        self._latest.clear()

    def sweep(self, random: np.random.Generator) -> tuple[ndarray, int, float]:
        """A histogram of heights for each window, the steps that they took, and the stretches that
        were run again, as a share of the trajectories.
        """
        planes, counts, self._steps, self._repeats = self.planes, self.empty()[0], 0, 0
        held = [replace(planes, height=each, spring=planes.wall_spring) for each in self.centres]
        windows = [replace(planes, is_wall=True, height=self.centres[0]), *held]
        # Those next to the plane are the least sure, so the spare trajectories go there.
        own = -1 - np.arange(self.trajectories) % len(windows)
        found = self._continue(dict(enumerate(windows[k] for k in own)), random, self.segment)
        for window, heights in zip(own, found, strict=True):
            counts[window] += np.histogram(heights.clip(*self.edges[[0, -1]]), self.edges)[0]
        return counts, self._steps, self._repeats / len(own)

    def points_on_plane(self, count: int, random: np.random.Generator) -> tuple[list[ndarray], int]:
        """From the equilibrium on the plane, and independent of the last; and their steps."""
        planes, self._steps = replace(self.planes, exact=True), 0
        own, tries = dict.fromkeys(range(-self.at_once, 0), planes), 0
        while len(self._points) < count:
            self._continue(own, random, self.segment // 2)
            tries, ends = tries + 1, (self._latest[k] for k in own)
            self._points += (x for x in ends if planes.are_walls_clear(x) or tries % TRIES == 0)
        points, self._points = self._points[:count], self._points[count:]
        return points, self._steps

    def depth_reached(self) -> float:
        """How far below the saddle the last window has come, once both relax within the plane."""
        surface, normal = self.batch.surface, self.planes.normals[0]
        surface.use(self.ascent.state.structure, saddle := self.ascent.route[-1])
        own = self._latest[0] - normal * self.planes.heights(self._latest[0])[0]
        at_saddle, reached = (
            surface.minimise(x, across=normal, tolerance=surface.tolerance(100))[1]
            for x in (saddle, own)
        )
        return at_saddle - reached

    def flux(self, counts: ndarray) -> tuple[float, float]:
        """The TST rate through the plane, and its relative standard error."""
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        springs = 0.5 * ((middles - self.centres[:, None]) / self.width) ** 2
        biases = np.vstack([np.where(middles < 0, 0, 1e3), springs])
        near = np.abs(middles) < self.width
        total = counts.sum(0)
        if not total.sum(1).all() or not total.sum(0)[near].all():
            return math.nan, math.inf

        def log_density_on_plane(counts: ndarray, guess: ndarray | None) -> tuple[float, ndarray]:
            logs, free = wham.log_density(counts, biases, guess)
            nearby, weights = logs[near].clip(logs[near].max() - 30), np.sqrt(total.sum(0)[near])
            level = np.polyfit(middles[near], nearby, 2, w=weights)[-1]
            inside, step = logsumexp(logs[middles < 0]), self.edges[1] - self.edges[0]
            return level - inside - math.log(step), free

        value, free = log_density_on_plane(total, None)
        groups, error = [group for group in counts if group.any()], math.inf
        if len(groups) > 3 and all((total - group).sum(1).all() for group in groups):
            others = [log_density_on_plane(total - group, free)[0] for group in groups]
            error = math.sqrt((len(others) - 1) * np.var(others))
        inverse_mass = self.ascent.mobility / self.dynamics.model.units.mvv2e
        speed = math.sqrt(self.kt * inverse_mass / (2 * math.pi))  # its mean outward part
        return speed * math.exp(value), error

    def _continue(
        self, planes: dict[int, Planes], random: np.random.Generator, steps: int
    ) -> list[ndarray]:
        """Those trajectories, each within its planes. Gives their heights."""
        if new := {k: each for k, each in planes.items() if k not in self._latest}:
            self._latest |= {k: self.ascent.at(each.height) for k, each in new.items()}
            self._run(new, 2 * self.bath.temperature, random, self.segment)
        return self._run(planes, self.bath.temperature, random, steps)

    def _run(
        self, planes: dict[int, Planes], temperature: float, random: np.random.Generator, steps: int
    ) -> list[ndarray]:
        state, left, found = self.ascent.state, list(planes), {}
        for _ in range(TRIES):
            starts = [
                self.dynamics.thermal_frame(state.structure, self._latest[k], temperature, random)
                for k in left
            ]
            own = [planes[k] for k in left]
            frames, heights = self.batch.advance(state, starts, self.bath, steps, own)
            ends, self._steps = [each.x for each in frames], self._steps + steps * len(left)
            strays = self.have_strayed(ends) if self.have_strayed else [False] * len(ends)
            for k, x, seen, has_strayed in zip(left, ends, heights, strays, strict=True):
                if not has_strayed:
                    self._latest[k], found[k] = x, seen
            left = [k for k in left if k not in found]
            self._repeats += len(left)
            if not left:
                return [found[k] for k in planes]
        raise PyamdError(
            f"atoms changed places by other ways than the hop in {TRIES} stretches of {steps} "
            "steps in a row, so the state does not last. Lower the temperature, or freeze them"
        )

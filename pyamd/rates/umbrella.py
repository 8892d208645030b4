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
from pyamd.engine.dynamics import Bath, Dynamics, Planes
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
    """Window 0 is free within the state. The others are held by springs, the last on the plane."""

    def __init__(
        self,
        dynamics: Dynamics,
        ascent: Ascent,
        bath: Bath,
        segment: int,
        has_strayed: Callable[[ndarray], bool] = lambda _: False,
    ) -> None:
        """A window runs for `segment` steps in a sweep, and again if the atoms have strayed."""
        self.dynamics, self.ascent, self.bath = dynamics, ascent, bath
        self.segment, self.has_strayed = segment, has_strayed
        self.kt = dynamics.model.units.boltzmann * bath.temperature
        self.planes = replace(ascent.planes, wall_spring=ascent.spring(self.kt))
        self.width = math.sqrt(self.kt / self.planes.wall_spring)
        distance = -ascent.planes.heights(ascent.state.x)[0]
        self.centres = np.linspace(-distance, 0, 1 + math.ceil(distance / (1.5 * self.width)))
        step, margin = self.width / BINS_IN_A_WIDTH, 6 * BINS_IN_A_WIDTH
        self.edges = step * np.arange(-math.ceil(1.6 * distance / step) - margin, margin + 1)
        self._latest: dict[int, ndarray] = {}  # positions, by window
        self._repeats = 0

    def empty(self) -> ndarray:
        return np.zeros((GROUPS, 1 + len(self.centres), len(self.edges) - 1))

    def restart(self) -> None:
        """From the route. A window that has fallen into another well would otherwise stay there."""
        self._latest.clear()

    def sweep(self, random: np.random.Generator) -> tuple[ndarray, int, float]:
        """A histogram of heights for each window, the steps that they took, and the stretches that
        were run again, as a share of the windows.
        """
        planes, rows, steps, self._repeats = self.planes, [], 0, 0
        held = [replace(planes, height=each, spring=planes.wall_spring) for each in self.centres]
        free = replace(planes.with_first_as_wall(), height=self.centres[0])
        for window, own in enumerate([free, *held]):
            steps += self._continue(window, own, random, self.segment)
            heights = self.dynamics.heights().clip(self.edges[0], self.edges[-1])
            rows.append(np.histogram(heights, self.edges)[0])
        return np.array(rows), steps, self._repeats / len(rows)

    def point_on_plane(self, random: np.random.Generator) -> tuple[ndarray, int]:
        """From the equilibrium on the plane, and independent of the last."""
        planes, steps = replace(self.planes, exact=True), 0
        for _ in range(TRIES):
            steps += self._continue(-1, planes, random, self.segment // 2)
            if planes.are_walls_clear(self._latest[-1]):
                break
        return self._latest[-1], steps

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

    def _continue(self, chain: int, planes: Planes, random: np.random.Generator, steps: int) -> int:
        temperature, warming = self.bath.temperature, 0
        if chain not in self._latest:
            self._latest[chain] = self.ascent.at(planes.height)
            warming = self._run(chain, 2 * temperature, planes, random, self.segment)
        return warming + self._run(chain, temperature, planes, random, steps)

    def _run(
        self,
        chain: int,
        temperature: float,
        planes: Planes,
        random: np.random.Generator,
        steps: int,
    ) -> int:
        state, start = self.ascent.state, self._latest[chain]
        for attempt in range(1, TRIES + 1):
            self._repeats += attempt > 1
            frame = self.dynamics.thermal_frame(state.structure, start, temperature, random)
            self.dynamics.start(state, frame, self.bath, planes=planes)
            self._latest[chain] = x = self.dynamics.advance(steps).x
            if not self.has_strayed(x):
                return attempt * steps
        raise PyamdError(
            f"atoms changed places by other ways than the hop in {TRIES} stretches of {steps} "
            "steps in a row, so the state does not last. Lower the temperature, or freeze them"
        )

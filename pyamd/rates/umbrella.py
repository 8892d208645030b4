"""The TST rate through one dividing plane, from umbrella windows between it and the minimum.

k_TST = sqrt(kT / 2πμ) P(0), where P is the equilibrium density of the height above the plane within
the state, and μ the mass along its normal. WHAM joins the windows into P.
"""

import math

import numpy as np
from numpy import ndarray
from scipy.special import logsumexp

from pyamd.common.errors import PyamdError
from pyamd.common.options import MdOptions
from pyamd.common.structure import MOVED, Frame, State, lengths
from pyamd.engine.dynamics import Bath, Planes
from pyamd.rates.dividing_surface import Face
from pyamd.states.walker import Walker
from pyamd.theory import wham

GROUPS = 32  # of sweeps, for the jackknife
BINS_IN_A_WIDTH = 8
TRIES = 50
ASIDE = 0.4  # of a bond length, or of a shorter hop
SHORTEST, LONGEST, PRECISE = 200, 1000, 0.04  # steps of a segment; and the precision for the most


def segment_steps(correlation_steps: int, precision: float) -> int:
    """Of one window in a sweep. A rough rate needs fewer, but sweeps must stay independent."""
    wanted = max(correlation_steps, round(LONGEST * (PRECISE / precision) ** 2))
    return min(max(SHORTEST, wanted), LONGEST)


class Umbrella:
    """Window 0 is free within the state. The others are held by springs, the last on the plane."""

    def __init__(
        self,
        walker: Walker,
        md: MdOptions,
        state: State,
        face: Face,
        faces: list[Face],
        segment: int,
        is_bounded: bool,
    ) -> None:
        """The planes of a single saddle leave the state open at its sides."""
        self.is_bounded = is_bounded
        self.dynamics, self.quencher = walker.dynamics, walker.quencher
        self.state = state
        self.face = face
        units = self.dynamics.model.units
        self.kt = units.boltzmann * md.temperature
        # Averages over positions do not depend on the friction, and converge sooner with more.
        self.bath = Bath(md.temperature, segment / 8 * md.timestep)
        self.segment = segment
        # Four times the curvature of a sinusoidal barrier, so that no window has two humps.
        reach = np.vdot(face.normals[0], face.to_saddle)
        self.spring = 20 * max(face.path.barrier, 3 * self.kt) / reach**2
        self.width = math.sqrt(self.kt / self.spring)
        windows = 1 + math.ceil(face.distance / (1.5 * self.width))
        self.centres = np.linspace(-face.distance, 0, windows)
        step, margin = self.width / BINS_IN_A_WIDTH, 6 * BINS_IN_A_WIDTH
        self.edges = step * np.arange(-math.ceil(1.6 * face.distance / step) - margin, margin + 1)
        mobility = (face.normals[0] ** 2 / state.structure.masses[:, None]).sum()
        self.inverse_mass = float(mobility / units.mvv2e)
        ordered = [face, *(other for other in faces if other is not face)]
        self._normals = np.concatenate([each.normals for each in ordered])
        self._offsets = np.einsum("pij,ij->p", self._normals, state.x) + np.repeat(
            [each.distance for each in ordered], [len(each.normals) for each in ordered]
        )
        self._frames: dict[int, Frame] = {}
        self._repeats = 0
        hops = [lengths(each.path.images[0].vectors[0]) for each in faces]
        self._furthest = max(hops) + state.structure.spacing
        self._bystanders = np.ones(len(state.x), bool)
        for image in (image for each in faces for image in each.path.images):
            self._bystanders[
                image.atoms[lengths(image.vectors) > 0.5 * MOVED * state.structure.spacing]
            ] = False

    def empty(self) -> ndarray:
        return np.zeros((GROUPS, 1 + len(self.centres), len(self.edges) - 1))

    def sweep(self, random: np.random.Generator) -> tuple[ndarray, int, float]:
        """A histogram of heights for each window, the steps that they took, and the stretches that
        were run again, as a share of the windows.
        """
        normals, offsets, spring = self._normals, self._offsets, self.spring
        walled = np.concatenate([normals[:1], normals]), np.append(offsets[0], offsets)
        held = [Planes(normals, offsets, centre, spring, spring) for centre in self.centres]
        rows, steps, self._repeats = [], 0, 0
        for window, planes in enumerate([Planes(*walled, 0.0, 0.0, spring), *held]):
            height = planes.height if window else -self.face.distance
            steps += self._continue(window, planes, height, random, self.segment)
            heights = self.dynamics.heights().clip(self.edges[0], self.edges[-1])
            rows.append(np.histogram(heights, self.edges)[0])
        return np.array(rows), steps, self._repeats / len(rows)

    def point_on_plane(self, random: np.random.Generator) -> tuple[ndarray, int]:
        """From the equilibrium on the plane, and independent of the last."""
        planes, steps = Planes(self._normals, self._offsets, 0.0, 0.0, self.spring, exact=True), 0
        while True:
            steps += self._continue(-1, planes, 0.0, random, self.segment // 2)
            x = self._frames[-1].x
            if (np.einsum("pij,ij->p", self._normals[1:], x) <= self._offsets[1:]).all():
                return x, steps

    def flux(self, counts: ndarray) -> tuple[float, float]:
        """The TST rate through all the face's planes, and its relative standard error."""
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
        if len(groups) > 3:
            others = [log_density_on_plane(total - group, free)[0] for group in groups]
            error = math.sqrt((len(others) - 1) * np.var(others))
        speed = math.sqrt(self.kt * self.inverse_mass / (2 * math.pi))  # its mean outward part
        return len(self.face.normals) * speed * math.exp(value), error

    def _continue(
        self, chain: int, planes: Planes, height: float, random: np.random.Generator, steps: int
    ) -> int:
        face, warming = self.face, 0
        if chain not in self._frames:
            reach = np.vdot(face.normals[0], face.to_saddle)
            x = self.state.x + face.to_saddle * (height + face.distance) / reach
            warming = self._run(chain, x, 2 * self.bath.temperature, planes, random, self.segment)
        x = self._frames[chain].x
        return warming + self._run(chain, x, self.bath.temperature, planes, random, steps)

    def _run(
        self,
        chain: int,
        x: ndarray,
        temperature: float,
        planes: Planes,
        random: np.random.Generator,
        steps: int,
    ) -> int:
        """A stretch in which other atoms change places is run again. The planes do not bound such
        states: on fcc(100) an exchange puts the adatom in a deep well right on the hop's plane.
        """
        structure = self.state.structure
        for attempt in range(1, TRIES + 1):
            self._repeats += attempt > 1
            frame = self.dynamics.thermal_frame(structure, x, temperature, random)
            self.dynamics.start(self.state, frame, self.bath, planes=planes)
            self._frames[chain] = frame = self.dynamics.advance(steps)
            if lengths(structure.displacement(self.state.x, frame.x)).max() > self._furthest:
                continue  # an atom has left the surface
            end = self.quencher.quench(structure, frame.x, self.state)
            if end is None or end is self.state:
                return attempt * steps
            way = structure.displacement(self.state.x, end.x)
            moved = lengths(way) > MOVED * structure.spacing
            if not (moved & self._bystanders).any() and (self.is_bounded or self._is_in_line(way)):
                return attempt * steps
        raise PyamdError(
            f"atoms changed places by other ways than the hop in {TRIES} stretches of {steps} "
            "steps in a row, so the state does not last. Lower the temperature, or freeze them"
        )

    def _is_in_line(self, way: ndarray) -> bool:
        """A plane also cuts the saddles of the next rows of sites, which lead out of those, and
        the wells of a dumbbell that has turned on its site.
        """
        for image in self.face.path.images:
            own, line = way[image.atoms], image.vectors / np.linalg.norm(image.vectors)
            aside = own - np.vdot(own, line) * line
            hop = min(self.state.structure.spacing, lengths(image.vectors).max())
            if lengths(aside).max() < ASIDE * hop and np.vdot(own, line) > 0:
                return True
        return False

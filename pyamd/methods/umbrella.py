"""The flux through one dividing plane, from umbrella windows between it and the minimum."""

import math

import numpy as np
from numpy import ndarray
from scipy.special import logsumexp

from pyamd.engine.dynamics import Bath, Dynamics, Planes
from pyamd.methods.dividing import Face
from pyamd.options import Settings
from pyamd.structure import Frame, State
from pyamd.theory import wham

GROUPS = 32  # of sweeps, for the jackknife
BINS_IN_A_WIDTH = 8


class Umbrella:
    """Window 0 is free within the state. The others are held by springs, the last on the plane."""

    def __init__(
        self, dynamics: Dynamics, settings: Settings, state: State, face: Face, faces: list[Face]
    ) -> None:
        self.dynamics = dynamics
        self.state = state
        self.face = face
        units = dynamics.model.units
        self.kt = units.boltzmann * settings.temperature
        # Averages over positions do not depend on the friction, and converge sooner with more.
        self.bath = Bath(settings.temperature, 125 * settings.timestep)
        self.segment = 1000
        # Four times the curvature of a sinusoidal barrier, so that no window has two humps.
        self.spring = (
            20 * max(face.path.barrier, 3 * self.kt) / np.vdot(face.normals[0], face.to_saddle) ** 2
        )
        self.width = math.sqrt(self.kt / self.spring)
        self.centres = np.linspace(
            -face.distance, 0, 1 + math.ceil(face.distance / (1.5 * self.width))
        )
        step = self.width / BINS_IN_A_WIDTH
        self.edges = step * np.arange(
            -math.ceil(1.6 * face.distance / step) - 6 * BINS_IN_A_WIDTH, 6 * BINS_IN_A_WIDTH + 1
        )
        self.inverse_mass = float(
            (face.normals[0] ** 2 / state.structure.masses[:, None]).sum() / units.mvv2e
        )
        ordered = [face, *(other for other in faces if other is not face)]
        self._normals = np.concatenate([each.normals for each in ordered])
        self._offsets = np.einsum("pij,ij->p", self._normals, state.x) + np.repeat(
            [each.distance for each in ordered], [len(each.normals) for each in ordered]
        )
        self._frames: dict[int, Frame] = {}

    def empty(self) -> ndarray:
        return np.zeros((GROUPS, 1 + len(self.centres), len(self.edges) - 1))

    def sweep(self, random: np.random.Generator) -> tuple[ndarray, int]:
        """A histogram of heights for each window, and the steps that they took."""
        free = Planes(
            np.concatenate([self._normals[:1], self._normals]),
            np.append(self._offsets[0], self._offsets),
            0.0,
            0.0,
            self.spring,
        )
        held = [
            Planes(self._normals, self._offsets, centre, self.spring, self.spring)
            for centre in self.centres
        ]
        rows, steps = [], 0
        for window, planes in enumerate([free, *held]):
            steps += self._continue(
                window,
                planes,
                planes.height if window else -self.face.distance,
                random,
                self.segment,
            )
            rows.append(
                np.histogram(
                    self.dynamics.heights().clip(self.edges[0], self.edges[-1]), self.edges
                )[0]
            )
        return np.array(rows), steps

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
        biases = np.vstack(
            [
                np.where(middles < 0, 0, 1e3),
                0.5 * ((middles - self.centres[:, None]) / self.width) ** 2,
            ]
        )
        near = np.abs(middles) < self.width
        total = counts.sum(0)
        if not total.sum(1).all() or not total.sum(0)[near].all():
            return math.nan, math.inf

        def log_density_on_plane(counts: ndarray, guess: ndarray | None) -> tuple[float, ndarray]:
            logs, free = wham.log_density(counts, biases, guess)
            level = np.polyfit(
                middles[near],
                logs[near].clip(logs[near].max() - 30),
                2,
                w=np.sqrt(total.sum(0)[near]),
            )[-1]
            return level - logsumexp(logs[middles < 0]) - math.log(
                self.edges[1] - self.edges[0]
            ), free

        value, free = log_density_on_plane(total, None)
        groups = [group for group in counts if group.any()]
        others = (
            [log_density_on_plane(total - group, free)[0] for group in groups]
            if len(groups) > 3
            else []
        )
        speed = math.sqrt(
            self.kt * self.inverse_mass / (2 * math.pi)
        )  # the mean of its outward part
        error = math.sqrt((len(others) - 1) * np.var(others)) if len(groups) > 3 else math.inf
        return len(self.face.normals) * speed * math.exp(value), error

    def _continue(
        self, chain: int, planes: Planes, height: float, random: np.random.Generator, steps: int
    ) -> int:
        dynamics, state, face, warming = self.dynamics, self.state, self.face, 0
        if chain not in self._frames:
            x = state.x + face.to_saddle * (height + face.distance) / np.vdot(
                face.normals[0], face.to_saddle
            )
            dynamics.start(
                state,
                dynamics.thermal_frame(state.structure, x, 2 * self.bath.temperature, random),
                self.bath,
                planes=planes,
            )
            warming = self.segment
            self._frames[chain] = dynamics.frame(dynamics.run(warming).step)[0]
        dynamics.start(
            state,
            dynamics.thermal_frame(
                state.structure, self._frames[chain].x, self.bath.temperature, random
            ),
            self.bath,
            planes=planes,
        )
        self._frames[chain] = dynamics.frame(dynamics.run(steps).step)[0]
        return warming + steps

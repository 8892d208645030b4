"""Transition state theory with dynamical corrections (Voter and Doll 1985)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath
from pyamd.errors import InputError
from pyamd.methods import corrections
from pyamd.methods.base import Method, Output, Tally, locate
from pyamd.methods.dividing import Face, face_through_saddle, faces_around_atom
from pyamd.methods.umbrella import GROUPS, Umbrella
from pyamd.options import Limits
from pyamd.saddles.search import SaddleFinder
from pyamd.states.walker import correlation_steps
from pyamd.structure import Frame, Move, generator

FEWEST_SWEEPS, MOST_SWEEPS = 24, 4000
PAIRS_IN_A_ROUND = 40  # on each rank; shorter rounds lose time at every meeting of the ranks


@dataclass
class Sampling:
    tally: Tally
    faces: list[Face]
    histograms: list[ndarray] = field(default_factory=list)
    sweeps: int = 0
    fluxes: list[tuple[float, float]] = field(
        default_factory=list
    )  # each face's, with its relative error
    # For each pair, leaving and entering, at each time: the path to where it is, or -1 for home.
    fates: list[ndarray] = field(default_factory=list)


class Tst(Method[Sampling]):
    """Its subject is the start and the saddle of a `pyamd saddle` run, if one was given."""

    progress_type = Sampling

    def open(self, progress: Sampling | None) -> None:
        walker = self.open_walker(mpi.SELF)
        self.dynamics, self.quencher = walker.dynamics, walker.quencher
        self.progress = progress = progress or self._bound_the_state()
        self.kind = self.tally.catalogue.kinds[0]
        self.umbrellas = [
            Umbrella(self.dynamics, self.settings, self.tally.state, face, progress.faces)
            for face in progress.faces
        ]
        progress.histograms = progress.histograms or [
            umbrella.empty() for umbrella in self.umbrellas
        ]
        self._last: tuple[Move, int] | None = None  # a history repeats one move many times
        self.stride = max(1, correlation_steps(self.settings) // corrections.TIMES)

    def reached(self, limits: Limits) -> bool:
        return self._flux_is_known() and 2 * len(self.progress.fates) >= (limits.trajectories or 0)

    def run(self, limits: Limits) -> Iterator[Output]:
        while not self._flux_is_known():
            self._sweep()
            yield None
        while not self.reached(limits):
            self._swarm(math.ceil((limits.trajectories or 0) / 2))
            yield None

    def results(self) -> dict[str, Any]:
        counts = {"sweeps": self.progress.sweeps, "trajectories": 2 * len(self.progress.fates)}
        return counts | (self._analysis().summary() if self.progress.fluxes else {})

    def documents(self) -> dict[str, str | list[dict[str, Any]]]:
        return super().documents() | (self._analysis().tables() if self.progress.fates else {})

    def _analysis(self) -> corrections.Analysis:
        progress = self.progress
        return corrections.Analysis(
            self.kind,
            progress.faces,
            progress.fluxes,
            progress.fates,
            self.stride * self.settings.timestep,
            self.kt,
        )

    def _bound_the_state(self) -> Sampling:
        settings, model = self.settings, self.model
        if (settings.atom is None) == (settings.saddle is None):
            raise InputError("tst needs either --atom ID or --saddle DIR")
        tally = Tally.starting_in(self.quencher.ground(model.structure, model.x), model)
        kind = locate(tally, model, tally.state).kind
        kind.temperature = settings.temperature
        if settings.atom:
            finder = SaddleFinder(self.quencher.surface, tally.warn, 200)
            return Sampling(
                tally,
                faces_around_atom(
                    finder, tally.catalogue, kind, settings.atom, self.kt, settings.shift
                ),
            )
        start, saddle = self.subject
        if (
            start.x.shape != model.x.shape
            or not self.quencher.definition.same(tally.state, start)
            or abs(start.energy - tally.state.energy) > 1e-3 * model.units.typical_energy
        ):
            raise InputError(
                f"the saddle in '{settings.saddle}' does not start from this system's state"
            )
        return Sampling(tally, [face_through_saddle(tally.catalogue, kind, saddle, settings.shift)])

    def _flux_is_known(self) -> bool:
        progress = self.progress
        if progress.sweeps < FEWEST_SWEEPS or not progress.fluxes:
            return False
        return (
            corrections.total_flux(progress.fluxes)[1] <= self.settings.precision
            or progress.sweeps >= MOST_SWEEPS
        )

    def _sweep(self) -> None:
        progress, world = self.progress, mpi.WORLD
        random = generator(self.settings.seed, "sweep", progress.sweeps + world.rank)
        for sweeps in world.allgather([umbrella.sweep(random) for umbrella in self.umbrellas]):
            for histogram, (counts, steps) in zip(progress.histograms, sweeps, strict=True):
                histogram[progress.sweeps % GROUPS] += counts
                self.tally.md_steps += steps
            progress.sweeps += 1
        if (
            progress.sweeps >= FEWEST_SWEEPS
            and progress.sweeps // 4 > (progress.sweeps - world.size) // 4
        ):
            progress.fluxes = [
                umbrella.flux(counts)
                for umbrella, counts in zip(self.umbrellas, progress.histograms, strict=True)
            ]
            if progress.sweeps >= MOST_SWEEPS:
                self.tally.warn(
                    "imprecise",
                    f"The TST rate did not reach --precision in {MOST_SWEEPS} sweeps: a slow "
                    "motion along the plane may be undersampled.",
                )

    def _swarm(self, goal: int) -> None:
        progress, world = self.progress, mpi.WORLD
        pairs = range(
            len(progress.fates), min(goal, len(progress.fates) + PAIRS_IN_A_ROUND * world.size)
        )
        for share in world.allgather(
            [self._pair(number) for number in pairs[world.rank :: world.size]]
        ):
            for histories, steps in share:
                progress.fates.append(
                    np.array(
                        [[self._path_number(move) for move in history] for history in histories]
                    )
                )
                self.tally.md_steps += steps
        self._analysis().conclude(self.tally.warnings)

    def _pair(self, number: int) -> tuple[list[list[Move | None]], int]:
        """A trajectory that leaves through the plane, and its reverse, which enters."""
        random, structure = (
            generator(self.settings.seed, "swarm", number),
            self.tally.state.structure,
        )
        weights = np.array([flux for flux, _ in self.progress.fluxes])
        umbrella = self.umbrellas[random.choice(len(weights), p=weights / weights.sum())]
        x, steps = umbrella.point_on_plane(random)
        frame = self.dynamics.thermal_frame(structure, x, self.settings.temperature, random)
        # Fast crossings come more often: the speed across the plane follows Rayleigh's law.
        normal = umbrella.face.normals[0]
        speed = random.rayleigh(math.sqrt(self.kt * umbrella.inverse_mass))
        across = normal / structure.masses[:, None]
        v = frame.v + (speed - np.vdot(normal, frame.v)) * across / np.vdot(normal, across)
        histories = [
            self._follow(replace(frame, v=v)),
            self._follow(replace(frame, v=-v, seed=frame.seed + 1)),
        ]
        return histories, steps + 2 * self.stride * corrections.TIMES

    def _follow(self, frame: Frame) -> list[Move | None]:
        home = state = self.tally.state
        structure, history = home.structure, []
        self.dynamics.start(
            home,
            frame,
            Bath(self.settings.temperature, self.settings.damping * self.settings.damped_swarm),
        )
        move = None
        for _ in range(corrections.TIMES):
            found = self.quencher.quench(
                structure, self.dynamics.frame(self.dynamics.run(self.stride).step)[0].x, state
            )
            if found and found is not state:
                state = found
                move = (
                    None
                    if self.quencher.definition.same(home, state)
                    else Move.of(structure.displacement(home.x, state.x), structure.spacing)
                )
            history.append(move)
        return history

    def _path_number(self, move: Move | None) -> int:
        if move is None:
            return -1
        if self._last is None or move is not self._last[0]:
            known = self.kind.find_path(move, detours=False)
            self._last = (
                move,
                (known[0] if known else self.tally.catalogue.add_path(self.kind, move)).number,
            )
        return self._last[1]

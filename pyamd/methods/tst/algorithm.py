"""Transition state theory with dynamical corrections.

A. F. Voter and J. D. Doll, J. Chem. Phys. 82, 80 (1985). The TST rate is the equilibrium flux
through the surface that bounds state i, and the true rate to any state j, adjacent or not, is

    k(i→j) = k_TST f_d(i→j),      k_TST = ⟨|v| δ(height)⟩ / 2,

where the dynamical correction f_d comes from short trajectories that start on that surface.
"""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.events import Outputs
from pyamd.common.options import Limits, pick
from pyamd.common.parameters import TST
from pyamd.common.structure import Move, generator
from pyamd.engine import mpi
from pyamd.engine.batch import Batch
from pyamd.engine.dynamics import Bath
from pyamd.engine.pool import Pool
from pyamd.methods.base import Documents, Method
from pyamd.methods.history import History
from pyamd.methods.options import TstOptions
from pyamd.methods.tst.corrections import TIMES, Corrections, face_chances, total_flux
from pyamd.methods.tst.dividing_surface import Face, OtherWays, ascent_to, segment_steps
from pyamd.methods.tst.faces import (
    face_through_saddle,
    faces_around_atom,
    keep_symmetries,
)
from pyamd.methods.tst.walk import Walk
from pyamd.rates.swarm import Fates, Swarm
from pyamd.rates.umbrella import GROUPS, Umbrella

# On each rank. Shorter rounds lose time where the ranks meet, and a stop drops a longer one.
TASKS_IN_A_ROUND, ROUND_SECONDS = 40, 2.0


@dataclass
class TstProgress:
    history: History
    faces: list[Face]
    histograms: list[ndarray] = field(default_factory=list)
    sweeps: int = 0
    fluxes: list[tuple[float, float]] = field(default_factory=list)  # with relative errors
    # For each pair, leaving and entering, at each time: the path to where it is, or -1 for home.
    fates: list[ndarray] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)  # the face of each pair
    repeats: float = 0.0  # sweeps' worth of stretches that left by another way


class Tst(Method[TstProgress]):
    """Its subject is the start and the saddle of a `pyamd saddle` run, if one was given."""

    progress_type = TstProgress

    def open(self, progress: TstProgress | None) -> None:
        self.given = pick(TstOptions, self.settings)
        walker = self.open_walker(mpi.SELF)
        self.quencher, self.pool = walker.quencher, Pool(mpi.WORLD)
        batch = Batch(walker.dynamics, walker.quencher.surface)
        self.progress = progress = progress or self._bound_the_state()
        self.kind = self.history.catalogue.kinds[0]
        state = self.history.state
        faces = progress.faces
        hops = [image for face in faces for image in face.path.images]
        self.one_atom = bool(self.given.atom) and len({hop.atoms[0] for hop in hops}) == 1
        if self.given.atom:
            keep_symmetries(self.kind, hops)
        segment = segment_steps(self.md.correlation_steps, self.given.precision)
        # Averages over positions do not depend on the friction, and converge sooner with more.
        md, self.umbrellas = self.md, []
        bath = Bath(md.temperature, segment / 8 * md.timestep)
        for face in faces:
            others = OtherWays(self.quencher, batch, state, face, faces, bool(self.given.atom))
            ascent = ascent_to(state, face, faces)
            self.umbrellas.append(Umbrella(batch, ascent, bath, segment, others.were_taken))
        progress.histograms = progress.histograms or [each.empty() for each in self.umbrellas]
        bath = Bath(md.temperature, md.damping * self.given.damped_swarm)
        self.swarm = Swarm(batch, self.quencher, bath, max(1, md.correlation_steps // TIMES), TIMES)
        self._at_once = self.pool.run(batch.size, state)  # pairs in a task
        self._round = 1  # tasks, until their cost is known. No result depends on it
        self._last: tuple[Move, int] | None = None  # a trajectory repeats one move many times

    def reached(self, limits: Limits) -> bool:
        return self._flux_is_known() and 2 * len(self.progress.fates) >= (limits.trajectories or 0)

    def run(self, limits: Limits) -> Outputs:
        fates, pairs = self.progress.fates, math.ceil((limits.trajectories or 0) / 2)
        # 1. `open` has bounded the state by dividing planes.
        while not self.reached(limits):
            due = pairs if self._flux_is_known() else min(pairs, self._early_pairs())
            if sweeps := len(fates) >= due:
                # 2. The TST rate is the equilibrium flux through them, from umbrella sampling.
                self._sweep_umbrellas()
            else:
                # 3. Start trajectories on the planes, and follow each both ways in time.
                self._launch_swarm(due)
            if not sweeps or (fates and self._flux_is_known()):
                # 4. Where they end gives the dynamical corrections, and each elementary rate.
                self._corrections().conclude(self.history.warnings)
            yield None

    def results(self) -> dict[str, Any]:
        counts = {"sweeps": self.progress.sweeps, "trajectories": 2 * len(self.progress.fates)}
        return counts | (self._corrections().summary() if self.progress.fluxes else {})

    def documents(self) -> Documents:
        return super().documents() | (self._corrections().tables() if self.progress.fates else {})

    def _corrections(self) -> Corrections:
        saved, interval = self.progress, self.swarm.stride * self.md.timestep
        walk = Walk(self.kind, saved.faces, [flux for flux, _ in saved.fluxes], self.one_atom)
        swarm = saved.fates, saved.starts
        return Corrections(walk, saved.faces, saved.fluxes, *swarm, interval, self.kt)

    def _bound_the_state(self) -> TstProgress:
        given, model = self.given, self.model
        if (given.atom is None) == (given.saddle is None):
            raise InputError("tst needs either --atom ID or --saddle DIR")
        state = self.quencher.ground(model.structure, model.x)
        history = History.starting_in(state, model)
        catalogue = history.catalogue
        kind = catalogue.locate(state, model.units).kind
        kind.temperature = self.md.temperature
        if given.atom:
            service = self.open_catalogue(history, self.quencher.surface, mpi.WORLD, 200)
            faces = faces_around_atom(service, kind, given.atom, self.kt, given.shift)
            return TstProgress(history, faces)
        start, saddle = self.subject
        same = start.x.shape == model.x.shape and self.quencher.definition.same(state, start)
        if not same or abs(start.energy - state.energy) > 1e-3 * model.units.typical_energy:
            raise InputError(
                f"the saddle in '{given.saddle}' does not start from this system's state"
            )
        return TstProgress(history, [face_through_saddle(catalogue, kind, saddle, given.shift)])

    def _flux_is_known(self) -> bool:
        progress = self.progress
        if progress.sweeps < TST.fewest_sweeps or not progress.fluxes:
            return False
        return (
            total_flux(progress.fluxes)[1] <= self.given.precision
            or progress.sweeps >= TST.most_sweeps
        )

    def _early_pairs(self) -> int:
        """k_TST alone is only a bound, so a run that is cut short should have some of its swarm.
        Several faces share the swarm by their final fluxes, and so have to wait.
        """
        fluxes = self.progress.fluxes
        pairs = self.progress.sweeps // 2 // self._at_once * self._at_once
        return max(pairs, self._at_once) if len(fluxes) == 1 and fluxes[0][0] > 0 else 0

    def _sweep_umbrellas(self) -> None:
        progress, pool = self.progress, self.pool
        for sweeps in pool.map(self._sweep, [(progress.sweeps + k,) for k in range(pool.size)]):
            for histogram, (counts, steps, repeats) in zip(
                progress.histograms, sweeps, strict=True
            ):
                histogram[progress.sweeps % GROUPS] += counts
                self.history.md_steps += steps
                progress.repeats += repeats / len(sweeps)
            progress.sweeps += 1
        fourth = progress.sweeps // 4 > (progress.sweeps - pool.size) // 4
        if fourth and progress.sweeps >= TST.fewest_sweeps:
            planes = map(Umbrella.flux, self.umbrellas, progress.histograms)
            progress.fluxes = [
                (len(face.normals) * flux, error)
                for face, (flux, error) in zip(progress.faces, planes, strict=True)
            ]
            self._judge_sides()
            if progress.sweeps >= TST.most_sweeps:
                self.history.warn(
                    "imprecise",
                    f"The TST rate did not reach --precision in {TST.most_sweeps} sweeps: a slow "
                    "motion along the plane may be undersampled.",
                )

    def _sweep(self, number: int) -> list[tuple[ndarray, int, float]]:
        random = generator(self.md.seed, "sweep", number)
        return [umbrella.sweep(random) for umbrella in self.umbrellas]

    def _judge_sides(self) -> None:
        progress, warnings = self.progress, self.history.warnings
        warnings.pop("other_ways", None)
        if self.given.saddle and (share := progress.repeats / progress.sweeps) > TST.most_repeats:
            warnings["other_ways"] = (
                f"Other ways out of the state lie close to this saddle: {share / (1 + share):.0%} "
                "of the stretches took one. The rate holds a part of theirs, and is an upper "
                "bound. Take it from md, hyper or akmc."
            )

    def _launch_swarm(self, goal: int) -> None:
        fates, pool, began = self.progress.fates, self.pool, time.monotonic()
        firsts = range(len(fates), goal, self._at_once)[: self._round * pool.size]
        fluxes = [flux for flux, _ in self.progress.fluxes]
        tasks = [(first, min(self._at_once, goal - first), fluxes) for first in firsts]
        for faces, pairs, steps in pool.map(self._pairs, tasks):
            self.progress.starts += faces
            fates += (
                np.array([[*map(self._path_number, each)] for each in pair]) for pair in pairs
            )
            self.history.md_steps += steps
        fitting = self._round * ROUND_SECONDS / pool.comm.bcast(time.monotonic() - began)
        self._round = max(1, min(int(fitting), 4 * self._round, TASKS_IN_A_ROUND))

    def _pairs(
        self, first: int, count: int, fluxes: list[float]
    ) -> tuple[list[int], list[list[Fates]], int]:
        """Faces, for each a trajectory that leaves through it with its reverse, and their steps."""
        random = generator(self.md.seed, "swarm", first)
        faces = random.choice(len(fluxes), count, p=face_chances(fluxes)).tolist()
        return faces, *self.swarm.pairs([self.umbrellas[face] for face in faces], random)

    def _path_number(self, move: Move | None) -> int:
        if move is None:
            return -1
        if self._last is None or move is not self._last[0]:
            known = self.kind.find_path(move, detours=False)
            path = known[0] if known else self.history.catalogue.add_path(self.kind, move)
            self._last = move, path.number
        return self._last[1]

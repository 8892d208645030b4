"""Runs many trajectories of one state at once: in the lanes of a vector, or in turn by LAMMPS.

The lanes have tables of their own. So their forces are compared with LAMMPS's in each new state,
and again as they run. After one miss all goes through LAMMPS, that stretch too.
"""

from collections.abc import Callable, Iterator, Sequence
from operator import methodcaller
from typing import TypeVar

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import BATCH
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Frame, State, lengths
from pyamd.engine import curves
from pyamd.engine.dynamics import Bath, BiasFix, BondTable, Dynamics, Planes
from pyamd.engine.lanes import Lanes, Screen, Stretch
from pyamd.engine.plugin import LammpsError
from pyamd.engine.surface import Surface

Result = TypeVar("Result")


class Batch:
    def __init__(self, dynamics: Dynamics, surface: Surface) -> None:
        self.dynamics, self.surface, self.model = dynamics, surface, dynamics.model
        self._is_usable = self.model.has_batch and dynamics.comm.size == 1
        self._lanes: list[Lanes] = []  # of the latest states, as a passage has two
        self._unchecked = 0  # steps
        self._usual = 0.0  # force; the largest so far, as that of a few atoms may vanish by chance

    def size(self, state: State) -> int:
        """The number of trajectories that run at once."""
        return curves.shape().lanes if self._lanes_in(state) else 1

    def parts(self, state: State, count: int) -> Iterator[slice]:
        """Of so many trajectories, those that run together."""
        size = self.size(state)
        return (slice(first, first + size) for first in range(0, count, size))

    def pays(self, state: State, count: int) -> bool:
        """A vector costs the same however few of its lanes are in use."""
        return count > 1 and 1 < self.size(state) <= count / BATCH.step_cost

    def bonds_of(self, bias: BiasFix) -> BondTable | None:
        """Of the bias that the dynamics has at present, if the lanes have its form."""
        table = self.dynamics.bond_table() if bias.has_bond_table else None
        return table if table and table.width >= 0 else None

    def advance(
        self,
        state: State,
        frames: list[Frame],
        bath: Bath,
        steps: int,
        planes: Sequence[Planes] = (),
    ) -> tuple[list[Frame], list[ndarray]]:
        """Any number of them. See `Trajectories.advance`."""
        ends, heights = list[Frame](), list[ndarray]()
        for part in self.parts(state, len(frames)):
            own = Trajectories(self, state, frames[part], bath, None, planes[part])
            heights += own.advance(steps)
            ends += own.frames
        return ends, heights

    @timed("MD")
    def run(
        self,
        state: State,
        frames: list[Frame],
        bath: Bath,
        steps: int,
        *,
        screen: Screen | None = None,
        planes: Sequence[Planes] = (),
        bonds: BondTable | None = None,
    ) -> Stretch | None:
        """Up to `size` of them. None where that is for LAMMPS to do."""

        def work(lanes: Lanes) -> Stretch:
            timestep = self.dynamics.timestep
            stretch = lanes.run(frames, bath, timestep, steps, screen, planes, bonds)
            self._unchecked += stretch.steps
            if self._unchecked > BATCH.steps_between_checks:
                self._check(lanes, stretch.frames[stretch.frames[0].step % len(frames)].x)
            if not all(np.isfinite(each.v).all() for each in stretch.frames):
                raise LammpsError("the replicas have blown up")
            return stretch

        return self._attempt(state, work)

    @timed("minimisation")
    def are_home(self, state: State, images: ndarray, homes: ndarray, distance: float) -> ndarray:
        """Whether a short descent brings all atoms of each so near its home. False says nothing."""
        found = np.zeros(len(images), bool)
        for part in self.parts(state, len(images)):
            given = images[part], homes[part], distance, BATCH.descent
            if self.pays(state, len(given[0])):
                own = self._attempt(state, methodcaller("descend", *given))
                found[part] = False if own is None else own
        return found

    def _attempt(self, state: State, work: Callable[[Lanes], Result]) -> Result | None:
        try:
            return work(lanes) if (lanes := self._lanes_in(state)) else None
        except LammpsError:
            self._is_usable = False
            return None

    def _lanes_in(self, state: State) -> Lanes | None:
        """The replicas of a body that is free to turn would soon share no pairs."""
        structure = state.structure
        if not self._is_usable or structure.rotates or len(structure) > BATCH.most_atoms:
            return None
        if lanes := next((each for each in self._lanes if each.serves(state)), None):
            return lanes
        shake = np.random.default_rng(0).normal(0, BATCH.shake * structure.spacing, state.x.shape)
        try:
            lanes = Lanes(self.model, state, *curves.of(self.surface, structure))
            self._check(lanes, state.x + shake * structure.free)
        except LammpsError:
            self._is_usable = False
            return None
        self._lanes = [lanes, *self._lanes[:1]]
        return lanes

    def _check(self, lanes: Lanes, x: ndarray) -> None:
        structure, self._unchecked = lanes.structure, 0
        self.surface.use(structure, x)
        forces = self.surface.evaluate(x)[1][structure.mobile]
        misses = lengths(lanes.forces(x[None])[0, structure.mobile] - forces)
        self._usual = usual = max(self._usual, np.sqrt((forces**2).sum(1).mean()))
        if not (
            np.median(misses) <= BATCH.usual_miss * usual
            and misses.max() <= BATCH.largest_miss * usual
        ):
            raise LammpsError("the forces in the lanes are not those of LAMMPS")


class Trajectories:
    """At most a batch of them, run leg by leg. Nothing else may use the dynamics meanwhile."""

    def __init__(
        self,
        batch: Batch,
        state: State,
        frames: list[Frame],
        bath: Bath,
        bias: BiasFix | None = None,
        planes: Sequence[Planes] = (),
    ) -> None:
        """Their planes may differ only in how they hold the first one."""
        self.batch, self.state, self.frames, self.bath = batch, state, list(frames), bath
        self._bias, self._planes = bias, planes
        self._running: int | None = None  # the one that the dynamics holds
        self._seen = 0  # of its heights
        self._in_lanes, self._bonds = batch.pays(state, len(frames)), None
        if bias and self._in_lanes:
            self._enter(0)
            self._bonds = batch.bonds_of(bias)
            self._in_lanes, self._running = self._bonds is not None, None

    def boosts(self) -> ndarray:
        """exp(ΔV / kT) of each, before the first leg."""
        if stretch := self._run_in_lanes(0):
            return stretch.first_boosts
        kt = self.batch.model.units.boltzmann * self.bath.temperature
        return np.exp([self._enter(k).bias_energy() / kt for k in range(len(self.frames))])

    def advance(self, steps: int) -> list[ndarray]:
        """Gives each one's heights above the first plane, at its steps inside the walls."""
        if stretch := self._run_in_lanes(steps):
            self.frames = stretch.frames
            return stretch.heights
        heights = []
        for k in range(len(self.frames)):
            self.frames[k] = (dynamics := self._enter(k)).advance(steps)
            heights.append(dynamics.heights()[self._seen :] if self._planes else np.zeros(0))
            self._seen += len(heights[-1])
        return heights

    def _run_in_lanes(self, steps: int) -> Stretch | None:
        if not self._in_lanes:
            return None
        given = self.state, self.frames, self.bath, steps
        return self.batch.run(*given, planes=self._planes, bonds=self._bonds)

    def _enter(self, k: int) -> Dynamics:
        if self._running != k:
            planes, self._running, self._seen = self._planes[k] if self._planes else None, k, 0
            self.batch.dynamics.start(
                self.state, self.frames[k], self.bath, self._bias, planes=planes
            )
        return self.batch.dynamics

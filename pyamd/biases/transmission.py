"""How much a bias slows a path, from trajectories that start on the plane through its saddle.

The rate is the flux through the plane of trajectories that come from the depth of the well and go
on to another state. A bias scales it by exp(-ΔV/kT) on the plane, and by the chance that such a
trajectory, run backwards, still gets into the well and stays.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from pyamd.biases.base import Boost, Learned
from pyamd.common.options import MdOptions
from pyamd.common.structure import Frame, Move, State, generator, lengths
from pyamd.engine import mpi
from pyamd.engine.batch import Batch, Trajectories
from pyamd.engine.dynamics import Bath, Dynamics, Planes
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface
from pyamd.saddles.band_search import Saddle
from pyamd.states import regions
from pyamd.states.quench import Quencher
from pyamd.states.walkers import quench_all

OFF_THE_RIDGE = 0.45  # bond lengths from the saddle: the plane may pass by other valleys
IN_THE_WELL = 0.85  # of the way from the plane to the minimum
PATIENCE = 6  # times --t-corr, after which a trajectory that is not in the well counts as lost
BATCH = 16


@dataclass(frozen=True)
class Loss:
    """A share of a path's rate, with its standard error."""

    share: float = 0.0
    error: float = 0.0

    def exceeds(self, bound: float) -> bool:
        """Clearly, as a run makes many tests and each false alarm costs boost."""
        return self.share > max(bound + 0.7 * self.error, 2 * self.error)


@dataclass(frozen=True)
class Shot:
    inward: Frame
    arrives: bool  # in the well, with no bias


class Crossings:
    """Thermal crossings of one ridge, drawn as they are needed. Rank 0 runs them."""

    def __init__(
        self, model: Model, comm: mpi.Comm, md: MdOptions, state: State, saddle: Saddle, number: int
    ) -> None:
        self.model, self.comm, self.md = model, comm, md
        region = regions.around(model, state.structure, state.x, Move.between(state, saddle.end))
        self._atoms = region.atoms
        self._home = State(region.structure, state.x[region.atoms], state.energy)
        self._top, normal = saddle.x[region.atoms], saddle.spectrum.crossing[region.atoms]
        self._plane = Planes(normal[None], np.array([np.vdot(normal, self._top)]), 0.0, 0.0, 0.0)
        self._depth = IN_THE_WELL * np.vdot(normal, self._top - self._home.x)
        self._bath = Bath(md.temperature, md.damping)
        self._random = generator(md.seed, "ridge", number)
        self._shots: list[Shot | None] = []  # None where it does not lead to another state
        self.drawn = 0
        self._resources = contextlib.ExitStack()
        mpi.on_root(self._open, comm)

    def close(self) -> None:
        self._resources.close()

    def loss(self, boost: Boost, on_ridge: bool, bound: float, least: float, most: float) -> Loss:
        """On the ridge itself, or else on the way to it. More shots are taken, up to `most`, while
        it is unclear on which side of the bound the loss lies.
        """
        boost = Boost(
            boost.bias, self._in_region(boost.learned), None, self._in_region(boost.limits)
        )

        def measure() -> Loss:
            pairs: list[tuple[float, float]] = []
            while True:
                pairs += self._pairs(len(pairs), boost, on_ridge)
                loss = _paired_loss(*np.transpose(pairs))
                too_high = len(pairs) > BATCH and loss.share - 3 * loss.error > bound
                low_enough = len(pairs) >= least and loss.share + loss.error < bound
                if len(pairs) >= most or low_enough or too_high:
                    return loss

        loss, self.drawn = mpi.on_root(lambda: (measure(), len(self._shots)), self.comm)
        return loss

    def _open(self) -> None:
        self._dynamics = Dynamics(self.model, mpi.SELF, self.md.timestep)
        self._resources.callback(self._dynamics.close)
        self._quencher = Quencher(Surface(self.model, mpi.SELF))
        self._resources.callback(self._quencher.surface.close)
        self._batch = Batch(self._dynamics, self._quencher.surface)

    def _pairs(self, first: int, boost: Boost, on_ridge: bool) -> list[tuple[float, float]]:
        """What the next shots add to the flux without the effect in question, and with it."""
        if first == len(self._shots):
            self._shots += self._draw()
        shots = [e for e in self._shots[first : first + BATCH] if e and (e.arrives or not on_ridge)]
        weights, arrivals = list[float](), list[bool]()
        for trajectories in self._started([each.inward for each in shots], boost):
            weights += (1 / trajectories.boosts()).tolist()
            arrivals += [] if on_ridge else self._arrive(trajectories)
        pairs = [
            (1.0, weight) if on_ridge else (weight * shot.arrives, weight * arrivals[k])
            for k, (shot, weight) in enumerate(zip(shots, weights, strict=True))
        ]
        return pairs + [(0.0, 0.0)] * (BATCH - len(pairs))

    def _draw(self) -> list[Shot | None]:
        dynamics, home, md, random = self._dynamics, self._home, self.md, self._random
        structure, half = home.structure, max(1, md.correlation_steps // 2)
        # Positions do not depend on the friction, and more of it forgets the start sooner.
        starts = [
            dynamics.thermal_frame(structure, self._top, 2 * md.temperature, random)
            for _ in range(BATCH)
        ]
        held, bath = [replace(self._plane, exact=True)] * BATCH, Bath(md.temperature, md.t_corr / 8)
        reach, normal = OFF_THE_RIDGE * structure.spacing, self._plane.normals[0]
        crossings = [
            dynamics.crossing(structure, each.x, normal, md.temperature, random)
            for each in self._batch.advance(home, starts, bath, half, held)[0]
            if lengths(structure.displacement(self._top, each.x)).max() <= reach
        ]
        ends = self._batch.advance(home, [outward for outward, _ in crossings], self._bath, half)[0]
        leaving = itertools.compress(crossings, ~self._are_home(ends))
        inward = [frame for _, frame in leaving]
        arrivals = (each for own in self._started(inward, None) for each in self._arrive(own))
        return [*map(Shot, inward, arrivals), *[None] * (BATCH - len(inward))]

    def _started(self, frames: list[Frame], boost: Boost | None) -> Iterator[Trajectories]:
        for part in self._batch.parts(self._home, len(frames)):
            planes = [self._plane] * len(frames[part])
            yield Trajectories(self._batch, self._home, frames[part], self._bath, boost, planes)

    def _arrive(self, trajectories: Trajectories) -> list[bool]:
        """Whether each gets into the well before it crosses back, and then stays."""
        stride, count = max(1, self.md.correlation_steps // 4), len(trajectories.frames)
        firsts = np.full(count, math.nan)  # of the heights that are beyond the plane or in the well
        arrivals, is_open = np.zeros(count, bool), np.ones(count, bool)
        for leg in range(1, 4 * PATIENCE + 1):
            for k, heights in enumerate(trajectories.advance(stride)):
                decided = heights[(heights > 0) | (heights < -self._depth)]
                firsts[k] = decided[0] if len(decided) and math.isnan(firsts[k]) else firsts[k]
            due = is_open & (firsts < 0) & (leg >= 4)
            arrivals[due] = self._are_home([*itertools.compress(trajectories.frames, due)])
            if not (is_open := is_open & ~due & ~(firsts > 0)).any():
                break
        return arrivals.tolist()

    def _are_home(self, frames: list[Frame]) -> ndarray:
        home, same = self._home, self._quencher.definition.same
        minima = quench_all(self._batch, self._quencher, home, [each.x for each in frames])
        return np.array([each is not None and same(home, each) for each in minima], bool)

    def _in_region(self, learned: Learned | None) -> Learned | None:
        if learned is None:
            return None
        inside = np.isin(learned.atoms, self._atoms).all(1)
        return Learned(np.searchsorted(self._atoms, learned.atoms[inside]), learned.counts[inside])


def _paired_loss(without: ndarray, with_it: ndarray) -> Loss:
    if not (total := without.sum()) > 0:
        return Loss(0.0, math.inf)
    left = with_it.sum() / total
    return Loss(float(1 - left), float(np.linalg.norm(with_it - left * without) / total))

"""How much a bias slows a path, from trajectories that start on the plane through its saddle.

The rate is the flux through the plane of trajectories that come from the depth of the well and go
on to another state. A bias scales it by exp(-ΔV/kT) on the plane, and by the chance that such a
trajectory, run backwards, still gets into the well and stays.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from pyamd.biases.base import Boost, Learned
from pyamd.common.options import MdOptions
from pyamd.common.structure import Frame, Move, State, generator, lengths
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, Dynamics, Planes
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface
from pyamd.saddles.band_search import Saddle
from pyamd.states import regions
from pyamd.states.quench import Quencher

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
        self.kt = model.units.boltzmann * md.temperature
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
                pairs += [self._pair(len(pairs) + k, boost, on_ridge) for k in range(BATCH)]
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

    def _pair(self, number: int, boost: Boost, on_ridge: bool) -> tuple[float, float]:
        """What one shot adds to the flux without the effect in question, and with it."""
        if number == len(self._shots):
            self._shots.append(self._draw())
        shot = self._shots[number]
        if shot is None or (on_ridge and not shot.arrives):
            return 0.0, 0.0
        self._dynamics.start(self._home, shot.inward, self._bath, boost, planes=self._plane)
        weight = math.exp(-self._dynamics.bias_energy() / self.kt)
        return (1.0, weight) if on_ridge else (weight * shot.arrives, weight * self._arrives())

    def _draw(self) -> Shot | None:
        dynamics, home, md = self._dynamics, self._home, self.md
        structure, half = home.structure, max(1, md.correlation_steps // 2)
        # Positions do not depend on the friction, and more of it forgets the start sooner.
        start = dynamics.thermal_frame(structure, self._top, 2 * md.temperature, self._random)
        held = replace(self._plane, exact=True)
        dynamics.start(home, start, Bath(md.temperature, md.t_corr / 8), planes=held)
        x = dynamics.advance(half).x
        if lengths(structure.displacement(self._top, x)).max() > OFF_THE_RIDGE * structure.spacing:
            return None
        normal = self._plane.normals[0]
        outward, inward = dynamics.crossing(structure, x, normal, md.temperature, self._random)
        dynamics.start(home, outward, self._bath, planes=self._plane)
        if self._is_home(dynamics.advance(half)):
            return None
        dynamics.start(home, inward, self._bath, planes=self._plane)
        return Shot(inward, self._arrives())

    def _arrives(self) -> bool:
        """Whether the trajectory gets into the well before it crosses back, and then stays."""
        dynamics, stride = self._dynamics, max(1, self.md.correlation_steps // 4)
        for leg in range(1, 4 * PATIENCE + 1):
            frame, heights = dynamics.advance(stride), dynamics.heights()
            decided = heights[(heights > 0) | (heights < -self._depth)]
            if len(decided) and (decided[0] > 0 or leg >= 4):
                return bool(decided[0] < 0) and self._is_home(frame)
        return False

    def _is_home(self, frame: Frame) -> bool:
        state = self._quencher.quench(self._home.structure, frame.x, self._home)
        return state is not None and self._quencher.definition.same(self._home, state)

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

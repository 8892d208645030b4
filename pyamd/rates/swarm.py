"""The dynamical corrections: trajectories that start on the dividing surface, and where they end.

Each leaves the state with a flux-weighted velocity, and is also run backwards in time. The factor
f_d(i→j) is the share of the forward ones that end in j, less that of the backward ones.
"""

import numpy as np
from numpy import ndarray

from pyamd.common.options import MdOptions
from pyamd.common.structure import Frame, Move, generator
from pyamd.engine.dynamics import Bath
from pyamd.rates.umbrella import Umbrella
from pyamd.states.walker import Walker

TIMES = 10  # at which each trajectory is quenched
Fates = list[Move | None]  # of one trajectory at each time; None for the starting state


def face_chances(fluxes: list[float]) -> ndarray:
    """Half of the swarm goes by flux, and half evenly, as a rare hop may carry the diffusion."""
    return 0.5 * np.divide(fluxes, sum(fluxes)) + 0.5 / len(fluxes)


class Swarm:
    def __init__(
        self, walker: Walker, md: MdOptions, umbrellas: list[Umbrella], damped: bool
    ) -> None:
        self.dynamics, self.quencher = walker.dynamics, walker.quencher
        self.md = md
        self.umbrellas, self.home = umbrellas, umbrellas[0].state
        self.bath = Bath(md.temperature, md.damping * damped)
        self.stride = max(1, md.correlation_steps // TIMES)

    def pair(self, number: int, fluxes: list[float]) -> tuple[int, list[Fates], int]:
        """A face, a trajectory that leaves through it, its reverse, and their steps."""
        random, structure = generator(self.md.seed, "swarm", number), self.home.structure
        face = int(random.choice(len(fluxes), p=face_chances(fluxes)))
        x, steps = self.umbrellas[face].point_on_plane(random)
        normal = self.umbrellas[face].face.normals[0]
        starts = self.dynamics.crossing(structure, x, normal, self.md.temperature, random)
        return face, [self._follow(start) for start in starts], steps + 2 * self.stride * TIMES

    def _follow(self, frame: Frame) -> Fates:
        home = state = self.home
        self.dynamics.start(home, frame, self.bath)
        move, fates = None, []
        for _ in range(TIMES):
            found = self.quencher.quench(
                home.structure, self.dynamics.advance(self.stride).x, state
            )
            if found and found is not state:
                state, back = found, self.quencher.definition.same(home, found)
                move = None if back else Move.between(home, state.x)
            fates.append(move)
        return fates

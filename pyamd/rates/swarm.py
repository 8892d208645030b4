"""The dynamical corrections: trajectories that start on the dividing surface, and where they end.

Each leaves the state with a flux-weighted velocity, and is also run backwards in time. The factor
f_d(i→j) is the share of the forward ones that end in j, less that of the backward ones.
"""

from dataclasses import dataclass

import numpy as np

from pyamd.common.structure import Frame, Move, State
from pyamd.engine.dynamics import Bath, Dynamics
from pyamd.rates.umbrella import Umbrella
from pyamd.states.quench import Quencher

Fates = list[Move | None]  # of one trajectory at each time; None for the starting state


@dataclass(frozen=True)
class Swarm:
    quencher: Quencher
    bath: Bath
    stride: int  # steps between the quenches of a trajectory
    times: int

    def pair(self, umbrella: Umbrella, random: np.random.Generator) -> tuple[list[Fates], int]:
        """A trajectory that leaves through its plane, the reverse of that, and their steps."""
        dynamics, home = umbrella.dynamics, umbrella.ascent.state
        x, steps = umbrella.point_on_plane(random)
        normal = umbrella.planes.normals[0]
        starts = dynamics.crossing(home.structure, x, normal, self.bath.temperature, random)
        fates = [self._follow(dynamics, home, start) for start in starts]
        return fates, steps + 2 * self.stride * self.times

    def _follow(self, dynamics: Dynamics, home: State, frame: Frame) -> Fates:
        dynamics.start(home, frame, self.bath)
        state, move, fates = home, None, []
        for _ in range(self.times):
            found = self.quencher.quench(home.structure, dynamics.advance(self.stride).x, state)
            if found and found is not state:
                state, back = found, self.quencher.definition.same(home, found)
                move = None if back else Move.between(home, state.x)
            fates.append(move)
        return fates

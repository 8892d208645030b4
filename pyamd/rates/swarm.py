"""The dynamical corrections: trajectories that start on the dividing surface, and where they end.

Each leaves the state with a flux-weighted velocity, and is also run backwards in time. The factor
f_d(i→j) is the share of the forward ones that end in j, less that of the backward ones.
"""

from dataclasses import dataclass

import numpy as np

from pyamd.common.structure import Frame, Move, State
from pyamd.engine.batch import Batch, Trajectories
from pyamd.engine.dynamics import Bath
from pyamd.rates.umbrella import Umbrella
from pyamd.states.quench import Quencher
from pyamd.states.walkers import quench_all

Fates = list[Move | None]  # of one trajectory at each time; None for the starting state


@dataclass(frozen=True)
class Swarm:
    batch: Batch
    quencher: Quencher
    bath: Bath
    stride: int  # steps between the quenches of a trajectory
    times: int

    def pairs(
        self, umbrellas: list[Umbrella], random: np.random.Generator
    ) -> tuple[list[list[Fates]], int]:
        """For each, a trajectory that leaves through its plane, and the reverse of that. Also gives
        the steps of all.
        """
        home, starts, steps = umbrellas[0].ascent.state, list[Frame](), 0
        for umbrella in umbrellas:
            (x,), own = umbrella.points_on_plane(1, random)
            normal, temperature = umbrella.planes.normals[0], self.bath.temperature
            starts += self.batch.dynamics.crossing(home.structure, x, normal, temperature, random)
            steps += own + 2 * self.stride * self.times
        parts = self.batch.parts(home, len(starts))
        fates = [each for part in parts for each in self._follow(home, starts[part])]
        return [fates[k : k + 2] for k in range(0, len(fates), 2)], steps

    def _follow(self, home: State, frames: list[Frame]) -> list[Fates]:
        trajectories = Trajectories(self.batch, home, frames, self.bath)
        states, same = [home] * len(frames), self.quencher.definition.same
        fates: list[Fates] = [[None] for _ in frames]
        for _ in range(self.times):
            trajectories.advance(self.stride)
            images = [each.x for each in trajectories.frames]
            for k, found in enumerate(quench_all(self.batch, self.quencher, home, images, states)):
                fates[k].append(fates[k][-1])
                if found and found is not states[k]:
                    states[k] = found
                    fates[k][-1] = None if same(home, found) else Move.between(home, found.x)
        return [each[1:] for each in fates]

"""Trajectories that start on the dividing surface, and the states that they reach."""

from pyamd.common.options import MdOptions
from pyamd.common.structure import Frame, Move, State, generator
from pyamd.engine.dynamics import Bath
from pyamd.methods.tst.corrections import TIMES, face_chances
from pyamd.methods.tst.umbrella import Umbrella
from pyamd.states.walker import Walker

Fates = list[Move | None]  # of one trajectory at each time; None for the starting state


class Swarm:
    def __init__(self, walker: Walker, md: MdOptions, home: State, damped: bool) -> None:
        self.dynamics, self.quencher = walker.dynamics, walker.quencher
        self.md = md
        self.home = home
        self.bath = Bath(md.temperature, md.damping * damped)
        self.stride = max(1, md.correlation_steps // TIMES)

    def pair(
        self, number: int, umbrellas: list[Umbrella], fluxes: list[float]
    ) -> tuple[int, list[Fates], int]:
        """A face, a trajectory that leaves through it, its reverse, and their steps."""
        random, structure = generator(self.md.seed, "swarm", number), self.home.structure
        face = int(random.choice(len(fluxes), p=face_chances(fluxes)))
        x, steps = umbrellas[face].point_on_plane(random)
        normal = umbrellas[face].face.normals[0]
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

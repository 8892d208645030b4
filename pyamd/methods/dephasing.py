"""The dephasing time from data (Binder, Lelièvre and Simpson 2015).

Replicas that leave the state are replaced by copies of survivors. They have forgotten their start
once each has seen, over time, the spread that all show together: Gelman and Rubin's test.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.biases.base import Boost
from pyamd.common.options import MdOptions
from pyamd.common.parameters import REPLICA
from pyamd.common.structure import Frame, State, generator
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath
from pyamd.states.walker import Walker

MOST_KNOWN = 1000


@dataclass
class Mixing:
    """What a run has learned of its dephasing times, in steps."""

    known: dict[str, int] = field(default_factory=dict)
    least: int = 0  # from the last thorough test; 0 if one is due
    patience: int = 0  # after a state that did not mix, only one that lasts so long is tested
    failures: int = 0

    def learn(self, key: str, dephasing: int | None, spent: int) -> None:
        """`spent` is how long the state had lasted, with the test."""
        if not dephasing:
            self.least, self.patience = 0, 2 * max(self.patience, spent)
            self.failures += 1
            return
        self.known = dict([*self.known.items()][-MOST_KNOWN:]) | {key: dephasing}
        self.least, self.patience = self.least or dephasing, 0

    def results(self, timestep: float) -> dict[str, float | None]:
        times = [*self.known.values()]
        return {"dephasing_time": float(np.median(times)) * timestep if times else None}

    def check(self, warnings: dict[str, str]) -> None:
        warnings.pop("no_mixing", None)
        if self.patience:
            warnings["no_mixing"] = (
                "The state is left before it mixes, so replicas cannot share its time and the run "
                "goes at the pace of md. The rate is right. Smaller superstates would mix sooner."
            )


class FlemingViot:
    def __init__(
        self,
        walker: Walker,
        md: MdOptions,
        state: State,
        frames: list[Frame],
        boost: Boost | None,
        number: int,
        peers: mpi.Comm = mpi.SELF,
    ) -> None:
        """The `peers` each have some of the frames, and one team's ranks the same ones."""
        self.walker, self.md, self.state, self.boost = walker, md, state, boost
        self.frames, self.number, self.peers = frames, number, peers
        self.speaks = peers is mpi.SELF or walker.dynamics.comm.rank == 0
        self.elapsed = self.exits = 0
        self.count = sum(peers.allgather(len(frames) * self.speaks))
        self.dephasing: int | None = None  # since when they have agreed
        self._sums = np.zeros((2, len(frames), *self._observe(frames[0]).shape))

    def is_decided(self, least: int) -> bool:
        """Then `dephasing` is None if the state does not mix. With no `least`, it is thorough."""
        if self.dephasing is None:
            return self.exits > REPLICA.mixing_lifetimes * self.count
        self.dephasing = max(self.dephasing, least)
        is_superstate = not self.walker.quencher.definition.is_plain
        is_searched = least > 0 or not is_superstate or self.exits >= REPLICA.thorough_exits
        return is_searched and self.elapsed >= self.dephasing

    def advance(self) -> int:
        """One leg of each. Gives the steps of all."""
        steps, own = max(1, self.md.correlation_steps // 8, self.elapsed // 25), 0
        bath, left = Bath(self.md.temperature, self.md.damping), []
        for place, frame in enumerate(self.frames):
            self.walker.start(self.state, frame, bath, self.boost)
            segment = self.walker.run(steps, decide=True)
            own += segment.steps
            if segment.exit:
                left.append(place)
            else:
                self.frames[place] = self.walker.frame()
        self.elapsed += steps
        counts = self.peers.allgather((own, len(left)) if self.speaks else (0, 0))
        total, exits = (int(each) for each in np.sum(counts, axis=0))
        self.exits += exits
        if exits:
            self._replace(left)
        seen = np.array([self._observe(frame) for frame in self.frames])
        self._sums += steps * np.array([seen, seen**2])
        agree = (
            self.elapsed >= self.md.correlation_steps
            and self._ratio() < 1 + REPLICA.mixing_tolerance
        )
        self.dephasing = (self.dephasing or self.elapsed) if agree else None
        return total

    def _replace(self, left: list[int]) -> None:
        own = [frame for place, frame in enumerate(self.frames) if place not in left]
        shares = self.peers.allgather(own * self.speaks)
        # If all have left, each tries again from where it was.
        survivors = [frame for share in shares for frame in share]
        for place in left:
            key = self.number, self.elapsed, self.frames[place].seed
            random = generator(self.md.seed, "branch", *key)
            donor = survivors[random.integers(len(survivors))] if survivors else self.frames[place]
            self.frames[place] = replace(donor, seed=int(random.integers(2**62)))

    def _observe(self, frame: Frame) -> ndarray:
        """Each watched atom's place, rolled up along periodic edges to keep its spread finite."""
        structure, definition = self.state.structure, self.walker.quencher.definition
        watched = definition.watched(structure)
        way = structure.displacement(self.state.x, frame.x, watched)[watched]
        phases, edges = way @ structure.inverse_cell, np.linalg.norm(structure.cell, axis=1)
        waves = np.where(structure.periodic, np.expm1(2j * np.pi * phases) / (2 * np.pi), phases)
        return np.hstack([waves.real * edges, waves.imag * edges])

    def _ratio(self) -> float:
        """For the atom that has mixed least."""
        means, squares = self._sums / self.elapsed
        own = np.array([means.sum(0), (means**2).sum(0), squares.sum(0)]) * self.speaks
        self.peers.Allreduce(own, sums := np.empty(own.shape))
        mean, square_of_means, square = sums / self.count
        together, alone = (square - mean**2).sum(1), (square - square_of_means).sum(1)
        return float((together / np.maximum(alone, 1e-300)).max())

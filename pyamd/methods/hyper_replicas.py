"""Parallel replicas on the biased surface, in the lanes of one core.

A. F. Voter and T. C. Germann, Mater. Res. Soc. Symp. Proc. 528, 221 (1998): the clock sums the
boosted times of all replicas. Those that have not left are still dephased, so they are kept, and
serve again in the next state of that kind.
"""

from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from pyamd.catalogue.matching import Mapping
from pyamd.common.options import Limits
from pyamd.common.parameters import BATCH
from pyamd.common.structure import Frame, State
from pyamd.engine import mpi
from pyamd.methods.boosted import BoostedTrajectory
from pyamd.methods.parrep.replicas import Replicas, Teams
from pyamd.states.walker import Exit
from pyamd.states.walkers import Walkers

MOST_KINDS = 16  # whose replicas are kept


class HyperReplicas:
    def __init__(self, trajectory: BoostedTrajectory, walkers: Walkers, size: int) -> None:
        self.trajectory, self.md, self.size = trajectory, trajectory.md, size
        teams = Teams(mpi.SELF, 1, size)
        self.replicas = Replicas(trajectory.walker, teams, self.md, False, None, walkers)
        # By kind and bias: displacements in the kind's representative, and the steps spent there.
        self._kept: dict[tuple[int, int, bool] | None, list[Frame]] = {}
        self._steps = Counter[tuple[int, int, bool] | None]()

    def count(self, steps: int) -> None:
        self._steps[self._key()] += steps

    def pay(self) -> bool:
        """Whether they would have saved more than it costs to dephase them: in a usual wait, or in
        all visits to this kind.
        """
        usual = self._steps.total() / (self.trajectory.history.events + 1)
        steps = max(usual, self._steps[key] if (key := self._key()) else 0)
        dephasing = self.size * (self.md.correlation_steps + BATCH.shortest_leg)
        return (1 - BATCH.step_cost) * steps > BATCH.step_cost * dephasing

    def run(
        self, limits: Limits, goes_on: Callable[[], bool]
    ) -> Generator[None, None, Exit | None]:
        """From the trajectory's frame, which has thermalised, up to the first escape."""
        trajectory, replicas, key = self.trajectory, self.replicas, self._key()
        history, now = trajectory.history, trajectory.saved
        state, mapping = now.basin, trajectory.audit.place.mapping
        history.starts += 1
        kept = [now.frame, *(_placed(each, state, mapping) for each in self._kept.pop(key, ()))]
        # A vector costs as much with one new replica as with all.
        is_enough = self.size - len(kept) < BATCH.step_cost * self.size
        replicas.teams.replicas = min(self.size, len(kept)) if is_enough else self.size
        for turn in replicas.dephase(state, now.frame, trajectory.boost(), history.starts, kept):
            history.md_steps += turn.steps
            yield None
        while True:
            turn = replicas.round(history.time, history.steps_left(limits))
            left = history.time_left(limits)  # what comes after the limit has not happened yet
            trajectory.spend(min(turn.time, left), turn.counted_steps, 0)
            history.md_steps += turn.steps - turn.counted_steps
            trajectory.review(replicas.boost)
            self.count(turn.counted_steps)
            if turn.exit and turn.time <= left:
                self._kept = dict([*self._kept.items()][-MOST_KINDS:])
                if key:
                    inside = replicas.legs.survivors()
                    self._kept[key] = [_stored(each, state, mapping) for each in inside]
                return turn.exit
            now.frame = [*replicas.legs.survivors(), now.frame][0]
            if not (goes_on() and self._key() == key):
                trajectory.resume()
                return None
            yield None

    def _key(self) -> tuple[int, int, bool] | None:
        audit = self.trajectory.audit
        own = audit.place.kind.number, audit.state.retunings, audit.is_idle
        return None if audit.is_outside else own


def _stored(frame: Frame, state: State, mapping: Mapping) -> Frame:
    x, v = map(mapping.vectors_backward, (frame.x - state.x, frame.v))
    return replace(frame, x=x, v=v)


def _placed(frame: Frame, state: State, mapping: Mapping) -> Frame:
    origins, free = np.argsort(mapping.partner), state.structure.free
    x, v = (each[origins] @ mapping.rotation * free for each in (frame.x, frame.v))
    return replace(frame, x=state.x + x, v=v)

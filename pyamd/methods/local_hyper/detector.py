"""Finds the events of a running trajectory, each by minimising only its own neighbourhood."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from pyamd.catalogue.current_state import CurrentState
from pyamd.common.parameters import LOCAL_HYPER, VOLUME
from pyamd.common.structure import Frame, Move, lengths
from pyamd.saddles.active_volume import ActiveVolume, End
from pyamd.states.decorrelation import Decorrelation
from pyamd.states.definitions import PLAIN
from pyamd.states.quench import Quencher

TOGETHER = 2.0  # bond lengths


@dataclass(frozen=True)
class Crossing:
    end: End
    step: int  # from which that state has lasted
    decorrelation: Decorrelation


class EventDetector:
    def __init__(self, current: CurrentState, correlation_steps: int) -> None:
        self.current = current
        self.correlation_steps = correlation_steps
        self.tolerance = PLAIN.tolerance(current.structure)
        self.is_endless = False  # in some place, crossings never stop
        count = len(current.x)
        self._alarms = np.full(count, LOCAL_HYPER.first_alarm)
        self._blocks = np.zeros(count, int)  # for which each atom has been under suspicion
        self._since = np.zeros((count, 2))  # the step and the time
        self._step = 0  # of the last frame
        self._pending: dict[int, Crossing] = {}  # by the leading atom

    def examine(self, strains: ndarray, frame: Frame, middle: tuple[int, float]) -> list[Crossing]:
        """After a block of steps with that middle. Gives the crossings whose states have lasted."""
        current, pending = self.current, self._pending
        suspects = strains > self._alarms
        self._blocks = (self._blocks + 1) * suspects
        self._since[self._blocks == 1] = middle
        self._pending, due = {}, []
        for each in pending.values():
            each.decorrelation.stay(frame.step - self._step)
        self._step = frame.step
        for group in self._groups(np.flatnonzero(suspects)):
            known = next((pending[atom] for atom in group.tolist() if atom in pending), None)
            if known and known.decorrelation.remaining:
                self._pending[int(known.end.move.atoms[0])] = known
            elif self._blocks[group].max() > 1:
                due.append((group, known))
        if not due:
            return []
        warm = current.structure.displacement(current.x, frame.x)
        ends = current.pool.map(self._quench, [(group, warm) for group, _ in due])
        lasting = []
        for (group, known), end in zip(due, ends, strict=True):
            if end is None:
                continue
            if lengths(end.move.vectors[0]) < self.tolerance:
                raised = np.maximum(self._alarms[group], 1.1 * strains[group])
                self._alarms[group] = np.minimum(raised, LOCAL_HYPER.highest_alarm)
                self._blocks[group] = 0
            elif known and known.end.move.distance_to(end.move) < self.tolerance:
                lasting.append(replace(known, end=end))
                self._alarms[group], self._blocks[group] = LOCAL_HYPER.first_alarm, 0
            else:
                step, time = middle if known else self._began(group, end.move)
                wait = Decorrelation(1, crossings=known.decorrelation.crossings if known else 0)
                wait.cross(time, self.correlation_steps)
                wait.stay(frame.step - step)
                self.is_endless |= wait.is_endless
                self._pending[int(end.move.atoms[0])] = Crossing(end, int(step), wait)
        return sorted(lasting, key=lambda each: each.decorrelation.crossed_at)

    def _began(self, group: ndarray, move: Move) -> tuple[float, float]:
        atom = move.atoms[0] if self._blocks[move.atoms[0]] else group[self._blocks[group].argmax()]
        return tuple(self._since[atom].tolist())

    def _groups(self, atoms: ndarray) -> list[ndarray]:
        if not len(atoms):
            return []
        current, places = self.current, np.full(len(self._blocks), -1)
        places[atoms] = np.arange(len(atoms))
        reach = TOGETHER * current.spacing
        near = [places[current.surroundings.near(x, reach)[0]] for x in current.x[atoms]]
        firsts, seconds = np.repeat(places[atoms], [*map(len, near)]), np.concatenate(near)
        links = firsts[seconds >= 0], seconds[seconds >= 0]
        graph = coo_matrix((np.ones(len(links[0])), links), (len(atoms),) * 2)
        count, labels = connected_components(graph, directed=False)
        return [atoms[labels == label] for label in range(count)]

    def _quench(self, group: ndarray, warm: ndarray) -> End | None:
        """Only the atoms near the group start from where the trajectory has them."""
        current = self.current
        surface, points = current.surface, current.x[group]
        region = current.region(points, VOLUME.radius - 1)
        home, way = current.x[region.atoms], warm[region.atoms]
        near = current.surroundings.near(points, TOGETHER * current.spacing)[0]
        loose = np.isin(region.atoms, near)[:, None] & region.structure.free
        sway = np.median(way[loose.any(1)], axis=0) * (loose.any(1).sum() > 20)
        surface.use(region.structure, home, briefly=current.is_divided)
        volume = ActiveVolume(surface, region, home, surface.evaluate(home)[0])
        state = Quencher(surface).quench(region.structure, home + (way - sway) * loose, volume.home)
        if state is None or not math.isfinite(state.energy):
            return None
        return End(volume.move_to(state.x), state.energy - volume.home.energy)

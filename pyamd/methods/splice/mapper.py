"""Carries what a worker did in one state over to any equivalent one."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.kinds import Kind
from pyamd.catalogue.matching import TOLERANCE, Mapping
from pyamd.common.structure import MOVED, Move, State, Structure, best_rotation, lengths
from pyamd.common.units import Units
from pyamd.methods.splice.segments import Crossing, Hop, Minimum, Start, Transition
from pyamd.states.definitions import Definition
from pyamd.states.numbering import Numbering

MOST_ATOMS_KEPT = 300_000  # in the transitions that are remembered


class StateMapper:
    def __init__(
        self,
        catalogue: Catalogue,
        superstates: Numbering,
        structure: Structure,
        definition: Definition,
        units: Units,
        wraps: bool,
    ) -> None:
        """It `wraps` if a superstate is the same when an atom has gone once round the cell."""
        self.catalogue, self.superstates, self.structure = catalogue, superstates, structure
        self.definition, self.units, self.wraps = definition, units, wraps
        self._known: dict[tuple[int, bytes], list[Transition]] = {}
        self._count = 0

    def locate(self, state: State) -> tuple[Kind, Mapping | None]:
        if not self.definition.is_plain:
            number = self.superstates.number(state, self.definition.watched(self.structure))
            return Kind(number, state), None
        place = self.catalogue.locate(state, self.units)
        return place.kind, place.mapping

    def hop(
        self, kind: Kind, mapping: Mapping | None, before: ndarray, crossing: Crossing
    ) -> tuple[Hop, Mapping | None]:
        """From the minimum `before`, onto which the mapping takes the kind. Also gives the mapping
        that takes the next kind onto the worker's frame.
        """
        end, first = crossing.end, None
        if mapping is None:
            transition = Transition(before, end, *self.locate(end.state_of(self.structure)))
            return Hop(crossing.time, crossing.settled_at, transition, None), None
        transition = self._transition(
            kind, mapping.vectors_backward(self._way(before, end.x)), end.energy
        )
        if crossing.first_exit and crossing.first_exit.x is not end.x:
            way = mapping.vectors_backward(self._way(before, crossing.first_exit.x))
            first = Move.of(way, self.structure.spacing)
        assert transition.mapping
        onward = _joined(transition.mapping, mapping)
        if self.structure.rotates:  # the worker's body has turned meanwhile
            onward = self._turned(onward, transition.kind, end.x)
        return Hop(crossing.time, crossing.settled_at, transition, first), onward

    def start_in(self, kind: Kind, mapping: Mapping | None, end: Start) -> Start:
        """A worker's last frame, in the kind's representative."""
        if mapping is None or end.frame is None:
            return end
        state, frame = kind.state, end.frame
        way, v = (mapping.vectors_backward(e) for e in (self._way(end.settled.x, frame.x), frame.v))
        if self.structure.rotates:
            v = self._turned(mapping, kind, frame.x).vectors_backward(frame.v)
        moved = replace(frame, x=state.x + way, v=v, step=0)
        return replace(end, settled=Minimum.of(state), frame=moved)

    def follow(
        self, state: State, mapping: Mapping | None, transition: Transition
    ) -> tuple[State, Mapping | None]:
        """The trajectory's next state, and the mapping onto it."""
        end, structure = transition.end, state.structure
        if mapping is None or transition.mapping is None:
            apart = (state.x - transition.start) * self.definition.watched(structure)[:, None]
            images = (apart - structure.shortest(apart)) * self.wraps
            return State(structure, end.x + images, end.energy, end.label), None
        x, onward = state.x.copy(), _joined(transition.mapping, mapping)
        x[mapping.partner] += (end.x - transition.start) @ mapping.rotation
        # The representative sets the shape, or small errors would add up.
        misses = transition.kind.state.x @ onward.rotation - x[onward.partner]
        held = np.flatnonzero(~structure.mobile[onward.partner])
        misses = structure.shortest(misses - misses[held[0] if len(held) else 0])
        misses -= misses.mean(0) * (not len(held))
        if structure.symmetric:
            x[onward.partner] += misses * structure.free[onward.partner]
        return State(structure, x, end.energy), onward

    def _transition(self, kind: Kind, way: ndarray, energy: float) -> Transition:
        """Matching a state costs milliseconds, so each way out is matched once."""
        spacing, x = self.structure.spacing, kind.state.x + way
        movers = np.flatnonzero(lengths(way) > 2 * MOVED * spacing)
        alike = self._known.setdefault((kind.number, movers.tobytes()), [])
        for each in alike:
            is_level = abs(each.end.energy - energy) < 2e-3 * self.units.typical_energy
            if is_level and np.abs(each.end.x - x).max() < 0.5 * TOLERANCE * spacing:
                return each
        end = Minimum(x, energy)
        alike.append(Transition(kind.state.x, end, *self.locate(end.state_of(self.structure))))
        self._count += 1
        if self._count * len(x) > MOST_ATOMS_KEPT:
            self._known, self._count = {}, 0
        return alike[-1]

    def _turned(self, mapping: Mapping, kind: Kind, x: ndarray) -> Mapping:
        ours, theirs = (each - each.mean(0) for each in (kind.state.x, x[mapping.partner]))
        theirs = self._whole(theirs, ours @ mapping.rotation)
        hand = float(np.linalg.det(mapping.rotation))
        return Mapping(best_rotation(ours, theirs, hand), mapping.partner)

    def _whole(self, x: ndarray, like: ndarray) -> ndarray:
        """A wire's atoms may lie in other images along its axis."""
        if len(self.structure.turns) == 3:
            return x
        axis = self.structure.turns[0]
        return x + np.outer((like - x) @ axis, axis)

    def _way(self, start: ndarray, end: ndarray) -> ndarray:
        return self.structure.displacement(start, end)


def _joined(first: Mapping, second: Mapping) -> Mapping:
    return Mapping(first.rotation @ second.rotation, second.partner[first.partner])

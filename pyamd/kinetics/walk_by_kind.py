"""Superbasins for the methods that know whole states by their kind: kmc and tad."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Kind, Place
from pyamd.common.structure import Move, lengths
from pyamd.common.units import Units
from pyamd.kinetics.state_graph import StateGraph
from pyamd.kinetics.superbasin import Link, Node
from pyamd.theory.first_passage import one_of

Rates = Mapping[Hashable, float]  # of a kind's ways out, by any mark that the method gives them


class WalkByKind:
    """It follows a walk, and keeps each state in one mapping, so that marks name the same ways."""

    def __init__(self, place: Place, x: ndarray, units: Units) -> None:
        structure = place.kind.state.structure
        self.x = x
        self.graph = StateGraph(structure, 0.01 * units.typical_energy, 0.0)
        self._all = self.graph.slots_of(np.arange(len(x)), x)
        self._enter(place)

    @property
    def place(self) -> Place:
        kind, mapping = self.graph.placed.note
        return Place(kind, replace(mapping, partner=self.graph.atoms[mapping.partner]))

    @property
    def can_leave(self) -> bool:
        """Whether it is in a superbasin, and one with a way out."""
        return self.graph.is_trapped and self.graph.basin().life < 1e270

    @property
    def has_merged(self) -> bool:
        return any(len(node.group) > 1 for node in self.graph.nodes)

    def take(self, mark: Hashable, rates: Rates, x: ndarray, end: Place) -> bool:
        """A hop to those positions. False if that is a known state, but now of another kind."""
        graph, node = self.graph, self.graph.node
        way = x - self.x
        order = np.argsort(-lengths(way), kind="stable")
        move = Move(order, way[order])
        link = next((each for each in node.links if each.mark == mark), None)
        if link is None:
            places = np.zeros((2 * len(move.main_part(graph.structure.spacing).atoms), 3))
            link = Link(mark, rates.get(mark, 0.0), node, {}, self._all[:1], places)
        self._rate(node, rates, mark)
        change = end.kind.state.energy - node.note[0].state.energy
        graph.take(link, move, change, self.x)
        self.x = x
        return self._enter(end)

    def use_rates(self, rates_of: Callable[[Kind], Rates]) -> None:
        """In the present superbasin, in place of those that the hops were taken with."""
        for node in self.graph.node.group:
            self._rate(node, rates_of(kind_of(node)))
            self.graph.revise(node)

    def way_out(self, rates_of: Callable[[Kind], Rates], random: np.random.Generator) -> Any:
        """Its mark, at the end of a stay."""
        node = self.graph.node
        rates, inner = rates_of(kind_of(node)), {link.mark for link in node.inner_links()}
        marks = [mark for mark in rates if mark not in inner]
        return marks[one_of(np.array([rates[mark] for mark in marks]), random)]

    def settle(self) -> Place:
        """Puts the atoms where the walk is."""
        move = self.graph.place(self.graph.node)[0]
        self.x = move.applied_to(self.x) if len(move.atoms) else self.x
        return self.place

    def _enter(self, place: Place) -> bool:
        node = self.graph.node
        if node.note is None:
            slots = self.graph.slots_of(place.mapping.partner, self.x)
            node.note = place.kind, replace(place.mapping, partner=slots)
        return node.note[0] is place.kind

    def _rate(self, node: Node, rates: Rates, taken: Hashable = None) -> None:
        for link in node.links:
            link.rate = rates.get(link.mark, 0.0)
        linked, rest = {taken, *(link.mark for link in node.links)}, np.zeros(len(self.x))
        rest[0] = sum(rate for mark, rate in rates.items() if mark not in linked)
        self.graph.update(node, rest)


def kind_of(node: Node) -> Kind:
    return node.note[0]

"""Explores the kinds of state around a walk, to find a closed set on which D can be solved."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Kind, Place
from pyamd.catalogue.matching import Mapping, Shape
from pyamd.catalogue.order import is_ordered
from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import Exits
from pyamd.catalogue.templates import Refined, Template
from pyamd.common.parameters import NETWORK
from pyamd.common.stopwatch import timed
from pyamd.common.structure import State, lengths
from pyamd.kinetics.network import Edge, KindGraph, NoEquilibrium
from pyamd.kinetics.solution import Solution, Solver
from pyamd.saddles.paths import Path
from pyamd.theory.harmonic import harmonic_rate
from pyamd.theory.lattice import Box, crystal_under

TRIED = 3  # kinds with the nearest fingerprints, before a state counts as a new one


@dataclass
class ClosedSet:
    energies: list[float] = field(default_factory=list)  # after the latest hops
    most_kinds: int = 0  # that are worth exploring, once that is known
    is_open: bool = False
    solution: Solution | None = None
    kinds: list[Kind] = field(default_factory=list)  # with their rated paths, for kmc to walk on
    templates: int = 0  # in the catalogue, when it was solved
    hops: int = 0
    calls: int = 0

    def watch(self, exits: Exits) -> None:
        """After a hop, until it is known whether the set may close."""
        if self.is_open or self.most_kinds:
            return
        current, alike = exits.current, NETWORK.alike * exits.table.typical_energy
        is_first = len(self.energies) == NETWORK.watched - 1
        self.energies = [*self.energies[1 - NETWORK.watched :], current.energy]
        self.is_open = len(current.x) > NETWORK.most_atoms or not current.reuses_rates
        if self.is_open or len(self.energies) < NETWORK.watched:
            return
        if is_first and (most := _kinds_in_bulk(current.state)) is not None:
            self.most_kinds, self.is_open = most, not most
        elif 3 * (1 + (np.diff(sorted(self.energies)) > alike).sum()) <= NETWORK.watched:
            self.most_kinds = NETWORK.few_kinds
            self.is_open = not is_ordered(current.structure, current.surroundings)

    def is_due(self, templates: int, hops: float) -> bool:
        """It is solved again if the catalogue has grown."""
        if self.is_open or not self.most_kinds:
            return False
        return not self.solution or (templates > self.templates and hops > 2 * self.hops)


def _kinds_in_bulk(state: State) -> int | None:
    """How many are worth exploring, by the point defects of a crystal. None where there is none."""
    if (lattice := crystal_under(state.structure, state.x)) is None:
        return None
    defects = lattice.defects(state.x, state.structure.types)
    if not defects.are_dilute:
        return None if defects.count <= 2 else 0
    own = lattice.hosts[np.append(defects.vacancies, defects.interstitials)]
    moving = defects.count + np.isin(lattice.hosts[defects.solutes], own).sum()
    will_close = moving <= 2 and len(lattice.sites) <= NETWORK.pair_sites
    return NETWORK.most_kinds if will_close else NETWORK.few_kinds


@dataclass(eq=False)
class _Way:
    """What an edge is made from."""

    kind: Kind
    template: Template
    rotation: ndarray
    refined: Refined
    fingerprint: ndarray  # of its end
    tried: set[Kind] = field(default_factory=set)


class Explorer:
    """It keeps the kinds and their ways out, to solve again with other factors."""

    def __init__(self, main: Exits, note_place: Callable[[Exits, Candidate], None]) -> None:
        self.main, self.note_place = main, note_place
        self.templates = main.current.catalogue.templates_met  # when it last looked
        self.is_open = False
        self._ways: dict[Edge, _Way] = {}
        first = Kind(0, replace(main.current.state, x=main.current.x.copy()))
        self._kinds = [first]
        self.is_bulk = Box.of(first.state.structure).endless(first.state.x).all()
        with timed("kinds of state"):
            self.graph = KindGraph(first, self._edges_of, main.table.kt)

    def explore(self, most: int) -> Iterator[Solution | None]:
        """Gives None before each further kind, and at last the solution, unless it `is_open`."""
        self._take_factors()
        graph, found, closed_at = self.graph, None, 0
        while graph.is_measurable and not self.is_open:
            with timed("kinds of state"):
                try:
                    gap = graph.worst_gap()
                except NoEquilibrium:
                    break
                if gap is None and (inner := graph.network()):
                    solver, closed_at = Solver(graph, *inner), closed_at or len(graph.edges)
                    found, gap = solver.solution(), solver.worst_gap()
            if gap is None or len(graph.edges) >= (
                closed_at + NETWORK.few_kinds if found else most
            ):
                break
            yield None
            self._follow(gap)
        self.is_open, self.templates = not found, self.main.current.catalogue.templates_met
        if found:
            yield found

    def rated_kinds(self) -> list[Kind]:
        numbers, found = itertools.count(), []
        for kind in self.graph.edges:
            found.append(Kind(kind.number, kind.state))
            for edge, move, rate in self.graph.ways_out(kind):
                own = self._ways[edge].refined
                facts = own.barrier, own.prefactor, edge.energy_change
                found[-1].paths.append(Path(next(numbers), [move], *facts, True, rate=rate))
        return found

    @timed("kinds of state")
    def _follow(self, edge: Edge) -> None:
        if not self._match(edge, TRIED):
            kind = Kind(len(self._kinds), self._end(edge))
            edge.end = Place(kind, Mapping.identity(kind.state))
            self._kinds.append(kind)
            self.graph.add(kind)
        self._take_factors()

    def _take_factors(self) -> None:
        kt = self.main.table.kt
        for edge, way in self._ways.items():
            jumps = way.template.long_jumps()
            prefactor = way.template.prefactor(way.refined, kt) * way.template.factor
            edge.rate = harmonic_rate(prefactor, way.refined.barrier, kt)
            edge.long_jumps = jumps and jumps.turned(way.rotation)

    def _edges_of(self, kind: Kind) -> list[Edge]:
        exits = self.main.service.exits(kind.state)
        exits.searcher.shares_templates = self.main.searcher.shares_templates
        exits.searcher.least_ceiling = self.main.searcher.least_ceiling
        for _ in exits.searcher.explore():
            pass
        highest = exits.lowest_barrier() + NETWORK.slowest * exits.table.typical_energy
        current, candidates, edges = exits.current, exits.candidates(highest), []
        leaders = current.x[[each.atom for each in candidates]]
        width = lengths(current.structure.shortest(leaders - leaders[:1])).max(initial=0)
        is_spread = width > NETWORK.one_defect * current.spacing and not self.is_bulk
        if len(candidates) > NETWORK.most_ways or is_spread:
            self.is_open = True
            return []
        exits.refiner.find_barriers(candidates)
        for each in exits.table.known():
            if (found := exits.transition(each, highest)) and each.refined:
                edge = Edge(each.template.number, each.rate, found.end, None, found.energy_change)
                end = Shape(replace(kind.state, x=found.end.applied_to(kind.state.x)))
                self._ways[edge] = _Way(
                    kind, each.template, each.rotation, replace(each.refined), end.fingerprint
                )
                self.note_place(exits, each)
                edges.append(edge)
        for edge in self._ways:
            self._match(edge, 1)
        return edges

    def _match(self, edge: Edge, count: int) -> bool:
        """Its end, against so many of the likeliest kinds."""
        if edge.end:
            return True
        way = self._ways[edge]
        misses = lengths(np.array([e.shape.fingerprint for e in self._kinds]) - way.fingerprint)
        likely = [self._kinds[k] for k in np.argsort(misses)[:count]]
        if untried := [each for each in likely if each not in way.tried]:
            shape = Shape(self._end(edge))
            for kind in untried:
                way.tried.add(kind)
                if mapping := next(kind.shape.mappings_onto(shape), None):
                    edge.end = Place(kind, mapping)
                    break
        return edge.end is not None

    def _end(self, edge: Edge) -> State:
        state = self._ways[edge].kind.state
        x, energy = edge.move.applied_to(state.x), state.energy + edge.energy_change
        return replace(state, x=x, energy=energy)

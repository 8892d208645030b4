"""Lists the kinds of state around a walk and the hops between them, until the set is closed."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Kind, Place
from pyamd.catalogue.matching import Mapping, Shape
from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import Exits
from pyamd.catalogue.templates import Refined, Template
from pyamd.common.parameters import NETWORK
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, State, lengths
from pyamd.kinetics.network import Edge, KindGraph, NoEquilibrium
from pyamd.kinetics.solution import Solution, Solver
from pyamd.saddles.paths import Path
from pyamd.theory.harmonic import harmonic_rate
from pyamd.theory.lattice import Box

TRIED = 3  # kinds with the nearest fingerprints, before a state counts as a new one


@dataclass(eq=False)
class _Way:
    """What an edge is made from."""

    kind: Kind
    atom: int
    template: Template
    rotation: ndarray
    refined: Refined
    fingerprint: ndarray  # of its end
    tried: set[Kind] = field(default_factory=set)
    is_one_way: bool = False


class Explorer:
    """It keeps the kinds and their ways out, to solve again with other factors."""

    def __init__(self, main: Exits, note_place: Callable[[Exits, Candidate], None]) -> None:
        self.main, self.note_place = main, note_place
        self.templates = main.current.catalogue.templates_met  # when it last looked
        self.is_open = False
        self._ways: dict[Edge, _Way] = {}
        self._bounded: dict[Edge, tuple[Kind, float]] = {}  # slow ways, with kind and barrier
        self._ceilings: dict[Kind, float] = {}  # raised where a slow way has come to matter
        self._taken: set[tuple[Kind, Kind, float]] = set()  # hops, for the sake of their reverses
        first = Kind(0, replace(main.current.state, x=main.current.x.copy()))
        self._kinds = [first]
        self.is_bulk = Box.of(first.state.structure).endless(first.state.x).all()
        with timed("kinds of state"):
            self.graph = KindGraph(first, self._edges_of, main.table.kt)
            self._complete_reverses()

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
        if edge in self._bounded:
            kind, barrier = self._bounded[edge]
            self._list_again(kind, barrier + NETWORK.near * self.main.table.kt)
        elif self._ways[edge].is_one_way:
            self.is_open = True
        elif not self._match(edge, TRIED):
            kind = Kind(len(self._kinds), self._end(edge))
            edge.end = Place(kind, Mapping.identity(kind.state))
            self._kinds.append(kind)
            self.graph.add(kind)
        self._complete_reverses()
        self._take_factors()

    def _list_again(self, kind: Kind, ceiling: float) -> None:
        self._ceilings[kind] = max(ceiling, self._ceilings.get(kind, 0.0))
        self._ways = {edge: way for edge, way in self._ways.items() if way.kind is not kind}
        self.graph.add(kind)

    def _complete_reverses(self) -> None:
        """A hop with no way back would upset the weights. Taking it enters that in the catalogue.
        Where this fails, the hop counts as one that leaves the set.
        """
        margin = NETWORK.same_saddle * self.main.table.typical_energy
        while edge := next((e for e in self._ways if self._lacks_reverse(e, margin)), None):
            assert edge.end
            way, end = self._ways[edge], edge.end.kind
            if (hop := (way.kind, end, round(way.refined.barrier / margin))) in self._taken:
                edge.end, way.is_one_way = None, True
                continue
            self._taken.add(hop)
            exits = self.main.service.exits(way.kind.state)
            for each in exits.table.of(way.atom):
                is_it = each.template is way.template and np.allclose(each.rotation, way.rotation)
                if is_it and exits.refiner.work_out(each):
                    exits.refiner.take(each)
                    break
            self._list_again(end, way.refined.barrier - edge.energy_change + margin)

    def _lacks_reverse(self, edge: Edge, margin: float) -> bool:
        back = self._ways[edge].refined.barrier - edge.energy_change
        return edge.end is not None and not any(
            abs(self._ways[each].refined.barrier - back) < margin
            and abs(each.energy_change + edge.energy_change) < margin
            for each in self.graph.edges[edge.end.kind]
            if each in self._ways
        )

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
        highest = max(highest, self._ceilings.get(kind, 0.0))
        current, (candidates, slow) = exits.current, self._split(kind, exits.candidates(highest))
        edges = [self._bound(kind, each) for each in slow]
        leaders = current.x[[each.atom for each in candidates]]
        width = lengths(current.structure.shortest(leaders - leaders[:1])).max(initial=0)
        is_spread = width > NETWORK.one_defect * current.spacing and not self.is_bulk
        if len(candidates) > NETWORK.most_ways or is_spread:
            self.is_open = True
            return []
        exits.refiner.find_barriers(candidates)
        for each in (e for e in exits.table.known() if e not in slow):
            if (found := exits.transition(each, highest)) and each.refined:
                edge = Edge(each.template.number, each.rate, found.end, None, found.energy_change)
                end = Shape(replace(kind.state, x=found.end.applied_to(kind.state.x)))
                self._ways[edge] = _Way(
                    *(kind, each.atom, each.template, each.rotation),
                    *(replace(each.refined), end.fingerprint),
                )
                self.note_place(exits, each)
                edges.append(edge)
        for edge in self._ways:
            self._match(edge, 1)
        return edges

    def _split(
        self, kind: Kind, candidates: list[Candidate]
    ) -> tuple[list[Candidate], list[Candidate]]:
        """Those that are near the fastest of their element, and those whose bounds may do."""
        types = kind.state.structure.types[[each.atom for each in candidates]]
        barriers = np.array([each.template.lowest_barrier for each in candidates])
        near = NETWORK.near * self.main.table.kt
        ceilings = np.array([barriers[types == each].min() + near for each in types])
        is_near = barriers < ceilings.clip(self._ceilings.get(kind, 0.0))
        fast, slow = ([*itertools.compress(candidates, each)] for each in (is_near, ~is_near))
        return fast, slow

    def _bound(self, kind: Kind, slow: Candidate) -> Edge:
        move = Move(np.array([slow.atom]), kind.state.structure.spacing * np.eye(1, 3))
        edge = Edge(slow.template.number, slow.rate, move, None, math.inf)
        self._bounded[edge] = kind, slow.template.lowest_barrier
        return edge

    def _match(self, edge: Edge, count: int) -> bool:
        """Its end, against so many of the likeliest kinds."""
        if edge.end or (way := self._ways[edge]).is_one_way:
            return True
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

"""A superbasin for each trapped defect, with a time of leaving, beside the free ways out.

Defects are apart while no atom of one hops within reach of an atom of the other. Rates in a
superbasin are then those that it had when its states were last in place.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import Exits
from pyamd.common.parameters import SUPERBASIN
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, lengths
from pyamd.kinetics.state_graph import StateGraph
from pyamd.kinetics.stay import SuperbasinStay
from pyamd.kinetics.superbasin import Link, Node, Tally
from pyamd.theory.first_passage import one_of

RECENT = 24  # hops, whose places are a defect's own


class Mark(NamedTuple):
    """By which a link is known again."""

    lead: Move  # with slots for atoms
    barrier: float
    template: int


class Drawn(NamedTuple):
    """A hop, or None if rejected. One out of a superbasin may start above its usual state."""

    hop: Candidate | None
    height: float = 0.0
    climb: tuple[tuple[int, int], ...] = ()  # the templates of each step up to there, and back


@dataclass(frozen=True)
class Trapped:
    stay: SuperbasinStay
    since: float
    held: ndarray  # the atoms whose ways out are the superbasin's


@dataclass(eq=False)
class Defect:
    graph: StateGraph
    recent: deque[ndarray] = field(default_factory=lambda: deque(maxlen=RECENT))
    own: ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # those, and its superbasin's
    visited: ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # of all that it remembers
    wait: Trapped | None = None
    tally: Tally = Tally()  # of inner hops that have not been counted

    @property
    def leaves_at(self) -> float:
        return self.wait.since + self.wait.stay.time if self.wait else math.inf


class Superbasins:
    def __init__(
        self,
        exits: Exits,
        lasting: float,
        count: Callable[[Tally], None],
        flicker: dict[int, float],
    ) -> None:
        """`count` is told of inner hops, once they are known. `flicker` sums their transitions, by
        template.
        """
        self.refiner, self.searcher, self.table = exits.refiner, exits.searcher, exits.table
        self.current = current = exits.current
        self.lasting = lasting
        self.count = count
        self.reach = SUPERBASIN.reach * current.spacing if current.is_local else math.inf
        self.defects: list[Defect] = []
        self.flicker = flicker
        self._stepped: list[Defect] = []  # that may be trapped, and are not waiting

    def waiting(self) -> list[Defect]:
        return [each for each in self.defects if each.wait]

    def exit_rate(self) -> float:
        return sum(1 / each.wait.stay.basin.life for each in self.defects if each.wait)

    def uncounted(self, now: float) -> Tally:
        """The mean for the stays that are under way."""
        total = Tally()
        for each in self.defects:
            total += each.tally
            if wait := each.wait:
                basin = wait.stay.basin
                total += basin.tally(basin.occupancy * (now - wait.since) / basin.life)
        return total

    @timed("superbasins")
    def begin_stays(self, now: float, random: np.random.Generator) -> None:
        self._admit_new_templates(now, random)
        stepped, self._stepped = self._stepped, []
        for defect in stepped:
            graph = defect.graph
            if defect.wait or defect not in self.defects or not graph.is_trapped:
                continue
            basin = graph.basin()
            if self.searcher.search_as_high_as(basin.life if basin.exits.any() else math.inf):
                self._dissolve(defect, now, random)  # so that its states are searched again
                continue
            stay = SuperbasinStay(graph, random)
            if stay.time == math.inf:  # with no way out, its flicker is all that there is to show
                self._dissolve(defect, now, random)
                continue
            if basin.occupancy[basin.index[graph.placed]] < 0.1 * basin.occupancy.max():
                self._place(defect, basin.typical)
            defect.wait = Trapped(stay, now, graph.atoms[graph.zone()])
            self.table.holders[defect.wait.held] += 1

    def leave(self, defect: Defect, random: np.random.Generator) -> Drawn:
        """Its way out. There is none where the
        stay was drawn with bounds on rates that now turn out lower, and another stay follows.
        """
        graph, wait, table = defect.graph, defect.wait, self.table
        assert wait
        leaves = wait.stay.complete(random)
        self._release(defect)
        if not leaves:
            return Drawn(None)
        basin, node = wait.stay.basin, graph.node
        self._place(defect, node)
        for _ in self.searcher.explore():
            pass
        ways = self._ways_out(defect)
        # An atom between two superbasins counts in both.
        rates = np.array([each.rate / (1 + table.holders[each.atom]) for each in ways])
        chosen = None
        if random.random() * basin.exits[basin.index[node]] < rates.sum():
            chosen = ways[one_of(rates, random)]
            is_real = self.refiner.work_out(chosen, random.random() * chosen.rate)
            link = self._linked(defect).get(chosen)
            if not is_real or (link and link.target.group is node.group):
                chosen = None
        self._note_rates(defect)
        climb = tuple((up.mark.template, down.mark.template) for up, down in basin.climb_to(node))
        return Drawn(chosen, node.energy - basin.typical.energy, climb)

    def clear_way(
        self, candidate: Candidate, now: float, random: np.random.Generator
    ) -> Candidate | None:
        """Superbasins that it would disturb end their stays, after which it may be no way out."""
        if not (waiting := self.waiting()):
            return candidate
        assert candidate.refined and candidate.refined.end and candidate.lead
        end = self.current.placed(candidate.refined.end, candidate.atom, candidate.rotation, 60)
        places, lead, moved = self._places(end), candidate.lead, False
        for defect in (each for each in waiting if self._is_near(places, each.own)):
            self._interrupt(defect, now, random)
            moved |= self._place(defect, defect.graph.node)
        if not moved:
            return candidate
        self.refiner.find_barriers(list(self.table.of(candidate.atom)))
        again = self.table.twin_of(lead, candidate.refined.barrier)
        is_real = again and self.refiner.work_out(again, random.random() * candidate.rate)
        # Its end may have changed, and with it what it disturbs.
        return self.clear_way(again, now, random) if again and is_real else None

    def take(self, candidate: Candidate, now: float, random: np.random.Generator) -> bool:
        """Whether it is more than a hop inside a superbasin."""
        hop, current = self.refiner.hop_of(candidate), self.current
        places = self._places(hop.move)
        defect = self._defect_at(places, now, random)
        graph, link = defect.graph, self._linked(defect).get(candidate)
        graph.slots_of(hop.move.atoms, current.x, self.table.rates)
        if link is None:
            link = self._new_link(graph, candidate, places)
            defect.visited = np.vstack([defect.visited, places])
        self._note_rates(defect, candidate)
        leaves = graph.take(link, hop.move, hop.energy_change, current.x)
        self._collect(defect)
        defect.recent.append(places)
        inner = (link.places for node in graph.node.group for link in node.inner_links())
        defect.own = np.vstack([*defect.recent, *inner])
        self._stepped.append(defect)
        with self._watching_neighbours(now, random):
            self.refiner.take(candidate, hop)
        if graph.is_full or (len(graph.nodes) % 16 == 0 and self._has_split(defect)):
            self._dissolve(defect, now, random)
        return leaves

    def dissolve(
        self, now: float, random: np.random.Generator, near: ndarray | None = None
    ) -> None:
        """All, or those near some places. Their atoms go where their walks are."""
        for defect in list(self.defects):
            if near is None or self._is_near(near, defect.visited):
                self._dissolve(defect, now, random)

    def follow(self, move: Move, change: float, now: float, random: np.random.Generator) -> None:
        """A move that dynamics has made from the states that were in place."""
        places = self._places(move)
        for defect in list(self.defects):
            defect.graph.structure = self.current.structure
            if self._is_near(places, defect.visited):
                self._drop(defect, now, random)
        with self._watching_neighbours(now, random):
            self.table.hop(move, change, exact=False)

    @contextlib.contextmanager
    def _watching_neighbours(self, now: float, random: np.random.Generator) -> Iterator[None]:
        """A hop may open ways out for a superbasin nearby."""
        shapes = self.current.surroundings.shapes
        before = [
            (each, each.wait.held, shapes[each.wait.held]) for each in self.defects if each.wait
        ]
        yield
        for defect, held, old in before:
            if len(changed := held[shapes[held] != old]):
                self._raise_bounds(defect, changed, now, random)

    def _raise_bounds(
        self, defect: Defect, atoms: ndarray, now: float, random: np.random.Generator
    ) -> None:
        graph, wait = defect.graph, defect.wait
        assert wait
        for _ in self.searcher.explore():
            pass
        self.refiner.find_barriers_above(atoms, SUPERBASIN.negligible / wait.stay.basin.life)
        slots, rates = graph.slots_of(atoms, self.current.x), self.table.rates[atoms]
        more = np.maximum(0, rates - graph.rest_of(graph.placed)[slots]).sum()
        if more * wait.stay.basin.life > SUPERBASIN.negligible:
            self._interrupt(defect, now, random)
            for node in wait.stay.basin.nodes:
                rest = graph.rest_of(node)
                rest[slots] = np.maximum(rest[slots], rates)
                graph.revise(node)

    def _admit_new_templates(self, now: float, random: np.random.Generator) -> None:
        for shape, bound in self.table.take_late_templates():
            for defect in self.defects:
                graph = defect.graph
                for node in graph.nodes:
                    if node.note is not None and len(slots := np.flatnonzero(node.note == shape)):
                        if node.group is graph.node.group:
                            self._interrupt(defect, now, random)
                        node.rest[slots] += bound
                        graph.revise(node)

    def _ways_out(self, defect: Defect) -> list[Candidate]:
        """Of its superbasin, from the state that is in place. Those that matter have barriers."""
        graph, table = defect.graph, self.table
        atoms, group = graph.atoms[graph.zone()], graph.node.group
        while True:
            inner = {k for k, link in self._linked(defect).items() if link.target.group is group}
            sites = (table.of(atom) for atom in atoms[table.rates[atoms] > 0].tolist())
            ways = [each for site in sites for each in site if each not in inner]
            floor = SUPERBASIN.negligible * sum(each.rate for each in ways if not each.is_open)
            if (highest := table.open_rates[atoms].max()) <= floor:
                return ways
            self.refiner.find_barriers_above(atoms, max(floor, 0.03 * highest))

    def _linked(self, defect: Defect) -> dict[Candidate, Link]:
        graph, found = defect.graph, {}
        for link in graph.placed.links:
            lead, barrier, _ = link.mark
            if twin := self.table.twin_of(Move(graph.atoms[lead.atoms], lead.vectors), barrier):
                found[twin] = link
        return found

    def _note_rates(self, defect: Defect, taken: Candidate | None = None) -> None:
        """They are summed afresh, as a difference would lose the slow ones."""
        graph, table = defect.graph, self.table
        linked = {*self._linked(defect), taken}
        atoms = np.unique([each.atom for each in linked if each]).astype(int)
        slots = graph.slots_of(atoms, self.current.x, table.rates)
        rest = table.rates[graph.atoms]
        rest[slots] = [
            sum(e.rate for e in table.of(atom) if e not in linked) for atom in atoms.tolist()
        ]
        graph.placed.note = self.current.surroundings.shapes[graph.atoms]
        graph.update(graph.placed, rest)

    def _new_link(self, graph: StateGraph, candidate: Candidate, places: ndarray) -> Link:
        current, lead = self.current, candidate.lead
        assert lead and candidate.refined
        near = np.arange(len(current.x))
        if current.is_local:
            near = current.surroundings.near(places, self.reach)[0]
        touched, leading = (
            graph.slots_of(atoms, current.x, self.table.rates)
            for atoms in (np.append(candidate.atom, near[near != candidate.atom]), lead.atoms)
        )
        mark = Mark(
            Move(leading, lead.vectors), candidate.refined.barrier, candidate.template.number
        )
        return Link(mark, candidate.rate, graph.node, {}, touched, places)

    def _defect_at(self, places: ndarray, now: float, random: np.random.Generator) -> Defect:
        """Those that the hop joins become one, and others forget what it has made untrue."""
        met = []
        for defect in [each for each in self.defects if self._is_near(places, each.visited)]:
            is_met = self._is_near(places, defect.own)
            if is_met and defect.wait:  # just at the edge of reach, where the way was not cleared
                self._drop(defect, now, random)
            elif is_met:
                met.append(defect)
            elif defect.graph.is_trapped:
                defect.graph.forget_others()
                defect.visited = defect.own
            else:
                self._dissolve(defect, now, random)
        if not met:
            alike = 0.03 * self.table.typical_energy
            self.defects.append(Defect(StateGraph(self.current.structure, alike, self.lasting)))
            return self.defects[-1]
        kept = max(met, key=lambda each: len(each.graph.nodes))
        for other in (each for each in met if each is not kept):
            kept.recent.append(other.own)
            kept.visited = np.vstack([kept.visited, other.own])
            self._dissolve(other, now, random)
        return kept

    def _has_split(self, defect: Defect) -> bool:
        places = np.unique((defect.own / (0.2 * self.current.spacing)).round(), axis=0)
        apart = (places[:, None] - places) * 0.2 * self.current.spacing
        together = lengths(self.current.structure.shortest(apart)) < 1.2 * self.reach
        return connected_components(together, directed=False, return_labels=False) > 1

    def _dissolve(self, defect: Defect, now: float, random: np.random.Generator) -> None:
        self._interrupt(defect, now, random)
        self._place(defect, defect.graph.node)
        self._drop(defect, now, random)

    def _drop(self, defect: Defect, now: float, random: np.random.Generator) -> None:
        """Its atoms stay in the state that is in place."""
        self._interrupt(defect, now, random)
        self._collect(defect)
        self.defects.remove(defect)

    def _collect(self, defect: Defect) -> None:
        self.count(defect.tally)
        defect.tally = Tally()

    def _interrupt(self, defect: Defect, now: float, random: np.random.Generator) -> None:
        if defect.wait:
            defect.wait.stay.cut_short(now - defect.wait.since, random)
            self._release(defect)

    def _release(self, defect: Defect) -> None:
        """After its stay."""
        assert defect.wait
        stay = defect.wait.stay
        defect.tally += (tally := stay.tally)
        for _, link, count in stay.inner_hops() if tally.transitions >= 1 else ():
            number, share = link.mark.template, tally.transitions / tally.hops
            self.flicker[number] = self.flicker.get(number, 0.0) + count * share
        self.table.holders[defect.wait.held] -= 1
        defect.wait = None
        self._stepped.append(defect)

    def _place(self, defect: Defect, node: Node) -> bool:
        move, change = defect.graph.place(node)
        if len(move.atoms):
            self.table.hop(move, change, exact=False)
        return len(move.atoms) > 0

    def _places(self, move: Move) -> ndarray:
        main = move.main_part(self.current.spacing)
        before = self.current.x[main.atoms]
        return np.vstack([before, before + main.vectors])

    def _is_near(self, these: ndarray, those: ndarray) -> bool:
        apart = self.current.structure.shortest((these[:, None] - those).reshape(-1, 3))
        return bool(lengths(apart).min(initial=math.inf) < self.reach)

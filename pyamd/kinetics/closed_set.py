"""D with no walk, where a few kinds of state are all that a defect meets."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.kinds import Kind
from pyamd.catalogue.order import is_ordered
from pyamd.catalogue.service import Exits
from pyamd.common.stopwatch import timed
from pyamd.common.structure import State, lengths
from pyamd.kinetics import network

MOST_KINDS, MOST_CANDIDATES, MOST_ATOMS = 10, 400, 20_000
ONE_DEFECT = 5.0  # in bond lengths. Defects further apart have too many arrangements.
WATCHED = 12  # hops, of which no more than a third may end at unlike energies
ALIKE = 3e-3  # in typical energies
SLOWEST = 0.8  # how far above a kind's lowest barrier its ways are followed, in typical energies


@dataclass
class ClosedSet:
    energies: list[float] = field(default_factory=list)  # after the latest hops
    is_open: bool = False
    tensor: ndarray | None = None
    kinds: int = 0
    templates: int = 0  # in the catalogue, when it was solved
    hops: int = 0

    def is_due(self, exits: Exits, hops: int) -> bool:
        """After a hop. It is solved again if the catalogue has grown."""
        current, alike = exits.current, ALIKE * exits.table.typical_energy
        if self.is_open or len(current.x) > MOST_ATOMS or not current.is_local:
            return False
        if self.kinds:
            return current.catalogue.templates_met > self.templates and hops > 2 * self.hops
        self.energies = [*self.energies[1 - WATCHED :], current.energy]
        levels = 1 + (np.diff(sorted(self.energies)) > alike).sum()
        if len(self.energies) < WATCHED or 3 * levels > WATCHED:
            return False
        self.is_open = not is_ordered(current.structure, current.surroundings)  # it only flickered
        return not self.is_open

    @timed("kinds of state")
    def solve(self, explorer: "Explorer", exits: Exits, hops: int) -> None:
        found = explorer.solution()
        exits.table.renew()  # the other kinds' searches may have added to the catalogue
        self.tensor, self.kinds = (found.tensor, found.kinds) if found else (None, 0)
        self.is_open, self.hops = found is None, hops
        self.templates = explorer.templates = exits.current.catalogue.templates_met


class Explorer:
    """Finds the kinds around a state, and their ways out. It keeps them for other factors."""

    def __init__(self, main: Exits) -> None:
        self.main, self.alike = main, ALIKE * main.table.typical_energy
        self.kinds, self.candidates = Catalogue(), 0
        self.first = self.kinds.locate(replace(main.current.state, x=main.current.x.copy())).kind
        self.edges: dict[Kind, list[network.Edge]] = {}
        self.templates = 0  # in the catalogue, when it last looked

    def solution(self) -> network.Solution | None:
        return network.solve(self.first, self._rated, self._end_of, MOST_KINDS, self.main.table.kt)

    def _rated(self, kind: Kind) -> list[network.Edge]:
        if kind not in self.edges:
            self.edges[kind] = self._find_edges(kind)
            self._match()
        for edge in self.edges[kind]:
            template, rotation, harmonic = edge.note
            jumps = template.long_jumps()
            edge.rate, edge.long_jumps = (
                harmonic * template.factor,
                jumps and jumps.turned(rotation),
            )
        return self.edges[kind]

    def _find_edges(self, kind: Kind) -> list[network.Edge]:
        exits = self.main.service.exits(kind.state)
        exits.searcher.shares_templates = self.main.searcher.shares_templates
        exits.searcher.least_ceiling = self.main.searcher.least_ceiling
        for _ in exits.searcher.explore():
            pass
        highest = exits.lowest_barrier() + SLOWEST * exits.table.typical_energy
        current = exits.current
        self.candidates += len(candidates := exits.candidates(highest))
        leaders = current.x[[each.atom for each in candidates]]
        width = lengths(current.structure.shortest(leaders - leaders[:1])).max(initial=0)
        if self.candidates > MOST_CANDIDATES or width > ONE_DEFECT * current.spacing:
            return []
        exits.refiner.find_barriers(candidates)
        edges = []
        for each in exits.table.known():
            if found := exits.transition(each, highest):
                note = each.template, each.rotation, each.rate / each.template.factor
                edges.append(network.Edge(each.rate, found.end, None, found.energy_change, note))
        return edges

    def _end_of(self, kind: Kind, edge: network.Edge) -> bool:
        edge.end = self.kinds.locate(self._end(kind, edge))
        return True

    def _match(self) -> None:
        for kind, edge in ((kind, e) for kind, own in self.edges.items() for e in own):
            energy = kind.state.energy + edge.energy_change
            alike = (abs(each.state.energy - energy) < self.alike for each in self.kinds.kinds)
            if edge.end is None and any(alike):
                edge.end = self.kinds.find(self._end(kind, edge), self.alike)

    def _end(self, kind: Kind, edge: network.Edge) -> State:
        state = kind.state
        return replace(
            state, x=edge.move.applied_to(state.x), energy=state.energy + edge.energy_change
        )

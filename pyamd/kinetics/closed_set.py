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
    def solve(self, exits: Exits, hops: int) -> None:
        current, explorer = exits.current, _Explorer(exits)
        first = explorer.kinds.locate(replace(current.state, x=current.x.copy())).kind
        found = network.solve(first, explorer.edges_of, explorer.end_of, MOST_KINDS, exits.table.kt)
        exits.table.renew()  # the other kinds' searches may have added to the catalogue
        self.tensor, self.kinds = (found.tensor, found.kinds) if found else (None, 0)
        self.is_open, self.templates = found is None, current.catalogue.templates_met
        self.hops = hops


class _Explorer:
    def __init__(self, main: Exits) -> None:
        self.main = main
        self.alike = ALIKE * main.table.typical_energy
        self.kinds = Catalogue()
        self.candidates = 0
        self.edges: list[tuple[Kind, network.Edge]] = []

    def edges_of(self, kind: Kind) -> list[network.Edge]:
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
        edges = [
            network.Edge(each.rate, found.end, None, found.energy_change)
            for each in exits.table.known()
            if (found := exits.transition(each, highest))
        ]
        self.edges += [(kind, edge) for edge in edges]
        self._match()
        return edges

    def end_of(self, kind: Kind, edge: network.Edge) -> bool:
        edge.end = self.kinds.locate(self._end(kind, edge))
        return True

    def _match(self) -> None:
        for kind, edge in self.edges:
            energy = kind.state.energy + edge.energy_change
            alike = (abs(each.state.energy - energy) < self.alike for each in self.kinds.kinds)
            if edge.end is None and any(alike):
                edge.end = self.kinds.find(self._end(kind, edge), self.alike)

    def _end(self, kind: Kind, edge: network.Edge) -> State:
        state = kind.state
        return replace(
            state, x=edge.move.applied_to(state.x), energy=state.energy + edge.energy_change
        )

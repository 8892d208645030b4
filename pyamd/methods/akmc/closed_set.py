"""D with no walk, where a few kinds of state are all that a defect meets."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue import network
from pyamd.catalogue.discovery import Discovery
from pyamd.catalogue.kinds import Catalogue, Kind
from pyamd.catalogue.landscape import Landscape
from pyamd.catalogue.refinement import Refiner
from pyamd.common.stopwatch import timed
from pyamd.common.structure import State, lengths
from pyamd.methods.local_events import open_events

MOST_KINDS, MOST_CANDIDATES, MOST_ATOMS = 10, 400, 20_000
ONE_DEFECT = 5.0  # in bond lengths. Defects further apart have too many arrangements.
IN_A_DEFECT, ORDERED = 4, 0.75  # atoms of one element; the share of more that a shift must match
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

    def is_due(self, refiner: Refiner, hops: int) -> bool:
        """After a hop. It is solved again if the catalogue has grown."""
        landscape, alike = refiner.landscape, ALIKE * refiner.exits.typical_energy
        if self.is_open or len(landscape.x) > MOST_ATOMS or not landscape.is_local:
            return False
        if self.kinds:
            return landscape.catalogue.templates_met > self.templates and hops > 2 * self.hops
        self.energies = [*self.energies[1 - WATCHED :], landscape.energy]
        levels = 1 + (np.diff(sorted(self.energies)) > alike).sum()
        if len(self.energies) < WATCHED or 3 * levels > WATCHED:
            return False
        self.is_open = not is_ordered(landscape)  # then it has only flickered
        return not self.is_open

    @timed("kinds of state")
    def solve(self, refiner: Refiner, discovery: Discovery, hops: int) -> None:
        """It works on copies of the state, and so the refiner's exits may lack what it finds."""
        landscape = refiner.landscape
        explorer = _Explorer(refiner, discovery)
        first = explorer.kinds.locate(replace(landscape.state, x=landscape.x.copy())).kind
        found = network.solve(first, explorer.ways_of, explorer.end_of, MOST_KINDS)
        self.tensor, self.kinds = (found.tensor, found.kinds) if found else (None, 0)
        self.is_open, self.templates = found is None, landscape.catalogue.templates_met
        self.hops = hops


def is_ordered(landscape: Landscape) -> bool:
    """Whether some shift takes each element's atoms onto its own. Otherwise a defect that moves
    never comes to the same kind of state again.
    """
    structure, x, reach = landscape.structure, landscape.x, 0.3 * landscape.spacing
    for kind in np.unique(structure.types[structure.mobile]):
        own = np.flatnonzero(structure.mobile & (structure.types == kind))
        if len(own) <= IN_A_DEFECT or len(own) == structure.mobile.sum():
            continue
        sample, shares = own[:: 1 + len(own) // 200], [0.0]
        for atom in own[[0, len(own) // 3, -1]]:
            shifts = structure.shortest(x[own] - x[atom])
            for shift in shifts[np.argsort(lengths(shifts))[1:19]]:
                points = (x[sample] - x[atom] + shift).astype(np.float32)
                found = landscape.surroundings.locate(atom, np.eye(3), points, reach)
                shares.append(np.isin(found, own).mean())
        # The commonest element of a random alloy passes too, but the others do not.
        if max(shares) < ORDERED:
            return False
    return True


class _Explorer:
    def __init__(self, refiner: Refiner, discovery: Discovery) -> None:
        self.refiner = refiner
        self.discovery = discovery
        self.alike = ALIKE * refiner.exits.typical_energy
        self.kinds = Catalogue()
        self.candidates = 0
        self.ways: list[tuple[Kind, network.Way]] = []

    def ways_of(self, kind: Kind) -> list[network.Way]:
        main, old = self.refiner, self.discovery
        discovery, refiner = open_events(
            main.landscape.surface,
            replace(kind.state, x=kind.state.x.copy()),
            main.landscape.catalogue,
            main.exits.kt,
            old.seed,
            old.searches,
        )
        refiner.inherit(main)
        discovery.borrows = old.borrows
        discovery.least_ceiling, exits, landscape = (
            old.least_ceiling,
            refiner.exits,
            refiner.landscape,
        )
        for _ in discovery.explore():
            pass
        atoms = np.flatnonzero(exits.rates).tolist()
        candidates = [each for atom in atoms for each in exits.of(atom)]
        lowest = min((each.template.lowest_barrier for each in candidates), default=math.inf)
        highest = lowest + SLOWEST * exits.typical_energy
        candidates = [each for each in candidates if each.template.lowest_barrier < highest]
        self.candidates += len(candidates)
        leaders = landscape.x[[each.atom for each in candidates]]
        width = lengths(landscape.structure.shortest(leaders - leaders[:1])).max(initial=0)
        if self.candidates > MOST_CANDIDATES or width > ONE_DEFECT * landscape.spacing:
            return []
        refiner.find_barriers(candidates)
        ways = []
        for each in exits.known():
            if each.rated and each.rated.barrier < highest and refiner.rate_wholly(each):
                assert each.rated.end
                move = landscape.move_of(each.rated.end, each.atom, each.rotation)
                ways.append(network.Way(each.rate, move, None, each.rated.energy_change))
        main.landscape.force_calls += landscape.force_calls
        self.ways += [(kind, way) for way in ways]
        self._match()
        return ways

    def end_of(self, kind: Kind, way: network.Way) -> bool:
        way.end = self.kinds.locate(self._end(kind, way))
        return True

    def _match(self) -> None:
        for kind, way in self.ways:
            energy = kind.state.energy + way.note
            alike = (abs(each.state.energy - energy) < self.alike for each in self.kinds.kinds)
            if way.end is None and any(alike):
                way.end = self.kinds.find(self._end(kind, way), self.alike)

    def _end(self, kind: Kind, way: network.Way) -> State:
        state = kind.state
        return replace(state, x=way.move.applied_to(state.x), energy=state.energy + way.note)

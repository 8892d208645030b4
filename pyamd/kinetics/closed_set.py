"""Whether the states of a walk may form a closed set, and its solution once they do."""

from dataclasses import dataclass, field

import numpy as np

from pyamd.catalogue.kinds import Kind
from pyamd.catalogue.order import is_ordered
from pyamd.catalogue.service import Exits
from pyamd.common.parameters import NETWORK
from pyamd.common.structure import State
from pyamd.kinetics.solution import Solution
from pyamd.theory.lattice import crystal_under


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
        if is_first and (most := kinds_in_bulk(current.state)) is not None:
            self.most_kinds, self.is_open = most, not most
        elif 3 * (1 + (np.diff(sorted(self.energies)) > alike).sum()) <= NETWORK.watched:
            self.most_kinds = NETWORK.few_kinds
            self.is_open = not is_ordered(current.structure, current.surroundings)

    def is_due(self, templates: int, hops: float) -> bool:
        """It is solved again if the catalogue has grown."""
        if self.is_open or not self.most_kinds:
            return False
        return not self.solution or (templates > self.templates and hops > 2 * self.hops)


def kinds_in_bulk(state: State) -> int | None:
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

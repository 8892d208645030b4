"""All that a resumed akmc run needs, and the earlier points that its walk can go back to."""

import copy
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import VARIANCE
from pyamd.kinetics.closed_set import ClosedSet
from pyamd.kinetics.counts import WalkCounts
from pyamd.kinetics.superbasin import Tally
from pyamd.kinetics.surrogate import Training
from pyamd.methods.akmc.missed_paths import SearchWork
from pyamd.methods.akmc.true_rates import SamplingWork
from pyamd.methods.deposition import Film
from pyamd.methods.history import History
from pyamd.methods.move_log import MoveLog
from pyamd.states.decorrelation import Decorrelation


@dataclass(frozen=True)
class FirstHop:
    """Of those since the last state that lasted. It names their event."""

    path: int
    barrier: float
    prefactor: float


@dataclass
class Walk:
    """What going back undoes."""

    history: History
    move_log: MoveLog
    counts: WalkCounts = field(default_factory=WalkCounts)
    decorrelation: Decorrelation = field(default_factory=Decorrelation)
    first_hop: FirstHop | None = None
    hops: int = 0
    inner_hops: float = 0.0  # the others, in superbasins
    staying: Tally = field(default_factory=Tally)  # in the stays that were under way at a pause
    last_hop: float = 0.0  # its time

    def copy(self) -> "Walk":
        history = self.history
        shared = history.catalogue, history.warnings, history.state.structure
        return copy.deepcopy(self, {id(each): each for each in shared})


@dataclass
class Waypoint:
    walk: Walk
    taken: ndarray  # a row of sums for each template


@dataclass
class Stretches:
    """Of the walk on a lattice."""

    hops: int = 0
    errors: float = 0.0  # the surrogate's at the time, summed over those hops
    merged: int = 0  # events that have no row of their own
    ended_at: int = 0  # the hops that had been worked out by the last
    vacancy: ndarray | None = None  # its place, while the atoms are on their sites

    @property
    def error(self) -> float:
        return self.errors / (self.hops or 1)


@dataclass
class AkmcProgress:
    walk: Walk
    force_calls: int = 0
    search_work: SearchWork = field(default_factory=SearchWork)
    sampling_work: SamplingWork = field(default_factory=SamplingWork)
    film: Film = field(default_factory=Film)
    closed: ClosedSet = field(default_factory=ClosedSet)
    waypoints: list[Waypoint] = field(default_factory=list)
    rewinds: int = 0
    undone_cost: float = 0.0  # of the stretches that it went back over, in MD steps
    training: Training | None = None  # of a surrogate
    stretches: Stretches = field(default_factory=Stretches)

    @property
    def history(self) -> History:
        return self.walk.history

    def all_counts(self) -> list[WalkCounts]:
        return [self.walk.counts, *(each.walk.counts for each in self.waypoints)]

    def add_waypoint(self) -> None:
        """At a pause. The first stays, and of the others the latest few."""
        templates = self.history.catalogue.templates()
        taken = np.array([(e.taken, e.barrier_sum, e.log_prefactor_sum) for e in templates])
        self.waypoints.append(Waypoint(self.walk.copy(), taken.reshape(-1, 3)))
        del self.waypoints[1 : -VARIANCE.waypoints]

    def go_back(self, place: int) -> None:
        waypoint, later = self.waypoints[place], self.history
        del self.waypoints[place + 1 :]
        self.undone_cost += self.walk.counts.cost - waypoint.walk.counts.cost
        self.walk, self.rewinds = waypoint.walk.copy(), self.rewinds + 1
        history = self.history
        history.starts, history.md_steps = later.starts, later.md_steps
        history.warnings = later.warnings
        for template in later.catalogue.templates():
            has_row = template.number < len(waypoint.taken)
            taken, *sums = waypoint.taken[template.number].tolist() if has_row else (0, 0.0, 0.0)
            template.taken, (template.barrier_sum, template.log_prefactor_sum) = int(taken), sums

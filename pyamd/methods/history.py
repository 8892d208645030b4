"""What every method keeps: where the system is, the clock, the counts and the warnings."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyamd.catalogue.catalogue import Catalogue
from pyamd.common.errors import TooCold
from pyamd.common.events import EVENT_COLUMNS, Event, net_shift
from pyamd.common.options import Limits
from pyamd.common.structure import Move, State
from pyamd.engine.model import Model
from pyamd.kinetics.superbasin import Tally
from pyamd.methods.move_log import MoveLog
from pyamd.states.definitions import PLAIN, Definition
from pyamd.states.numbering import Numbering
from pyamd.theory.rates import LATEST_EVENTS, clustering_variance, disorder_factor

MOST_MARKS = 1024
LATEST_TIME = 1e250  # beyond it, Boltzmann factors are capped so that they stay numbers


@dataclass
class History:
    state: State
    state_number: int = 0
    time: float = 0.0
    md_steps: int = 0
    events: int = 0
    starts: int = 0  # of fresh trajectories, each with a seed of its own
    warnings: dict[str, str] = field(default_factory=dict)
    numbering: Numbering = field(default_factory=Numbering)
    catalogue: Catalogue = field(default_factory=Catalogue)
    marks: list[tuple[int, float]] = field(default_factory=list)  # transitions, and their times
    mark_every: int = 1
    inner: float = 0.0  # transitions in superbasins, which without them would be events
    latest: list[tuple[float, float]] = field(default_factory=list)  # events' times and energies
    unlisted_hops: float = 0.0  # in superbasins, since the last event

    @classmethod
    def starting_in(cls, state: State, model: Model, definition: Definition = PLAIN) -> "History":
        history = cls(state, warnings=dict(model.warnings))
        history.enter(state, definition)
        return history

    @property
    def transitions(self) -> int:
        return self.events + int(self.inner)

    def warn(self, code: str, message: str) -> None:
        self.warnings.setdefault(code, message)

    def enter(self, state: State, definition: Definition = PLAIN) -> None:
        self.state = state
        self.state_number = self.numbering.number(state, definition.watched(state.structure))

    def record(
        self,
        state: State,
        move: Move,
        when: float,
        barrier: float,
        definition: Definition = PLAIN,
        **columns: Any,
    ) -> Event:
        """An event whose new state is stored whole."""
        number = self.numbering.number(state, definition.watched(state.structure))
        self.state, main = state, move.main_part(state.structure.spacing)
        facts = state.energy, len(main.atoms), barrier, *net_shift(main, state)
        return Event(self.count_event(when, number, facts, columns), state, main)

    def record_local(
        self, state: State, move: Move, when: float, barrier: float, log: MoveLog, **columns: Any
    ) -> Event:
        """The same at a cost that does not grow with the cell."""
        number = log.numbering.after(state.structure, move, state.x)
        self.state, main = state, move.main_part(state.structure.spacing)
        facts = state.energy, len(main.atoms), barrier, *main.vectors.sum(0).round(4)
        row = self.count_event(when, number, facts, columns)
        return log.event(row, state, main)

    def count_event(
        self, when: float, state_number: int, facts: tuple[Any, ...], columns: dict[str, Any]
    ) -> dict[str, Any]:
        """Gives its row of events.csv. `facts` are the columns from the energy on, and `columns`
        the method's own.
        """
        if not when < LATEST_TIME:
            raise TooCold
        self.events += 1
        self.latest.append((when, float(facts[0])))
        del self.latest[:-LATEST_EVENTS]
        if self.events == 1:
            self.marks = [(0, 0.0)]
        if self.events % self.mark_every == 0:
            self.marks.append((self.transitions, when))
        if len(self.marks) > MOST_MARKS:
            self.mark_every *= 2
            self.marks = self.marks[::2]
        values = self.events, when, self.state_number, state_number, *facts
        self.state_number = state_number
        return dict(zip(EVENT_COLUMNS, values, strict=True)) | columns

    def count_inner(self, tally: Tally) -> None:
        """Hops inside a superbasin, which the next event stands for."""
        self.inner += tally.transitions
        self.unlisted_hops += tally.hops

    def list_hops(self) -> int:
        whole, self.unlisted_hops = divmod(self.unlisted_hops, 1)
        return int(whole)

    def rewind(self, events: int, time: float) -> None:
        del self.latest[max(0, len(self.latest) - (self.events - events)) :]
        self.events, self.time = events, time
        self.marks = [mark for mark in self.marks if mark[0] <= events]

    def clustering_variance(self, time: float, kt: float) -> float:
        """Of the rate, from waits that are unlike or that come in runs, as with a trap."""
        counts, times = np.array([*self.marks, (self.transitions, time)], float).T
        moments, energies = np.reshape(self.latest, (-1, 2)).T
        return clustering_variance(counts, times, disorder_factor(moments, energies / kt))

    def reached(self, limits: Limits) -> bool:
        return (
            self.events >= (limits.events or math.inf)
            or self.time_left(limits) <= 0
            or self.steps_left(limits) <= 0
        )

    def time_left(self, limits: Limits) -> float:
        # Sums of time steps fall short of the limit by rounding.
        return (limits.time or math.inf) * (1 - 1e-12) - self.time

    def steps_left(self, limits: Limits) -> int:
        return (limits.steps or 2**62) - self.md_steps

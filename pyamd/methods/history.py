"""What every method keeps: where the system is, the clock, the counts and the warnings."""

import math
from dataclasses import dataclass, field
from typing import Any

from pyamd.catalogue.kinds import Catalogue
from pyamd.common.events import EVENT_COLUMNS, Event, net_shift
from pyamd.common.options import Limits
from pyamd.common.structure import Move, State
from pyamd.engine.model import Model
from pyamd.states.definitions import PLAIN, Definition
from pyamd.states.numbering import Numbering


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

    @classmethod
    def starting_in(cls, state: State, model: Model, definition: Definition = PLAIN) -> "History":
        history = cls(state, warnings=dict(model.warnings))
        history.enter(state, definition)
        return history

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
        **more: Any,
    ) -> Event:
        before = self.state_number
        self.enter(state, definition)
        self.events += 1
        main = move.main_part(state.structure.spacing)
        counts = self.events, when, before, self.state_number
        values = *counts, state.energy, len(main.atoms), barrier, *net_shift(main, state)
        return Event(dict(zip(EVENT_COLUMNS, values, strict=True)) | more, state, main)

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

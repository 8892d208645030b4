"""Writes a walk as moves, with a whole frame only now and then."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common import moves
from pyamd.common.events import Event
from pyamd.common.structure import Move, State, lengths
from pyamd.states.site_numbering import SiteNumbering

FRAME_BYTES_PER_ATOM = 45
MOVES_OVER_FRAMES = 4  # in bytes


@dataclass
class MoveLog:
    recorded: ndarray  # the positions that a reader of the files arrives at
    since_frame: int = 0  # bytes
    frames: int = 0  # whole ones
    touched: ndarray = field(default_factory=lambda: np.zeros(0, int))  # since the last line
    arrivals: list[str] = field(default_factory=list)  # since then, as words of the next
    impacts: ndarray | None = None  # what they did to all atoms, which is no part of an event
    numbering: SiteNumbering = field(default_factory=SiteNumbering)
    has_lines: bool = True  # or else whole frames only, as a folder that began with those needs
    turn: ndarray = field(default_factory=lambda: np.eye(3))  # from the user's frame

    def add_atom(self, state: State, way: ndarray) -> None:
        """The state's last, whose impact moved the atoms by that way."""
        place = (state.x[-1] @ self.turn.T).round(4)
        self.recorded = np.vstack([self.recorded, place @ self.turn])
        self.arrivals.append(moves.arrival_of(int(state.structure.types[-1]), place))
        earlier = way[:0] if self.impacts is None else self.impacts
        self.impacts = np.pad(earlier, ((0, len(way) - len(earlier)), (0, 0))) + way
        self.impacts[-1] = 0.0
        self.numbering.add_atom()

    def touch(self, atoms: list[ndarray]) -> None:
        self.touched = np.unique(np.concatenate([self.touched, *atoms]))

    def move_to(self, state: State) -> Move:
        way = state.x[self.touched] - self.recorded[self.touched]
        way -= 0.0 if self.impacts is None else self.impacts[self.touched]
        order = np.argsort(-lengths(way), kind="stable")
        return Move(self.touched[order], way[order])

    def line(self, event: int, taking_part: int, state: State) -> str:
        """Errors do not add up, as each move is measured from the recorded position."""
        unit, x = moves.STEP * state.structure.spacing, state.x
        touched, self.touched = self.touched, self.touched[:0]
        lag = (x[touched] - self.recorded[touched]) @ self.turn.T / unit
        moved = np.abs(lag).max(1) > moves.IGNORED
        steps = np.rint(lag[moved])
        self.recorded[touched[moved]] += unit * steps @ self.turn
        text = moves.line_of(event, taking_part, touched[moved], steps, self.arrivals)
        self.arrivals, self.impacts = [], None
        self.since_frame += len(text)
        return text

    def event(self, row: dict[str, Any], state: State, main: Move) -> Event:
        if not self.has_lines:
            self.frames += 1
            return Event(row, state, main)
        line = self.line(row["event"], len(main.atoms), state)
        if self.since_frame < MOVES_OVER_FRAMES * FRAME_BYTES_PER_ATOM * len(state.x):
            return Event(row, None, main, line)
        self.recorded, self.since_frame, self.frames = state.x.copy(), 0, self.frames + 1
        return Event(row, state, main, line)

"""Writes a walk as moves, with a whole frame only now and then."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.common import moves

FRAME_BYTES_PER_ATOM = 45
MOVES_OVER_FRAMES = 4  # in bytes


@dataclass
class Trail:
    recorded: ndarray  # the positions that a reader of the files arrives at
    since_frame: int = 0  # bytes

    def line(
        self, event: int, taking_part: int, x: ndarray, touched: ndarray, spacing: float
    ) -> str:
        """Errors do not add up, as each move is measured from the recorded position."""
        unit = moves.STEP * spacing
        lag = (x[touched] - self.recorded[touched]) / unit
        moved = np.abs(lag).max(1) > moves.IGNORED
        steps = np.rint(lag[moved])
        self.recorded[touched[moved]] += unit * steps
        text = moves.line_of(event, taking_part, touched[moved], steps)
        self.since_frame += len(text)
        return text

    def takes_frame(self, x: ndarray) -> bool:
        if self.since_frame < MOVES_OVER_FRAMES * FRAME_BYTES_PER_ATOM * len(x):
            return False
        self.recorded, self.since_frame = x.copy(), 0
        return True

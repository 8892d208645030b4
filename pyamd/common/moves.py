"""The text of moves.txt: for each event, how the atoms moved since the line before.

A line has the event's number, the number of atoms that took part, and then base64 of zlib of whole
numbers: the atoms' places in order of id, as differences, and their moves in units of STEP.
An atom that arrived before the event follows as a word of its own: its type, x, y and z.
"""

import base64
import zlib
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

STEP = 5e-4  # in bond lengths
IGNORED = 1.5  # steps, by which a recorded position may lag behind


def line_of(
    event: int, taking_part: int, atoms: ndarray, steps: ndarray, arrivals: Sequence[str] = ()
) -> str:
    """The atoms are in rising order."""
    numbers = np.vstack([np.diff(atoms, prepend=0), steps.T]).astype("<i4")
    signless = ((numbers << 1) ^ (numbers >> 31)).astype("<i4", order="C")
    # The high bytes are nearly all zero, and pack best together.
    packed = zlib.compress(signless.view(np.uint8).reshape(-1, 4).T.tobytes(), 1)
    return " ".join([f"{event} {taking_part}", base64.b64encode(packed).decode(), *arrivals]) + "\n"


def arrival_of(kind: int, position: ndarray) -> str:
    return "{},{:.4f},{:.4f},{:.4f}".format(kind, *position)


def arrivals(line: str) -> ndarray:
    """A row for each: its type and position."""
    return np.array([word.split(",") for word in line.split()[3:]], float).reshape(-1, 4)


def parse(line: str) -> tuple[int, ndarray, ndarray]:
    """The number that took part, the atoms and their steps. Damage raises ValueError."""
    _, taking_part, packed, *_ = line.split()
    try:
        planes = np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8)
    except zlib.error as error:
        raise ValueError(error) from None
    signless = planes.reshape(4, -1).T.copy().view("<i4").reshape(4, -1)
    numbers = (signless >> 1) ^ -(signless & 1)
    return int(taking_part), np.cumsum(numbers[0]), numbers[1:].T

import contextlib
from dataclasses import dataclass, field

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pyamd.common import storage


@dataclass
class Leaf:
    value: float


@dataclass
class Tree:
    leaves: list[Leaf]
    named: dict[int, tuple[str, Leaf | None]]
    array: np.ndarray
    raw: bytes
    added_later: list[int] = field(default_factory=list)


@settings(derandomize=True, database=None)
@given(st.floats(allow_nan=False), st.text(), st.binary(), st.lists(st.integers(-9, 9)))
def test_a_round_trip_keeps_values_and_sharing(number, text, raw, items):
    leaf = Leaf(number)
    back = storage.load(
        Tree, storage.dump(Tree([leaf], {1: (text, leaf), 2: ("", None)}, np.array(items), raw))
    )
    assert (back.leaves, back.named[2], back.raw, back.array.tolist()) == (
        [leaf],
        ("", None),
        raw,
        items,
    )
    assert back.named[1] == (text, leaf) and back.named[1][1] is back.leaves[0]


def test_a_changed_byte_is_noticed_or_harmless():
    data = storage.dump(Tree([Leaf(1.5)], {}, np.arange(5.0), b"abc"))
    for place in range(len(data)):
        with contextlib.suppress(*storage.DAMAGE):
            back = storage.load(
                Tree, data[:place] + bytes([data[place] ^ 0x11]) + data[place + 1 :]
            )
            assert (back.leaves, back.array.tolist(), back.raw) == (
                [Leaf(1.5)],
                [0, 1, 2, 3, 4],
                b"abc",
            )

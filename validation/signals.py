"""A run catches a signal and returns early. The checks must end there, as a cut run is no row."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
_caught, _wakeup = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)


def until_caught(rows: Iterable[T]) -> Iterator[T]:
    signal.set_wakeup_fd(_wakeup)
    try:
        for row in rows:
            exit_if_caught()
            yield row
    finally:  # a check may also fail on the cut run
        exit_if_caught()


def exit_if_caught() -> None:
    with contextlib.suppress(BlockingIOError):
        number = os.read(_caught, 1)[0]
        print(f"Stopped by {signal.Signals(number).name}.", file=sys.stderr)
        sys.exit(128 + number)

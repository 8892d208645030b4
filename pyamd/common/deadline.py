"""The moment after which long work gives up, without waiting for the next pause."""

import math
import signal
import time

from pyamd.common.errors import Interrupted

# Each asks for a clean stop: from a terminal, one that closes, or a batch system.
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)

GRACE = 3.0  # seconds for work to reach a pause, at which nothing is lost
_moment = math.inf


def bring_forward(seconds_from_now: float) -> None:
    global _moment
    _moment = min(_moment, time.monotonic() + seconds_from_now)


def clear() -> None:
    global _moment
    _moment = math.inf


def remaining() -> float:
    return _moment - time.monotonic()


def passed() -> bool:
    return time.monotonic() > _moment


def check() -> None:
    if passed():
        raise Interrupted

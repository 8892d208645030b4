"""Which of a script's runs make the system, and how far they have come.

Whether a run is the script's last shows only at the script's end. So the script is first read with
no dynamics, and is read again if it turns out to have earlier stages.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from pyamd.common.progress import Progress

REPORT_EVERY = 0.5  # seconds


@dataclass(frozen=True)
class Stage:
    """A run, a minimisation or one of LAMMPS's accelerated methods."""

    place: str
    steps: int
    repeats: bool  # the stage before it, from the same line and with nothing changed
    was_run: bool


@dataclass(frozen=True)
class Preparation:
    steps: int = 0  # in all, as far as that is known
    last: tuple[int, str] | None = None  # the number and the place of the last run, if known
    takes_last: bool = False

    def runs(self, number: int, place: str, may_be_followed: bool) -> bool:
        is_last = self.last is not None and number >= self.last[0] and place == self.last[1]
        return self.takes_last or (may_be_followed and not is_last)


def needed(stages: list[Stage], prepare: bool | None) -> Preparation | None:
    """For another reading, if dynamics was left out that --prepare or its default calls for."""
    last = max((k for k, each in enumerate(stages) if not each.repeats), default=0)
    wanted = stages if prepare else stages[:last]
    if prepare is False or all(each.was_run or not each.steps for each in wanted):
        return None
    steps = sum(each.steps for each in wanted)
    if prepare or any(each.was_run and each.steps for each in stages):  # its flow has changed
        return Preparation(steps, takes_last=True)
    return Preparation(steps, (last, stages[last].place))


class Meter:
    """Reports the steps of the script's dynamics while LAMMPS makes them."""

    def __init__(self, total: int, report: Callable[[Progress], None]) -> None:
        self._total, self._report = total, report
        self._done, self._seconds = 0, 0.0

    @contextlib.contextmanager
    def counting(self, place: str, steps: int, step: Callable[[], int]) -> Iterator[None]:
        first, began, ended = step(), time.monotonic(), threading.Event()
        self._total = max(self._total, self._done + steps)

        def progress() -> Progress:
            seconds = self._seconds + time.monotonic() - began
            return Progress(place, self._done + step() - first, self._total, seconds)

        def watch() -> None:
            while not ended.wait(REPORT_EVERY):
                self._report(progress())

        self._report(progress())
        (watcher := threading.Thread(target=watch)).start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()
        last = progress()
        self._done, self._seconds = last.done, last.seconds

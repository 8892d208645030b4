"""One stretch of a run, from a command's start to its end: its clocks, and what stops it."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyamd.common import deadline, stopwatch

Watcher = Callable[[dict[str, Any]], None]  # is shown the summary so far, on rank 0


@dataclass
class Session:
    watcher: Watcher | None
    began: float = field(default_factory=time.monotonic)
    began_cpu: float = field(default_factory=time.process_time)
    began_calls: dict[str, int] = field(default_factory=stopwatch.calls_so_far)
    wall_time: float | None = None
    study: "Session | None" = None  # that it is a part of, and that holds the lock and the handlers
    _signalled: bool = False

    @property
    def signalled(self) -> bool:
        return (self.study or self)._signalled

    def note_signal(self) -> None:
        (self.study or self)._signalled = True

    @property
    def is_late(self) -> bool:
        return self.wall_time is not None and time.monotonic() - self.began > self.wall_time

    @property
    def cpu_seconds(self) -> float:
        return time.process_time() - self.began_cpu

    @property
    def force_calls(self) -> dict[str, int]:
        return {work: n - self.began_calls[work] for work, n in stopwatch.calls_so_far().items()}

    def limit_to(self, wall_time: float | None) -> None:
        self.wall_time = wall_time
        if wall_time is not None:
            deadline.bring_forward(self.began + wall_time + deadline.GRACE - time.monotonic())

    @contextlib.contextmanager
    def counting_children(self) -> Iterator[None]:
        before = sum(os.times()[2:4])
        yield
        self.began_cpu -= sum(os.times()[2:4]) - before

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        def stop(number: int, _: object) -> None:
            impatient = self.signalled and number == signal.SIGINT
            if impatient and deadline.passed():
                raise KeyboardInterrupt
            self.note_signal()
            deadline.bring_forward(0 if impatient else deadline.GRACE)

        main = threading.current_thread() is threading.main_thread()
        numbers = set(deadline.SIGNALS if main and not self.study else ())
        if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:  # as under nohup
            numbers.discard(signal.SIGHUP)
        before = {number: signal.signal(number, stop) for number in numbers}
        try:
            yield
        finally:
            deadline.clear()
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

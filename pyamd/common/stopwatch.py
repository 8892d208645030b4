"""Where this process's CPU time goes. Work within other timed work counts for the outer one."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator

_spent: Counter[str] = Counter()  # nanoseconds
_open: list[str] = []


@contextlib.contextmanager
def timed(work: str) -> Iterator[None]:
    _open.append(work)
    began = time.process_time_ns()
    try:
        yield
    finally:
        _open.pop()
        if not _open:
            _spent[work] += time.process_time_ns() - began


class Stopwatch:
    def __init__(self) -> None:
        self._began, self._before = time.process_time_ns(), _spent.copy()

    def shares(self) -> dict[str, float]:
        """Of the time since it was made, the largest first."""
        spent, total = _spent - self._before, max(1, time.process_time_ns() - self._began)
        spent["other"] = total - spent.total()
        return {work: round(each / total, 3) for work, each in spent.most_common()}

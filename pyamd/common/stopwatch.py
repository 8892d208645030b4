"""Where this process's CPU time and force calls go. Work within other work counts for the outer."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

WORKS = (
    *("MD", "hot MD", "minimisation", "saddle searches", "reuse of saddles", "prefactors"),
    *(
        "audit of the bias",
        "kinds of state",
        "surrogate",
        "superbasins",
        "the guide's paths",
        "true rates",
    ),
)

call_totals: Any = [0, 0]  # of the potential and of the guide; the engine puts the plugin's here
_spent: Counter[str] = Counter()  # nanoseconds
_called: Counter[str] = Counter()
_open: list[str] = []


@contextlib.contextmanager
def timed(work: str) -> Iterator[None]:
    _open.append(work)
    began, calls = time.process_time_ns(), call_totals[0]
    try:
        yield
    finally:
        _open.pop()
        if not _open:
            _spent[work] += time.process_time_ns() - began
            _called[work] += call_totals[0] - calls


class Stopwatch:
    def __init__(self) -> None:
        self._began, self._before = time.process_time_ns(), _spent.copy()

    def shares(self) -> dict[str, float]:
        """Of the time since it was made, the largest first."""
        spent, total = _spent - self._before, max(1, time.process_time_ns() - self._began)
        spent["other"] = total - spent.total()
        return {work: round(each / total, 3) for work, each in spent.most_common()}


def calls_so_far() -> dict[str, int]:
    """By work, with the same keys on every rank. The guide's come last."""
    calls = {work: _called[work] for work in WORKS}
    return calls | {"other": call_totals[0] - sum(calls.values()), "guide": call_totals[1]}

"""A live progress line on a terminal, and plain lines in a batch log."""

import logging
import time
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from pyamd.analysis.text import progress_line, system_lines

_LOG = logging.getLogger("pyamd")  # says what happens before there is a summary


class Display:
    def __init__(self) -> None:
        self._console = Console(
            stderr=True, highlight=False, markup=False, soft_wrap=True, emoji=False
        )
        self._handler = logging.StreamHandler()
        self._live: Live | None = None
        self._said: set[str] = set()
        self._events, self._logged = 0, time.monotonic()

    def __enter__(self) -> "Display":
        _LOG.addHandler(self._handler)
        _LOG.setLevel(logging.INFO)
        return self

    def __exit__(self, *_: object) -> None:
        _LOG.removeHandler(self._handler)
        if self._live:
            self._live.stop()

    def show(self, summary: dict[str, Any]) -> None:
        news = {"system": "\n".join(system_lines(summary))}
        news |= {
            each["code"]: f"Warning ({each['code']}): {each['message']}"
            for each in summary["warnings"]
        }
        for key in [key for key in news if key not in self._said]:
            self._said.add(key)
            self._console.print(news[key])
        if self._console.is_terminal:
            if self._live is None:
                self._live = Live(console=self._console, auto_refresh=False, transient=True)
                self._live.start()
            self._live.update(Text(progress_line(summary)), refresh=True)
            return
        # Every one of the first events is news; after them, a line a minute is enough.
        if (
            summary["events"] != self._events and self._events < 20
        ) or time.monotonic() - self._logged > 60:
            self._events, self._logged = summary["events"], time.monotonic()
            self._console.print(progress_line(summary))

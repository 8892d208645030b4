"""A live progress line on a terminal, and plain lines in a batch log."""

import logging
import time
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from pyamd.analysis.text import progress_line, system_lines
from pyamd.common.progress import Progress

_LOG = logging.getLogger("pyamd")  # says what happens before there is a summary


class Display(logging.Handler):
    def __init__(self) -> None:
        self._console = Console(
            stderr=True, highlight=False, markup=False, soft_wrap=True, emoji=False
        )
        super().__init__()
        self._live: Live | None = None
        self._said: set[str] = set()
        self._events, self._logged = 0, time.monotonic()

    def __enter__(self) -> "Display":
        _LOG.addHandler(self)
        _LOG.setLevel(logging.INFO)
        return self

    def __exit__(self, *_: object) -> None:
        _LOG.removeHandler(self)
        if self._live:
            self._live.stop()

    def emit(self, record: logging.LogRecord) -> None:
        if not isinstance(progress := record.msg, Progress):
            self._console.print(record.getMessage())
        elif self._console.is_terminal:
            bar = ProgressBar(progress.total, progress.done, width=60)
            self._show_live(Group(Text(str(progress)), bar))
        # A log gets the start, the first estimate, and then a line a minute.
        elif (key := f"preparing {progress.seconds > 1}") not in self._said or self._is_due():
            self._said.add(key)
            self._log(str(progress))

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
            self._show_live(Text(progress_line(summary)))
            return
        # Every one of the first events is news; after them, a line a minute is enough.
        if (summary["events"] != self._events and self._events < 20) or self._is_due():
            self._events = summary["events"]
            self._log(progress_line(summary))

    def _is_due(self) -> bool:
        return time.monotonic() - self._logged > 60

    def _log(self, line: str) -> None:
        self._logged = time.monotonic()
        self._console.print(line)

    def _show_live(self, content: RenderableType) -> None:
        if self._live is None:
            self._live = Live(console=self._console, auto_refresh=False, transient=True)
            self._live.start()
        self._live.update(content, refresh=True)

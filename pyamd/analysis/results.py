"""A run folder, read."""

import io
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyamd.analysis import text
from pyamd.analysis.frames import read_frames, whole_lines
from pyamd.common.errors import InputError
from pyamd.common.events import EVENT_COLUMNS
from pyamd.runs import layout

if TYPE_CHECKING:
    import ase
    import pandas as pd

_NUMBERS = ("events", "time", "md_steps", "cpu_seconds")


class Results:
    def __init__(self, folder: "str | os.PathLike[str]") -> None:
        self.path = Path(folder)
        self.summary: dict[str, Any] = layout.read_summary(self.path)
        self.derived: dict[str, Any] = {}  # what is costly to work out again
        try:
            self.method: str = self.summary["method"]
            if not all(isinstance(self.summary[name], int | float) for name in _NUMBERS):
                raise TypeError("a count is not a number")
            Results.__str__(self)  # which reads every key that is shown
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise layout.damaged(
                self.path, layout.SUMMARY, f"{type(error).__name__}: {error}"
            ) from None

    @property
    def name(self) -> str:
        return self.path.resolve().name

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return text.closing(self.summary, str(self.path), text.results(self.summary))

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @cached_property
    def events(self) -> "pd.DataFrame":
        """The events that the summary counts; a live run may have appended more."""
        events = self.table("events").head(self.summary["events"])
        if missing := set(EVENT_COLUMNS) - set(events):
            raise layout.damaged(self.path, layout.EVENTS, f"it has no column {min(missing)}")
        if len(events) < self.summary["events"] and self.summary["status"] != "running":
            raise layout.damaged(
                self.path, layout.EVENTS, f"it has {len(events)} of {self.summary['events']} events"
            )
        if events[["time", "energy", "dx", "dy", "dz"]].isna().any(axis=None):
            raise layout.damaged(self.path, layout.EVENTS, "a row is incomplete")
        return events

    def table(self, name: str) -> "pd.DataFrame":
        """One of the folder's CSV files, such as "paths", "impacts" or "f_d"."""
        import pandas as pd

        file = self.path / f"{name}.csv"
        require_one_temperature(self)
        if not file.is_file():
            if name == "events":
                raise layout.damaged(self.path, file.name, "it is missing")
            raise InputError(f"the run in '{self.path}' has no table '{name}'")
        try:
            table = pd.read_csv(io.StringIO("".join(whole_lines(file))))
            numbers = table.columns.difference(["element"])
            table[numbers] = table[numbers].apply(pd.to_numeric)
            return table if len(table) else table.astype(float)
        except (OSError, ValueError) as error:
            raise layout.damaged(self.path, file.name, str(error).strip()) from None

    def state(self, event: int) -> "ase.Atoms":
        """The minimum after an event; 0 gives the initial one."""
        frames = read_frames(self.path, {event})
        if event not in frames:
            raise InputError(f"the run in '{self.path}' has no state after event {event}")
        atoms = frames[event]
        if atoms.calc is None:  # it was put together from moves
            from ase.calculators.singlepoint import SinglePointCalculator

            row = (
                self.table("events").iloc[event - 1]
                if event > len(self.events)
                else self.events.iloc[event - 1]
            )
            atoms.info["time"] = row["time"]
            atoms.calc = SinglePointCalculator(atoms, energy=row["energy"])
        return atoms


def require_one_temperature(run: Results) -> None:
    if "runs" in run.summary:
        raise InputError(f"'{run.path}' has a run for each temperature: take one of Run.runs")


def first_state(run: Results) -> "ase.Atoms":
    """For reading only."""
    if "first state" not in run.derived:
        run.derived["first state"] = run.state(0)
    return run.derived["first state"]

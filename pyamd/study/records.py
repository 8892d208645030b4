"""The files of a study: its plan, and with several temperatures a summary of its own.

The plan is saved before what it announces is done, so a kill at any moment leaves work that the
next sitting can finish.
"""

import contextlib
import shutil
from pathlib import Path

from pyamd.analysis import studies
from pyamd.analysis.results import Results
from pyamd.common.writing import writing
from pyamd.runs import layout
from pyamd.runs.checkpoint import read_start
from pyamd.study.plan import Leg, Plan, write_json


class Records:
    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder, plan

    def of(self, leg: Leg) -> Path:
        return self.folder / leg.folder

    def has_begun(self, leg: Leg) -> bool:
        return (self.of(leg) / layout.START).exists()

    def has_results(self, leg: Leg) -> bool:
        return (self.of(leg) / layout.SUMMARY).exists()

    def any_run(self) -> Path:
        """Each has the model."""
        legs = self.plan.legs
        places = [*map(self.of, legs), *(self.aside(leg, "akmc") for leg in legs)]
        return next((each for each in places if (each / layout.START).exists()), self.folder)

    def save(self, status: str) -> None:
        self.plan.save(self.folder)
        legs = list(filter(self.has_results, self.plan.legs))
        if legs and legs[0].folder:
            runs = [Results(self.of(leg)) for leg in legs[::-1]]
            write_json(self.folder / layout.SUMMARY, studies.summary_of(runs, status))

    def remove_if_unbegun(self) -> None:
        if layout.holds_run(self.folder):
            return
        (self.folder / layout.STUDY).unlink(missing_ok=True)
        for leg in (each for each in self.plan.legs if each.folder):
            with contextlib.suppress(OSError):  # it is not there, or not empty
                self.of(leg).rmdir()

    def plan_on_disk(self) -> bytes | None:
        """As this rank sees it."""
        try:
            return (self.folder / layout.STUDY).read_bytes()
        except OSError:
            return None

    def aside(self, leg: Leg, method: str) -> Path:
        return self.of(leg) / f"first-{method}"

    def seconds_given_up(self, leg: Leg, method: str) -> float:
        """The change in the CPU seconds that lie aside, if the leg turns to that method."""
        now, earlier = (
            layout.read_summary(each)["cpu_seconds"] if (each / layout.SUMMARY).exists() else 0.0
            for each in (self.of(leg), self.aside(leg, method))
        )
        return now - earlier

    def set_aside(self, leg: Leg, name: str) -> None:
        with writing(self.of(leg)):
            _move_run(self.of(leg), self.aside(leg, name))

    def follow_plan(self, leg: Leg) -> None:
        """Sets aside a run by another method than the leg's, and brings back any by that one."""
        folder = self.of(leg)
        with writing(folder):
            if self.has_begun(leg) and (method := read_start(folder).method) != leg.method:
                _move_run(folder, self.aside(leg, method))
            if (earlier := self.aside(leg, leg.method)).exists():
                _move_run(earlier, folder)
                shutil.rmtree(earlier)


def _move_run(source: Path, target: Path) -> None:
    """The start goes last, as the sign that the move is over."""
    target.mkdir(exist_ok=True)
    files = [each for each in source.iterdir() if layout.belongs_to_run(each)]
    for each in sorted(files, key=lambda each: each.name == layout.START):
        each.replace(target / each.name)

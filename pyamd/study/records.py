"""The files of a study: its plan, and its part in each summary."""

import shutil
from pathlib import Path

from pyamd.analysis import studies
from pyamd.analysis.results import Results
from pyamd.runs import layout
from pyamd.study.amendment import amended
from pyamd.study.plan import Leg, Plan, write_json


class Records:
    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder, plan

    def of(self, leg: Leg) -> Path:
        return self.folder / leg.folder

    def has_begun(self, leg: Leg) -> bool:
        return (self.of(leg) / layout.SUMMARY).exists()

    def begun(self) -> list[Leg]:
        return list(filter(self.has_begun, self.plan.legs))

    def any_run(self) -> Path:
        """Each has the model."""
        aside = (self.aside(leg, "akmc") for leg in self.plan.legs)
        return next(iter([*map(self.of, self.begun()), *filter(Path.exists, aside)]), self.folder)

    def save(self, status: str) -> None:
        """Nothing is left behind while no run has begun."""
        if not (begun := self.begun()):
            return
        for leg in begun:
            self._amend(leg, "finished" if leg.is_done else status)
        self.plan.save(self.folder)
        if begun[0].folder:
            runs = [Results(self.of(leg)) for leg in begun[::-1]]
            write_json(self.folder / layout.SUMMARY, studies.summary_of(runs, status))

    def plan_on_disk(self) -> bytes | None:
        """As this rank sees it."""
        try:
            return (self.folder / layout.STUDY).read_bytes()
        except OSError:
            return None

    def aside(self, leg: Leg, method: str) -> Path:
        return self.of(leg) / f"first-{method}"

    def exchange(self, leg: Leg, method: str) -> float:
        """Sets its run aside, and brings back any by that method. Gives the change in the CPU
        seconds that lie aside.
        """
        seconds, folder = 0.0, self.of(leg)
        if self.has_begun(leg):
            self._amend(leg, "stopped")
            seconds += _move_run(folder, self.aside(leg, leg.method))
        if (earlier := self.aside(leg, method)).exists():
            seconds -= _move_run(earlier, folder)
            shutil.rmtree(earlier)
        return seconds

    def _amend(self, leg: Leg, status: str) -> None:
        summary = amended(layout.read_summary(self.of(leg)), self.plan, leg, status)
        write_json(self.of(leg) / layout.SUMMARY, summary)


def _move_run(source: Path, target: Path) -> float:
    target.mkdir(exist_ok=True)
    for each in [e for e in source.iterdir() if layout.belongs_to_run(e)]:
        each.replace(target / each.name)
    return layout.read_summary(target)["cpu_seconds"]

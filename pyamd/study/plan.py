"""What a study was asked for and how far it has come: study.json."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pyamd.common.writing import replace_file
from pyamd.runs import layout
from pyamd.runs.folder import without_nan
from pyamd.runs.migration import migrated_study

LIMITS = ("events", "time", "coverage")


@dataclass
class Leg:
    """One temperature."""

    temperature: float
    folder: str  # within the study's
    method: str = ""
    options: dict[str, Any] = field(default_factory=dict)  # that the study added
    seen: dict[str, Any] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    command: str = ""
    is_confirmed: bool = False  # by a first stretch of the run
    other_cpu_seconds: float = 0.0  # on the survey, and on methods that were given up
    is_done: bool = False


@dataclass
class Plan:
    format: int
    system: str
    options: dict[str, Any]
    limits: dict[str, Any]
    legs: list[Leg]

    @property
    def has_goal(self) -> bool:
        return any(self.limits.get(name) is not None for name in LIMITS)

    def limits_on_resuming(self, given: dict[str, Any]) -> dict[str, Any]:
        """A new goal replaces the old limits. Beside a goal, a wall time holds for one sitting."""
        if any(name in given for name in LIMITS):
            return dict.fromkeys(self.limits) | given
        if self.has_goal:
            return self.limits | {"wall_time": None} | given
        return self.limits | given

    def save(self, folder: Path) -> None:
        write_json(folder / layout.STUDY, asdict(self))

    @classmethod
    def read(cls, folder: Path) -> "Plan":
        try:
            tree = json.loads((folder / layout.STUDY).read_bytes())
            layout.check_format(folder, tree["format"])
            tree = migrated_study(tree)
            tree |= {"format": layout.FORMAT, "legs": [Leg(**each) for each in tree["legs"]]}
            plan = cls(**tree)
            if any(Path(leg.folder).name != leg.folder.strip(".") for leg in plan.legs):
                raise ValueError("a run lies outside the folder")
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise layout.damaged(folder, layout.STUDY, error) from None
        return plan


def write_json(file: Path, tree: dict[str, Any]) -> None:
    replace_file(file, json.dumps(without_nan(tree), indent=1, default=str).encode() + b"\n")

"""The names and the format version of a run folder, for its writers and its readers."""

import json
from pathlib import Path
from typing import Any

from pyamd.common.errors import InputError
from pyamd.common.events import IMPACTS, TRACKS
from pyamd.runs.migration import migrated_summary

FORMAT = 5

SUMMARY = "summary.json"
EVENTS = "events.csv"
STATES = "states.extxyz"
MOVES = "moves.txt"
INITIAL = "initial.extxyz"
START = "start.zip"  # the model and the settings; a folder holds a run once this exists
CHECKPOINT = "checkpoint.zip"
STUDY = "study.json"  # of `pyamd run`
REPORT = "report.html"
APPENDED = (MOVES, TRACKS, IMPACTS)  # by only some methods, and from their first line on


def belongs_to_run(file: Path) -> bool:
    """A new run's folder had no such files, but it may have held a script or a log."""
    is_result = file.suffix in (".json", ".csv", ".extxyz") and file.name != STUDY
    return is_result or file.name in (MOVES, TRACKS, START, CHECKPOINT)


def holds_run(folder: Path) -> bool:
    """A study's lie in its temperatures' folders, or have been set aside in those."""
    places = ["", "*/", "*/first-*/"] if (folder / STUDY).exists() else [""]
    return any(any(folder.glob(place + START)) for place in places)


def damaged(folder: Path, name: str, reason: object) -> InputError:
    return InputError(f"the run folder '{folder}' is damaged: {name} cannot be read ({reason})")


def check_format(folder: Path, found: object) -> None:
    if not isinstance(found, int):
        raise damaged(folder, "its format version", repr(found))
    if found > FORMAT:
        raise InputError(
            f"the run folder '{folder}' has format {found}, which needs a newer pyamd: this one "
            f"reads up to {FORMAT}"
        )


def read_summary(folder: Path) -> dict[str, Any]:
    if not (folder / SUMMARY).is_file():
        if holds_run(folder):
            raise InputError(f"'{folder}' has no {SUMMARY}: 'pyamd resume' writes it")
        raise InputError(
            f"'{folder}' is not a run folder: it has no {SUMMARY}"
            if folder.exists()
            else f"there is no folder '{folder}'"
        )
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        check_format(folder, summary["format"])
        return migrated_summary(summary)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise damaged(folder, SUMMARY, error) from None

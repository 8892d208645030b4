"""A folder with a run for each of several temperatures."""

from collections.abc import Sequence
from typing import Any

from pyamd.analysis import answer, laws, tables
from pyamd.analysis.results import Results
from pyamd.runs import layout


def summary_of(runs: Sequence[Results], status: str) -> dict[str, Any]:
    summaries = [run.summary for run in runs]
    first, methods = summaries[0], {each["method"] for each in summaries}
    totals = ("events", "time", "md_steps", "cpu_seconds", "force_calls")
    is_over = status != "running"  # the fits read every event
    fits = {"rate": tables.arrhenius(runs), **laws.laws(runs)} if is_over else {}
    return {
        "format": layout.FORMAT,
        "method": methods.pop() if len(methods) == 1 else "run",
        "status": status,
        "units": first["units"],
        "temperature": None,
        "temperatures": [each["temperature"] for each in summaries],
        "runs": [run.path.name for run in runs],
        **{name: sum(each[name] for each in summaries) for name in totals},
        "other_cpu_seconds": sum(each["other_cpu_seconds"] for each in summaries),
        "arrhenius": {name: law.attrs for name, law in fits.items()},
        "answer": answer.sentences(runs) if is_over else [],
        "warnings": [
            each | {"temperature": summary["temperature"]}
            for summary in summaries
            for each in summary["warnings"]
        ],
        "system": first["system"],
    }

"""Runs pooled by temperature, and the Arrhenius law."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyamd.analysis.results import Results
from pyamd.common.units import UNITS
from pyamd.theory.rates import LEAST_ERROR, arrhenius_fit


def pooled(runs: Sequence[Results], name: str = "rate_extra_variance") -> tuple[int, float, float]:
    """Events, time, and the relative variance of the rate beyond that of counting."""
    summaries = [run.summary for run in runs]
    events, time = (sum(each[key] for each in summaries) for key in ("events", "time"))
    variance = sum(
        (each["time"] / time) ** 2 * (each.get(name, each.get("rate_extra_variance")) or 0)
        for each in summaries
        if time
    )
    return events, time, variance


def pooled_rate(runs: Sequence[Results]) -> tuple[float, float, float]:
    """The same with transitions for events, which counts those inside superbasins too."""
    summaries = [run.summary for run in runs]
    time = sum(each["time"] / clock_factor(each, "rate") for each in summaries)
    return float(sum(e.get("transitions", e["events"]) for e in summaries)), time, pooled(runs)[2]


def clock_factor(summary: dict[str, Any], what: str) -> float:
    """A result over its value by the times of events.csv: 1, but in some folders of format 4."""
    factors = summary.get("clock_factors", {})
    return factors.get(what, factors.get("net", 1.0))


def by_temperature(runs: Sequence[Results]) -> dict[float, list[Results]]:
    """The runs that walk from state to state."""
    groups: dict[float, list[Results]] = {}
    for run in runs:
        if run.summary["time"] > 0:
            groups.setdefault(run.summary["temperature"], []).append(run)
    return dict(sorted(groups.items()))


def model_of(run: Results) -> str:
    """Runs with the same have errors that go together."""
    is_sampled = not run.summary.get("harmonic", True)
    return run.method + f" at {run.summary['temperature']}" * is_sampled


def arrhenius(runs: Sequence[Results]) -> pd.DataFrame:
    """The rate at each temperature. With two or more, `attrs` holds the fitted barrier and
    prefactor.
    """
    rows, variances = [], []
    for temperature, group in by_temperature(runs).items():
        events, time, variance = pooled_rate(group)
        if events:
            rows.append((temperature, events / time, math.sqrt(1 / events + variance)))
            variances.append(pooled(group, "rate_model_variance")[2])
    for run in runs:
        if run.method == "tst" and (run.summary.get("rate") or 0) > 0:
            rate, error = run.summary["rate"], run.summary["rate_error"]
            rows.append((run.summary["temperature"], rate, error / rate))
    table = pd.DataFrame(sorted(rows), columns=["temperature", "rate", "relative_error"])
    if table["temperature"].nunique() > 1:
        kt = UNITS[runs[0].summary["units"]].boltzmann * table["temperature"]
        errors, common = table["relative_error"], 0.0
        # Harmonic theory errs much alike at all temperatures.
        if {model_of(run) for run in runs} == {"akmc"}:
            errors = np.sqrt(np.maximum(errors**2 - variances, LEAST_ERROR**2))
            common = math.sqrt(np.mean(variances))
        fit = arrhenius_fit(kt, table["rate"], errors, common)
        table.attrs.update(
            zip(("barrier", "barrier_error", "prefactor", "log_prefactor_error"), fit, strict=True)
        )
    return table


def paths(run: Results) -> pd.DataFrame:
    """With no rows where the run has no such table."""
    if (run.path / "paths.csv").is_file():
        return run.table("paths")
    return pd.DataFrame({"kind_energy": [], "barrier": []})

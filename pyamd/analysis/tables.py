"""Mechanisms, diffusion and the Arrhenius law. Runs that are handed over together are pooled."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy import ndarray

from pyamd.analysis.results import Results
from pyamd.common.units import UNITS
from pyamd.theory.rates import arrhenius_fit, rate_interval

HOPS_IN_A_WINDOW = 8  # enough for correlations between hops to show


def pooled(runs: Sequence[Results]) -> tuple[int, float, float]:
    """Events, time, and the relative variance of the rate beyond that of counting."""
    events, time = (sum(run.summary[name] for run in runs) for name in ("events", "time"))
    spreads = (
        run.summary["time"] ** 2 * (run.summary.get("rate_extra_variance") or 0) for run in runs
    )
    variance = sum(spreads) / time**2 if time else 0.0
    return events, time, variance


def by_temperature(runs: Sequence[Results]) -> dict[float, list[Results]]:
    """The runs that walk from state to state."""
    groups: dict[float, list[Results]] = {}
    for run in runs:
        if run.summary["time"] > 0:
            groups.setdefault(run.summary["temperature"], []).append(run)
    return dict(sorted(groups.items()))


def mechanisms(runs: Sequence[Results]) -> pd.DataFrame:
    """Events are alike if as many atoms go as far over the same barrier. `run` and `event` name an
    example.
    """
    names = "count rate rate_low rate_high barrier n_moved distance run event".split()
    events = pd.concat(
        [run.events.assign(run=number) for number, run in enumerate(runs)], ignore_index=True
    )
    _, time, variance = pooled(runs)
    summary, rows = runs[0].summary, []
    events["distance"] = np.linalg.norm(events[["dx", "dy", "dz"]].to_numpy(float), axis=1)
    sizes = _clusters(events["distance"].to_numpy(), 0.08 * summary["system"]["bond_length"])
    heights = _clusters(
        events["barrier"].fillna(-1e9).to_numpy(), 0.005 * UNITS[summary["units"]].typical_energy
    )
    for _, alike in events.groupby([events["n_moved"], sizes, heights]):
        first = alike.iloc[0]
        rate = rate_interval(len(alike), time, variance)
        means = alike["barrier"].mean(), int(first["n_moved"]), alike["distance"].mean()
        rows.append((len(alike), *rate, *means, int(first["run"]), int(first["event"])))
    table = pd.DataFrame(rows, columns=names)
    return table.sort_values("count", ascending=False, kind="stable", ignore_index=True)


def _clusters(values: ndarray, width: float) -> ndarray:
    """Labels for groups of values at most `width` wide, so that no chain joins unlike ones."""
    ordered, starts = np.sort(values), []
    place = 0
    while place < len(ordered):
        starts.append(ordered[place])
        place = max(place + 1, int(np.searchsorted(ordered, ordered[place] + width)))
    return np.searchsorted(starts, values, side="right")


def hops(run: Results) -> ndarray:
    """Each event's net displacement, along the directions in which the system is endless."""
    periodic = np.array(run.summary["system"]["periodic"], bool)
    return run.events[["dx", "dy", "dz"]].to_numpy(float)[
        :, periodic if periodic.any() else ~periodic
    ]


def squared_displacements(run: Results, window: float) -> ndarray:
    """Over successive windows of physical time."""
    track = np.vstack([np.zeros(hops(run).shape[1]), hops(run).cumsum(0)])
    edges = window * np.arange(int(run.summary["time"] / window * (1 + 1e-12)) + 1)
    return (
        np.diff(track[np.searchsorted(run.events["time"], edges, side="right")], axis=0) ** 2
    ).sum(1)


def diffusion(runs: Sequence[Results]) -> pd.DataFrame:
    """D of the summed displacement, by Eq. 13 and 14 of Wang, Pal and Fichthorn (2001), with
    standard errors.
    """
    events, time, variance = pooled(runs)
    rows, dimensions = {}, hops(runs[0]).shape[1]
    if events >= 4 * HOPS_IN_A_WINDOW:
        window = time / (events // HOPS_IN_A_WINDOW)
        squares = np.concatenate([squared_displacements(run, window) for run in runs]) / (
            2 * dimensions * window
        )
        if len(squares) > 1:
            rows["mean-square displacement"] = (
                squares.mean(),
                squares.std(ddof=1) / math.sqrt(len(squares)),
            )
    if events:
        squares = np.concatenate([(hops(run) ** 2).sum(1) for run in runs]) / (
            2 * dimensions * time
        )
        rows["hop rate"] = squares.sum(), math.sqrt((squares**2).sum())
    values = [
        (name, value, math.sqrt(error**2 + variance * value**2), dimensions)
        for name, (value, error) in rows.items()
    ]
    return pd.DataFrame(values, columns=["method", "diffusion", "diffusion_error", "dimensions"])


def arrhenius(runs: Sequence[Results]) -> pd.DataFrame:
    """The rate at each temperature. With two or more, `attrs` holds the fitted barrier and
    prefactor.
    """
    rows = []
    for temperature, group in by_temperature(runs).items():
        events, time, variance = pooled(group)
        if events:
            rows.append((temperature, events / time, math.sqrt(1 / events + variance)))
    for run in runs:
        if run.method == "tst" and (run.summary.get("rate") or 0) > 0:
            rate, error = run.summary["rate"], run.summary["rate_error"]
            rows.append((run.summary["temperature"], rate, error / rate))
    table = pd.DataFrame(sorted(rows), columns=["temperature", "rate", "relative_error"])
    if table["temperature"].nunique() > 1:
        kt = UNITS[runs[0].summary["units"]].boltzmann * table["temperature"]
        fit = arrhenius_fit(kt, table["rate"], table["relative_error"])
        table.attrs.update(
            zip(("barrier", "barrier_error", "prefactor", "log_prefactor_error"), fit, strict=True)
        )
    return table

"""Defects, their clusters and the order of an alloy against time, and the states that hold it."""

import math

import numpy as np
import pandas as pd

from pyamd.analysis import tracks
from pyamd.analysis.census import Census
from pyamd.analysis.mechanisms import clusters_of
from pyamd.analysis.results import Results, first_state
from pyamd.common.errors import InputError
from pyamd.common.units import UNITS

POINTS = 40  # evenly spaced in time, and half as many in its logarithm
SITES = ["energy", "share", "lifetime", "distance"]
LIFETIMES = ["energy", "share", "visits", "lifetime", "event"]


def evolution(run: Results) -> pd.DataFrame:
    if run.method in ("saddle", "tst"):
        raise InputError(f"a {run.method} run makes no walk, so it has no evolution")
    stored, end = tracks.stored_events(run), run.summary["time"]
    times = np.append(0.0, run.events["time"].to_numpy(float))[stored]
    early = np.geomspace(max(times[:2].max(), 1e-300), max(end, 1e-300), POINTS // 2)
    wanted = np.append(np.linspace(0, end, POINTS), early)
    chosen = np.unique(np.append(np.searchsorted(times, wanted, "right") - 1, 0))
    census, rows = None, []
    for time, frame in zip(times[chosen], tracks.snapshots(run, stored[chosen]), strict=False):
        census = census or Census(run, frame)
        rows.append(
            {"event": frame.event, "time": time, **census.defects(frame), **census.order(frame)}
        )
    return pd.DataFrame(rows)


def lifetimes(run: Results) -> pd.DataFrame:
    """States are told apart by their energies. `event` leads to one, or is 0 for the first."""
    events, summary = run.events, run.summary
    energies = np.append(first_state(run).get_potential_energy(), events["energy"].to_numpy(float))
    waits = np.diff([0.0, *events["time"], summary["time"]])
    visits = pd.DataFrame({"energy": energies, "wait": waits, "event": np.arange(len(waits))})
    visits = visits[~np.append(tracks.merged_rows(run), False)]
    levels = clusters_of(
        visits["energy"].to_numpy(), 0.003 * UNITS[summary["units"]].typical_energy
    )
    rows = [
        (
            alike["energy"].mean(),
            alike["wait"].sum() / (visits["wait"].sum() or math.nan),
            len(alike),
            alike["wait"].sum() / max(1, (alike["event"] < len(events)).sum()),
            alike["event"].iloc[0],
        )
        for _, alike in visits.groupby(levels)
    ]
    return pd.DataFrame(rows, columns=LIFETIMES).sort_values(
        "share", ascending=False, ignore_index=True
    )


def sites(run: Results) -> pd.DataFrame:
    """From the solved network, or else from the walk. `distance` is that between a pair."""
    if run.method in ("saddle", "tst"):
        raise InputError(f"a {run.method} run makes no walk, so its sites have no shares")
    if solved := run.summary.get("closed_set", {}).get("sites"):
        table = pd.DataFrame(solved)
    else:
        table = lifetimes(run)
        table["energy"] -= table["energy"].min()
    return table.reindex(columns=SITES).sort_values("energy", ignore_index=True)

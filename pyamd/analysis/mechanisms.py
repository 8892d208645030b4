"""The kinds of event, and the rate of each. Runs that are handed over together are pooled."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy import ndarray

from pyamd.analysis import tracks
from pyamd.analysis.census import Census
from pyamd.analysis.results import Results, first_state
from pyamd.analysis.tables import paths, pooled
from pyamd.common.units import UNITS
from pyamd.theory.rates import rate_interval

COLUMNS = "count rate rate_low rate_high barrier n_moved distance run event exposure".split()
MIXED = ("state_group", "state_bonds", "state_function", "strain_rate", "grip", "deposit")


def mechanisms(runs: Sequence[Results]) -> pd.DataFrame:
    """`run` and `event` name an example, and `exposure` is the time in the states that offer it."""
    (events, visits), width, rows = events_by_mechanism(runs), _width(runs), []
    times = visits.groupby("level")["wait"].sum()
    energies = visits.groupby("level")["before"].mean()
    listed = pd.concat([paths(run) for run in runs]).reindex(columns=["kind_energy", "barrier"])
    shared = pooled(runs, "rate_model_variance")[2]
    for _, alike in events.groupby("mechanism"):
        first, barrier = alike.iloc[0], alike["barrier"].mean()
        offered = times.index.isin(alike["level"])
        if np.isnan(barrier) or offered.sum() > 1:  # then only a long absence tells against it
            offered |= times * len(alike) / times[offered].sum() < 3
        for energy in listed["kind_energy"][abs(listed["barrier"] - barrier) < width].dropna():
            offered |= abs(energies - energy) < width
        exposure, own = times[offered].sum(), alike["variance"].mean() / len(runs)
        count = round(alike["weight"].sum())
        rate = rate_interval(float(count), exposure, shared if np.isnan(own) else own)
        means = barrier, int(first["n_moved"]), (alike["distance"] * alike["stretch"]).mean()
        rows.append((count, *rate, *means, int(first["run"]), int(first["event"]), exposure))
    table = pd.DataFrame(rows, columns=COLUMNS)
    return table.sort_values("count", ascending=False, kind="stable", ignore_index=True)


def events_by_mechanism(runs: Sequence[Results]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The events, and all visits. Events are one `mechanism` if as many atoms go as far over the
    same barrier. Its `stretch` takes their displacement to that from site to site.
    """
    visits = pd.concat(
        [_visits(run).assign(run=k) for k, run in enumerate(runs)], ignore_index=True
    )
    visits["level"] = clusters_of(visits["level"].to_numpy(), _width(runs))
    events = visits[visits["event"].notna()].copy()
    events["distance"] = np.linalg.norm(events[["dx", "dy", "dz"]].to_numpy(float), axis=1)
    if (flickered := events["flickered"].to_numpy(bool)).any():  # which is no part of the exit
        by_path = events.groupby(["run", "path"])[["n_moved", "distance"]].transform("min")
        events.loc[flickered, ["n_moved", "distance"]] = by_path[flickered]
    spacing = runs[0].summary["system"]["bond_length"]
    sizes = clusters_of(events["distance"].to_numpy(), 0.08 * spacing)
    heights = clusters_of(events["barrier"].fillna(-1e9).to_numpy(), _width(runs))
    events["mechanism"] = events.groupby([events["n_moved"], sizes, heights]).ngroup()
    examples = events.sort_values("flickered", kind="stable").drop_duplicates("mechanism")
    stretches: dict[int, float] = {}
    for number, own in examples.groupby("run"):
        found = _stretches(runs[number], own["event"].astype(int).tolist())
        stretches |= zip(own["mechanism"], found, strict=True)
    events["stretch"] = events["mechanism"].map(stretches)
    if any("surrogate" in run.summary for run in runs):  # which has left some atoms on their sites
        example = events["mechanism"].map(examples.set_index("mechanism")["distance"])
        events["stretch"] *= (example / events["distance"]).where(events["distance"] > 0, 1.0)
    return events, visits


def _stretches(run: Results, events: list[int]) -> list[float]:
    stored = set(tracks.stored_events(run).tolist())
    known = {event for event in events if {event - 1, event} <= stored}
    frames = tracks.snapshots(run, {0, *known, *(event - 1 for event in known)})
    census, found = Census(run, last := next(frames)), {}
    for frame in frames:
        if frame.event in known:
            found[frame.event] = census.stretch(last, frame)
        last = frame
    return [found.get(event, 1.0) for event in events]


def _width(runs: Sequence[Results]) -> float:
    """Within which energies are alike."""
    return 0.005 * UNITS[runs[0].summary["units"]].typical_energy


def _visits(run: Results) -> pd.DataFrame:
    """The events and the visit still open, each with its wait. States are told by their energy."""
    events, summary = run.events, run.summary
    visits = events.reindex(range(len(events) + 1))
    visits["wait"] = np.diff([0.0, *events["time"], summary["time"]])
    visits["before"] = visits["level"] = [
        first_state(run).get_potential_energy(),
        *events["energy"],
    ]
    visits["weight"], visits["flickered"] = 1.0, False
    if has_flickered := "transitions" in summary:
        visits["flickered"] = visits["hops"] > 1
    if has_flickered and run.method != "akmc":  # their catalogues count the inner hops too
        taken = visits["path"].map(paths(run).set_index("path")["taken"])
        visits["weight"] = (taken / visits.groupby("path")["path"].transform("size")).fillna(1.0)
    if (
        has_flickered
        or run.method in ("partad", "akmc")
        or not summary["settings"].get("quench", True)
        or any(map(summary["settings"].get, MIXED))
    ):
        visits["level"] = 0.0  # the energy does not tell what such a state offers
    visits["variance"] = np.nan
    if "path" in events and "rate_error" in (table := paths(run)):
        visits["variance"] = visits["path"].map(table.set_index("path")["rate_error"] ** 2)
    return visits[~np.append(tracks.merged_rows(run), False)]


def clusters_of(values: ndarray, width: float) -> ndarray:
    """Labels for groups of values at most `width` wide, so that no chain joins unlike ones."""
    ordered, starts = np.sort(values), []
    place = 0
    while place < len(ordered):
        starts.append(ordered[place])
        place = max(place + 1, int(np.searchsorted(ordered, ordered[place] + width)))
    return np.searchsorted(starts, values, side="right")

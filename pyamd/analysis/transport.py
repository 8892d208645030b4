"""The net diffusion tensor and each element's, with their 95% intervals."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import chdtrc

from pyamd.analysis import tables, tracks
from pyamd.analysis.results import Results
from pyamd.common.errors import InputError
from pyamd.common.structure import MOVED, lengths
from pyamd.common.units import UNITS
from pyamd.theory.diffusion import Track
from pyamd.theory.rates import (
    LEAST_ERROR,
    arrhenius_fit,
    clustering_variance,
    disorder_factor,
    rate_interval,
)

COMPONENTS = {"xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}
COLUMNS = [
    *"what diffusion diffusion_low diffusion_high dimensions".split(),
    *COMPONENTS,
    *"sampling_error model_error bound note".split(),
]
MOST_POINTS, MOST_POSITIONS = 4096, 4e6
WIDTH = 2.1  # of an interval, in standard errors that come from 16 batches
TOO_SHORT = "an upper bound: the run is too short to show diffusion"


@dataclass(frozen=True)
class Estimate:
    """Errors are relative standard ones."""

    value: float
    tensor: ndarray
    sampling_error: float
    model_error: float
    note: str
    bound: bool = False
    curve: tuple[tuple[int, float, float], ...] = ()  # a lag in events, its D and that one's error


def transport(run: Results) -> pd.DataFrame:
    if run.method in ("saddle", "tst"):
        raise InputError(
            f"a {run.method} run makes no walk, so it has no transport"
            + ": give its folder to pyamd kmc" * (run.method == "tst")
        )
    if run.summary.get("impacts"):
        raise InputError("a growing film has no diffusion coefficient: see Run.evolution()")
    axes, rows = tracks.endless_axes(run), []
    for what, found in estimates(run).items():
        factor = math.exp(min(WIDTH * math.hypot(found.sampling_error, found.model_error), 50))
        low, high = found.value / factor, found.value * factor
        values = (high, 0.0, high) if found.bound else (found.value, low, high)
        parts = (found.tensor[place] for place in COMPONENTS.values())
        errors = found.sampling_error, found.model_error
        rows.append((what, *values, len(axes), *parts, *errors, found.bound, found.note))
    return pd.DataFrame(rows, columns=COLUMNS)


def of_walks(runs: Sequence[Results]) -> pd.DataFrame:
    """The rows of all those that have a D, each with its `temperature` and `folder`."""
    walks = [run for run in runs if run.summary["time"] > 0 and not run.summary.get("impacts")]
    parts = [transport(run).assign(**_conditions(run), folder=run.path) for run in walks]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["folder"])


def laws(runs: Sequence[Results]) -> dict[str, pd.DataFrame]:
    """As `arrhenius`, for each D that has a fit."""
    found, boltzmann = of_walks(runs), UNITS[runs[0].summary["units"]].boltzmann
    groups = found.groupby("what", sort=False) if len(found) else ()
    return {str(what): law for what, own in groups if (law := fitted(own, boltzmann)).attrs}


def _conditions(run: Results) -> dict[str, Any]:
    return {"temperature": run.summary["temperature"], "model": tables.model_of(run)}


def arrhenius(runs: Sequence[Results], what: str) -> pd.DataFrame:
    """One row's D in each run that is long enough. With two temperatures or more, `attrs` holds
    the fit, and whether the line bends.
    """
    rows = []
    for run in runs:
        table = transport(run).set_index("what")
        if what not in table.index:
            raise InputError(f"'{run.path}' has no D of '{what}', only of {', '.join(table.index)}")
        rows.append({**_conditions(run), **table.loc[what]})
    return fitted(pd.DataFrame(rows), UNITS[runs[0].summary["units"]].boltzmann)


def fitted(rows: pd.DataFrame, boltzmann: float) -> pd.DataFrame:
    names = "temperature diffusion diffusion_low diffusion_high sampling_error model_error"
    table = rows[~rows["bound"].astype(bool) & (rows["diffusion"] > 0)][names.split()]
    table = table.sort_values("temperature", ignore_index=True)
    if table["temperature"].nunique() < 2:
        return table
    kt, values = boltzmann * table["temperature"].to_numpy(), table["diffusion"].to_numpy()
    errors = np.hypot(table["sampling_error"].to_numpy(), LEAST_ERROR)
    model = table["model_error"].mean()
    if "model" in rows and rows["model"].nunique() > 1:  # then no error is common to all
        errors, model = np.hypot(errors, table["model_error"].to_numpy()), 0.0
    barrier, error, prefactor, log_error = arrhenius_fit(kt, values, errors, model)
    misfit = (((np.log(values / prefactor) + barrier / kt) / errors) ** 2).sum()
    table.attrs.update(
        barrier=barrier,
        barrier_error=error,
        prefactor=prefactor,
        log_prefactor_error=log_error,
        bends=bool(len(set(kt)) > 2 and chdtrc(len(kt) - 2, misfit) < 0.01),
    )
    if table.attrs["bends"]:
        middle = np.median(np.unique(kt))
        for name, side in (("cold_barrier", kt <= middle), ("hot_barrier", kt >= middle)):
            table.attrs[name] = arrhenius_fit(kt[side], values[side], errors[side])[0]
    return table


def estimates(run: Results) -> dict[str, Estimate]:
    """The net D, and each element's."""
    if "transport" not in run.derived:
        run.derived["transport"] = dict(_estimates(run))
    return run.derived["transport"]


def _estimates(run: Results) -> Iterator[tuple[str, Estimate]]:
    first, axes = next(tracks.snapshots(run, [0])), tracks.endless_axes(run)
    names = np.array(tracks.element_names(run))[first.types - 1]
    stride, atoms, track = _track(run)
    track, within = track @ axes.T @ axes, axes.T @ axes
    from_walk = functools.partial(_from_walk, run, stride, _clustering(run), len(axes))
    net = from_walk(track, None, "net")
    if solved := run.summary.get("closed_set"):
        tensor = within @ np.array(solved["tensor"]) @ within
        note = (
            f"solved with no walk, on {solved['kinds']} kind{'s' * (solved['kinds'] > 1)} of state"
        )
        value, error = tensor.trace() / len(axes), math.sqrt(solved["variance"])
        net = Estimate(value, tensor, 0.0, error, note, False, net.curve)
    yield "net", net
    for name in dict.fromkeys(names[first.mobile].tolist()):
        count, own = (first.mobile & (names == name)).sum(), names[atoms] == name
        if len(atoms) == own.sum() == 1:  # one atom has made all the hops
            yield name, replace(net, value=net.value / count, tensor=net.tensor / count)
        else:
            yield name, from_walk(track[:, own], int(count), name)


def _track(run: Results) -> tuple[int, ndarray, ndarray]:
    """A stride of events, the atoms that have hopped, and where those are after each stride."""
    system, stored = run.summary["system"], tracks.stored_events(run)
    hoppers = min(system["mobile_atoms"], 1 + run.events["n_moved"].sum())
    most = int(np.clip(MOST_POSITIONS / hoppers, 128, MOST_POINTS))
    stride = 2 ** int(stored[-1] // most).bit_length()
    if (coarsest := np.diff(stored).max(initial=1)) > stride:
        stride = 2 ** int(coarsest - 1).bit_length()
    events = stored[stored % stride == 0]
    threshold = MOVED * system["bond_length"]
    frames = tracks.snapshots(run, events.tolist())
    first = last = next(frames)
    way, ways = np.zeros(first.x.shape), []
    hopped, moved = np.zeros(len(way), bool), np.zeros(0, int)
    for frame in frames:
        way = way + tracks.step_without_drift(last, frame.x, any(system["periodic"]), threshold)
        new = np.flatnonzero(~hopped & (lengths(way) > threshold))
        hopped[new], moved, last = True, np.append(moved, new), frame
        ways.append(way[moved])
    track = np.zeros((1 + len(ways), len(moved), 3))
    for k, each in enumerate(ways, start=1):
        track[k, : len(each)] = each
    return stride, moved, track


def _clustering(run: Results) -> float:
    summary, times = run.summary, np.append(0.0, run.events["time"].to_numpy(float))
    total, kt = summary["events"], UNITS[summary["units"]].boltzmann * summary["temperature"]
    marks = np.append(np.arange(0, total, 1 + total // 1024), total)
    disorder = disorder_factor(times[1:], run.events["energy"].to_numpy(float) / kt)
    moments = np.append(times[marks[:-1]], summary["time"] or math.nan)
    return clustering_variance(marks, moments, disorder)


def _from_walk(
    run: Results,
    stride: int,
    clustering: float,
    dimensions: int,
    x: ndarray,
    count: int | None,
    what: str,
) -> Estimate:
    """For each of an element's `count` atoms, or without one for the sum of all."""
    summary, spacing = run.summary, run.summary["system"]["bond_length"]
    total, time = summary["events"], summary["time"] or math.nan
    model, timing = summary.get("rate_model_variance") or 0.0, 1 / max(1, total) + clustering
    if parts := summary.get("budget", {}).get(what):
        model = sum(variance for part, variance in parts.items() if part != "sampling")
        timing = max(timing, summary["budget"]["net"].get("sampling", 0.0))
    track = Track(x, MOVED * spacing, dimensions, is_summed=count is None)
    scale = tables.clock_factor(summary, what) / (2 * dimensions * (count or 1))
    unknown = np.full((3, 3), math.nan)
    if len(track.slopes) < 2 or not track.square:
        # As if no hop undid another; with none at all, as if the next went one bond length.
        likely = rate_interval(total if track.square else 0, time, clustering)[2]
        note = "an upper bound: none of its atoms has moved" * (total and not track.square)
        value = scale * likely * (track.square / stride or spacing**2)
        return Estimate(value, unknown, 0.0, math.sqrt(model), note or TOO_SHORT, True)
    scale *= total / time / stride
    slope, bound = track.plateau(timing)
    curve = tuple((e.lag * stride, scale * e.value, scale * e.error) for e in track.slopes)
    if count is None and slope.value + 3 * slope.error * (not bound) < track.square:
        model += _rare_path_variance(run, total * slope.value / track.square)
    if bound:
        errors = math.sqrt(timing), math.sqrt(model)
        return Estimate(scale * slope.value, unknown, *errors, TOO_SHORT, True, curve)
    errors = math.sqrt((slope.error / slope.value) ** 2 + timing), math.sqrt(model)
    note = f"from the mean-square displacement over {slope.lag * stride:,} events"
    tensor = scale * dimensions * slope.tensor
    return Estimate(scale * slope.value, tensor, *errors, note, False, curve)


def _rare_path_variance(run: Results, carrying: float) -> float:
    """Under flicker so many events carry D, and their paths may be the least well known."""
    if "rate_error" not in (paths := tables.paths(run)):
        return 0.0
    return float(max(paths["rate_error"][paths["taken"] > 0.2 * carrying], default=0.0)) ** 2

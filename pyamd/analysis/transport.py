"""The net diffusion tensor and each element's, with their 95% intervals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyamd.analysis import tables, tracks
from pyamd.analysis.results import Results
from pyamd.analysis.walk import Estimate, Walk
from pyamd.common.errors import InputError
from pyamd.common.structure import COMPONENTS
from pyamd.common.units import UNITS

COLUMNS = [
    *"what diffusion diffusion_low diffusion_high dimensions".split(),
    *COMPONENTS,
    *"sampling_error model_error bound note".split(),
    *(f"{name}_error" for name in COMPONENTS),
    *"equilibrium_diffusion equilibrium_diffusion_low equilibrium_diffusion_high".split(),
]
WIDTH = 2.1  # of an interval, in standard errors that come from 16 batches
RELAXATIONS = 100  # of a solved network, in which a walk gives each kind its weight to about 15%
AT_ODDS = 4.0  # standard errors between the solution and the walk


def why_none(run: Results) -> str:
    """Why the run has no D, if that is so."""
    if run.method in ("saddle", "tst"):
        advice = ": give its folder to pyamd kmc" * (run.method == "tst")
        return f"a {run.method} run makes no walk, so it has no transport{advice}"
    if run.summary.get("impacts"):
        return "a growing film has no diffusion coefficient: see Run.evolution()"
    if tracks.box_of(run).is_too_narrow:
        return "the cell is so small that a hop meets its own image, so it gives no D: repeat it"
    return ""


def transport(run: Results) -> pd.DataFrame:
    if reason := why_none(run):
        raise InputError(reason)
    dimensions, rows, (vacancies, doubt) = Walk.of(run).dimensions, [], equilibrium_vacancies(run)
    for what, found in estimates(run).items():
        parts, errors = (
            [e[k] for k in COMPONENTS.values()] for e in (found.tensor, found.tensor_errors)
        )
        about = found.sampling_error, found.model_error, found.bound, found.note
        scaled = found.value * (math.nan if what == "net" else vacancies)
        at_equilibrium = interval(scaled, math.hypot(found.error, doubt), found.bound)
        values = interval(found.value, found.error, found.bound)
        rows.append((what, *values, dimensions, *parts, *about, *errors, *at_equilibrium))
    return pd.DataFrame(rows, columns=COLUMNS)


def interval(value: float, error: float, is_bound: bool) -> tuple[float, float, float]:
    """The value and both ends, from a relative standard error."""
    factor = math.exp(min(WIDTH * error, 50))
    return (
        (value * factor, 0 * value, value * factor)
        if is_bound
        else (value, value / factor, value * factor)
    )


def equilibrium_vacancies(run: Results) -> tuple[float, float]:
    """Their mean number in this cell at equilibrium, or NaN; and its relative error. A solved pair
    has the entropy of binding too.
    """
    summary = run.summary
    if not (count := summary.get("equilibrium_vacancies")):
        return math.nan, math.nan
    if free := summary.get("closed_set", {}).get("pair", {}).get("free_share"):
        count = summary["equilibrium_concentration"] * (summary["system"]["atoms"] + 1) / free
    kt = UNITS[summary["units"]].boltzmann * summary["temperature"]
    return count, summary["formation_free_energy_error"] / kt


def with_diffusion(runs: Sequence[Results]) -> list[Results]:
    return [run for run in runs if run.summary["time"] > 0 and not why_none(run)]


def of_walks(runs: Sequence[Results]) -> pd.DataFrame:
    """The rows of all those that have a D, each with its `temperature` and `folder`."""
    parts = [transport(e).assign(**conditions(e), folder=e.path) for e in with_diffusion(runs)]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["folder"])


def conditions(run: Results) -> dict[str, Any]:
    return {"temperature": run.summary["temperature"], "model": tables.model_of(run)}


def estimates(run: Results) -> dict[str, Estimate]:
    """The net D, and each element's."""
    if "transport" not in run.derived:
        run.derived["transport"] = dict(_estimates(run))
    return run.derived["transport"]


def _estimates(run: Results) -> Iterator[tuple[str, Estimate]]:
    walk, solved = Walk.of(run), run.summary.get("closed_set", {})
    net = walk.estimate("net")
    yield "net", (net := _solved(run, solved, net) if solved else net)
    for name, count in walk.counts.items():
        is_alone = walk.names.tolist() == [name]  # one atom has made all the hops
        if own := solved.get("tracers", {}).get(name):
            yield name, _solved(run, own, walk.estimate(name))
        elif is_alone:
            parts = {e: getattr(net, e) / count for e in ("value", "tensor", "tensor_errors")}
            yield name, replace(net, **parts)
        else:
            yield name, walk.estimate(name)


def _solved(run: Results, own: dict[str, Any], walked: Estimate) -> Estimate:
    """Checked against the walk, if that is long enough to have seen every kind often."""
    axes, solved = tracks.endless_axes(run), run.summary["closed_set"]
    within, kinds, error = axes.T @ axes, solved["kinds"], math.sqrt(own["variance"])
    tensor = within @ np.array(own["tensor"]) @ within
    value, errors = tensor.trace() / len(axes), np.array(own.get("errors", error * abs(tensor)))
    note = f"solved with no walk, on {kinds} kind{'s' * (kinds > 1)} of state"
    is_long = run.summary["time"] > RELAXATIONS * solved.get("relaxation_time", 0.0)
    if value > 0 and is_long and not walked.bound:
        ratio = walked.value / value
        note += f"; the walk gives {ratio:.2f} ± {ratio * walked.sampling_error:.2f} of that"
        if abs(math.log(ratio)) > AT_ODDS * math.hypot(walked.error, error):
            error = math.hypot(error, math.log(ratio) / 2)
            errors, note = np.hypot(errors, error * tensor), note + ", and the interval covers both"
    return Estimate(value, 0.0, error, note, tensor, errors, False, walked.curve)

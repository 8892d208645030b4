"""The net D beside the one that the hop rate alone would give."""

import math

import numpy as np
import pandas as pd

from pyamd.analysis import tables, tracks, transport
from pyamd.analysis.mechanisms import events_by_mechanism
from pyamd.analysis.results import Results
from pyamd.common.errors import InputError
from pyamd.theory.diffusion import FEWEST_HOPS

COLUMNS = ["method", "diffusion", "diffusion_error", "dimensions", "bound", "note"]


def diffusion(run: Results) -> pd.DataFrame:
    """With standard errors. The hop rate's is Eq. 14 of Wang, Pal and Fichthorn (2001)."""
    summary, rows, note = run.summary, list[tuple](), ""
    if not summary.get("impacts") and summary["events"] and (reason := transport.why_none(run)):
        raise InputError(reason)
    if not (count := summary["events"]):
        return pd.DataFrame(rows, columns=COLUMNS)
    transitions, time, variance = tables.pooled_rate([run])
    if transitions > count:  # the variance is that of the flicker, and not of its exits
        variance = summary["rate_model_variance"]
    axes, events = tracks.endless_axes(run), events_by_mechanism([run])[0]
    waits = np.diff(run.events["time"], prepend=0.0)
    time -= waits[tracks.merged_rows(run)].sum()
    hops = events[["dx", "dy", "dz"]].to_numpy(float) @ axes.T
    squares = (hops**2).sum(1) * events["stretch"].to_numpy() ** 2 / (2 * len(axes) * time)
    by_rate = squares.sum()
    if count >= FEWEST_HOPS and not summary.get("impacts"):
        net = transport.transport(run).iloc[0]
        value, bound = net["diffusion"], net["bound"]
        error = math.nan if bound else value * math.hypot(net["sampling_error"], net["model_error"])
        rows.append(("mean-square displacement", value, error, len(axes), bound, net["note"]))
        margin = 3 * value * math.hypot(net["sampling_error"], count**-0.5) * (not bound)
        if value + margin < by_rate:
            note = "not D, as hops tend to undo one another"
        elif value - margin > by_rate and not bound:
            note = "not D, as hops tend to go on in one direction"
    error = math.sqrt((squares**2).sum() + variance * by_rate**2)
    rows.append(("hop rate", by_rate, error, len(axes), False, note))
    return pd.DataFrame(rows, columns=COLUMNS)

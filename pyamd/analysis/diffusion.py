"""D of the summed displacement of all atoms. Runs that are handed over together are pooled."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy import ndarray

from pyamd.analysis.frames import short_edges
from pyamd.analysis.results import Results
from pyamd.analysis.tables import paths, pooled, pooled_rate
from pyamd.theory.diffusion import plateau

VACUUM = 2.6  # bond lengths without an atom; the layers of graphite are 2.4 apart
COLUMNS = ["method", "diffusion", "diffusion_error", "dimensions", "bound", "note"]


def endless_axes(run: Results) -> ndarray:
    """Orthonormal rows along which the matter has no end; all three for a cluster."""
    atoms, system = run.state(0), run.summary["system"]
    inverse = np.linalg.inv(cell := short_edges(atoms))
    fractions = np.sort((atoms.positions @ inverse).T % 1, axis=1)
    gaps = np.diff(fractions, append=fractions[:, :1] + 1).max(1)
    widths = gaps / np.linalg.norm(inverse, axis=0)
    endless = np.array(system["periodic"], bool) & (widths < VACUUM * system["bond_length"])
    return np.linalg.qr(cell[endless].T)[0].T if endless.any() else np.eye(3)


def hops(run: Results) -> ndarray:
    return run.events[["dx", "dy", "dz"]].to_numpy(float) @ endless_axes(run).T


def diffusion(runs: Sequence[Results]) -> pd.DataFrame:
    """With standard errors. The hop rate's is Eq. 14 of Wang, Pal and Fichthorn (2001)."""
    events = pooled(runs)[0]
    transitions, time, variance = pooled_rate(runs)  # the time as a cross-check has it
    if not events:
        return pd.DataFrame([], columns=COLUMNS)
    if transitions > events:  # the variance is that of the flicker, and not of its exits
        variance = pooled(runs, "rate_model_variance")[2]
    walks, rows, note = [hops(run) for run in runs], [], ""
    squares, dimensions = (np.vstack(walks) ** 2).sum(1), walks[0].shape[1]
    scale, mean = events / (2 * dimensions * time), squares.mean()
    if found := plateau(walks):
        slope, bound = found
        value, spread = scale * slope.value, 1 / events + variance
        if slope.value + (0 if bound else 3 * slope.error) < mean:
            note = "not D, as hops tend to undo one another"
            spread += _rare_path_variance(runs, events * slope.value / mean)
        elif slope.value - 3 * slope.error > mean:
            note = "not D, as hops tend to go on in one direction"
        if bound:
            value *= 1 + 2 * math.sqrt(spread)
        error = math.hypot(scale * slope.error, value * math.sqrt(spread))
        how = f"the plateau at {slope.lag} events"
        how = "an upper bound: the run is too short to show a plateau" if bound else how
        rows.append(("mean-square displacement", value, error, dimensions, bound, how))
    error = scale * math.sqrt((squares**2).sum() / events**2 + variance * mean**2)
    rows.append(("hop rate", scale * mean, error, dimensions, False, note))
    return pd.DataFrame(rows, columns=COLUMNS)


def _rare_path_variance(runs: Sequence[Results], carrying: float) -> float:
    """Under flicker so many events carry D, and their paths may be the least well known."""
    tables = [table for table in map(paths, runs) if "rate_error" in table]
    errors = [table["rate_error"][table["taken"] > 0.2 * carrying / len(runs)] for table in tables]
    return float(np.mean([max(each, default=0.0) ** 2 for each in errors] or [0.0]) / len(runs))

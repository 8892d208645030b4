"""What the report shows of each mechanism: its energy profile, and its atoms for the viewer."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy import ndarray

from pyamd.analysis import pictures
from pyamd.analysis.frames import read_frames, short_edges
from pyamd.analysis.mechanisms import clusters_of, mechanisms
from pyamd.analysis.results import Results, first_state
from pyamd.common.structure import lengths
from pyamd.common.units import Units
from pyamd.theory import lattice

MOST_MECHANISMS = 12
AROUND, NEIGHBOUR = 2.3, 1.22  # in bond lengths
WHOLE = 300  # atoms of a body that is shown whole


def examples(runs: Sequence[Results]) -> list[dict[str, Any]]:
    """A row for each mechanism, the commonest first. The first few have the `atoms` of an event."""
    rows = _merged(mechanisms(runs), runs[0].summary["system"]["bond_length"]).to_dict("records")
    for number, run in enumerate(runs):
        own = [row for row in rows[:MOST_MECHANISMS] if row["run"] == number]
        frames = read_frames(run.path, {row["event"] for row in own})
        for row in own:
            row["atoms"] = frames.get(row["event"])
    return rows


def _merged(found: pd.DataFrame, spacing: float) -> pd.DataFrame:
    """In an alloy or on a rough surface, one move has a range of barriers."""
    found = found.assign(lowest=found["barrier"], highest=found["barrier"])
    if len(found) <= MOST_MECHANISMS:
        return found
    sizes = clusters_of(found["distance"].to_numpy(), 0.25 * spacing)
    rows = []
    for _, alike in found.groupby([found["n_moved"], sizes]):
        row = alike.iloc[0].to_dict() | {"count": alike["count"].sum()}
        if len(alike) > 1:
            row |= {"lowest": alike["barrier"].min(), "highest": alike["barrier"].max()}
            row["rate"] = math.nan
        rows.append(row | {name: int(row[name]) for name in ("run", "event", "n_moved")})
    return pd.DataFrame(rows).sort_values("count", ascending=False, kind="stable")


def profile(run: Results, row: dict[str, Any], units: Units) -> Figure:
    """Through the start, the saddle and the end of its example."""
    figure = Figure((3.0, 2.4), layout="constrained")
    axes = figure.add_subplot(xticks=[], ylabel=f"energy ({units.energy})")
    events = run.events.set_index("event")
    event = events.loc[row["event"]]
    before = events["energy"].get(row["event"] - 1, first_state(run).get_potential_energy())
    has_landed = (
        run.summary.get("impacts") and (run.table("impacts")["events"] == row["event"] - 1).any()
    )
    is_one_hop = event.get("hops", 1) == 1 and not has_landed
    heights = [0.0, event["barrier"], *[event["energy"] - before] * bool(is_one_hop)]
    along = np.linspace(0, len(heights) - 1, 60)
    eased = along - np.sin(2 * np.pi * along) / (2 * np.pi)
    axes.plot(along, np.interp(eased, range(len(heights)), heights), "--", color="#868e96")
    axes.plot(heights, "o")
    axes.set_xlabel(
        f"{'computed points' if is_one_hop else 'to the first saddle'}; the line is a sketch",
        fontsize=8,
    )
    return figure


def scene(atoms: Any, spacing: float) -> dict[str, Any]:
    """Around an event, in bond lengths. The atoms that move come first, at their starts."""
    moved, ways, x = pictures.around_event(atoms, spacing)
    ways, x = ways / spacing, x / spacing
    box = lattice.Box(short_edges(atoms) / spacing, atoms.pbc, 1.0)
    is_whole = not atoms.pbc.any() and len(atoms) <= WHOLE
    x -= x.mean(0) if is_whole else (x[moved] - ways / 2).mean(0)
    reach = lengths(x).max() if is_whole else lengths(x[moved] - ways / 2).max() + AROUND
    others = np.setdiff1d(np.flatnonzero(lengths(x) <= reach), moved)
    others = others[np.argsort(lengths(x[others]))[:1500]]
    ends, starts = x[moved], x[moved] - ways
    still = np.delete(x, moved, axis=0)
    still = still[lengths(still) < reach + 2 * NEIGHBOUR]

    def count(points: ndarray) -> ndarray:
        return np.bincount(box.pairs(x[others], points, NEIGHBOUR)[0], minlength=len(others))

    before, after = count(still) + count(starts), count(still) + count(ends)
    tally = np.bincount(after, minlength=1)
    usual = np.flatnonzero(tally >= 0.4 * tally.max())[-1]
    apart = lengths(starts[:, None] - ends)
    sites = np.vstack([starts[apart.min(1) > 0.4], ends[apart.min(0) > 0.4]])
    shown = np.append(moved, others)
    return {
        "reach": round(float(reach), 2),
        "x": np.vstack([starts, x[others]]).round(2).tolist(),
        "ways": ways.round(2).tolist(),
        "sites": sites.round(2).tolist(),
        "elements": (atoms.arrays["type"][shown] - 1).tolist(),
        "bulk": [0] * len(moved) + ((before == usual) & (after == usual)).astype(int).tolist(),
    }

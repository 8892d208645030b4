"""Drawings of atoms and of the network of states."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from numpy import ndarray
from scipy.sparse.csgraph import connected_components, shortest_path

from pyamd.analysis.frames import short_edges
from pyamd.common.structure import lengths

MOST_STATES = 40
TOGETHER = 2.5  # bond lengths, within which atoms that move are shown as one mechanism
ARROW = {"arrowstyle": "-|>", "color": "#12355b", "lw": 1.6, "shrinkA": 0, "shrinkB": 0}


def movers(atoms: Any) -> ndarray:
    return np.searchsorted(atoms.arrays["id"], np.atleast_1d(atoms.info["moved_ids"]))


def around_event(atoms: Any, spacing: float) -> tuple[ndarray, ndarray, ndarray]:
    """The atoms that move with the leading one, their moves, and all atoms' places from its middle.

    Hops far apart that come within one correlation time make one event. Only one is shown.
    """
    moved = movers(atoms)
    ways, cell = np.reshape(atoms.info["moved_by"], (-1, 3)), short_edges(atoms)
    x = atoms.positions - (atoms.positions[moved[0]] - ways[0] / 2)
    x -= (np.rint(x @ np.linalg.inv(cell)) * atoms.pbc) @ cell
    groups = connected_components(lengths(x[moved, None] - x[moved]) < TOGETHER * spacing)[1]
    return moved[groups == groups[0]], ways[groups == groups[0]], x


def mechanism(atoms: Any, spacing: float) -> Figure:
    """The state after an event from above and from the side, with the moves as arrows."""
    moved, arrows, offsets = around_event(atoms, spacing)
    offsets -= (offsets[moved] - arrows / 2).mean(0)
    reach = np.abs(np.vstack([offsets[moved], offsets[moved] - arrows])).max() + 1.6 * spacing
    figure = Figure((4.0, 2.1), layout="constrained")
    for axes, view, title in zip(
        figure.subplots(1, 2), ([0, 1, 2], [0, 2, 1]), ("from above", "from the side"), strict=True
    ):
        x, depth = offsets[:, view[:2]], offsets[:, view[2]] * (1 if view[2] == 2 else -1)
        # Whatever would hide the event is left out.
        behind = np.flatnonzero(
            (depth < depth[moved].max() + 0.3 * spacing)
            & (depth > -reach)
            & (np.abs(x).max(1) < reach + spacing)
        )
        behind = np.setdiff1d(behind, moved)
        behind = behind[np.argsort(depth[behind])]
        greys = np.repeat((0.88 + 0.35 * depth[behind].clip(max=0) / reach)[:, None], 3, axis=1)
        _discs(axes, x[behind], 0.85 * spacing, greys)
        _discs(axes, x[moved], 0.85 * spacing, "#f59f58")
        for end, arrow in zip(x[moved], arrows[:, view[:2]], strict=True):
            axes.annotate("", end, end - arrow, arrowprops=ARROW)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xticks=[], yticks=[])
        axes.set_title(title, fontsize=9)
    return figure


def film(atoms: Any, spacing: float) -> Figure:
    """From above and from the side, coloured by height."""
    from matplotlib import colormaps

    x = atoms.get_positions(wrap=True)
    colours = colormaps["viridis"]((x[:, 2] - x[:, 2].min()) / np.ptp(x[:, 2]))
    figure = Figure((5.2, 3.4), layout="constrained")
    for axes, view, order, title in zip(
        figure.subplots(1, 2),
        ([0, 1], [0, 2]),
        (x[:, 2], -x[:, 1]),
        ("from above", "from the side"),
        strict=True,
    ):
        _discs(axes, x[np.argsort(order)][:, view], spacing, colours[np.argsort(order)])
        low, high = x[:, view].min(0) - spacing, x[:, view].max(0) + spacing
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", title=title)
        axes.axis("off")
    return figure


def network(events: pd.DataFrame) -> Figure:
    """The first states visited, as far apart as the number of events between them."""
    pairs = events[["from_state", "to_state"]].to_numpy(int)
    everyone = pd.unique(pairs.ravel())
    states = np.sort(everyone[:MOST_STATES])
    links = np.searchsorted(states, pairs[np.isin(pairs, states).all(1)])
    counts = np.zeros((len(states), len(states)))
    np.add.at(counts, tuple(links.T), 1)
    places = _layout(counts + counts.T)
    figure = Figure((5.2, 3.4), layout="constrained")
    axes = figure.add_subplot()
    joined = np.argwhere(np.triu(counts + counts.T, 1))
    widths = 1 + np.log((counts + counts.T)[tuple(joined.T)])
    axes.add_collection(
        LineCollection(list(places[joined]), linewidths=widths, colors="#adb5bd", zorder=1)
    )
    axes.scatter(places[:, 0], places[:, 1], s=190, c="#d0e2f7", edgecolors="#1f5fa8", zorder=2)
    for state, place in zip(states, places, strict=True):
        axes.annotate(str(state), place, ha="center", va="center", fontsize=7)
    axes.set_title(
        f"The first {len(states)} of {len(everyone):,} states"
        if len(everyone) > len(states)
        else "States and the events between them",
        fontsize=10,
    )
    axes.margins(0.08)
    axes.axis("off")
    return figure


def _layout(counts: ndarray) -> ndarray:
    """Stress majorisation, from a spiral so that a chain of states folds up."""
    size = len(counts)
    wanted = shortest_path(counts > 0, unweighted=True)
    wanted = np.where(np.isfinite(wanted), wanted, 3) ** 0.6
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    turns = 2.5 * np.sqrt(np.arange(size) + 1)
    places = turns[:, None] * np.column_stack([np.cos(turns), np.sin(turns)]) / 5
    for _ in range(200 * (size > 1)):
        apart = places[:, None] - places
        targets = places + apart * (wanted / (np.linalg.norm(apart, axis=2) + 1e-9))[..., None]
        places = (
            0.5 * places + 0.5 * (weights[..., None] * targets).sum(1) / weights.sum(1)[:, None]
        )
    return places


def _discs(axes: Any, centres: ndarray, diameter: float, colours: Any) -> None:
    place = {"units": "xy", "offsets": centres, "offset_transform": axes.transData}
    look = {"facecolors": colours, "edgecolors": "#495057", "linewidths": 0.4}
    axes.add_collection(EllipseCollection(diameter, diameter, 0, **place, **look))

"""Defects, their clusters and the order of an alloy against time, and the states that hold it."""

import itertools
import math

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyamd.analysis import tracks
from pyamd.analysis.diffusion import endless_axes
from pyamd.analysis.frames import short_edges
from pyamd.analysis.mechanisms import clusters_of
from pyamd.analysis.results import Results
from pyamd.common.errors import InputError
from pyamd.common.units import UNITS
from pyamd.theory import lattice

POINTS = 40  # evenly spaced in time, and half as many in its logarithm
NEIGHBOURS = 1.25  # in bond lengths, which takes in the second shell of bcc
ENCLOSED = 0.72  # of a site's neighbours: with so many filled, it is no part of the vacuum
DEFECTS = {"vacancies": "vacancy", "interstitials": "interstitial", "adatoms": "adatom"}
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
    energies = np.append(run.state(0).get_potential_energy(), events["energy"].to_numpy(float))
    waits = np.diff([0.0, *events["time"], summary["time"]])
    visits = pd.DataFrame({"energy": energies, "wait": waits, "event": np.arange(len(waits))})
    levels = clusters_of(energies, 0.003 * UNITS[summary["units"]].typical_energy)
    rows = [
        (
            alike["energy"].mean(),
            alike["wait"].sum() / (summary["time"] or math.nan),
            len(alike),
            alike["wait"].sum() / max(1, (alike["event"] < len(events)).sum()),
            alike["event"].iloc[0],
        )
        for _, alike in visits.groupby(levels)
    ]
    return pd.DataFrame(rows, columns=LIFETIMES).sort_values(
        "share", ascending=False, ignore_index=True
    )


class Census:
    """Atoms are given to the nearest sites of the first state's lattice."""

    def __init__(self, run: Results, first: tracks.Snapshot) -> None:
        atoms, system = run.state(0), run.summary["system"]
        self.box = box = lattice.Box(
            short_edges(atoms), np.array(system["periodic"], bool), system["bond_length"]
        )
        self.reach = NEIGHBOURS * box.spacing
        self.names = np.array(tracks.element_names(run))
        axes = endless_axes(run)
        self.is_bulk = len(axes) == 3 and box.periodic.all()
        self.normal = np.cross(*axes) if len(axes) == 2 else None
        self.faces = self._faces(first) if self.normal is not None else (-math.inf, math.inf)
        self.first = first
        self.sites = lattice.sites(box, first.x[~self._is_on_top(first.x)])

    def defects(self, frame: tracks.Snapshot) -> dict[str, float]:
        row: dict[str, float] = {}
        for name, points in self.places(frame).items():
            count = math.nan if points is None else len(points)
            sizes = np.zeros(0) if points is None else self._sizes(points)
            row[name], one = count, DEFECTS[name]
            row[f"{one}_clustered"] = sizes[sizes > 1].sum() / count if len(sizes) else math.nan
            row[f"{one}_clusters"] = math.nan if points is None else (sizes > 1).sum()
            row[f"{one}_mean_size"] = sizes[sizes > 1].mean() if (sizes > 1).any() else math.nan
            row[f"{one}_largest"] = math.nan if points is None else sizes.max(initial=0)
        return row

    def places(self, frame: tracks.Snapshot) -> dict[str, ndarray | None]:
        """Of each kind of defect. Without a lattice, only adatoms are known."""
        box, on_top = self.box, self._is_on_top(frame.x)
        x, adatoms = frame.x[~on_top], frame.x[on_top]
        if not self.is_bulk and self.normal is None:  # a particle or a wire
            crowds = np.bincount(box.pairs(x, x, self.reach)[0]) - 1
            loose = crowds <= 0.42 * np.quantile(crowds, 0.9)
            x, adatoms = x[~loose], x[loose]
        if (sites := self._sites_under(frame, x)) is None:
            return {"vacancies": None, "interstitials": None, "adatoms": adatoms}
        owners = box.nearest(x, sites, box.spacing)[0]
        filling = np.bincount(owners[owners >= 0], minlength=len(sites))
        empty = sites[filling == 0]
        if not self.is_bulk and self.normal is None and len(empty):
            full = np.bincount(box.pairs(sites, sites, self.reach)[0]).max() - 1
            around = np.bincount(box.pairs(empty, x, self.reach)[0], minlength=len(empty))
            empty = empty[around >= ENCLOSED * full]
        extra = np.repeat(sites, np.maximum(filling - 1, 0), axis=0)
        return {"vacancies": empty, "interstitials": extra, "adatoms": adatoms}

    def order(self, frame: tracks.Snapshot) -> dict[str, float]:
        """Warren and Cowley's parameter of the first shell, for each pair of elements: 0 at random,
        and negative where they are neighbours more often.
        """
        names, x = self.names[frame.types - 1][frame.mobile], frame.x[frame.mobile]
        common = [name for name in dict.fromkeys(self.names.tolist()) if (names == name).sum() > 1]
        if len(common) < 2:
            return {}
        first, second = self.box.pairs(
            x, x, 1.08 * self.box.spacing if self._is_bcc() else self.reach
        )
        own, other = names[first[first != second]], names[second[first != second]]
        return {
            f"order_{a}_{b}".replace(" ", "_"): 1
            - ((own == a) & (other == b)).sum() / max(1, (own == a).sum()) / (names == b).mean()
            for a, b in itertools.combinations(common, 2)
        }

    def _is_bcc(self) -> bool:
        x = self.first.x
        return bool(np.median(np.bincount(self.box.pairs(x[:500], x, self.reach)[0])) == 15)

    def _sites_under(self, frame: tracks.Snapshot, x: ndarray) -> ndarray | None:
        """The lattice drifts, and a free body's turns."""
        if self.sites is None or not frame.mobile.all():
            return self.sites
        if not self.is_bulk and self.normal is None:
            return lattice.sites(self.box, x)
        sites = self.sites + np.median(frame.x - self.first.x, 0)
        if self.normal is not None:
            return sites
        offsets = self.box.nearest(x[:: 1 + len(x) // 500], sites, self.box.spacing)[1]
        return sites + np.median(offsets, 0)

    def _faces(self, first: tracks.Snapshot) -> tuple[float, float]:
        """Just beyond the outermost layers that are at least half full."""
        heights, spacing = np.sort(first.x @ self.normal), self.box.spacing
        low, high = (np.searchsorted(heights, heights + by * spacing) for by in (-0.15, 0.15))
        full = heights[high - low >= 0.5 * (high - low).max()]
        return full[0] - 0.35 * spacing, full[-1] + 0.35 * spacing

    def _is_on_top(self, x: ndarray) -> ndarray:
        if self.normal is None:
            return np.zeros(len(x), bool)
        heights = x @ self.normal
        if self.first.mobile.all():
            heights = heights - np.median(heights[: len(self.first.x)] - self.first.x @ self.normal)
        return (heights < self.faces[0]) | (heights > self.faces[1])

    def _sizes(self, points: ndarray) -> ndarray:
        if not len(points):
            return np.zeros(0)
        pairs = self.box.pairs(points, points, self.reach)
        graph = sparse.coo_matrix((np.ones(len(pairs[0])), pairs), (len(points),) * 2)
        return np.bincount(connected_components(graph, directed=False)[1])

"""The defects of a state, by the sites of the crystal that they lie in."""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyamd.analysis import tracks
from pyamd.analysis.results import Results
from pyamd.common.structure import MOVED, lengths
from pyamd.theory.lattice import Lattice

NEIGHBOURS = 1.25  # in bond lengths, which takes in the second shell of bcc
ENCLOSED = 0.72  # of a site's neighbours: with so many filled, it is no part of the vacuum
LEANING = 0.45  # bond lengths from its site, beyond which an atom is an interstitial
DEFECTS = {"vacancies": "vacancy", "interstitials": "interstitial", "adatoms": "adatom"}


class Census:
    """Atoms are given to the nearest sites of the first state's lattice."""

    def __init__(self, run: Results, first: tracks.Snapshot) -> None:
        self.box = box = tracks.box_of(run)
        self.reach = NEIGHBOURS * box.spacing
        self.names = np.array(tracks.element_names(run))
        axes = tracks.endless_axes(run)
        self.is_bulk = len(axes) == 3 and box.periodic.all()
        self.normal = np.cross(*axes) if len(axes) == 2 else None
        self.faces = self._faces(first) if self.normal is not None else (-math.inf, math.inf)
        self.first = first
        self.is_stirred = tracks.merged_rows(run).any()  # so no atom's way tells the drift
        inside = ~self._is_on_top(first.x)
        self.lattice = Lattice.under(box, first.x[inside], first.types[inside])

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
        return row | self._by_sublattice(frame)

    def _by_sublattice(self, frame: tracks.Snapshot) -> dict[str, float]:
        """In a compound: the vacancies on each element's sites, and the other atoms there."""
        lattice = self._lattice_under(frame, np.ones(len(frame.x), bool)) if self.is_bulk else None
        if lattice is None or not lattice.hosts.all() or not np.ptp(lattice.hosts):
            return {}
        found, hosts = lattice.defects(frame.x, frame.types), self.names[lattice.hosts - 1]
        return {
            f"{what}_on_{name}".replace(" ", "_"): (hosts[sites] == name).sum()
            for what, sites in (("vacancies", found.vacancies), ("substitutions", found.solutes))
            for name in dict.fromkeys(hosts.tolist())
        }

    def places(self, frame: tracks.Snapshot) -> dict[str, ndarray | None]:
        """Of each kind of defect. Without a lattice, only adatoms are known."""
        box, on_top = self.box, self._is_on_top(frame.x)
        x, adatoms, inside = frame.x[~on_top], frame.x[on_top], ~on_top
        if not self.is_bulk and self.normal is None:  # a particle or a wire
            crowds = np.bincount(box.pairs(x, x, self.reach)[0]) - 1
            loose = crowds <= 0.42 * np.quantile(crowds, 0.9)
            x, adatoms, inside = x[~loose], x[loose], ~loose
        if (lattice := self._lattice_under(frame, inside)) is None:
            return {"vacancies": None, "interstitials": None, "adatoms": adatoms}
        found, sites = lattice.defects(x, frame.types[inside]), lattice.sites
        empty = sites[found.vacancies]
        if not self.is_bulk and self.normal is None and len(empty):
            full = np.bincount(box.pairs(sites, sites, self.reach)[0]).max() - 1
            around = np.bincount(box.pairs(empty, x, self.reach)[0], minlength=len(empty))
            empty = empty[around >= ENCLOSED * full]
        return {"vacancies": empty, "interstitials": sites[found.interstitials], "adatoms": adatoms}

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

    def stretch(self, before: tracks.Snapshot, after: tracks.Snapshot) -> float:
        """The length of an event from site to site, over that between its relaxed positions. An
        atom beside a vacancy has already leant toward it. 1 where the atoms are in no sites.
        """
        box, least = self.box, MOVED * self.box.spacing
        if len(before.x) != len(after.x) or not box.periodic.any():
            return 1.0
        step = tracks.step_without_drift(before, after.x, True, least)
        movers, offsets = lengths(step) > least, []
        for frame in (before, after):
            if (lattice := self._lattice_under(frame, np.ones(len(step), bool))) is None:
                return 1.0
            away = lattice.place(frame.x[movers])[1]
            is_on_site = lengths(away) < LEANING * box.spacing
            offsets.append(away[is_on_site].sum(0))
        relaxed = lengths(net := step[movers].sum(0))
        return float(lengths(net + offsets[0] - offsets[1]) / relaxed) if relaxed > least else 1.0

    def _is_bcc(self) -> bool:
        x = self.first.x
        return bool(np.median(np.bincount(self.box.pairs(x[:500], x, self.reach)[0])) == 15)

    def _lattice_under(self, frame: tracks.Snapshot, inside: ndarray) -> Lattice | None:
        """The lattice drifts, and a free body's turns."""
        if self.lattice is None or not frame.mobile.all():
            return self.lattice
        if self.is_stirred:
            return self.lattice.anchored(frame.x)
        if not self.is_bulk and self.normal is None:
            return Lattice.under(self.box, frame.x[inside], frame.types[inside])
        drift = np.median(frame.x[: len(self.first.x)] - self.first.x, 0)
        moved = replace(self.lattice, sites=self.lattice.sites + drift)
        return moved.following(frame.x) if self.is_bulk else moved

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

"""Diffusion coefficients from the displacements in a run's own walk."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy import ndarray

from pyamd.analysis import tables, tracks
from pyamd.analysis.results import Results
from pyamd.common.structure import MOVED, lengths
from pyamd.common.units import UNITS
from pyamd.theory.diffusion import BATCHES, Track
from pyamd.theory.lattice import IN_A_DEFECT, Lattice
from pyamd.theory.rates import clustering_variance, disorder_factor, rate_interval

MOST_POINTS, MOST_POSITIONS = 4096, 4e6
AGEING = 10.0  # kT by which the energy must fall: a defect's own fluctuations are smaller
STEADY = 0.6  # of the batches, over which a solute's hops must be spread to give its D
TOO_SHORT = "an upper bound: the run is too short to show diffusion"
TOO_RARE = "an upper bound: the defect has met its atoms too seldom"


def _unknown() -> ndarray:
    return np.full((3, 3), math.nan)


@dataclass(frozen=True)
class Estimate:
    """The two errors of the value are relative standard ones."""

    value: float
    sampling_error: float
    model_error: float
    note: str
    tensor: ndarray = field(default_factory=_unknown)
    tensor_errors: ndarray = field(default_factory=_unknown)
    bound: bool = False
    curve: tuple[tuple[int, float, float], ...] = ()  # a lag in events, its D and that one's error

    @property
    def error(self) -> float:
        return math.hypot(self.sampling_error, self.model_error)


def fall_of_energy(run: Results) -> tuple[float, int]:
    """How far it has drifted, and the events before it settled, at most half; or two zeros."""
    counts, summary = tracks.counts(run), run.summary
    if len(run.events) < 2 * BATCHES or summary.get("impacts"):
        return 0.0, 0
    rows = tracks.nearest_rows(counts, np.linspace(1, counts[-1], len(run.events)))
    energies = run.events["energy"].to_numpy(float)[rows - 1]
    late = energies[len(energies) // 2 :]
    excess = np.array([each.mean() for each in np.array_split(energies, BATCHES)]) - late.mean()
    kt = UNITS[summary["units"]].boltzmann * summary["temperature"]
    if not excess[0] > max(AGEING * kt, 3 * late.std()):
        return 0.0, 0
    settled = min(int(np.argmax(excess < late.std())), BATCHES // 2)
    return float(excess[0] - excess[-1]), int(counts[-1]) * settled // BATCHES


@dataclass(frozen=True, eq=False)
class Walk:
    """The part of a run after its energy has settled."""

    run: Results
    stride: int  # events between the points of x
    x: ndarray  # of the atoms that have hopped, from their starts
    names: ndarray  # of those
    counts: dict[str, int]  # of each element's mobile atoms
    dimensions: int
    events: int
    time: float
    clustering: float  # the relative variance of that time, beyond Poisson's
    group: ndarray  # the symmetries of a tensor
    carried: set[str]  # solutes among the atoms that a defect moves

    @classmethod
    def of(cls, run: Results) -> "Walk":
        if "walk" not in run.derived:
            first, axes = next(tracks.snapshots(run, [0])), tracks.endless_axes(run)
            names, stored = (
                np.array(tracks.element_names(run))[first.types - 1],
                tracks.stored_events(run),
            )
            events = tracks.counts(run)
            start = int(stored[events[stored] <= fall_of_energy(run)[1]][-1])
            stride, atoms, x = _track(run, stored, start)
            counts = {
                e: int((names[first.mobile] == e).sum())
                for e in dict.fromkeys(names[first.mobile].tolist())
            }
            time = (run.summary["time"] or math.nan) - (
                run.events["time"][start - 1] if start else 0
            )
            run.derived["walk"] = cls(
                *(run, stride, x @ axes.T @ axes, names[atoms], counts, len(axes)),
                *(
                    int(events[-1] - events[start]),
                    time,
                    _clustering(run),
                    _point_group(run, first),
                ),
                _carried(run, first, names, atoms),
            )
        return run.derived["walk"]

    @cached_property
    def spacing(self) -> float:
        return self.run.summary["system"]["bond_length"]

    def track(self, atoms: ndarray | slice, *, is_summed: bool) -> Track:
        return Track(self.x[:, atoms], MOVED * self.spacing, self.dimensions, is_summed=is_summed)

    def variances(self, what: str) -> tuple[float, float]:
        """Relative: of the time that the events took, and of the model."""
        summary, timing = self.run.summary, 1 / max(1, self.events) + self.clustering
        if parts := summary.get("budget", {}).get(what):
            model = sum(variance for part, variance in parts.items() if part != "sampling")
            return max(timing, summary["budget"]["net"].get("sampling", 0.0)), model
        return timing, summary.get("rate_model_variance") or 0.0

    def scale(self, what: str) -> float:
        """From the growth of a square in one stride to a D."""
        factor = tables.clock_factor(self.run.summary, what) / (2 * self.dimensions)
        return factor * self.events / self.time / self.stride

    def estimate(self, what: str) -> Estimate:
        """For each of an element's atoms, or "net" for the sum of all."""
        count, (timing, model) = self.counts.get(what), self.variances(what)
        track = self.track(self.names == what if count else slice(None), is_summed=not count)
        if len(track.slopes) < 2 or not track.square or self._is_seldom_met(what, track):
            return self._bound(what, track, math.sqrt(model))
        scale, (slope, bound) = self.scale(what) / (count or 1), track.plateau(timing)
        curve = tuple((e.lag * self.stride, scale * e.value, scale * e.error) for e in track.slopes)
        if not count and slope.value + 3 * slope.error * (not bound) < track.square:
            model += _rare_path_variance(self.run, self.events * slope.value / track.square)
        if bound:
            errors = math.sqrt(timing), math.sqrt(model)
            return Estimate(scale * slope.value, *errors, TOO_SHORT, bound=True, curve=curve)
        errors = math.sqrt((slope.error / slope.value) ** 2 + timing), math.sqrt(model)
        note = f"from the mean-square displacement over {slope.lag * self.stride:,} events"
        tensor, own = (scale * self.dimensions * each for each in slope.tensor(self.group))
        own = np.sqrt(own**2 + (timing + model) * tensor**2)
        return Estimate(scale * slope.value, *errors, note, tensor, own, False, curve)

    def _is_seldom_met(self, what: str, track: Track) -> bool:
        return what in self.carried and track.active_batches < STEADY * BATCHES

    def _bound(self, what: str, track: Track, model_error: float) -> Estimate:
        """As if no hop undid another; with none at all, as if the next went one bond length. A
        solute hops in bursts, and one that has yet to come might hold the defect for good.
        """
        events, square, note = self.events, track.square / self.stride, TOO_SHORT
        if what in self.carried and events:
            square, note = max(square, self.spacing**2), TOO_RARE
        elif not square:
            note = "an upper bound: none of its atoms has moved" if events else TOO_SHORT
            events, square = 0, self.spacing**2
        rate = rate_interval(events, self.time, self.clustering)[2]
        scale = tables.clock_factor(self.run.summary, what) / (2 * self.dimensions)
        value = scale * rate * square / self.counts.get(what, 1)
        return Estimate(value, 0.0, model_error, note, bound=True)


def _track(run: Results, stored: ndarray, start: int) -> tuple[int, ndarray, ndarray]:
    """A stride of events, the atoms that have hopped, and where those are after each stride."""
    system, is_merged = run.summary["system"], tracks.merged_rows(run).any()
    hoppers = min(system["mobile_atoms"], 1 + run.events["n_moved"].sum())
    most = int(np.clip(MOST_POSITIONS / hoppers, 128, MOST_POINTS))
    counts, is_periodic = tracks.counts(run), any(system["periodic"])
    stride = 2 ** int(counts[stored[-1]] // most).bit_length()
    if (coarsest := np.diff(counts[stored]).max(initial=1)) > stride:
        stride = coarsest if is_merged else 2 ** int(coarsest - 1).bit_length()
    wanted = np.arange(-(-counts[start] // stride), counts[stored[-1]] // stride + 1) * stride
    threshold = MOVED * system["bond_length"]
    frames = tracks.snapshots(run, tracks.nearest_rows(counts, wanted).tolist())
    first = last = next(frames)
    way, ways = np.zeros(first.x.shape), []
    hopped, moved = np.zeros(len(way), bool), np.zeros(0, int)
    for frame in frames:
        way = way + tracks.step_without_drift(
            last, frame.x, is_periodic, threshold, most_stay=not is_merged
        )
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
    return clustering_variance(tracks.counts(run)[marks], moments, disorder)


def _carried(run: Results, first: tracks.Snapshot, names: ndarray, moved: ndarray) -> set[str]:
    """A dopant on another sublattice is none of them."""
    solutes = {
        name
        for name in set(names.tolist())
        if (names[first.mobile] == name).sum() <= IN_A_DEFECT < (names[moved] != name).sum()
    }
    if solutes and (lattice := Lattice.under(tracks.box_of(run), first.x, first.types)):
        hosts = lattice.hosts[lattice.place(first.x)[0]]
        return solutes & set(names[np.isin(hosts, hosts[moved])].tolist())
    return solutes


def _point_group(run: Results, first: tracks.Snapshot) -> ndarray:
    """Of a crystal that has only a point defect or two, and that nothing pulls on."""
    box, summary = tracks.box_of(run), run.summary
    is_pulled = summary["system"]["kept_fixes"] or summary["settings"].get("strain_rate")
    if (
        box.endless(first.x).all()
        and not is_pulled
        and not summary["system"].get("partly_frozen_atoms")
    ):
        lattice = Lattice.under(box, first.x, first.types)
        if lattice and lattice.defects(first.x, first.types).are_dilute:
            return lattice.point_group
    return np.eye(3)[None]


def _rare_path_variance(run: Results, carrying: float) -> float:
    """Under flicker so many events carry D, and their paths may be the least well known."""
    if "rate_error" not in (paths := tables.paths(run)):
        return 0.0
    return float(max(paths["rate_error"][paths["taken"] > 0.2 * carrying], default=0.0)) ** 2

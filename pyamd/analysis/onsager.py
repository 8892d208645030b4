"""The Onsager matrix of the elements that move, and the conductivity and drag that follow from it.

    L_ab = ⟨ΔR_a·ΔR_b⟩ / 2dt,    σ = Σ q_a q_b L_ab / VkT,

where ΔR_a sums the displacements of element a.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.constants import elementary_charge

from pyamd.analysis import tracks, transport
from pyamd.analysis.results import Results, first_state
from pyamd.analysis.walk import Walk
from pyamd.common.errors import InputError
from pyamd.common.options import charges_given
from pyamd.common.units import UNITS
from pyamd.theory.lattice import IN_A_DEFECT

COLUMNS = ["a", "b", "value", "low", "high"]


@dataclass(frozen=True)
class Onsager:
    elements: list[str]
    values: ndarray
    covariance: ndarray  # of the flattened values
    is_known: bool = True  # otherwise the run is too short, and the diagonal holds upper bounds

    def sum(self, weights: ndarray) -> tuple[float, float]:
        """Of the values with those weights, and its standard error."""
        flat = weights.ravel()
        return float(flat @ self.values.ravel()), math.sqrt(max(0.0, flat @ self.covariance @ flat))


def matrix(run: Results) -> Onsager:
    if reason := transport.why_none(run):
        raise InputError(reason)
    if "onsager" not in run.derived:
        walk, solved = Walk.of(run), run.summary.get("closed_set", {}).get("onsager")
        run.derived["onsager"] = (
            Onsager(
                solved["elements"],
                np.array(solved["traces"]) / walk.dimensions,
                np.array(solved["covariance"]) / walk.dimensions**2,
            )
            if solved
            else _from_walk(walk)
        )
    return run.derived["onsager"]


def _from_walk(walk: Walk) -> Onsager:
    """At the longest lag that any element needs. The covariance is that of Gaussian sums."""
    elements, (timing, model) = sorted(set(walk.names.tolist())), walk.variances("net")
    sums = [walk.track(walk.names == name, is_summed=True) for name in elements]
    net, count = walk.estimate("net"), len(elements)
    if net.bound or not count:
        most = transport.interval(net.value, net.error, True)[0]
        count = len(elements := elements or list(walk.counts))
        return Onsager(elements, most * np.eye(count), np.zeros((count**2,) * 2), is_known=False)
    plateaus = [each.plateau(timing) for each in (*sums, walk.track(slice(None), is_summed=True))]
    place = max(slope.lag for slope, is_bound in plateaus if not is_bound).bit_length() - 1
    own = np.array([each.slopes[place].value for each in sums])
    values, errors = np.diag(own), np.array([each.slopes[place].error for each in sums])
    for a, b in itertools.combinations(range(count), 2):
        both = walk.track(np.isin(walk.names, [elements[a], elements[b]]), is_summed=True)
        values[a, b] = values[b, a] = (both.slopes[place].value - own[a] - own[b]) / 2
    scales = np.sqrt(np.abs(own).clip(1e-300))
    spread = np.clip(values / np.outer(scales, scales), -1, 1) * np.sqrt(np.outer(errors, errors))
    np.fill_diagonal(spread, errors)
    pairs = np.einsum("ac,bd->abcd", spread, spread) + np.einsum("ad,bc->abcd", spread, spread)
    covariance = pairs.reshape(count**2, -1) / 2 + (timing + model) * np.outer(values, values)
    scale = walk.scale("net")
    return Onsager(elements, scale * values, scale**2 * covariance)


def onsager(run: Results) -> pd.DataFrame:
    """A row for each ordered pair of the mobile elements. One that never moves has zeros."""
    found, rows = matrix(run), list[tuple]()
    for a, b in itertools.product(Walk.of(run).counts, repeat=2):
        value, error = found.sum(np.outer(*(np.isin(found.elements, e) for e in (a, b))) * 1.0)
        if not found.is_known:
            rows.append(
                (a, b, math.nan, 0.0 if a == b else math.nan, value if a == b else math.nan)
            )
        elif a == b and value > 2 * error:
            rows.append((a, b, *transport.interval(value, error / value, False)))
        else:
            rows.append((a, b, value, *(value + e * transport.WIDTH * error for e in (-1, 1))))
    return pd.DataFrame(rows, columns=COLUMNS)


def drag_ratios(run: Results) -> dict[str, tuple[float, float]]:
    """L_sv / L_ss of each solute that a vacancy moves, with its standard error. The vacancy's
    displacement is minus that of all atoms.
    """
    found, walk, ratios = matrix(run), Walk.of(run), {}
    if not run.summary.get("closed_set", {}).get("pair", {}).get("free_share"):
        return {}
    for place, name in enumerate(found.elements):
        if walk.counts[name] <= IN_A_DEFECT and (own := found.values[place, place]) > 0:
            ratio, weights = -found.values[place].sum() / own, np.zeros(found.values.shape)
            weights[place] = -1 / own
            weights[place, place] -= ratio / own
            ratios[name] = float(ratio), found.sum(weights)[1]
    return ratios


def charges(run: Results) -> dict[str, float]:
    """By element: the user's, the model's, or a crystal file's oxidation states."""
    atoms, types = first_state(run), next(tracks.snapshots(run, [0])).types
    names, own = np.array(tracks.element_names(run))[types - 1], atoms.get_initial_charges()
    own = own if own.any() else atoms.arrays.get("oxidation_state", own)
    found = {name: float(own[names == name].mean()) for name in dict.fromkeys(names.tolist())}
    return found | charges_given(run.summary["settings"].get("charge") or ())


def is_conductor(run: Results) -> bool:
    is_solid = tracks.box_of(run).endless(first_state(run).positions).all()
    return bool(is_solid and any(map(charges(run).get, matrix(run).elements)))


def conductivity(run: Results) -> dict[str, float]:
    """In S/m, or in reduced units. After too short a run it is an upper bound, and `low` is 0."""
    found, own, box = matrix(run), charges(run), tracks.box_of(run)
    if not any(own.values()):
        raise InputError("the atoms have no charges: give them to the run, as in --charge Li=1")
    if not box.endless(first_state(run).positions).all():
        raise InputError("a conductivity needs a solid that fills its periodic cell")
    units, q = UNITS[run.summary["units"]], np.array([own[name] for name in found.elements])
    scale = 1 / (abs(np.linalg.det(box.cell)) * units.boltzmann * run.summary["temperature"])
    if units.seconds:
        scale *= elementary_charge * units.typical_energy * 1e10 / units.seconds
    value, error = found.sum(np.outer(q, q))
    if is_bound := not (found.is_known and value > 2 * error):
        net = transport.estimates(run)["net"]
        value = max(value + 3 * error, max(e**2 for e in own.values()) * net.value * net.bound)
    counts, tracers = Walk.of(run).counts, transport.estimates(run)
    free = sum(own[e] ** 2 * counts[e] * tracers[e].value for e in counts if not tracers[e].bound)
    ends = transport.interval(scale * value, error / (value or 1), is_bound)
    haven = free / value if free and not is_bound else math.nan
    names = "conductivity", "low", "high", "haven_ratio"
    return dict(zip(names, map(float, (*ends, haven)), strict=True))

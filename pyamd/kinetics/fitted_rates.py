"""One consistent set of rates for a catalogue, from its harmonic rates and its counts.

A path's rate is its harmonic one times exp(c + a - b): c is common to all, a belongs to the saddle
and so to the reverse path too, and b to the state. Any such set keeps detailed balance. The
factors are the most probable ones, given the counts and a prior for each. That is normal
with long tails, as a flat well can put harmonic theory off by a factor of ten.
"""

import math
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import lsqr, splu

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.kinds import Kind, Place
from pyamd.common.structure import Move
from pyamd.saddles.paths import Path
from pyamd.theory import tad
from pyamd.theory.harmonic import harmonic_rate

COMMON, SADDLE, STATE = 0.5, 0.45, 0.2  # the priors' widths
TAILS = 2.0  # widths, beyond which a prior falls only as a power
UNKNOWN = 3.0  # for a path with no prefactor, whose own count is all that there is


def end_of(catalogue: Catalogue, kind: Kind, move: Move) -> Place | None:
    return catalogue.find(replace(kind.state, x=move.applied_to(kind.state.x)))


def has_rate(path: Path) -> bool:
    return path.barrier > 0 and (path.prefactor > 0 or path.sightings > 0)


def reverses(catalogue: Catalogue) -> dict[Path, Path]:
    """Adds those that are missing from a kind with other exits."""
    found = {}
    for kind, path in catalogue.paths():
        move = path.images[0]
        place = end_of(catalogue, kind, move) if path.verified and path.prefactor > 0 else None
        if place is None or not any(map(has_rate, place.kind.paths)):
            continue
        back = place.mapping.backward(Move(move.atoms, -move.vectors))
        barrier = path.barrier - path.energy_change
        spacing = kind.state.structure.spacing
        known = [
            other
            for other in place.kind.paths
            if any(back.resembles(each, spacing) for each in other.images)
        ]
        if not known:
            known = [new := catalogue.add_path(place.kind, back)]
            new.barrier, new.prefactor, new.verified = barrier, path.prefactor, True
            new.energy_change, found[new] = -path.energy_change, path
        found[path] = min(
            known, key=lambda other: np.nan_to_num(abs(other.barrier - barrier), nan=math.inf)
        )
    return found


class FittedRates:
    def __init__(self, catalogue: Catalogue, boltzmann: float, temperature: float) -> None:
        backward = reverses(catalogue)
        prefactors = _balanced_prefactors(catalogue, backward)
        rated = [(kind, path) for kind, path in catalogue.paths() if has_rate(path)]
        self._rows = {path: row for row, (_, path) in enumerate(rated)}
        self._design, widths = _design(rated, backward)
        seen, exposures = np.zeros((2, len(rated)))
        for row, (kind, path) in enumerate(rated):
            harmonic = harmonic_rate(
                prefactors.get(path, path.prefactor), path.barrier, boltzmann * kind.temperature
            )
            exposures[row] = kind.exposure
            seen[row] = (
                len(path.images) * harmonic if harmonic >= 0 else path.sightings / kind.exposure
            )
        logs = self._fit(np.array([path.sightings for _, path in rated]), seen * exposures, widths)
        self.rates, self._anharmonic = {}, np.zeros(len(rated))
        for row, (kind, path) in enumerate(rated):
            kts = boltzmann * temperature, boltzmann * kind.temperature
            self.rates[path] = tad.cold_rate(
                seen[row] * math.exp(logs[row]), 1.0, path.barrier, *kts
            )
            self._anharmonic[row] = tad.anharmonic_error(logs[row], *kts)

    def variance(self, weights: dict[Path, float]) -> float:
        """Of the sum of the logarithms of the rates, so weighted."""
        vector = np.zeros(len(self._rows))
        vector[[self._rows[path] for path in weights]] = list(weights.values())
        gradient = self._design.T @ vector
        return float(gradient @ self._curvature.solve(gradient) + (vector @ self._anharmonic) ** 2)

    def covariance(self, paths: list[Path]) -> ndarray:
        """Of the logarithms of their rates."""
        rows = [self._rows[path] for path in paths]
        design, anharmonic = self._design[rows].toarray(), self._anharmonic[rows]
        return design @ self._curvature.solve(design.T) + np.outer(anharmonic, anharmonic)

    def _fit(self, counts: ndarray, expected: ndarray, priors: ndarray) -> ndarray:
        """Newton's method on the Poisson likelihood and the prior, in short steps."""
        design, factors = self._design, np.zeros(len(priors))
        for _ in range(200):
            widths = np.maximum(priors, np.abs(factors) / TAILS)
            means = expected * np.exp(design @ factors)
            curvature = design.T @ sparse.diags(means) @ design + sparse.diags(widths**-2)
            self._curvature = splu(sparse.csc_matrix(curvature))
            step = self._curvature.solve(design.T @ (counts - means) - factors / widths**2)
            factors += step / max(1.0, largest := np.abs(design @ step).max())
            if largest < 1e-7:
                break
        return design @ factors


def _balanced_prefactors(catalogue: Catalogue, backward: dict[Path, Path]) -> dict[Path, float]:
    """The nearest that are each a number for the saddle over one for the state. Partial Hessians
    leave them slightly off, and a reverse that was never seen has only a guess.
    """
    kinds = {path: kind.number for kind, path in catalogue.paths()}
    paths = [path for path in backward if backward[path].prefactor > 0]
    if not paths:
        return {}
    rows = np.arange(len(paths))
    saddles = [catalogue.kinds_met + min(path.number, backward[path].number) for path in paths]
    places = np.tile(rows, 2), [kinds[path] for path in paths] + saddles
    design = sparse.csr_matrix((np.ones(2 * len(paths)), places))
    weights = np.array([1.0 if path.sightings else 0.05 for path in paths])
    logs = np.log([path.prefactor for path in paths])
    fit = lsqr(
        sparse.diags(weights) @ design, weights * logs, atol=1e-12, btol=1e-12, iter_lim=10**4
    )
    return dict(zip(paths, np.exp(design @ fit[0]).tolist(), strict=True))


def _design(
    rated: list[tuple[Kind, Path]], backward: dict[Path, Path]
) -> tuple[sparse.csr_matrix, ndarray]:
    """Which factors each path has, and the width of each factor's prior."""
    columns: dict[tuple[float, int], int] = {}
    entries = []
    for row, (kind, path) in enumerate(rated):
        saddle = min(path.number, backward.get(path, path).number)
        own = [(COMMON, 0), (SADDLE, saddle), (STATE, kind.number)]
        for factor in own if path.prefactor > 0 else [(UNKNOWN, path.number)]:
            entries.append((row, columns.setdefault(factor, len(columns))))
    matrix = sparse.csr_matrix((np.ones(len(entries)), tuple(np.transpose(entries))))
    return matrix, np.array([width for width, _ in columns])

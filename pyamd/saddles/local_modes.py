"""The Hessian of the atoms around an event, and the harmonic prefactor that it gives."""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.linalg import blas, eigh, lapack

from pyamd.common.structure import lengths
from pyamd.engine.surface import Surface

STEP = 4e-3  # of the differences, in bond lengths: long enough to pass over a table's knots
SOFTEST = 4  # modes that are scanned
UNBOUND = 0.1  # of the `flat` stiffness


class Rows:
    """The responses to single displacements at the last few points, where calls are costly."""

    def __init__(self) -> None:
        self._points: dict[tuple[int, float], dict[int, ndarray]] = {}

    def at(self, x: ndarray, step: float) -> dict[int, ndarray]:
        key = hash(x.tobytes()), step
        self._points[key] = self._points.pop(key, {})
        if len(self._points) > 6:
            del self._points[next(iter(self._points))]
        return self._points[key]


class Block:
    """The free coordinates of some atoms, with all others held."""

    def __init__(
        self, surface: Surface, atoms: ndarray, rows: Rows | None = None, careful: bool = False
    ) -> None:
        """A `careful` one takes its differences on both sides, as a flat surface needs."""
        self.careful, self.rows = careful, rows
        self.step = surface.difference_step(0.1 * STEP)
        structure = surface.structure
        self.surface = surface
        self.atoms = atoms
        self.free = structure.free[atoms].ravel()
        self.coordinates = (3 * atoms[:, None] + np.arange(3)).ravel()[self.free]
        self.roots = np.sqrt(structure.masses[self.coordinates // 3])
        # A well's floor may be so flat that a quench stops on a hump in it. This stiffness stands
        # for such a mode, and the scan of the softest modes shows how far off that is.
        self.flat = 3 * surface.model.units.typical_energy / structure.spacing**2
        self._is_whole = len(atoms) == structure.mobile.sum()

    def hessian(self, x: ndarray) -> ndarray:
        """Rigid motions get a stiffness, which cancels in any ratio of determinants."""
        surface, structure = self.surface, self.surface.structure
        matrix = surface.eam_hessian(x, self.atoms, STEP * structure.spacing)
        if matrix is None:
            matrix = self.by_differences(x, 1)
            if self.careful or self.step > STEP * structure.spacing:
                matrix = (matrix + self.by_differences(x, -1)) / 2
        elif not self.free.all():
            matrix = matrix[np.ix_(self.free, self.free)]
        if self._is_whole and not structure.anchored:
            rigid = structure.rigid_modes(x, np.sqrt(structure.masses))[:, self.coordinates]
            rigid = rigid * self.roots / self.roots.mean()
            matrix += (
                30 * surface.model.units.typical_energy / structure.spacing**2 * rigid.T @ rigid
            )
        return matrix

    def by_differences(self, x: ndarray, side: int) -> ndarray:
        if self.surface.model.is_rough:
            # Cusps lie where a minimum's symmetry puts the atoms. Warm ones are never there.
            shake = np.random.default_rng(0).normal(0, self.step, x.shape)
            x = x + side * shake * self.surface.structure.free
        step, moved, rows = side * self.step, x.copy(), []
        known = self.rows.at(x, step) if self.rows else {}
        forces = known[-1] = known[-1] if known else self.surface.evaluate(x)[1]
        for place in self.coordinates.tolist():
            if (response := known.get(place)) is None:
                moved.flat[place] += step
                response = forces - self.surface.evaluate(moved)[1]
                moved.flat[place] = x.flat[place]
                if self.rows:
                    known[place] = response
            rows.append(response.take(self.coordinates))
        return (np.array(rows) + np.transpose(rows)) / (2 * step)

    def at_minimum(self, x: ndarray) -> float:
        """The logarithm of the determinant of the Hessian; NaN if it is no minimum."""
        if not math.isnan(logarithm := _cholesky(self.hessian(x))[1]):
            return logarithm
        values = eigh(self.hessian(x), eigvals_only=True)
        if values[0] < -self.flat:
            return math.nan
        return float(np.log(np.where(values > 0, values, self.flat)).sum())

    def at_saddle(self, x: ndarray, guess: ndarray) -> "Pass | None":
        """None unless exactly one mode is unstable. The guess is a direction near that mode."""
        matrix = self._confined(self.hessian(x), guess)
        square, mode = _lowest(matrix, self.roots, guess.take(self.coordinates) * self.roots)
        if not square < 0:
            return None
        # Turning one mode over is a change of rank one, so it cannot hide a second unstable mode.
        push = mode * self.roots * math.sqrt(-2 * square)
        turned = blas.dsyr(1.0, push, lower=True, a=matrix.T, overwrite_a=True).T
        factor, logarithm = _cholesky(turned)
        if math.isnan(logarithm):
            return None
        ratio = (
            push @ lapack.dpotrs(factor, push, lower=True)[0] - 1
        )  # by the matrix determinant lemma
        if not ratio > 0:
            return None
        direction = np.zeros(x.shape)
        direction.flat[self.coordinates] = mode / self.roots
        return Pass(logarithm + math.log(ratio / -square), direction / np.linalg.norm(direction))

    def _confined(self, matrix: ndarray, guess: ndarray) -> ndarray:
        """An atom that desorbs feels nothing at its saddle, where harmonic theory would give it
        room without end. Sideways it has about the area of its site.
        """
        own = np.flatnonzero(self.coordinates // 3 == lengths(guess).argmax())
        block, way = np.ix_(own, own), guess.take(self.coordinates[own])
        if len(own) and np.abs(matrix[block]).max() < (least := UNBOUND * self.flat):
            matrix[block] += least * (np.eye(len(own)) - np.outer(way, way) / (way @ way))
        return matrix

    def softness(self, x: ndarray, kt: float, unstable: int) -> float:
        """The logarithm of the partition function over the harmonic one, from the softest modes.
        Each is scanned alone, so this is only a measure of how far harmonic theory is off.
        """
        surface, total = self.surface, 0.0
        values, modes = eigh(
            self.hessian(x), subset_by_index=(0, min(len(self.roots), unstable + SOFTEST) - 1)
        )
        bottom, way = surface.evaluate(x)[0], np.zeros(x.shape)
        rigid = surface.structure.rigid_modes(x) if self._is_whole else np.zeros((0, x.size))
        for value, mode in zip(values[unstable:], modes.T[unstable:], strict=True):
            way.flat[self.coordinates] = mode
            if value <= -self.flat or np.linalg.norm(rigid @ way.ravel()) > 0.5:
                continue
            width = math.sqrt(kt / (value if value > 0 else self.flat))
            step, weight = (
                min(0.8 * width, 0.05 * surface.structure.spacing / lengths(way).max()),
                1.0,
            )
            for side in (step, -step):
                last = 0.0
                for k in range(1, 15):
                    there = x + k * side * way
                    rise = surface.rise([x, there], surface.evaluate(there)[0] - bottom) / kt
                    if not last - 0.5 < rise < 6:  # over a ridge, or out of reach
                        break
                    weight, last = weight + math.exp(-rise), max(last, rise)
            total += math.log(weight * step / (width * math.sqrt(2 * math.pi)))
        return total

    def prefactor(self, at_minimum: float, saddle: "Pass") -> float:
        """Vineyard's. The masses cancel but for the one in the unstable mode's frequency."""
        inertia = self.surface.model.units.mvv2e
        return math.exp(0.5 * (at_minimum - saddle.stable)) / (2 * math.pi * math.sqrt(inertia))


@dataclass(frozen=True)
class Pass:
    stable: float  # the logarithm of |determinant| over the unstable mode's squared frequency
    mode: ndarray


def _cholesky(matrix: ndarray) -> tuple[ndarray, float]:
    """It reads the upper triangle, which is LAPACK's lower one and twice as fast."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    return factor, math.nan if failed else 2 * float(np.log(factor.diagonal()).sum())


def _lowest(matrix: ndarray, roots: ndarray, guess: ndarray) -> tuple[float, ndarray]:
    """The lowest squared frequency and its mass-weighted mode, by Lanczos's method."""
    size = min(len(guess), 25 if np.ptp(roots) < roots.min() else 50)
    basis, products = np.zeros((2, size, len(guess)))
    vector = guess
    for k in range(size):
        before = np.linalg.norm(vector)
        for _ in range(2):  # once more, against rounding
            vector = vector - (basis[:k] @ vector) @ basis[:k]
        # All modes that the guess touches are spanned. What is left would repeat one of them.
        if (left := np.linalg.norm(vector)) <= 1e-10 * before:
            break
        basis[k] = vector / left
        vector = products[k] = matrix @ (basis[k] / roots) / roots
    values, vectors = np.linalg.eigh(basis @ products.T)
    return float(values[0]), vectors[:, 0] @ basis

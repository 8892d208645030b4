"""The Hessian of the atoms around an event, and the harmonic prefactor that it gives.

Vineyard (1957): ν = Π ν_i(minimum) / Π' ν_i(saddle), where Π' leaves out the unstable mode. The
products are determinants, so a Cholesky factor at each point is enough.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.linalg import blas, eigh, lapack, null_space

from pyamd.common.parameters import HESSIAN
from pyamd.common.structure import lengths
from pyamd.common.units import Units
from pyamd.engine.surface import Surface
from pyamd.states import regions
from pyamd.states.curvature import lanczos

BATCH = 48  # columns
Columns = dict[int, ndarray]  # the change of all forces, by the coordinate that was displaced


@dataclass(frozen=True)
class SaddleModes:
    log_stable: float  # of |determinant| over the unstable mode's squared frequency
    unstable: ndarray

    def normal(self, masses: ndarray, outward: ndarray) -> ndarray:
        """Of the mass-weighted plane through the saddle."""
        normal = self.unstable * masses[:, None]
        return normal * np.sign(np.vdot(normal, outward)) / np.linalg.norm(normal)


@dataclass(frozen=True)
class Spectrum:
    """A prefactor from two difference steps, and the lowest eigenvalues behind it."""

    by_short_step: float
    by_long_step: float
    at_minimum: ndarray
    at_saddle: ndarray
    crossing: ndarray  # the normal of the mass-weighted plane through the saddle
    atoms: int

    @classmethod
    def of_prefactor(cls, prefactor: float, crossing: ndarray) -> "Spectrum":
        return cls(prefactor, prefactor, np.zeros(0), np.zeros(0), crossing, 0)

    @property
    def depends_on_step(self) -> bool:
        return not abs(self.by_long_step / self.by_short_step - 1) < 0.1

    @property
    def prefactor(self) -> float:
        """Where the steps disagree, the long one feels less of the kink, as a warm atom does."""
        return self.by_long_step if self.depends_on_step else self.by_short_step

    def step_warning(self, units: Units) -> str:
        short, long = units.show_rate(self.by_short_step), units.show_rate(self.by_long_step)
        return (
            f"The prefactor depends on the difference step: it is {long}, but {short} with a ten "
            "times shorter one. A pair of atoms lies on a kink of the potential, often at its "
            "cutoff."
        )


def atoms_around(surface: Surface, x: ndarray, movers: ndarray, least: float = 0) -> ndarray:
    """The mobile ones that a Hessian takes in. At a fixed volume the far atoms are squeezed, which
    can lower a prefactor by a quarter, so a system that is hardly larger is taken whole.
    """
    effort, mobile = surface.model.effort, np.flatnonzero(surface.structure.mobile)
    count = int(min(effort.most_hessian_atoms, max(least, effort.hessian_atoms + 6 * len(movers))))
    if len(mobile) <= 1.3 * count:
        return mobile
    distance = regions.distance_to(surface.structure, x[mobile], x[movers[:100]])
    return np.sort(mobile[np.argsort(distance, kind="stable")[:count]])


def spectrum(
    surface: Surface, minimum: ndarray, saddle: ndarray, atoms: ndarray, unstable: ndarray
) -> Spectrum:
    """`unstable` is a direction near that mode."""
    is_checked = len(atoms) <= surface.model.effort.two_step_atoms
    steps = (HESSIAN.short_step, HESSIAN.long_step)[: 1 + is_checked]
    prefactors = []
    for step in {surface.difference_step(each): each for each in steps[::-1]}.values():
        pair = [Hessian(surface, x, atoms, step, central=is_checked) for x in (minimum, saddle)]
        modes = pair[1].saddle_modes(unstable)
        prefactors.append(pair[0].prefactor(modes))
        unstable = modes.unstable if modes else unstable
    lowest = [each.lowest_eigenvalues(4) for each in pair]
    crossing = SaddleModes(0.0, unstable).normal(surface.structure.masses, saddle - minimum)
    return Spectrum(prefactors[-1], prefactors[0], lowest[0], lowest[1], crossing, len(atoms))


class Hessian:
    """At one point, of the free coordinates of some atoms, with all others held."""

    def __init__(
        self,
        surface: Surface,
        x: ndarray,
        atoms: ndarray,
        step: float | None = None,
        *,
        central: bool = False,
        columns: Columns | None = None,
    ) -> None:
        """With no `step`, in bond lengths, a fast EAM style gives it from its tables. A flat
        surface needs `central` differences. `columns` keeps differences for reuse.
        """
        structure, units = surface.structure, surface.model.units
        self.surface, self.x, self.atoms = surface, x, atoms
        self.free = structure.free[atoms].ravel()
        self.coordinates = (3 * atoms[:, None] + np.arange(3)).ravel()[self.free]
        self.roots = np.sqrt(structure.masses[self.coordinates // 3])
        self.flat = HESSIAN.flat * units.typical_energy / structure.spacing**2
        self._has_rigid_modes = len(atoms) == structure.mobile.sum() and not structure.anchored

        matrix = (
            None if step else surface.eam_hessian(x, atoms, HESSIAN.long_step * structure.spacing)
        )
        if matrix is None:
            step = surface.difference_step(step or HESSIAN.short_step)
            if central or step > HESSIAN.long_step * structure.spacing:
                matrix = (self._differences(step, columns) + self._differences(-step, columns)) / 2
            else:
                matrix = self._differences(step, columns)
        elif not self.free.all():
            matrix = matrix[np.ix_(self.free, self.free)]
        self.matrix: ndarray = matrix

    def _differences(self, step: float, columns: Columns | None) -> ndarray:
        surface, x, side = self.surface, self.x, 1 if step > 0 else -1
        if surface.model.is_rough:
            # Cusps lie where a minimum's symmetry puts the atoms. Warm ones are never there.
            shake = np.random.default_rng(0).normal(0, abs(step), x.shape)
            x = x + side * shake * surface.structure.free
        kept = slice(None) if columns is not None else self.coordinates
        known, keys = {} if columns is None else columns, (side * (self.coordinates + 1)).tolist()
        missing = [key for key in keys if key not in known]
        forces = surface.evaluate(x)[1] if missing else x
        for first in range(0, len(missing), BATCH):
            batch = missing[first : first + BATCH]
            images = np.tile(x.ravel(), (len(batch), 1))
            images[np.arange(len(batch)), np.abs(batch) - 1] += step
            changes = forces - surface.evaluate_many(images.reshape(-1, *x.shape))[1]
            known.update(zip(batch, changes.reshape(len(batch), -1)[:, kept], strict=True))
        rows = np.array([known[key] for key in keys])
        rows = rows if columns is None else rows[:, self.coordinates]
        return (rows + rows.T) / (2 * step)

    def _stiffened(self) -> ndarray:
        """A copy in which rigid motions have a stiffness, which cancels in the prefactor."""
        if not self._has_rigid_modes:
            return self.matrix.copy()
        structure = self.surface.structure
        rigid = structure.rigid_modes(self.x, np.sqrt(structure.masses))[:, self.coordinates]
        rigid = rigid * self.roots / self.roots.mean()
        return self.matrix + 10 * self.flat * rigid.T @ rigid

    def lowest_eigenvalues(self, count: int) -> ndarray:
        """Without those of the rigid motions."""
        matrix, size = self.matrix, len(self.matrix)
        if self._has_rigid_modes:
            rigid = self.surface.structure.rigid_modes(self.x)[:, self.coordinates]
            matrix, size = matrix + 1e4 * self.flat * rigid.T @ rigid, size - len(rigid)
        return eigh(matrix, eigvals_only=True, subset_by_index=(0, min(size, count) - 1))

    def inverse(self) -> ndarray:
        """In single precision, with zeros for the coordinates that are held."""
        try:
            inverse = np.linalg.inv(self._stiffened())
        except np.linalg.LinAlgError:  # as where an atom has desorbed, and feels nothing
            inverse = np.linalg.pinv(self._stiffened(), hermitian=True)
        whole = np.zeros((len(self.free),) * 2, np.float32)
        whole[np.ix_(self.free, self.free)] = inverse
        return whole

    def prefactor(self, saddle: SaddleModes | None) -> float:
        """From this minimum, or NaN if it is none. All masses cancel but the unstable mode's."""
        if saddle is None:
            return math.nan
        if math.isnan(logarithm := _cholesky(self._stiffened())[1]):
            values = eigh(self._stiffened(), eigvals_only=True)
            if values[0] < -self.flat:
                return math.nan
            logarithm = float(np.log(np.where(values > 0, values, self.flat)).sum())
        inertia = self.surface.model.units.mvv2e
        return math.exp(0.5 * (logarithm - saddle.log_stable)) / (2 * math.pi * math.sqrt(inertia))

    def saddle_modes(self, guess: ndarray) -> SaddleModes | None:
        """None unless exactly one mode is unstable. The guess is a direction near that mode."""
        matrix, roots = self._confined(self._stiffened(), guess), self.roots
        square, mode = lanczos(
            lambda vector: matrix @ (vector / roots) / roots,
            guess.take(self.coordinates) * roots,
            min(len(roots), 60),
            0.01,
            np.zeros((0, len(roots))),
        )
        if not square < 0:
            return None
        # Turning one mode over is a change of rank one, so it cannot hide a second unstable mode.
        push = mode * roots * math.sqrt(-2 * square)
        turned = blas.dsyr(1.0, push, lower=True, a=matrix.T, overwrite_a=True).T
        factor, logarithm = _cholesky(turned)
        if math.isnan(logarithm):
            return None
        # By the matrix determinant lemma.
        if not (ratio := push @ lapack.dpotrs(factor, push, lower=True)[0] - 1) > 0:
            return None
        unstable = np.zeros(self.x.shape)
        unstable.flat[self.coordinates] = mode / roots
        unstable /= np.linalg.norm(unstable)
        return SaddleModes(logarithm + math.log(ratio / -square), unstable)

    def _confined(self, matrix: ndarray, guess: ndarray) -> ndarray:
        """An atom that desorbs is not held at its saddle, where harmonic theory would give it
        room without end. Sideways it has at most about the area of its site.
        """
        own = np.flatnonzero(self.coordinates // 3 == lengths(guess).argmax())
        block, way = np.ix_(own, own), guess.take(self.coordinates[own])
        if len(own) > 1 and way.any():
            across, least = null_space(way[None]), HESSIAN.unbound * self.flat
            values, modes = eigh(across.T @ matrix[block] @ across)
            lack, modes = (least - values) * (np.abs(values) < least), across @ modes
            matrix[block] += (modes * lack) @ modes.T
        return matrix


def _cholesky(matrix: ndarray) -> tuple[ndarray, float]:
    """The factor, and the logarithm of the determinant or NaN. It reads the upper triangle, which
    is LAPACK's lower one and twice as fast.
    """
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    return factor, math.nan if failed else 2 * float(np.log(factor.diagonal()).sum())

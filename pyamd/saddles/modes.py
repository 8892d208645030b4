"""Normal modes at a minimum and a saddle, and the prefactor that they give."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.common.units import Units
from pyamd.engine.surface import Surface
from pyamd.saddles.local_modes import Block
from pyamd.theory.harmonic import vineyard

STEPS = (4e-4, 4e-3)  # of the differences, in bond lengths
FEW_ATOMS = 30  # for which even a costly potential is worth both steps


@dataclass(frozen=True)
class Spectrum:
    by_short_step: float
    by_long_step: float
    at_minimum: ndarray  # the lowest eigenvalues of the Hessian
    at_saddle: ndarray
    crossing: ndarray  # the normal of the mass-weighted plane through the saddle
    atoms: int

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


def spectrum(surface: Surface, minimum: ndarray, saddle: ndarray, atoms: ndarray) -> Spectrum:
    """From the Hessian of the given atoms, with all others held."""
    structure = surface.structure
    roots = np.sqrt(structure.masses)
    coordinates = (3 * atoms[:, None] + np.arange(3))[structure.free[atoms]]
    weights = roots[coordinates // 3]
    whole = len(atoms) == structure.mobile.sum()
    prefactors: list[float] = []
    lowest, crossing = [], np.zeros_like(saddle)
    steps = sorted({surface.difference_step(each) for each in STEPS})
    is_frugal = surface.model.is_costly and len(atoms) > FEW_ATOMS
    one_sided = is_frugal and steps[0] < STEPS[1] * structure.spacing
    for step in steps[:1] if is_frugal else steps:
        squares = []
        for x in (minimum, saddle):
            hessian = _hessian(surface, x, coordinates, step, one_sided)
            weighted, basis = _without(
                hessian / np.outer(weights, weights),
                structure.rigid_modes(x, roots)[:, coordinates] if whole else None,
            )
            squares.append(np.linalg.eigvalsh(weighted))
            if prefactors:
                continue
            if np.ptp(weights) == 0:
                lowest.append(squares[-1][:4] * weights[0] ** 2)
            else:
                rigid = structure.rigid_modes(x)[:, coordinates] if whole else None
                plain = _without(hessian, rigid)[0]
                lowest.append(np.linalg.eigvalsh(plain)[:4])
            if x is saddle:
                mode = _lowest_vector(weighted, squares[-1])
                mode = mode if basis is None else basis @ mode
                crossing.flat[coordinates] = mode * weights
        prefactors.append(vineyard(*squares) / np.sqrt(surface.model.units.mvv2e))
    crossing *= np.sign(np.vdot(crossing, saddle - minimum)) / np.linalg.norm(crossing)
    return Spectrum(prefactors[0], prefactors[-1], lowest[0], lowest[1], crossing, len(atoms))


def _hessian(
    surface: Surface, x: ndarray, coordinates: ndarray, step: float, one_sided: bool
) -> ndarray:
    surface.centre(x)
    if one_sided or surface.model.is_rough:
        block, sides = Block(surface, np.unique(coordinates // 3)), (1,) if one_sided else (1, -1)
        return np.mean([block.by_differences(x, side) for side in sides], axis=0)
    moved, rows = x.copy(), []
    for place in coordinates:
        moved.flat[place] = x.flat[place] - step
        behind = surface.evaluate(moved)[1].take(coordinates)
        moved.flat[place] = x.flat[place] + step
        rows.append(behind - surface.evaluate(moved)[1].take(coordinates))
        moved.flat[place] = x.flat[place]
    return (np.array(rows) + np.transpose(rows)) / (4 * step)


def _without(matrix: ndarray, modes: ndarray | None) -> tuple[ndarray, ndarray | None]:
    """The matrix in the space normal to the modes, and that space's basis."""
    if modes is None or not len(modes):
        return matrix, None
    basis = np.linalg.qr(modes.T, mode="complete")[0][:, len(modes) :]
    return basis.T @ matrix @ basis, basis


def _lowest_vector(matrix: ndarray, values: ndarray) -> ndarray:
    """One step of inverse iteration, as the eigenvalue is known."""
    shifted = matrix - (values[0] - 1e-9 * (np.ptp(values) or 1.0)) * np.eye(len(matrix))
    return np.linalg.solve(shifted, np.random.default_rng(0).normal(size=len(matrix)))

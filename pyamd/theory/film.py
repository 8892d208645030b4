"""The shape of a close-packed film on a slab whose normal is z."""

import itertools

import numpy as np
from numpy import ndarray
from scipy.spatial import cKDTree

from pyamd.common.structure import Structure

COVERS = 0.75  # bond lengths: an atom hides the points that are laterally this near


def roughness(structure: Structure, x: ndarray) -> float:
    """The standard deviation of the surface's height."""
    return float(_heights(structure, _tiled(structure, x), _lateral_grid(structure, 0.5)).std())


def buried_vacancies(structure: Structure, x: ndarray) -> int:
    """Holes that would take an atom, with ten neighbours or more and a roof."""
    spacing, atoms = structure.spacing, _tiled(structure, x)
    columns = _lateral_grid(structure, 0.2)
    roofs, tree = _heights(structure, atoms, columns), cKDTree(atoms)
    holes = np.zeros((0, 3))
    for level in np.arange(x[:, 2].min(), x[:, 2].max(), 0.2 * spacing):
        covered = columns[roofs > level + 0.4 * spacing]
        points = np.column_stack([covered, np.full(len(covered), level)])
        points = points[np.isinf(tree.query(points, distance_upper_bound=0.78 * spacing)[0])]
        neighbours = tree.query_ball_point(points, 1.25 * spacing, return_length=True)
        for point in points[neighbours >= 10]:
            to_others = np.linalg.norm(structure.shortest(holes - point), axis=1)
            if to_others.min(initial=np.inf) > 0.7 * spacing:
                holes = np.vstack([holes, point])
    return len(holes)


def _tiled(structure: Structure, x: ndarray) -> ndarray:
    """The atoms in the cell, and their images just outside it."""
    fractions = (x - structure.origin) @ structure.inverse_cell
    fractions[:, :2] %= 1
    images = np.vstack(
        [fractions + [*shift, 0] for shift in itertools.product((-1, 0, 1), repeat=2)]
    )
    margin = 2 * structure.spacing * np.linalg.norm(structure.inverse_cell[:, :2], axis=0)
    near = (np.abs(images[:, :2] - 0.5) < 0.5 + margin).all(1)
    return structure.origin + images[near] @ structure.cell


def _lateral_grid(structure: Structure, step: float) -> ndarray:
    edges = np.linalg.norm(structure.cell[:2], axis=1)
    counts = np.ceil(edges / (step * structure.spacing)).astype(int)
    fractions = (np.indices(counts).reshape(2, -1).T + 0.5) / counts
    return structure.origin[:2] + fractions @ structure.cell[:2, :2]


def _heights(structure: Structure, atoms: ndarray, columns: ndarray) -> ndarray:
    pairs = cKDTree(columns).sparse_distance_matrix(
        cKDTree(atoms[:, :2]), COVERS * structure.spacing, output_type="ndarray"
    )
    heights = np.full(len(columns), atoms[:, 2].min())
    np.maximum.at(heights, pairs["i"], atoms[pairs["j"], 2])
    return heights

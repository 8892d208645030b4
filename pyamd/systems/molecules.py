"""Chemical bonds by the atoms' sizes, and whether a system has parts that turn freely."""

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from numpy import ndarray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pyamd.common.structure import Structure, lengths
from pyamd.engine import plugin

SLACK = 0.45  # Å, beyond the sum of the covalent radii
LARGEST_MOLECULE = 100  # atoms
_IN_MOLECULES = "H B C N O F P S Cl Se Br I".split()


def covalent_bonds(structure: Structure, x: ndarray) -> ndarray:
    radii = covalent_radii[[atomic_numbers[each] for each in structure.elements]]
    radii = radii[structure.types - 1]
    pairs, vectors = plugin.close_pairs(structure, x, 2 * radii.max() + SLACK)
    return pairs[lengths(vectors) < radii[pairs].sum(1) + SLACK]


def has_molecules(structure: Structure, x: ndarray) -> bool:
    """Small bonded groups of non-metals, free or on a surface; or a rotor such as methyl."""
    symbols = np.array(structure.elements)[structure.types - 1]
    if "X" in symbols:
        return False
    bonds = covalent_bonds(structure, x)
    vectors = structure.shortest(x[bonds[:, 1]] - x[bonds[:, 0]])
    inner = np.isin(symbols, _IN_MOLECULES)[bonds].all(1)
    graph = coo_array((np.ones(inner.sum()), tuple(bonds[inner].T)), (len(x), len(x)))
    parts = connected_components(graph, directed=False)[1]
    sizes = np.bincount(parts)
    for part in np.flatnonzero((sizes > 1) & (sizes <= LARGEST_MOLECULE)):
        own = inner & (parts[bonds[:, 0]] == part)
        if structure.mobile[bonds[own]].any() and _is_finite(bonds[own], vectors[own]):
            return True
    both, is_hydrogen = np.vstack([bonds, bonds[:, ::-1]]), symbols == "H"
    light, heavy = (
        np.bincount(both[:, 0], kind[both[:, 1]], len(x)) for kind in (is_hydrogen, ~is_hydrogen)
    )
    return bool((structure.mobile & ~is_hydrogen & (light > 0) & (heavy == 1)).any())


def _is_finite(bonds: ndarray, vectors: ndarray) -> bool:
    """A small cell of a crystal is bonded to its own images, so no positions fit its bonds."""
    atoms, ends = np.unique(bonds, return_inverse=True)
    steps = np.eye(len(atoms))[ends.reshape(-1, 2)]
    matrix = steps[:, 1] - steps[:, 0]
    return bool(np.allclose(matrix @ np.linalg.lstsq(matrix, vectors)[0], vectors, atol=1e-3))

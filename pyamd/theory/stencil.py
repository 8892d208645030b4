"""The sites around a vacancy in a crystal, out to three bond lengths."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.common.structure import lengths
from pyamd.theory.lattice import ON_SITE, Lattice

FIRST_SHELL = 1.07  # of the shortest distance: both kinds of hcp's neighbours, but not bcc's second
SAME_SHELL = 0.01  # the same, within which distances are equal


@dataclass(frozen=True, eq=False)
class Stencil:
    """Each array has a part for each site of the basis. In it, the vacancy comes first, and then
    its neighbours, whose order numbers the directions.
    """

    points: ndarray
    bases: ndarray  # each point's place in the basis
    routes: ndarray  # to each point: an earlier one, and the direction from there
    shells: ndarray  # the distances at which they begin
    neighbours: int

    @classmethod
    def of(cls, lattice: Lattice) -> "Stencil | None":
        """None unless all sites are alike, and the cell is wider than the stencil reaches."""
        inverse = np.linalg.inv(lattice.edges)
        spans = np.ceil(3.5 * lattice.box.spacing * lengths(inverse.T)).astype(int) + 1
        cells = np.array([*itertools.product(*(range(-n, n + 1) for n in spans))])
        basis = lattice.basis @ inverse % 1
        points = ((cells[:, None] + basis).reshape(-1, 3) - basis[:, None]) @ lattice.edges
        order = np.argsort(lengths(points), kind="stable")
        distances = np.take_along_axis(lengths(points), order, 1)
        tolerance = SAME_SHELL * distances[0, 1]
        starts = distances[0][np.diff(distances[0], prepend=-np.inf) > tolerance] - tolerance / 2
        shells = starts.searchsorted(distances)
        neighbours = (
            int((shells[0] <= starts.searchsorted(FIRST_SHELL * distances[0, 1])).sum()) - 1
        )
        size = (shells[0] <= starts.searchsorted(3 * distances[0, neighbours])).sum()
        points = np.take_along_axis(points, order[:, :size, None], 1)
        bases, box = order[:, :size] % len(basis), lattice.box
        images = lengths(box.wrapped(points[0, 1:] + box.cell.sum(0) / 2) - box.cell.sum(0) / 2)
        if np.ptp(shells[:, :size], axis=0).any() or images.min() < ON_SITE * box.spacing:
            return None
        routes = _routes(points, points[bases, 1 : 1 + neighbours], ON_SITE * box.spacing)
        return None if routes is None else cls(points, bases, routes, starts, neighbours)

    @property
    def hops(self) -> ndarray:
        """The step of the atom in each: by basis, and then by direction."""
        return -self.points[:, 1 : 1 + self.neighbours].reshape(-1, 3)

    def shell(self, distances: ndarray | float) -> ndarray:
        return np.asarray(self.shells.searchsorted(distances))

    def adjacent(self, lattice: Lattice) -> tuple[ndarray, ndarray]:
        """For each of the cell's sites, its neighbours and its place in the basis."""
        box, sites = lattice.box, lattice.sites
        tree, owners = box.tiled(sites, reach := ON_SITE * box.spacing)
        ends = (
            tree.query(box.wrapped(sites - e), distance_upper_bound=reach)[1] for e in self.hops
        )
        found = np.append(owners, -1)[np.transpose([*ends])].reshape(
            len(sites), -1, self.neighbours
        )
        basis = (found >= 0).sum(2).argmax(1)
        return found[np.arange(len(sites)), basis], basis


def _routes(points: ndarray, steps: ndarray, tolerance: float) -> ndarray | None:
    """`steps` has those from each point to its neighbours."""
    size, neighbours = steps.shape[1:3]
    ends = (points[:, :, None] + steps).reshape(len(points), 1, -1, 3)
    parents, directions = np.divmod(
        (lengths(ends - points[:, :, None]) < tolerance).argmax(2), neighbours
    )
    is_joined = (parents < np.arange(size))[:, 1:].all()
    return np.stack([parents, directions], -1) if is_joined else None

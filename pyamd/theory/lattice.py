"""The crystal lattice that some atoms lie on, found from the atoms alone."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.spatial import cKDTree

from pyamd.common.structure import Structure, lengths

ON_SITE = 0.2  # in bond lengths
VACUUM = 2.6  # bond lengths without an atom; the layers of graphite are 2.4 apart
NARROWEST_CELL = 2.5  # bond lengths: in a narrower one, a hop each way ends at the same site
LONGEST_EDGES = 2.6, 6.0  # of a primitive cell, in bond lengths: of most, and of a garnet
SYMMETRIC = 0.02  # bond lengths, within which sites are images of one another
UNSTRAINED = 4e-4  # twice a strain that moves a barrier by about 1 meV
ORDERED = 0.75  # of a sublattice: with so many atoms of one type, the others are solutes
AS_GOOD = 0.85  # of the atoms that the best shift fits, which defects may lower
IN_A_DEFECT, DISPLACED = 4, 16  # solute atoms, and atoms that a pair of defects may push off sites
MOST_SAMPLED, MOST_IN_A_BASIS = 3000, 200


@dataclass(frozen=True)
class Box:
    cell: ndarray
    periodic: ndarray
    spacing: float

    @classmethod
    def of(cls, structure: Structure) -> "Box":
        return cls(structure.cell, structure.periodic, structure.spacing)

    @property
    def is_too_narrow(self) -> bool:
        return bool((lengths(self.cell)[self.periodic] < NARROWEST_CELL * self.spacing).any())

    def endless(self, x: ndarray) -> ndarray:
        """The edges along which the matter has no end."""
        inverse = np.linalg.inv(self.cell)
        fractions = np.sort((x @ inverse).T % 1, axis=1)
        gaps = np.diff(fractions, append=fractions[:, :1] + 1).max(1)
        return self.periodic & (gaps / lengths(inverse.T) < VACUUM * self.spacing)

    def wrapped(self, x: ndarray) -> ndarray:
        return x - (np.floor(x @ np.linalg.inv(self.cell)) * self.periodic) @ self.cell

    def tiled(self, x: ndarray, reach: float) -> tuple[cKDTree, ndarray]:
        """A tree of the wrapped points and their images within reach, and the point for each."""
        inverse = np.linalg.inv(self.cell)
        margins, fractions = reach * lengths(inverse.T), self.wrapped(x) @ inverse
        counts = np.ceil(margins).astype(int) * self.periodic
        shifts = np.array([*itertools.product(*(range(-n, n + 1) for n in counts))])
        images = fractions + shifts[:, None]
        near = ((np.abs(images - 0.5) < 0.5 + margins) | ~self.periodic).all(2)
        return cKDTree(images[near] @ self.cell), np.nonzero(near)[1]

    def pairs(self, these: ndarray, those: ndarray, reach: float) -> tuple[ndarray, ndarray]:
        """Within reach of each other, as places in the two lists."""
        tree, owners = self.tiled(those, reach)
        found = cKDTree(self.wrapped(these)).sparse_distance_matrix(
            tree, reach, output_type="ndarray"
        )
        return found["i"], owners[found["j"]]

    def nearest(self, points: ndarray, x: ndarray, reach: float) -> tuple[ndarray, ndarray]:
        """For each point, the nearest of x within reach or -1, and the vector from that."""
        tree, owners = self.tiled(x, reach)
        points = self.wrapped(points)
        found = tree.query(points, distance_upper_bound=reach)[1]
        return np.append(owners, -1)[found], points - tree.data[found % tree.n]


@dataclass(frozen=True)
class PointDefects:
    """Each is a site, by its number."""

    vacancies: ndarray
    interstitials: ndarray  # a site once for each atom too many
    solutes: ndarray  # which hold another type than their own
    strays: int  # atoms that lie off all sites
    places: ndarray  # of all three kinds together

    @property
    def count(self) -> int:
        """Of those that carry atoms."""
        return len(self.vacancies) + len(self.interstitials)

    @property
    def are_dilute(self) -> bool:
        """As in a crystal with one defect or a pair, and with no boundary or dislocation."""
        return self.count <= 2 and len(self.solutes) <= IN_A_DEFECT and self.strays <= DISPLACED


@dataclass(frozen=True, eq=False)
class Lattice:
    box: Box
    edges: ndarray  # of the primitive cell
    basis: ndarray
    basis_hosts: ndarray  # the type that usually holds each site, or 0 in a random alloy
    sites: ndarray  # all within the periodic cell and the atoms' extent
    hosts: ndarray

    @classmethod
    def under(cls, box: Box, x: ndarray, types: ndarray) -> "Lattice | None":
        """None unless most atoms lie on one."""
        x = box.wrapped(x)
        for longest in LONGEST_EDGES:
            edges = _primitive_edges(box, x, types, longest * box.spacing)
            if edges is not None and (found := _basis(box, edges, x, types)):
                sites, places = _sites(box, edges, found[0], x)
                return cls(box, edges, *found, sites, found[1][places])
        return None

    def following(self, x: ndarray) -> "Lattice":
        """Moved along with the atoms, which have drifted by less than half a bond."""
        owners, offsets = self.place(x[:: 1 + len(x) // 500])
        return replace(self, sites=self.sites + np.median(offsets[owners >= 0], 0))

    def anchored(self, x: ndarray) -> "Lattice":
        """The same after any drift, where all sites have one host."""
        tried = [replace(self, sites=self.sites + x[0] - each) for each in self.basis]
        if len(tried) > 1:
            tried.sort(key=lambda each: lengths(each.place(x[:50])[1]).sum())
        return tried[0].following(x)

    def place(self, x: ndarray) -> tuple[ndarray, ndarray]:
        """Each atom's nearest site (its Wigner-Seitz cell) or -1, and its way from there."""
        return self.box.nearest(x, self.sites, 1.5 * self.box.spacing)

    def defects(self, x: ndarray, types: ndarray) -> PointDefects:
        owners, offsets = self.place(x)
        filling = np.bincount(owners[owners >= 0], minlength=len(self.sites))
        hosts, is_alone = self.hosts[owners], (owners >= 0) & (filling[owners] == 1)
        solutes = np.flatnonzero(is_alone & (types != hosts))
        away, empty = lengths(offsets), np.flatnonzero(filling == 0)
        outward = np.lexsort((away, owners))  # all but the nearest atom of a site are extra
        guests = outward[1:][(np.diff(owners[outward]) == 0) & (owners[outward[1:]] >= 0)]
        places = np.vstack([self.sites[empty], x[guests], self.sites[owners[solutes]]])
        strays = int((away > ON_SITE * self.box.spacing).sum())
        return PointDefects(empty, owners[guests], owners[solutes], strays, places)

    @cached_property
    def point_group(self) -> ndarray:
        """Of the perfect crystal, as rotations of rows."""
        import spglib

        fractions = self.basis @ np.linalg.inv(self.edges)
        cell = self.edges.tolist(), fractions.tolist(), self.basis_hosts.tolist()
        found = spglib.get_symmetry_dataset(cell, SYMMETRIC * self.box.spacing, _throw=True)
        assert found
        turns = np.unique(found.rotations, axis=0).transpose(0, 2, 1)
        turns = np.linalg.inv(self.edges) @ turns @ self.edges
        strains = np.abs(turns @ turns.transpose(0, 2, 1) - np.eye(3)).max((1, 2))
        return turns[strains < UNSTRAINED]


def _basis(box: Box, edges: ndarray, x: ndarray, types: ndarray) -> tuple[ndarray, ndarray] | None:
    """The places where the atoms crowd, once all are folded into one primitive cell."""
    inverse, near = np.linalg.inv(edges), ON_SITE * box.spacing
    left = np.random.default_rng(0).permutation(len(x))[:MOST_SAMPLED]
    basis, hosts, counts = list[ndarray](), list[int](), list[int]()
    while len(left) and len(basis) < MOST_IN_A_BASIS:
        apart = (x[left[:30], None] - x[left]) @ inverse
        apart = (apart - np.rint(apart)) @ edges
        best = int((lengths(apart) < near).sum(1).argmax())
        alike = lengths(apart[best]) < near
        if counts and alike.sum() <= 0.5 * counts[0]:
            break
        shares = np.bincount(types[left[alike]]) / alike.sum()
        basis.append(x[left[best]] - np.median(apart[best, alike], 0))
        hosts.append(int(shares.argmax()) * (shares.max() > ORDERED))
        counts.append(alike.sum())
        left = left[~alike]
    is_crystal = counts[0] > 1 and sum(counts) >= 4 * len(left)
    return (np.array(basis), np.array(hosts)) if is_crystal else None


def _sites(box: Box, edges: ndarray, basis: ndarray, x: ndarray) -> tuple[ndarray, ndarray]:
    """With each one's place in the basis."""
    inverse, own = np.linalg.inv(edges), x @ np.linalg.inv(box.cell)
    slack = 0.45 * box.spacing * lengths(np.linalg.inv(box.cell).T)
    # Off the round numbers, so that no site lies on a face.
    low = np.where(box.periodic, -0.01234, own.min(0) - slack)
    high = np.where(box.periodic, low + 1, own.max(0) + slack)
    basis = basis @ inverse % 1
    corners = (np.array([*itertools.product(*zip(low, high, strict=True))]) @ box.cell) @ inverse
    spans = zip(corners.min(0) - 1, corners.max(0), strict=True)
    cells = np.stack(np.meshgrid(*(np.arange(np.floor(a), b + 1) for a, b in spans)), -1)
    points = (cells.reshape(-1, 1, 3) + basis) @ edges
    fractions = points @ np.linalg.inv(box.cell)
    inside = ((fractions >= low) & (fractions < high)).all(2)
    return points[inside], np.nonzero(inside)[1]


def _primitive_edges(box: Box, x: ndarray, types: ndarray, reach: float) -> ndarray | None:
    """The three shortest shifts that take the crystal onto itself. A shift between two
    sublattices fits only some of the atoms, both ways together.
    """
    spacing, near = box.spacing, ON_SITE * box.spacing
    tree, owners = box.tiled(x, reach + spacing)
    sample = np.random.default_rng(0).permutation(len(x))[:120]
    points, kinds = box.wrapped(x[sample]), np.append(types[owners], -1)
    crowds = tree.query_ball_point(points, 1.25 * spacing, return_length=True)
    usual = points[crowds == np.quantile(crowds, 0.8, method="lower")][:2]
    shifts = np.vstack([tree.data[tree.query_ball_point(e, reach)] - e for e in usual])
    shifts = shifts[np.argsort(lengths(shifts))]
    # The cell's own edges fit every atom, and so tell nothing.
    fractions = shifts @ np.linalg.inv(box.cell)
    shifts = shifts[lengths((fractions - np.rint(fractions) * box.periodic) @ box.cell) > near]

    def partners(shift: ndarray, points: ndarray) -> ndarray:
        ends = [points + sign * shift[..., None, :] for sign in (1, -1)]
        return tree.query(np.array(ends), distance_upper_bound=near)[1]

    shifts = shifts[(partners(shifts, points[:12]) < tree.n).all(0).sum(1) > 1]
    found = partners(shifts, points)
    fits, ordered = (found < tree.n).all(0), (kinds[found] == types[sample]).all(0)
    if ordered.mean(1).max(initial=0) > ORDERED * fits.mean(1).max(initial=0):
        fits = ordered
    shares, edges = fits.mean(1), np.zeros((0, 3))
    for _ in range(3):
        across = shifts - shifts @ np.linalg.pinv(edges) @ edges
        shares = shares * (lengths(across) > 0.3 * spacing)
        if shares.max(initial=0) < 0.25:
            return None
        best = int(np.argmax(shares > AS_GOOD * shares.max()))
        forth, back = tree.data[found[:, best, fits[best]]]
        edges = np.vstack([edges, np.median(forth - back, 0) / 2])
    return _fitted_to_cell(box, edges)


def _fitted_to_cell(box: Box, edges: ndarray) -> ndarray | None:
    """So that each periodic edge is a whole number of them."""
    cell = box.cell[box.periodic]
    counts = np.rint(cell @ np.linalg.inv(edges))
    fitted = edges + np.linalg.pinv(counts) @ (cell - counts @ edges) if len(cell) else edges
    return fitted if np.abs(fitted - edges).max() < 0.04 * box.spacing else None


def crystal_under(structure: Structure, x: ndarray) -> Lattice | None:
    """None unless it fills the cell, with no surface."""
    box = Box.of(structure)
    return Lattice.under(box, x, structure.types) if box.endless(x).all() else None

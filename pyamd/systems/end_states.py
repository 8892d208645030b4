"""Finds the model's atoms in a file that may be strained, turned, shifted or renumbered."""

from dataclasses import replace

import numpy as np
from ase.cell import Cell
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree

from pyamd.common.errors import InputError
from pyamd.common.structure import Structure, best_rotation, lengths
from pyamd.engine.model import Model
from pyamd.systems.configuration import NEB_LIST, Configuration

# In bond lengths. An atom that takes another's place has come from beside it.
SAME_SITE, ONE_HOP = 0.3, 1.5
MOST_LEFT_OVER = 500  # atoms that moved, in a file that is matched by position
SMALL_STRAIN = 0.02  # relaxing the box around a point defect gives less, even in a small cell


def positions_in(model: Model, end: Configuration) -> tuple[ndarray, list[str]]:
    """Each atom at its image nearest to the model's, and what had to be assumed."""
    ours, assumed = model.structure, [f"In the end state: {each}" for each in end.assumed]
    if end.kind == NEB_LIST:
        return _listed(model, end), assumed
    if len(end.x) != len(ours):
        raise InputError(
            f"the end states differ in atoms: the first has {len(ours)}, the final {len(end.x)}"
        )
    end = _in_our_cell(model, end, assumed)
    species, theirs = _species(ours, end)
    sites = _Sites(ours, model.x, species)
    way, shift = _by_number(ours, model.x, end.x)
    if not (np.array_equal(species, theirs) and sites.is_plausible(way)):
        way, shift = sites.match(end.x, theirs, _natural_shifts(model, end))
        moved = lengths(way)[lengths(way) > SAME_SITE * ours.spacing]
        assumed.append(
            "The end state numbers its atoms differently, so they were matched by position: "
            f"{len(moved)} moved, by up to {moved.max(initial=0):.3g}."
        )
    if lengths(shift := ours.shortest(shift)) > 0.1 * ours.spacing:
        by = ", ".join(f"{part:.4g}" for part in shift.round(4) + 0.0)
        assumed.append(f"The end state is shifted as a whole by ({by}), which was taken out.")
    return model.x + way, assumed


def _in_our_cell(model: Model, end: Configuration, assumed: list[str]) -> Configuration:
    """Its cell may list the same lattice by other edges, or have been turned with its atoms."""
    ours, user = model.structure, model.user
    maps = [(user.turn, 0.0)]
    if end.cell is not None:
        theirs, given = Cell(end.cell).complete().array, user.cell_of(ours)
        hand = np.sign(np.linalg.det(theirs) * np.linalg.det(given))
        # The directions of the edges tell the turn, as the lengths of open ones mean nothing.
        along = best_rotation(
            theirs / lengths(theirs)[:, None], given / lengths(given)[:, None], hand
        )
        periodic = user.periodic(ours)
        listed = end.periodic is not None and end.periodic.sum() == periodic.sum()
        maps = [
            _strained_onto(ours, theirs[end.periodic if listed else periodic], user.turn),
            _strained_onto(ours, theirs[periodic], along @ user.turn),
        ]
    if not (fitting := [each for each in maps if each[1] <= SMALL_STRAIN]):
        strain = min(strain for _, strain in maps)
        by = f", by a strain of {strain:.1%}" * (strain < 1)
        raise InputError(
            f"the end states differ in cell{by}, and a path needs one cell. Up to "
            f"{SMALL_STRAIN:.0%} is taken out; relax the end state in the system's cell"
        )

    def misfits(matrix: ndarray) -> bool:
        """Yes or no, so that the file's own frame wins unless the other is clearly better."""
        way = _by_number(ours, model.x, end.x @ matrix)[0]
        return bool(np.median(lengths(way)) > SAME_SITE * ours.spacing)

    matrix, strain = min(fitting, key=lambda each: misfits(each[0]))
    if strain > 1e-5:
        assumed.append(
            f"The end state's cell differs by a strain of {100 * strain:.2g}%, so its atoms were "
            "mapped into the system's."
        )
    return replace(
        end, x=end.x @ matrix, origin=None if end.origin is None else end.origin @ matrix
    )


def _strained_onto(ours: Structure, edges: ndarray, turn: ndarray) -> tuple[ndarray, float]:
    """The turn followed by the strain that takes these periodic edges onto our lattice, and the
    size of that strain.
    """
    edges, lattice = edges @ turn, ours.cell[ours.periodic]
    multiples = np.rint(edges @ np.linalg.pinv(lattice))
    if round(abs(np.linalg.det(multiples))) != 1:
        return turn, np.inf
    strain = np.linalg.pinv(edges) @ (multiples @ lattice - edges)
    return turn + turn @ strain, float(np.linalg.norm(strain, 2))


def _listed(model: Model, end: Configuration) -> ndarray:
    assert end.ids is not None
    ours, x = model.structure, model.x.copy()
    if len(strangers := np.setdiff1d(end.ids, ours.ids)):
        raise InputError(f"the end state lists atom {strangers[0]}, which the system does not have")
    atoms = np.searchsorted(ours.ids, end.ids)
    x[atoms] += ours.shortest(model.user.inward(end.x) - x[atoms])
    return x


def _species(ours: Structure, end: Configuration) -> tuple[ndarray, ndarray]:
    """Labels for the atoms of both, as fine as both files allow."""
    symbols = np.array(ours.elements)[ours.types - 1]
    choices = [(ours.types, end.types), (symbols, end.symbols)]
    if end.symbols is not None and "X" not in symbols:
        choices.reverse()
    if end.types is not None and end.symbols is not None and np.array_equal(symbols, end.symbols):
        choices.insert(0, (ours.types, end.types))
    given = [(first, second) for first, second in choices if second is not None]
    for first, second in given:
        if np.array_equal(np.sort(first), np.sort(second)):
            return first, second
    if not given:
        return np.zeros(len(ours), int), np.zeros(len(ours), int)
    first, second = given[0]
    if end.symbols is None or "X" in symbols:  # the same species may go by other labels
        if len({*zip(first, second, strict=True)}) == len({*first}) == len({*second}):
            return first, first
        tallies = [np.unique(each, return_inverse=True, return_counts=True) for each in given[0]]
        (_, one, counts), (_, other, their_counts) = tallies
        if sorted(counts) == sorted(their_counts) == sorted({*counts}):
            return counts[one], their_counts[other]
    raise InputError("the end states differ in atoms: their elements or types are not the same")


def _by_number(ours: Structure, start: ndarray, end: ndarray) -> tuple[ndarray, ndarray]:
    """Each atom's move if the numbers hold, and the shift that the atoms have in common."""
    ways = end - start
    still = ways if ours.mobile.all() else ways[~ours.mobile]
    pivots = still[np.linspace(0, len(still) - 1, 9).astype(int)]
    pivot = min(pivots, key=lambda each: np.median(lengths(ours.shortest(still - each))))
    shift = pivot + np.median(ours.shortest(still - pivot), axis=0)
    return ours.shortest(ways - shift), shift


def _natural_shifts(model: Model, end: Configuration) -> list[ndarray]:
    """A file with no origin counts from zero, or from the corner of the box."""
    ours, start = model.structure, model.x
    origin = model.user.inward(model.user.origin_of(ours))
    corner = ((0 if end.origin is None else end.origin) - origin) @ ours.inverse_cell
    level = (np.median(end.x, axis=0) - np.median(start, axis=0)) @ ours.inverse_cell
    return [np.where(ours.periodic, each, level) @ ours.cell for each in (0, corner)]


class _Sites:
    """Where the atoms are at the start."""

    def __init__(self, structure: Structure, x: ndarray, species: ndarray) -> None:
        self.structure, self.x, self.species = structure, x, species
        self.near = SAME_SITE * structure.spacing
        self._tree = cKDTree(structure.unskewed(x), boxsize=structure.periodic_lengths)

    def nearest(self, points: ndarray) -> tuple[ndarray, ndarray]:
        atoms = self._tree.query(self.structure.unskewed(points))[1]
        return atoms, self.structure.shortest(points - self.x[atoms])

    def is_plausible(self, way: ndarray) -> bool:
        if self.structure.rotates:
            way = self.structure.displacement(self.x, self.x + way)
        far = lengths(way) > ONE_HOP * self.structure.spacing
        into_taken_sites = lengths(self.nearest((self.x + way)[far])[1]) < self.near
        return not into_taken_sites.any() and far.sum() <= max(1, len(far) / 4)

    def match(self, x: ndarray, species: ndarray, shifts: list[ndarray]) -> tuple[ndarray, ndarray]:
        """The moves and the shift. In a crystal many shifts fit, each with other moves, so one that
        no box explains is taken only if it alone fits.
        """
        few = max(4, min(len(x) / 10, MOST_LEFT_OVER))
        fitting = []
        for shift in shifts:
            rest = np.median(self.nearest(x - shift)[1], axis=0)
            if lengths(rest) < self.near and self._misfits(x - shift - rest, species) <= few:
                fitting.append(shift + rest)
        if not fitting:
            fitting = self._only_shift(x, species, few)
        found = [(self._assigned(x - shift, species), shift) for shift in fitting]
        moving = [each for each in found if lengths(each[0]).max() > self.near] or found
        return min(moving, key=lambda each: round(float((each[0] ** 2).sum() / self.near**2)))

    def _misfits(self, x: ndarray, species: ndarray) -> int:
        atoms, misses = self.nearest(x)
        return int(((lengths(misses) > self.near) | (self.species[atoms] != species)).sum())

    def _only_shift(self, x: ndarray, species: ndarray, few: float) -> list[ndarray]:
        names, counts = np.unique(species, return_counts=True)
        rarest = names[counts.argmin()]
        sample = np.linspace(0, len(x) - 1, min(len(x), 40)).astype(int)
        scores: dict[int, list[ndarray]] = {}
        for anchor in x[species == rarest][:3]:
            for shift in anchor - self.x[self.species == rarest][:3000]:
                if self._misfits(x[sample] - shift, species[sample]) <= len(sample) / 4:
                    shift = shift + np.median(self.nearest(x - shift)[1], axis=0)
                    scores.setdefault(self._misfits(x - shift, species), []).append(shift)
        best = min(scores, default=0)
        rivals = np.array(
            [shift for count in scores if count <= best + 4 for shift in scores[count]]
        )
        if (
            0 < best <= few
            and lengths(self.structure.shortest(rivals - rivals[0])).max() < self.near
        ):
            return scores[best][:1]
        raise InputError(
            "the end state numbers its atoms differently, and is shifted or changed too much to "
            "tell which atoms moved. Write it with the system's atom ids, or in the same box"
        )

    def _assigned(self, x: ndarray, species: ndarray) -> ndarray:
        atoms, misses = self.nearest(x)
        fits = np.flatnonzero((lengths(misses) < self.near) & (self.species[atoms] == species))
        settled = fits[np.unique(atoms[fits], return_index=True)[1]]
        way = np.zeros_like(x)
        way[atoms[settled]] = misses[settled]
        ours, theirs = (np.setdiff1d(np.arange(len(x)), each) for each in (atoms[settled], settled))
        moves = self.structure.shortest(x[theirs] - self.x[ours, None])
        costs = lengths(moves) ** 2 + 1e12 * (self.species[ours, None] != species[theirs])
        rows, columns = linear_sum_assignment(costs)
        way[ours[rows]] = moves[rows, columns]
        return way

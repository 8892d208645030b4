"""A state that changes in place: its atoms, their environments, and the patch that is worked in.

Every rank holds the same one. Whatever needs forces is done on one rank, and shared.
"""

import functools
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy import ndarray

from pyamd.catalogue.templates import (
    SHAPE_RADIUS,
    SHAPE_TOLERANCE,
    Environment,
    Field,
    LocalCatalogue,
    Rated,
    Template,
)
from pyamd.common.structure import Move, State, Structure, lengths
from pyamd.engine import mpi
from pyamd.engine.surface import Surface
from pyamd.engine.surroundings import Surroundings
from pyamd.saddles.local import End, Patch, Top
from pyamd.states import regions
from pyamd.states.quench import Quencher
from pyamd.states.regions import Region

Result = TypeVar("Result")

# In bond lengths. Within these misses a strain changes a barrier by a few meV at most.
LARGEST_MISS, TYPICAL_MISS = 0.01, 0.002
SMALLEST_STORED, MOST_STORED = 3e-4, 700  # of a field's vectors, and their number
MOST_MATCHED = 1500  # atoms, where forces have a long range
WIDER = 1.8  # the patch that measures the far field
# A region so much wider is relaxed often enough to give up about so many typical energies.
WIDEST, LAG, MOST_HOPS_STRAINED = 2.5, 0.006, 128
OFF_CENTRE = 1.3  # how far from a patch's centre an event may be


class Landscape:
    def __init__(
        self, surface: Surface, state: State, catalogue: LocalCatalogue, comm: mpi.Comm
    ) -> None:
        """The state's positions are changed in place."""
        model, structure = surface.model, state.structure
        self.surface = surface
        self.comm = comm
        self.structure = structure
        self.x = state.x
        self.energy = state.energy
        self.catalogue = catalogue
        self.spacing = spacing = catalogue.spacing
        self.force_calls = 0
        self.is_relaxed = False  # after a stored move it is so only nearly
        self._touched: list[ndarray] = []
        # Elsewhere a rate depends on more than what is near, or on the direction.
        is_isotropic = structure.symmetric and structure.held is None
        self.is_local = model.divisible and is_isotropic
        self.reuses_rates = self.is_local or (is_isotropic and len(structure) <= MOST_MATCHED)
        self.exact_radius = max(3.0 * spacing, model.cutoff + 0.8 * spacing)
        if not self.is_local:  # only the same whole state will do
            reaches = np.where(structure.periodic, 0.5, 1.0) * lengths(structure.cell)
            self.exact_radius = float(lengths(reaches)) + spacing
        self.surroundings = Surroundings(
            structure, self.x, SHAPE_RADIUS * spacing, SHAPE_TOLERANCE * spacing
        )
        self._shapes_known = 0
        self._classify(np.flatnonzero(structure.mobile))
        reach = regions.RADIUS * spacing
        samples = self.x[:: len(self.x) // 5 + 1]
        core, crowd = (
            max(len(self.surroundings.near(each, radius)[0]) for each in samples)
            for radius in (reach, reach + regions.shell_width(model))
        )
        # A fast EAM style sums the pairs of a frozen shell only once.
        least = min(1.2 * crowd, 3.5 * core if model.has_fast_eam else math.inf)
        self.is_divided = model.divisible and structure.mobile.sum() > max(least, regions.LARGE)
        self._whole = Region(structure, np.arange(len(structure)))
        self._patch: Patch | None = None
        self._centre = np.zeros(3)
        self._calls_when_whole = 0
        self._hops_strained, self._hops_between_releases = 0, 1.0

    @property
    def state(self) -> State:
        return State(self.structure, self.x, self.energy)

    def take_touched(self) -> list[ndarray]:
        """The atoms that have moved since the last call."""
        touched, self._touched = self._touched, []
        return touched

    def environment(self, atom: int) -> Environment:
        return self.catalogue.environments[self.surroundings.shapes[atom]]

    def present_shapes(self) -> ndarray:
        """Those of the mobile atoms, each once and in order."""
        return np.flatnonzero(np.bincount(self.surroundings.shapes[self.structure.mobile]))

    def share(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        def counted(task: Callable[[], Result]) -> tuple[Result, int]:
            before = self.surface.force_calls
            return task(), self.surface.force_calls - before

        done = mpi.shared_out([functools.partial(counted, task) for task in tasks], self.comm)
        self.force_calls += sum(calls for _, calls in done)
        return [result for result, _ in done]

    def on_one(self, task: Callable[[], Result]) -> Result:
        return self.share([task])[0]

    def hop(self, move: Move, energy_change: float, *, exact: bool) -> tuple[ndarray, ndarray]:
        """Gives the atoms whose environments may have changed, and the others whose rates may. An
        `exact` move came from this patch.
        """
        main = move.main_part(self.spacing)
        shifted = move.atoms[
            : max(len(main.atoms), (lengths(move.vectors) > 0.06 * self.spacing).sum())
        ]
        before = self.x[main.atoms]
        self._displace(move)
        self.energy += energy_change
        patch = self._patch if exact else None
        if patch and self.is_divided and not patch.can_move(move.atoms):  # it is relaxed widely
            patch = None
        else:
            self._hops_strained += 1
        self.is_relaxed = exact and self.is_relaxed
        if patch and not self._is_strained:
            self._patch = Patch(
                self.surface,
                patch.region,
                self.x[patch.region.atoms],
                patch.home.energy + energy_change,
            )
        else:
            self._patch = None
        places = np.vstack([before, self.x[shifted]])
        near = self.surroundings.near(places, (SHAPE_RADIUS + SHAPE_TOLERANCE) * self.spacing)[0]
        self._classify(near[self.structure.mobile[near]])
        if not self.is_local:
            return np.arange(len(self.x)), near[:0]
        wider = self.surroundings.near(np.vstack([before, self.x[main.atoms]]), self.exact_radius)
        return near, np.setdiff1d(wider[0], near, assume_unique=True)

    def add_atom(self, structure: Structure, position: ndarray) -> None:
        """The structure's last. A hop of that atom must follow."""
        self.structure, self._whole = structure, Region(structure, np.arange(len(structure)))
        self.x = self.surroundings.add(position)
        self._patch = None

    def holds(self, patch: Patch | None, point: ndarray) -> bool:
        """Whether the patch is the present one, and will do for an event there."""
        offset = lengths(self.structure.shortest(point - self._centre)) if self.is_divided else 0
        return (
            patch is not None and patch is self._patch and bool(offset < OFF_CENTRE * self.spacing)
        )

    def patch(self, point: ndarray) -> Patch:
        """Relaxes the atoms around the point, if need be."""
        if self._patch is None or not self.holds(self._patch, point):
            if self.is_divided:
                self._release_strain(point)
            self._centre = point
            self._patch = self._relax(self.region(point, regions.RADIUS))[0]
        return self._patch

    def region(self, point: ndarray, radius: float) -> Region:
        if not self.is_divided:
            return self._whole
        radius *= self.spacing
        atoms, vectors = self.surroundings.near(
            point, radius + regions.shell_width(self.surface.model)
        )
        order = np.argsort(atoms)
        atoms, core = atoms[order], lengths(vectors[order]) < radius
        part = self.structure.select(atoms)
        return Region(replace(part, mobile=part.mobile & core, core=core, anchored=True), atoms)

    def far_field(self, top: Top) -> float:
        """What a frozen shell adds to a barrier falls with its volume, so two sizes give it."""
        typical, move = self.surface.model.units.typical_energy, top.move

        def barrier(radius: float) -> float:
            region = self.region(self.x[move.atoms[0]] + move.vectors[0], radius)
            home = Quencher(self.surface).settle(region.structure, self.x[region.atoms])
            patch = Patch(self.surface, region, home.x, home.energy)
            found = patch.converge(move, None, 2 * top.barrier + typical)
            return found.barrier if found else math.nan

        sizes = (regions.RADIUS, WIDER * regions.RADIUS)
        narrow, wide = self.share([functools.partial(barrier, each) for each in sizes])
        excess = (narrow - wide) / (1 - WIDER**-3)
        return excess if abs(excess) < 0.1 * typical else 0.0

    def relaxed_widely(self, end: End, point: ndarray) -> End:
        """Without the strain that the frozen shell has held in, unless it then lies elsewhere."""
        region, quencher = self._wide_region(point), Quencher(self.surface)
        home = quencher.settle(region.structure, self.x[region.atoms])
        way = end.move.applied_to(np.zeros(self.x.shape))[region.atoms]
        there = quencher.settle(region.structure, home.x + way)
        move = Patch(self.surface, region, home.x, home.energy).move_to(there.x)
        is_same = move.distance_to(end.move) < 0.1 * self.spacing
        if not is_same:
            return end
        return End(move, self.surface.rise([home.x, there.x], there.energy - home.energy))

    def field_of(self, move: Move, atom: int, rotation: ndarray) -> Field:
        """In the frame that the rotation takes to this atom."""
        count = min(
            MOST_STORED, max(1, (lengths(move.vectors) > SMALLEST_STORED * self.spacing).sum())
        )
        points = self.structure.shortest(self.x[move.atoms[:count]] - self.x[atom])
        return Field(*(np.float32(each @ rotation.T) for each in (points, move.vectors[:count])))  # type: ignore[arg-type]

    def move_of(self, field: Field, atom: int, rotation: ndarray, most: int = MOST_STORED) -> Move:
        """Points with no atom are left out."""
        atoms = self.surroundings.locate(atom, rotation, field.points[:most], 0.3 * self.spacing)
        found = (
            np.sort(np.unique(atoms, return_index=True)[1])
            if len(atoms) > 12
            else np.arange(len(atoms))
        )
        found = found[atoms[found] >= 0]
        return Move(
            atoms[found], (field.vectors[found] @ rotation) * self.structure.free[atoms[found]]
        )

    def points_around(self, atom: int, rotation: ndarray) -> tuple[ndarray, ndarray]:
        """The atoms that an exact match compares, in that frame, and their colours."""
        atoms, vectors = self.surroundings.near(self.x[atom], self.exact_radius)
        return (vectors @ rotation.T).astype(np.float32), self.structure.colours[atoms]

    def key(self, template: Template, atom: int, rotation: ndarray) -> int:
        atoms = self.surroundings.locate(atom, rotation, template.points, 0.3 * self.spacing)
        return zlib.crc32((self.structure.colours[atoms] * (atoms >= 0)).tobytes())

    def crowding(self, template: Template, atom: int, rotation: ndarray) -> int:
        """A key of the atoms that lie beside the leading atom's way, whatever their elements."""
        end, spacing = template.end, self.spacing
        if not len(end.points):
            return 0
        halves = 0.5 * end.vectors[:2] @ rotation
        middles, counts = self.x[atom] + end.points[:2] @ rotation + halves, []
        for middle, half in zip(middles, halves, strict=True):
            vectors = self.surroundings.near(middle, 1.25 * spacing + math.hypot(*half))[1]
            near = lengths(vectors - np.outer([-1, 0, 1], half)[:, None]) < 1.25 * spacing
            one_sided = math.hypot(*vectors[near[1]].sum(0)) / spacing
            counts += [*near.sum(1).tolist(), round(1.5 * one_sided)]
        return zlib.crc32(np.array(counts, np.int32).tobytes())

    def recall(
        self, template: Template, atom: int, rotation: ndarray
    ) -> tuple[Rated, ndarray] | None:
        """What is known for exactly these surroundings, and the exact rotation onto them."""
        if not (self.reuses_rates and template.rated):
            return None
        inner, reach = self.exact_radius - 0.05 * self.spacing, 0.3 * self.spacing
        unit = self.spacing * (3 if self.surface.model.is_rough else 1)  # ripples break symmetry
        for rated in template.rated.get(self.key(template, atom, rotation), ()):
            colours = rated.colours, self.structure.colours
            best, largest, typical = self.surroundings.fit(
                atom, rotation, rated.points, colours, inner, reach
            )
            fits = largest < LARGEST_MISS * unit and typical < TYPICAL_MISS * unit
            if fits and rated.rotation is not None:
                fits = bool(self.structure.is_symmetry(rated.rotation.T @ best, 5 * LARGEST_MISS))
            if fits and (rated.edges is None or self._are_edges(rated.edges @ best)):
                self.catalogue.touch(rated)
                return rated, best
        return None

    def edges_in(self, rotation: ndarray) -> ndarray | None:
        """The periodic ones in that frame, where rates depend on the images too."""
        return None if self.is_local else self.structure.cell[self.structure.periodic] @ rotation.T

    def _are_edges(self, vectors: ndarray) -> bool:
        return bool(lengths(self.structure.shortest(vectors)).max(initial=0) < 0.1 * self.spacing)

    @property
    def _is_strained(self) -> bool:
        return self.is_divided and self._hops_strained >= self._hops_between_releases

    def _release_strain(self, point: ndarray) -> None:
        """Frozen shells leave strain behind. That of an interstitial would shift its barriers."""
        if self.force_calls - self._calls_when_whole > 3 * len(self.x):
            self._relax(self._whole)
            self._calls_when_whole, self._hops_strained = self.force_calls, 0
        elif self._is_strained:
            was_relaxed = self.is_relaxed
            self._relax(self.region(point, regions.RADIUS))
            self.is_relaxed = was_relaxed  # a stored move's errors reach beyond the patch
            released = self._relax(self._wide_region(point))[1]
            allowed = LAG * self.surface.model.units.typical_energy
            hops = self._hops_strained * allowed / max(released, allowed / 2)
            self._hops_between_releases, self._hops_strained = min(hops, MOST_HOPS_STRAINED), 0

    def _wide_region(self, point: ndarray) -> Region:
        region = self.region(point, WIDEST * regions.RADIUS)
        return region if len(region.atoms) < len(self.x) else self._whole

    def _relax(self, region: Region) -> tuple[Patch, float]:
        """With the energy that it gave up."""

        def relax() -> tuple[ndarray, float, float]:
            x = self.x[region.atoms]
            self.surface.use(region.structure, x)
            before = self.surface.evaluate(x)[0] if self.is_divided else self.energy
            state = Quencher(self.surface).settle(region.structure, x)
            return state.x - x, before, state.energy

        way, before, after = self.on_one(relax)
        moved = way.any(1)
        self._displace(Move(region.atoms[moved], way[moved]))
        if region is self._whole:
            self.energy = after
        elif self.is_relaxed:  # or it only undoes a stored move's errors
            self.energy += after - before
        self.is_relaxed = True
        return Patch(self.surface, region, self.x[region.atoms], after), before - after

    def _displace(self, move: Move) -> None:
        self.surroundings.move(move.atoms, move.vectors)
        self._touched.append(move.atoms)

    def _classify(self, atoms: ndarray) -> None:
        environments = self.catalogue.environments
        for environment in environments[self._shapes_known :]:  # from another state's
            self.surroundings.add_shape(environment.vectors)
        self._shapes_known = self.surroundings.classify(atoms)
        for number in range(len(environments), self._shapes_known):
            environments.append(Environment(*self.surroundings.shape(number)))

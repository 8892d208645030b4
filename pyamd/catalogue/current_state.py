"""A state that changes in place: its atoms, their environments, and its active volume.

Every rank holds the same one. Whatever needs forces is a task for the pool.
"""

import math
import zlib
from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.order import is_ordered
from pyamd.catalogue.templates import Displacements, Environment, Refined, Template
from pyamd.common.parameters import CATALOGUE, VOLUME
from pyamd.common.structure import Move, State, Structure, lengths
from pyamd.engine.pool import Pool
from pyamd.engine.surface import Surface
from pyamd.engine.surroundings import Surroundings
from pyamd.saddles.active_volume import ActiveVolume, End, LocalSaddle
from pyamd.states import regions
from pyamd.states.quench import Quencher
from pyamd.states.regions import Region

SMALLEST_STORED, MOST_STORED = 3e-4, 700  # of a field's vectors, and their number
MOST_MATCHED = 1500  # atoms, where forces have a long range


class CurrentState:
    def __init__(self, surface: Surface, state: State, catalogue: Catalogue, pool: Pool) -> None:
        """The state's positions are changed in place."""
        model, structure = surface.model, state.structure
        self.surface = surface
        self.pool = pool
        self.structure = structure
        self.x = state.x
        self.energy = state.energy
        self.catalogue = catalogue
        self.spacing = spacing = catalogue.spacing = catalogue.spacing or structure.spacing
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
            structure, self.x, CATALOGUE.shape_radius * spacing, CATALOGUE.shape_tolerance * spacing
        )
        if not catalogue.environments and np.ptp(structure.types):
            catalogue.is_ordered = is_ordered(structure, self.surroundings)
        self._shapes_known = 0
        self._classify(np.flatnonzero(structure.mobile))
        reach = VOLUME.radius * spacing
        samples = self.x[:: len(self.x) // 5 + 1]
        core, crowd = (
            max(len(self.surroundings.near(each, radius)[0]) for each in samples)
            for radius in (reach, reach + regions.shell_width(model))
        )
        # A fast EAM style sums the pairs of a frozen shell only once.
        least = min(1.2 * crowd, 3.5 * core if model.has_fast_eam else math.inf)
        self.is_divided = model.divisible and structure.mobile.sum() > max(
            least, VOLUME.least_atoms
        )
        self._whole = Region(structure, np.arange(len(structure)))
        self._volume: ActiveVolume | None = None
        self._centre = np.zeros(3)
        self._calls_when_whole = pool.force_calls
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

    def hop(self, move: Move, energy_change: float, *, exact: bool) -> tuple[ndarray, ndarray]:
        """Gives the atoms whose environments may have changed, and the others whose rates may. An
        `exact` move came from this volume.
        """
        main = move.main_part(self.spacing)
        shifted = move.atoms[
            : max(len(main.atoms), (lengths(move.vectors) > 0.06 * self.spacing).sum())
        ]
        before = self.x[main.atoms]
        self._displace(move)
        self.energy += energy_change
        volume = self._volume if exact else None
        if volume and self.is_divided and not volume.can_move(move.atoms):  # it is relaxed widely
            volume = None
        else:
            self._hops_strained += 1
        self.is_relaxed = exact and self.is_relaxed
        if volume and not self._is_strained:
            self._volume = ActiveVolume(
                self.surface,
                volume.region,
                self.x[volume.region.atoms],
                volume.home.energy + energy_change,
            )
        else:
            self._volume = None
        places = np.vstack([before, self.x[shifted]])
        near = self.surroundings.near(
            places, (CATALOGUE.shape_radius + CATALOGUE.shape_tolerance) * self.spacing
        )[0]
        self._classify(near[self.structure.mobile[near]])
        if not self.is_local:
            return np.arange(len(self.x)), near[:0]
        wider = self.surroundings.near(np.vstack([before, self.x[main.atoms]]), self.exact_radius)
        return near, np.setdiff1d(wider[0], near, assume_unique=True)

    def add_atom(self, structure: Structure, position: ndarray) -> None:
        """The structure's last. A hop of that atom must follow."""
        self.structure, self._whole = structure, Region(structure, np.arange(len(structure)))
        self.x = self.surroundings.add(position, structure.types[-1])
        self._volume = None

    def holds(self, volume: ActiveVolume | None, point: ndarray) -> bool:
        """Whether the volume is the present one, and will do for an event there."""
        offset = lengths(self.structure.shortest(point - self._centre)) if self.is_divided else 0
        return (
            volume is not None
            and volume is self._volume
            and bool(offset < VOLUME.off_centre * self.spacing)
        )

    def volume(self, point: ndarray) -> ActiveVolume:
        """Relaxes the atoms around the point, if need be."""
        if self._volume is None or not self.holds(self._volume, point):
            if self.is_divided:
                self._release_strain(point)
            self._centre = point
            self._volume = self._relax(self.region(point, VOLUME.radius))[0]
        return self._volume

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

    def far_field(self, saddle: LocalSaddle) -> float:
        """What a frozen shell adds to a barrier falls with its volume, so two sizes give it."""
        tasks = [(saddle, VOLUME.radius * factor) for factor in (1, VOLUME.wider)]
        narrow, wide = self.pool.map(self._barrier_within, tasks)
        excess = (narrow - wide) / (1 - VOLUME.wider**-3)
        return excess if abs(excess) < 0.1 * self.surface.model.units.typical_energy else 0.0

    def _barrier_within(self, saddle: LocalSaddle, radius: float) -> float:
        typical, move = self.surface.model.units.typical_energy, saddle.move
        region = self.region(self.x[move.atoms[0]] + move.vectors[0], radius)
        home = Quencher(self.surface).settle(region.structure, self.x[region.atoms])
        volume = ActiveVolume(self.surface, region, home.x, home.energy)
        found = volume.refine(move, None, 2 * saddle.barrier + typical)
        return found.barrier if found else math.nan

    def relaxed_widely(self, end: End, point: ndarray) -> End:
        """Without the strain that the frozen shell has held in, unless it then lies elsewhere."""
        region, quencher = self._wide_region(point), Quencher(self.surface)
        home = quencher.settle(region.structure, self.x[region.atoms])
        way = end.move.applied_to(np.zeros(self.x.shape))[region.atoms]
        there = quencher.settle(region.structure, home.x + way)
        move = ActiveVolume(self.surface, region, home.x, home.energy).move_to(there.x)
        is_same = move.distance_to(end.move) < 0.1 * self.spacing
        if not is_same:
            return end
        return End(move, self.surface.rise([home.x, there.x], there.energy - home.energy))

    def stored_form(self, move: Move, atom: int, rotation: ndarray) -> Displacements:
        """In the frame that the rotation takes to this atom."""
        count = min(
            MOST_STORED, max(1, (lengths(move.vectors) > SMALLEST_STORED * self.spacing).sum())
        )
        points = self.structure.shortest(self.x[move.atoms[:count]] - self.x[atom])
        points, vectors = points @ rotation.T, move.vectors[:count] @ rotation.T
        return Displacements(points.astype(np.float32), vectors.astype(np.float32))

    def placed(
        self, field: Displacements, atom: int, rotation: ndarray, most: int = MOST_STORED
    ) -> Move:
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
    ) -> tuple[Refined, ndarray] | None:
        """What is known for exactly these surroundings, and the exact rotation onto them."""
        if not (self.reuses_rates and template.refined):
            return None
        inner, reach = self.exact_radius - 0.05 * self.spacing, 0.3 * self.spacing
        unit = self.spacing * (3 if self.surface.model.is_rough else 1)  # ripples break symmetry
        for refined in template.refined.get(self.key(template, atom, rotation), ()):
            colours = refined.colours, self.structure.colours
            best, largest, typical = self.surroundings.fit(
                atom, rotation, refined.points, colours, inner, reach
            )
            fits = (
                largest < CATALOGUE.largest_miss * unit and typical < CATALOGUE.typical_miss * unit
            )
            if fits and refined.rotation is not None:
                fits = bool(
                    self.structure.is_symmetry(
                        refined.rotation.T @ best, 5 * CATALOGUE.largest_miss
                    )
                )
            if fits and (refined.edges is None or self._are_edges(refined.edges @ best)):
                self.catalogue.touch(refined)
                return refined, best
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
        if self.pool.force_calls - self._calls_when_whole > 3 * len(self.x):
            self._relax(self._whole)
            self._calls_when_whole, self._hops_strained = self.pool.force_calls, 0
        elif self._is_strained:
            was_relaxed = self.is_relaxed
            self._relax(self.region(point, VOLUME.radius))
            self.is_relaxed = was_relaxed  # a stored move's errors reach beyond the volume
            released = self._relax(self._wide_region(point))[1]
            allowed = VOLUME.strain_energy * self.surface.model.units.typical_energy
            hops = self._hops_strained * allowed / max(released, allowed / 2)
            self._hops_between_releases = min(hops, VOLUME.most_strained_hops)
            self._hops_strained = 0

    def _wide_region(self, point: ndarray) -> Region:
        region = self.region(point, VOLUME.widest * VOLUME.radius)
        return region if len(region.atoms) < len(self.x) else self._whole

    def _relax(self, region: Region) -> tuple[ActiveVolume, float]:
        """With the energy that it gave up."""
        way, before, after = self.pool.run(self._quench, region)
        moved = way.any(1)
        self._displace(Move(region.atoms[moved], way[moved]))
        if region is self._whole:
            self.energy = after
        elif self.is_relaxed:  # or it only undoes a stored move's errors
            self.energy += after - before
        self.is_relaxed = True
        return ActiveVolume(self.surface, region, self.x[region.atoms], after), before - after

    def _quench(self, region: Region) -> tuple[ndarray, float, float]:
        """The displacement, and the energies before and after it."""
        x = self.x[region.atoms]
        self.surface.use(region.structure, x)
        before = self.surface.evaluate(x)[0] if self.is_divided else self.energy
        state = Quencher(self.surface).settle(region.structure, x)
        return state.x - x, before, state.energy

    def _displace(self, move: Move) -> None:
        self.surroundings.move(move.atoms, move.vectors)
        self._touched.append(move.atoms)

    def _classify(self, atoms: ndarray) -> None:
        environments = self.catalogue.environments
        for environment in environments[self._shapes_known :]:  # from another state's
            self.surroundings.add_shape(environment.vectors, environment.label)
        shell = CATALOGUE.neighbour * self.spacing * self.catalogue.is_ordered
        self._shapes_known = self.surroundings.classify(atoms, shell)
        for number in range(len(environments), self._shapes_known):
            first = atoms[self.surroundings.shapes[atoms] == number][0]
            atom_type = int(self.structure.types[first])
            environments.append(Environment(*self.surroundings.shape(number), atom_type))

"""The kinds of state that a run has met, and the paths that lead out of each."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyamd.catalogue.matching import Mapping, Shape
from pyamd.common.structure import Move, State
from pyamd.common.units import Units
from pyamd.saddles.search import NoSaddle, Saddle
from pyamd.theory import network

MOST_ATOMS_KEPT = 1_000_000
MOST_SYMMETRIES = 96


@dataclass(eq=False)
class Jump:
    """Events that began with a path, and went on before they came to rest."""

    images: list[Move]
    count: int = 0


@dataclass(eq=False)
class Path:
    """A way out of a kind of state, with all its images under that state's symmetry."""

    number: int
    images: list[Move]
    barrier: float = math.nan
    prefactor: float = math.nan  # of one image
    energy_change: float = math.nan
    verified: bool = False  # the saddle was found, and joins the two states
    sightings: int = 0
    taken: int = 0
    rate: float = math.nan  # of all images together, where it was measured directly
    rate_error: float = 0.0  # relative
    jumps: list[Jump] = field(default_factory=list)
    target: int = -1  # the kind that it leads to, once tad or kmc has taken it
    # Where the first image is known to cross the ridge: its saddle, and frames that led there.
    tops: list[Move] = field(default_factory=list)
    guide_barrier: float = math.nan

    @property
    def known_barrier(self) -> float:
        return self.barrier if self.verified else math.nan

    def verify(self, saddle: Saddle) -> None:
        self.barrier, self.prefactor = saddle.barrier, saddle.spectrum.prefactor
        self.energy_change, self.verified = saddle.energy_change, True
        self.guide_barrier = saddle.guide_barrier


@dataclass(frozen=True)
class Detour:
    """An escape that came to rest beyond the end of its first leg."""

    move: Move
    path: Path
    image: int


@dataclass(eq=False)
class Kind:
    """All states that are equivalent to one representative, in whose frame the paths are kept."""

    number: int
    state: State
    paths: list[Path] = field(default_factory=list)
    detours: list[Detour] = field(default_factory=list)
    temperature: float = 0.0  # at which the sightings were made
    exposure: float = 0.0  # the time in which they were made

    @cached_property
    def shape(self) -> Shape:
        return Shape(self.state)

    @cached_property
    def symmetries(self) -> list[Mapping]:
        return list(itertools.islice(self.shape.mappings_onto(self.shape), MOST_SYMMETRIES))

    def find_path(self, move: Move, *, detours: bool = True) -> tuple[Path, int] | None:
        spacing = self.state.structure.spacing
        for path in self.paths:
            for index, image in enumerate(path.images):
                if move.resembles(image, spacing):
                    return path, index
        found = (each for each in self.detours if detours and move.resembles(each.move, spacing))
        return next(((each.path, each.image) for each in found), None)

    def images_of(self, move: Move) -> list[tuple[Move, Mapping | None]]:
        """The move itself comes first."""
        found: list[tuple[Move, Mapping | None]] = [(move, None)]
        for symmetry in self.symmetries:
            image = symmetry.forward(move)
            if not any(image.resembles(known, self.state.structure.spacing) for known, _ in found):
                found.append((image, symmetry))
        return found

    def count_jump(self, path: Path, move: Move) -> int:
        """The place among the path's jumps of a whole event, or -1 if it is the path alone."""
        spacing = self.state.structure.spacing
        for place, jump in enumerate(path.jumps):
            if any(move.resembles(image, spacing) for image in jump.images):
                jump.count += 1
                return place
        if any(move.resembles(image, spacing) for image in path.images):
            return -1
        path.jumps.append(Jump([image for image, _ in self.images_of(move)], 1))
        return len(path.jumps) - 1

    def add_detour(self, move: Move, path: Path, image: int) -> None:
        for other, symmetry in self.images_of(move):
            leg = (
                self.find_path(symmetry.forward(path.images[image])) if symmetry else (path, image)
            )
            if leg:
                self.detours.append(Detour(other, *leg))


@dataclass(frozen=True)
class Place:
    """A state as one of a kind."""

    kind: Kind
    mapping: Mapping  # from the representative onto the state


@dataclass
class Catalogue:
    kinds: list[Kind] = field(default_factory=list)  # the most recently used comes last
    kinds_met: int = 0
    paths_met: int = 0
    most_held: int = 0  # far atoms, in any saddle search

    def find(self, state: State, energy_tolerance: float = math.inf) -> Place | None:
        shape = Shape(state)
        for kind in reversed(self.kinds):
            if len(kind.state.x) != len(state.x) and state.structure.core.all():
                continue
            if abs(kind.state.energy - state.energy) <= energy_tolerance and (
                mapping := next(kind.shape.mappings_onto(shape), None)
            ):
                return Place(kind, mapping)
        return None

    def locate(self, state: State, units: Units | None = None) -> Place:
        """Adds the state as a new kind if it matches none. With units, energies must match too."""
        whole = state.structure.core.all()  # a region's energy depends on its shell
        place = self.find(state, 2e-3 * units.typical_energy if units and whole else math.inf)
        if place:
            self.kinds.remove(place.kind)
        else:
            place = Place(Kind(self.kinds_met, state), Mapping.identity(state))
            self.kinds_met += 1
            # Memory and checkpoints stay bounded; a forgotten kind is only explored again.
            del self.kinds[: max(0, len(self.kinds) - MOST_ATOMS_KEPT // len(state.x))]
        self.kinds.append(place.kind)
        return place

    def prune(self, by_kind: dict[int, Any], spared: Iterable[Kind] = ()) -> None:
        """Drops a method's own notes on the kinds that were forgotten."""
        for number in by_kind.keys() - {kind.number for kind in (*self.kinds, *spared)}:
            del by_kind[number]

    def paths(self) -> list[tuple[Kind, Path]]:
        return [(kind, path) for kind in self.kinds for path in kind.paths]

    def sensitivities(self, times: dict[int, float]) -> dict[Path, float]:
        """Of a walk's rate to that of each path that it took, given its time in each kind."""
        places = {kind.number: place for place, kind in enumerate(self.kinds)}
        taken = [(kind, path) for kind, path in self.paths() if path.taken]
        rows = [(places[k.number], places.get(p.target, -1), p.taken) for k, p in taken]
        spent = np.array([times.get(kind.number, 0.0) for kind in self.kinds])
        if not any(spent[row[0]] for row in rows):
            return {}
        origins, targets = np.transpose([row[:2] for row in rows])
        counts = np.array([row[2] for row in rows], float)
        values = network.sensitivities(origins, targets, counts, spent)
        return {path: value for (_, path), value in zip(taken, values.tolist(), strict=True)}

    def add_path(self, kind: Kind, move: Move) -> Path:
        kind.paths.append(Path(self.paths_met, [image for image, _ in kind.images_of(move)]))
        self.paths_met += 1
        return kind.paths[-1]

    def add_saddle(self, kind: Kind, move: Move, found: Saddle | NoSaddle) -> Path:
        """Enters a search from the kind's representative."""
        leg = move
        if isinstance(found, Saddle) and found.first_leg_only:
            leg = Move.between(kind.state, found.end)
        path, image = kind.find_path(leg) or (self.add_path(kind, leg), 0)
        if isinstance(found, Saddle) and not path.verified:
            path.verify(found)
            self.most_held = max(self.most_held, found.held)
        if leg is not move and not kind.find_path(move):
            kind.add_detour(move, path, image)
        return path

    def table(self) -> list[dict[str, Any]]:
        """The rows of paths.csv."""
        return [
            {
                "path": path.number,
                "kind": kind.number,
                "kind_energy": kind.state.energy,
                "barrier": path.barrier,
                "prefactor": path.prefactor,
                "images": len(path.images),
                "energy_change": path.energy_change,
                "n_moved": len(path.images[0].main_part(kind.state.structure.spacing).atoms),
                "verified": int(path.verified),
                "sightings": path.sightings,
                "exposure": kind.exposure,
                "temperature": kind.temperature,
                "taken": path.taken,
            }
            for kind, path in sorted(self.paths(), key=lambda pair: pair[1].number)
        ]

"""The kinds of state that a run has met, and the paths that lead out of each."""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property

from pyamd.engine.biases import Calibration, Learned
from pyamd.states.matching import Mapping, Shape
from pyamd.structure import Move, State

MOST_ATOMS_KEPT = 1_000_000
MOST_SYMMETRIES = 96


@dataclass(eq=False)
class Family:
    """Paths of any kinds that harmonic theory cannot tell apart, and which so share one measured
    rate.
    """

    barrier: float
    prefactor: float
    temperature: float
    sightings: int = 0
    exposure: float = 0.0  # summed over all the paths' images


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
    synthetic: bool = False
    family: Family | None = None
    rate: float = math.nan  # of all images together, where TST has measured it

    @property
    def known_barrier(self) -> float:
        return self.barrier if self.verified else math.nan


@dataclass(frozen=True)
class Detour:
    """An escape that came to rest beyond the end of its first leg."""

    move: Move
    path: Path
    image: int


@dataclass(frozen=True, eq=False)
class Escape:
    """A sighting at the high temperature, placed on the low temperature's time line."""

    cold_time: float
    path: Path
    image: int


@dataclass(frozen=True)
class Mark:
    """Where a run stood when it first entered a kind of state."""

    events: int
    time: float
    state_number: int
    states_numbered: int
    clock_squares: float


@dataclass
class Survey:
    """The Hessian bias in unbiased frames of one kind of state."""

    biases: list[float] = field(default_factory=list)  # over kT
    batches: int = 0
    calibration: Calibration | None = None
    biased_steps: int = 0
    time_error: float = 0.0  # that the calibrations' errors have put into the clock


@dataclass(eq=False)
class Kind:
    """All states that are equivalent to one representative, in whose frame the paths are kept."""

    number: int
    state: State
    paths: list[Path] = field(default_factory=list)
    detours: list[Detour] = field(default_factory=list)
    temperature: float = 0.0  # at which the sightings were made
    exposure: float = 0.0  # the time in which they were made

    cold_time: float = 0.0  # TAD
    pending: list[Escape] = field(default_factory=list)

    waits: list[float] = field(default_factory=list)  # hyperdynamics
    learned: Learned | None = None
    first_visit: Mark | None = None
    survey: Survey = field(default_factory=Survey)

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
        return next(
            (
                (each.path, each.image)
                for each in (self.detours if detours else [])
                if move.resembles(each.move, spacing)
            ),
            None,
        )

    def images_of(self, move: Move) -> list[tuple[Move, Mapping | None]]:
        """The move itself comes first."""
        found: list[tuple[Move, Mapping | None]] = [(move, None)]
        for symmetry in self.symmetries:
            image = symmetry.forward(move)
            if not any(image.resembles(known, self.state.structure.spacing) for known, _ in found):
                found.append((image, symmetry))
        return found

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

    def locate(self, state: State, energy_tolerance: float = math.inf) -> Place:
        """Adds the state as a new kind if it matches none."""
        place = self.find(state, energy_tolerance)
        if place:
            self.kinds.remove(place.kind)
        else:
            place = Place(Kind(self.kinds_met, state), Mapping.identity(state))
            self.kinds_met += 1
            # Memory and checkpoints stay bounded; a forgotten kind is only explored again.
            del self.kinds[: max(0, len(self.kinds) - MOST_ATOMS_KEPT // len(state.x))]
        self.kinds.append(place.kind)
        return place

    def family_of(self, kind: Kind, path: Path, barrier_tolerance: float) -> Family:
        """Enrols the path, with the sightings and the exposure that it has so far."""
        if path.family is None:
            known = (other.family for each in self.kinds for other in each.paths if other.family)
            alike = (
                family
                for family in known
                if family.temperature == kind.temperature
                and abs(family.barrier - path.barrier) < barrier_tolerance
                and abs(family.prefactor / path.prefactor - 1) < 0.05
            )
            path.family = next(alike, None) or Family(
                path.barrier, path.prefactor, kind.temperature
            )
            path.family.sightings += path.sightings
            path.family.exposure += kind.exposure * len(path.images)
        return path.family

    def add_path(self, kind: Kind, move: Move) -> Path:
        kind.paths.append(Path(self.paths_met, [image for image, _ in kind.images_of(move)]))
        self.paths_met += 1
        return kind.paths[-1]

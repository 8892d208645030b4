"""A kind of state: all that are the same under symmetry, with the paths that were seen in it."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

from pyamd.catalogue.matching import Mapping, Shape
from pyamd.common.structure import Move, State
from pyamd.saddles.paths import Jump, Path

MOST_SYMMETRIES = 96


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

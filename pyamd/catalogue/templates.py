"""Local events, as in k-ART (El-Mellouhi, Mousseau and Lewis 2008). Nothing here is of one state.

An environment is an atom's element and the shape of its surroundings. In an ordered crystal it also
has the composition of the first shell, which in a random alloy would seldom come twice. It owns
templates: the moves that such an atom has been seen to lead. A template is only a guess at an
event, but where it has been refined, it keeps the result for surroundings that are exactly the
same.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import SAMPLING
from pyamd.rates.passage import LongJumps, Measurement


@dataclass(frozen=True, eq=False)
class Displacements:
    """Displacements at points around the leading atom, the largest first, in single precision."""

    points: ndarray
    vectors: ndarray


@dataclass(eq=False)
class Refined:
    """A template's event in exact surroundings. What is NaN or None has not been needed yet."""

    points: ndarray
    colours: ndarray
    barrier: float  # infinite where there is no such event
    saddle: Displacements
    prefactor: float = math.nan
    end: Displacements | None = None
    energy_change: float = math.nan
    has_reverse: bool = False  # it has been taken, and the way back entered
    used: int = 0  # when, by the catalogue's clock
    edges: ndarray | None = None  # of the cell, where forces have a long range
    rotation: ndarray | None = None  # onto where it was worked out, if directions differ


@dataclass
class BarrierRange:
    """Of a template's barriers, in places where its way is equally crowded."""

    lowest: float = math.inf
    highest: float = 0.0
    tries: int = 0  # of which some may have found no saddle
    skipped: int = 0  # places since the last try


@dataclass(eq=False)
class Template:
    number: int
    saddle: Displacements
    end: Displacements  # only of the atoms that take part
    images: ndarray  # the environment's symmetries that give distinct moves
    points: ndarray  # of the atoms whose elements key its rates
    lowest_barrier: float
    highest_prefactor: float = 0.0
    far_field: float | None = None  # what a frozen shell adds to its barrier
    strains_far: bool | None = None  # so that its ends must be relaxed beyond an active volume
    hessian_factor: float | None = None  # of its prefactor, from a few atoms to many
    refined: dict[int, list[Refined]] = field(default_factory=dict)
    factor: float = 1.0  # its rate over the harmonic one, at the run's temperature
    measurements: list[Measurement] = field(default_factory=list)  # of that
    sampled_in: tuple[float, float] | None = None  # that place's barrier and harmonic prefactor
    leaves_ledge: bool = False  # so its rate is a part of the passages that lead onto that
    dipole: ndarray | None = None  # of its saddle, in the first place where it was worked out
    dipole_hop: ndarray | None = None  # its leading atom's way to the saddle there
    taken: int = 0
    barrier_sum: float = 0.0  # over the times that it was taken
    log_prefactor_sum: float = 0.0
    from_hot_md: bool = False
    sightings: int = 2  # by searches or MD; one that was built outright counts as seen again
    failures: int = 0  # in its family's other environments, since a search there found a move
    spans: dict[int, BarrierRange] = field(default_factory=dict)  # by how crowded its way is

    def prefactor(self, refined: Refined, kt: float) -> float:
        """The harmonic one that its factor multiplies. In a flat well that differs between equal
        places by chance, so all those take the one that the samples were compared with.
        """
        if self.sampled_in and abs(refined.barrier - self.sampled_in[0]) < SAMPLING.alike * kt:
            return self.sampled_in[1] if refined.prefactor > 0 else math.nan
        return refined.prefactor

    def count_hop(self, barrier: float, prefactor: float) -> None:
        self.taken += 1
        self.barrier_sum += barrier
        self.log_prefactor_sum += math.log(prefactor)

    def long_jumps(self) -> LongJumps | None:
        """Of all its measurements together."""
        seen = [(each.long_jumps, each.crossings) for each in self.measurements if each.long_jumps]
        if not any(len(jumps.further) for jumps, _ in seen):
            return None
        chance = sum(jumps.chance * count for jumps, count in seen) / sum(n for _, n in seen)
        further = np.concatenate([jumps.further for jumps, _ in seen])
        return replace(seen[-1][0], chance=chance, further=further)


@dataclass(frozen=True, eq=False)
class Placement:
    template: Template
    images: ndarray  # rotations from its own frame


@dataclass(eq=False)
class Family:
    """The environments that have one label and one first shell."""

    vectors: ndarray
    symmetries: ndarray
    label: int
    moves: list[Placement] = field(default_factory=list)
    unsearched: list[int] = field(default_factory=list)
    ceiling: float = 0.0
    fruitless: int = 0  # members searched since one had a new move that matters
    skipped: int = 0  # members since the last that was searched


@dataclass(eq=False)
class Environment:
    vectors: ndarray  # to the neighbours
    symmetries: ndarray
    label: int  # a hash of its elements
    atom_type: int
    templates: list[Template] = field(default_factory=list)
    ceiling: float = 0.0  # of the barriers that its searches looked for
    fruitless_searches: int = 0  # concerted ones since the last that found something
    repeated_searches: int = 0  # for paths that were found only once
    hot_time: float = 0.0  # of MD in states that had it
    family: int = -1
    turn: ndarray | None = None  # from the family's frame, once that is known
    shared_up_to: float = 0.0  # the ceiling of its family's searches, if it relies on those
    shared: list[Placement] = field(default_factory=list)
    offered: int = 0  # of its family's moves

    def offers(self) -> list[Placement]:
        return [Placement(each, each.images) for each in self.templates] + self.shared

    @property
    def lowest_barrier(self) -> float:
        return min((each.template.lowest_barrier for each in self.offers()), default=math.inf)


def distinct_images(
    saddle: Displacements, symmetries: ndarray, alike: float, same_place: float
) -> ndarray:
    """The symmetries that turn the leading part of a move into distinct ones."""
    sizes = np.linalg.norm(saddle.vectors, axis=1)
    leading = np.flatnonzero(sizes > 0.4 * sizes[0])[:12]
    parts, vectors = saddle.points[leading] @ symmetries, saddle.vectors[leading] @ symmetries
    kept: list[int] = []
    for k in range(len(symmetries)):
        apart = np.linalg.norm(parts[kept][:, :, None] - parts[k], axis=3)
        unlike = np.linalg.norm(vectors[kept][:, :, None] - vectors[k], axis=3)
        if not ((apart < same_place) & (unlike < alike)).any(2).all(1).any():
            kept.append(k)
    return symmetries[kept]

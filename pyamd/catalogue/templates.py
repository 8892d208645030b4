"""The catalogue of local events. It holds geometry and rates, and nothing of any one state.

An environment is a shape of an atom's surroundings, whatever the elements. It owns templates: the
moves that such an atom has been seen to lead. A template is only a guess at an event, but where it
has been converged, it keeps the result for surroundings that are exactly the same.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.catalogue.guidance import Guidance
from pyamd.engine.model import Model

# In bond lengths.
SHAPE_RADIUS, SHAPE_TOLERANCE = 1.8, 0.12
MOST_RATED, MOST_ALIKE = 3000, 24  # in all, and with the same elements in the same places


@dataclass(frozen=True, eq=False)
class Field:
    """Displacements at points around the leading atom, the largest first, in single precision."""

    points: ndarray
    vectors: ndarray


@dataclass(eq=False)
class Rated:
    """A template's event in exact surroundings. What is NaN or None has not been needed yet."""

    points: ndarray
    colours: ndarray
    barrier: float  # infinite where there is no such event
    top: Field
    prefactor: float = math.nan
    end: Field | None = None
    energy_change: float = math.nan
    has_reverse: bool = False  # it has been taken, and the way back entered
    used: int = 0  # when, by the catalogue's clock
    edges: ndarray | None = None  # of the cell, where forces have a long range
    rotation: ndarray | None = None  # onto where it was worked out, if directions differ


@dataclass
class Span:
    """Of a template's barriers, in places where its way is equally crowded."""

    lowest: float = math.inf
    highest: float = 0.0
    tries: int = 0  # of which some may have found no saddle
    spared: int = 0  # places since the last try


@dataclass(eq=False)
class Template:
    number: int
    top: Field
    end: Field  # only of the atoms that take part
    images: ndarray  # the environment's symmetries that give distinct moves
    points: ndarray  # of the atoms whose elements key its rates
    lowest_barrier: float
    highest_prefactor: float = 0.0
    far_field: float | None = None  # what a frozen shell adds to its barrier
    strains_far: bool | None = None  # so that its ends must be relaxed beyond a patch
    hessian_factor: float | None = None  # of its prefactor, from a few atoms to many
    anharmonicity: float | None = None  # at the run's temperature, where it was first taken
    rated: dict[int, list[Rated]] = field(default_factory=dict)
    taken: int = 0
    barrier_sum: float = 0.0  # over the times that it was taken
    log_prefactor_sum: float = 0.0
    from_hot_md: bool = False
    fruitless: int = 0  # failures on loan, since a search after one last found something
    spans: dict[int, Span] = field(default_factory=dict)  # by how crowded its way is


@dataclass(frozen=True, eq=False)
class Loan:
    template: Template
    images: ndarray  # rotations from its own frame


@dataclass(eq=False)
class Family:
    """The environments that have one first shell."""

    vectors: ndarray
    symmetries: ndarray
    moves: list[Loan] = field(default_factory=list)
    borrowers: list[int] = field(default_factory=list)
    ceiling: float = 0.0
    dry: int = 0  # members searched since one had a new move that matters
    spared: int = 0  # members since the last that was searched


@dataclass(eq=False)
class Environment:
    vectors: ndarray  # to the neighbours
    symmetries: ndarray
    templates: list[Template] = field(default_factory=list)
    ceiling: float = 0.0  # of the barriers that its searches looked for
    dry_searches: int = 0  # concerted ones since the last that found something
    hot_time: float = 0.0  # of MD in states that had it
    family: int = -1
    turn: ndarray | None = None  # from the family's frame, once that is known
    borrowed_to: float = 0.0  # the ceiling of its family's searches, if it relies on those
    loans: list[Loan] = field(default_factory=list)
    offered: int = 0  # of its family's moves

    def offers(self) -> list[Loan]:
        return [Loan(each, each.images) for each in self.templates] + self.loans

    @property
    def lowest_barrier(self) -> float:
        return min((each.template.lowest_barrier for each in self.offers()), default=math.inf)


@dataclass
class LocalCatalogue:
    potential: str
    spacing: float  # the bond length, which sets its radii and tolerances
    environments: list[Environment] = field(default_factory=list)
    templates_met: int = 0
    t_high: float = 0.0  # of the hot times
    clock: int = 0
    stored: int = 0
    families: list[Family] = field(default_factory=list)
    guidance: Guidance = field(default_factory=Guidance)

    @classmethod
    def empty(cls, model: Model) -> "LocalCatalogue":
        return cls(model.fingerprint, model.structure.spacing)

    def templates(self) -> list[Template]:
        found = [template for each in self.environments for template in each.templates]
        return sorted(found, key=lambda template: template.number)

    def touch(self, rated: Rated) -> None:
        self.clock += 1
        rated.used = self.clock

    def store(self, template: Template, key: int, rated: Rated) -> None:
        """In an alloy nothing repeats for long, so the rates that were least lately used go."""
        self.touch(rated)
        alike = sorted(template.rated.get(key, []), key=lambda each: -each.used)
        template.rated[key] = [rated, *alike[: MOST_ALIKE - 1]]
        self.stored += 1
        if self.stored > MOST_RATED:
            templates = self.templates()
            uses = [each.used for t in templates for group in t.rated.values() for each in group]
            since = sorted(uses)[-(MOST_RATED // 2) :][0]
            for each in templates:
                recent = (
                    (k, [r for r in group if r.used >= since]) for k, group in each.rated.items()
                )
                each.rated = {k: group for k, group in recent if group}
            self.stored = min(len(uses), MOST_RATED // 2)

    def heat_to(self, temperature: float) -> None:
        self.t_high = temperature
        for environment in self.environments:
            environment.hot_time = 0.0

    def forget_rates(self) -> None:
        """The templates hold in any cell and for any masses, but their rates do not."""
        self.stored = 0
        for template in self.templates():
            template.rated, template.far_field, template.hessian_factor = {}, None, None


def distinct_images(top: Field, symmetries: ndarray, alike: float, same_place: float) -> ndarray:
    """The symmetries that turn the leading part of a move into distinct ones."""
    sizes = np.linalg.norm(top.vectors, axis=1)
    leading = np.flatnonzero(sizes > 0.4 * sizes[0])[:12]
    parts, vectors = top.points[leading] @ symmetries, top.vectors[leading] @ symmetries
    kept: list[int] = []
    for k in range(len(symmetries)):
        apart = np.linalg.norm(parts[kept][:, :, None] - parts[k], axis=3)
        unlike = np.linalg.norm(vectors[kept][:, :, None] - vectors[k], axis=3)
        if not ((apart < same_place) & (unlike < alike)).any(2).all(1).any():
            kept.append(k)
    return symmetries[kept]

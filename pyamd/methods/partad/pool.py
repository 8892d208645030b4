"""Pools hot time among subpatches, through the environments of their atoms.

One hop makes dozens of kinds of subpatch, by where it lies in them. But what hot MD has shown of an
environment holds wherever that turns up: the paths that it has, and the time in which it showed
no other. So a kind takes its paths from templates, and needs hot MD only for environments whose
pooled cold time has outrun their pooled hot time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.exits import MARGIN, Candidate, Exits
from pyamd.catalogue.kinds import Kind, Path
from pyamd.catalogue.landscape import Landscape
from pyamd.catalogue.refinement import Refiner
from pyamd.catalogue.templates import LocalCatalogue, Template
from pyamd.common.structure import Move
from pyamd.engine import mpi
from pyamd.engine.surface import Surface
from pyamd.methods.history import History
from pyamd.methods.tad import routes
from pyamd.methods.tad.timeline import Family, Need, Step, Timeline
from pyamd.saddles.search import Saddle
from pyamd.theory import tad
from pyamd.theory.harmonic import harmonic_rate

PRIOR = 4  # sightings that harmonic theory is worth, in a template's measured rate
NEGLIGIBLE = 1e-3  # events that a template could have in the whole run, if it is not placed
AHEAD = 5.0  # times the time so far, for which the placed templates must do


@dataclass
class Members:
    """Of a kind: the environments of the atoms that can lead its events, and how many have each."""

    shapes: ndarray
    counts: ndarray
    placed: set[int] = field(default_factory=set)  # templates
    templates_met: int = -1  # when they were placed, and the time up to which that will do
    until: float = 0.0


@dataclass
class Pool:
    catalogue: LocalCatalogue
    cold_times: dict[int, float] = field(default_factory=dict)  # by environment
    members: dict[int, Members] = field(default_factory=dict)  # by kind
    families: dict[int, Family] = field(default_factory=dict)  # by template


class PooledTimeline(Timeline):
    """Every path that has a saddle is drawn from its rate at once."""

    uses_prefactors = True

    def __init__(
        self,
        plain: Timeline,
        pool: Pool,
        history: History,
        surface: Surface,
        can_lead: Callable[[Kind, ndarray], ndarray],
        is_inside: Callable[[Kind, Move], bool],
    ) -> None:
        """`can_lead` says which points are far enough from the kind's frozen shell, and
        `is_inside` which moves lie where its subpatch has events.
        """
        super().__init__(plain.saved, plain.catalogue, plain.md, plain.given, plain.boltzmann)
        self.pool, self.history, self.surface, self.can_lead = pool, history, surface, can_lead
        self.is_inside = is_inside
        self._open: tuple[Kind, Refiner] | None = None

    def advance(self, kind: Kind, horizon: float) -> Need | Step:
        members = self._members(kind)
        self._place_templates(kind, members, horizon)
        step = super().advance(kind, horizon)
        if isinstance(step, Step):
            cold = self.pool.cold_times
            for shape, count in zip(members.shapes.tolist(), members.counts.tolist(), strict=True):
                cold[shape] = cold.get(shape, 0.0) + count * step.elapsed
        return step

    def hot_time_for(self, kind: Kind, end: float) -> float:
        own = super().hot_time_for(kind, end)
        has_real = any(path.sightings and self._is_real(path) for path in kind.paths)
        if own <= kind.exposure or has_real or not self._is_pooled(kind):
            return own
        members, ahead, lacking = self._members(kind), end - self.line(kind).time, 0.0
        environments, rules = self.pool.catalogue.environments, self._temperatures(kind)
        for shape, count in zip(members.shapes.tolist(), members.counts.tolist(), strict=True):
            cold = self.pool.cold_times.get(shape, 0.0) + count * ahead
            needed = tad.stop_time(cold, *rules, *self._assumptions())
            lacking = max(lacking, (needed - environments[shape].hot_time) / count)
        return min(own, kind.exposure + lacking)

    def expose(self, kind: Kind, hot_time: float) -> None:
        super().expose(kind, hot_time)
        if not self._is_pooled(kind):
            return
        members = self._members(kind)
        for shape, count in zip(members.shapes.tolist(), members.counts.tolist(), strict=True):
            self.pool.catalogue.environments[shape].hot_time += count * hot_time
        for path in kind.paths:
            if (family := self._pooled_family(path)) and self._is_counted(kind, path):
                family.expected = (family.expected or 0.0) + self._hot_rate(kind, path) * hot_time

    def sight(self, kind: Kind, path: Path, image: int, hot_time: float) -> None:
        if family := self._pooled_family(path):
            # The first sighting, which made the template, has no expectation to stand against.
            family.sightings += bool(family.expected and self._is_counted(kind, path))
            path.sightings += 1
        else:
            super().sight(kind, path, image, hot_time)

    def hot_count(self, kind: Kind, path: Path) -> tuple[int, float]:
        if (family := self._pooled_family(path)) is None:
            return super().hot_count(kind, path)
        expected = (family.expected or 0.0) + PRIOR
        return family.sightings + PRIOR, expected / max(self._hot_rate(kind, path), 1e-300)

    def note_saddle(self, kind: Kind, path: Path, saddle: Saddle) -> None:
        if self.is_synthetic(path) or path.sightings or not saddle.spectrum.prefactor > 0:
            return
        refiner = self._refiner(kind)
        candidate = refiner.exits.adopt_saddle(saddle, kind.state)[0]
        candidate.template.hessian_factor = 1.0  # the sightings correct the prefactor
        refiner.find_prefactor(candidate)
        if candidate.exists and candidate.rated:
            path.prefactor = candidate.rated.prefactor
            self._enlist(kind, path, candidate.template)

    def prune(self, spared: list[Kind]) -> None:
        super().prune(spared)
        self.catalogue.prune(self.pool.members, spared)

    def _is_pooled(self, kind: Kind) -> bool:
        """One that is too hot has its MD at another temperature."""
        return kind.temperature in (0.0, self.given.t_high)

    def _is_counted(self, kind: Kind, path: Path) -> bool:
        """In the ghost region the shell slows a path, and far out its escapes are dropped."""
        return self._is_pooled(kind) and self.is_inside(kind, path.images[0])

    def _pooled_family(self, path: Path) -> Family | None:
        family = self.saved.families.get(path.number)
        return family if family and family.expected is not None else None

    def _hot_rate(self, kind: Kind, path: Path) -> float:
        kt = self._temperatures(kind)[1]
        return len(path.images) * harmonic_rate(path.prefactor, path.barrier, kt)

    def _members(self, kind: Kind) -> Members:
        if kind.number not in self.pool.members:
            shapes = self._refiner(kind).landscape.surroundings.shapes[self._leaders(kind)]
            self.pool.members[kind.number] = Members(*np.unique(shapes, return_counts=True))
        return self.pool.members[kind.number]

    def _leaders(self, kind: Kind) -> ndarray:
        mobile = np.flatnonzero(kind.state.structure.mobile)
        return mobile[self.can_lead(kind, kind.state.x[mobile])]

    def _refiner(self, kind: Kind) -> Refiner:
        if self._open is None or self._open[0] is not kind:
            state = replace(kind.state, x=kind.state.x.copy())
            landscape = Landscape(self.surface, state, self.pool.catalogue, mpi.WORLD)
            refiner = Refiner(Exits(landscape, self._temperatures(kind)[0]), lambda _: None)
            if self._open:
                refiner.inherit(self._open[1])
            self._open = kind, refiner
        return self._open[1]

    def _place_templates(self, kind: Kind, members: Members, horizon: float) -> None:
        """Those of its environments that could matter by now."""
        catalogue, span = self.pool.catalogue, self.history.time + horizon
        if members.templates_met == catalogue.templates_met and span <= members.until:
            return
        members.templates_met, members.until = catalogue.templates_met, AHEAD * span
        margin, kt = MARGIN * self.surface.model.units.typical_energy, self._temperatures(kind)[0]
        due = {
            template
            for shape in members.shapes.tolist()
            for template in catalogue.environments[shape].templates
            if template.number not in members.placed
            and members.until
            * harmonic_rate(template.highest_prefactor, template.lowest_barrier - margin / 4, kt)
            > NEGLIGIBLE
        }
        if not due:
            return
        members.placed |= {template.number for template in due}
        refiner = self._refiner(kind)
        sites = map(refiner.exits.of, self._leaders(kind).tolist())
        for candidate in [each for site in sites for each in site if each.template in due]:
            self._place(kind, refiner, candidate)

    def _place(self, kind: Kind, refiner: Refiner, candidate: Candidate) -> None:
        landscape, state, where = (
            refiner.landscape,
            kind.state,
            (candidate.atom, candidate.rotation),
        )
        guess = landscape.move_of(candidate.template.end, *where)
        if not len(guess.atoms) or self._has(kind, guess, candidate.template):
            return
        refiner.find_barriers([candidate])
        if not (refiner.rate_wholly(candidate) and (rated := candidate.rated) and rated.end):
            return
        top, end = (
            landscape.move_of(each, candidate.atom, candidate.rotation).applied_to(state.x)
            for each in (rated.top, rated.end)
        )
        move, alike = Move.between(state, end), 0.02 * refiner.exits.typical_energy
        others = self._paths_to(kind, move)
        if any(abs(each.barrier - rated.barrier) < alike for each in others):
            return
        path = self.catalogue.add_path(kind, move)
        path.barrier, path.prefactor, path.verified = rated.barrier, rated.prefactor, True
        path.energy_change, path.tops = rated.energy_change, [routes.top(kind, move, top)]
        if others:  # another route between the same ends
            turned = routes.on_first_image(kind, others[0], move, path.tops[0])
            path.images, path.tops = others[0].images, turned[:1] or path.tops
        self._enlist(kind, path, candidate.template)

    def _paths_to(self, kind: Kind, move: Move) -> list[Path]:
        spacing = kind.state.structure.spacing
        return [p for p in kind.paths if any(move.resembles(each, spacing) for each in p.images)]

    def _has(self, kind: Kind, guess: Move, template: Template) -> bool:
        """As an image of one that was placed before."""
        family, spacing = self.pool.families.get(template.number), kind.state.structure.spacing
        return any(
            guess.resembles(image.main_part(spacing), 2 * spacing)
            for path in kind.paths
            if family and self.saved.families.get(path.number) is family
            for image in path.images
        )

    def _enlist(self, kind: Kind, path: Path, template: Template) -> None:
        first = Family(path.barrier, math.nan, self.given.t_high, expected=0.0)
        self.saved.families[path.number] = self.pool.families.setdefault(template.number, first)
        self.saved.synthetic.add(path.number)
        self._draw(kind, path, self.line(kind).time)

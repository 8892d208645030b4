"""Pools hot time among subpatches, through the environments of their atoms.

One hop makes dozens of kinds of subpatch, by where it lies in them. But what hot MD has shown of an
environment holds wherever that turns up: the paths that it has, and the time in which it showed
no other. So a kind takes its paths from templates, and needs hot MD only for environments whose
pooled cold time has outrun their pooled hot time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Kind
from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import CatalogueService, Exits
from pyamd.catalogue.templates import Template
from pyamd.common.parameters import CATALOGUE, TAD
from pyamd.common.structure import Move
from pyamd.methods.history import History
from pyamd.methods.tad import routes
from pyamd.methods.tad.timeline import Family, Need, Step, Timeline
from pyamd.saddles.band_search import Saddle
from pyamd.saddles.paths import Path
from pyamd.theory import tad
from pyamd.theory.harmonic import harmonic_rate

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
class PooledTimes:
    cold_times: dict[int, float] = field(default_factory=dict)  # by environment
    members: dict[int, Members] = field(default_factory=dict)  # by kind
    families: dict[int, Family] = field(default_factory=dict)  # by template


class PooledTimeline(Timeline):
    """Every path that has a saddle is drawn from its rate at once."""

    uses_prefactors = True

    def __init__(
        self,
        plain: Timeline,
        pooled: PooledTimes,
        history: History,
        service: CatalogueService,
        can_lead: Callable[[Kind, ndarray], ndarray],
        is_inside: Callable[[Kind, Move], bool],
    ) -> None:
        """`can_lead` says which points are far enough from the kind's frozen shell, and
        `is_inside` which moves lie where its subpatch has events.
        """
        super().__init__(plain.saved, plain.catalogue, plain.md, plain.given, plain.boltzmann)
        self.pooled, self.history, self.service, self.can_lead = pooled, history, service, can_lead
        self.is_inside = is_inside

    def advance(self, kind: Kind, horizon: float) -> Need | Step:
        members = self._members(kind)
        self._place_templates(kind, members, horizon)
        step = super().advance(kind, horizon)
        if isinstance(step, Step):
            cold = self.pooled.cold_times
            for shape, count in zip(members.shapes.tolist(), members.counts.tolist(), strict=True):
                cold[shape] = cold.get(shape, 0.0) + count * step.elapsed
        return step

    def hot_time_for(self, kind: Kind, end: float) -> float:
        own = super().hot_time_for(kind, end)
        has_real = any(path.sightings and self._is_real(path) for path in kind.paths)
        if own <= kind.exposure or has_real or not self._is_pooled(kind):
            return own
        members, ahead, lacking = self._members(kind), end - self.line(kind).time, 0.0
        environments, rules = self.catalogue.environments, self._temperatures(kind)
        for shape, count in zip(members.shapes.tolist(), members.counts.tolist(), strict=True):
            cold = self.pooled.cold_times.get(shape, 0.0) + count * ahead
            needed = tad.stop_time(cold, *rules, *self._assumptions())
            lacking = max(lacking, (needed - environments[shape].hot_time) / count)
        return min(own, kind.exposure + lacking)

    def expose(self, kind: Kind, hot_time: float) -> None:
        super().expose(kind, hot_time)
        if not self._is_pooled(kind):
            return
        members = self._members(kind)
        for shape, count in zip(members.shapes.tolist(), members.counts.tolist(), strict=True):
            self.catalogue.environments[shape].hot_time += count * hot_time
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
        expected = (family.expected or 0.0) + TAD.prior_sightings
        return family.sightings + TAD.prior_sightings, expected / max(
            self._hot_rate(kind, path), 1e-300
        )

    def note_saddle(self, kind: Kind, path: Path, saddle: Saddle) -> None:
        if not (self.is_synthetic(path) or path.sightings) and path.prefactor > 0:
            self._enlist(kind, path, self.catalogue.templates()[saddle.template])

    def prune(self, spared: list[Kind]) -> None:
        super().prune(spared)
        self.catalogue.prune(self.pooled.members, spared)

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
        if kind.number not in self.pooled.members:
            shapes = self.service.known_exits(kind.state).current.surroundings.shapes[
                self._leaders(kind)
            ]
            self.pooled.members[kind.number] = Members(*np.unique(shapes, return_counts=True))
        return self.pooled.members[kind.number]

    def _leaders(self, kind: Kind) -> ndarray:
        mobile = np.flatnonzero(kind.state.structure.mobile)
        return mobile[self.can_lead(kind, kind.state.x[mobile])]

    def _place_templates(self, kind: Kind, members: Members, horizon: float) -> None:
        """Those of its environments that could matter by now."""
        catalogue, span = self.catalogue, self.history.time + horizon
        if members.templates_met == catalogue.templates_met and span <= members.until:
            return
        members.templates_met, members.until = catalogue.templates_met, AHEAD * span
        margin = CATALOGUE.margin * self.service.surface.model.units.typical_energy
        kt = self._temperatures(kind)[0]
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
        exits = self.service.known_exits(kind.state)
        sites = map(exits.table.of, self._leaders(kind).tolist())
        for candidate in [each for site in sites for each in site if each.template in due]:
            self._place(kind, exits, candidate)

    def _place(self, kind: Kind, exits: Exits, candidate: Candidate) -> None:
        state = kind.state
        guess = exits.current.placed(candidate.template.end, candidate.atom, candidate.rotation)
        if not len(guess.atoms) or self._has(kind, guess, candidate.template):
            return
        if not (found := exits.transition(candidate)):
            return
        move = Move.between(state, found.end.applied_to(state.x))
        others, alike = self._paths_to(kind, move), 0.02 * exits.table.typical_energy
        if any(abs(each.barrier - found.barrier) < alike for each in others):
            return
        path = self.catalogue.add_path(kind, move)
        path.barrier, path.prefactor, path.verified = found.barrier, found.prefactor, True
        path.energy_change = found.energy_change
        path.tops = [routes.top(kind, move, found.saddle.applied_to(state.x))]
        if others:  # another route between the same ends
            turned = routes.on_first_image(kind, others[0], move, path.tops[0])
            path.images, path.tops = others[0].images, turned[:1] or path.tops
        self._enlist(kind, path, candidate.template)

    def _paths_to(self, kind: Kind, move: Move) -> list[Path]:
        spacing = kind.state.structure.spacing
        return [p for p in kind.paths if any(move.resembles(each, spacing) for each in p.images)]

    def _has(self, kind: Kind, guess: Move, template: Template) -> bool:
        """As an image of one that was placed before."""
        family, spacing = self.pooled.families.get(template.number), kind.state.structure.spacing
        return any(
            guess.resembles(image.main_part(spacing), 2 * spacing)
            for path in kind.paths
            if family and self.saved.families.get(path.number) is family
            for image in path.images
        )

    def _enlist(self, kind: Kind, path: Path, template: Template) -> None:
        first = Family(path.barrier, math.nan, self.given.t_high, expected=0.0)
        self.saved.families[path.number] = self.pooled.families.setdefault(template.number, first)
        self.saved.synthetic.add(path.number)
        self._draw(kind, path, self.line(kind).time)

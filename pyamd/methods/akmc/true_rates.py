"""Measures the factors of a walk's templates, in states where the walk has met them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.passages import passage_from
from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import CatalogueService, Exits
from pyamd.catalogue.templates import Template
from pyamd.common.options import MdOptions
from pyamd.common.parameters import FACTOR, SAMPLING, VARIANCE
from pyamd.common.structure import State
from pyamd.engine import mpi
from pyamd.engine.dynamics import BlowUp, Dynamics
from pyamd.kinetics.budget import has_unlike_places, oddity
from pyamd.rates.passage import Measurement, Passage, Sampler


@dataclass(eq=False)
class Place:
    """A state in which a template leads out."""

    state: State
    atom: int
    rotation: ndarray
    is_used: bool = False


@dataclass
class SamplingWork:
    calls: int = 0
    samplers: int = 0
    places: dict[int, Place] = field(default_factory=dict)  # by template, the latest last
    failures: dict[int, int] = field(default_factory=dict)  # by template
    # The share of the rate that a template might have, where the walk has not yet taken it.
    untaken: dict[int, float] = field(default_factory=dict)


@dataclass(eq=False)
class Campaign:
    """The sampling in one place, with the measurement of each side as its template has it."""

    sampler: Sampler
    entered: dict[int, Measurement] = field(default_factory=dict)
    fruitless: int = 0  # rounds


class TrueRates:
    def __init__(self, service: CatalogueService, md: MdOptions, work: SamplingWork) -> None:
        self.service, self.md, self.work = service, md, work
        self.model, self.pool = service.surface.model, service.pool
        self.steps = 0  # of MD, that the run has yet to count
        self._places = work.places
        self._campaigns: dict[int, Campaign] = {}
        self._dynamics: Dynamics | None = None

    def close(self) -> None:
        if self._dynamics:
            self._dynamics.close()
        self._dynamics, self._campaigns = None, {}

    def note_place(self, exits: Exits, candidate: Candidate) -> None:
        """Of one in the present state, unless its template has a place that is still unused."""
        number, state = candidate.template.number, exits.current.state
        place = self._places.pop(number, None)
        if place is None or place.is_used:
            place = Place(replace(state, x=state.x.copy()), candidate.atom, candidate.rotation)
        self._places[number] = place
        if len(self._places) > max(3, VARIANCE.kept_atoms // len(state.x)):
            del self._places[next(iter(self._places))]

    def note_untaken(self, exits: Exits) -> None:
        """A path whose harmonic rate is far too low would never be taken, and so never sampled."""
        total, shares = exits.table.settled_rate(), dict[int, float]()
        for each in exits.table.known():
            template = each.template
            if not template.taken and template.highest_prefactor and each.rate:
                room = 0.0 if template.measurements else max(0.0, -oddity(template, self.model))
                shares[template.number] = shares.get(template.number, 0) + each.rate * math.exp(
                    room
                )
            if template.number not in self._places and each.is_whole:
                self.note_place(exits, each)
        self.work.untaken = {number: rate / (total + rate) for number, rate in shares.items()}

    def next_rounds(self, templates: list[Template]) -> tuple[ndarray, ndarray]:
        """What each template's would add to the inverse of its variance, and its cost in steps."""
        precisions, costs = np.transpose([self._next_round(each) for each in templates])
        return precisions, costs

    def _next_round(self, template: Template) -> tuple[float, float]:
        number, first = template.number, VARIANCE.first_error**2
        differ = has_unlike_places(template, self.service.kt) * FACTOR.places**2
        if campaign := self._to_continue(template):
            variance = campaign.entered[number].variance if campaign.entered else first
            more = 1 / (variance / SAMPLING.growth + differ) - bool(campaign.entered) / (
                variance + differ
            )
            return more, (SAMPLING.growth - 1) * campaign.sampler.steps / self.pool.size
        is_hopeless = self.work.failures.get(number, 0) >= VARIANCE.most_failures
        if (
            number not in self._places
            or is_hopeless
            or (template.leaves_ledge and not template.measurements)
        ):
            return 0.0, 1.0
        return 1 / (first + differ), VARIANCE.first_steps / self.pool.size

    def _to_continue(self, template: Template) -> Campaign | None:
        """Among unlike places, a new one soon tells more than further samples of the last."""
        campaign, place = self._campaigns.get(template.number), self._places.get(template.number)
        if campaign and campaign.entered and place and not place.is_used:
            is_known = campaign.entered[template.number].variance < FACTOR.places**2
            if is_known and has_unlike_places(template, self.service.kt):
                return None
        return campaign

    def lasting_rate(self, template: Template) -> float:
        """The harmonic rate at which it leads to another state that lasts, in its latest place."""
        passage = self._passage(template)
        return passage.sides[0].harmonic_rate if passage else 0.0

    def _passage(self, template: Template) -> Passage | None:
        place = self._places[template.number]
        exits = self.service.exits(place.state)
        exits.searcher.shares_templates = True
        return passage_from(exits, template, place.atom, place.rotation, self.md)

    def sample(self, template: Template) -> Iterator[None]:
        """One round, with pauses."""
        calls = self.pool.force_calls
        campaign = self._to_continue(template) or self._begin(template)
        steps = campaign.sampler.steps if campaign else 0
        try:
            for _ in campaign.sampler.extend() if campaign else ():
                assert campaign
                self.work.calls += self.pool.force_calls - calls
                self.steps += campaign.sampler.steps - steps
                calls, steps = self.pool.force_calls, campaign.sampler.steps
                yield None
        except BlowUp:  # after which the instance may have lost atoms
            self.close()
            campaign = None
        self.work.calls += self.pool.force_calls - calls
        if not (campaign and self._enter(campaign)):
            self._campaigns.pop(template.number, None)
            self.work.failures[template.number] = self.work.failures.get(template.number, 0) + 1

    def _begin(self, template: Template) -> Campaign | None:
        self._places[template.number].is_used = True
        if (passage := self._passage(template)) is None:
            return None
        self._dynamics = self._dynamics or Dynamics(self.model, mpi.SELF, passage.timestep)
        self.work.samplers += 1
        campaign = Campaign(
            Sampler(passage, self._dynamics, self.md, self.pool, self.work.samplers)
        )
        self._campaigns |= {side.template: campaign for side in passage.sides}
        return campaign

    def _enter(self, campaign: Campaign) -> bool:
        """Whether it is worth going on with."""
        templates, found = self.service.catalogue.templates(), campaign.sampler.measurements()
        for side, new in zip(campaign.sampler.passage.sides, found, strict=False):
            own, old = templates[side.template], campaign.entered.get(side.template)
            own.measurements = [each for each in own.measurements if each is not old] + [new]
            campaign.entered[side.template] = new
        campaign.fruitless += not found
        return campaign.fruitless <= VARIANCE.most_failures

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
from pyamd.engine.batch import Batch
from pyamd.engine.dynamics import BlowUp, Dynamics
from pyamd.kinetics.budget import has_unlike_places, measured, oddity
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
class Sampling:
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
        self._samplings: dict[int, Sampling] = {}
        self._batch: Batch | None = None

    def close(self) -> None:
        if self._batch:
            self._batch.dynamics.close()
        self._batch, self._samplings = None, {}

    def note_place(self, exits: Exits, candidate: Candidate) -> None:
        """Of one in the present state, unless its template has a place that is still unused."""
        number, state = candidate.template.number, exits.current.state
        place = self._places.pop(number, None)
        if place is None or place.is_used:
            place = Place(replace(state, x=state.x.copy()), candidate.atom, candidate.rotation)
        self._places[number] = place
        if len(self._places) > max(3, VARIANCE.kept_atoms // len(state.x)):
            del self._places[next(iter(self._places))]

    def note_first_place(self, exits: Exits, candidate: Candidate) -> None:
        if candidate.template.number not in self._places:
            self.note_place(exits, candidate)

    def note_untaken(self, exits: Exits) -> None:
        """A path whose harmonic rate is far too low would never be taken, and so never sampled."""
        total, rates = exits.table.settled_rate(), dict[int, float]()
        for each in exits.table.known():
            template, number = each.template, each.template.number
            if not template.taken and template.highest_prefactor and each.rate:
                room = 0.0 if template.measurements else max(0.0, -oddity(template, self.model))
                rates[number] = rates.get(number, 0.0) + each.rate * math.exp(room)
            if each.is_whole:
                self.note_first_place(exits, each)
        self.work.untaken = {number: rate / (total + rate) for number, rate in rates.items()}

    def next_rounds(self, templates: list[Template], *, may_wait: bool) -> tuple[ndarray, ndarray]:
        """What each template's would add to the inverse of its variance, and its cost in steps.
        `may_wait` if the walk will soon bring new places.
        """
        rounds = []
        for template in templates:
            sampling = self._to_continue(template)
            precision, cost = self._round(template, sampling)
            waits = may_wait and sampling and self._is_done(template)
            rounds.append((0.0 if waits else precision, cost))
        precisions, costs = np.transpose(rounds)
        return precisions, costs

    def _round(self, template: Template, sampling: Sampling | None) -> tuple[float, float]:
        """Of that sampling, or of a new one."""
        number, kt, known = template.number, self.service.kt, template.measurements
        mean, variance = measured(template, kt)
        after = [*known, Measurement(mean, VARIANCE.first_error**2)]
        if sampling and (own := sampling.entered.get(number)):
            better = replace(own, variance=own.variance / SAMPLING.growth)
            after = [better if each is own else each for each in known]
        if sampling:
            steps = (SAMPLING.growth - 1) * sampling.sampler.steps * self.model.replica_cost
            is_futile = sampling.sampler.steps > SAMPLING.most_steps
        else:
            steps = VARIANCE.first_steps
            is_futile = self.work.failures.get(number, 0) >= VARIANCE.most_failures
            is_futile |= number not in self._places or (template.leaves_ledge and not known)
        more = 1 / measured(replace(template, measurements=after), kt)[1] - 1 / variance
        return 0.0 if is_futile else max(0.0, more), steps / self.pool.size

    def _to_continue(self, template: Template) -> Sampling | None:
        place = self._places.get(template.number)
        is_new = place and not place.is_used and self._is_done(template)
        return None if is_new else self._samplings.get(template.number)

    def _is_done(self, template: Template) -> bool:
        """With its latest place. Among unlike ones, a new one soon tells more than further samples.
        Those even widen the scatter, if it lies far from the others.
        """
        sampling = self._samplings.get(template.number)
        if not (sampling and sampling.entered and has_unlike_places(template, self.service.kt)):
            return False
        is_known = sampling.entered[template.number].variance < FACTOR.places**2
        return is_known or not self._round(template, sampling)[0]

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
        calls, failures = self.pool.force_calls, self.work.failures
        sampling = self._to_continue(template) or self._begin(template)
        try:
            for steps in sampling.sampler.extend() if sampling else ():
                self.work.calls += self.pool.force_calls - calls
                self.steps, calls = self.steps + steps, self.pool.force_calls
                yield None
        except BlowUp:  # after which the instance may have lost atoms
            self.close()
            sampling = None
        self.work.calls += self.pool.force_calls - calls
        if not (sampling and self._enter(sampling)):
            self._samplings.pop(template.number, None)
            failures[template.number] = failures.get(template.number, 0) + 1

    def _begin(self, template: Template) -> Sampling | None:
        self._places[template.number].is_used = True
        if (passage := self._passage(template)) is None:
            return None
        if not self._batch:
            dynamics = Dynamics(self.model, mpi.SELF, passage.timestep)
            self._batch = Batch(dynamics, self.service.surface)
        self.work.samplers += 1
        for side in passage.sides:
            own = self.service.catalogue.templates()[side.template]
            if not (own.sampled_in or has_unlike_places(own, self.service.kt)):
                own.sampled_in = side.barrier, side.prefactor
                if own.taken:  # so that its factor still tells the rate that the walk has used
                    own.factor *= math.exp(own.log_prefactor_sum / own.taken) / side.prefactor
        sampler = Sampler(passage, self._batch, self.md, self.pool, self.work.samplers)
        self._samplings |= dict.fromkeys((e.template for e in passage.sides), Sampling(sampler))
        return self._samplings[template.number]

    def _enter(self, sampling: Sampling) -> bool:
        """Whether it is worth going on with."""
        templates, found = self.service.catalogue.templates(), sampling.sampler.measurements()
        if sampling.sampler.has_strayed:
            for number, false in sampling.entered.items():
                own = templates[number]
                own.measurements = [each for each in own.measurements if each is not false]
            return False
        for side, new in zip(sampling.sampler.passage.sides, found, strict=False):
            own, old = templates[side.template], sampling.entered.get(side.template)
            own.measurements = [each for each in own.measurements if each is not old] + [new]
            sampling.entered[side.template] = new
        sampling.fruitless += not found
        return sampling.fruitless <= VARIANCE.most_failures

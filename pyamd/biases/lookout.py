"""Asks the catalogue for a state's ways out, and gives each bond the limits that they allow."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from pyamd.biases.base import Guarding, Learned
from pyamd.catalogue.discovery import Discovery, Searches
from pyamd.catalogue.exits import Candidate, Exits
from pyamd.catalogue.landscape import Landscape
from pyamd.catalogue.refinement import Refiner
from pyamd.catalogue.templates import LocalCatalogue
from pyamd.common.options import MdOptions
from pyamd.common.structure import Move, State, lengths
from pyamd.engine import mpi
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface
from pyamd.saddles.search import Saddle
from pyamd.theory.guards import Guard, guard

MATTERS = 11.0  # kT above the lowest barrier
NO_GAIN = 6.0  # kT: under a lower barrier there is no room for a bias
DOUBTFUL = 11.0  # kT: below it, a few ways out may leave no gain
LEAST_BOOST, LEAST_DEFECT_BOOST = 1.7, 6.25  # at which one bias pays, and domains do
GUARDING, TAKING_PART = 0.9, 0.5  # of a path's largest strain
WIDEST_Q = 0.6
ALWAYS = 10_000  # force calls that a look may take, however short the run
DEFECT = 2.2  # bond lengths, within which ways out belong to one
CALL_COST, PATCH = 3.0, 1500  # a force call in MD steps, on a cell of up to so many atoms


@dataclass
class Knowledge:
    """What all of a run's looks have found."""

    catalogue: LocalCatalogue
    searches: Searches = field(default_factory=Searches)
    # By template: a guard's strains and their least energies, over those at the saddle.
    ascents: dict[int, ndarray] = field(default_factory=dict)
    slacks: dict[int, float] = field(default_factory=dict)  # see Patch.slack
    missed_in: list[int] = field(default_factory=list)  # families where searches missed a path


@dataclass(frozen=True, eq=False)
class Way:
    atom: int
    template: int
    end: Move
    barrier: float
    rate: float  # with a typical prefactor
    bonds: ndarray  # those that it strains most
    guards: ndarray  # which of them end the bias before its saddle
    guard: Guard


@dataclass(frozen=True, eq=False)
class Outlook:
    """A state's ways out, as far as a bias needs them."""

    barrier: float  # the lowest
    rate: float = math.inf
    boost: float = 1.0  # to be expected
    limits: Learned | None = None
    ends: list[Move] = field(default_factory=list)
    templates: list[int] = field(default_factory=list)

    def template_of(self, move: Move, spacing: float) -> int | None:
        main = move.main_part(spacing)
        pairs = zip(self.ends, self.templates, strict=True)
        return next((number for end, number in pairs if ends_alike(end, main, spacing)), None)


def ends_alike(first: Move, second: Move, spacing: float) -> bool:
    reach = min(0.3 * spacing, 0.5 * math.hypot(*first.vectors[0]))
    return first.atoms[0] in second.atoms and first.distance_to(second) < reach


def call_cost(model: Model) -> float:
    """In MD steps, which only for a cheap potential are faster than other calls."""
    return 1.0 if model.is_costly else CALL_COST


class Lookout:
    def __init__(
        self,
        surface: Surface,
        comm: mpi.Comm,
        md: MdOptions,
        guarding: Guarding,
        known: Knowledge,
        state: State,
    ) -> None:
        """The surface is this rank's own. The ranks of `comm` share the searches."""
        model, structure = surface.model, state.structure
        self.guarding, self.known = guarding, known
        self.kt = model.units.boltzmann * md.temperature
        own = replace(state, x=state.x.copy())
        self.landscape = Landscape(surface, own, known.catalogue, comm)
        self.exits = Exits(self.landscape, self.kt)
        self.discovery = Discovery(self.exits, md.seed, known.searches)
        self.discovery.borrows, self.discovery.least_ceiling = (
            True,
            0.7 * model.units.typical_energy,
        )
        self.refiner = Refiner(self.exits, self.discovery.search_afresh)
        self.biased = structure.mobile & model.members(guarding.group or "all", structure)
        self.ways: dict[Candidate, Way] = {}
        self._judged: set[Candidate] = set()
        self.lowest = math.inf
        self.usual_barrier = 0.0  # the highest that the lowest has been
        self._calls_paid = -50

    def look(self, *, insist: bool, budget: float = math.inf) -> Generator[None, None, bool]:
        """Whether it got to the end. Unless it insists, a low barrier ends it."""
        if not (insist or self._leaves_room()):
            return False
        for _ in self.discovery.explore():
            if not (insist or self._may_gain()) or self.is_over(budget):
                return False
            yield None
        self._borrow_missed_paths()
        self._leaves_room()
        self.usual_barrier = max(self.usual_barrier, self.lowest)
        highest = self.usual_barrier + MATTERS * self.kt
        candidates = self._candidates(highest)
        while unknown := [each for each in candidates if each.is_open]:
            if not (insist or self._may_gain()) or self.is_over(budget):
                return False
            self.refiner.find_barriers(unknown[: max(12, len(unknown) // 8)])
            yield None
            candidates = self._candidates(highest)
        found = (each for each in candidates if each.exists)
        self.ways = {
            each: way for each in found if (way := self.ways.get(each) or self._way_of(each))
        }
        self.lowest = min((way.barrier for way in self.ways.values()), default=self.lowest)
        return True

    def is_over(self, budget: float) -> bool:
        """A budget in MD steps."""
        calls = self.landscape.force_calls
        return calls > ALWAYS and self._cost_of(calls) > budget

    def _cost_of(self, calls: int) -> float:
        return (
            call_cost(self.landscape.surface.model)
            * calls
            * min(1.0, PATCH / len(self.landscape.x))
        )

    def take_cost(self) -> float:
        """Since it was last taken, in MD steps."""
        paid, self._calls_paid = self._calls_paid, self.landscape.force_calls
        return self._cost_of(self._calls_paid - paid)

    def adopt(self, saddle: Saddle, start: State) -> bool:
        """Whether the searches had missed its kind."""
        found, is_new = self.exits.adopt_saddle(saddle, start)
        if is_new:
            self.known.missed_in.append(self.landscape.environment(found.atom).family)
        return is_new

    def outlook(self) -> Outlook:
        ways = self.ways.values()
        return Outlook(
            self.lowest,
            sum(way.rate for way in ways),
            1 / min(1.0, sum(way.guard.leak for way in ways) or 1e-15),
            self.limits(learns=True),
            [way.end for way in ways],
            [way.template for way in ways],
        )

    def defect_boost(self, dead_time: float) -> float:
        """What the worst defect would allow if it were alone, and lost so long at each event."""
        leaks = np.zeros(len(self.landscape.x))
        for way in self.ways.values():
            leaks[way.atom] += way.guard.leak + way.rate * dead_time
        landscape, atoms = self.landscape, np.flatnonzero(leaks > 0.02 * leaks.max())
        near = (
            landscape.surroundings.near(x, DEFECT * landscape.spacing) for x in landscape.x[atoms]
        )
        return 1 / max((float(leaks[each[0]].sum()) for each in near), default=1e-15)

    def limits(self, *, learns: bool) -> Learned | None:
        """Each bond's q over the common one, and its highest strength. A bond that takes part in a
        path may go as far as that path's guards, unless it guards another.
        """
        if not (ways := [*self.ways.values()]):
            return None
        bonds = np.sort(np.vstack([way.bonds for way in ways]), axis=1)
        guards, sizes = np.concatenate([way.guards for way in ways]), [len(w.bonds) for w in ways]
        rows = [(w.guard.q, w.guard.ceiling if learns else w.guard.strength) for w in ways]
        if not self.guarding.sets_strength:
            rows = [(min(self.guarding.q, way.guard.widest), math.inf) for way in ways]
        q, strength = np.repeat(rows, sizes, axis=0).T
        keys = bonds @ np.array([len(self.biased), 1])
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        pairs = bonds[firsts]
        qs, strengths = np.full(len(pairs), self.guarding.q), np.full(len(pairs), math.inf)
        np.maximum.at(qs, places, np.minimum(q, WIDEST_Q))
        np.minimum.at(qs, places[guards], q[guards])
        np.minimum.at(strengths, places[guards], strength[guards])
        return Learned(pairs, np.column_stack([qs / self.guarding.q, strengths]))

    def strains(self, move: Move) -> tuple[ndarray, ndarray, ndarray]:
        """The biased bonds of the atoms that go furthest, their lengths, and their strains."""
        landscape, sizes = self.landscape, lengths(move.vectors[:12])
        leading = move.atoms[:12][sizes > 0.3 * sizes[0]]
        around = [
            landscape.surroundings.near(x, self.guarding.cutoff) for x in landscape.x[leading]
        ]
        firsts = np.repeat(leading, [len(atoms) for atoms, _ in around])
        pairs = np.column_stack([firsts, np.concatenate([atoms for atoms, _ in around])])
        kept = (pairs[:, 0] != pairs[:, 1]) & self.biased[pairs].any(1)
        pairs, vectors = pairs[kept], np.vstack([each for _, each in around])[kept]
        moved = (pairs[..., None] == move.atoms) @ move.vectors
        before = lengths(vectors)
        return pairs, before, np.abs(lengths(vectors + moved[:, 1] - moved[:, 0]) / before - 1)

    def _leaves_room(self) -> bool:
        self.lowest = self.discovery.lowest_barrier(self.landscape.present_shapes())
        return self.lowest > NO_GAIN * self.kt

    def _borrow_missed_paths(self) -> None:
        """What the searches missed in one environment, they have missed in its like."""
        landscape = self.landscape
        for shape in landscape.present_shapes().tolist():
            is_like = landscape.catalogue.environments[shape].family in self.known.missed_in
            if is_like and (loans := self.exits.families.lend(shape)):
                self.exits.offer(shape, loans)

    def _may_gain(self) -> bool:
        """Judged on a few more of the lowest ways, long before a cell of many defects is known."""
        if not self._leaves_room():
            return False
        if self.lowest > DOUBTFUL * self.kt:
            return True
        new = [each for each in self._candidates(self.lowest) if each not in self._judged]
        new = sorted(new, key=lambda each: each.template.lowest_barrier)[:4]
        self._judged.update(new)
        self.refiner.find_barriers([each for each in new if each.is_open])
        self.ways |= {each: way for each in new if each.exists and (way := self._way_of(each))}
        leak = sum(way.guard.leak for way in self.ways.values())
        return leak < 1 / LEAST_BOOST or self.defect_boost(0.0) > LEAST_DEFECT_BOOST

    def _candidates(self, highest: float) -> list[Candidate]:
        """In an alloy a barrier may lie below any that its template has had."""
        landscape, highest = self.landscape, highest + 0.1 * self.exits.typical_energy
        shapes, environments = landscape.surroundings.shapes, landscape.catalogue.environments
        present = landscape.present_shapes().tolist()
        low = [k for k in present if environments[k].lowest_barrier < highest]
        atoms = np.flatnonzero(np.isin(shapes, low) & landscape.structure.mobile)
        sites = map(self.exits.of, atoms.tolist())
        return [each for site in sites for each in site if each.template.lowest_barrier < highest]

    def _way_of(self, candidate: Candidate) -> Way | None:
        landscape, rated, template = self.landscape, candidate.rated, candidate.template
        assert rated
        top, end = (
            landscape.move_of(each, candidate.atom, candidate.rotation, 100)
            for each in (rated.top, rated.end or template.end)
        )
        if not (len(top.atoms) and len(end.atoms)):
            return None
        pairs, before, strains = self.strains(top)
        if not strains.any():  # it moves no biased atom, which is the user's choice
            return None
        if template.number not in self.known.ascents:
            ascent = self._ascent(candidate, pairs[strains.argmax()])
            self.known.ascents[template.number] = ascent / [[strains.max()], [rated.barrier]]
        ascent = self.known.ascents[template.number] * [[strains.max()], [rated.barrier]]
        spread = math.sqrt(self.kt * self.known.slacks[template.number]) / before[strains.argmax()]
        taking_part = strains > TAKING_PART * strains.max()
        return Way(
            candidate.atom,
            template.number,
            end.main_part(landscape.spacing),
            rated.barrier,
            self.exits.any_prefactor / 25 * math.exp(-rated.barrier / self.kt),
            pairs[taking_part],
            strains[taking_part] > GUARDING * strains.max(),
            guard(ascent, float(strains.max()), rated.barrier, spread, self.kt),
        )

    def _ascent(self, candidate: Candidate, pair: ndarray) -> ndarray:
        landscape = self.landscape
        assert candidate.rated
        patch = landscape.patch(self.refiner.middle(candidate))
        top = landscape.move_of(candidate.rated.top, candidate.atom, candidate.rotation)
        slack = landscape.on_one(lambda: patch.slack(top, pair))
        self.known.slacks[candidate.template.number] = min(slack, 1e9)
        return np.maximum.accumulate(landscape.on_one(lambda: patch.ascent(top, pair)), axis=1)

"""The rate table of the current state: each way out, with its rate or an upper bound on it.

A candidate is a template placed on an atom. It is refined in steps, each of which can only lower
its bound: the barrier, the prefactor, and both ends.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.catalogue.current_state import CurrentState
from pyamd.catalogue.families import Families
from pyamd.catalogue.templates import BarrierRange, Placement, Refined, Template, distinct_images
from pyamd.common.parameters import CATALOGUE
from pyamd.common.structure import Move, State, lengths
from pyamd.saddles.active_volume import ActiveVolume, End, LocalSaddle
from pyamd.saddles.band_search import Saddle
from pyamd.theory.harmonic import harmonic_rate

LEADING = 10  # atoms that are compared


@dataclass(eq=False)
class Candidate:
    atom: int
    template: Template
    rotation: ndarray
    rate: float = 0.0  # or its bound
    refined: Refined | None = None
    lead: Move | None = None  # the first atoms of its move to the saddle
    # Where it was worked out in the present state: in which volume, and to full precision.
    volume: ActiveVolume | None = None
    saddle: LocalSaddle | None = None
    end: End | None = None
    twins: list[int] = field(default_factory=list)  # atoms whose candidates are this one again
    is_twin: bool = False
    crowding: int | None = None  # once that has been looked at

    @property
    def is_open(self) -> bool:
        return self.refined is None

    @property
    def is_whole(self) -> bool:
        """Its rate is no bound."""
        return (
            self.refined is not None and self.refined.prefactor > 0 and self.refined.end is not None
        )

    @property
    def barrier(self) -> float:
        """Infinite unless it is known to exist."""
        return self.refined.barrier if self.refined and not self.is_twin else math.inf

    @property
    def exists(self) -> bool:
        return self.barrier < math.inf


class RateTable:
    def __init__(self, current: CurrentState, kt: float) -> None:
        self.current = current
        self.kt = kt
        structure, units = current.structure, current.surface.model.units
        self.typical_energy = units.typical_energy
        lightest = structure.masses[structure.mobile].min() * units.mvv2e
        self.any_prefactor = 40 * math.sqrt(units.typical_energy / lightest) / current.spacing
        self.rates = np.zeros(len(structure))  # of each atom's candidates together
        self.open_rates = np.zeros(len(structure))  # the highest of those with no barrier yet
        self.settled_rates = np.zeros(len(structure))  # of those with one, together
        self.holders = np.zeros(len(structure), int)  # superbasins that take them as their own
        self.families = Families(current.catalogue, structure, units.typical_energy)
        self.unsettled: set[int] = set()  # environments whose offers have changed, or may
        self._far_fields: dict[int, list[float]] = {}
        self._late: list[tuple[int, float]] = []
        self._sites: dict[int, list[Candidate]] = {}  # the others have only their templates' bounds
        self._by_mover: dict[int, list[Candidate]] = {}
        self._bounds: dict[int, tuple[float, float]] = {}
        self.reset(np.arange(len(structure)))

    def of(self, atom: int) -> list[Candidate]:
        if atom not in self._sites:
            self._sites[atom] = []
            self._place(self.current.environment(atom).offers(), atom)
        return self._sites[atom]

    def candidates_of(self, atom: int) -> list[Candidate]:
        """As `of`, but it changes nothing, so one rank may ask alone."""
        if atom in self._sites:
            return self._sites[atom]
        own = self.current.surroundings.rotations[atom]
        offers = self.current.environment(atom).offers()
        return [Candidate(atom, e.template, image) for e in offers for image in e.images @ own]

    def known(self) -> list[Candidate]:
        return [each for site in self._sites.values() for each in site if each.exists]

    def settled_rate(self) -> float:
        """Of those that have a barrier."""
        return float(self.settled_rates.sum())

    def take_late_templates(self) -> list[tuple[int, float]]:
        """Those that came to an environment after its searches: its number, and their bound."""
        late, self._late = self._late, []
        return late

    def reset(self, atoms: ndarray) -> None:
        """Forgets what was worked out for these atoms."""
        twins: list[int] = []
        for atom in sorted(self._sites.keys() & set(atoms.tolist())):
            for candidate in self._sites.pop(atom):
                twins += candidate.twins
                self._withdraw(candidate)
        atoms = atoms[self.current.structure.mobile[atoms]]
        shapes, places = np.unique(self.current.surroundings.shapes[atoms], return_inverse=True)
        bounds = np.array([self._bounds_of(shape) for shape in shapes.tolist()]).reshape(-1, 2)
        self.rates[atoms], self.open_rates[atoms] = bounds[places].T
        self.settled_rates[atoms] = 0.0
        if twins := [each for each in twins if each in self._sites]:
            self.reset(np.unique(twins))

    def hop(self, move: Move, energy_change: float, *, exact: bool) -> None:
        """Ways out that it only strains keep their barriers, as bounds."""
        near, strained = self.current.hop(move, energy_change, exact=exact)
        kept = {atom: self._sites[atom] for atom in strained.tolist() if atom in self._sites}
        self.reset(np.concatenate([near, strained]))
        slack = math.exp(min(CATALOGUE.strain * self.typical_energy / self.kt, 300))
        for atom, site in kept.items():
            self._sites[atom] = [
                Candidate(atom, each.template, each.rotation, self._strained(each, slack))
                for each in site
            ]
            self._sum(atom)

    def _strained(self, candidate: Candidate, slack: float) -> float:
        template, refined = candidate.template, candidate.refined
        if refined and refined.barrier == math.inf:  # a strain may open it, if it belongs here
            return self._bound(template) * (
                template in self.current.environment(candidate.atom).templates
            )
        prefactor = self._prefactor_bound(template)
        rate = harmonic_rate(prefactor, refined.barrier, self.kt) if refined else candidate.rate
        return rate * slack if refined else min(rate * slack, max(rate, self._bound(template)))

    def renew(self) -> None:
        """After the catalogue has grown elsewhere."""
        self._bounds.clear()
        self.unsettled.update(range(len(self.current.catalogue.environments)))
        self.reset(np.arange(len(self.rates)))

    def add_atom(self) -> None:
        for name in ("rates", "open_rates", "settled_rates", "holders"):
            setattr(self, name, np.append(getattr(self, name), 0))

    def tighten(self, candidate: Candidate) -> None:
        """A template that is shared far and wide bounds nothing, but its like places do."""
        template, typical = candidate.template, self.typical_energy
        if len(template.spans) < 2 or candidate.crowding is not None or not candidate.is_open:
            return
        span = self._span(candidate)
        # Ever more rarely, it is tried all the same.
        if span.skipped >= 2**span.tries - 1:
            return
        span.skipped += 1
        margin = CATALOGUE.margin * typical
        if span.tries > 3:
            margin = min(margin, 0.4 * margin + max(0.0, span.highest - span.lowest))
        lowest = max(0.0, min(span.lowest, template.lowest_barrier + typical) - margin)
        bound = harmonic_rate(self._prefactor_bound(template), lowest, self.kt)
        candidate.rate = min(candidate.rate, bound)
        self._sum(candidate.atom)

    def _span(self, candidate: Candidate) -> BarrierRange:
        template = candidate.template
        if candidate.crowding is None:
            candidate.crowding = self.current.crowding(template, candidate.atom, candidate.rotation)
        return template.spans.setdefault(candidate.crowding, BarrierRange())

    def recall(self, candidate: Candidate) -> bool:
        """Rates it with no force call, if its surroundings have been met before."""
        found = self.current.recall(candidate.template, candidate.atom, candidate.rotation)
        if found:
            candidate.refined, candidate.rotation = found
            self._register(candidate)
        return found is not None

    def enter(
        self, candidate: Candidate, saddle: LocalSaddle | None, volume: ActiveVolume | None
    ) -> None:
        """Its saddle, or that it has none."""
        current = self.current
        template = candidate.template
        place = (candidate.atom, candidate.rotation)
        self._withdraw(candidate)
        if saddle and current.is_divided and template.far_field is None:
            template.far_field = self._far_field(template, saddle)
        barrier = (
            max(saddle.barrier - (template.far_field or 0.0), 0.5 * saddle.barrier)
            if saddle
            else math.inf
        )
        span = self._span(candidate)
        span.tries, span.skipped = span.tries + 1, 0
        if saddle:
            span.lowest, span.highest = min(span.lowest, barrier), max(span.highest, barrier)
        refined = Refined(
            *current.points_around(*place),
            barrier,
            current.stored_form(saddle.move, *place) if saddle else template.saddle,
            edges=current.edges_in(candidate.rotation),
            rotation=None if current.structure.rotations is None else candidate.rotation,
        )
        if candidate.refined:  # in place, as the catalogue may hold it
            vars(candidate.refined).update(vars(refined))
        else:
            candidate.refined = refined
            if current.reuses_rates:
                current.catalogue.store(template, current.key(template, *place), refined)
        candidate.saddle, candidate.volume, candidate.end = saddle, volume, None
        self._register(candidate)

    def _far_field(self, template: Template, saddle: LocalSaddle) -> float:
        """Once many moves of as many atoms have had much the same, few more are measured."""
        like = self._far_fields.setdefault(len(template.end.points), [])
        if len(like) >= 8 and np.std(like) < 0.004 * self.typical_energy and template.number % 10:
            return float(np.median(like))
        like.append(self.current.far_field(saddle))
        return like[-1]

    def enter_prefactor(self, candidate: Candidate, prefactor: float) -> None:
        assert candidate.refined
        candidate.refined.prefactor = prefactor
        if prefactor > candidate.template.highest_prefactor:
            candidate.template.highest_prefactor = prefactor
            self._bounds.clear()
        self._rate(candidate)

    def enter_end(self, candidate: Candidate, end: End) -> None:
        """Only now is it sure to be a way out, so only now does it lower its template's bound."""
        refined, template = candidate.refined, candidate.template
        assert refined
        candidate.end, refined.energy_change = end, end.energy_change
        refined.end = self.current.stored_form(end.move, candidate.atom, candidate.rotation)
        if refined.barrier < template.lowest_barrier:
            template.lowest_barrier = refined.barrier
            self._bounds.clear()

    def resembling(self, move: Move) -> Candidate | None:
        """A candidate whose saddle is about there, or is guessed to be."""
        current, best, nearest = self.current, None, self._tolerance(move)
        for atom in _leaders(move):
            for each in self.of(atom):
                guess = current.placed(each.template.saddle, atom, each.rotation, LEADING)
                if (apart := _distance(guess, move)) < nearest:
                    best, nearest = each, apart
        return best

    def leading_to(self, move: Move, *, keep: bool) -> list[Candidate]:
        """Those whose templates end about where the move does, and that are not ruled out."""
        current, main, found = self.current, move.main_part(self.current.spacing), []
        for atom in main.atoms[:4].tolist():
            for each in self.of(atom) if keep else self.candidates_of(atom):
                end = current.placed(each.template.end, atom, each.rotation)
                is_ruled_out = each.refined is not None and each.refined.barrier == math.inf
                if (
                    len(end.atoms)
                    and not is_ruled_out
                    and end.distance_to(main) < 0.2 * current.spacing
                ):
                    found.append(each)
        return found

    def twin_of(self, move: Move, barrier: float) -> Candidate | None:
        """A candidate that has been found to have this very saddle."""
        others = (each for atom in move.atoms[:2].tolist() for each in self._by_mover.get(atom, ()))
        for other in others:
            assert other.refined and other.lead
            alike = abs(other.refined.barrier - barrier) < 0.02 * self.typical_energy
            if alike and _distance(other.lead, move) < self._tolerance(move):
                return other
        return None

    def adopt_saddle(self, saddle: Saddle, start: State) -> tuple[Candidate, bool]:
        """As `adopt`, for one that was found in the whole cell."""
        up, end = (
            Move.of(start.structure.displacement(start.x, x), 0.1 * self.current.spacing)
            for x in (saddle.x, saddle.end)
        )
        return self.adopt(LocalSaddle(up, saddle.barrier), End(end, saddle.energy_change), None)

    def adopt(
        self, saddle: LocalSaddle, end: End, volume: ActiveVolume | None
    ) -> tuple[Candidate, bool]:
        """The candidate for an event that was found here, and whether its template is new."""
        if known := self._with_end_of(saddle, end):
            return known, False
        candidate = self.twin_of(saddle.move, saddle.barrier) or self.resembling(saddle.move)
        is_new = False
        if candidate is None:
            candidate, is_new = self._new_template(saddle, end), True
        elif candidate.is_open:
            self.recall(candidate)
        if not candidate.is_open and not self.twin_of(saddle.move, saddle.barrier):
            if candidate.exists or candidate.is_twin:  # its guess led to another saddle
                candidate = self._new_template(saddle, end)
            else:
                self.enter(candidate, saddle, volume)
        if candidate.is_open:
            self.enter(candidate, saddle, volume)
        candidate = self.twin_of(saddle.move, saddle.barrier) or candidate
        if candidate.refined and candidate.refined.end is None:
            self.enter_end(candidate, end)
            candidate.saddle, candidate.volume = saddle, volume
        return candidate, is_new

    def _with_end_of(self, saddle: LocalSaddle, end: End) -> Candidate | None:
        """A flat saddle is found in slightly different places, but its height and end are sharp."""
        current, near = self.current, CATALOGUE.same_saddle * self.current.spacing
        for other in (
            each for atom in saddle.move.atoms[:4].tolist() for each in self._by_mover.get(atom, ())
        ):
            refined = other.refined
            assert refined and other.lead
            if refined.end and abs(refined.barrier - saddle.barrier) < 1e-3 * self.typical_energy:
                its_end = current.placed(refined.end, other.atom, other.rotation, LEADING)
                if max(_distance(its_end, end.move), _distance(other.lead, saddle.move)) < near:
                    return other
        return None

    def _tolerance(self, move: Move) -> float:
        """Saddles that are close to the minimum are close to one another too."""
        return CATALOGUE.same_saddle * min(self.current.spacing, 6 * math.hypot(*move.vectors[0]))

    def _new_template(self, saddle: LocalSaddle, end: End) -> Candidate:
        """Its leader has the rarest environment: the last atom of a chain may see no defect."""
        current, shapes = self.current, self.current.surroundings.shapes
        atom = min(_leaders(saddle.move), key=lambda each: (shapes == shapes[each]).sum())
        environment, catalogue = current.environment(atom), current.catalogue
        site, rotation = self.of(atom), current.surroundings.rotations[atom]
        stored = current.stored_form(saddle.move, atom, rotation)
        template = Template(
            catalogue.templates_met,
            stored,
            current.stored_form(end.move.main_part(current.spacing), atom, rotation),
            distinct_images(
                stored,
                environment.symmetries,
                self._tolerance(saddle.move),
                0.3 * current.spacing,
            ),
            current.points_around(atom, rotation)[0],
            saddle.barrier,
            factor=catalogue.usual_factor,
            sightings=1,
        )
        catalogue.templates_met += 1
        environment.templates.append(template)
        shape, first = int(current.surroundings.shapes[atom]), len(site)
        self.offer(shape, [Placement(template, template.images)])
        self.unsettled.update(self.families.admit(shape, template))
        self._bounds.clear()
        return site[first]

    def offer(self, shape: int, shared: list[Placement]) -> None:
        """They have just come to that environment."""
        current, environment = self.current, self.current.catalogue.environments[shape]
        if environment.ceiling or len(environment.shared) > len(shared):
            bound = sum(self._bound(each.template) * len(each.images) for each in shared)
            self._late.append((shape, bound))
        self._bounds.pop(shape, None)
        self.unsettled.add(shape)
        alike = (current.surroundings.shapes == shape) & current.structure.mobile
        self.rates[alike], self.open_rates[alike] = self._bounds_of(shape)
        for other in sorted(self._sites.keys() & np.flatnonzero(alike).tolist()):
            self._place(shared, other)

    def _place(self, shared: list[Placement], atom: int) -> None:
        own = self.current.surroundings.rotations[atom]
        for placement in shared:
            bound = self._bound(placement.template)
            self._sites[atom] += [
                Candidate(atom, placement.template, e, bound) for e in placement.images @ own
            ]
        self._sum(atom)

    def _bound(self, template: Template) -> float:
        barrier = max(0.0, template.lowest_barrier - CATALOGUE.margin * self.typical_energy)
        return harmonic_rate(self._prefactor_bound(template), barrier, self.kt)

    def _prefactor_bound(self, template: Template) -> float:
        return template.factor * (2 * template.highest_prefactor or self.any_prefactor)

    def _bounds_of(self, shape: int) -> tuple[float, float]:
        if shape not in self._bounds:
            offers = self.current.catalogue.environments[shape].offers()
            bounds = [(self._bound(each.template), len(each.images)) for each in offers]
            self._bounds[shape] = sum(a * b for a, b in bounds), max(bounds, default=(0.0,))[0]
        return self._bounds[shape]

    def _register(self, candidate: Candidate) -> None:
        refined = candidate.refined
        assert refined
        if refined.barrier < math.inf:
            lead = self.current.placed(refined.saddle, candidate.atom, candidate.rotation, LEADING)
            if twin := self.twin_of(lead, refined.barrier):
                candidate.is_twin = True
                twin.twins.append(candidate.atom)
            else:
                candidate.lead = lead
                for atom in lead.atoms[:2].tolist():
                    self._by_mover.setdefault(atom, []).append(candidate)
        self._rate(candidate)

    def _withdraw(self, candidate: Candidate) -> None:
        for atom in candidate.lead.atoms[:2].tolist() if candidate.lead else ():
            self._by_mover[atom].remove(candidate)
            if not self._by_mover[atom]:
                del self._by_mover[atom]
        candidate.lead, candidate.is_twin = None, False

    def refresh(self, candidate: Candidate) -> None:
        """After what it shares with others was worked out for one of them."""
        if candidate.lead and candidate.refined and candidate.refined.barrier == math.inf:
            self._withdraw(candidate)
        self._rate(candidate)

    def _rate(self, candidate: Candidate) -> None:
        refined, candidate.rate = candidate.refined, 0.0
        if refined and candidate.exists:
            prefactor = candidate.template.prefactor(refined, self.kt) * candidate.template.factor
            if math.isnan(prefactor):
                prefactor = self._prefactor_bound(candidate.template)
            candidate.rate = harmonic_rate(prefactor, refined.barrier, self.kt)
        self._sum(candidate.atom)

    def _sum(self, atom: int) -> None:
        site = self._sites[atom]
        bounds = [each.rate for each in site if each.refined is None]
        self.settled_rates[atom] = settled = sum(each.rate for each in site if each.refined)
        self.rates[atom], self.open_rates[atom] = settled + sum(bounds), max(bounds, default=0.0)


def _leaders(move: Move) -> list[int]:
    """The atoms that go about as far as the furthest."""
    sizes = lengths(move.vectors[:4])
    return move.atoms[:4][sizes > 0.7 * sizes[0]].tolist()


def _distance(lead: Move, move: Move) -> float:
    """For the atom in which they differ most, among the first of each."""
    ours, theirs = (
        dict(zip(each.atoms[:LEADING].tolist(), each.vectors[:LEADING].tolist(), strict=True))
        for each in (lead, move)
    )
    if not ours:
        return math.inf
    # One that is not among the first of the other may still have moved as far as the last there.
    rest = [math.hypot(*[*each.values()][-1]) * (len(each) == LEADING) for each in (ours, theirs)]
    apart = [math.dist(ours[atom], theirs[atom]) for atom in ours.keys() & theirs.keys()]
    apart += [math.hypot(*ours[atom]) - rest[1] for atom in ours.keys() - theirs.keys()]
    apart += [math.hypot(*theirs[atom]) - rest[0] for atom in theirs.keys() - ours.keys()]
    return max(apart)

"""The ways out of the present state, each with its rate or an upper bound on it.

A candidate is a template placed on an atom. It is worked out in steps, each of which can only
lower its bound: the barrier, the prefactor, and both ends.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.catalogue.families import Families
from pyamd.catalogue.landscape import Landscape
from pyamd.catalogue.templates import Loan, Rated, Span, Template, distinct_images
from pyamd.common.structure import Move, State, lengths
from pyamd.saddles.local import End, Patch, Top
from pyamd.saddles.search import Saddle
from pyamd.theory.harmonic import harmonic_rate

MARGIN = 0.2  # by which a barrier may lie below its template's lowest, in typical energies
STRAIN = 0.06  # and below what it was before a hop beyond its environment
SAME_SADDLE, SAME_TEMPLATE = 0.05, 0.1  # in bond lengths
LEADING = 10  # atoms that are compared


@dataclass(eq=False)
class Candidate:
    atom: int
    template: Template
    rotation: ndarray
    rate: float = 0.0  # or its bound
    rated: Rated | None = None
    lead: Move | None = None  # the first atoms of its move to the saddle
    # Where it was worked out in the present state: in which patch, and to full precision.
    patch: Patch | None = None
    top: Top | None = None
    end: End | None = None
    twins: list[int] = field(default_factory=list)  # atoms whose candidates are this one again
    is_twin: bool = False
    crowding: int | None = None  # once that has been looked at

    @property
    def is_open(self) -> bool:
        return self.rated is None

    @property
    def is_whole(self) -> bool:
        """Its rate is no bound."""
        return self.rated is not None and self.rated.prefactor > 0 and self.rated.end is not None

    @property
    def exists(self) -> bool:
        return self.rated is not None and self.rated.barrier < math.inf and not self.is_twin


class Exits:
    def __init__(self, landscape: Landscape, kt: float) -> None:
        self.landscape = landscape
        self.kt = kt
        structure, units = landscape.structure, landscape.surface.model.units
        self.typical_energy = units.typical_energy
        lightest = structure.masses[structure.mobile].min() * units.mvv2e
        self.any_prefactor = 40 * math.sqrt(units.typical_energy / lightest) / landscape.spacing
        self.rates = np.zeros(len(structure))  # of each atom's candidates together
        self.open_rates = np.zeros(len(structure))  # the highest of those with no barrier yet
        self.settled_rates = np.zeros(len(structure))  # of those with one, together
        self.holders = np.zeros(len(structure), int)  # superbasins that take them as their own
        self.families = Families(landscape.catalogue, structure, units.typical_energy)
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
            self._place(self.landscape.environment(atom).offers(), atom)
        return self._sites[atom]

    def candidates_of(self, atom: int) -> list[Candidate]:
        """As `of`, but it changes nothing, so one rank may ask alone."""
        if atom in self._sites:
            return self._sites[atom]
        own = self.landscape.surroundings.rotations[atom]
        offers = self.landscape.environment(atom).offers()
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
        atoms = atoms[self.landscape.structure.mobile[atoms]]
        shapes, places = np.unique(self.landscape.surroundings.shapes[atoms], return_inverse=True)
        bounds = np.array([self._bounds_of(shape) for shape in shapes.tolist()]).reshape(-1, 2)
        self.rates[atoms], self.open_rates[atoms] = bounds[places].T
        self.settled_rates[atoms] = 0.0
        if twins := [each for each in twins if each in self._sites]:
            self.reset(np.unique(twins))

    def hop(self, move: Move, energy_change: float, *, exact: bool) -> None:
        """Ways out that it only strains keep their barriers, as bounds."""
        near, strained = self.landscape.hop(move, energy_change, exact=exact)
        kept = {atom: self._sites[atom] for atom in strained.tolist() if atom in self._sites}
        self.reset(np.concatenate([near, strained]))
        slack = math.exp(min(STRAIN * self.typical_energy / self.kt, 300))
        for atom, site in kept.items():
            self._sites[atom] = [
                Candidate(atom, each.template, each.rotation, self._strained(each, slack))
                for each in site
            ]
            self._sum(atom)

    def _strained(self, candidate: Candidate, slack: float) -> float:
        template, rated = candidate.template, candidate.rated
        if rated and rated.barrier == math.inf:  # a strain may open it, if it belongs here at all
            return self._bound(template) * (
                template in self.landscape.environment(candidate.atom).templates
            )
        prefactor = self._prefactor_bound(template)
        rate = harmonic_rate(prefactor, rated.barrier, self.kt) if rated else candidate.rate
        return rate * slack if rated else min(rate * slack, max(rate, self._bound(template)))

    def renew(self) -> None:
        """After the catalogue has grown elsewhere."""
        self._bounds.clear()
        self.unsettled.update(range(len(self.landscape.catalogue.environments)))
        self.reset(np.arange(len(self.rates)))

    def add_atom(self) -> None:
        for name in ("rates", "open_rates", "settled_rates", "holders"):
            setattr(self, name, np.append(getattr(self, name), 0))

    def tighten(self, candidate: Candidate) -> None:
        """A template that is lent far and wide bounds nothing, but its like places do."""
        template, typical = candidate.template, self.typical_energy
        if len(template.spans) < 2 or candidate.crowding is not None or not candidate.is_open:
            return
        span = self._span(candidate)
        # Ever more rarely, it is tried all the same.
        if span.spared >= 2**span.tries - 1:
            return
        span.spared += 1
        margin = MARGIN * typical
        if span.tries > 3:
            margin = min(margin, 0.4 * margin + max(0.0, span.highest - span.lowest))
        lowest = max(0.0, min(span.lowest, template.lowest_barrier + typical) - margin)
        bound = harmonic_rate(self._prefactor_bound(template), lowest, self.kt)
        candidate.rate = min(candidate.rate, bound)
        self._sum(candidate.atom)

    def _span(self, candidate: Candidate) -> Span:
        template = candidate.template
        if candidate.crowding is None:
            candidate.crowding = self.landscape.crowding(
                template, candidate.atom, candidate.rotation
            )
        return template.spans.setdefault(candidate.crowding, Span())

    def recall(self, candidate: Candidate) -> bool:
        """Rates it with no force call, if its surroundings have been met before."""
        found = self.landscape.recall(candidate.template, candidate.atom, candidate.rotation)
        if found:
            candidate.rated, candidate.rotation = found
            self._register(candidate)
        return found is not None

    def enter(self, candidate: Candidate, top: Top | None, patch: Patch | None) -> None:
        """Its saddle, or that it has none."""
        landscape, template, place = (
            self.landscape,
            candidate.template,
            (candidate.atom, candidate.rotation),
        )
        self._withdraw(candidate)
        if top and landscape.is_divided and template.far_field is None:
            template.far_field = self._far_field(template, top)
        barrier = (
            max(top.barrier - (template.far_field or 0.0), 0.5 * top.barrier) if top else math.inf
        )
        span = self._span(candidate)
        span.tries, span.spared = span.tries + 1, 0
        if top:
            span.lowest, span.highest = min(span.lowest, barrier), max(span.highest, barrier)
        rated = Rated(
            *landscape.points_around(*place),
            barrier,
            landscape.field_of(top.move, *place) if top else template.top,
            edges=landscape.edges_in(candidate.rotation),
            rotation=None if landscape.structure.rotations is None else candidate.rotation,
        )
        if candidate.rated:  # in place, as the catalogue may hold it
            vars(candidate.rated).update(vars(rated))
        else:
            candidate.rated = rated
            if landscape.reuses_rates:
                landscape.catalogue.store(template, landscape.key(template, *place), rated)
        candidate.top, candidate.patch, candidate.end = top, patch, None
        self._register(candidate)

    def _far_field(self, template: Template, top: Top) -> float:
        """Once many moves of as many atoms have had much the same, few more are measured."""
        like = self._far_fields.setdefault(len(template.end.points), [])
        if len(like) >= 8 and np.std(like) < 0.004 * self.typical_energy and template.number % 10:
            return float(np.median(like))
        like.append(self.landscape.far_field(top))
        return like[-1]

    def enter_prefactor(self, candidate: Candidate, prefactor: float) -> None:
        assert candidate.rated
        candidate.rated.prefactor = prefactor
        if prefactor > candidate.template.highest_prefactor:
            candidate.template.highest_prefactor = prefactor
            self._bounds.clear()
        self._rate(candidate)

    def enter_end(self, candidate: Candidate, end: End) -> None:
        """Only now is it sure to be a way out, so only now does it lower its template's bound."""
        rated, template = candidate.rated, candidate.template
        assert rated
        candidate.end, rated.energy_change = end, end.energy_change
        rated.end = self.landscape.field_of(end.move, candidate.atom, candidate.rotation)
        if rated.barrier < template.lowest_barrier:
            template.lowest_barrier = rated.barrier
            self._bounds.clear()

    def resembling(self, move: Move) -> Candidate | None:
        """A candidate whose saddle is about there, or is guessed to be."""
        landscape, sizes = self.landscape, lengths(move.vectors[:4])
        best, nearest = None, self._tolerance(SAME_TEMPLATE, move)
        for atom in move.atoms[:4][sizes > 0.7 * sizes[0]].tolist():
            for each in self.of(atom):
                guess = landscape.move_of(each.template.top, atom, each.rotation, LEADING)
                if (apart := _distance(guess, move)) < nearest:
                    best, nearest = each, apart
        return best

    def leading_to(self, move: Move, *, keep: bool) -> list[Candidate]:
        """Those whose templates end about where the move does, and that are not ruled out."""
        landscape, main, found = self.landscape, move.main_part(self.landscape.spacing), []
        for atom in main.atoms[:4].tolist():
            for each in self.of(atom) if keep else self.candidates_of(atom):
                end = landscape.move_of(each.template.end, atom, each.rotation)
                is_ruled_out = each.rated is not None and each.rated.barrier == math.inf
                if (
                    len(end.atoms)
                    and not is_ruled_out
                    and end.distance_to(main) < 0.2 * landscape.spacing
                ):
                    found.append(each)
        return found

    def twin_of(self, move: Move, barrier: float) -> Candidate | None:
        """A candidate that has been found to have this very saddle."""
        others = (each for atom in move.atoms[:2].tolist() for each in self._by_mover.get(atom, ()))
        for other in others:
            assert other.rated and other.lead
            alike = abs(other.rated.barrier - barrier) < 0.02 * self.typical_energy
            if alike and _distance(other.lead, move) < self._tolerance(SAME_SADDLE, move):
                return other
        return None

    def adopt_saddle(self, saddle: Saddle, start: State) -> tuple[Candidate, bool]:
        """As `adopt`, for one that was found in the whole cell."""
        top, end = (
            Move.of(start.structure.displacement(start.x, x), 0.1 * self.landscape.spacing)
            for x in (saddle.x, saddle.end)
        )
        return self.adopt(Top(top, saddle.barrier), End(end, saddle.energy_change), None)

    def adopt(self, top: Top, end: End, patch: Patch | None) -> tuple[Candidate, bool]:
        """The candidate for an event that was found here, and whether its template is new."""
        if known := self._with_end_of(top, end):
            return known, False
        candidate, is_new = self.twin_of(top.move, top.barrier) or self.resembling(top.move), False
        if candidate is None:
            candidate, is_new = self._new_template(top, end), True
        elif candidate.is_open:
            self.recall(candidate)
        if not candidate.is_open and not self.twin_of(top.move, top.barrier):
            if candidate.exists or candidate.is_twin:  # its guess led to another saddle
                candidate = self._new_template(top, end)
            else:
                self.enter(candidate, top, patch)
        if candidate.is_open:
            self.enter(candidate, top, patch)
        candidate = self.twin_of(top.move, top.barrier) or candidate
        if candidate.rated and candidate.rated.end is None:
            self.enter_end(candidate, end)
            candidate.top, candidate.patch = top, patch
        return candidate, is_new

    def _with_end_of(self, top: Top, end: End) -> Candidate | None:
        """A flat saddle is found in slightly different places, but its height and end are sharp."""
        landscape, near = self.landscape, SAME_TEMPLATE * self.landscape.spacing
        for other in (
            each for atom in top.move.atoms[:4].tolist() for each in self._by_mover.get(atom, ())
        ):
            rated = other.rated
            assert rated and other.lead
            if rated.end and abs(rated.barrier - top.barrier) < 1e-3 * self.typical_energy:
                its_end = landscape.move_of(rated.end, other.atom, other.rotation, LEADING)
                if max(_distance(its_end, end.move), _distance(other.lead, top.move)) < near:
                    return other
        return None

    def _tolerance(self, in_bonds: float, move: Move) -> float:
        """Saddles that are close to the minimum are close to one another too."""
        return min(in_bonds * self.landscape.spacing, 6 * in_bonds * math.hypot(*move.vectors[0]))

    def _new_template(self, top: Top, end: End) -> Candidate:
        landscape, atom = self.landscape, int(top.move.atoms[0])
        environment, catalogue = landscape.environment(atom), landscape.catalogue
        site, rotation = self.of(atom), landscape.surroundings.rotations[atom]
        saddle = landscape.field_of(top.move, atom, rotation)
        template = Template(
            catalogue.templates_met,
            saddle,
            landscape.field_of(end.move.main_part(landscape.spacing), atom, rotation),
            distinct_images(
                saddle,
                environment.symmetries,
                self._tolerance(SAME_TEMPLATE, top.move),
                0.3 * landscape.spacing,
            ),
            landscape.points_around(atom, rotation)[0],
            top.barrier,
        )
        catalogue.templates_met += 1
        environment.templates.append(template)
        shape, first = int(landscape.surroundings.shapes[atom]), len(site)
        self.offer(shape, [Loan(template, template.images)])
        self.unsettled.update(self.families.admit(shape, template))
        self._bounds.clear()
        return site[first]

    def offer(self, shape: int, loans: list[Loan]) -> None:
        """They have just come to that environment."""
        landscape, environment = self.landscape, self.landscape.catalogue.environments[shape]
        if environment.ceiling or len(environment.loans) > len(loans):
            bound = sum(self._bound(each.template) * len(each.images) for each in loans)
            self._late.append((shape, bound))
        self._bounds.pop(shape, None)
        self.unsettled.add(shape)
        alike = (landscape.surroundings.shapes == shape) & landscape.structure.mobile
        self.rates[alike], self.open_rates[alike] = self._bounds_of(shape)
        for other in sorted(self._sites.keys() & np.flatnonzero(alike).tolist()):
            self._place(loans, other)

    def _place(self, loans: list[Loan], atom: int) -> None:
        own = self.landscape.surroundings.rotations[atom]
        for loan in loans:
            bound = self._bound(loan.template)
            self._sites[atom] += [
                Candidate(atom, loan.template, e, bound) for e in loan.images @ own
            ]
        self._sum(atom)

    def _bound(self, template: Template) -> float:
        barrier = max(0.0, template.lowest_barrier - MARGIN * self.typical_energy)
        return harmonic_rate(self._prefactor_bound(template), barrier, self.kt)

    def _prefactor_bound(self, template: Template) -> float:
        return 2 * template.highest_prefactor or self.any_prefactor

    def _bounds_of(self, shape: int) -> tuple[float, float]:
        if shape not in self._bounds:
            offers = self.landscape.catalogue.environments[shape].offers()
            bounds = [(self._bound(each.template), len(each.images)) for each in offers]
            self._bounds[shape] = sum(a * b for a, b in bounds), max(bounds, default=(0.0,))[0]
        return self._bounds[shape]

    def _register(self, candidate: Candidate) -> None:
        rated = candidate.rated
        assert rated
        if rated.barrier < math.inf:
            lead = self.landscape.move_of(rated.top, candidate.atom, candidate.rotation, LEADING)
            if twin := self.twin_of(lead, rated.barrier):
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
        if candidate.lead and candidate.rated and candidate.rated.barrier == math.inf:
            self._withdraw(candidate)
        self._rate(candidate)

    def _rate(self, candidate: Candidate) -> None:
        rated, candidate.rate = candidate.rated, 0.0
        if rated and candidate.exists:
            known = not math.isnan(rated.prefactor)
            prefactor = rated.prefactor if known else self._prefactor_bound(candidate.template)
            candidate.rate = harmonic_rate(prefactor, rated.barrier, self.kt)
        self._sum(candidate.atom)

    def _sum(self, atom: int) -> None:
        site = self._sites[atom]
        bounds = [each.rate for each in site if each.rated is None]
        self.settled_rates[atom] = settled = sum(each.rate for each in site if each.rated)
        self.rates[atom], self.open_rates[atom] = settled + sum(bounds), max(bounds, default=0.0)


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

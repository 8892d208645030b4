"""Works candidates out in place: the barrier, the prefactor, and both ends."""

import functools
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.catalogue.exits import Candidate, Exits
from pyamd.catalogue.landscape import LAG, OFF_CENTRE
from pyamd.common.structure import Move, lengths
from pyamd.saddles.local import Compliance, End, Patch, Top

MOST_COMPLIANCES = 200  # of 0.6 MB each


@dataclass(frozen=True)
class Hop:
    move: Move
    energy_change: float
    is_exact: bool  # it was worked out in the present patch


class Refiner:
    def __init__(self, exits: Exits, search_afresh: Callable[[Candidate], None]) -> None:
        self.exits = exits
        self.landscape = exits.landscape
        self.search_afresh = search_afresh  # where a template has failed
        # Each rank has its own: points, and the inverse Hessian of their atoms.
        self._compliances: OrderedDict[int, tuple[ndarray, ndarray]] = OrderedDict()
        self._uses: dict[int, int] = {}
        self._uses_to_pay = 2 if self.landscape.surface.model.has_fast_eam else 5

    def inherit(self, other: "Refiner") -> None:
        """The inverse Hessians of one that worked on another state, with the same catalogue."""
        self._compliances, self._uses = other._compliances, other._uses

    def middle(self, candidate: Candidate) -> ndarray:
        top = candidate.template.top
        return (
            self.landscape.x[candidate.atom] + (top.points[0] + top.vectors[0]) @ candidate.rotation
        )

    def find_barriers(self, candidates: list[Candidate]) -> None:
        exits, landscape = self.exits, self.landscape
        left = [each for each in candidates if each.is_open and not exits.recall(each)]
        while left:
            middles = np.array([self.middle(each) for each in left])
            offsets = landscape.structure.shortest(middles - middles[0])
            reach = OFF_CENTRE * landscape.spacing if landscape.is_divided else math.inf
            together = lengths(offsets) < reach
            group = [each for each, near in zip(left, together, strict=True) if near]
            left = [each for each, near in zip(left, together, strict=True) if not near]
            centre = middles[0] + offsets[together].mean(0)
            # One may be an image of another that has just been worked out.
            unknown = (each for each in group if each.is_open and not exits.recall(each))
            while batch := list(itertools.islice(unknown, landscape.comm.size)):
                patch = landscape.patch(centre)
                tasks = [functools.partial(self._converge, patch, each) for each in batch]
                failed = []
                for each, top in zip(batch, landscape.share(tasks), strict=True):
                    exits.enter(each, top, patch)
                    failed += [each] * (top is None or self._strayed(each, top))
                for each in failed:
                    self.search_afresh(each)

    def find_barriers_above(self, atoms: ndarray, least: float) -> None:
        """Of these atoms' candidates whose bounds reach that rate."""
        sites = map(self.exits.of, atoms[self.exits.open_rates[atoms] >= least].tolist())
        candidates = [each for site in sites for each in site if each.rate >= least]
        for each in candidates:
            self.exits.tighten(each)
        self.find_barriers([each for each in candidates if each.rate >= least])

    def work_out(self, candidate: Candidate, least: float = 0.0) -> bool:
        """Whether it is a way out with more than that rate. It stops as soon as it is not."""
        # A step that fails starts a search, which may enter the candidate afresh.
        for _ in range(3):
            for step in (self._find_barrier, self.find_prefactor, self.find_end):
                step(candidate)
                if candidate.rate <= least:
                    return False
            if candidate.is_whole:
                return True
        self.exits.enter(candidate, None, None)
        return False

    def rate_wholly(self, candidate: Candidate) -> bool:
        """As `work_out`, where the way back is not needed."""
        self.exits.refresh(candidate)
        return candidate.exists and (candidate.is_whole or self.work_out(candidate))

    def _find_barrier(self, candidate: Candidate) -> None:
        self.find_barriers([candidate])

    def find_prefactor(self, candidate: Candidate) -> None:
        """Which also shows whether exactly one mode is unstable."""
        if candidate.exists and candidate.rated and math.isnan(candidate.rated.prefactor):
            patch, top = self._in_place(candidate)
            prefactor = self.landscape.on_one(lambda: patch.prefactor(top)) if top else math.nan
            if top and prefactor > 0:
                template = candidate.template
                if template.hessian_factor is None:
                    fuller = self.landscape.on_one(lambda: patch.fuller_prefactor(top, prefactor))
                    template.hessian_factor = fuller / prefactor if fuller > 0 else 1.0
                self.exits.enter_prefactor(candidate, prefactor * template.hessian_factor)
            else:
                self._fail(candidate)
        self.exits.refresh(candidate)

    def find_end(self, candidate: Candidate) -> None:
        """A stored end will do once the event has been taken in such surroundings."""
        if candidate.exists and candidate.rated and not candidate.rated.has_reverse:
            patch, top = self._in_place(candidate)
            if candidate.end:
                return
            if top and (end := self.landscape.on_one(lambda: patch.end_of(top))):
                self.exits.enter_end(candidate, self._unstrained(candidate, end))
            else:
                self._fail(candidate)

    def _unstrained(self, candidate: Candidate, end: End) -> End:
        """An interstitial that turns in a frozen shell would seem to go uphill both ways."""
        landscape, template = self.landscape, candidate.template
        if not landscape.is_divided or template.strains_far is False:
            return end
        wide = landscape.on_one(lambda: landscape.relaxed_widely(end, self.middle(candidate)))
        strain = end.energy_change - wide.energy_change
        template.strains_far = bool(
            template.strains_far or strain > LAG * self.exits.typical_energy
        )
        return wide

    def find_anharmonicity(self, candidate: Candidate) -> float:
        template = candidate.template
        if template.anharmonicity is None:
            patch, top = self._in_place(candidate)
            template.anharmonicity = (
                self.landscape.on_one(lambda: patch.anharmonicity(top, self.exits.kt))
                if top
                else 0.0
            )
        return template.anharmonicity

    def crossing(self, candidate: Candidate) -> Move | None:
        patch, top = self._in_place(candidate)
        return self.landscape.on_one(lambda: patch.crossing(top)) if top else None

    def hop_of(self, candidate: Candidate) -> Hop:
        landscape, rated, end = self.landscape, candidate.rated, candidate.end
        assert rated and rated.end
        if candidate.top and end and landscape.holds(candidate.patch, self.middle(candidate)):
            return Hop(end.move, end.energy_change, True)
        move = landscape.move_of(rated.end, candidate.atom, candidate.rotation)
        return Hop(move, rated.energy_change, False)

    def take(self, candidate: Candidate, hop: Hop | None = None) -> None:
        """Moves the atoms. The way back is then entered with the same saddle."""
        landscape, exits, rated = self.landscape, self.exits, candidate.rated
        hop = hop or self.hop_of(candidate)
        patch, top, end = candidate.patch, candidate.top, candidate.end
        if not (hop.is_exact and rated and patch and top and end):
            exits.hop(hop.move, hop.energy_change, exact=False)
            return
        back = landscape.on_one(lambda: patch.prefactor(top, end))
        exits.hop(end.move, end.energy_change, exact=True)
        rated.has_reverse = True
        # An end on a shoulder may have no Hessian, but without its way back it would seem to last.
        factor = candidate.template.hessian_factor or 1
        self._enter_reverse(candidate, top, end, back * factor if back > 0 else rated.prefactor)

    def _enter_reverse(self, forward: Candidate, top: Top, end: End, prefactor: float) -> None:
        assert forward.rated
        atoms, places = np.unique(
            np.concatenate([top.move.atoms, end.move.atoms]), return_inverse=True
        )
        vectors = np.zeros((len(atoms), 3))
        vectors[places[: len(top.move.atoms)]] = top.move.vectors
        vectors[places[len(top.move.atoms) :]] -= end.move.vectors
        order = np.argsort(-lengths(vectors), kind="stable")
        barrier = max(forward.rated.barrier - end.energy_change, 1e-6 * self.exits.typical_energy)
        if barrier < self.exits.kt:  # on a plateau, harmonic theory finds room without end
            prefactor = max(prefactor, 2e-3 * self.exits.any_prefactor)
        way_back = End(Move(end.move.atoms, -end.move.vectors), -end.energy_change)
        reverse = self.exits.adopt(
            Top(Move(atoms[order], vectors[order]), barrier), way_back, None
        )[0]
        if not (reverse.exists and reverse.rated):
            return
        if reverse.template.hessian_factor is None:
            reverse.template.hessian_factor = forward.template.hessian_factor
        if reverse.rated is forward.rated:  # it is its own reverse, so the two ends are alike
            forward.rated.energy_change = 0.0
        else:
            reverse.rated.barrier, reverse.rated.has_reverse = barrier, True
            reverse.rated.energy_change = -end.energy_change
            self.exits.enter_prefactor(reverse, prefactor)

    def _in_place(self, candidate: Candidate) -> tuple[Patch, Top | None]:
        """Its saddle in the present patch, which may not be the one that it was found in."""
        patch = self.landscape.patch(self.middle(candidate))
        if candidate.patch is not patch or candidate.top is None:
            candidate.top = self.landscape.on_one(lambda: self._converge(patch, candidate))
            candidate.patch, candidate.end = patch, None
        return patch, candidate.top

    def _fail(self, candidate: Candidate) -> None:
        self.exits.enter(candidate, None, None)
        self.search_afresh(candidate)

    def _strayed(self, candidate: Candidate, top: Top) -> bool:
        guess = self.landscape.move_of(
            candidate.template.top, candidate.atom, candidate.rotation, 1
        )
        found = (
            top.move.vectors[top.move.atoms == guess.atoms[:1]].sum(0) if len(guess.atoms) else 0
        )
        return bool(lengths(found - guess.vectors.sum(0)) > 0.2 * self.landscape.spacing)

    def _converge(self, patch: Patch, candidate: Candidate) -> Top | None:
        landscape, template, place = (
            self.landscape,
            candidate.template,
            (candidate.atom, candidate.rotation),
        )
        guess = landscape.move_of((candidate.rated or template).top, *place)
        if candidate.atom not in guess.atoms[:20]:
            return None
        compliance = None
        if stored := self._compliances.get(template.number):
            self._compliances.move_to_end(template.number)
            atoms = landscape.surroundings.locate(*place, stored[0], 0.3 * landscape.spacing)
            compliance = Compliance(atoms, candidate.rotation, stored[1])
        top = patch.converge(
            guess, compliance, 2 * template.lowest_barrier + 3 * self.exits.typical_energy
        )
        template_uses = self._uses[template.number] = self._uses.get(template.number, 0) + 1
        if (
            top
            and not stored
            and template_uses >= self._uses_to_pay
            and not self._strayed(candidate, top)
        ):
            atoms, matrix = patch.compliance_at(top)
            turn = np.kron(
                np.eye(len(atoms), dtype=np.float32), candidate.rotation.astype(np.float32)
            )
            points = landscape.structure.shortest(landscape.x[atoms] - landscape.x[candidate.atom])
            self._compliances[template.number] = (
                (points @ candidate.rotation.T).astype(np.float32),
                turn @ matrix @ turn.T,
            )
            if len(self._compliances) > MOST_COMPLIANCES:
                self._compliances.popitem(last=False)
        return top

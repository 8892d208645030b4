"""Refines candidates in the current state: the barrier, the prefactor, and both ends."""

import itertools
import math
from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.catalogue.rate_table import Candidate, RateTable
from pyamd.catalogue.templates import Template
from pyamd.common.parameters import CATALOGUE, SEARCH, VOLUME
from pyamd.common.structure import Move, lengths
from pyamd.saddles.active_volume import ActiveVolume, End, LocalSaddle
from pyamd.saddles.converge import InverseHessian
from pyamd.thermodynamics.dipoles import has_dipoles

MOST_INVERSES = 200  # of 0.6 MB each


@dataclass(frozen=True)
class Hop:
    move: Move
    energy_change: float
    is_exact: bool  # it was worked out in the present volume


@dataclass
class InverseHessians:
    """Of the templates that are used most, by number: points, and the matrix of their atoms."""

    stored: OrderedDict[int, tuple[ndarray, ndarray]] = field(default_factory=OrderedDict)
    uses: Counter[int] = field(default_factory=Counter)


class Refiner:
    def __init__(
        self,
        table: RateTable,
        search_afresh: Callable[[Candidate], None],
        inverses: InverseHessians,
    ) -> None:
        self.table = table
        self.current = table.current
        self.pool = table.current.pool
        self.search_afresh = search_afresh  # where a template has failed
        self.lacking = 0.0  # hops that thinning has lost, by the draws whose bounds were too low
        self._inverses = inverses

    def middle(self, candidate: Candidate) -> ndarray:
        saddle = candidate.template.saddle
        return (
            self.current.x[candidate.atom]
            + (saddle.points[0] + saddle.vectors[0]) @ candidate.rotation
        )

    def find_barriers(self, candidates: list[Candidate]) -> None:
        table, current = self.table, self.current
        left = [each for each in candidates if each.is_open and not table.recall(each)]
        while left:
            middles = np.array([self.middle(each) for each in left])
            offsets = current.structure.shortest(middles - middles[0])
            reach = VOLUME.off_centre * current.spacing if current.is_divided else math.inf
            together = lengths(offsets) < reach
            group = [each for each, near in zip(left, together, strict=True) if near]
            left = [each for each, near in zip(left, together, strict=True) if not near]
            centre = middles[0] + offsets[together].mean(0)
            # One may be an image of another that has just been worked out.
            unknown = (each for each in group if each.is_open and not table.recall(each))
            while batch := list(itertools.islice(unknown, self._at_once(group))):
                volume = current.volume(centre)
                failed = []
                for each, saddle in zip(batch, self._converge(volume, batch), strict=True):
                    table.enter(each, saddle, volume)
                    failed += [each] * (saddle is None or self._strayed(each, saddle))
                for each in failed:
                    self.search_afresh(each)

    def _at_once(self, group: list[Candidate]) -> int:
        """A template's first saddle may serve for its images, and helps to converge the others."""
        is_known = all(self._inverses.uses[each.template.number] > 1 for each in group)
        return self.pool.size * (self.current.surface.at_once if is_known else 1)

    def find_barriers_above(self, atoms: ndarray, least: float) -> None:
        """Of these atoms' candidates whose bounds reach that rate."""
        sites = map(self.table.of, atoms[self.table.open_rates[atoms] >= least].tolist())
        candidates = [each for site in sites for each in site if each.rate >= least]
        for each in candidates:
            self.table.tighten(each)
        self.find_barriers([each for each in candidates if each.rate >= least])

    def work_out(self, candidate: Candidate, least: float = 0.0) -> bool:
        """Whether it is a way out with more than that rate. It stops as soon as it is not."""
        bound = candidate.rate
        # A step that fails starts a search, which may enter the candidate afresh.
        for _ in range(3):
            for step in (self._find_barrier, self.find_prefactor, self.find_end):
                step(candidate)
                if candidate.rate <= least:
                    return False
            if candidate.is_whole and self._desorbs(candidate):
                catalogue = self.current.catalogue
                lowest = catalogue.desorption_barrier or math.inf
                catalogue.desorption_barrier = min(lowest, candidate.barrier)
                break
            if candidate.is_whole:
                self.lacking += max(0.0, candidate.rate / bound - 1) if least else 0.0
                return True
        self.table.enter(candidate, None, None)
        return False

    def _find_barrier(self, candidate: Candidate) -> None:
        self.find_barriers([candidate])

    def find_prefactor(self, candidate: Candidate) -> None:
        """Which also shows whether exactly one mode is unstable."""
        if candidate.exists and candidate.refined and math.isnan(candidate.refined.prefactor):
            volume, saddle = self._in_place(candidate)
            prefactor = self.pool.run(volume.prefactor, saddle) if saddle else math.nan
            if saddle and prefactor > 0:
                template = candidate.template
                if template.hessian_factor is None:
                    fuller = self.pool.run(volume.fuller_prefactor, saddle, prefactor)
                    template.hessian_factor = fuller / prefactor if fuller > 0 else 1.0
                self.table.enter_prefactor(candidate, prefactor * template.hessian_factor)
                self._find_dipole(template, volume, saddle)
            else:
                self._fail(candidate)
        self.table.refresh(candidate)

    def _find_dipole(self, template: Template, volume: ActiveVolume, saddle: LocalSaddle) -> None:
        if template.dipole is None and has_dipoles(volume.surface.model):
            template.dipole = self.pool.run(volume.dipole, saddle)
            template.dipole_hop = saddle.move.vectors[0]

    def find_end(self, candidate: Candidate) -> None:
        """A stored end will do once the event has been taken in such surroundings."""
        if candidate.exists and candidate.refined and not candidate.refined.has_reverse:
            volume, saddle = self._in_place(candidate)
            if candidate.end:
                return
            if saddle and (end := self.pool.run(volume.end_of, saddle)):
                self.table.enter_end(candidate, self._unstrained(candidate, end))
            else:
                self._fail(candidate)

    def _unstrained(self, candidate: Candidate, end: End) -> End:
        """An interstitial that turns in a frozen shell would seem to go uphill both ways."""
        current, template = self.current, candidate.template
        if not current.is_divided or template.strains_far is False:
            return end
        wide = self.pool.run(current.relaxed_widely, end, self.middle(candidate))
        strain = end.energy_change - wide.energy_change
        template.strains_far = bool(
            template.strains_far or strain > VOLUME.strain_energy * self.table.typical_energy
        )
        return wide

    def crossing(self, candidate: Candidate) -> Move | None:
        volume, saddle = self._in_place(candidate)
        return self.pool.run(volume.crossing, saddle) if saddle else None

    def _desorbs(self, candidate: Candidate) -> bool:
        """Whether it leaves its atom with no neighbour, on a plateau that has no states."""
        current, refined = self.current, candidate.refined
        assert refined and refined.end
        if refined.barrier - refined.energy_change > SEARCH.fragile * self.table.typical_energy:
            return False
        end = current.placed(refined.end, candidate.atom, candidate.rotation, 1)
        place, reach = current.x[end.atoms] + end.vectors, CATALOGUE.desorbed * current.spacing
        return set(current.surroundings.near(place, reach)[0].tolist()) <= set(end.atoms.tolist())

    def hop_of(self, candidate: Candidate) -> Hop:
        current, refined, end = self.current, candidate.refined, candidate.end
        assert refined and refined.end
        if candidate.saddle and end and current.holds(candidate.volume, self.middle(candidate)):
            return Hop(end.move, end.energy_change, True)
        move = current.placed(refined.end, candidate.atom, candidate.rotation)
        return Hop(move, refined.energy_change, False)

    def take(self, candidate: Candidate, hop: Hop | None = None) -> None:
        """Moves the atoms. The way back is then entered with the same saddle."""
        table, refined = self.table, candidate.refined
        hop = hop or self.hop_of(candidate)
        volume, saddle, end = candidate.volume, candidate.saddle, candidate.end
        if not (hop.is_exact and refined and volume and saddle and end):
            table.hop(hop.move, hop.energy_change, exact=False)
            return
        back = self.pool.run(volume.prefactor, saddle, end)
        table.hop(end.move, end.energy_change, exact=True)
        refined.has_reverse = True
        # An end on a shoulder may have no Hessian, but without its way back it would seem to last.
        factor = candidate.template.hessian_factor or 1
        self._enter_reverse(
            candidate, saddle, end, back * factor if back > 0 else refined.prefactor
        )

    def _enter_reverse(
        self, forward: Candidate, saddle: LocalSaddle, end: End, prefactor: float
    ) -> None:
        assert forward.refined
        atoms, places = np.unique(
            np.concatenate([saddle.move.atoms, end.move.atoms]), return_inverse=True
        )
        vectors = np.zeros((len(atoms), 3))
        vectors[places[: len(saddle.move.atoms)]] = saddle.move.vectors
        vectors[places[len(saddle.move.atoms) :]] -= end.move.vectors
        order = np.argsort(-lengths(vectors), kind="stable")
        barrier = max(forward.refined.barrier - end.energy_change, 1e-6 * self.table.typical_energy)
        if barrier < self.table.kt:  # on a plateau, harmonic theory finds room without end
            prefactor = max(prefactor, 2e-3 * self.table.any_prefactor)
        way_back = End(Move(end.move.atoms, -end.move.vectors), -end.energy_change)
        saddle = LocalSaddle(Move(atoms[order], vectors[order]), barrier)
        reverse = self.table.adopt(saddle, way_back, None)[0]
        if not (reverse.exists and reverse.refined):
            return
        if reverse.template.dipole is None and has_dipoles(self.current.surface.model):
            self._find_dipole(reverse.template, self.current.volume(self.middle(reverse)), saddle)
        if reverse.template.hessian_factor is None:
            reverse.template.hessian_factor = forward.template.hessian_factor
        if reverse.refined is forward.refined:  # it is its own reverse, so the two ends are alike
            forward.refined.energy_change = 0.0
        else:
            reverse.refined.barrier, reverse.refined.has_reverse = barrier, True
            reverse.refined.energy_change = -end.energy_change
            self.table.enter_prefactor(reverse, prefactor)

    def _in_place(self, candidate: Candidate) -> tuple[ActiveVolume, LocalSaddle | None]:
        """Its saddle in the present volume, which may not be the one that it was found in."""
        volume = self.current.volume(self.middle(candidate))
        if candidate.volume is not volume or candidate.saddle is None:
            saddle = self._converge(volume, [candidate])[0]
            is_lost = saddle is None or self._strayed(candidate, saddle)
            if is_lost and candidate.exists and (task := self._task(candidate)):
                # It is known to be there. With its own Hessian, no poor mode can lead away from it.
                inverse = self.pool.run(
                    volume.inverse_hessian, LocalSaddle(task[0], candidate.barrier)
                )
                saddle = self.pool.run(volume.refine, task[0], inverse, task[2])
            candidate.saddle, candidate.volume, candidate.end = saddle, volume, None
        return volume, candidate.saddle

    def _fail(self, candidate: Candidate) -> None:
        self.table.enter(candidate, None, None)
        self.search_afresh(candidate)

    def _strayed(self, candidate: Candidate, saddle: LocalSaddle) -> bool:
        guess = self.current.placed(
            candidate.template.saddle, candidate.atom, candidate.rotation, 1
        )
        found = (
            saddle.move.vectors[saddle.move.atoms == guess.atoms[:1]].sum(0)
            if len(guess.atoms)
            else 0
        )
        return bool(lengths(found - guess.vectors.sum(0)) > 0.2 * self.current.spacing)

    def _converge(self, volume: ActiveVolume, batch: list[Candidate]) -> list[LocalSaddle | None]:
        tasks = {each: task for each in batch if (task := self._task(each))}
        found = dict(
            zip(tasks, self.pool.map(volume.refine, tasks.values(), volume.surface), strict=True)
        )
        for each, saddle in found.items():
            self._inverses.uses[number := each.template.number] += 1
            pays = (
                self._inverses.uses[number] >= volume.surface.model.effort.uses_per_inverse_hessian
            )
            is_new = number not in self._inverses.stored
            if saddle and pays and is_new and not self._strayed(each, saddle):
                self._store_inverse(each, self.pool.run(volume.inverse_hessian, saddle))
        return [found.get(each) for each in batch]

    def _task(self, candidate: Candidate) -> tuple[Move, InverseHessian | None, float] | None:
        """The guess, the template's inverse Hessian if it has one, and the ceiling."""
        current = self.current
        template = candidate.template
        place = (candidate.atom, candidate.rotation)
        guess, inverse = current.placed((candidate.refined or template).saddle, *place), None
        if candidate.atom not in guess.atoms[:20]:
            return None
        if stored := self._inverses.stored.get(template.number):
            self._inverses.stored.move_to_end(template.number)
            atoms = current.surroundings.locate(*place, stored[0], 0.3 * current.spacing)
            inverse = InverseHessian(atoms, candidate.rotation, stored[1])
        return guess, inverse, 2 * template.lowest_barrier + 3 * self.table.typical_energy

    def _store_inverse(self, candidate: Candidate, inverse: InverseHessian) -> None:
        """In the template's frame."""
        current, rotation = self.current, candidate.rotation.astype(np.float32)
        turn = np.kron(np.eye(len(inverse.atoms), dtype=np.float32), rotation)
        points = current.structure.shortest(current.x[inverse.atoms] - current.x[candidate.atom])
        stored = (points @ rotation.T).astype(np.float32), turn @ inverse.matrix @ turn.T
        self._inverses.stored[candidate.template.number] = stored
        if len(self._inverses.stored) > MOST_INVERSES:
            self._inverses.stored.popitem(last=False)

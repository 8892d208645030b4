"""Finds the ways out of environments that are new, by saddle searches from the minimum.

Each atom of a new environment is pushed in all directions, and then together with its neighbours,
and the lowest mode is followed from there (Henkelman and Jónsson 1999, 2001). The usual moves are
also built outright.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue import usual_moves
from pyamd.catalogue.guidance import Proposal
from pyamd.catalogue.rate_table import Candidate, RateTable
from pyamd.common.parameters import SEARCH
from pyamd.common.structure import Move, generator, lengths
from pyamd.saddles import guide, pushes
from pyamd.saddles.active_volume import ActiveVolume, LocalSaddle, Search
from pyamd.saddles.band_search import first_leg


class Searcher:
    def __init__(self, table: RateTable, seed: int) -> None:
        self.table = table
        self.current = table.current
        self.seed = seed
        self.pool, self.catalogue = table.current.pool, table.current.catalogue
        self.model = table.current.surface.model
        self.guidance = table.current.catalogue.guidance
        self.shares_templates = False  # an environment may rely on its family's searches
        self._new: list[LocalSaddle] = []  # of the last search's templates
        # By environment: its lowest barrier, and how high its ways out are known.
        self._lowest, self._known_to = np.zeros(0), np.zeros(0)
        self.effort = self.model.effort
        self.window = self.effort.search_window * table.typical_energy
        self.least_ceiling = self.effort.search_floor * table.typical_energy
        self.highest_ceiling = max(SEARCH.highest * table.typical_energy, 50 * table.kt)

    def lowest_barrier(self, shapes: ndarray) -> float:
        self._take_stock()
        return float(self._lowest[shapes].min(initial=math.inf))

    def ceiling(self, lowest: float) -> float:
        window = max(self.window, 10 * self.table.kt)
        return max(self.least_ceiling, min(lowest + window, self.highest_ceiling))

    def search_no_higher_than(self, life: float) -> None:
        """Where no place stays as it is for longer, as on a growing film."""
        attempts = max(1.0, 0.05 * self.table.any_prefactor * life)
        self.least_ceiling = 0.0
        self.least_ceiling = self.highest_ceiling = self.ceiling(self.table.kt * math.log(attempts))

    def search_as_high_as(self, life: float) -> bool:
        """Whether a state or superbasin that lasts so long calls for higher searches."""
        table, least = self.table, self.least_ceiling
        barrier = table.kt * math.log(0.05 * table.any_prefactor * life)
        if barrier + 5 * table.kt < least or least >= self.highest_ceiling:
            return False
        needed = self.ceiling(barrier) if life < math.inf else 1.8 * least
        self.least_ceiling = min(needed, self.highest_ceiling)
        return True

    def explore(self, *, insist: bool = True) -> Iterator[None]:
        """Searches each of the state's environments that has not been, the rarest first. If it
        insists, it looks ever higher until there is a way out.
        """
        current, typical = self.current, self.table.typical_energy
        all_shapes, mobile = current.surroundings.shapes, current.structure.mobile
        counts = np.bincount(all_shapes[mobile])
        present = np.flatnonzero(counts)
        present, trying = present[np.argsort(counts[present], kind="stable")], self.least_ceiling
        trying = max(trying, SEARCH.floor * typical * self.effort.lowers_ceiling * insist)
        while True:
            lowest = self.lowest_barrier(present)
            ceiling = trying if lowest == math.inf else self.ceiling(lowest)
            due = present[self._known_to[present] < ceiling - 0.25 * typical]
            if not len(due):
                if lowest < math.inf or trying >= self.highest_ceiling or not insist:
                    return
                trying = min(1.8 * trying, self.highest_ceiling)
                continue
            yield from self._search_next(due.tolist(), ceiling, lowest)

    def _search_next(self, due: list[int], ceiling: float, lowest: float) -> Iterator[None]:
        """One of those environments. Where forces come in batches and a first way out has set the
        ceiling, it takes as many as their first pushes fill one.
        """
        current, has_way_out = self.current, lowest < math.inf
        room = current.surface.at_once if has_way_out and not current.is_divided else 1
        singles: dict[int, list[Move]] = {}  # by an atom of each
        for shape in due:
            if not (self.shares_templates and has_way_out and self._is_spared(shape, ceiling)):
                alike = np.flatnonzero(
                    (current.surroundings.shapes == shape) & current.structure.mobile
                )
                atom = int(alike[len(alike) // 2])
                singles[atom] = self._single_pushes(atom)
            if room == 1 or sum(map(len, singles.values())) >= room:
                break
        self.search(min(singles, default=0), [*itertools.chain(*singles.values())], ceiling)
        for atom, own in singles.items():
            shape, environment = int(current.surroundings.shapes[atom]), current.environment(atom)
            environment.ceiling = self._search_further(atom, own, ceiling, lowest)
            self.table.families.count_search(shape)
            self.table.unsettled.add(shape)
            yield None

    def _is_spared(self, shape: int, ceiling: float) -> bool:
        """Of a search, as it can rely on its family's."""
        if is_spared := self.table.families.spares_search(shape, ceiling):
            if shared := self.table.families.share_with(shape):
                self.table.offer(shape, shared)
            self.table.unsettled.add(shape)
        return is_spared

    def share_missed_paths(self) -> None:
        """What the searches missed in one environment, they have missed in its like."""
        for shape in self.current.present_shapes().tolist():
            is_like = self.catalogue.environments[shape].family in self.catalogue.missed_in
            if is_like and (shared := self.table.families.share_with(shape)):
                self.table.offer(shape, shared)

    def _take_stock(self) -> None:
        catalogue, unsettled = self.current.catalogue, self.table.unsettled
        if more := len(catalogue.environments) - len(self._lowest):
            unsettled.update(range(len(self._lowest), len(catalogue.environments)))
            self._lowest, self._known_to = (
                np.pad(e, (0, more)) for e in (self._lowest, self._known_to)
            )
        while unsettled:
            own = catalogue.environments[shape := unsettled.pop()]
            is_whole = self.shares_templates and own.shared_up_to > 0
            is_whole = is_whole and own.offered == len(catalogue.families[own.family].moves)
            self._lowest[shape] = own.lowest_barrier
            self._known_to[shape] = max(own.ceiling, own.shared_up_to * is_whole)

    def deepen(self, atom: int) -> None:
        """A few more searches around an atom that leads events, unless many have found nothing."""
        environment = self.current.environment(atom)
        count = max(SEARCH.patience, self.pool.size)
        if environment.fruitless_searches < self.effort.fruitless_searches:
            ceiling = self.ceiling(environment.lowest_barrier)
            found = self.search(atom, self.concerted_pushes(atom, count), ceiling)
            if self.model.guide:
                found += self._check_guide(
                    atom, self.concerted_pushes(atom, SEARCH.unguided), ceiling
                )
            environment.fruitless_searches = 0 if found else environment.fruitless_searches + count

    def search_afresh(self, failed: Candidate) -> None:
        """Where a template has failed, the atom may have other ways out. One that is only shared
        with it often fails, and is then searched after ever more rarely.
        """
        template = failed.template
        if template not in self.current.environment(failed.atom).templates:
            template.failures += 1
            if template.failures.bit_count() > 1:
                return
        guess = self.current.placed(failed.template.saddle, failed.atom, failed.rotation, 10)
        if not len(guess.atoms):
            return
        random, ceiling = self._random(), self.ceiling(failed.template.lowest_barrier)
        main = guess.main_part(self.current.spacing)
        size = lengths(main.vectors[0])
        turned = [
            main.vectors + spread * size * random.normal(size=main.vectors.shape)
            for spread in (0.03, 0.4)
        ]
        if self.search(
            failed.atom, [Move(main.atoms, each) for each in turned], ceiling, guided=False
        ):
            template.failures = 0
        end = self.current.placed(template.end, failed.atom, failed.rotation)
        if len(end.atoms) == 1:  # it may need a follower here
            for move in usual_moves.into_voids(self.current, int(end.atoms[0]), np.eye(3)[None]):
                if move.distance_to(end) < usual_moves.ONE_VOID * self.current.spacing:
                    self._construct(move, ceiling)

    def _construct(self, move: Move, ceiling: float) -> None:
        """Finds the saddle of a usual move, unless it is known or too high."""
        current, pool, ceiling = self.current, self.pool, self._lowered(ceiling)
        if self._count_as_built(move):
            return
        volume = current.volume(current.x[move.atoms[0]].copy())
        if not (height := pool.run(volume.ridge_height, move)) < SEARCH.overshoot * ceiling:
            return
        if (end := pool.run(volume.relaxed, move)) is None:
            for chain in usual_moves.chains(current, move) if len(move.atoms) == 1 else ():
                self._construct(chain, ceiling)
            return
        if end.energy_change > ceiling or self._count_as_built(end.move):
            return
        self.catalogue.searches += 1
        found = pool.run(volume.search_from_ridge, move, ceiling)
        if self._adopt(volume, [found], ceiling, sightings=2) or height > ceiling:
            return
        # It has no saddle on its straight way, but perhaps one to the side.
        if (
            self.lowest_barrier(current.present_shapes())
            > SEARCH.fragile * self.table.typical_energy
        ):
            for saddle, leg in pool.run(first_leg, volume, end.move):
                if saddle.barrier <= ceiling:
                    self.table.adopt(saddle, leg, None)[0].template.sightings += 1

    def _count_as_built(self, move: Move) -> bool:
        """Whether it is known. No luck was then needed to find it."""
        for known in (found := self.table.leading_to(move, keep=False)):
            known.template.sightings += 1
        return bool(found)

    def search_again(self, atom: int) -> None:
        """With fresh pushes, as the first ones may have found its ways out only by luck."""
        ways = self._random().normal(size=(SEARCH.patience, 1, 3))
        moves = [Move(np.array([atom]), way / lengths(way)) for way in ways]
        moves += self.concerted_pushes(atom, SEARCH.patience)
        environment = self.current.environment(atom)
        environment.repeated_searches += len(moves)
        self.search(atom, moves, self.ceiling(environment.lowest_barrier))

    def concerted_pushes(self, atom: int, count: int) -> list[Move]:
        current, random = self.current, self._random()
        atoms, vectors = current.surroundings.near(current.x[atom], 2.4 * current.spacing)
        mobile = current.structure.mobile[atoms]
        atoms, vectors = atoms[mobile], vectors[mobile]
        environments, shapes = current.catalogue.environments, current.surroundings.shapes
        crowding = np.array([len(environments[shape].vectors) for shape in shapes[atoms].tolist()])
        loose = crowding <= crowding[0] + 0.5 * (np.quantile(crowding, 0.7) - crowding[0])
        loose[0] = True
        leads = [
            each.template.saddle.vectors[0] @ each.rotation
            for other in atoms[loose][:8].tolist()
            for each in self.table.candidates_of(other)
        ]
        known = np.reshape(leads, (-1, 3)) / lengths(np.reshape(leads, (-1, 3)))[:, None]
        return [
            pushes.concerted(atoms, vectors, loose, known, current.spacing, random)
            for _ in range(count)
        ]

    def search_variants(self, atom: int, count: int, ceiling: float) -> int:
        """Of the known ways out near the atom. Gives the number of new templates."""
        if not count:
            return 0
        current, random = self.current, self._random()
        atoms, vectors = current.surroundings.near(current.x[atom], 4 * current.spacing)
        mobile = current.structure.mobile[atoms]
        atoms, vectors = atoms[mobile], vectors[mobile]
        saddles: dict[int, list[ndarray]] = {}
        for leader in atoms[lengths(vectors) < 2.4 * current.spacing].tolist():
            for each in self.table.candidates_of(leader):
                if each.template.lowest_barrier < ceiling:
                    saddle = current.placed(each.template.saddle, leader, each.rotation, 30)
                    if (way := (atoms[:, None] == saddle.atoms) @ saddle.vectors).any():
                        saddles.setdefault(id(each.template), []).append(way)
        guesses = [
            pushes.variant(atoms, vectors, list(saddles.values()), current.spacing, random)
            for _ in range(count if saddles else 0)
        ]
        return self.search(atom, guesses, ceiling, how=ActiveVolume.search_near)

    def search(
        self,
        atom: int,
        moves: list[Move],
        ceiling: float,
        *,
        guided: bool = True,
        how: Search = ActiveVolume.search,
    ) -> int:
        """Gives the number of new templates."""
        current, self._new = self.current, []
        at_once = self.pool.size * current.surface.at_once
        for start in range(0, len(moves), at_once):
            volume = current.volume(current.x[atom].copy())
            batch = moves[start : start + at_once]
            self.catalogue.searches += len(batch)
            ceiling = self._lowered(ceiling)
            is_guided = guided and self.is_guided(volume)
            if guided and self.model.guide:
                self.guidance.searches += len(batch)
                self.guidance.unguided += len(batch) * (not is_guided)
            if is_guided:
                highest = self.guidance.ceiling(ceiling, self.table.typical_energy)
                found = self.pool.map(guide.propose, [(volume, how, e, highest) for e in batch])
                self.judge(volume, [each for each in found if each], ceiling)
            else:
                found = self.pool.map(how, [(volume, e, ceiling) for e in batch], volume.surface)
                self._adopt(volume, found, ceiling)
        return len(self._new)

    def _lowered(self, ceiling: float) -> float:
        """A costly search keeps to what the ways out that were just found call for."""
        if not self.effort.lowers_ceiling:
            return ceiling
        lowest = self.lowest_barrier(self.current.present_shapes())
        return ceiling if lowest == math.inf else min(ceiling, self.ceiling(lowest))

    def is_guided(self, volume: ActiveVolume) -> bool:
        return bool(self.model.guide and self.pool.run(guide.has_twin, volume))

    def judge(self, volume: ActiveVolume, proposed: list[LocalSaddle], ceiling: float) -> None:
        """The guide's saddles, by the user's potential."""
        current, fresh = self.current, []
        for guess in proposed:
            proposal = self._proposal(guess, guess.barrier)
            is_old = self.guidance.has_judged(proposal, ceiling, self.table.typical_energy)
            if not (is_old or self.table.resembling(guess.move)):
                self.guidance.proposals.append(proposal)
                fresh.append((proposal, guess))
        highest = SEARCH.overshoot * ceiling + 0.5 * self.table.typical_energy
        found = self.pool.map(guide.confirm, [(volume, guess, highest) for _, guess in fresh])
        for (proposal, guess), saddle in zip(fresh, found, strict=True):
            if saddle and saddle.barrier > ceiling:
                proposal.barrier = saddle.barrier
                continue
            if not (saddle and self._adopt(volume, [saddle], ceiling)):
                # Where the guide has one hump there may be two, so the way is climbed afresh.
                push = guess.move.main_part(current.spacing)
                saddle = self.pool.run(volume.search, push, ceiling)
            if saddle and self._adopt(volume, [saddle], ceiling):
                proposal.barrier, proposal.is_dropped = saddle.barrier, False

    def _proposal(self, saddle: LocalSaddle, guide_barrier: float) -> Proposal:
        shape = int(self.current.surroundings.shapes[saddle.move.atoms[0]])
        return Proposal(shape, math.hypot(*saddle.move.vectors[0]), guide_barrier)

    def _check_guide(self, atom: int, moves: list[Move], ceiling: float) -> int:
        """By searches without it, as it may lack a mechanism."""
        current, table = self.current, self.table
        if not self.is_guided(volume := current.volume(current.x[atom].copy())):
            return 0
        count = self.search(atom, moves, ceiling, guided=False)
        for saddle in self._new:
            theirs = self.pool.run(guide.barrier_under_guide, volume, saddle)
            matters = saddle.barrier < self.lowest_barrier(current.present_shapes()) + 5 * table.kt
            if matters and theirs > self.guidance.ceiling(ceiling, table.typical_energy):
                self.guidance.note_lack(saddle.barrier)
            elif theirs < math.inf:
                both = replace(
                    self._proposal(saddle, theirs), barrier=saddle.barrier, is_dropped=False
                )
                self.guidance.proposals.append(both)
        return count

    def _adopt(
        self,
        volume: ActiveVolume,
        saddles: list[LocalSaddle | None],
        ceiling: float,
        sightings: int = 1,
    ) -> bool:
        """Whether any is a way out, old or new."""
        low = [saddle for saddle in saddles if saddle and saddle.barrier <= ceiling]
        known = [self._known(saddle) for saddle in low]
        unknown = [saddle for saddle, candidate in zip(low, known, strict=True) if not candidate]
        for candidate in filter(None, known):
            candidate.template.sightings += sightings
        ends = self.pool.map(volume.end_of, [(each,) for each in unknown], volume.surface)
        for saddle, end in zip(unknown, ends, strict=True):
            if end:
                own = None if self.current.is_divided else volume
                candidate, is_new = self.table.adopt(saddle, end, own)
                candidate.template.sightings += sightings - is_new
                self._new += [saddle] * is_new
        return any(known) or any(ends)

    def _known(self, saddle: LocalSaddle) -> Candidate | None:
        if twin := self.table.twin_of(saddle.move, saddle.barrier):
            return twin
        guessed, alike = self.table.resembling(saddle.move), 0.01 * self.table.typical_energy
        if (
            guessed
            and guessed.is_open
            and abs(guessed.template.lowest_barrier - saddle.barrier) < alike
        ):
            return guessed
        return None

    def _single_pushes(self, atom: int) -> list[Move]:
        current, environment = self.current, self.current.environment(atom)
        ways = pushes.directions(environment.vectors, environment.symmetries, SEARCH.angle)
        # Off the lines of symmetry, which may lead over a hilltop.
        ways = ways @ current.surroundings.rotations[atom] + self._random().normal(
            0, 0.04, ways.shape
        )
        return [Move(np.array([atom]), way[None]) for way in ways]

    def _search_further(
        self, atom: int, singles: list[Move], ceiling: float, lowest: float
    ) -> float:
        """An environment, after its single pushes. Gives the ceiling that it kept to."""
        current, environment = self.current, self.current.environment(atom)
        for move in usual_moves.into_voids(current, atom, environment.symmetries):
            self._construct(move, ceiling)

        def leads() -> bool:
            return (
                environment.lowest_barrier
                < lowest + 0.5 * SEARCH.window * self.table.typical_energy
            )

        for _ in range(6 * leads()):
            if not self.search(atom, self.concerted_pushes(atom, SEARCH.patience), ceiling):
                break
        if self.model.guide and self.guidance.check_is_due(leads()):
            # While no way out is known, the guide may lack the only one.
            is_whole = leads() or lowest == math.inf
            self._check_guide(atom, singles if is_whole else singles[:2], ceiling)
            self._check_guide(atom, self.concerted_pushes(atom, SEARCH.patience * leads()), ceiling)
        return self._lowered(ceiling)

    def _random(self) -> np.random.Generator:
        return generator(self.seed, "search", self.catalogue.searches)

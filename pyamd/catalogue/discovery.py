"""Finds the ways out of environments that are new, by searches from the minimum."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.exits import Candidate, Exits
from pyamd.catalogue.guidance import Proposal
from pyamd.common.structure import Move, generator, lengths
from pyamd.saddles import guide, pushes
from pyamd.saddles.local import Patch, Search, Top

# In typical energies: searches look this far above the state's lowest barrier, and up to the floor.
WINDOW, FLOOR, HIGHEST = 0.6, 1.2, 12.0
FRUGAL_WINDOW = 0.35
APART = math.radians(48)  # between the directions in which one atom is pushed
PATIENCE, DRY = 5, 100  # concerted pushes in a row that find nothing new: at first, and in all
DRY_IF_COSTLY, UNGUIDED = 25, 2  # and those that go with a few of the guide's


@dataclass
class Searches:
    done: int = 0


class Discovery:
    def __init__(self, exits: Exits, seed: int, searches: Searches) -> None:
        self.exits = exits
        self.landscape = exits.landscape
        self.seed = seed
        self.searches = searches
        self.model = exits.landscape.surface.model
        self.guidance = exits.landscape.catalogue.guidance
        self.borrows = False  # whether an environment may rely on its family's searches
        self._new: list[Top] = []  # of the last search's templates
        # By environment: its lowest barrier, and how high its ways out are known.
        self._lowest, self._known_to = np.zeros(0), np.zeros(0)
        # Where calls are costly, higher paths are looked for only when a state needs them.
        self.is_frugal = self.model.is_costly
        self.is_dear = self.is_frugal and not self.model.guide  # each search is
        self.window = (FRUGAL_WINDOW if self.is_frugal else WINDOW) * exits.typical_energy
        self.least_ceiling = self.window if self.is_frugal else FLOOR * exits.typical_energy
        self.highest_ceiling = max(HIGHEST * exits.typical_energy, 50 * exits.kt)

    def lowest_barrier(self, shapes: ndarray) -> float:
        self._take_stock()
        return float(self._lowest[shapes].min(initial=math.inf))

    def ceiling(self, lowest: float) -> float:
        window = max(self.window, 10 * self.exits.kt)
        return max(self.least_ceiling, min(lowest + window, self.highest_ceiling))

    def look_no_higher_than(self, life: float) -> None:
        """Where no place stays as it is for longer, as on a growing film."""
        attempts = max(1.0, 0.05 * self.exits.any_prefactor * life)
        self.least_ceiling = 0.0
        self.least_ceiling = self.highest_ceiling = self.ceiling(self.exits.kt * math.log(attempts))

    def look_as_high_as(self, life: float) -> bool:
        """Whether a superbasin that lasts so long calls for higher searches than so far."""
        exits, least = self.exits, self.least_ceiling
        barrier = exits.kt * math.log(0.05 * exits.any_prefactor * life)
        if barrier + 5 * exits.kt < least or least >= self.highest_ceiling:
            return False
        needed = self.ceiling(barrier) if life < math.inf else 1.8 * least
        self.least_ceiling = min(needed, self.highest_ceiling)
        return True

    def explore(self, *, insist: bool = True) -> Iterator[None]:
        """Searches each of the state's environments that has not been, the rarest first. If it
        insists, it looks ever higher until there is a way out.
        """
        landscape, typical = self.landscape, self.exits.typical_energy
        all_shapes, mobile = landscape.surroundings.shapes, landscape.structure.mobile
        counts = np.bincount(all_shapes[mobile])
        present = np.flatnonzero(counts)
        present, trying = present[np.argsort(counts[present], kind="stable")], self.least_ceiling
        trying = max(trying, FLOOR * typical * self.is_frugal * insist)
        environments = landscape.catalogue.environments
        while True:
            lowest = self.lowest_barrier(present)
            ceiling = trying if lowest == math.inf else self.ceiling(lowest)
            due = present[self._known_to[present] < ceiling - 0.25 * typical]
            if not len(due):
                if lowest < math.inf or trying >= self.highest_ceiling or not insist:
                    return
                trying = min(1.8 * trying, self.highest_ceiling)
                continue
            shape, families = int(due[0]), self.exits.families
            if self.borrows and lowest < math.inf and families.spares_search(shape, ceiling):
                if loans := families.lend(shape):
                    self.exits.offer(shape, loans)
                self.exits.unsettled.add(shape)
                continue
            alike = np.flatnonzero((all_shapes == shape) & mobile)
            atom = int(alike[len(alike) // 2])
            environments[shape].ceiling = self._search_environment(atom, ceiling, lowest)
            families.count_search(shape)
            self.exits.unsettled.add(shape)
            yield None

    def _take_stock(self) -> None:
        catalogue, unsettled = self.landscape.catalogue, self.exits.unsettled
        if more := len(catalogue.environments) - len(self._lowest):
            unsettled.update(range(len(self._lowest), len(catalogue.environments)))
            self._lowest, self._known_to = (
                np.pad(e, (0, more)) for e in (self._lowest, self._known_to)
            )
        while unsettled:
            own = catalogue.environments[shape := unsettled.pop()]
            is_whole = self.borrows and own.borrowed_to > 0
            is_whole = is_whole and own.offered == len(catalogue.families[own.family].moves)
            self._lowest[shape] = own.lowest_barrier
            self._known_to[shape] = max(own.ceiling, own.borrowed_to * is_whole)

    def deepen(self, atom: int) -> None:
        """A few more searches around an atom that leads events, unless they have run dry."""
        environment, count = (
            self.landscape.environment(atom),
            max(PATIENCE, self.landscape.comm.size),
        )
        if environment.dry_searches < (DRY_IF_COSTLY if self.is_dear else DRY):
            ceiling = self.ceiling(environment.lowest_barrier)
            found = self.search(atom, self.concerted_pushes(atom, count), ceiling)
            if self.model.guide:
                found += self._check_guide(atom, self.concerted_pushes(atom, UNGUIDED), ceiling)
            environment.dry_searches = 0 if found else environment.dry_searches + count

    def search_afresh(self, failed: Candidate) -> None:
        """Where a template has failed, the atom may have other ways out. One that is only on loan
        often fails, and is then searched after ever more rarely.
        """
        template = failed.template
        if template not in self.landscape.environment(failed.atom).templates:
            template.fruitless += 1
            if template.fruitless.bit_count() > 1:
                return
        guess = self.landscape.move_of(failed.template.top, failed.atom, failed.rotation, 10)
        if not len(guess.atoms):
            return
        random, ceiling = self._random(), self.ceiling(failed.template.lowest_barrier)
        main = guess.main_part(self.landscape.spacing)
        size = lengths(main.vectors[0])
        turned = [
            main.vectors + spread * size * random.normal(size=main.vectors.shape)
            for spread in (0.03, 0.4)
        ]
        if self.search(
            failed.atom, [Move(main.atoms, each) for each in turned], ceiling, guided=False
        ):
            template.fruitless = 0

    def concerted_pushes(self, atom: int, count: int) -> list[Move]:
        landscape, random = self.landscape, self._random()
        atoms, vectors = landscape.surroundings.near(landscape.x[atom], 2.4 * landscape.spacing)
        mobile = landscape.structure.mobile[atoms]
        atoms, vectors = atoms[mobile], vectors[mobile]
        environments, shapes = landscape.catalogue.environments, landscape.surroundings.shapes
        crowding = np.array([len(environments[shape].vectors) for shape in shapes[atoms].tolist()])
        loose = crowding <= crowding[0] + 0.5 * (np.quantile(crowding, 0.7) - crowding[0])
        loose[0] = True
        leads = [
            each.template.top.vectors[0] @ each.rotation
            for other in atoms[loose][:8].tolist()
            for each in self.exits.candidates_of(other)
        ]
        known = np.reshape(leads, (-1, 3)) / lengths(np.reshape(leads, (-1, 3)))[:, None]
        return [
            pushes.concerted(atoms, vectors, loose, known, landscape.spacing, random)
            for _ in range(count)
        ]

    def search_variants(self, atom: int, count: int, ceiling: float) -> int:
        """Of the known ways out near the atom. Gives the number of new templates."""
        landscape, random = self.landscape, self._random()
        atoms, vectors = landscape.surroundings.near(landscape.x[atom], 4 * landscape.spacing)
        mobile = landscape.structure.mobile[atoms]
        atoms, vectors = atoms[mobile], vectors[mobile]
        tops: dict[int, list[ndarray]] = {}
        for leader in atoms[lengths(vectors) < 2.4 * landscape.spacing].tolist():
            for each in self.exits.candidates_of(leader):
                if each.template.lowest_barrier < ceiling:
                    top = landscape.move_of(each.template.top, leader, each.rotation, 30)
                    if (way := (atoms[:, None] == top.atoms) @ top.vectors).any():
                        tops.setdefault(id(each.template), []).append(way)
        guesses = [
            pushes.variant(atoms, vectors, list(tops.values()), landscape.spacing, random)
            for _ in range(count if tops else 0)
        ]
        return self.search(atom, guesses, ceiling, how=Patch.search_near)

    def search(
        self,
        atom: int,
        moves: list[Move],
        ceiling: float,
        *,
        guided: bool = True,
        how: Search = Patch.search,
    ) -> int:
        """Gives the number of new templates."""
        landscape, self._new = self.landscape, []
        for start in range(0, len(moves), self.landscape.comm.size):
            patch = landscape.patch(landscape.x[atom].copy())
            batch = moves[start : start + self.landscape.comm.size]
            self.searches.done += len(batch)
            ceiling = self._lowered(ceiling)
            is_guided = guided and self.is_guided(patch)
            if guided and self.model.guide:
                self.guidance.searches += len(batch)
                self.guidance.unguided += len(batch) * (not is_guided)
            if is_guided:
                highest = self.guidance.ceiling(ceiling, self.exits.typical_energy)
                tasks = [
                    functools.partial(guide.propose, patch, how, push, highest) for push in batch
                ]
                self.judge(patch, [top for top in landscape.share(tasks) if top], ceiling)
            else:
                tasks = [functools.partial(how, patch, push, ceiling) for push in batch]
                self._adopt(patch, landscape.share(tasks), ceiling)
        return len(self._new)

    def _lowered(self, ceiling: float) -> float:
        """A costly search keeps to what the ways out that were just found call for."""
        lowest = (
            self.lowest_barrier(self.landscape.present_shapes()) if self.is_frugal else math.inf
        )
        return ceiling if lowest == math.inf else min(ceiling, self.ceiling(lowest))

    def is_guided(self, patch: Patch) -> bool:
        return bool(self.model.guide and self.landscape.on_one(lambda: bool(guide.twin_of(patch))))

    def judge(self, patch: Patch, proposed: list[Top], ceiling: float) -> None:
        """The guide's saddles, by the user's potential."""
        landscape, fresh = self.landscape, []
        for guess in proposed:
            proposal = self._proposal(guess, guess.barrier)
            is_old = self.guidance.has_judged(proposal, ceiling, self.exits.typical_energy)
            if not (is_old or self.exits.resembling(guess.move)):
                self.guidance.proposals.append(proposal)
                fresh.append((proposal, guess))
        highest = 1.25 * ceiling + 0.5 * self.exits.typical_energy
        tasks = [functools.partial(guide.confirm, patch, top, highest) for _, top in fresh]
        for (proposal, guess), top in zip(fresh, landscape.share(tasks), strict=True):
            if top and top.barrier > ceiling:
                proposal.barrier = top.barrier
                continue
            if not (top and self._adopt(patch, [top], ceiling)):
                # Where the guide has one hump there may be two, so the way is climbed afresh.
                push = guess.move.main_part(landscape.spacing)
                top = landscape.on_one(functools.partial(patch.search, push, ceiling))
            if top and self._adopt(patch, [top], ceiling):
                proposal.barrier, proposal.is_dropped = top.barrier, False

    def _proposal(self, top: Top, guide_barrier: float) -> Proposal:
        shape = int(self.landscape.surroundings.shapes[top.move.atoms[0]])
        return Proposal(shape, math.hypot(*top.move.vectors[0]), guide_barrier)

    def _check_guide(self, atom: int, moves: list[Move], ceiling: float) -> int:
        """By searches without it, as it may lack a mechanism."""
        landscape, exits = self.landscape, self.exits
        if not self.is_guided(patch := landscape.patch(landscape.x[atom].copy())):
            return 0
        count = self.search(atom, moves, ceiling, guided=False)
        for top in self._new:
            theirs = landscape.on_one(functools.partial(guide.barrier_under_guide, patch, top))
            matters = top.barrier < self.lowest_barrier(landscape.present_shapes()) + 5 * exits.kt
            if matters and theirs > self.guidance.ceiling(ceiling, exits.typical_energy):
                self.guidance.note_lack(top.barrier)
            elif theirs < math.inf:
                both = replace(self._proposal(top, theirs), barrier=top.barrier, is_dropped=False)
                self.guidance.proposals.append(both)
        return count

    def _adopt(self, patch: Patch, tops: list[Top | None], ceiling: float) -> bool:
        """Whether any is a way out, old or new."""
        landscape = self.landscape
        low = [top for top in tops if top and top.barrier <= ceiling]
        unknown = [top for top in low if self._is_unknown(top)]
        ends = landscape.share([functools.partial(patch.end_of, top) for top in unknown])
        for top, end in zip(unknown, ends, strict=True):
            if end and self.exits.adopt(top, end, None if landscape.is_divided else patch)[1]:
                self._new.append(top)
        return len(low) > len(unknown) or any(ends)

    def _is_unknown(self, top: Top) -> bool:
        if self.exits.twin_of(top.move, top.barrier):
            return False
        guessed = self.exits.resembling(top.move)
        return not (
            guessed
            and guessed.is_open
            and abs(guessed.template.lowest_barrier - top.barrier)
            < 0.01 * self.exits.typical_energy
        )

    def _search_environment(self, atom: int, ceiling: float, lowest: float) -> float:
        """Gives the ceiling that it kept to."""
        landscape, random = self.landscape, self._random()
        environment = landscape.environment(atom)
        ways = pushes.directions(environment.vectors, environment.symmetries, APART)
        # Off the lines of symmetry, which may lead over a hilltop.
        ways = ways @ landscape.surroundings.rotations[atom] + random.normal(0, 0.04, ways.shape)
        singles = [Move(np.array([atom]), way[None]) for way in ways]
        self.search(atom, singles, ceiling)

        def leads() -> bool:
            return environment.lowest_barrier < lowest + 0.5 * WINDOW * self.exits.typical_energy

        for _ in range(6 * leads()):
            if not self.search(atom, self.concerted_pushes(atom, PATIENCE), ceiling):
                break
        if self.model.guide and self.guidance.check_is_due(leads()):
            # While no way out is known, the guide may lack the only one.
            is_whole = leads() or lowest == math.inf
            self._check_guide(atom, singles if is_whole else singles[:2], ceiling)
            self._check_guide(atom, self.concerted_pushes(atom, PATIENCE * leads()), ceiling)
        return self._lowered(ceiling)

    def _random(self) -> np.random.Generator:
        return generator(self.seed, "search", self.searches.done)

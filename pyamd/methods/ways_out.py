"""Every way out of one state, with no end state given: saddle searches until none finds more."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyamd.catalogue.rate_table import Candidate
from pyamd.common.errors import PyamdError
from pyamd.common.events import Outputs
from pyamd.common.extxyz import frame_text
from pyamd.common.options import Limits, pick
from pyamd.common.parameters import CATALOGUE, SEARCH
from pyamd.methods.base import Documents
from pyamd.methods.history import History
from pyamd.methods.local_events import LocalMethod
from pyamd.methods.options import WaysOutOptions
from pyamd.saddles.paths import Transition
from pyamd.thermodynamics import dipoles

BATCH = 8  # concerted pushes around one atom
MOST_FRAMES = 100


@dataclass
class WaysOutProgress:
    history: History
    force_calls: int = 0
    pushes: int = 0
    last_find: int = 0  # among those pushes
    max_barrier: float = math.nan
    ways: list[Transition] | None = None
    so_far: list[Transition] = field(default_factory=list)  # whose images have not been counted


class WaysOut(LocalMethod[WaysOutProgress]):
    progress_type = WaysOutProgress

    def open(self, progress: WaysOutProgress | None) -> None:
        self.progress = progress or WaysOutProgress(*self.first_history())
        self.given, self._noted = pick(WaysOutOptions, self.settings), set[Candidate]()
        self.exits = self.open_service(self.progress.force_calls).exits(self.history.state)
        searcher, self.typical = self.exits.searcher, self.model.units.typical_energy
        searcher.window = SEARCH.window * self.typical
        searcher.least_ceiling = self.given.max_barrier or searcher.least_ceiling

    def reached(self, limits: Limits) -> bool:
        return self.progress.ways is not None

    def run(self, limits: Limits) -> Outputs:
        if self.reached(limits):
            return
        for stage in (self.exits.searcher.explore, self._push_until_nothing_is_new, self._refine):
            for _ in stage():
                self.progress.force_calls = self.exits.current.pool.force_calls
                self._note_finds()
                yield None

    def _note_finds(self) -> None:
        """For a run that is stopped before its list is whole."""
        for each in self.exits.table.known():
            if each.refined and each.refined.end and each not in self._noted:
                self._noted.add(each)
                self._list(self.exits.as_known(each), self.progress.so_far)

    def _limit(self) -> float:
        if (lowest := self.exits.lowest_barrier()) == math.inf:
            raise PyamdError(
                "no way out of the state was found. A perfect crystal has none: give it a defect"
            )
        return self.given.max_barrier or lowest + SEARCH.window * self.typical

    def _push_until_nothing_is_new(self) -> Iterator[None]:
        progress, exits, effort = self.progress, self.exits, self.model.effort
        while progress.pushes < SEARCH.most_pushes:
            concerted = sum(len(each.end.points) > 1 for each in self.history.catalogue.templates())
            patience = effort.listing_patience[0] + effort.listing_patience[1] * concerted
            if progress.pushes >= progress.last_find + patience:
                return
            if not (leaders := exits.leaders(limit := self._limit())):
                return
            # Each environment gets as many, however common it is.
            firsts = np.unique(exits.current.surroundings.shapes[leaders], return_index=True)[1]
            atom = leaders[firsts[progress.pushes // BATCH % len(firsts)]]
            progress.pushes += BATCH
            found = exits.searcher.search(atom, exits.searcher.concerted_pushes(atom, BATCH), limit)
            if found + exits.searcher.search_variants(atom, effort.listing_variants, limit):
                progress.last_find = progress.pushes
            yield None

    def _refine(self) -> Iterator[None]:
        exits, limit, done = self.exits, self._limit(), set[Candidate]()
        bound = limit + CATALOGUE.margin * self.typical
        while left := [each for each in exits.candidates(bound) if each not in done]:
            for each in left:
                done.add(each)
                exits.transition(each, limit)
                yield None
        ways: list[Transition] = []
        for each in exits.table.known():
            if each.barrier < limit and each.is_whole:
                self._list(exits.as_known(each), ways)
        if ways and dipoles.has_dipoles(self.model):
            state, surface = exits.current.state, self.surface
            surface.use(state.structure, state.x)
            at_rest = surface.virial(state.x)
            for way in ways:
                way.dipole = surface.virial(way.saddle.applied_to(state.x)) - at_rest
        self.progress.max_barrier = limit
        self.progress.ways = sorted(ways, key=lambda way: way.barrier)
        yield None

    def _list(self, new: Transition, ways: list[Transition]) -> None:
        """Or counts it as an image of one that is listed."""
        for way in ways:
            sizes = [np.linalg.norm(each.saddle.vectors[:10]) for each in (new, way)]
            apart = max(abs(way.barrier - new.barrier), abs(way.energy_change - new.energy_change))
            if apart < 2e-4 * self.typical and np.ptp(sizes) < 0.01 * self.exits.current.spacing:
                way.images += 1
                return
        ways.append(new)

    def results(self) -> dict[str, Any]:
        progress, ways = self.progress, self.progress.ways
        found: dict[str, Any] = {"energy": self.exits.current.energy}
        found |= {"saddle_searches": self.history.catalogue.searches}
        if ways is None:
            return found
        lowest = {"barrier": ways[0].barrier, "prefactor": ways[0].prefactor} if ways else {}
        counts = {"paths": len(ways), "saddles": sum(way.images for way in ways)}
        return found | lowest | counts | {"max_barrier": progress.max_barrier}

    def documents(self) -> Documents:
        ways, limit = self.progress.ways, self.given.max_barrier or math.inf
        if ways is None:
            below = (way for way in self.progress.so_far if way.barrier < limit)
            ways = sorted(below, key=lambda way: way.barrier)
        user, state = self.model.user, self.exits.current.state
        rows, saddles, ends = [], "", ""
        for number, way in enumerate(ways):
            main = way.end.main_part(state.structure.spacing)
            rows.append(
                {
                    "path": number,
                    "barrier": way.barrier,
                    "prefactor": way.prefactor,
                    "images": way.images if ways is self.progress.ways else math.nan,
                    "energy_change": way.energy_change,
                    "n_moved": len(main.atoms),
                    "atom": state.structure.ids[main.atoms[0]],
                    **dict(zip(("dx", "dy", "dz"), main.vectors.sum(0).round(4), strict=True)),
                    **dipoles.columns(self.model, way.dipole),
                }
            )
            if number < MOST_FRAMES:
                x, energy = way.saddle.applied_to(state.x), state.energy + way.barrier
                saddles += frame_text(user, state.structure, x, path=number, energy=energy)
                x, energy = way.end.applied_to(state.x), state.energy + way.energy_change
                ends += frame_text(user, state.structure, x, main, path=number, energy=energy)
        return {"paths.csv": rows, "saddles.extxyz": saddles, "ends.extxyz": ends} if rows else {}

"""Every way out of one state, with no end state given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyamd.catalogue.discovery import Searches
from pyamd.catalogue.exits import MARGIN, Candidate
from pyamd.catalogue.guidance import Guidance
from pyamd.catalogue.templates import LocalCatalogue
from pyamd.common.errors import PyamdError
from pyamd.common.events import Outputs
from pyamd.common.extxyz import frame_text
from pyamd.common.options import Limits, pick
from pyamd.common.structure import Move
from pyamd.engine import mpi
from pyamd.methods.base import Documents, Method
from pyamd.methods.history import History
from pyamd.methods.local_events import SKIN, first_catalogue, open_events
from pyamd.methods.options import WaysOutOptions
from pyamd.states.quench import Quencher

BATCH, VARIANTS = 8, 4  # concerted pushes, and the variants of known ways that follow them
# Concerted pushes go on until so many have found nothing new, for each template of several atoms.
PATIENCE, MOST_SEARCHES = 150, 4000
PATIENCE_IF_DEAR = 32  # in all
MOST_FRAMES = 100
SHOWN_ABOVE_LOWEST = 0.6  # in typical energies


@dataclass
class Way:
    """With its images under symmetry."""

    barrier: float
    prefactor: float
    energy_change: float
    images: int
    top: Move
    end: Move


@dataclass
class WaysOutProgress:
    history: History
    catalogue: LocalCatalogue
    searches: Searches = field(default_factory=Searches)
    force_calls: int = 0
    pushes: int = 0
    last_find: int = 0  # among those pushes
    max_barrier: float = math.nan
    ways: list[Way] | None = None
    so_far: list[Way] = field(default_factory=list)  # whose images have not been counted


class WaysOut(Method[WaysOutProgress]):
    progress_type = WaysOutProgress

    def open(self, progress: WaysOutProgress | None) -> None:
        surface = self.open_surface(mpi.SELF, SKIN)
        if progress is None:
            catalogue = first_catalogue(self.model, self.subject)
            state = mpi.on_root(
                lambda: Quencher(surface).ground(self.model.structure, self.model.x)
            )
            progress = WaysOutProgress(History.starting_in(state, self.model), catalogue)
            progress.force_calls = mpi.WORLD.bcast(surface.force_calls)
        self.progress, self.given = progress, pick(WaysOutOptions, self.settings)
        kt = 0.05 * self.model.units.typical_energy  # any will do, as no rate is shown
        self.discovery, self.refiner = open_events(
            surface, self.history.state, progress.catalogue, kt, 0, progress.searches
        )
        self.landscape, self._noted = self.refiner.landscape, set[Candidate]()
        self.landscape.force_calls = progress.force_calls
        self.discovery.window = SHOWN_ABOVE_LOWEST * self.model.units.typical_energy
        self.discovery.least_ceiling = self.given.max_barrier or self.discovery.least_ceiling

    def reached(self, limits: Limits) -> bool:
        return self.progress.ways is not None

    def run(self, limits: Limits) -> Outputs:
        if self.reached(limits):
            return
        for stage in (self.discovery.explore, self._push_until_nothing_is_new, self._work_out):
            for _ in stage():
                self.progress.force_calls = self.landscape.force_calls
                self._note_finds()
                yield None

    def _note_finds(self) -> None:
        """For a run that is stopped before its list is whole."""
        for each in self.refiner.exits.known():
            if each.rated and each.rated.end and each not in self._noted:
                self._noted.add(each)
                self._list(each, self.progress.so_far)

    def _limit(self) -> float:
        units = self.model.units
        lowest = self.discovery.lowest_barrier(self.landscape.present_shapes())
        if lowest == math.inf:
            raise PyamdError(
                "no way out of the state was found. A perfect crystal has none: give it a defect"
            )
        return self.given.max_barrier or lowest + SHOWN_ABOVE_LOWEST * units.typical_energy

    def _leaders(self, limit: float) -> list[int]:
        """The atoms that may lead an event below the limit."""
        environments = enumerate(self.progress.catalogue.environments)
        low = [k for k, each in environments if each.lowest_barrier < limit]
        is_low = np.isin(self.landscape.surroundings.shapes, low) & self.landscape.structure.mobile
        return np.flatnonzero(is_low).tolist()

    def _push_until_nothing_is_new(self) -> Iterator[None]:
        progress, landscape = self.progress, self.landscape
        while progress.pushes < MOST_SEARCHES:
            concerted = sum(len(each.end.points) > 1 for each in progress.catalogue.templates())
            patience = PATIENCE_IF_DEAR if self.discovery.is_dear else PATIENCE * (0.5 + concerted)
            if progress.pushes >= progress.last_find + patience:
                return
            if not (leaders := self._leaders(limit := self._limit())):
                return
            # Each environment gets as many, however common it is.
            shapes, firsts = np.unique(landscape.surroundings.shapes[leaders], return_index=True)
            atom = leaders[firsts[progress.pushes // BATCH % len(shapes)]]
            progress.pushes += BATCH
            found = self.discovery.search(atom, self.discovery.concerted_pushes(atom, BATCH), limit)
            if not self.discovery.is_dear:
                found += self.discovery.search_variants(atom, VARIANTS, limit)
            if found:
                progress.last_find = progress.pushes
            yield None

    def _work_out(self) -> Iterator[None]:
        exits, refiner, limit = self.refiner.exits, self.refiner, self._limit()
        bound = limit + MARGIN * self.model.units.typical_energy
        done: set[Candidate] = set()
        ways: list[Way] = []
        while left := [
            each
            for atom in self._leaders(bound)
            for each in exits.of(atom)
            if each.template.lowest_barrier < bound and each not in done
        ]:
            for each in left:
                done.add(each)
                refiner.find_barriers([each])
                if each.exists and each.rated and each.rated.barrier < limit:
                    refiner.find_prefactor(each)
                    if each.exists and each.rated.end is None:
                        refiner.find_end(each)
                yield None
        for each in exits.known():
            if (
                each.rated
                and each.rated.end
                and each.rated.barrier < limit
                and each.rated.prefactor > 0
            ):
                self._list(each, ways)
        self.progress.max_barrier = limit
        self.progress.ways = sorted(ways, key=lambda way: way.barrier)
        yield None

    def _list(self, candidate: Candidate, ways: list[Way]) -> None:
        rated, alike = candidate.rated, 2e-4 * self.model.units.typical_energy
        assert rated and rated.end
        top, end = (
            self.landscape.move_of(each, candidate.atom, candidate.rotation)
            for each in (rated.top, rated.end)
        )
        for way in ways:
            sizes = [np.linalg.norm(each.vectors[:10]) for each in (top, way.top)]
            energies = (
                abs(way.barrier - rated.barrier),
                abs(way.energy_change - rated.energy_change),
            )
            if max(energies) < alike and abs(sizes[0] - sizes[1]) < 0.01 * self.landscape.spacing:
                way.images += 1
                return
        ways.append(Way(rated.barrier, rated.prefactor, rated.energy_change, 1, top, end))

    def results(self) -> dict[str, Any]:
        progress, ways = self.progress, self.progress.ways
        found: dict[str, Any] = {"energy": self.landscape.energy}
        found |= {"saddle_searches": progress.searches.done}
        if ways is None:
            return found
        lowest = {"barrier": ways[0].barrier, "prefactor": ways[0].prefactor} if ways else {}
        counts = {"paths": len(ways), "saddles": sum(way.images for way in ways)}
        return found | lowest | counts | {"max_barrier": progress.max_barrier}

    def guidance(self) -> Guidance:
        return self.progress.catalogue.guidance

    def documents(self) -> Documents:
        ways, is_whole = self.progress.ways or [], self.progress.ways is not None
        if not is_whole:
            limit = self.given.max_barrier or math.inf
            below = (way for way in self.progress.so_far if way.barrier < limit)
            ways = sorted(below, key=lambda way: way.barrier)
        user, state = self.model.user, self.landscape.state
        rows, saddles, ends = [], "", ""
        for number, way in enumerate(ways):
            main = way.end.main_part(state.structure.spacing)
            shift = dict(zip(("dx", "dy", "dz"), main.vectors.sum(0).round(4), strict=True))
            rows.append(
                {
                    "path": number,
                    "barrier": way.barrier,
                    "prefactor": way.prefactor,
                    "images": way.images if is_whole else math.nan,
                    "energy_change": way.energy_change,
                    "n_moved": len(main.atoms),
                    "atom": state.structure.ids[main.atoms[0]],
                }
                | shift
            )
            if number < MOST_FRAMES:
                top, end = way.top.applied_to(state.x), way.end.applied_to(state.x)
                saddles += frame_text(
                    user, state.structure, top, path=number, energy=state.energy + way.barrier
                )
                ends += frame_text(
                    user,
                    state.structure,
                    end,
                    main,
                    path=number,
                    energy=state.energy + way.energy_change,
                )
        return {"paths.csv": rows, "saddles.extxyz": saddles, "ends.extxyz": ends} if rows else {}

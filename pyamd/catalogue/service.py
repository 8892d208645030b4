"""The one service that answers: what are the ways out of this state, and how fast?

A method that explores opens the `Exits` of a state. One that has seen an escape in MD asks for its
`saddle`. Either way a known template is tried first, and what is new goes into the catalogue.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.current_state import CurrentState
from pyamd.catalogue.rate_table import Candidate, RateTable
from pyamd.catalogue.refinement import InverseHessians, Refiner
from pyamd.catalogue.searches import Searcher
from pyamd.common.parameters import HESSIAN
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, State
from pyamd.engine import mpi
from pyamd.engine.pool import Pool
from pyamd.engine.surface import Surface
from pyamd.saddles.band_search import BandSearch, NoSaddle, Saddle
from pyamd.saddles.hessian import Spectrum
from pyamd.saddles.paths import Transition


class CatalogueService:
    """All ranks of the pool call it together, and hold the same catalogue."""

    def __init__(
        self, catalogue: Catalogue, band: BandSearch, pool: Pool, kt: float, seed: int
    ) -> None:
        """The band's surface is this rank's own."""
        self.catalogue, self.band, self.pool, self.kt, self.seed = catalogue, band, pool, kt, seed
        self.surface = band.surface
        self.inverses = InverseHessians()
        self._last: tuple[State, Exits] | None = None

    @classmethod
    def on_one_rank(cls, surface: Surface, kt: float, seed: int) -> "CatalogueService":
        """With an empty catalogue, and no run to warn."""
        band = BandSearch(surface, lambda *_: None, HESSIAN.usual_atoms)
        return cls(Catalogue(), band, Pool(mpi.SELF), kt, seed)

    def exits(self, state: State) -> "Exits":
        """They work on a copy of the state, which follows each hop that is taken."""
        return Exits(self, state, searches=True)

    def known_exits(self, state: State) -> "Exits":
        """Only those that have a template, with no search."""
        if self._last is None or self._last[0] is not state:
            self._last = state, Exits(self, state, searches=False)
        return self._last[1]

    def saddle(
        self, start: State, move: Move, *, trace: bool = False, via: Move | None = None
    ) -> Saddle | NoSaddle:
        """The first on the way to the minimum that the move leads to. See `BandSearch.find`."""
        return self.saddles([(start, move)], trace=trace, via=via)[0]

    @timed("saddle searches")
    def saddles(
        self, escapes: Sequence[tuple[State, Move]], *, trace: bool = False, via: Move | None = None
    ) -> list[Saddle | NoSaddle]:
        known = [None if via else self._from_template(*each, trace) for each in escapes]
        tasks = [
            (*each, trace, via) for each, found in zip(escapes, known, strict=True) if not found
        ]
        if self.band.neb and self.pool.size > 1:  # LAMMPS needs all ranks for one band
            found = self.pool.comm.bcast([self.by_band(*task) for task in tasks])
        else:
            found = self.pool.map(self.by_band, tasks)
        new = iter([self._learn(task[0], each) for task, each in zip(tasks, found, strict=True)])
        return [each or next(new) for each in known]

    def by_band(
        self, start: State, move: Move, trace: bool = False, via: Move | None = None
    ) -> Saddle | NoSaddle:
        """A task, which leaves the catalogue as it is."""
        try:
            return self.band.find(start, move, trace=trace, via=via)
        except NoSaddle as failure:
            return failure

    def _from_template(self, start: State, move: Move, trace: bool) -> Saddle | None:
        if not self.catalogue.templates_met:
            return None
        exits = self.known_exits(start)
        exits.refiner.find_barriers(candidates := exits.table.leading_to(move, keep=True))
        for candidate in sorted(candidates, key=lambda each: each.barrier):
            path = exits.transition(candidate)
            if not (path and path.end.resembles(move, start.structure.spacing)):
                continue
            x, end = path.saddle.applied_to(start.x), path.end.applied_to(start.x)
            crossing, profile = 0 * x, []
            if trace:
                if (normal := exits.refiner.crossing(candidate)) is None:
                    continue
                crossing = normal.applied_to(crossing)
                profile = self.pool.run(self.band.trace, start, move, x, end)
            modes = Spectrum.of_prefactor(path.prefactor, crossing)
            found = Saddle(x, path.barrier, end, path.energy_change, False, modes, profile)
            return replace(found, template=candidate.template.number)
        return None

    def _learn(self, start: State, saddle: Saddle | NoSaddle) -> Saddle | NoSaddle:
        if isinstance(saddle, NoSaddle):
            return saddle
        exits = self.known_exits(start)
        candidate = exits.adopt(saddle, start)[0]
        if candidate.exists and saddle.spectrum.prefactor > 0:
            candidate.template.hessian_factor = 1.0  # the band's Hessian has enough atoms
            exits.table.enter_prefactor(candidate, saddle.spectrum.prefactor)
        # Where far atoms were held, the catalogue has allowed for their relaxation.
        barrier = candidate.barrier if candidate.exists and saddle.held else saddle.barrier
        return replace(saddle, barrier=barrier, template=candidate.template.number)


class Exits:
    """The ways out of one state: their rate table, the searches that fill it, and refinement."""

    def __init__(self, service: CatalogueService, state: State, *, searches: bool) -> None:
        own = replace(state, x=state.x.copy())
        self.service = service
        self.current = CurrentState(service.surface, own, service.catalogue, service.pool)
        self.table = RateTable(self.current, service.kt)
        self.searcher = Searcher(self.table, service.seed)
        afresh: Callable[[Candidate], None] = self.searcher.search_afresh if searches else _give_up
        self.refiner = Refiner(self.table, afresh, service.inverses)

    def lowest_barrier(self) -> float:
        """That any template of the state's environments has had."""
        return self.searcher.lowest_barrier(self.current.present_shapes())

    def leaders(self, below: float) -> list[int]:
        """The atoms that have a template with such a barrier."""
        current, environments = self.current, self.service.catalogue.environments
        low = [k for k in current.present_shapes() if environments[k].lowest_barrier < below]
        is_low = np.isin(current.surroundings.shapes, low) & current.structure.mobile
        return np.flatnonzero(is_low).tolist()

    def candidates(self, below: float, atoms: Iterable[int] | None = None) -> list[Candidate]:
        sites = map(self.table.of, self.leaders(below) if atoms is None else atoms)
        return [each for site in sites for each in site if each.template.lowest_barrier < below]

    def transition(self, candidate: Candidate, below: float = math.inf) -> Transition | None:
        """Refined in full. None if it is no way out here, or its barrier is not below that."""
        self.refiner.find_barriers([candidate])
        if candidate.barrier < below:
            self.refiner.find_prefactor(candidate)
            if candidate.refined and candidate.refined.end is None:
                self.refiner.find_end(candidate)
        return (
            self.as_known(candidate) if candidate.barrier < below and candidate.is_whole else None
        )

    def as_known(self, candidate: Candidate) -> Transition:
        """Of one that has a barrier, with no force call. It may have only its template's end."""
        refined, place = candidate.refined, (candidate.atom, candidate.rotation)
        assert refined
        saddle = self.current.placed(refined.saddle, *place)
        end = self.current.placed(refined.end or candidate.template.end, *place)
        return Transition(refined.barrier, refined.prefactor, refined.energy_change, saddle, end)

    def by_band(self, move: Move) -> Saddle | NoSaddle:
        """For a move that MD has made, and that no template explains."""
        return self.service.pool.run(self.service.by_band, self.current.state, move)

    def adopt(self, saddle: Saddle, start: State) -> tuple[Candidate, bool]:
        """One that a band has found, and whether its template is new."""
        candidate, is_new = self.table.adopt_saddle(saddle, start)
        environment = self.current.environment(candidate.atom)
        if is_new and (environment.ceiling or environment.shared_up_to):
            self.service.catalogue.missed_in.append(environment.family)
        return candidate, is_new


def _give_up(_: Candidate) -> None:
    pass

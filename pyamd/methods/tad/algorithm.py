"""Temperature-accelerated dynamics (Sørensen and Voter 2000; Montalenti and Voter 2002)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from pyamd.catalogue.finder import RecallingFinder
from pyamd.catalogue.kinds import Kind, Path, Place
from pyamd.common.errors import InputError
from pyamd.common.events import Event, Output
from pyamd.common.extxyz import frame_text
from pyamd.common.options import Limits, pick
from pyamd.common.structure import Move, State
from pyamd.engine import mpi
from pyamd.methods.base import Documents, Method
from pyamd.methods.history import History
from pyamd.methods.options import DepositionOptions, TadOptions
from pyamd.methods.tad.deposition import Depositor, Film
from pyamd.methods.tad.hot_md import HotMd, Searches
from pyamd.methods.tad.timeline import Escape, Need, Step, Timeline, TimelineState
from pyamd.states.definitions import PLAIN


@dataclass
class TadProgress:
    history: History
    timeline: TimelineState = field(default_factory=TimelineState)
    searches: Searches = field(default_factory=Searches)
    film: Film = field(default_factory=Film)
    covered: float = (
        0.0  # cold time beyond the clock that the visit under way has shown to be empty
    )


Progress = TypeVar("Progress", bound=TadProgress)


class HotMethod(Method[Progress]):
    """What tad and partad share. Every rank holds the whole catalogue, and takes the same steps."""

    columns: ClassVar[tuple[str, ...]] = ("path", "synthetic")
    hessian_atoms = 150

    def open(self, progress: Progress | None) -> None:
        model, md, given = self.model, self.md, pick(TadOptions, self.settings)
        if given.t_high <= md.temperature:
            raise InputError(
                f"--t-high ({given.t_high:g}) must be above the temperature ({md.temperature:g})"
            )
        walker = self.open_walker(mpi.SELF)
        self.quencher = walker.quencher
        if progress is None:
            state = self.quencher.ground(model.structure, model.x)
            progress = self.progress_type(History.starting_in(state, model))
        self.progress, history, boltzmann = progress, progress.history, model.units.boltzmann
        self.timeline = Timeline(progress.timeline, history.catalogue, md, given, boltzmann)
        finder = RecallingFinder(
            self.quencher.surface, history.warn, self.hessian_atoms, self.open_neb()
        )
        self.hot_md = HotMd(walker, finder, self.timeline, history, progress.searches, self.matters)
        deposition = pick(DepositionOptions, self.settings)
        self.depositor = Depositor(walker, md, deposition, history, progress.film)

    def matters(self, kind: Kind, move: Move) -> bool:
        return True

    def reached(self, limits: Limits) -> bool:
        covered = self.depositor.coverage >= (limits.coverage or math.inf)
        return covered or self.history.reached(limits)

    def horizon(self, limits: Limits) -> float:
        history = self.history
        return min(history.time_left(limits), self.progress.film.next_arrival - history.time)

    def record(self, state: State, move: Move, time: float, path: Path, **more: int) -> Event:
        path.taken += 1
        more = {"path": path.number, "synthetic": int(self.timeline.is_synthetic(path)), **more}
        return self.history.record(state, move, time, path.known_barrier, PLAIN, **more)

    def rate_variance(self) -> float:
        times = {kind: line.time for kind, line in self.progress.timeline.lines.items()}
        return self.timeline.rate_variance(self.history.catalogue.sensitivities(times))

    def results(self) -> dict[str, Any]:
        catalogue, searches = self.history.catalogue, self.progress.searches
        return {
            **self.rate(self.rate_variance(), self.progress.covered),
            "sightings": sum(path.sightings for _, path in catalogue.paths()),
            "hot_time": sum(kind.exposure for kind in catalogue.kinds),
            "min_prefactor": self.timeline.min_prefactor,
            "kinds": catalogue.kinds_met,
            "saddle_searches": searches.done,
            "failed_searches": searches.failed,
            "neb": "lammps" if self.hot_md.finder.neb else "serial",
            **self.depositor.results(),
        }

    def documents(self) -> Documents:
        state, paths = self.history.state, self.history.catalogue.paths()
        errors = {p.number: math.hypot(*self.timeline.errors(kind, p)) for kind, p in paths}
        documents = self.path_table(self.progress.timeline.synthetic, errors)
        if self.depositor.given.deposit:
            facts: dict[str, Any] = {"time": self.history.time, "energy": state.energy}
            documents["film.extxyz"] = frame_text(state.structure, state.x, **facts)
        return documents


class Tad(HotMethod[TadProgress]):
    progress_type = TadProgress

    def run(self, limits: Limits) -> Iterator[Output]:
        step = None
        while not self.reached(limits):
            # 1. Recognise the basin, so that a revisit goes on where the last visit ended.
            place = self.history.catalogue.locate(self.history.state, self.model.units)
            if isinstance(step, Step) and step.escape:
                step.escape.path.target = place.kind.number
            self.timeline.prune([])
            # 2. Run basin-constrained MD at the high temperature, find each escape's saddle and
            #    extrapolate its time, until the stop time says that none can come earlier.
            while isinstance(step := self.timeline.advance(place.kind, self.horizon(limits)), Need):
                self.hot_md.explore({place.kind: step.hot_time})
                self.progress.covered = min(self.timeline.covered(place.kind), self.horizon(limits))
                yield None
                if self.reached(limits):
                    return
            # 3. Accept the escape that is first at the low temperature, unless an atom arrives.
            self.history.time += step.elapsed
            self.progress.covered = 0.0
            if step.escape:
                yield self._accept(place, step.escape)
            elif self.depositor.is_due():
                yield self.depositor.deposit()
            yield None

    def _accept(self, place: Place, escape: Escape) -> Event:
        old, move = self.history.state, place.mapping.forward(escape.path.images[escape.image])
        state = self.quencher.settle(old.structure, move.applied_to(old.x))
        return self.record(state, move, self.history.time, escape.path)

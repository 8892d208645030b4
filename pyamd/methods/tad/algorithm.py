"""Temperature-accelerated dynamics (TAD).

M. R. Sørensen and A. F. Voter, J. Chem. Phys. 112, 9599 (2000); revisits and synthetic mode as in
F. Montalenti and A. F. Voter, J. Chem. Phys. 116, 4819 (2002). Basin-constrained MD runs at T_high.
In harmonic TST, an escape at t_high over the barrier E would have come at

    t_low = t_high exp(E (1/kT_low - 1/kT_high)).

The earliest is accepted, with confidence 1 - δ, once the MD has reached the stop time

    t_stop = (ln(1/δ) / ν_min) (ν_min t_low / ln(1/δ))^(T_low / T_high).
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from pyamd.catalogue.kinds import Kind, Place
from pyamd.common.errors import InputError
from pyamd.common.events import Event, Outputs, Record
from pyamd.common.options import Limits, pick
from pyamd.common.parameters import HESSIAN
from pyamd.common.structure import Move, State, lengths
from pyamd.engine import mpi
from pyamd.kinetics.walk_by_kind import WalkByKind
from pyamd.methods.base import Documents, Method
from pyamd.methods.deposition import Depositor, Film
from pyamd.methods.history import History
from pyamd.methods.options import DepositionOptions, SuperbasinOptions, TadOptions
from pyamd.methods.tad.hot_md import HotMd, Searches
from pyamd.methods.tad.superbasin import SuperbasinEscape, inner_paths, rates_of
from pyamd.methods.tad.timeline import Escape, Need, Step, Timeline, TimelineState
from pyamd.saddles.paths import Path
from pyamd.states.definitions import PLAIN


@dataclass
class TadProgress:
    history: History
    timeline: TimelineState = field(default_factory=TimelineState)
    searches: Searches = field(default_factory=Searches)
    film: Film = field(default_factory=Film)
    covered: float = 0.0  # cold time beyond the clock that this visit has shown to be empty


Progress = TypeVar("Progress", bound=TadProgress)


class HotMethod(Method[Progress]):
    """What tad and partad share. Every rank holds the whole catalogue, and takes the same steps."""

    columns: ClassVar[tuple[str, ...]] = ("path", "synthetic")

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
        self.open_neb()
        self.service = self.open_catalogue(
            history, self.quencher.surface, mpi.WORLD, HESSIAN.usual_atoms
        )
        plain = Timeline(progress.timeline, history.catalogue, md, given, boltzmann)
        self.timeline = self.open_timeline(plain)
        self.hot_md = HotMd(
            walker, self.service, self.timeline, history, progress.searches, self.matters
        )
        deposition = pick(DepositionOptions, self.settings)
        self.depositor = Depositor(walker, md, deposition, history, progress.film)

    def open_timeline(self, plain: Timeline) -> Timeline:
        return plain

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
            "neb": "lammps" if self.service.band.neb else "serial",
            **self.depositor.results(),
        }

    def documents(self) -> Documents:
        paths = self.history.catalogue.paths()
        errors = {p.number: math.hypot(*self.timeline.errors(kind, p)) for kind, p in paths}
        return (
            self.path_table(self.progress.timeline.synthetic, errors) | self.depositor.documents()
        )

    def deposit(self) -> Record:
        state, record = self.depositor.deposit(self.history.state)
        self.history.enter(state)
        return record


class Tad(HotMethod[TadProgress]):
    progress_type = TadProgress
    columns = (*HotMethod.columns, "hops")

    def open(self, progress: TadProgress | None) -> None:
        super().open(progress)
        self.merges = pick(SuperbasinOptions, self.settings).superbasins
        self.walk: WalkByKind | None = None

    def run(self, limits: Limits) -> Outputs:
        history, escape = self.history, None
        while not self.reached(limits):
            # 1. Recognise the basin, so that a revisit goes on where the last visit ended.
            place = self._recognise(escape)
            self.timeline.prune([])
            # 2. Run basin-constrained MD at the high temperature, find each escape's saddle and
            #    extrapolate its time, until the stop time says that none can come earlier.
            trapped = self._trapped(limits)
            while isinstance(step := self._advance(place, trapped, limits), dict):
                self.hot_md.explore(step)
                covered = 0.0 if trapped else self.timeline.covered(place.kind)
                self.progress.covered = min(covered, self.horizon(limits))
                yield None
                if self.reached(limits):
                    return
            # 3. Accept the escape that is first at the low temperature, unless an atom arrives.
            history.time += step.elapsed
            self.progress.covered, escape = 0.0, step.escape
            if escape:
                yield self._accept(trapped.walk.settle() if trapped else place, escape)
            elif self.depositor.is_due():
                if self.walk and self.walk.x is not history.state.x:
                    history.state = self.quencher.settle(history.state.structure, self.walk.x)
                self.walk = None
                yield self.deposit()
            yield None

    def results(self) -> dict[str, Any]:
        return super().results() | {"hops": self.history.transitions}

    def _recognise(self, last: Escape | None) -> Place:
        state, walk = self.history.state, self.walk
        if walk and not last:
            return walk.place
        place = self.history.catalogue.locate(state, self.model.units)
        if last:
            last.path.target = place.kind.number
        if last and walk and not walk.graph.is_full:
            rates = rates_of(self.timeline, walk.place.kind)
            if walk.take((last.path, last.image), rates, state.x, place):
                return walk.place
        self.walk = WalkByKind(place, state.x, self.model.units) if self.merges else None
        return place

    def _trapped(self, limits: Limits) -> SuperbasinEscape | None:
        """Where the walk is in a superbasin whose inner paths are synthetic."""
        walk = self.walk
        if not (walk and walk.graph.is_trapped):
            return None
        inner = inner_paths(walk, self.timeline)
        trapped = SuperbasinEscape(walk, self.timeline, inner) if inner else None
        if trapped and trapped.is_sound(self.horizon(limits)):
            return trapped
        return None

    def _advance(
        self, place: Place, trapped: SuperbasinEscape | None, limits: Limits
    ) -> Step | dict[Kind, float]:
        """Or the hot times that are needed first."""
        horizon = self.horizon(limits)
        if trapped is None:
            step = self.timeline.advance(place.kind, horizon)
            return {place.kind: step.hot_time} if isinstance(step, Need) else step
        if needs := trapped.needs(horizon):
            return needs
        step = trapped.end(horizon)
        self.history.count_inner(trapped.stay.tally)
        if not step.escape:
            trapped.walk.settle()
        return step

    def _accept(self, place: Place, escape: Escape) -> Event:
        old, move = self.history.state, place.mapping.forward(escape.path.images[escape.image])
        x = self.walk.x if self.walk else old.x
        state = self.quencher.settle(old.structure, move.applied_to(x))
        if x is not old.x and lengths(state.x - old.x).max() > PLAIN.tolerance(old.structure):
            move = Move.between(old, state.x)
        hops = 1 + self.history.list_hops()
        return self.record(state, move, self.history.time, escape.path, hops=hops)

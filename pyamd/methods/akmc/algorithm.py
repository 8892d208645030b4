"""Adaptive kinetic Monte Carlo, on local events that the run finds for itself.

G. Henkelman and H. Jónsson, J. Chem. Phys. 115, 9657 (2001), with a catalogue of local events as in
F. El-Mellouhi, N. Mousseau and L. J. Lewis, Phys. Rev. B 78, 153202 (2008). Saddle searches find
the ways out of the state, each with the harmonic rate

    k_i = ν_i exp(-E_i / kT).

With K = Σ k_i, the clock advances by -ln(u) / K for a uniform u, and way i has the chance k_i / K.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pyamd.catalogue.rate_table import Candidate
from pyamd.common.errors import PyamdError, TooCold
from pyamd.common.events import Event, Outputs
from pyamd.common.options import Limits, pick
from pyamd.common.structure import generator, lengths
from pyamd.engine import mpi
from pyamd.kinetics.closed_set import ClosedSet
from pyamd.kinetics.defects import Superbasins
from pyamd.kinetics.selection import Selection
from pyamd.kinetics.superbasin import Tally
from pyamd.methods.akmc.growth import deposit
from pyamd.methods.akmc.missed_paths import MissedPaths, SearchWork
from pyamd.methods.base import Documents
from pyamd.methods.deposition import Depositor, Film
from pyamd.methods.history import History
from pyamd.methods.local_events import LocalMethod, template_rows
from pyamd.methods.move_log import MoveLog
from pyamd.methods.options import AkmcOptions, DepositionOptions, SuperbasinOptions
from pyamd.rates.harmonic import HarmonicCheck
from pyamd.states.decorrelation import Decorrelation
from pyamd.states.definitions import PLAIN

CALLS_BETWEEN_PAUSES, DRAWS_BETWEEN_PAUSES = 200, 25


@dataclass(frozen=True)
class FirstHop:
    """Of those since the last state that lasted. It names their event."""

    path: int
    barrier: float
    prefactor: float


@dataclass
class AkmcProgress:
    history: History
    move_log: MoveLog
    force_calls: int = 0
    search_work: SearchWork = field(default_factory=SearchWork)
    harmonic: HarmonicCheck = field(default_factory=HarmonicCheck)
    film: Film = field(default_factory=Film)
    closed: ClosedSet = field(default_factory=ClosedSet)
    decorrelation: Decorrelation = field(default_factory=Decorrelation)
    first_hop: FirstHop | None = None
    hops: int = 0
    inner_hops: float = 0.0  # the others, in superbasins
    staying: Tally = field(default_factory=Tally)  # in the stays that were under way at a pause
    last_hop: float = 0.0  # its time


class Akmc(LocalMethod[AkmcProgress]):
    progress_type = AkmcProgress
    columns = ("path", "prefactor", "hops")

    def run(self, limits: Limits) -> Outputs:
        history, progress, selection = self.history, self.progress, self.selection
        while not self.reached(limits):
            # 1. Search each new environment for its saddles. A film can wait for the next atom.
            for _ in self.exits.searcher.explore(insist=not self.depositor):
                yield from self._pause()
            # 2. Bring the rate table up to date. A trapped defect enters it as one superbasin.
            self.superbasins.begin_stays(history.time, self.random)
            selection.tighten_bounds()
            if selection.outlasts_searches():  # then higher paths matter too
                continue
            self.missed_paths.search(progress.hops, progress.harmonic)
            # 3. Draw the time to the next hop, and advance the clock.
            wait = selection.draw_wait(history.time, self.random)
            has_lasted, is_due = self._advance_clock(wait.time, limits)
            if has_lasted:
                # 4. A state that has lasted the correlation time makes an event, as it does in MD.
                yield from self._count_event()
            elif is_due:
                # 5. Choose a hop in proportion to its rate, and move the atoms.
                self._take(*selection.draw_hop(wait, history.time, self.random))
            elif self.depositor and self.depositor.is_due():
                yield deposit(self.depositor, self.superbasins, progress.move_log, self.random)
                yield from self._pause()
            if self._pause_is_due() or self.reached(limits):
                yield from self._pause()

    def open(self, progress: AkmcProgress | None) -> None:
        if progress is None:
            history, calls = self.first_history()
            log = MoveLog(history.state.x.copy(), turn=self.model.user.turn)
            progress = AkmcProgress(history, log, calls)
        self.progress, history = progress, progress.history
        self.exits = exits = self.open_exits(progress.force_calls)
        exits.searcher.shares_templates = True
        walker = functools.cache(lambda: self.open_walker(mpi.SELF, surface=self.surface))
        t_high = pick(AkmcOptions, self.settings).t_high
        self.missed_paths = MissedPaths(
            exits, walker, self.md, t_high, progress.search_work, history
        )
        self.resources.callback(self.missed_paths.close)

        given, self.depositor = pick(DepositionOptions, self.settings), None
        if given.deposit or given.flux:
            self.depositor = Depositor(walker(), self.md, given, history, progress.film)
            progress.closed.is_open = True
            exits.searcher.search_no_higher_than(self.depositor.sites / self.depositor.rate)

        self.merges = pick(SuperbasinOptions, self.settings).superbasins
        self.superbasins = Superbasins(exits, self.md.t_corr, self._count_inner)
        self._count_inner(progress.staying)  # a resumed run finds its superbasins again
        progress.staying = Tally()
        arrivals = self.depositor.rate if self.depositor else 0.0
        self.selection = Selection(exits, self.superbasins, arrivals)
        self._begin_stretch()

    def reached(self, limits: Limits) -> bool:
        covered = self.depositor and self.depositor.coverage >= (limits.coverage or math.inf)
        return covered or self.history.reached(limits)

    def results(self) -> dict[str, Any]:
        progress, catalogue = self.progress, self.history.catalogue
        variance = progress.harmonic.variance(self.model.is_rough)
        return self.rate(variance, 0.0, progress.staying.transitions) | {
            "hops": progress.hops + round(progress.inner_hops + progress.staying.hops),
            "saddle_searches": catalogue.searches,
            "environments": len(catalogue.environments),
            "templates": catalogue.templates_met,
            "t_high": catalogue.t_high or None,
            "unseen_barrier": self.missed_paths.unseen_barrier(),
            "shallow_share": progress.harmonic.shallow_share,
            "anharmonic_factor": progress.harmonic.anharmonic_factor,
            "boost": None,
            **(self.depositor.results() if self.depositor else {}),
            **self.solved_results(progress.closed.tensor, progress.closed.kinds, variance),
        }

    def documents(self) -> Documents:
        rows = template_rows(self.history.catalogue, self.model.structure.elements)
        paths: Documents = {"paths.csv": rows} if rows else {}
        return paths | (self.depositor.documents() if self.depositor else {})

    def _advance_clock(self, wait: float, limits: Limits) -> tuple[bool, bool]:
        """To what comes first. Whether the state has then lasted, and whether a hop is due."""
        history, progress = self.history, self.progress
        if wait == math.inf and not self.depositor:
            raise TooCold if self.exits.table.known() else PyamdError(self._why_stuck())
        left = min(history.time_left(limits), progress.film.next_arrival - history.time)
        # Hops that never stop count as an event all the same.
        if progress.decorrelation.is_endless and progress.decorrelation.stay(math.inf):
            return True, False
        elapsed = max(0.0, min(wait, left, progress.decorrelation.remaining or math.inf))
        history.time += elapsed
        return progress.decorrelation.stay(elapsed), wait < left

    def _take(self, hop: Candidate | None, height: float) -> None:
        """`height` is that of the state above the usual one of its superbasin."""
        if not (hop and (refined := hop.refined)):
            return
        progress, now, exits = self.progress, self.history.time, self.exits
        life = now - progress.last_hop if progress.inner_hops else 1 / self.selection.known_rate()
        hop.template.count_hop(refined.barrier, refined.prefactor)
        self.missed_paths.note_leader(hop.atom, life)
        barrier, terahertz = refined.barrier + max(0.0, height), self.model.units.terahertz
        departure = exits.refiner.find_anharmonicity(hop)
        progress.harmonic.add(life, barrier / self.kt, refined.prefactor / terahertz, departure)
        progress.harmonic.check(self.history.warnings)

        progress.last_hop = now
        first = FirstHop(hop.template.number, refined.barrier, refined.prefactor)
        if not self.merges:
            exits.refiner.take(hop)
        elif not self.superbasins.take(hop, now, self.random):
            self._count_inner(Tally(hops=1.0))
            return
        progress.hops, progress.first_hop = progress.hops + 1, progress.first_hop or first
        progress.decorrelation.cross(now, self.md.t_corr)
        if progress.closed.is_due(exits, progress.hops):
            self.superbasins.dissolve(now, self.random)
            progress.closed.solve(exits, progress.hops)

    def _count_inner(self, tally: Tally) -> None:
        self.progress.inner_hops += tally.hops
        self.history.count_inner(tally)

    def _count_event(self) -> Iterator[Event]:
        """None if the atoms are back where they last rested."""
        progress, history, current = self.progress, self.history, self.exits.current
        first, progress.first_hop, log = progress.first_hop, None, progress.move_log
        assert first
        log.touch(current.take_touched())
        move, when = log.move_to(current.state), progress.decorrelation.crossed_at
        if lengths(move.vectors[:1]).max(initial=0) >= PLAIN.tolerance(current.structure):
            hops = progress.decorrelation.crossings + history.list_hops()
            columns = {"path": first.path, "prefactor": first.prefactor, "hops": hops}
            yield history.record_local(current.state, move, when, first.barrier, log, **columns)

    def _pause_is_due(self) -> bool:
        self._draws += 1
        calls = self.exits.current.pool.force_calls - self.progress.force_calls
        return self._draws >= DRAWS_BETWEEN_PAUSES or calls > CALLS_BETWEEN_PAUSES

    def _pause(self) -> Iterator[None]:
        progress, current = self.progress, self.exits.current
        progress.force_calls, self.history.state = current.pool.force_calls, current.state
        progress.staying = self.superbasins.uncounted(self.history.time)
        progress.move_log.touch(current.take_touched())
        yield None
        self._begin_stretch()

    def _begin_stretch(self) -> None:
        """With random numbers that a run which resumes here gets too."""
        self.history.starts += 1
        self.random, self._draws = generator(self.md.seed, "walk", self.history.starts), 0

    def _why_stuck(self) -> str:
        cause = (
            "Its defects may have annealed out, or an atom may have desorbed: see the last event"
            if self.progress.hops
            else "A perfect crystal has none: give it a defect"
        )
        ceiling = f"{self.exits.searcher.highest_ceiling:.3g} {self.model.units.energy}"
        return f"no way out of the state was found below {ceiling}. {cause}"

"""Adaptive kinetic Monte Carlo, on local events that the run finds for itself.

G. Henkelman and H. Jónsson, J. Chem. Phys. 115, 9657 (2001), with a catalogue of local events as in
F. El-Mellouhi, N. Mousseau and L. J. Lewis, Phys. Rev. B 78, 153202 (2008). Saddle searches find
the ways out of the state, each with the rate

    k_i = f_i ν_i exp(-E_i / kT),

where the factor f_i corrects harmonic theory, by sampling at the temperature. With K = Σ k_i, the
clock advances by -ln(u) / K for a uniform u, and way i has the chance k_i / K.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyamd.catalogue.rate_table import Candidate
from pyamd.common.errors import PyamdError, TooCold
from pyamd.common.events import Event, Outputs, Rewind
from pyamd.common.options import Limits, pick
from pyamd.common.parameters import AKMC, NETWORK, SAMPLING, VARIANCE
from pyamd.common.structure import element_name, generator, lengths
from pyamd.engine import mpi
from pyamd.kinetics.counts import RATE
from pyamd.kinetics.defects import Drawn, Superbasins
from pyamd.kinetics.explorer import Explorer
from pyamd.kinetics.long_jumps import LongJumper
from pyamd.kinetics.selection import Selection
from pyamd.kinetics.superbasin import Tally
from pyamd.methods.akmc import results
from pyamd.methods.akmc.growth import deposit
from pyamd.methods.akmc.missed_paths import MissedPaths
from pyamd.methods.akmc.on_lattice import OnLattice, relax
from pyamd.methods.akmc.progress import AkmcProgress, FirstHop, Walk
from pyamd.methods.akmc.review import Review
from pyamd.methods.akmc.true_rates import TrueRates
from pyamd.methods.base import Documents
from pyamd.methods.deposition import Depositor
from pyamd.methods.local_events import LocalMethod, template_rows
from pyamd.methods.move_log import MoveLog
from pyamd.methods.options import AkmcOptions, DepositionOptions, SuperbasinOptions
from pyamd.states.definitions import PLAIN

CALLS_BETWEEN_PAUSES, DRAWS_BETWEEN_PAUSES = 200, 25


class Akmc(LocalMethod[AkmcProgress]):
    progress_type = AkmcProgress
    columns = ("path", "prefactor", "hops")

    def run(self, limits: Limits) -> Outputs:
        while not self.reached(limits):
            # 1. Sample rates, or search again, while that narrows the results faster than walking.
            if (has_ended := self._is_at_goal(limits)) or self.review.is_due():
                yield from self._review(has_ended)
                continue
            # 2. Search each new environment for its saddles. A film can wait for the next atom.
            for _ in self.exits.searcher.explore(insist=not self.depositor):
                yield from self._pause()
            # 3. Bring the rate table up to date. A trapped defect enters it as one superbasin.
            self.superbasins.begin_stays(self.history.time, self.random)
            self.selection.tighten_bounds()
            if self.selection.outlasts_searches() or self._finds_missed_paths():
                continue
            # 4. Draw the time to the next hop, and advance the clock.
            wait = self.selection.draw_wait(self.history.time, self.random)
            has_lasted, is_due = self._advance_clock(wait.time, limits)
            if has_lasted:
                # 5. A state that has lasted the correlation time makes an event, as it does in MD.
                yield from self._count_event()
                # In an alloy whose rates have been learned, a stretch on the lattice follows.
                if self.on_lattice and self.on_lattice.is_due and not self._is_at_goal(limits):
                    yield from self._walk_on_lattice(self.on_lattice, limits)
            elif is_due:
                # 6. Choose a hop in proportion to its rate, and move the atoms.
                self._take(self.selection.draw_hop(wait, self.history.time, self.random))
            elif self.depositor and self.depositor.is_due():
                yield deposit(self.depositor, self.superbasins, self.walk.move_log, self.random)
                yield from self._pause()
            if self._pause_is_due():
                yield from self._pause()

    @property
    def walk(self) -> Walk:
        return self.progress.walk

    def open(self, progress: AkmcProgress | None) -> None:
        if progress is None:
            history, calls = self.first_history()
            log = MoveLog(history.state.x.copy(), turn=self.model.user.turn)
            progress = AkmcProgress(Walk(history, log), calls)
        self.progress, self.given = progress, pick(AkmcOptions, self.settings)
        self.service = self.open_service(progress.force_calls)
        self.walker = functools.cache(lambda: self.open_walker(mpi.SELF, surface=self.surface))
        given, self.depositor = pick(DepositionOptions, self.settings), None
        if given.deposit or given.flux:
            self.depositor = Depositor(self.walker(), self.md, given, self.history, progress.film)
            progress.closed.is_open = True
        self.merges = pick(SuperbasinOptions, self.settings).superbasins
        self.true_rates = TrueRates(self.service, self.md, progress.sampling_work)
        self.resources.callback(self.true_rates.close)
        self.can_sample = self.model.effort.samples_rates and not self.given.harmonic
        samples = self.can_sample and not self.is_pilot
        self.review = Review(progress, self.true_rates, self.given.harmonic, samples)
        self.explorer: Explorer | None = None
        self._is_reviewed = False  # since the walk came to its goal
        self._in_state = self.resources.enter_context(contextlib.ExitStack())
        self._enter_state()
        may_learn = self.given.surrogate and not self.depositor
        self.on_lattice = OnLattice.of(self.exits.current, progress, self.md) if may_learn else None
        if not (self.walk.hops or progress.waypoints or self.depositor):  # impacts cannot be undone
            progress.add_waypoint()

    def reached(self, limits: Limits) -> bool:
        return self._is_at_goal(limits) and self._is_reviewed

    def results(self) -> dict[str, Any]:
        progress, walk, catalogue = self.progress, self.walk, self.history.catalogue
        budget = self.review.budget()
        rate = budget.results.get(RATE)
        counted = self.rate(0.0, 0.0, walk.staying.transitions)
        return results.widened(counted, rate.model_variance if rate else 0.0) | {
            "hops": walk.hops + round(walk.inner_hops + walk.staying.hops),
            "saddle_searches": catalogue.searches,
            "environments": len(catalogue.environments),
            "templates": catalogue.templates_met,
            "t_high": catalogue.t_high or None,
            "unseen_barrier": self.missed_paths.unseen_barrier(),
            "shallow_share": walk.counts.shallow_share,
            "desorption_barrier": catalogue.desorption_barrier,
            "rewinds": progress.rewinds,
            "boost": None,
            **results.of_budget(budget),
            **results.of_surrogate(progress),
            **(self.depositor.results() if self.depositor else {}),
            **results.solved(progress.closed.solution, budget, self.model),
        }

    def documents(self) -> Documents:
        errors = np.sqrt(self.review.budget().factors.variances)
        rows = template_rows(self.history.catalogue, self.model, errors)
        paths: Documents = {"paths.csv": rows} if rows else {}
        return paths | (self.depositor.documents() if self.depositor else {})

    def _enter_state(self) -> None:
        """At a sitting's start, after going back, and after a stretch on the lattice."""
        history, walk = self.history, self.walk
        relax(self.progress, self.service)
        self.exits = exits = self.service.exits(history.state)
        exits.searcher.shares_templates = True
        work, t_high = self.progress.search_work, self.given.t_high
        self._in_state.close()
        self.missed_paths = MissedPaths(exits, self.walker, self.md, t_high, work, history)
        self._in_state.callback(self.missed_paths.close)
        arrivals = self.depositor.rate if self.depositor else 0.0
        if self.depositor:
            exits.searcher.search_no_higher_than(self.depositor.sites / arrivals)
        self.superbasins = Superbasins(
            exits, self.md.t_corr, self._count_inner, walk.counts.flicker
        )
        self._count_inner(walk.staying)
        walk.staying = Tally()
        self.selection = Selection(exits, self.superbasins, arrivals)
        self.long_jumper = LongJumper(exits, self.superbasins)
        self._begin_stretch()

    def _walk_on_lattice(self, on_lattice: OnLattice, limits: Limits) -> Outputs:
        self.superbasins.dissolve(self.history.time, self.random)
        yield from self._pause()
        yield from on_lattice.stretch(self.exits.table, limits, self.random)
        if self.progress.stretches.vacancy is not None:
            self._enter_state()

    def _is_at_goal(self, limits: Limits) -> bool:
        covered = self.depositor and self.depositor.coverage >= (limits.coverage or math.inf)
        return covered or self.history.reached(limits)

    def _review(self, has_ended: bool) -> Outputs:
        progress, review, closed = self.progress, self.review, self.progress.closed
        review.pause_walk()
        self.true_rates.note_untaken(self.exits)
        if review.update_factors(VARIANCE.precision):  # as of a template whose prefactor is new
            yield from self._use_new_rates()
        hops = math.inf if has_ended else self.walk.hops
        if closed.is_due(self.history.catalogue.templates_met, hops):
            yield from self._solve_for_diffusion()
        while work := review.best_work(self.exits, has_ended):
            for _ in work:
                yield from self._pause()
            yield from self._use_new_rates()
        results.warn(review.budget(), self.model, self.history.warnings)
        if (place := review.waypoint_to_go_back_to()) is not None:
            yield from self._pause()
            progress.go_back(place)
            self._enter_state()
            yield Rewind(self.history.events, self.walk.move_log.frames)
        elif has_ended:
            self._is_reviewed = True
            if closed.solution and closed.is_due(self.history.catalogue.templates_met, hops):
                yield from self._solve_for_diffusion()
        review.resume_walk()
        yield from self._pause()
        if place is None and progress.waypoints:
            latest = progress.waypoints[-1].walk.history.events
            if self.history.events > VARIANCE.growth**2 * latest:
                progress.add_waypoint()

    def _use_new_rates(self) -> Iterator[None]:
        """A Markov chain has no memory, so any wait may be cut short and drawn again."""
        self.superbasins.dissolve(self.history.time, self.random)
        self.exits.table.renew()
        if self.progress.closed.solution:
            yield from self._solve_for_diffusion()

    def _solve_for_diffusion(self) -> Iterator[None]:
        """Where no rate serves for another kind of state, it takes turns with the walk."""
        closed, pool, explorer = self.progress.closed, self.service.pool, self.explorer
        is_cheap = self.exits.current.is_local and not self.model.effort.counts_calls
        self.superbasins.dissolve(self.history.time, self.random)
        calls = pool.force_calls
        if not explorer or explorer.templates < self.history.catalogue.templates_met:
            self.explorer = explorer = Explorer(self.exits, self.true_rates.note_first_place)
        for solution in explorer.explore(closed.most_kinds):
            closed.calls, calls = closed.calls + pool.force_calls - calls, pool.force_calls
            if solution:
                closed.solution, closed.hops = solution, self.walk.hops
                closed.templates, closed.kinds = explorer.templates, explorer.rated_kinds()
            elif not (closed.solution or is_cheap or 2 * closed.calls < calls):
                break
            elif len(explorer.graph.edges) >= NETWORK.few_kinds:
                if self.is_pilot:
                    break
                yield from self._pause()
        if explorer.is_open:
            closed.is_open, closed.solution, closed.kinds = True, None, []
        explorer.templates = self.history.catalogue.templates_met
        self.exits.table.renew()  # the other kinds' searches may have added to the catalogue

    def _finds_missed_paths(self) -> bool:
        catalogue, walk = self.history.catalogue, self.walk
        known = catalogue.templates_met
        self.missed_paths.search(walk.hops, walk.counts, self.progress.sampling_work.calls)
        if is_found := catalogue.templates_met > known:
            self.review.count_late_paths(self.exits, known)
        return is_found

    def _advance_clock(self, wait: float, limits: Limits) -> tuple[bool, bool]:
        """To what comes first. Whether the state has then lasted, and whether a hop is due."""
        history, decorrelation = self.history, self.walk.decorrelation
        self._is_reviewed = False
        if wait == math.inf and not self.depositor:
            raise TooCold if self.exits.table.known() else PyamdError(self._why_stuck())
        left = min(history.time_left(limits), self.progress.film.next_arrival - history.time)
        # Hops that never stop count as an event all the same.
        if decorrelation.is_endless and decorrelation.stay(math.inf):
            return True, False
        elapsed = max(0.0, min(wait, left, decorrelation.remaining or math.inf))
        history.time += elapsed
        self.walk.counts.wait(elapsed, self.exits.current.present_shapes())
        return decorrelation.stay(elapsed), wait < left

    def _take(self, drawn: Drawn) -> None:
        self.review.count_low_bounds(self.exits)
        if not ((hop := drawn.hop) and (refined := hop.refined)):
            return
        if self.on_lattice and not self.exits.table.holders.any():
            self.on_lattice.surrogate.learn(self.exits.table)
        walk, now, counts = self.walk, self.history.time, self.walk.counts
        life = now - walk.last_hop if walk.inner_hops else 1 / self.selection.known_rate()
        barrier = (refined.barrier + max(0.0, drawn.height)) / self.kt
        counts.life, walk.last_hop = counts.life + life, now
        counts.warmth += life / max(1.0, barrier)
        is_sampled = self.can_sample and life > AKMC.long_life * self.md.t_corr
        counts.shallow_life += life * (barrier < (SAMPLING.ledge if is_sampled else AKMC.few_kt))
        self.missed_paths.note_leader(hop.atom, life)
        self.true_rates.note_place(self.exits, hop)
        counts.hop(hop.template.number, drawn.climb)
        first = FirstHop(
            hop.template.number, refined.barrier, hop.template.prefactor(refined, self.kt)
        )
        for each in self.long_jumper.hops(hop, now, self.random):
            self._move(each, first)
        self.progress.closed.watch(self.exits)

    def _move(self, hop: Candidate, first: FirstHop) -> None:
        assert hop.refined
        walk, now = self.walk, self.history.time
        hop.template.count_hop(hop.refined.barrier, hop.template.prefactor(hop.refined, self.kt))
        if not self.merges:
            self.exits.refiner.take(hop)
        elif not self.superbasins.take(hop, now, self.random):
            self._count_inner(Tally(hops=1.0))
            return
        walk.hops, walk.first_hop = walk.hops + 1, walk.first_hop or first
        walk.decorrelation.cross(now, self.md.t_corr)

    def _count_inner(self, tally: Tally) -> None:
        self.walk.inner_hops += tally.hops
        self.history.count_inner(tally)

    def _count_event(self) -> Iterator[Event]:
        """None if the atoms are back where they last rested."""
        walk, history, current = self.walk, self.history, self.exits.current
        first, walk.first_hop, log, structure = (
            walk.first_hop,
            None,
            walk.move_log,
            current.structure,
        )
        assert first
        log.touch(current.take_touched())
        move, when = log.move_to(current.state), walk.decorrelation.crossed_at
        if lengths(move.vectors[:1]).max(initial=0) >= PLAIN.tolerance(structure):
            hops = walk.decorrelation.crossings + history.list_hops()
            columns = {"path": first.path, "prefactor": first.prefactor, "hops": hops}
            event = history.record_local(current.state, move, when, first.barrier, log, **columns)
            types = set(structure.types[event.move.atoms].tolist())
            walk.counts.event(first.path, {element_name(structure.elements, e) for e in types})
            yield event

    def _pause_is_due(self) -> bool:
        self._draws += 1
        calls = self.service.pool.force_calls - self.progress.force_calls
        return self._draws >= DRAWS_BETWEEN_PAUSES or calls > CALLS_BETWEEN_PAUSES

    def _pause(self) -> Iterator[None]:
        current, history = self.exits.current, self.history
        self.progress.force_calls, history.state = current.pool.force_calls, current.state
        history.md_steps, self.true_rates.steps = history.md_steps + self.true_rates.steps, 0
        self.walk.staying = self.superbasins.uncounted(history.time)
        self.walk.move_log.touch(current.take_touched())
        yield None
        self._begin_stretch()

    def _begin_stretch(self) -> None:
        """With random numbers that a run which resumes here gets too."""
        self.history.starts += 1
        self.random, self._draws = generator(self.md.seed, "walk", self.history.starts), 0

    def _why_stuck(self) -> str:
        cause = (
            "Its defects may have annealed out: see the last event"
            if self.walk.hops
            else "A perfect crystal has none: give it a defect"
        )
        ceiling = f"{self.exits.searcher.highest_ceiling:.3g} {self.model.units.energy}"
        return f"no way out of the state was found below {ceiling}. {cause}"

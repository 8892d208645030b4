"""Kinetic Monte Carlo on local events that the run finds for itself."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyamd.catalogue.basins import Tally
from pyamd.catalogue.discovery import Searches
from pyamd.catalogue.exits import Candidate
from pyamd.catalogue.guidance import Guidance
from pyamd.catalogue.templates import LocalCatalogue
from pyamd.common.errors import PyamdError, TooCold
from pyamd.common.events import EVENT_COLUMNS, Event, Outputs, Record
from pyamd.common.options import Limits, pick
from pyamd.common.structure import Move, generator, lengths
from pyamd.engine import mpi
from pyamd.methods.akmc.closed_set import ClosedSet
from pyamd.methods.akmc.hot_check import HotCheck, HotWork
from pyamd.methods.akmc.superbasins import Superbasins
from pyamd.methods.base import Documents, Method
from pyamd.methods.deposition import Depositor, Film
from pyamd.methods.history import History
from pyamd.methods.local_events import SKIN, first_catalogue, open_events, template_rows
from pyamd.methods.options import AkmcOptions, DepositionOptions, SuperbasinOptions
from pyamd.methods.trail import Trail
from pyamd.states.definitions import PLAIN
from pyamd.states.quench import Quencher
from pyamd.states.site_numbering import SiteNumbering
from pyamd.theory.first_passage import one_of
from pyamd.theory.harmonic import (
    FAR_OFF,
    FEW_KT,
    MOST_SHALLOW,
    MOST_UNUSUAL,
    anharmonic_spread,
    odd_entropy,
)

NEGLIGIBLE = 0.01  # of the total rate: a bound below it is worked out only if it is drawn
MOST_IN_A_ROW = 100  # hops with no state that lasts, before they count as an event anyway
SHARE = 0.2  # of the other force calls, for hot MD and for further searches each
KNOWN_HOP = 6000  # it makes no force call, but costs as much as one on so many atoms
ROUGH_SPREAD = 1.0  # of the logarithm of a prefactor, from what is left of a surface's ripples
COSTLY = 100  # how many times dearer such a call is, at least
CALLS_BETWEEN_PAUSES, HOPS_BETWEEN_PAUSES = 200, 25


@dataclass
class Passage:
    """The hops since the last state that lasted, and the path of the first."""

    path: int
    barrier: float
    prefactor: float
    arrival: float = 0.0
    hops: int = 0
    rested: float = 0.0  # since then, which a late clock could not resolve


@dataclass
class AkmcProgress:
    history: History
    catalogue: LocalCatalogue
    trail: Trail
    searches: Searches = field(default_factory=Searches)
    hot: HotWork = field(default_factory=HotWork)
    numbering: SiteNumbering = field(default_factory=SiteNumbering)
    film: Film = field(default_factory=Film)
    closed: ClosedSet = field(default_factory=ClosedSet)
    passage: Passage | None = None
    hops: int = 0
    inner_hops: float = 0.0  # the others, in superbasins
    unlisted_hops: float = 0.0  # those of them that no event stands for yet
    staying: Tally = field(default_factory=Tally)  # in the stays that were under way at a pause
    last_hop: float = 0.0
    force_calls: int = 0
    deepening_calls: int = 0
    led_by: dict[int, float] = field(
        default_factory=dict
    )  # mean lives, by the leader's environment
    # Sums over the states left, each weighted by its mean life: of 1, of kT over the barrier that
    # was crossed, of 1 where that is a few kT, of its anharmonicity, and of its odd entropy.
    life: float = 0.0
    warmth: float = 0.0
    shallow_life: float = 0.0
    departure: float = 0.0
    entropy: float = 0.0

    @property
    def shallow_share(self) -> float:
        return self.shallow_life / (self.life or 1.0)

    @property
    def anharmonic_factor(self) -> float:
        return math.exp(min(self.departure / (self.life or 1.0), 50))


class Akmc(Method[AkmcProgress]):
    progress_type = AkmcProgress
    columns = ("path", "prefactor", "hops")

    def open(self, progress: AkmcProgress | None) -> None:
        surface, self.given = self.open_surface(mpi.SELF, SKIN), pick(AkmcOptions, self.settings)
        if progress is None:
            catalogue = first_catalogue(self.model, self.subject)
            state = mpi.on_root(
                lambda: Quencher(surface).ground(self.model.structure, self.model.x)
            )
            progress = AkmcProgress(
                History.starting_in(state, self.model), catalogue, Trail(state.x.copy())
            )
            progress.force_calls = mpi.WORLD.bcast(surface.force_calls)
            if self.given.t_high not in (None, catalogue.t_high):
                catalogue.heat_to(self.given.t_high or 0.0)
        self.progress = progress
        self.discovery, self.refiner = open_events(
            surface,
            self.history.state,
            progress.catalogue,
            self.kt,
            self.md.seed,
            progress.searches,
        )
        self.exits, self.landscape = self.refiner.exits, self.refiner.landscape
        self.landscape.force_calls, self.discovery.borrows = progress.force_calls, True
        self.merges = pick(SuperbasinOptions, self.settings).superbasins
        self.superbasins = Superbasins(
            self.refiner, self.discovery, self.md.t_corr, self._count_inner
        )
        self._count_inner(progress.staying)  # a resumed run finds its superbasins again
        progress.staying = Tally()
        walker = functools.cache(lambda: self.open_walker(mpi.SELF, surface=surface))
        self.hot = HotCheck(
            self.refiner, self.discovery, walker, self.md, progress.hot, self.history.warn
        )
        self.resources.callback(self.hot.close)
        given, self.depositor = pick(DepositionOptions, self.settings), None
        if given.deposit or given.flux:
            self.depositor = Depositor(walker(), self.md, given, self.history, progress.film)
            progress.closed.is_open = True
            self.discovery.look_no_higher_than(self.depositor.sites / self.depositor.rate)

    def reached(self, limits: Limits) -> bool:
        covered = self.depositor and self.depositor.coverage >= (limits.coverage or math.inf)
        return covered or self.history.reached(limits)

    def run(self, limits: Limits) -> Outputs:
        history, exits = self.history, self.exits
        while not self.reached(limits):
            history.starts += 1
            random, calls = (
                generator(self.md.seed, "walk", history.starts),
                self.landscape.force_calls,
            )
            for _ in range(HOPS_BETWEEN_PAUSES):
                # 1. Search the environments that are new, and find the barriers that matter.
                for _ in self._explore():
                    yield from self._pause()
                self.superbasins.begin_stays(history.time, random)
                self._find_barriers()
                self._look_for_more()
                # 2. Advance the clock to the next free hop, at the total of the rates and of the
                #    bounds on the others, or to the end of a stay in a superbasin.
                rates = exits.rates * (exits.holders == 0)
                trapped = min(self.superbasins.waiting(), key=lambda d: d.leaves_at, default=None)
                free = random.exponential() / total if (total := float(rates.sum())) else math.inf
                wait = min(free, trapped.leaves_at - history.time if trapped else math.inf)
                left = min(
                    history.time_left(limits), self.progress.film.next_arrival - history.time
                )
                unproven = self._time_to_last()
                if wait == math.inf and not self.depositor:
                    raise TooCold if exits.known() else PyamdError(self._why_stuck())
                history.time += (elapsed := max(0.0, min(wait, left, unproven)))
                if self.progress.passage:
                    self.progress.passage.rested += elapsed
                # 3. A state that has lasted the correlation time makes an event, as it does in MD.
                if unproven <= min(wait, left):
                    yield from self._count_event()
                # 4. Draw a way out, and take it with the chance of its rate over its bound.
                elif wait < left and trapped and wait < free:
                    self._take(*self.superbasins.leave(trapped, random), random)
                elif wait < left:
                    self._take(self._draw(rates, random), 0.0, random)
                elif self.depositor and self.depositor.is_due():
                    yield self._deposit(self.depositor, random)
                    break
                if (
                    self.reached(limits)
                    or self.landscape.force_calls > calls + CALLS_BETWEEN_PAUSES
                ):
                    break
            yield from self._pause()

    def results(self) -> dict[str, Any]:
        progress = self.progress
        sums = progress.warmth, progress.departure, progress.entropy
        means = (each / (progress.life or 1.0) for each in sums)
        variance = anharmonic_spread(*means) ** 2 + ROUGH_SPREAD**2 * self.model.is_rough
        return self.rate(variance, 0.0, progress.staying.transitions) | {
            "hops": progress.hops + round(progress.inner_hops + progress.staying.hops),
            "saddle_searches": progress.searches.done,
            "environments": len(progress.catalogue.environments),
            "templates": progress.catalogue.templates_met,
            "t_high": progress.catalogue.t_high or None,
            "unseen_barrier": self.hot.unseen_barrier(progress.led_by, self._terahertz),
            "shallow_share": progress.shallow_share,
            "anharmonic_factor": progress.anharmonic_factor,
            "boost": None,
            **(self.depositor.results() if self.depositor else {}),
            **self.solved_results(progress.closed.tensor, progress.closed.kinds, variance),
        }

    @property
    def _terahertz(self) -> float:
        """Or its like, in reduced units. Few prefactors are lower."""
        return 1e12 * self.model.units.seconds if self.model.units.seconds else 0.5

    def guidance(self) -> Guidance:
        return self.progress.catalogue.guidance

    def documents(self) -> Documents:
        rows = template_rows(self.progress.catalogue)
        paths: Documents = {"paths.csv": rows} if rows else {}
        return paths | (self.depositor.documents() if self.depositor else {})

    def _explore(self) -> Iterator[None]:
        """A film has always the next atom to wait for, so it needs no way out, however high."""
        return self.discovery.explore(insist=not self.depositor)

    def _deposit(self, depositor: Depositor, random: np.random.Generator) -> Record:
        landscape, now = self.landscape, self.history.time
        self.superbasins.dissolve(now, random, depositor.target(landscape.state)[None])
        calls = landscape.surface.force_calls
        state, record = depositor.deposit(landscape.state)
        # Rounding may differ between ranks, and dynamics magnifies it.
        state, calls = mpi.WORLD.bcast((state, landscape.surface.force_calls - calls))
        landscape.force_calls += calls
        # It comes from a bond length above, which marks it as an atom that has moved.
        start = state.x[-1] + [0, 0, landscape.spacing]
        landscape.add_atom(state.structure, start)
        self.exits.add_atom()
        way = state.x - landscape.x
        order = np.argsort(-lengths(way), kind="stable")[: way.any(1).sum()]
        change = state.energy - landscape.energy
        self.superbasins.follow(Move(order, way[order]), change, now, random)
        self.progress.trail.add_atom(self.model.user, state, way)
        self.progress.numbering.add_atom()
        self.history.state_number = self.progress.numbering.count - 1
        return record

    def _pause(self) -> Iterator[None]:
        self.progress.force_calls = self.landscape.force_calls
        self.history.state = self.landscape.state
        self.progress.staying = self.superbasins.uncounted(self.history.time)
        self.progress.trail.touch(self.landscape.take_touched())
        yield None

    def _find_barriers(self) -> None:
        exits = self.exits
        free = np.flatnonzero((exits.holders == 0) & (exits.rates > 0))
        while (highest := exits.open_rates[free].max(initial=0)) > (
            floor := NEGLIGIBLE * self._settled_rate()
        ):
            self.refiner.find_barriers_above(free, max(floor, 0.03 * highest))

    def _settled_rate(self) -> float:
        exits = self.exits
        own = float(exits.settled_rates @ (exits.holders == 0)) + self.superbasins.exit_rate()
        return own + (self.depositor.rate if self.depositor else 0.0)

    def _look_for_more(self) -> None:
        """By searches and by hot MD, each within its share of the work."""
        progress, catalogue, landscape = self.progress, self.progress.catalogue, self.landscape
        spent = progress.hot.calls + progress.deepening_calls
        hop = KNOWN_HOP / min(len(landscape.x), 2000) / (COSTLY if self.model.is_costly else 1)
        work = landscape.force_calls - spent + progress.hops * hop
        if min(progress.hot.calls, progress.deepening_calls) > SHARE * work or not (
            known := self.exits.known()
        ):
            return
        site = max(known, key=lambda each: each.rate)
        if progress.deepening_calls <= SHARE * work:
            before = landscape.force_calls
            self.discovery.deepen(site.atom)
            progress.deepening_calls += landscape.force_calls - before
        # Not in a state that only lies on the way between two others.
        lasts = site.rated and site.rated.barrier * progress.warmth >= 0.7 * self.kt * progress.life
        if lasts and self.hot.is_affordable(SHARE * work):
            patch = landscape.patch(self.refiner.middle(site))
            if not self.given.t_high:  # the first state may be much shallower than the usual one
                suited = self.hot.choose_temperature(site, patch)
                if suited > 1.25 * catalogue.t_high:
                    catalogue.heat_to(suited)
            self.history.md_steps += self.hot.run(patch, SHARE * work)

    def _draw(self, rates: np.ndarray, random: np.random.Generator) -> Candidate | None:
        site = self.exits.of(one_of(rates, random))
        candidate = site[one_of(np.array([each.rate for each in site]), random)]
        is_real = self.refiner.work_out(candidate, random.random() * candidate.rate)
        return candidate if is_real else None

    def _take(
        self, candidate: Candidate | None, height: float, random: np.random.Generator
    ) -> None:
        """`height` is that of the state above the usual one of its superbasin."""
        progress, now = self.progress, self.history.time
        candidate = candidate and self.superbasins.clear_way(candidate, now, random)
        if not (candidate and (rated := candidate.rated)):
            return None
        template, shape = (
            candidate.template,
            int(self.landscape.surroundings.shapes[candidate.atom]),
        )
        life = now - progress.last_hop if progress.inner_hops else 1 / self._settled_rate()
        template.taken += 1
        template.barrier_sum += rated.barrier
        template.log_prefactor_sum += math.log(rated.prefactor)
        progress.led_by[shape] = progress.led_by.get(shape, 0) + life
        barrier = rated.barrier + max(0.0, height)
        progress.entropy += life * odd_entropy(rated.prefactor / self._terahertz)
        self._check_harmonic(barrier, self.refiner.find_anharmonicity(candidate), life)
        progress.hops, progress.last_hop = progress.hops + 1, now
        passage = progress.passage or Passage(template.number, rated.barrier, rated.prefactor)
        if not self.merges:
            self.refiner.take(candidate)
        elif not self.superbasins.take(candidate, now, random):
            progress.hops -= 1
            return self._count_inner(Tally(1.0, 0.0))
        progress.passage, passage.arrival, passage.rested = passage, now, 0.0
        passage.hops += 1
        if progress.closed.is_due(self.refiner, progress.hops):
            self.superbasins.dissolve(now, random)
            progress.closed.solve(self.refiner, self.discovery, progress.hops)
            self.exits.renew()
        return None

    def _count_inner(self, tally: Tally) -> None:
        self.progress.inner_hops += tally.hops
        self.progress.unlisted_hops += tally.hops
        self.history.inner += tally.transitions

    def _time_to_last(self) -> float:
        if (passage := self.progress.passage) is None:
            return math.inf
        lasting = self.md.t_corr * (passage.hops < MOST_IN_A_ROW)
        return max(0.0, lasting - passage.rested)

    def _count_event(self) -> Iterator[Event]:
        """None if the atoms are back where they last rested."""
        progress, history, state = self.progress, self.history, self.landscape.state
        passage, progress.passage, trail = progress.passage, None, progress.trail
        assert passage
        trail.touch(self.landscape.take_touched())
        move = trail.move_to(state)
        if lengths(move.vectors[:1]).max(initial=0) < PLAIN.tolerance(state.structure):
            return
        main, before = move.main_part(state.structure.spacing), history.state_number
        history.state_number = progress.numbering.after(state.structure, move, state.x)
        history.count_event(passage.arrival, state.energy)
        counts = history.events, passage.arrival, before, history.state_number
        values = (
            *counts,
            state.energy,
            len(main.atoms),
            passage.barrier,
            *main.vectors.sum(0).round(4),
        )
        row = dict(zip(EVENT_COLUMNS, values, strict=True))
        inner, progress.unlisted_hops = divmod(progress.unlisted_hops, 1)
        row |= {
            "path": passage.path,
            "prefactor": passage.prefactor,
            "hops": passage.hops + int(inner),
        }
        line = trail.line(self.model.user, history.events, len(main.atoms), state)
        yield Event(row, state if trail.takes_frame(state.x) else None, main, line)

    def _check_harmonic(self, barrier: float, anharmonicity: float, life: float) -> None:
        progress = self.progress
        progress.life += life
        progress.warmth += life * min(1.0, self.kt / barrier)
        progress.shallow_life += life * (barrier < FEW_KT * self.kt)
        progress.departure += life * abs(anharmonicity)
        self.history.warnings.pop("not_harmonic", None)
        if (share := progress.shallow_share) > MOST_SHALLOW:
            self.history.warnings["not_harmonic"] = (
                f"{share:.0%} of the time is spent behind barriers below {FEW_KT:g} kT, where "
                "harmonic rates do not hold. Use md or parrep at this temperature."
            )
        elif (factor := progress.anharmonic_factor) > FAR_OFF:
            self.history.warnings["not_harmonic"] = (
                "The wells or saddles are far from parabolas within kT, so harmonic rates may be "
                f"off by a factor of {factor:.2g}. Use hyper or tst, which do not assume that."
            )
        elif (factor := math.exp(progress.entropy / (progress.life or 1.0))) > MOST_UNUSUAL:
            self.history.warnings["not_harmonic"] = (
                f"The prefactors lie a factor of {factor:.2g} outside the usual range, so the "
                "potential's curvature at 0 K may not hold for warm atoms, and the rates may be as "
                "far off. Use hyper or tst, which do not rest on it."
            )

    def _why_stuck(self) -> str:
        units = self.model.units
        cause = (
            "Its defects may have annealed out, or an atom may have desorbed: see the last event"
            if self.progress.hops
            else "A perfect crystal has none: give it a defect"
        )
        return (
            f"no way out of the state was found below {self.discovery.highest_ceiling:.3g} "
            f"{units.energy}. {cause}"
        )

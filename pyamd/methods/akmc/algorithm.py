"""Kinetic Monte Carlo on local events that the run finds for itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyamd.catalogue.discovery import HIGHEST, Searches
from pyamd.catalogue.exits import Candidate
from pyamd.catalogue.templates import LocalCatalogue
from pyamd.common.errors import PyamdError
from pyamd.common.events import EVENT_COLUMNS, Event, Output
from pyamd.common.options import Limits, pick
from pyamd.common.structure import generator
from pyamd.engine import mpi
from pyamd.methods.akmc.hot_check import HotCheck, HotWork
from pyamd.methods.akmc.trail import Trail
from pyamd.methods.base import Documents, Method
from pyamd.methods.history import History
from pyamd.methods.local_events import first_catalogue, open_events, template_rows
from pyamd.methods.options import AkmcOptions
from pyamd.states.quench import Quencher
from pyamd.theory.harmonic import anharmonic_spread

NEGLIGIBLE = 1e-3  # of the total rate: a bound below it is worked out only if it is drawn
FEW_KT = 5.0
CALLS_BETWEEN_PAUSES, HOPS_BETWEEN_PAUSES = 200, 25


@dataclass
class AkmcProgress:
    history: History
    catalogue: LocalCatalogue
    trail: Trail
    searches: Searches = field(default_factory=Searches)
    hot: HotWork = field(default_factory=HotWork)
    force_calls: int = 0
    led_by: dict[int, int] = field(default_factory=dict)  # hops, by environment
    # Sums over the states left, each weighted by its mean life: of 1, of kT over the barrier that
    # was crossed, and of 1 where that barrier is a few kT.
    life: float = 0.0
    warmth: float = 0.0
    shallow_life: float = 0.0


class Akmc(Method[AkmcProgress]):
    progress_type = AkmcProgress
    columns = ("path", "prefactor", "hops")

    def open(self, progress: AkmcProgress | None) -> None:
        surface, given = self.open_surface(mpi.SELF), pick(AkmcOptions, self.settings)
        if progress is None:
            catalogue = first_catalogue(self.model, self.subject)
            state = mpi.on_root(
                lambda: Quencher(surface).ground(self.model.structure, self.model.x)
            )
            progress = AkmcProgress(
                History.starting_in(state, self.model), catalogue, Trail(state.x.copy())
            )
            progress.force_calls = mpi.WORLD.bcast(surface.force_calls)
            if (
                given.t_high or catalogue.t_high
            ) != catalogue.t_high or catalogue.t_high < self.md.temperature:
                catalogue.t_high = given.t_high or 0.0
                for environment in catalogue.environments:
                    environment.hot_time = 0.0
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
        self.landscape.force_calls = progress.force_calls
        self.hot = HotCheck(
            self.refiner,
            lambda: self.open_walker(mpi.SELF, surface=surface),
            self.md,
            progress.hot,
            self.history.warn,
        )

    def run(self, limits: Limits) -> Iterator[Output]:
        history, exits = self.history, self.exits
        while not self.reached(limits):
            history.starts += 1
            random, calls = (
                generator(self.md.seed, "walk", history.starts),
                self.landscape.force_calls,
            )
            for _ in range(HOPS_BETWEEN_PAUSES):
                # 1. Search the environments that are new, and find the barriers that matter.
                for _ in self.discovery.explore():
                    yield from self._pause()
                self._find_barriers()
                self._check_hot()
                # 2. Advance the clock at the total of the rates, and of the bounds on the others.
                total, left = float(exits.rates.sum()), history.time_left(limits)
                if not total > 0:
                    raise PyamdError(self._why_stuck())
                wait = random.exponential() / total
                history.time += min(wait, left)
                # 3. Draw one, work it out, and take it with the chance of its rate over its bound.
                if wait < left and self._is_accepted(candidate := self._draw(random), random):
                    yield self._take(candidate)
                if (
                    self.reached(limits)
                    or self.landscape.force_calls > calls + CALLS_BETWEEN_PAUSES
                ):
                    break
            yield from self._pause()

    def results(self) -> dict[str, Any]:
        progress, units = self.progress, self.model.units
        warmth = progress.warmth / progress.life if progress.life else 0.0
        lowest_prefactor = 1e12 * units.seconds if units.seconds else 0.5
        return self.rate(anharmonic_spread(warmth) ** 2) | {
            "hops": self.history.events,
            "force_calls": progress.force_calls,
            "saddle_searches": progress.searches.done,
            "environments": len(progress.catalogue.environments),
            "templates": progress.catalogue.templates_met,
            "t_high": progress.catalogue.t_high or None,
            "unseen_barrier": self.hot.unseen_barrier(progress.led_by, lowest_prefactor),
            "boost": None,
        }

    def documents(self) -> Documents:
        rows = template_rows(self.progress.catalogue)
        return {"paths.csv": rows} if rows else {}

    def _pause(self) -> Iterator[None]:
        self.progress.force_calls = self.landscape.force_calls
        self.history.state = self.landscape.state
        yield None

    def _find_barriers(self) -> None:
        exits = self.exits
        while (highest := exits.open_rates.max()) > (floor := NEGLIGIBLE * exits.settled_rate()):
            least = max(floor, 0.03 * highest)
            atoms = np.flatnonzero(exits.open_rates >= least).tolist()
            self.refiner.find_barriers(
                [each for atom in atoms for each in exits.of(atom) if each.rate >= least]
            )

    def _check_hot(self) -> None:
        """Not in a state that only lies on the way between two others."""
        progress, catalogue = self.progress, self.progress.catalogue
        if not self.hot.is_due(self.history.events) or not (known := self.exits.known()):
            return
        site = max(known, key=lambda each: each.rate)
        if site.rated and site.rated.barrier * progress.warmth >= 0.7 * self.kt * progress.life:
            patch = self.landscape.patch(self.refiner.middle(site))
            catalogue.t_high = catalogue.t_high or self.hot.choose_temperature(site, patch)
            self.history.md_steps += self.hot.run(patch)

    def _draw(self, random: np.random.Generator) -> Candidate:
        def one_of(rates: np.ndarray) -> int:
            sums = np.cumsum(rates)
            return int(np.searchsorted(sums, random.random() * sums[-1], "right"))

        site = self.exits.of(one_of(self.exits.rates))
        return site[one_of(np.array([each.rate for each in site]))]

    def _is_accepted(self, candidate: Candidate, random: np.random.Generator) -> bool:
        needed = random.random() * candidate.rate
        for step in (
            lambda each: self.refiner.find_barriers([each]),
            self.refiner.find_prefactor,
            self.refiner.find_end,
        ):
            step(candidate)
            if candidate.rate <= needed:
                return False
        return True

    def _take(self, candidate: Candidate) -> Event:
        progress, history, landscape = self.progress, self.history, self.landscape
        rated, template, life = candidate.rated, candidate.template, 1 / self.exits.settled_rate()
        assert rated
        barrier, shape = rated.barrier, int(landscape.surroundings.shapes[candidate.atom])
        template.taken += 1
        template.barrier_sum += barrier
        template.log_prefactor_sum += math.log(rated.prefactor)
        progress.led_by[shape] = progress.led_by.get(shape, 0) + 1
        self._check_harmonic(barrier, life)
        main = self.refiner.take(candidate).main_part(landscape.spacing)
        before, state = history.state_number, landscape.state
        history.state = state
        history.state_number = history.numbering.number(state, state.structure.mobile, roughly=True)
        history.count_event(history.time)
        counts = history.events, history.time, before, history.state_number
        values = *counts, state.energy, len(main.atoms), barrier, *main.vectors.sum(0).round(5)
        row = dict(zip(EVENT_COLUMNS, values, strict=True))
        row |= {"path": template.number, "prefactor": rated.prefactor, "hops": 1}
        touched, landscape.touched = np.unique(np.concatenate(landscape.touched)), []
        line = progress.trail.line(
            history.events, len(main.atoms), state.x, touched, self.model.structure.spacing
        )
        return Event(row, state if progress.trail.takes_frame(state.x) else None, main, line)

    def _check_harmonic(self, barrier: float, life: float) -> None:
        progress = self.progress
        progress.life += life
        progress.warmth += life * min(1.0, self.kt / barrier)
        progress.shallow_life += life * (barrier < FEW_KT * self.kt)
        self.history.warnings.pop("not_harmonic", None)
        if (share := progress.shallow_life / progress.life) > 0.25:
            self.history.warnings["not_harmonic"] = (
                f"{share:.0%} of the time is spent behind barriers below {FEW_KT:g} kT, where "
                "harmonic rates do not hold. Use md or parrep at this temperature."
            )

    def _why_stuck(self) -> str:
        units = self.model.units
        if (
            any(each.templates for each in self.progress.catalogue.environments)
            and self.exits.known()
        ):
            return "every rate is zero at this temperature"
        return (
            f"no way out of the state was found below {HIGHEST * units.typical_energy:.3g} "
            f"{units.energy}. A perfect crystal has none: give it a defect"
        )

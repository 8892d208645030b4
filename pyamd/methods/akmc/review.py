"""Between stretches of the walk, does whatever narrows the results faster than walking would."""

import math
import time
from collections.abc import Iterator

import numpy as np

from pyamd.catalogue.service import Exits
from pyamd.common import deadline
from pyamd.common.parameters import SAMPLING, SURROGATE, VARIANCE
from pyamd.kinetics import budget
from pyamd.kinetics.budget import Budget
from pyamd.kinetics.counts import padded
from pyamd.methods.akmc.progress import AkmcProgress
from pyamd.methods.akmc.true_rates import TrueRates
from pyamd.theory import factors


class Review:
    def __init__(
        self, progress: AkmcProgress, true_rates: TrueRates, is_harmonic: bool, samples: bool
    ) -> None:
        self.progress, self.true_rates = progress, true_rates
        self.is_harmonic, self.samples = is_harmonic, samples
        self.model, self.pool, self.kt = true_rates.model, true_rates.pool, true_rates.service.kt
        self.catalogue = progress.history.catalogue
        self.resume_walk()

    def budget(self) -> Budget:
        history, work = self.progress.history, self.progress.sampling_work
        if self.is_harmonic:
            known = factors.harmonic(self.catalogue.templates_met)
        else:
            known = budget.factors_of(self.catalogue.templates(), self.model, self.kt)
        clustering = history.clustering_variance(history.time, self.kt)
        counts, solution = self.progress.walk.counts, self.progress.closed.solution
        surrogate = self.progress.stretches.error**2
        return Budget(counts, self.catalogue, known, work.untaken, clustering, solution, surrogate)

    def is_due(self) -> bool:
        walk = self.progress.walk
        # Between two reviews, only a stretch on the lattice adds to the cost.
        has_grown = walk.history.events >= self._due_at or walk.counts.cost > self._cost
        return has_grown or walk.counts.lacking > self._lacking

    def resume_walk(self) -> None:
        walk = self.progress.walk
        self._due_at = math.ceil(VARIANCE.growth * walk.history.events) + 2
        self._lacking, self._cost = walk.counts.lacking, walk.counts.cost
        self._marks = self.pool.force_calls, walk.hops, time.monotonic()

    def pause_walk(self) -> None:
        """Adds the stretch's cost to the counts."""
        walk, (calls, hops, began) = self.progress.walk, self._marks
        effort = self.model.effort
        overhead = (walk.hops - hops) * effort.calls_per_hop(len(walk.history.state.x))
        work = self.pool.force_calls - calls + overhead
        walk.counts.cost += max(1.0, work * effort.steps_per_call)
        walk.counts.seconds += self.pool.comm.bcast(time.monotonic() - began)

    def best_work(self, exits: Exits, has_ended: bool) -> Iterator[None] | None:
        """None if that is to walk on; or, where the walk has ended, if the results are known."""
        now, counts = self.budget(), self.progress.walk.counts
        if not now.events or (not has_ended and self._owes_the_surrogate()):
            return None
        best, work = 0.0 if has_ended else now.gain_of_walking(self._cost_of_doubling()), None
        if (atom := self._lucky_leader(exits, now)) is not None:
            calls = self.progress.search_work.again_calls + VARIANCE.first_calls
            gain = now.gain_of_searching(calls * self.model.effort.steps_per_call, has_ended)
            if gain > best:
                best, work = gain, self._search(exits, atom)
        if self.samples:
            may_wait = self.progress.stretches.hops > 0 and not has_ended
            precisions, costs = self.true_rates.next_rounds(now.templates, may_wait=may_wait)
            precisions *= costs * counts.seconds / counts.cost < self._seconds_left()
            gains = now.gains_of_sampling(precisions, costs, has_ended)
            if gains.max() > best:
                work = self._sample(int(gains.argmax()))
        return work

    def waypoint_to_go_back_to(self) -> int | None:
        """The latest before which the walk's rates were nearly right, if it has to."""
        now, earlier = self.budget(), self.progress.all_counts()[1:]
        useful = now.counts.cost + self._cost_of_sampling()
        is_affordable = self.progress.undone_cost <= VARIANCE.most_undone * useful
        if not (is_affordable and earlier and now.events and now.is_outdated(now.counts)):
            return None
        sound = [place for place, each in enumerate(earlier) if not now.is_outdated(each)]
        if sound and now.pays_to_go_back(earlier[sound[-1]], self._seconds_left()):
            return sound[-1]
        return None

    def count_late_paths(self, exits: Exits, first: int) -> None:
        """Of the templates from that number on. Their environments have lacked them so far."""
        current, owners = exits.current, budget.owners(self.catalogue)
        for template in self.catalogue.templates()[first:]:
            shape, all_counts = owners[template.number], self.progress.all_counts()
            times = [padded(each.exposures, shape + 1)[shape] for each in all_counts]
            own = next((each for each in exits.table.known() if each.template is template), None)
            if not (own and times[0] and exits.refiner.work_out(own)):
                continue
            alike = (current.surroundings.shapes == shape) & current.structure.mobile
            ways, rate = len(template.images) * alike.sum(), own.rate
            if ways * rate * times[0] > SAMPLING.negligible:  # unless it only leads onto a ledge
                self.true_rates.note_place(exits, own)
                rate = template.factor * self.true_rates.lasting_rate(template)
            for counts, exposure in zip(all_counts, times, strict=True):
                counts.lacking += ways * rate * exposure

    def count_low_bounds(self, exits: Exits) -> None:
        """The hops that thinning has lost are taken to have been lost evenly."""
        lost, exits.refiner.lacking = exits.refiner.lacking, 0.0
        for each in self.progress.all_counts() if lost else ():
            each.lacking += lost * each.life / (self.progress.walk.counts.life or 1)

    def _owes_the_surrogate(self) -> bool:
        progress, training = self.progress, self.progress.training
        is_short = progress.walk.counts.cost < SURROGATE.walk_share * self._cost_of_sampling()
        return is_short and training is not None and training.is_promising

    def _cost_of_sampling(self) -> float:
        return self.progress.sampling_work.calls * self.model.replica_cost

    def _cost_of_doubling(self) -> float:
        """At the pace of the walk's later half, as the first searches are not made again."""
        walk, earlier = self.progress.walk, (each.walk for each in self.progress.waypoints[::-1])
        events = walk.history.events
        if half := next((each for each in earlier if 2 * each.history.events <= events), None):
            share = 1 - half.history.events / max(1, events)
            return max(1.0, walk.counts.cost - half.counts.cost) / share
        return walk.counts.cost

    def _lucky_leader(self, exits: Exits, now: Budget) -> int | None:
        """An atom of this state, with the busiest template that has been found only once."""
        limit = self.model.effort.fruitless_searches
        known = [
            each
            for each in exits.table.known()
            if now.singles[each.template.number]
            and exits.current.environment(each.atom).repeated_searches < limit
        ]
        return max(known, key=lambda e: now.singles[e.template.number]).atom if known else None

    def _search(self, exits: Exits, atom: int) -> Iterator[None]:
        calls, first = self.pool.force_calls, self.catalogue.templates_met
        exits.searcher.search_again(atom)
        self.progress.search_work.again_calls += self.pool.force_calls - calls
        self.count_late_paths(exits, first)
        yield None

    def _sample(self, number: int) -> Iterator[None]:
        yield from self.true_rates.sample(self.catalogue.templates()[number])
        self.update_factors(0.0)

    def update_factors(self, least: float) -> bool:
        """Whether any changes by more than that share. If none does, all stay as they are."""
        templates, owners = self.catalogue.templates(), budget.owners(self.catalogue)
        known = budget.factors_of(templates, self.model, self.kt)
        ratios = [each.factor for each in templates] / np.exp(known.logarithms)
        if np.abs(ratios - 1).max(initial=0) <= least:
            return False
        for counts in self.progress.all_counts():
            exposures = padded(counts.exposures, owners.max() + 1)[owners]
            covered = exposures - padded(counts.shortfalls, len(templates))
            counts.shortfalls = exposures - covered * ratios
        for template, logarithm in zip(templates, known.logarithms.tolist(), strict=True):
            template.factor = math.exp(logarithm)
        self.catalogue.usual_factor = math.exp(known.mean)
        return True

    def _seconds_left(self) -> float:
        return max(0.0, self.pool.comm.bcast(deadline.remaining()) - deadline.GRACE)

"""Looks for the paths that akmc's first searches have missed: by more searches, and by hot MD.

Only MD can bound what is missing (Chill and Henkelman 2014). If a time t at T_high shows no new
escape, then with 95% confidence no path with a prefactor above ν has a barrier below
kT_high ln(ν t / ln 20).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import Exits
from pyamd.common.options import MdOptions
from pyamd.common.parameters import AKMC, BATCH
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, generator
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, BlowUp, Dynamics
from pyamd.kinetics.counts import WalkCounts
from pyamd.methods.history import History
from pyamd.saddles import guide
from pyamd.saddles.active_volume import ActiveVolume, End, LocalSaddle
from pyamd.saddles.band_search import first_leg
from pyamd.states.quench import Quencher
from pyamd.states.walker import Segment, Walker, history_steps
from pyamd.states.walkers import Walkers


@dataclass
class SearchWork:
    search_calls: int = 0
    md_calls: int = 0
    again_calls: int = 0  # for paths that were found only once
    rounds: int = 0
    guided_rounds: int = 0
    led_by: dict[int, float] = field(default_factory=dict)  # time, by the leader's environment


@dataclass
class Round:
    steps: int = 0
    time: float = 0.0
    escapes: list[tuple[LocalSaddle, End]] = field(default_factory=list)  # with no template
    known: list[Move] = field(default_factory=list)  # the others


class MissedPaths:
    def __init__(
        self,
        exits: Exits,
        walker: Callable[[], Walker],
        md: MdOptions,
        t_high: float | None,
        work: SearchWork,
        history: History,
    ) -> None:
        self.exits, self.md, self.t_high, self.work, self.history = exits, md, t_high, work, history
        self.current, self.table, self.pool = exits.current, exits.table, exits.current.pool
        self.catalogue, self.model = history.catalogue, exits.current.surface.model
        self._round_steps = AKMC.hot_round * md.correlation_steps
        self._walker = walker
        self._warming = md.correlation_steps // 2  # after each start, and not counted
        self._walkers: Walkers | None = None
        self._guide_walker: Walker | None = None
        if t_high not in (None, self.catalogue.t_high):
            self.catalogue.heat_to(t_high or 0.0)

    def close(self) -> None:
        if self._guide_walker:
            self._guide_walker.dynamics.close()

    def note_leader(self, atom: int, life: float) -> None:
        shape = int(self.current.surroundings.shapes[atom])
        self.work.led_by[shape] = self.work.led_by.get(shape, 0) + life

    def search(self, hops: int, usual: WalkCounts, sampling_calls: int) -> None:
        """Around the fastest way out. Searches and MD each keep within their share of the work."""
        work, pool, effort = self.work, self.pool, self.model.effort
        walking = hops * effort.calls_per_hop(len(self.current.x))
        others = work.md_calls + work.search_calls + work.again_calls + sampling_calls
        budget = AKMC.search_share * (pool.force_calls - others + walking)
        md_cost = work.md_calls * self.model.replica_cost
        if min(md_cost, work.search_calls) > budget or not (known := self.table.known()):
            return
        site = max(known, key=lambda each: each.rate)
        if work.search_calls <= budget:
            before = pool.force_calls
            self.exits.searcher.deepen(site.atom)
            work.search_calls += pool.force_calls - before
        # Not in a state that only lies on the way between two others.
        if not site.exists or site.barrier * usual.warmth < 0.7 * self.table.kt * usual.life:
            return
        rounds = (
            BATCH.usual_size * BATCH.step_cost if self._is_batched else effort.saves_up_for_hot_md
        )
        if md_cost + rounds * self._round_steps * pool.size <= budget:
            self._run(self._hot_volume(site))
        elif (
            self.model.guide and work.guided_rounds * self._round_steps * AKMC.guide_cost <= budget
        ):
            self._run_guided(self._hot_volume(site))

    def unseen_barrier(self) -> float:
        """For the environments that led out of the states with 95% of the time."""
        if not (lives := self.work.led_by):
            return 0.0
        times = np.array([self.catalogue.environments[shape].hot_time for shape in lives])
        order, weights = np.argsort(times), np.array([*lives.values()])
        least = times[order][np.cumsum(weights[order]).searchsorted(0.05 * weights.sum(), "right")]
        attempts = self.model.units.terahertz * least / -math.log(0.05)
        return self.model.units.boltzmann * self.catalogue.t_high * math.log(max(1.0, attempts))

    def _hot_volume(self, site: Candidate) -> ActiveVolume:
        """The temperature stays well below melting, and so that the known ways out leave time for
        others to show. It may rise, as the first state may be much shallower than the usual one.
        """
        volume = self.current.volume(self.exits.refiner.middle(site))
        if not self.t_high:
            solid = AKMC.lindemann * self.pool.run(volume.stiffness) * volume.structure.spacing**2
            kt = min(solid, site.barrier / AKMC.hot_barrier)
            suited = max(self.md.temperature, kt / self.model.units.boltzmann)
            if suited > 1.25 * self.catalogue.t_high:
                self.catalogue.heat_to(suited)
        return volume

    def _run(self, volume: ActiveVolume) -> None:
        before, self.work.rounds = self.pool.force_calls, self.work.rounds + 1
        rounds = self.pool.map(self._own_round, [(volume, k) for k in range(self.pool.size)])
        self.history.md_steps += sum(each.steps for each in rounds)
        self.work.md_calls += self.pool.force_calls - before
        atoms = volume.region.atoms[volume.structure.mobile]
        for shape in np.unique(self.current.surroundings.shapes[atoms]).tolist():
            self.catalogue.environments[shape].hot_time += sum(each.time for each in rounds)
        for saddle, end in (escape for each in rounds for escape in each.escapes):
            candidate, is_new = self.table.adopt(saddle, end, None)
            candidate.template.from_hot_md |= is_new
        # One that has only a bound may turn out to exceed it.
        for move in (move for each in rounds for move in each.known):
            for candidate in self.table.leading_to(move, keep=True):
                candidate.template.sightings += 1
                if candidate.is_open:
                    self.exits.refiner.work_out(candidate)

    def _run_guided(self, volume: ActiveVolume) -> None:
        """It proposes paths, but bounds nothing of the user's potential."""
        searcher, self.work.guided_rounds = self.exits.searcher, self.work.guided_rounds + 1
        if not searcher.is_guided(volume):
            return
        rounds = self.pool.map(self._guided_round, [(volume, k) for k in range(self.pool.size)])
        found, scale = (e for each in rounds for e, _ in each.escapes), guide.energy_scale(volume)
        proposed = [LocalSaddle(each.move, each.barrier * scale) for each in found]
        searcher.judge(volume, proposed, searcher.ceiling(self.exits.lowest_barrier()))

    def _guided_round(self, volume: ActiveVolume, number: int) -> Round:
        twin = guide.twin_of(volume)
        assert twin
        model, md = twin.surface.model, self.md
        ratio = (self.model.units.seconds or 1.0) / (model.units.seconds or 1.0)
        if not self._guide_walker:
            dynamics = Dynamics(model, mpi.SELF, ratio * md.timestep, history_steps(md))
            self._guide_walker = Walker(dynamics, Quencher(twin.surface), md)
        random = generator(md.seed, "guided", self.work.guided_rounds, number)
        try:
            return self._round(twin, self._guide_walker, ratio * md.damping, random)
        except BlowUp:  # which says nothing of the user's potential
            return Round()

    def _own_round(self, volume: ActiveVolume, number: int) -> Round:
        random = generator(self.md.seed, "hot", self.work.rounds, number)
        done = self._round_of_replicas(volume, random) if self._is_batched else None
        return done or self._round(volume, self._walker(), self.md.damping, random)

    @property
    def _is_batched(self) -> bool:
        """A short run should not wait for a whole batch."""
        return self.model.has_batch and self.work.rounds >= AKMC.single_rounds

    @timed("hot MD")
    def _round_of_replicas(self, volume: ActiveVolume, random: np.random.Generator) -> Round | None:
        """Each runs up to its first escape."""
        self._walkers = walkers = self._walkers or Walkers(self._walker(), self.md)
        home, bath, done = volume.home, Bath(self.catalogue.t_high, self.md.damping), Round()
        warm = walkers.batch.dynamics.warm_frame
        frames = [warm(home, bath.temperature, random) for _ in range(walkers.size(home))]
        if (leg := walkers.run(home, frames, bath, self._round_steps, None)) is None:
            return None
        done.steps = sum(each.steps for each in leg.segments)
        for segment in leg.segments:
            if not self._enter(volume, segment, done):
                break
        return done

    def _enter(self, volume: ActiveVolume, segment: Segment, done: Round) -> bool:
        """False after an escape that no template explains, which ends the round."""
        done.time += max(0.0, segment.time - self._warming * self.md.timestep)
        if segment.exit is None:
            return True
        if is_known := self.table.leading_to(
            move := volume.move_to(segment.exit.state.x), keep=False
        ):
            done.known.append(move)
        else:
            done.escapes += first_leg(volume, move)
        return bool(is_known)

    @timed("hot MD")
    def _round(
        self, volume: ActiveVolume, walker: Walker, damping: float, random: np.random.Generator
    ) -> Round:
        home, done, bath = volume.home, Round(), Bath(self.catalogue.t_high, damping)
        while (left := self._round_steps - done.steps) > self._warming:
            walker.start(home, walker.dynamics.warm_frame(home, bath.temperature, random), bath)
            segment = walker.run(left, decide=True)
            done.steps += max(segment.steps, self._warming // 4)
            if not self._enter(volume, segment, done):
                break
        return done

"""Hot MD where the events are. It alone can bound what the searches have missed."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyamd.catalogue.discovery import Discovery
from pyamd.catalogue.exits import Candidate
from pyamd.catalogue.refinement import Refiner
from pyamd.common.options import MdOptions
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, generator
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, BlowUp, Dynamics
from pyamd.saddles import guide
from pyamd.saddles.local import End, Patch, Top
from pyamd.saddles.search import NoSaddle, SaddleFinder
from pyamd.states.quench import Quencher
from pyamd.states.walker import Walker, history_steps

STRETCH = 4  # correlation times in one round, of which half a one after each start is not counted
GUIDE_COST = 0.02  # of a call of the user's potential, roughly
MATTERS = 0.05  # of a state's rate
LINDEMANN = 0.0015  # kT over an atom's stiffness times the squared bond length, at 3/4 of melting


@dataclass
class HotWork:
    calls: int = 0
    rounds: int = 0
    guided_rounds: int = 0


@dataclass
class Round:
    steps: int = 0
    time: float = 0.0
    escapes: list[tuple[Top, End]] = field(default_factory=list)  # that no template explains


class HotCheck:
    def __init__(
        self,
        refiner: Refiner,
        discovery: Discovery,
        walker: Callable[[], Walker],
        md: MdOptions,
        work: HotWork,
        warn: Callable[[str, str], None],
    ) -> None:
        self.refiner = refiner
        self.discovery = discovery
        self.exits = refiner.exits
        self.landscape = refiner.landscape
        self.md = md
        self.work = work
        self.warn = warn
        self.units = self.landscape.surface.model.units
        self._walker = walker
        self._guide_walker: Walker | None = None

    def close(self) -> None:
        if self._guide_walker:
            self._guide_walker.dynamics.close()

    def is_affordable(self, budget: float) -> bool:
        """In force calls."""
        return self._can_pay(budget) or self._can_be_guided(budget)

    def _can_pay(self, budget: float) -> bool:
        """A costly round is saved up for."""
        steps = STRETCH * self.md.correlation_steps * mpi.WORLD.size
        return self.work.calls + steps * self.landscape.surface.model.is_costly <= budget

    def _can_be_guided(self, budget: float) -> bool:
        spent = self.work.guided_rounds * STRETCH * self.md.correlation_steps * GUIDE_COST
        return bool(self.landscape.surface.model.guide) and spent <= budget

    def choose_temperature(self, site: Candidate, patch: Patch) -> float:
        """Well below melting, and so that the known exits leave time for others to show."""
        assert site.rated
        solid = LINDEMANN * self.landscape.on_one(patch.stiffness) * patch.structure.spacing**2
        return max(self.md.temperature, min(solid, site.rated.barrier / 7) / self.units.boltzmann)

    def run(self, patch: Patch, budget: float) -> int:
        """One round on each rank. Gives the number of MD steps."""
        if not self._can_pay(budget):
            self._run_guided(patch)
            return 0
        landscape, before = self.landscape, self.landscape.force_calls
        self.work.rounds += 1
        rounds = landscape.share(
            [functools.partial(self._own_round, patch, k) for k in range(mpi.WORLD.size)]
        )
        steps = sum(each.steps for each in rounds)
        landscape.force_calls += steps
        self.work.calls += landscape.force_calls - before
        atoms = patch.region.atoms[patch.structure.mobile]
        for shape in np.unique(landscape.surroundings.shapes[atoms]).tolist():
            landscape.catalogue.environments[shape].hot_time += sum(each.time for each in rounds)
        for top, end in (escape for each in rounds for escape in each.escapes):
            self._enter(top, end)
        return steps

    def unseen_barrier(self, lives: dict[int, float], lowest_prefactor: float) -> float:
        """For the environments that led out of the states with 95% of the time, by number."""
        catalogue = self.landscape.catalogue
        times = np.array([catalogue.environments[shape].hot_time for shape in lives])
        if not len(times):
            return 0.0
        order, counts = np.argsort(times), np.array([*lives.values()])
        least = times[order][
            np.searchsorted(np.cumsum(counts[order]), 0.05 * counts.sum(), "right")
        ]
        attempts = lowest_prefactor * least / -math.log(0.05)
        return self.units.boltzmann * catalogue.t_high * math.log(max(1.0, attempts))

    def _run_guided(self, patch: Patch) -> None:
        """It proposes paths, but bounds nothing of the user's potential."""
        self.work.guided_rounds += 1
        if not self.discovery.is_guided(patch):
            return
        tasks = [functools.partial(self._guided_round, patch, k) for k in range(mpi.WORLD.size)]
        escapes = (top for each in self.landscape.share(tasks) for top, _ in each.escapes)
        proposed = [Top(top.move, top.barrier * guide.energy_scale(patch)) for top in escapes]
        lowest = self.discovery.lowest_barrier(self.landscape.present_shapes())
        self.discovery.judge(patch, proposed, self.discovery.ceiling(lowest))

    def _guided_round(self, patch: Patch, rank: int) -> Round:
        twin = guide.twin_of(patch)
        assert twin
        model, md = twin.surface.model, self.md
        ratio = (self.units.seconds or 1.0) / (model.units.seconds or 1.0)
        if not self._guide_walker:
            dynamics = Dynamics(model, mpi.SELF, ratio * md.timestep, history_steps(md))
            self._guide_walker = Walker(dynamics, Quencher(twin.surface), md)
        random = generator(md.seed, "guided", self.work.guided_rounds, rank)
        try:
            return self._round(twin, self._guide_walker, ratio * md.damping, random)
        except BlowUp:  # which says nothing of the user's potential
            return Round()

    def _own_round(self, patch: Patch, rank: int) -> Round:
        random = generator(self.md.seed, "hot", self.work.rounds, rank)
        return self._round(patch, self._walker(), self.md.damping, random)

    @timed("hot MD")
    def _round(
        self, patch: Patch, walker: Walker, damping: float, random: np.random.Generator
    ) -> Round:
        home, done, bath = patch.home, Round(), Bath(self.landscape.catalogue.t_high, damping)
        settling = self.md.correlation_steps // 2
        while (left := STRETCH * self.md.correlation_steps - done.steps) > settling:
            walker.start(home, walker.dynamics.warm_frame(home, bath.temperature, random), bath)
            segment = walker.run(left, decide=True)
            done.steps += max(segment.steps, settling // 4)
            done.time += max(0.0, segment.time - settling * self.md.timestep)
            if segment.exit and not self.exits.leading_to(
                patch.move_to(segment.exit.state.x), keep=False
            ):
                done.escapes += self._first_leg(patch, Move.between(home, segment.exit.state.x))
                break
        return done

    def _first_leg(self, patch: Patch, move: Move) -> list[tuple[Top, End]]:
        finder = SaddleFinder(patch.surface, self.warn, 1)
        try:
            saddle = finder.find(patch.home, move, whole=True)
        except NoSaddle:
            return []
        return [
            (
                Top(patch.move_to(saddle.x), saddle.barrier),
                End(patch.move_to(saddle.end), saddle.energy_change),
            )
        ]

    def _enter(self, top: Top, end: End) -> None:
        others = self.exits.settled_rate()
        candidate, is_new = self.exits.adopt(top, end, None)
        if not (is_new and candidate.exists):
            return
        candidate.template.from_hot_md = True
        self.refiner.find_prefactor(candidate)
        if (
            share := (rate := candidate.rate * len(candidate.template.images)) / (others + rate)
        ) > MATTERS:
            self.warn(
                "missed_path",
                "Hot MD found a path that the searches had missed, with a barrier of "
                f"{top.barrier:.3g} {self.units.energy} and {share:.0%} of its state's rate. It is "
                "used from here on, but earlier events lacked it. Run again with --catalogue and "
                "this folder.",
            )

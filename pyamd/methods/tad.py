"""Temperature-accelerated dynamics (Sørensen and Voter 2000; Montalenti and Voter 2002)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np

from pyamd.engine import mpi
from pyamd.errors import InputError
from pyamd.extxyz import frame_text
from pyamd.methods.base import Method, Output, Tally, locate
from pyamd.methods.deposition import Depositor, Film
from pyamd.methods.scout import Scout, Searches
from pyamd.methods.timeline import Need, Timeline, synthetic_variance
from pyamd.options import Limits
from pyamd.saddles.search import SaddleFinder
from pyamd.states.catalogue import Kind
from pyamd.structure import Move, generator


@dataclass
class Exploration:
    tally: Tally
    searches: Searches = field(default_factory=Searches)
    film: Film = field(default_factory=Film)
    draws: int = 0


Explored = TypeVar("Explored", bound=Exploration)


class HotMethod(Method[Explored]):
    """What tad and partad share. Every rank holds the whole catalogue, and takes the same steps."""

    columns: ClassVar[tuple[str, ...]] = ("path", "synthetic")
    hessian_atoms = 150

    def open(self, progress: Explored | None) -> None:
        settings, model = self.settings, self.model
        if settings.t_high <= settings.temperature:
            raise InputError(
                f"--t-high ({settings.t_high:g}) must be above the temperature "
                f"({settings.temperature:g})"
            )
        walker = self.open_walker(mpi.SELF)
        self.quencher = walker.quencher
        if progress is None:
            progress = self.progress_type(
                Tally.starting_in(self.quencher.ground(model.structure, model.x), model)
            )
        self.progress = progress
        self.timeline = Timeline(settings, model.units.boltzmann, self._random)
        finder = SaddleFinder(
            self.quencher.surface, self.tally.warn, self.hessian_atoms, self.open_neb()
        )
        self.scout = Scout(
            walker, finder, self.timeline, self.tally, progress.searches, self.matters
        )
        self.depositor = Depositor(walker, settings, self.tally, progress.film)

    def matters(self, kind: Kind, move: Move) -> bool:
        return True

    def reached(self, limits: Limits) -> bool:
        return self.tally.reached(limits) or self.depositor.coverage >= (
            limits.coverage or math.inf
        )

    def horizon(self, limits: Limits) -> float:
        return min(self.tally.time_left(limits), self.progress.film.next_arrival - self.tally.time)

    def results(self) -> dict[str, Any]:
        catalogue, searches = self.tally.catalogue, self.progress.searches
        return {
            **self.rate(synthetic_variance(catalogue, self.tally.events)),
            "sightings": sum(path.sightings for kind in catalogue.kinds for path in kind.paths),
            "hot_time": sum(kind.exposure for kind in catalogue.kinds),
            "kinds": catalogue.kinds_met,
            "saddle_searches": searches.done,
            "failed_searches": searches.failed,
            "neb": "lammps" if self.scout.finder.neb else "serial",
            **self.depositor.results(),
        }

    def documents(self) -> dict[str, str | list[dict[str, Any]]]:
        state, documents = self.tally.state, super().documents()
        if self.settings.deposit:
            documents["film.extxyz"] = frame_text(
                state.structure, state.x, time=self.tally.time, energy=state.energy
            )
        return documents

    def _random(self) -> np.random.Generator:
        self.progress.draws += 1
        return generator(self.settings.seed, "draw", self.progress.draws)


class Tad(HotMethod[Exploration]):
    progress_type = Exploration

    def run(self, limits: Limits) -> Iterator[Output]:
        tally, place = self.tally, None
        while not self.reached(limits):
            place = place or locate(tally, self.model, tally.state)
            step = self.timeline.advance(place.kind, self.horizon(limits))
            if isinstance(step, Need):
                self.scout.explore({place.kind: step.hot_time})
            elif escape := step.escape:
                path, structure = escape.path, tally.state.structure
                move = place.mapping.forward(path.images[escape.image])
                x = move.applied_to(tally.state.x)
                state = self.quencher.quench(structure, x) or self.quencher.ground(structure, x)
                tally.time += step.elapsed
                path.taken += 1
                place = None
                yield tally.record(
                    state,
                    move,
                    tally.time,
                    path.known_barrier,
                    path=path.number,
                    synthetic=int(path.synthetic),
                )
            else:
                tally.time += step.elapsed
                if self.depositor.is_due():
                    place = None
                    yield self.depositor.deposit()
            yield None

"""The ways out of each kind of state, with their rates at the walk's temperature."""

import itertools
from dataclasses import dataclass
from typing import Any

from numpy import ndarray

from pyamd.catalogue import network
from pyamd.catalogue.kinds import Kind, Path, Place
from pyamd.catalogue.rates import FittedRates, end_of
from pyamd.common.errors import TooCold
from pyamd.common.events import net_shift
from pyamd.common.structure import Move
from pyamd.common.units import Units
from pyamd.methods.history import History

MOST_KINDS = 60  # in a closed set


@dataclass(frozen=True)
class Link:
    path: Path
    move: Move
    shift: ndarray
    main: Move
    target: Place | None  # of the state at its end


class Ways:
    def __init__(self, history: History, units: Units, temperature: float, measured: bool) -> None:
        """`measured` rates are those of tst, which need no fit."""
        self.history = history
        self.units = units
        self.temperature = temperature
        self.fit = (
            None if measured else FittedRates(history.catalogue, units.boltzmann, temperature)
        )
        # By kind: the running sums of the rates with their links, and each rate by its place.
        self._links: dict[int, tuple[list[float], list[Link]]] = {}
        self.rates: dict[int, dict[Any, float]] = {}

    def solve(self, first: Kind) -> network.Solution | None:
        def ways_of(kind: Kind) -> list[network.Way]:
            links = self.of(kind)[1]
            ends = [e.target if e.target and self.leave(e.target.kind) else None for e in links]
            rows = zip(self.rates[kind.number].values(), links, ends, strict=True)
            return [network.Way(rate, link.move, end, link.path) for rate, link, end in rows]

        return network.solve(first, ways_of, lambda kind, way: False, MOST_KINDS)

    def of(self, kind: Kind) -> tuple[list[float], list[Link]]:
        if kind.number not in self._links:
            rated = []
            for path in kind.paths:
                if (rate := self.rate(path)) > 0:
                    rated += [(rate * share, link) for share, link in self._links_of(kind, path)]
            total = sum(rate for rate, _ in rated)
            strays = sum(rate for rate, link in rated if link.target is None)
            if self.fit is None and 0 < strays < 0.01 * total:
                rated = [(rate, link) for rate, link in rated if link.target]
                self.history.warn(
                    "unknown_exits",
                    f"{strays / total:.2%} of the rate leads to states whose exits are unknown, "
                    "and is left out.",
                )
            if not total > 0:
                raise TooCold
            self.rates[kind.number] = dict(enumerate(rate for rate, _ in rated))
            self._links[kind.number] = (
                list(itertools.accumulate(rate for rate, _ in rated)),
                [link for _, link in rated],
            )
        return self._links[kind.number]

    def _links_of(self, kind: Kind, path: Path) -> list[tuple[float, Link]]:
        """Each image of the path and of the long jumps that began with it, with its share."""

        def links(images: list[Move]) -> list[Link]:
            mains = [move.main_part(kind.state.structure.spacing) for move in images]
            return [
                Link(path, move, net_shift(main, kind.state), main, end_of(catalogue, kind, move))
                for move, main in zip(images, mains, strict=True)
            ]

        catalogue, ways = self.history.catalogue, []
        # A long jump needs extra energy, so its share falls like a Boltzmann factor.
        power = max(1.0, kind.temperature / self.temperature)
        for jump in path.jumps:
            long = links(jump.images) if jump.count else []
            if all(link.target and self.leave(link.target.kind) for link in long):
                ways += [
                    ((jump.count / path.sightings) ** power / len(long), link) for link in long
                ]
        single, rest = links(path.images), max(0.0, 1 - sum(share for share, _ in ways))
        path.target = single[0].target.kind.number if single[0].target else -1
        return ways + [(rest / len(single), link) for link in single]

    def rate(self, path: Path) -> float:
        return self.fit.rates.get(path, 0.0) if self.fit else path.rate

    def leave(self, kind: Kind) -> bool:
        return kind.number in self._links or any(self.rate(path) > 0 for path in kind.paths)

    def unseen_share(self, kind: Kind, total: float) -> float:
        """Bounds the rate of a path that the source never saw, at 95%, at the worst prefactor."""
        temperature, seconds = self.temperature, self.units.seconds
        lowest = 1e12 * seconds if seconds else 0.5
        prefactor = lowest * (100 if temperature > kind.temperature else 1)
        hot_factor = min(1.0, 3 / (prefactor * (kind.exposure or 1e-300)))
        unseen = prefactor * hot_factor ** (kind.temperature / temperature)
        return unseen / (unseen + total)

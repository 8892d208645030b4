"""The ways out of each kind of state, with their rates at the walk's temperature."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy import ndarray

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.kinds import Kind, Place
from pyamd.common.errors import TooCold
from pyamd.common.events import net_shift
from pyamd.common.parameters import NETWORK
from pyamd.common.structure import Move
from pyamd.common.units import Units
from pyamd.kinetics.fitted_rates import FittedRates, end_of
from pyamd.kinetics.network import Edge, KindGraph, NoEquilibrium
from pyamd.kinetics.solution import Solution, Solver
from pyamd.saddles.paths import Path


@dataclass(frozen=True)
class Hop:
    path: Path
    move: Move
    shift: ndarray
    main: Move
    target: Place | None  # of the state at its end


class KindRates:
    def __init__(
        self,
        catalogue: Catalogue,
        warn: Callable[[str, str], None],
        units: Units,
        temperature: float,
        measured: bool,
    ) -> None:
        """`measured` rates are those of tst, which need no fit."""
        self.catalogue, self.warn = catalogue, warn
        self.units = units
        self.temperature = temperature
        self.fit = None if measured else FittedRates(catalogue, units.boltzmann, temperature)
        # By kind: the running sums of the rates with their hops, and each rate by its place.
        self._hops: dict[int, tuple[list[float], list[Hop]]] = {}
        self.by_kind: dict[int, dict[Any, float]] = {}

    def solve(self, first: Kind) -> Solution | None:
        """None unless the kinds that it leads to form a closed set."""

        def edges_of(kind: Kind) -> list[Edge]:
            hops = self.of(kind)[1]
            ends = [e.target if e.target and self.leave(e.target.kind) else None for e in hops]
            rows = zip(self.by_kind[kind.number].values(), hops, ends, strict=True)
            return [
                Edge(hop.path.number, rate, hop.move, end, hop.path.energy_change)
                for rate, hop, end in rows
            ]

        graph = KindGraph(first, edges_of, self.units.boltzmann * self.temperature)
        if not (graph.is_measurable and first.state.structure.core.all()):
            return None
        with contextlib.suppress(NoEquilibrium):
            while (gap := graph.worst_gap()) and gap.end and len(graph.edges) < NETWORK.most_kinds:
                graph.add(gap.end.kind)
            if not gap and (inner := graph.network()):
                return Solver(graph, *inner).solution()
        return None

    def of(self, kind: Kind) -> tuple[list[float], list[Hop]]:
        if kind.number not in self._hops:
            rated = []
            for path in kind.paths:
                if (rate := self.rate(path)) > 0:
                    rated += [(rate * share, hop) for share, hop in self._hops_of(kind, path)]
            total = sum(rate for rate, _ in rated)
            strays = sum(rate for rate, hop in rated if hop.target is None)
            if self.fit is None and 0 < strays < 0.01 * total:
                rated = [(rate, hop) for rate, hop in rated if hop.target]
                self.warn(
                    "unknown_exits",
                    f"{strays / total:.2%} of the rate leads to states whose exits are unknown, "
                    "and is left out.",
                )
            if not total > 0:
                raise TooCold
            self.by_kind[kind.number] = dict(enumerate(rate for rate, _ in rated))
            self._hops[kind.number] = (
                list(itertools.accumulate(rate for rate, _ in rated)),
                [hop for _, hop in rated],
            )
        return self._hops[kind.number]

    def _hops_of(self, kind: Kind, path: Path) -> list[tuple[float, Hop]]:
        """Each image of the path and of the long jumps that began with it, with its share."""

        def hops(images: list[Move]) -> list[Hop]:
            mains = [move.main_part(kind.state.structure.spacing) for move in images]
            return [
                Hop(path, move, net_shift(main, kind.state), main, end_of(catalogue, kind, move))
                for move, main in zip(images, mains, strict=True)
            ]

        catalogue, ways = self.catalogue, []
        # A long jump needs extra energy, so its share falls like a Boltzmann factor.
        power = max(1.0, kind.temperature / self.temperature)
        for jump in path.jumps:
            long = hops(jump.images) if jump.count else []
            if all(hop.target and self.leave(hop.target.kind) for hop in long):
                ways += [((jump.count / path.sightings) ** power / len(long), hop) for hop in long]
        single, rest = hops(path.images), max(0.0, 1 - sum(share for share, _ in ways))
        path.target = single[0].target.kind.number if single[0].target else -1
        return ways + [(rest / len(single), hop) for hop in single]

    def rate(self, path: Path) -> float:
        return self.fit.rates.get(path, 0.0) if self.fit else path.rate

    def leave(self, kind: Kind) -> bool:
        return kind.number in self._hops or any(self.rate(path) > 0 for path in kind.paths)

    def unseen_share(self, kind: Kind, total: float) -> float:
        """Bounds the rate of a path that the source never saw, at 95%, at the worst prefactor."""
        temperature = self.temperature
        prefactor = self.units.terahertz * (100 if temperature > kind.temperature else 1)
        hot_factor = min(1.0, 3 / (prefactor * (kind.exposure or 1e-300)))
        unseen = prefactor * hot_factor ** (kind.temperature / temperature)
        return unseen / (unseen + total)

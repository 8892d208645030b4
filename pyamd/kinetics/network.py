"""The kinds of state that a defect meets and the hops between them, until the set is closed."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyamd.catalogue.kinds import Kind, Place
from pyamd.common.parameters import NETWORK, SAMPLING
from pyamd.common.structure import Move, element_name, lengths
from pyamd.rates.passage import LongJumps
from pyamd.theory.lattice import ON_SITE, Box, Lattice, PointDefects
from pyamd.theory.transport import Hop, Network, Symmetries


@dataclass(eq=False)
class Edge:
    path: int  # all edges of a path share its error
    rate: float
    move: Move  # in its kind's frame
    end: Place | None
    energy_change: float
    long_jumps: LongJumps | None = None


class KindGraph:
    def __init__(self, first: Kind, edges_of: Callable[[Kind], Sequence[Edge]], kt: float) -> None:
        self.structure = structure = first.state.structure
        self.edges_of, self.kt = edges_of, kt
        self.edges = {first: edges_of(first)}
        self.names = np.array([element_name(structure.elements, e) for e in structure.types])
        self.is_bulk = bool(Box.of(structure).endless(first.state.x).all())
        self.lattice = Lattice.under(Box.of(structure), first.state.x, structure.types)
        self.lattice_of = functools.cache(self._lattice_of)
        self.symmetries_of = functools.cache(_symmetries)
        self._hops: dict[Hashable, Hop] = {}

    @property
    def is_measurable(self) -> bool:
        """With no lattice, the drift of all atoms together would pass for a part of each hop."""
        return not self.structure.rotates and bool(self.lattice or self.structure.anchored)

    def add(self, kind: Kind) -> None:
        self.edges[kind] = self.edges_of(kind)

    def defects(self, kind: Kind) -> PointDefects | None:
        lattice = self.lattice_of(kind) if self.is_bulk else None
        return lattice.defects(kind.state.x, self.structure.types) if lattice else None

    def members(self, name: str) -> ndarray:
        return (self.names == name) & self.structure.mobile

    def movers(self, edge: Edge) -> list[str]:
        return self.names[edge.move.main_part(self.structure.spacing).atoms].tolist()

    def network(self, kinds: Sequence[Kind] | None = None) -> tuple[Network, list[Edge]] | None:
        """Among all kinds or some, with the edge that each hop begins with. None with no hop."""
        places = {kind: place for place, kind in enumerate(kinds or self.edges)}
        inner = self._inner(places)
        rows = [
            (self._hop(kind, route), route[0], rate, is_plain, _end(route[-1]), kind)
            for kind, own in inner.items()
            for edge in own
            for route, rate, is_plain in self._routes(kind, edge, inner)
        ]
        if not rows:
            return None
        hops = [replace(row[0], start=places[row[5]], end=places[row[4]]) for row in rows]
        _, edges, rates, are_plain, *_ = zip(*rows, strict=True)
        symmetries, noise = [*map(self.symmetries_of, places)], NETWORK.noise
        noise *= self.structure.spacing
        return Network(hops, np.array(rates), symmetries, noise, np.array(are_plain)), list(edges)

    def ways_out(self, kind: Kind) -> Iterator[tuple[Edge, Move, float]]:
        """Each hop and long jump within the set: its first edge, its whole move and its rate."""
        inner, x = self._inner(self.edges), kind.state.x
        for edge in inner[kind]:
            chance = edge.long_jumps.chance if edge.long_jumps else 0.0
            yield edge, edge.move, edge.rate * (1 - chance)
            for route, rate, is_plain in self._routes(kind, edge, inner):
                if rate > 0 and not is_plain:
                    way = edge.move.applied_to(0 * x)
                    for count, leg in enumerate(route[1:], start=1):
                        hop = self._hop(kind, route[:count])
                        way += leg.move.applied_to(0 * x)[hop.successors] @ hop.turn
                    yield edge, Move.of(way, self.structure.spacing), rate

    def left_out(self, weights: ndarray, carrying: dict[str, float]) -> list[tuple[float, Edge]]:
        """Each edge to an unknown kind, with its share: of the flow of the hops that carry the D of
        its atoms, or of the time. However rare a way out is, what it sets free may wander over
        every site before it comes back.
        """
        found, sites = [], self.structure.mobile.sum()
        for weight, own in zip(weights, self.edges.values(), strict=True):
            for edge in filter(self._leads_out, own):
                least = min(carrying.get(name, math.inf) for name in ("net", *self.movers(edge)))
                beyond = sites * math.exp(min(-edge.energy_change / self.kt, 100))
                share = np.fmax(edge.rate / max(least, 1e-100 * edge.rate), beyond)
                found.append((weight * share, edge))
        return found

    def carrying(self, network: Network, products: ndarray) -> float:
        """The flow of uncorrelated hops of one bond length that would give such a D."""
        return 2 * np.einsum("h,hii", network.flows, products) / self.structure.spacing**2

    def worst_gap(self) -> Edge | None:
        """The edge that keeps the set from being closed for the net D. Raises NoEquilibrium."""
        weights, carrying = np.ones(len(self.edges)), 0.0
        if found := self.network():
            network, weights = found[0], found[0].weights
            if np.isnan(weights).any():
                return self._way_back(network)
            products = network.collective(self.structure.mobile[None] * 1.0)[:, 0, 0]
            carrying = self.carrying(network, products)
        return worst(self.left_out(weights, {"net": carrying}))

    def _way_back(self, network: Network) -> Edge:
        """The fastest edge that may lead on from the kinds that do not yet return to the first."""
        links = sparse.coo_array((network.is_plain * 1.0, network.ends.T), (len(self.edges),) * 2)
        links.eliminate_zeros()
        parts = connected_components(links, connection="strong")[1]
        apart = itertools.compress(self.edges.values(), parts != parts[0])
        if not (edges := [each for own in apart for each in own if self._leads_out(each)]):
            raise NoEquilibrium
        return max(edges, key=lambda each: each.rate)

    def _leads_out(self, edge: Edge) -> bool:
        return edge.rate > 0 and not (edge.end and edge.end.kind in self.edges)

    def _inner(self, kinds: Collection[Kind]) -> dict[Kind, list[Edge]]:
        return {
            kind: [e for e in self.edges[kind] if e.rate > 0 and e.end and e.end.kind in kinds]
            for kind in kinds
        }

    def _routes(
        self, kind: Kind, edge: Edge, inner: dict[Kind, list[Edge]]
    ) -> Iterator[tuple[tuple[Edge, ...], float, bool]]:
        """The edge itself, and each long jump, which takes the place of a plain passage."""
        yield (edge,), edge.rate, True
        if not (jumps := edge.long_jumps):
            return
        rate = edge.rate * jumps.completion * jumps.chance
        passage = self._toward(kind, (edge,), jumps.shift, inner)
        grain = 0.2 * self.structure.spacing
        further, counts = np.unique(np.rint(jumps.further / grain), axis=0, return_counts=True)
        for way, count in zip(further * grain, counts, strict=True):
            route = self._toward(kind, passage, jumps.shift + way, inner)
            yield route, rate * count / counts.sum(), False
        yield passage, -rate, False

    def _toward(
        self, kind: Kind, route: tuple[Edge, ...], shift: ndarray, inner: dict[Kind, list[Edge]]
    ) -> tuple[Edge, ...]:
        """Goes on by the likely hops that bring the summed displacement nearer to the shift."""
        for _ in range(SAMPLING.most_legs):
            hop, end = self._hop(kind, route), _end(route[-1])
            left, fastest = shift - hop.steps.sum(0), max((e.rate for e in inner[end]), default=0)
            misses = {
                each: lengths(left - self._hop(end, (each,)).steps.sum(0) @ hop.turn)
                for each in inner[end]
                if each.rate > SAMPLING.negligible * fastest or each.path == route[0].path
            }
            best = min(misses, key=misses.__getitem__, default=None)
            if not best or misses[best] > SAMPLING.arrived * lengths(left):
                break
            route = (*route, best)
        return route

    def _hop(self, kind: Kind, route: tuple[Edge, ...]) -> Hop:
        if route not in self._hops:
            self._hops[route] = (
                self._single(kind, route[0])
                if len(route) == 1
                else self._hop(kind, route[:-1]).then(self._hop(_end(route[-2]), route[-1:]))
            )
        return self._hops[route]

    def _single(self, kind: Kind, edge: Edge) -> Hop:
        """From site to site, as an atom beside a defect has leant toward it."""
        assert edge.end
        mapping, x = edge.end.mapping, kind.state.x
        successors, end = np.argsort(mapping.partner), edge.move.applied_to(x)
        if lattice := self.lattice_of(kind):
            x = x - lattice.place(x)[1] * self._is_on_site(kind)[:, None]
            end -= lattice.place(end)[1] * self._is_on_site(edge.end.kind)[successors, None]
        return Hop(0, 0, mapping.rotation, successors, end - x)

    def _is_on_site(self, kind: Kind) -> ndarray:
        lattice = self.lattice_of(kind)
        assert lattice
        return lengths(lattice.place(kind.state.x)[1]) < ON_SITE * self.structure.spacing

    def _lattice_of(self, kind: Kind) -> Lattice | None:
        """The kinds that MD has met have drifted apart."""
        lattice, x = self.lattice, kind.state.x
        if lattice is None or self.structure.anchored:
            return lattice
        if np.median(lengths(lattice.place(x)[1])) > ON_SITE * self.structure.spacing:
            return Lattice.under(lattice.box, x, self.structure.types) or lattice
        return lattice.following(x)


class NoEquilibrium(Exception):
    """Some kind does not lead back to the first."""


def worst(gaps: list[tuple[float, Edge]]) -> Edge | None:
    """None if all together are negligible."""
    is_closed = sum(share for share, _ in gaps) <= NETWORK.left_out
    return None if is_closed else max(gaps, key=lambda each: each[0])[1]


def _end(edge: Edge) -> Kind:
    assert edge.end
    return edge.end.kind


def _symmetries(kind: Kind) -> Symmetries:
    turns = np.array([each.rotation for each in kind.symmetries])
    return Symmetries(turns, np.argsort([each.partner for each in kind.symmetries], axis=1))

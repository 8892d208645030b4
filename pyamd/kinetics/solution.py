"""What follows from a closed set of kinds: each D, the Onsager matrix, the sites, and a pair."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Kind
from pyamd.common.parameters import NETWORK
from pyamd.common.structure import lengths
from pyamd.common.user_atoms import UserAtoms
from pyamd.kinetics.counts import NET
from pyamd.kinetics.network import Edge, KindGraph, worst
from pyamd.theory.lattice import IN_A_DEFECT
from pyamd.theory.transport import Network, dilute_limit, symmetrised


@dataclass(frozen=True)
class Solution:
    """A coefficient is kept as its gradient by the logarithm of each path's rate. All rates
    together only set the unit of time, so the gradient adds up to the coefficient.
    """

    paths: ndarray
    diffusion: dict[str, ndarray]  # tensors: the net one, and each element's for one of its atoms
    elements: list[str]  # that move
    onsager: ndarray  # the traces, for each pair of those
    sites: list[dict[str, float]]  # one for each kind
    pair: dict[str, float] = field(default_factory=dict)
    relaxation_time: float = 0.0

    def sensitivities(self, paths: int) -> dict[str, ndarray]:
        traces = {name: np.einsum("pii->p", each) for name, each in self.diffusion.items()}
        return {
            name: np.bincount(self.paths, each / each.sum(), paths)
            for name, each in traces.items()
            if each.sum() > 0
        }

    def summary(self, user: UserAtoms, covariance: ndarray) -> dict[str, Any]:
        """The covariance is that of the logarithms of the paths' rates."""

        def described(gradient: ndarray) -> dict[str, Any]:
            gradient, traces = user.tensor(gradient), np.einsum("pii->p", gradient)
            squares = np.einsum("pij,pq,qij->ij", gradient, covariance, gradient)
            variance = traces @ covariance @ traces / (traces.sum() ** 2 or 1)
            errors = np.sqrt(squares.clip(0)).tolist()
            return {"tensor": gradient.sum(0).tolist(), "errors": errors, "variance": variance}

        found = {name: described(each) for name, each in self.diffusion.items()}
        flat = self.onsager.reshape(len(self.paths), -1)
        onsager = {
            "elements": self.elements,
            "traces": self.onsager.sum(0).tolist(),
            "covariance": (flat.T @ covariance @ flat).tolist(),
        }
        parts = {"tracers": found, "onsager": onsager, "sites": self.sites, "pair": self.pair}
        about = {"kinds": len(self.sites), "relaxation_time": self.relaxation_time}
        return about | found.pop(NET) | parts


class Solver:
    """For a graph that is closed for the net D."""

    def __init__(self, graph: KindGraph, network: Network, edges: list[Edge]) -> None:
        self.graph, self.network, self.kinds = graph, network, list(graph.edges)
        self.paths, self._path_of = np.unique([each.path for each in edges], return_inverse=True)
        self.elements = sorted({name for each in edges for name in graph.movers(each)})
        self.defects = [graph.defects(each) for each in self.kinds]
        self.group, first = network.orientations, self.defects[0]
        if graph.lattice and first and first.are_dilute and graph.structure.rotations is None:
            self.group = max(self.group, graph.lattice.point_group, key=len)
        self.carried = len(first.interstitials) - len(first.vacancies) if first else 0
        self._tracers = dict(self._tracer_products())

    def worst_gap(self) -> Edge | None:
        """The edge that keeps the set from being closed for an element's own D."""
        return worst(self._gaps(list(self._tracers)))

    def solution(self) -> Solution:
        graph, network = self.graph, self.network
        members = [graph.structure.mobile, *map(graph.members, self.elements)]
        collective = network.collective(np.array(members, float))
        products = {NET: collective[:, 0, 0]} | {
            name: own / graph.members(name).sum()
            for name, own in self._tracers.items()
            if graph.carrying(network, own) > 0 and not worst(self._gaps([name]))
        }
        traces = np.einsum("habii->hab", collective[:, 1:, 1:])
        tensors = np.stack(list(products.values()), 1).reshape(len(traces), -1)
        found = network.gradients(
            np.hstack([tensors, traces.reshape(len(traces), -1)]), self._path_of
        )
        split, count = tensors.shape[1], len(self.elements)
        tensors = symmetrised(found[:, :split].reshape(len(found), -1, 3, 3), self.group)
        diffusion = dict(zip(products, tensors.transpose(1, 0, 2, 3), strict=True))
        onsager, sites = found[:, split:].reshape(-1, count, count), list(self._sites())
        pair, time = self._pair(sites), network.relaxation_time
        if "free_share" in pair and count == 2:
            onsager = self._without_images(onsager, sites, pair["free_share"])
        return Solution(self.paths, diffusion, self.elements, onsager, sites, pair, time)

    def _without_images(
        self, onsager: ndarray, sites: list[dict[str, float]], free_share: float
    ) -> ndarray:
        """For a vacancy and a solute in a pure host, whose own hops are uncorrelated."""
        network, counts = self.network, [self.graph.members(e).sum() for e in self.elements]
        if sorted(counts) != [1, len(self.graph.structure.types) - 1]:
            return onsager
        distances = np.array([each["distance"] for each in sites])
        is_free = distances > NETWORK.far * distances.max()
        squares = np.array([(each.steps.sum(0) ** 2).sum() for each in network.hops])
        host = (network.flows * squares)[is_free[network.ends[:, 0]]].sum() / 2
        host *= free_share / network.weights[is_free].sum()
        return dilute_limit(onsager, int(np.argmin(counts)), host)

    def _tracer_products(self) -> Iterator[tuple[str, ndarray]]:
        for name in self.elements:
            members = self.graph.members(name)
            is_guest = self.carried > 0 and members.sum() <= IN_A_DEFECT  # it is the defect
            if self.network.tagged_states(members) <= NETWORK.tagged_states:
                yield name, self.network.tracer(members, self.carried * (not is_guest))

    def _gaps(self, names: list[str]) -> list[tuple[float, Edge]]:
        carrying = {e: self.graph.carrying(self.network, self._tracers[e]) for e in names}
        return self.graph.left_out(self.network.weights, carrying)

    def _sites(self) -> Iterator[dict[str, float]]:
        lowest = min(kind.state.energy for kind in self.kinds)
        for kind, share, defects in zip(
            self.kinds, self.network.weights, self.defects, strict=True
        ):
            life = 1 / sum(edge.rate for edge in self.graph.edges[kind])
            row = {"energy": kind.state.energy - lowest, "share": float(share), "lifetime": life}
            if defects and 0 < len(places := defects.places) <= 2:
                row["distance"] = float(
                    lengths(self.graph.structure.shortest(places[-1] - places[0]))
                )
            yield row

    def _pair(self, sites: list[dict[str, float]]) -> dict[str, float]:
        """Two defects are bound up to the largest distance at which they gain more than kT."""
        if not all("distance" in each for each in sites):
            return {}
        distances, energies, shares = (
            np.array([each[name] for each in sites]) for name in ("distance", "energy", "share")
        )
        if not distances.max() > 0:
            return {}
        is_free = distances > NETWORK.far * distances.max()
        gains = np.average(energies[is_free], weights=shares[is_free]) - energies
        found = self._free_share(NETWORK.far * distances.max(), shares[is_free].sum())
        if not (is_deep := (gains > self.graph.kt) & ~is_free).any():
            return found
        is_bound = distances < 1.001 * distances[is_deep].max() + 1e-9
        starts, ends = is_bound[self.network.ends.T]
        parting = (self.network.flows * (starts & ~ends & self.network.is_plain)).sum()
        return found | {
            "binding_energy": float(gains.max()),
            "distance": float(distances[is_bound].max()),
            "share": float(shares[is_bound].sum()),
            "lifetime": float(shares[is_bound].sum() / parting),
            "diffusion": self._bound_diffusion(
                [*map(self.kinds.__getitem__, np.flatnonzero(is_bound))]
            ),
        }

    def _free_share(self, beyond: float, share: float) -> dict[str, float]:
        """The weight of a vacancy's sites if all were like those far from its solute."""
        defects, lattice = self.defects[0], self.graph.lattice_of(self.kinds[0])
        if not (defects and lattice and len(defects.vacancies) == len(defects.solutes) == 1):
            return {}
        sites = lattice.sites[lattice.hosts == lattice.hosts[defects.vacancies[0]]]
        distances = lengths(self.graph.structure.shortest(sites - defects.places[-1]))
        return {"free_share": float(share / (distances > beyond).mean())}

    def _bound_diffusion(self, kinds: list[Kind]) -> float:
        """A solute goes with its pair. Otherwise the pair carries a number of atoms."""
        if not (found := self.graph.network(kinds)) or np.isnan(found[0].weights).any():
            return 0.0
        members = min(map(self.graph.members, self.elements), key=np.sum)
        carried = 1 if members.sum() == 1 else self.carried
        members = members if members.sum() == 1 else self.graph.structure.mobile
        products = found[0].collective(members[None] * 1.0)[:, 0, 0]
        return float(np.einsum("h,hii", found[0].flows, products) / 3 / (carried**2 or np.inf))

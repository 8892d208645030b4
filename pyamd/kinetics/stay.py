"""One stay in a superbasin, for every method that walks on rates.

The time and the state of leaving are drawn together from the law of first passage of the absorbing
Markov chain (Novotny 1995), so the hops inside are never made, and the result is exact.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.kinetics.state_graph import StateGraph
from pyamd.kinetics.superbasin import Link, Node, Tally
from pyamd.theory.first_passage import Stay, one_of


class SuperbasinStay:
    """It begins in the graph's present state. `complete` or `cut_short` must end it, once."""

    def __init__(self, graph: StateGraph, random: np.random.Generator) -> None:
        self.graph, self.basin = graph, graph.basin()
        self._start = self.basin.index[graph.node]
        self._stay = self.basin.passage.draw(self._start, random)

    @property
    def time(self) -> float:
        """Infinite if there is no way out."""
        return self._stay.time

    @property
    def tally(self) -> Tally:
        return self.basin.tally(self._stay.occupancy)

    def inner_hops(self) -> Iterator[tuple[Node, Link, int]]:
        """How often each link was taken, on average."""
        for k, link in self.basin.links:
            yield self.basin.nodes[k], link, round(self._stay.occupancy[k] * link.rate)

    def complete(self, random: np.random.Generator) -> bool:
        """Whether the walk now leaves. If not, a hop has only swapped atoms, and a stay follows."""
        self._go_through(self._stay, random)
        if link := self.basin.inner_way(self.graph.node, random):
            self.graph.go_along(link.swap, link.target)
        return link is None

    def cut_short(
        self, time: float, random: np.random.Generator, among: ndarray | None = None
    ) -> None:
        """All that was used of the draw is that the stay lasts so long. It ends `among` some of
        the states, where another escape has come from those.
        """
        stay = self.basin.passage.survivor(self._start, time, random)
        if among is not None and not among[stay.state]:
            stay = replace(stay, state=one_of(self.basin.occupancy * among, random))
        self._go_through(stay, random)

    def _go_through(self, stay: Stay, random: np.random.Generator) -> None:
        self._stay, swap = stay, self.basin.swap_of(self.graph.node, stay, random)
        self.graph.go_along(swap, self.basin.nodes[stay.state])

"""A superbasin: states that flicker into one another, with the law of leaving them.

A state says which places are filled, and not by which of the like atoms. The places are numbered
as slots, so a hop that leads back to a known state may leave the atoms in other slots.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.theory.first_passage import FirstPassage, Stay, lasting_rates, one_of

# For a slot: the slot that its atom goes to, and by how many cell edges it lies beyond that.
Swap = dict[int, tuple[int, int, int, int]]

# In one stay. Hops that swap atoms less often are followed one by one; more often, they mix them.
MIXING, MOST_SHUFFLES = 40, 400


def then(first: Swap, second: Swap) -> Swap:
    both = {}
    for slot in first.keys() | second.keys():
        middle, a, b, c = first.get(slot, (slot, 0, 0, 0))
        end, d, e, f = second.get(middle, (middle, 0, 0, 0))
        if (whole := (end, a + d, b + e, c + f)) != (slot, 0, 0, 0):
            both[slot] = whole
    return both


def undone(swap: Swap) -> Swap:
    return {end: (slot, -a, -b, -c) for slot, (end, a, b, c) in swap.items()}


@dataclass(eq=False)
class Link:
    """A way out that has been taken."""

    mark: Any  # by which the method knows it again
    rate: float
    target: "Node"
    swap: Swap
    touched: ndarray  # the slots whose ways out it changes, that of its own atom first
    places: ndarray  # that its atoms leave and reach


@dataclass(eq=False)
class Node:
    """A state. Its arrays are by slot, and lack the slots that came later."""

    way: ndarray  # from where the atoms were at first
    energy: float
    net: ndarray  # the sum of the ways of the atoms that have hopped
    rest: ndarray = field(default_factory=lambda: np.zeros(0))  # rates of all but the links
    links: list[Link] = field(default_factory=list)
    group: list["Node"] = field(default_factory=list)  # its superbasin, or itself alone
    note: Any = None  # the method's own

    def __post_init__(self) -> None:
        self.group = [self]

    def inner_links(self) -> list[Link]:
        return [link for link in self.links if link.target.group is self.group]


@dataclass(frozen=True)
class Tally:
    """Of hops inside a superbasin, and of those that md would count as events."""

    hops: float = 0.0
    transitions: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.hops + other.hops, self.transitions + other.transitions)


class Basin:
    def __init__(self, entry: Node, exits: ndarray, lasting: float, zone: ndarray) -> None:
        """`exits` is the rate out of each of the entry's group, by all but its inner links."""
        self.nodes = entry.group
        self.index = {node: k for k, node in enumerate(self.nodes)}
        self.exits = exits
        self.zone = zone
        self.links = [(k, link) for k, node in enumerate(self.nodes) for link in node.inner_links()]
        self.passage = FirstPassage(rates := self._matrix(self.links), exits)
        self.occupancy = self.passage.mean_occupancy(self.index[entry])
        self._counts = np.array([rates.sum(1), lasting_rates(rates, exits, lasting)])
        self._frames = self._spanning_swaps()
        self._mixing: list[tuple[int, float, Swap]] = []
        self._followed: list[tuple[int, Link]] = []
        for k, link in self.links:
            if loop := self._loop(k, link):
                if self.occupancy[k] * link.rate > MIXING:
                    self._mixing.append((k, link.rate, loop))
                else:
                    self._followed.append((k, link))
        if self._followed:
            others = self._matrix([each for each in self.links if each not in self._followed])
            self.passage = FirstPassage(others, exits + self._matrix(self._followed).sum(1))

    @property
    def typical(self) -> Node:
        return self.nodes[int(self.occupancy.argmax())]

    @property
    def life(self) -> float:
        return float(self.occupancy.sum())

    def tally(self, occupancy: ndarray) -> Tally:
        return Tally(*(self._counts @ occupancy).tolist())

    def climb_to(self, node: Node) -> Iterator[tuple[Link, Link]]:
        """The steps between it and a state that holds the time: each way up, and its way down."""
        while True:
            weight = self.occupancy[self.index[node]]
            lower = (e for e in node.inner_links() if self.occupancy[self.index[e.target]] > weight)
            if (down := max(lower, key=lambda each: each.rate, default=None)) is None:
                return
            if up := next((each for each in down.target.links if each.target is node), None):
                yield up, down
            node = down.target

    def between(self, start: Node, end: Node) -> Swap:
        """Along the links that are taken most."""
        return then(undone(self._frames[self.index[start]]), self._frames[self.index[end]])

    def swap_of(self, start: Node, stay: Stay, random: np.random.Generator) -> Swap:
        swap = undone(self._frames[self.index[start]])
        means = np.array([stay.occupancy[k] * rate for k, rate, _ in self._mixing])
        # Its parity stays random, however many there were.
        for _ in range(random.poisson(min(means.sum(), MOST_SHUFFLES))):
            swap = then(swap, self._mixing[one_of(means, random)][2])
        return then(swap, self._frames[stay.state])

    def inner_way(self, node: Node, random: np.random.Generator) -> Link | None:
        """The link that has ended a stay there, unless a real exit has."""
        own = [link for k, link in self._followed if self.nodes[k] is node]
        rates = np.array([self.exits[self.index[node]], *(link.rate for link in own)])
        return [None, *own][one_of(rates, random)] if own else None

    def _matrix(self, links: list[tuple[int, Link]]) -> ndarray:
        rates = np.zeros((len(self.nodes),) * 2)
        for k, link in links:
            rates[k, self.index[link.target]] += link.rate
        return rates

    def _loop(self, source: int, link: Link) -> Swap:
        """What a round trip through the link does to the atoms."""
        back = undone(self._frames[self.index[link.target]])
        return then(then(self._frames[source], link.swap), back)

    def _spanning_swaps(self) -> list[Swap]:
        """To each node from one of them, by Kruskal's tree of the greatest flows."""
        frames: list[Swap] = [{} for _ in self.nodes]
        if not any(link.swap for _, link in self.links):
            return frames
        trees = [[k] for k in range(len(frames))]
        for k, link in sorted(self.links, key=lambda e: -self.occupancy[e[0]] * e[1].rate):
            ours, theirs = trees[k], trees[target := self.index[link.target]]
            if ours is not theirs:
                change = then(then(frames[k], link.swap), undone(frames[target]))
                for other in theirs:
                    frames[other], trees[other] = then(change, frames[other]), ours
                ours += theirs
        return frames

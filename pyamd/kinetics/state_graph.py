"""The states that one defect has lately been in. Those that trap it grow into superbasins.

What is merged depends only on the walk so far, and any group of states has an exact law of
leaving. So the rules here decide the speed, and never the result.
"""

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import SUPERBASIN
from pyamd.common.structure import Move, Structure, lengths
from pyamd.kinetics.superbasin import Basin, Link, Node, Swap, then, undone
from pyamd.states.definitions import PLAIN

MOST_GROUPS, MOST_NODES = 100, 700


class StateGraph:
    def __init__(self, structure: Structure, alike_energy: float, lasting: float) -> None:
        self.structure = structure
        self.alike_energy = alike_energy
        self.lasting = lasting
        self.atoms = np.zeros(0, int)  # in each slot
        self._slots = np.zeros(len(structure), np.int32)  # of each atom, from 1
        self._first = np.zeros((0, 3))  # positions
        self._first_rates = np.zeros(0)
        self._way = np.zeros((0, 3))  # that the method's atoms have really gone
        self._hoppers = np.zeros(0, int)
        # The method's atoms are in one state. Inside a superbasin, the walk may be in another.
        self.placed = self.node = Node(self._way, 0.0, np.zeros(3))
        self._lag: Swap = {}  # from the first to the second
        self.nodes = [self.node]
        self._steps = [self.node]  # one for each group that was entered
        self._basins: dict[Node, Basin] = {}

    @property
    def is_trapped(self) -> bool:
        node = self.node
        if len(node.group) > 1 or not (loops := node.inner_links()):
            return len(node.group) > 1
        others = sum(link.rate for link in node.links if link not in loops)
        others += self.rest_of(node)[self.zone()].sum()
        return bool(sum(link.rate for link in loops) > SUPERBASIN.trapped * others)

    @property
    def is_full(self) -> bool:
        groups = sum(node is node.group[0] for node in self.nodes)
        return len(self.nodes) > MOST_NODES or groups > MOST_GROUPS

    def slots_of(self, atoms: ndarray, x: ndarray, rates: ndarray | None = None) -> ndarray:
        """An atom that is new here has had its present position and rate in all states so far."""
        if len(self._slots) < len(x):
            self._slots = np.pad(self._slots, (0, len(x) - len(self._slots)))
        if len(new := atoms[self._slots[atoms] == 0]):
            self._slots[new] = np.arange(len(self.atoms), len(self.atoms) + len(new)) + 1
            self.atoms = np.concatenate([self.atoms, new])
            self._first = np.concatenate([self._first, x[new]])
            self._way = np.concatenate([self._way, np.zeros((len(new), 3))])
            own = np.zeros(len(new)) if rates is None else rates[new]
            self._first_rates = np.concatenate([self._first_rates, own])
        return self._slots[atoms] - 1

    def zone(self) -> ndarray:
        """The slots whose ways out differ among the states of the present group."""
        if basin := self._basins.get(self.node.group[0]):
            return basin.zone
        inside = np.zeros(len(self.atoms), bool)
        for link in (link for node in self.node.group for link in node.inner_links()):
            inside[link.touched] = True
            inside[list(link.swap)] = True
        return np.flatnonzero(inside)

    def rest_of(self, node: Node) -> ndarray:
        if len(node.rest) < len(self.atoms):
            node.rest = np.concatenate([node.rest, self._first_rates[len(node.rest) :]])
        return node.rest

    def basin(self) -> Basin:
        """Of the present group."""
        group = self.node.group
        if group[0] not in self._basins:
            zone = self.zone()
            exits = np.array([self._exit_rate(node, zone) for node in group])
            self._basins[group[0]] = Basin(self.node, exits, self.lasting, zone)
        return self._basins[group[0]]

    def update(self, node: Node, rest: ndarray) -> None:
        """A superbasin may go on with a rate that is a little too high, as with any bound."""
        node.rest = rest
        if basin := self._basins.get(node.group[0]):
            old = basin.exits[basin.index[node]]
            if not 0.8 * old <= self._exit_rate(node, basin.zone) <= 1.001 * old:
                self.revise(node)

    def forget_others(self) -> None:
        """All but the present group."""
        group = self.node.group
        for node in group:
            for link in (each for each in node.links if each.target.group is not group):
                self.rest_of(node)[link.touched[0]] += link.rate
            node.links = node.inner_links()
        self.nodes, self._steps = list(group), [self.node]
        self._basins = {key: each for key, each in self._basins.items() if key is group[0]}

    def revise(self, node: Node) -> None:
        """Its rates have changed."""
        self._basins.pop(node.group[0], None)

    def go_along(self, swap: Swap, node: Node) -> None:
        """The walk does, while the method's atoms stay where they were placed."""
        self._lag, self.node = then(self._lag, swap), node

    def place(self, node: Node) -> tuple[Move, float]:
        """How the method's atoms get into a state of the present group, and the change in energy.
        The move is empty if they are there.
        """
        onward = {} if node is self.node else self.basin().between(self.node, node)
        swap, self._lag = then(self._lag, onward), undone(onward)
        change, way = node.energy - self.placed.energy, self._padded(node.way)
        if node is self.placed and not swap:
            return Move(self.atoms[:0], way[:0]), 0.0
        self._relabel(swap)
        vectors, self._way, self.placed = way - self._way, way, node
        sizes = lengths(vectors)
        order = np.argsort(-sizes, kind="stable")[: (sizes > 1e-5 * self.structure.spacing).sum()]
        return Move(self.atoms[order], vectors[order]), change

    def take(self, link: Link, move: Move, change: float, x: ndarray) -> bool:
        """Whether the hop is more than one inside a superbasin. It comes before the atoms move,
        all of which must have slots. A new link has its start for a target, until this finds it.
        """
        source, slots, was_trapped = self.node, self._slots[move.atoms] - 1, self.is_trapped
        self._add_hoppers(slots[: len(link.places) // 2], x)
        self._way[slots] += move.vectors
        is_revisit = link in source.links or self._link_up(link, source.energy + change)
        self._relabel(link.swap)
        self.placed = self.node = link.target
        if link.target.group is source.group:
            return not was_trapped
        self._steps = [*self._steps[-SUPERBASIN.trapped * MOST_GROUPS :], self.node]
        if is_revisit:
            self._merge(self._sure_return(link, source) or self._trap())
        return True

    def _link_up(self, link: Link, energy: float) -> bool:
        """Whether it leads to a known state."""
        source, net = self.node, self._way[self._hoppers].sum(0)
        if known := self._recognise(net, energy):
            link.target, link.swap = known
        else:
            link.target = Node(self._way.copy(), energy, net)
            self.nodes.append(link.target)
        source.links.append(link)
        if link.target.group is source.group:
            self.revise(source)
        else:
            self.update(source, source.rest)
        return known is not None

    def _exit_rate(self, node: Node, zone: ndarray) -> float:
        leaving = (link for link in node.links if link.target.group is not node.group)
        known = sum(link.rate for link in leaving if link.touched[0] in zone)
        return float(self.rest_of(node)[zone].sum() + known)

    def _recognise(self, net: ndarray, energy: float) -> tuple[Node, Swap] | None:
        near = [node for node in self.nodes if abs(node.energy - energy) < self.alike_energy]
        misses = lengths(np.reshape([node.net for node in near], (-1, 3)) - net)
        for k in np.flatnonzero(misses < 0.4 * self.structure.spacing).tolist():
            if (swap := self._swap_onto(near[k])) is not None:
                return near[k], swap
        return None

    def _swap_onto(self, node: Node) -> Swap | None:
        structure, slots = self.structure, self._hoppers
        tolerance = PLAIN.tolerance(structure)
        theirs = np.zeros((len(slots), 3))
        theirs[slots < len(node.way)] = node.way[slots[slots < len(node.way)]]
        astray = lengths(theirs - self._way[slots]) > tolerance
        if not astray.any():
            return {}
        if not structure.symmetric:
            return None
        slots, first = slots[astray], self._first[slots[astray]]
        apart = (first + self._way[slots])[:, None] - (first + theirs[astray])
        cells = np.rint(apart @ structure.inverse_cell) * structure.periodic
        own = structure.colours[self.atoms[slots]]
        fits = (lengths(apart - cells @ structure.cell) < tolerance) & (own[:, None] == own)
        if not (fits.sum(1) == 1).all():
            return None
        ends = fits.argmax(1)
        cells = cells[np.arange(len(slots)), ends].astype(int)
        if cells.sum(0).any():  # the defect has gone round the cell, which is migration
            return None
        rows = zip(slots.tolist(), slots[ends].tolist(), cells.tolist(), strict=True)
        return {slot: (end, a, b, c) for slot, end, (a, b, c) in rows}

    def _relabel(self, swap: Swap) -> None:
        if swap:
            slots, (ends, *cells) = list(swap), np.transpose(list(swap.values()))
            beyond = np.transpose(cells) @ self.structure.cell
            self._way[ends] = self._way[slots] + self._first[slots] - self._first[ends] - beyond
            self.atoms[ends] = self.atoms[slots]
            self._slots[self.atoms[ends]] = ends + 1

    def _add_hoppers(self, slots: ndarray, x: ndarray) -> None:
        for slot in slots.tolist():
            if slot not in self._hoppers:
                # Others may have moved it.
                self._first[slot] = x[self.atoms[slot]] - self._way[slot]
                self._hoppers = np.append(self._hoppers, slot)
                for node in self.nodes:
                    node.net = node.net + node.way[slot] if slot < len(node.way) else node.net

    def _padded(self, way: ndarray) -> ndarray:
        return np.concatenate([way, np.zeros((len(self.atoms) - len(way), 3))])

    def _sure_return(self, back: Link, source: Node) -> list[list[Node]]:
        """Two lone states need not flicker for long to show that they will."""
        home = back.target
        there = sum(link.rate for link in home.links if link.target is source)
        if len(home.group) > 1 or len(source.group) > 1 or not there:
            return []
        totals = [
            self.rest_of(node)[back.touched].sum() + sum(link.rate for link in node.links)
            for node in (home, source)
        ]
        is_sure = there / totals[0] * back.rate / totals[1] > SUPERBASIN.sure_return
        return [home.group, source.group] if is_sure else []

    def _trap(self) -> list[list[Node]]:
        """The groups of the latest steps, if those have been too many for a free walk."""
        groups: dict[int, list[Node]] = {}
        for steps, node in enumerate(reversed(self._steps), start=1):
            groups[id(node.group)] = node.group
            if steps >= SUPERBASIN.trapped * max(2, len(groups)):
                return [] if self._migrates(list(groups.values())) else list(groups.values())
            if SUPERBASIN.trapped * len(groups) > len(self._steps):
                break
        return []

    def _migrates(self, groups: list[list[Node]]) -> bool:
        """A walk along a line often lingers by luck, but its open ends are like its middle."""
        inside, zone = {id(group) for group in groups}, np.zeros(len(self.atoms), bool)
        for link in (link for group in groups for node in group for link in node.links):
            zone[link.touched] = True
        rows = []
        for group in groups:
            basin, flows = self._basins.get(group[0]), np.zeros(2)
            weights = basin.occupancy if basin else np.ones(len(group))
            for node, weight in zip(group, weights, strict=True):
                flows[0] += weight * self.rest_of(node)[zone].sum()
                for link in (each for each in node.links if each.target.group is not group):
                    flows[int(id(link.target.group) in inside)] += weight * link.rate
            rows.append((len(group), min(node.energy for node in group), flows[0] / flows.sum()))
        return any(
            size == other_size and abs(energy - other_energy) < 0.1 * self.alike_energy
            for size, energy, leak in rows
            if leak > 0.3
            for other_size, other_energy, other_leak in rows
            if other_leak < 0.1
        )

    def _merge(self, groups: list[list[Node]]) -> None:
        merged = [node for group in groups for node in group]
        if not 0 < len(merged) <= SUPERBASIN.most_states:
            return
        for node in merged:
            self.revise(node)
        for node in merged:
            node.group = merged
        steps = self._steps
        self._steps = [
            node for k, node in enumerate(steps) if not k or node.group is not steps[k - 1].group
        ]

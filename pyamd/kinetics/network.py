"""Follows the ways out from one kind of state to the next, and solves for D if they close."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Kind, Place
from pyamd.common.structure import Move, lengths
from pyamd.rates.passage import LongJumps
from pyamd.theory import transport

LEFT_OUT = 0.01  # the share of D's hops that may lead to unknown kinds, and of the time spent there
NOISE = 0.02  # of a hop, in bond lengths


@dataclass(eq=False)
class Edge:
    rate: float
    move: Move  # in its kind's frame
    end: Place | None
    energy_change: float
    note: Any = None
    long_jumps: LongJumps | None = None


@dataclass(frozen=True)
class Solution:
    tensor: ndarray  # of the summed displacement of all atoms
    kinds: int
    shares: list[tuple[Edge, float]]  # of its trace


def solve(
    first: Kind,
    edges_of: Callable[[Kind], Sequence[Edge]],
    end_of: Callable[[Kind, Edge], bool],
    most: int,
    kt: float,
) -> Solution | None:
    """None unless so many kinds form a closed set. `end_of` makes an edge's unknown end a kind,
    gives it to all edges that lead there, and says whether it could.
    """
    graph = {first: edges_of(first)}
    if first.state.structure.rotates:
        return None
    while len(graph) <= most:
        index = {kind: k for k, kind in enumerate(graph)}
        edges = [(kind, edge) for kind, own in graph.items() for edge in own if edge.rate > 0]
        inner = [
            (kind, edge, edge.end) for kind, edge in edges if edge.end and edge.end.kind in graph
        ]
        rates = np.zeros((len(graph),) * 2)
        for kind, edge, end in inner:
            rates[index[kind], index[end.kind]] += edge.rate
        weights = transport.equilibrium(rates)
        if np.isnan(weights).any():
            return None
        found = _solved(graph, inner, weights) if inner else None
        carrying = 2 * found.tensor.trace() / first.state.structure.spacing**2 if found else 0.0
        strays = [
            (weights[index[kind]] * _left_out(kind, edge, carrying, kt), kind, edge)
            for kind, edge in edges
            if not (edge.end and edge.end.kind in graph)
        ]
        if sum(share for share, _, _ in strays) <= LEFT_OUT:
            return found
        _, kind, edge = max(strays, key=lambda each: each[0])
        if len(graph) == most or not ((edge.end or end_of(kind, edge)) and edge.end):
            return None
        graph[edge.end.kind] = edges_of(edge.end.kind)
    return None


def _left_out(kind: Kind, edge: Edge, carrying: float, kt: float) -> float:
    """Its rate over that of the hops which carry D, or the time beyond it over that in the kind.
    However rare a way out is, what it sets free may wander over every site before it comes back.
    """
    sites = kind.state.structure.mobile.sum()
    beyond = sites * math.exp(min(-edge.energy_change / kt, 100))
    return np.fmax(edge.rate / max(carrying, 1e-100 * edge.rate), beyond)


def _solved(
    graph: dict[Kind, Sequence[Edge]], inner: list[tuple[Kind, Edge, Place]], weights: ndarray
) -> Solution:
    """The atoms that hop have relaxed toward a defect, so their sum falls short of its step. The
    defect's own step is exact, and the sum only tells how many atoms go with it.
    """
    index, structure = {kind: k for k, kind in enumerate(graph)}, inner[0][0].state.structure
    centres, spacing = {kind: _centre(kind, own) for kind, own in graph.items()}, structure.spacing
    ends = np.array([(index[kind], index[end.kind]) for kind, _, end in inner])
    turns = np.array([end.mapping.rotation for _, _, end in inner])
    flows = np.maximum(weights[ends[:, 0]] * [edge.rate for _, edge, _ in inner], 1e-300)
    sums, steps = np.zeros((2, len(inner), 3))
    for k, (kind, edge, end) in enumerate(inner):
        (atom, arm), (own, own_arm) = centres[end.kind], centres[kind]
        there = edge.move.applied_to(kind.state.x)[end.mapping.partner[atom]] + arm @ turns[k]
        steps[k] = structure.shortest(there - kind.state.x[own] - own_arm)
        sums[k] = edge.move.main_part(spacing).vectors.sum(0)
    symmetries = [np.array([each.rotation for each in kind.symmetries]) for kind in graph]
    hops, steps = (
        transport.effective_hops(ends, turns, flows, each, NOISE * spacing, symmetries)
        for each in (sums, steps)
    )
    if (size := flows @ (steps**2).sum(1)) > 0:
        count = flows @ (steps * hops).sum(1) / size
        hops = round(count) * steps if abs(count - round(count)) < 0.3 < abs(count) else hops
    parts = flows * (hops**2).sum(1)
    shares = [
        (edge, part / (parts.sum() or 1)) for (_, edge, _), part in zip(inner, parts, strict=True)
    ]
    rows = [(flows, hops)]
    for flow, (_, edge, _) in zip(flows, inner, strict=True):
        if jumps := edge.long_jumps:  # each takes the place of a plain passage
            flow, count = flow * jumps.completion * jumps.chance, len(jumps.further)
            rows.append((np.full(count, flow / count), jumps.shift + jumps.further))
            rows.append((np.array([-flow]), jumps.shift[None]))
    flows, hops = map(np.concatenate, zip(*rows, strict=True))
    return Solution(transport.diffusion_tensor(flows, hops, turns), len(graph), shares)


def _centre(kind: Kind, edges: Sequence[Edge]) -> tuple[int, ndarray]:
    """Of the defect, as an atom and a vector from it."""
    x, structure = kind.state.x, kind.state.structure
    atom = int(max(edges, key=lambda edge: edge.rate).move.atoms[0])
    middles = np.array([x[edge.move.atoms[0]] + edge.move.vectors[0] / 2 for edge in edges])
    rates, arms = np.array([edge.rate for edge in edges]), structure.shortest(middles - x[atom])
    return atom, np.average(arms, 0, rates * (lengths(arms) < 3 * structure.spacing))

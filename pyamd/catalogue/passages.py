"""Follows a way out to the next state that lasts, and sets the stage for sampling its rate.

A ledge is a minimum with a way down over a barrier of a few kT. It is no state, but a part of the
passage, whose whole correction goes to the template that leads onto it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.linalg import expm

from pyamd.catalogue.rate_table import Candidate
from pyamd.catalogue.service import Exits
from pyamd.catalogue.templates import Template
from pyamd.common.options import MdOptions
from pyamd.common.parameters import SAMPLING
from pyamd.common.structure import Move, State, Structure, lengths
from pyamd.engine.dynamics import Planes
from pyamd.rates.passage import Passage, Side, duration
from pyamd.rates.umbrella import Ascent
from pyamd.saddles.active_volume import ActiveVolume
from pyamd.systems.probing import shortest_period


@dataclass(frozen=True, eq=False)
class Way:
    """Out of a minimum on the route. Its moves are displacements of the active volume's atoms."""

    candidate: Candidate
    rate: float
    barrier: float
    energy_change: float
    saddle: ndarray
    end: ndarray


@dataclass(eq=False)
class Minimum:
    x: ndarray
    energy: float  # above the route's first
    ways: list[Way]  # but for the two that belong to the route
    back: Way | None = None
    onward: Way | None = None
    normal: ndarray | None = None  # across the onward way's saddle, along its unstable mode


def passage_from(
    exits: Exits, template: Template, atom: int, rotation: ndarray, md: MdOptions
) -> Passage | None:
    """None if the hop leads to no other state that lasts. The exits are used up."""
    own = [each for each in exits.table.of(atom) if each.template is template]
    first = min(own, key=lambda each: np.abs(each.rotation - rotation).sum(), default=None)
    if first is None or not exits.refiner.work_out(first):
        return None
    tracer = _Tracer(exits, exits.current.volume(exits.refiner.middle(first)), md)
    route = tracer.route(first)
    return tracer.passage(route) if route else None


class _Tracer:
    def __init__(self, exits: Exits, volume: ActiveVolume, md: MdOptions) -> None:
        self.exits, self.volume, self.md = exits, volume, md
        self.kt, self.structure = exits.table.kt, volume.structure

    def route(self, candidate: Candidate) -> list[Minimum] | None:
        exits, route = self.exits, [Minimum(self.volume.home.x, 0.0, self._ways(candidate))]
        if self._is_ledge(route[0]):
            candidate.template.leaves_ledge = True
            return None
        if candidate.barrier < SAMPLING.ledge * self.kt:
            return None
        while len(route) <= SAMPLING.most_legs:
            here = route[-1]
            if not (
                exits.refiner.work_out(candidate) and (mode := exits.refiner.crossing(candidate))
            ):
                return None
            here.ways = [each for each in here.ways if each.candidate is not candidate]
            here.onward = way = self._way(candidate)
            here.normal, movers = self._in_volume(mode), exits.as_known(candidate).end
            exits.refiner.take(candidate)
            there = Minimum(here.x + way.end, here.energy + way.energy_change, self._ways(movers))
            if not (returns := [each for each in there.ways if self._undoes(each, way)]):
                return None
            back = min(returns, key=lambda each: np.abs(each.saddle - way.saddle + way.end).max())
            if not exits.refiner.work_out(back.candidate):
                return None
            there.ways.remove(back)
            there.back = self._way(back.candidate)
            route.append(there)
            if not self._is_ledge(there):
                return route
            for each in (*there.ways, there.back):
                each.candidate.template.leaves_ledge = True
            if not (onward := [each for each in there.ways if each not in returns]):
                return None
            candidate = max(onward, key=lambda each: each.rate).candidate
        return None

    def passage(self, route: list[Minimum]) -> Passage | None:
        legs = [(each, each.onward) for each in route if each.onward]
        top = int(np.argmax([here.energy + way.barrier for here, way in legs]))
        points = [x for here, way in legs for x in (here.x, here.x + way.saddle)] + [route[-1].x]
        saddle = points[2 * top + 1]
        if (normal := self._normal(route[top].normal, np.array(points), 2 * top + 1)) is None:
            return None
        transmission = self._transmission(route, top, normal, saddle)
        height = route[top].energy + legs[top][1].barrier
        halves = [(route[: top + 1], points[: 2 * top + 2], normal, "onward", "back")]
        if (back := route[-1].back) and back.candidate.template is not legs[0][
            1
        ].candidate.template:
            halves.append((route[:top:-1], points[: 2 * top : -1], -normal, "back", "onward"))
        sides = []
        for minima, climb, outward, up, down in halves:
            first = getattr(minima[0], up)
            rate = first.rate / first.candidate.template.factor
            rate *= math.prod(getattr(e, up).rate / getattr(e, down).rate for e in minima[1:])
            barrier = height - minima[0].energy
            rate *= transmission * math.exp(-self._excess(climb, barrier) / self.kt)
            state = State(self.structure, climb[0], 0.0)
            ascent = Ascent(state, np.array(climb), barrier, self._planes(minima, climb, outward))
            place = first.candidate.template.number, first.candidate.rotation
            sides.append(Side(*place, ascent, rate))
        if not all(side.harmonic_rate > 0 for side in sides):
            return None
        others = [e.x + way.saddle for e in route[top : top + 2] for way in self._rivals(e, points)]
        jumper = int(lengths(legs[0][1].end).argmax()) if len(legs) == 1 else None
        return Passage(sides, route[-1].x, others, jumper, self._timestep(sides))

    def _ways(self, near: Candidate | Move) -> list[Way]:
        """Of the atoms around those that a hop moves, in the state that is in place."""
        exits, current = self.exits, self.exits.current
        move = near if isinstance(near, Move) else exits.as_known(near).end
        for _ in exits.searcher.explore(insist=False):
            pass
        places = current.x[move.main_part(current.spacing).atoms]
        atoms = current.surroundings.near(places, SAMPLING.reach * current.spacing)[0]
        candidates = exits.candidates(math.inf, atoms[current.structure.mobile[atoms]].tolist())
        exits.refiner.find_barriers(candidates)
        for each in candidates:
            if each.exists and each.rate * duration(self.md) > SAMPLING.negligible:
                exits.transition(each)
        return [self._way(each) for each in candidates if each.exists]

    def _way(self, candidate: Candidate) -> Way:
        path = self.exits.as_known(candidate)
        moves = self._in_volume(path.saddle), self._in_volume(path.end)
        return Way(candidate, candidate.rate, path.barrier, path.energy_change, *moves)

    def _in_volume(self, move: Move) -> ndarray:
        whole = move.applied_to(np.zeros(self.exits.current.x.shape))
        return whole[self.volume.region.atoms] * self.structure.free

    def _undoes(self, way: Way, other: Way) -> bool:
        return bool(lengths(way.end + other.end).max() < 0.4 * lengths(other.end).max())

    def _is_ledge(self, minimum: Minimum) -> bool:
        return any(
            way and way.barrier < SAMPLING.ledge * self.kt and way.energy_change < -self.kt
            for way in (*minimum.ways, minimum.back)
        )

    def _normal(self, mode: ndarray | None, points: ndarray, top: int) -> ndarray | None:
        """The unstable mode has the fewest recrossings, but the route must climb along it."""
        chord = _main_part(points[-1] - points[0], self.structure) * self.structure.masses[:, None]
        for guess in (mode, chord):
            if guess is not None and guess.any():
                normal = _without_rigid_motion(guess, points[0], self.structure)
                heights = np.einsum("pij,ij->p", points, normal)
                alignment = np.vdot(normal, chord) / np.linalg.norm(chord)
                if (np.diff(heights) > 0).all() and alignment > SAMPLING.alignment:
                    return normal
        return None

    def _transmission(
        self, route: list[Minimum], top: int, normal: ndarray, saddle: ndarray
    ) -> float:
        """What the walk's own rates make of a crossing, in the time of a trajectory. The last two
        states of its Markov chain stand for all others behind the plane and beyond it.
        """
        rates = np.zeros((len(route) + 2,) * 2)
        for place, here in enumerate(route):
            for way, target in ((here.back, place - 1), (here.onward, place + 1)):
                rates[place, target] += way.rate if way else 0.0
            for way in here.ways:
                rates[place, int(np.vdot(normal, here.x + way.end - saddle) > 0) - 2] += way.rate
        chances = expm((rates - np.diag(rates.sum(1))) * duration(self.md))
        beyond = chances[:, top + 1 : len(route)].sum(1) + chances[:, -1]
        return float(beyond[top + 1] - beyond[top])

    def _excess(self, climb: list[ndarray], barrier: float) -> float:
        """What the frozen shell adds to the barrier, which is no effect of temperature."""
        volume, pool = self.volume, self.exits.current.pool
        if not self.exits.current.is_divided:
            return 0.0
        bottom, top = (volume.move_to(x) for x in (climb[0], climb[-1]))
        saddle = pool.run(volume.refine, top, None, math.inf)
        end = None if climb[0] is volume.home.x else pool.run(volume.relaxed, bottom)
        return (
            (saddle.barrier if saddle else math.nan) - (end.energy_change if end else 0) - barrier
        )

    def _rivals(self, minimum: Minimum, points: list[ndarray]) -> list[Way]:
        """Its other ways out that move some of the same atoms."""
        movers = _main_part(points[-1] - points[0], self.structure).any(1)
        return [e for e in minimum.ways if _main_part(e.end, self.structure)[movers].any()]

    def _planes(self, minima: list[Minimum], climb: list[ndarray], normal: ndarray) -> Planes:
        """Walls across the saddles of the rivals, and tubes for all else that atoms might do."""
        structure, home = self.structure, climb[0]
        rigid = structure.rigid_modes(home, structure.masses).reshape(-1, *home.shape)
        normals = [normal, *rigid]
        offsets = [np.vdot(normal, climb[-1]), *(np.vdot(each, home) for each in rigid)]
        for here in minima:
            for way in self._rivals(here, climb):
                wall = _main_part(way.end, structure)
                wall /= np.linalg.norm(wall)
                offset = np.vdot(wall, here.x + way.saddle)
                clearance = offset - max(np.vdot(wall, x) for x in climb)
                if clearance > SAMPLING.clearance * abs(np.vdot(wall, way.saddle)):
                    normals.append(wall)
                    offsets.append(offset)
        return Planes(
            np.array(normals),
            np.array(offsets),
            rigid_modes=len(rigid),
            lines=np.array([home, climb[-1]]),
            tube_radius=SAMPLING.tube * structure.spacing,
        )

    def _timestep(self, sides: list[Side]) -> float:
        """As long as the fastest vibration allows, which may be that of a window's spring."""
        surface, pool = self.volume.surface, self.exits.current.pool

        def period(x: ndarray) -> float:
            surface.use(self.structure, x)
            return shortest_period(surface, x, surface.evaluate(x)[1], 15)

        periods = [pool.run(period, each.ascent.route[end]) for each in sides for end in (0, -1)]
        squares = (e.ascent.spring(self.kt) * e.ascent.mobility for e in sides)
        periods += [2 * math.pi * math.sqrt(surface.model.units.mvv2e / each) for each in squares]
        return min(min(periods) / SAMPLING.steps_in_a_period, SAMPLING.longer * self.md.timestep)


def _main_part(way: ndarray, structure: Structure) -> ndarray:
    return Move.of(way, structure.spacing).main_part(structure.spacing).applied_to(0 * way)


def _without_rigid_motion(normal: ndarray, x: ndarray, structure: Structure) -> ndarray:
    """A unit normal whose height stays the same if all atoms drift or turn together."""
    motions, momenta = structure.rigid_modes(x), structure.rigid_modes(x, structure.masses)
    flat = normal.ravel()
    flat = flat - np.linalg.solve(motions @ momenta.T, motions @ flat) @ momenta
    return flat.reshape(x.shape) / np.linalg.norm(flat)

"""From a template in one place to the planes and walls that the sampling of its rate needs."""

import math

import numpy as np
from numpy import ndarray
from scipy.linalg import expm

from pyamd.catalogue.routes import Leg, RouteFinder
from pyamd.catalogue.service import Exits
from pyamd.catalogue.templates import Template
from pyamd.common.options import MdOptions
from pyamd.common.parameters import SAMPLING
from pyamd.common.structure import State, Structure, lengths
from pyamd.engine.dynamics import Planes
from pyamd.rates.passage import Passage, Side, duration
from pyamd.rates.umbrella import Ascent
from pyamd.saddles.active_volume import ActiveVolume
from pyamd.states import regions
from pyamd.systems.probing import shortest_period


def passage_from(
    exits: Exits, template: Template, atom: int, rotation: ndarray, md: MdOptions
) -> Passage | None:
    """None if the hop leads to no other state that lasts. The exits are used up."""
    own = [each for each in exits.table.of(atom) if each.template is template]
    first = min(own, key=lambda each: np.abs(each.rotation - rotation).sum(), default=None)
    if first is None or not exits.refiner.work_out(first):
        return None
    volume = exits.current.volume(exits.refiner.middle(first))
    if not (legs := RouteFinder(exits, volume, duration(md)).follow(first)):
        return None
    hop = np.sum([leg.forth.hop for leg in legs], 0)
    if (plane := _plane(legs, hop, volume.structure, duration(md))) is None:
        return None
    top, normal, transmission = plane
    frame = _frame_atoms(hop, volume.structure)
    sides = [_side(exits, volume, legs, top, normal, frame, transmission)]
    # Where saddles lie side by side, the two states may share out the ridge differently.
    is_single = not any(way.ends_like(legs[top].forth) for way in legs[top].start.others)
    if is_single and legs[top] is legs[-1] and legs[-1].back.candidate.template is not template:
        returning = [leg.reversed() for leg in reversed(legs)]
        sides.append(_side(exits, volume, returning, 0, -normal, frame, transmission))
    if not all(side.harmonic_rate > 0 for side in sides):
        return None
    rivals = _rival_saddles(legs[top])
    minima = [legs[0].start.x, *(leg.end.x for leg in legs)]
    minima += [
        e.start.x + way.end
        for e in legs[1:]
        for way in e.start.others
        if way.shares_atoms_with(hop)
    ]
    leeway, timestep = _leeway(volume.home, hop), _timestep(exits, volume, sides, md)
    return Passage(sides, minima, rivals, frame, leeway, timestep)


def _plane(
    legs: list[Leg], hop: ndarray, structure: Structure, time: float
) -> tuple[int, ndarray, float] | None:
    """The leg that it cuts, its normal, and its transmission by the walk's rates. It comes as early
    as it can, since windows that must pass another saddle on their way to it mix badly.
    """
    highest = int(np.argmax([leg.height for leg in legs]))
    for top in range(highest + 1):
        if (normal := _normal(legs, top, hop, structure)) is not None:
            transmission = _transmission(legs, top, normal, time)
            if top == highest or transmission > SAMPLING.transmission:
                return top, normal, transmission
    return None


def _rival_saddles(leg: Leg) -> list[ndarray]:
    """Of the same atoms' other ways out of both ends. One between the two counts only once."""
    onward = [way for way in leg.end.others if not way.ends_like(leg.back)]
    ways = [(leg.start, way) for way in leg.start.others] + [(leg.end, way) for way in onward]
    return [here.x + way.saddle for here, way in ways if way.shares_atoms_with(leg.forth.hop)]


def _leeway(state: State, hop: ndarray) -> ndarray:
    """Far atoms have no limit, as their hops are their own."""
    structure, movers = state.structure, hop.any(1)
    distances = regions.distance_to(structure, state.x, state.x[movers] + hop[movers] / 2)
    leeway = np.where(distances < SAMPLING.followers * structure.spacing, structure.spacing, np.inf)
    leeway[movers] = min(lengths(hop).max(), structure.spacing)
    return SAMPLING.overshoot * leeway


def _points(legs: list[Leg]) -> ndarray:
    """The minima and saddles, up to the last saddle."""
    return np.array([x for leg in legs for x in (leg.start.x, leg.saddle)])


def _frame_atoms(hop: ndarray, structure: Structure) -> ndarray:
    """Those that drift and turning are measured on. If the hop's own atoms counted, a small body
    could turn against them, and carry them past the walls.
    """
    still = structure.mobile & ~hop.any(1)
    return still if still.sum() > 3 else structure.mobile


def _normal(legs: list[Leg], top: int, hop: ndarray, structure: Structure) -> ndarray | None:
    """The unstable mode has the fewest recrossings, but the route must climb along it."""
    points, chord = np.array([*_points(legs), legs[-1].end.x]), hop * structure.masses[:, None]
    motions = structure.rigid_modes(saddle := legs[top].saddle)
    momenta = structure.rigid_modes(saddle, structure.masses * _frame_atoms(hop, structure))
    for guess in (legs[top].mode, chord) if chord.any() else ():
        # Its height must stay the same if all atoms drift or turn together.
        rigid = np.linalg.pinv(motions @ momenta.T) @ motions @ guess.ravel() @ momenta
        normal = guess - rigid.reshape(guess.shape)
        normal /= np.linalg.norm(normal)
        heights = np.einsum("pij,ij->p", points, normal)
        ways = (leg.forth.hop * structure.masses[:, None] for leg in legs[: top + 1])
        alignment = min(np.vdot(normal, way) / (np.linalg.norm(way) or 1) for way in ways)
        if (np.diff(heights) > 0).all() and alignment > SAMPLING.alignment:
            return normal
    return None


def _transmission(legs: list[Leg], top: int, normal: ndarray, time: float) -> float:
    """What the walk's own rates make of a crossing, in the time of a trajectory. The last two
    states of its Markov chain stand for all others behind the plane and beyond it.
    """
    minima = [legs[0].start, *(leg.end for leg in legs)]
    rates = np.zeros((len(minima) + 2,) * 2)
    for place, leg in enumerate(legs):
        rates[place, place + 1], rates[place + 1, place] = leg.forth.rate, leg.back.rate
    for place, here in enumerate(minima):
        for way in here.others:
            is_beyond = np.vdot(normal, here.x + way.end - legs[top].saddle) > 0
            rates[place, -1 if is_beyond else -2] += way.rate
    chances = expm((rates - np.diag(rates.sum(1))) * time)
    beyond = chances[:, top + 1 : len(minima)].sum(1) + chances[:, -1]
    return float(beyond[top + 1] - beyond[top])


def _side(
    exits: Exits,
    volume: ActiveVolume,
    legs: list[Leg],
    top: int,
    normal: ndarray,
    frame: ndarray,
    transmission: float,
) -> Side:
    """The ledges before the plane are in equilibrium with its state."""
    first, climb, kt = legs[0].forth, legs[: top + 1], exits.table.kt
    template, barrier = first.candidate.template, legs[top].height - legs[0].start.energy
    flux = math.prod(e.forth.rate for e in climb) / math.prod(e.back.rate for e in climb[:-1])
    rate, points = flux * transmission / template.factor, _points(climb)
    if exits.current.is_divided:  # what the frozen shell adds is no effect of temperature
        rate *= math.exp((barrier - exits.current.pool.run(_barrier_within, volume, points)) / kt)
    planes = _planes(climb, normal, frame, volume.structure, kt)
    ascent = Ascent(State(volume.structure, points[0], 0.0), points, barrier, planes)
    completion, shift = (
        flux * transmission / first.rate,
        np.sum([e.forth.hop for e in legs], (0, 1)),
    )
    place = template.number, first.barrier, first.prefactor, first.candidate.rotation
    return Side(*place, ascent, rate, completion, shift)


def _barrier_within(volume: ActiveVolume, points: ndarray) -> float:
    saddle = volume.refine(volume.move_to(points[-1]), None, math.inf)
    start = volume.relaxed(volume.move_to(points[0]))
    return (saddle.barrier if saddle else math.nan) - (start.energy_change if start else 0.0)


def _planes(
    climb: list[Leg], normal: ndarray, frame: ndarray, structure: Structure, kt: float
) -> Planes:
    """Walls across the saddles of the other ways out, and tubes for all else that atoms may do."""
    points = _points(climb)
    rigid = structure.rigid_modes(points[0], structure.masses * frame).reshape(-1, *normal.shape)
    normals = [normal, *rigid]
    offsets = [np.vdot(normal, points[-1]), *(np.vdot(each, points[0]) for each in rigid)]
    for leg, way in ((e, own) for e in climb for own in e.start.others if own.hop.any()):
        wall = way.hop / np.linalg.norm(way.hop)
        offset = np.vdot(wall, leg.start.x + way.saddle)
        clearance = offset - max(np.vdot(wall, x) for x in points)
        matters = way.barrier < SAMPLING.walled * kt or way.shares_atoms_with(leg.forth.hop)
        matters = matters and not way.ends_like(leg.forth)
        if matters and clearance > SAMPLING.clearance * abs(np.vdot(wall, way.saddle)):
            normals.append(wall)
            offsets.append(offset)
    return Planes(
        np.array(normals),
        np.array(offsets),
        rigid_modes=len(rigid),
        lines=points[[0, -1]],
        tube_radius=SAMPLING.tube * structure.spacing,
    )


def _timestep(exits: Exits, volume: ActiveVolume, sides: list[Side], md: MdOptions) -> float:
    """As long as the fastest vibration allows, which may be that of a window's spring."""
    surface, ascents = volume.surface, [side.ascent for side in sides]

    def period(x: ndarray) -> float:
        surface.use(volume.structure, x)
        return shortest_period(surface, x, surface.evaluate(x)[1], 15)

    periods = exits.current.pool.map(period, [(e.route[end],) for e in ascents for end in (0, -1)])
    squares = (each.spring(exits.table.kt) * each.mobility for each in ascents)
    periods += [2 * math.pi * math.sqrt(surface.model.units.mvv2e / each) for each in squares]
    return min(min(periods) / SAMPLING.steps_in_a_period, SAMPLING.longer * md.timestep)

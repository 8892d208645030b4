"""Saddles, their two ends and their prefactors, in a relaxed patch of a system.

Moves come and go with the indices of the whole system.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, State, lengths
from pyamd.engine.plugin import LammpsError
from pyamd.engine.surface import Surface
from pyamd.saddles.local_modes import Block, Pass, Rows
from pyamd.saddles.refine import first_order_saddle
from pyamd.states import regions
from pyamd.states.curvature import lowest_mode
from pyamd.states.quench import Quencher
from pyamd.states.regions import Region

# In the Hessian. Without a fast EAM style each costs three force calls.
ATOMS_IF_CHEAP, ATOMS_OTHERWISE = 130, 80
MOST_ATOMS = 400
ATOMS_IF_COSTLY, MOST_IF_COSTLY = 24, 130
SMALLEST_MOVE = 2e-5  # in bond lengths
GIVING_WAY = 1.5  # how much softer a bond is once the other atoms relax
HISTORY = 8  # of Anderson's mixing


@dataclass(frozen=True)
class Top:
    """A saddle, seen from the minimum."""

    move: Move
    barrier: float


@dataclass(frozen=True)
class End:
    """The minimum beyond a saddle."""

    move: Move
    energy_change: float


@dataclass(frozen=True)
class Compliance:
    """The inverse Hessian of some atoms at a saddle like the one that is sought."""

    atoms: ndarray  # -1 where this place has none
    rotation: ndarray  # from the matrix's frame
    matrix: ndarray


Search = Callable[["Patch", Move, float], Top | None]


class Patch:
    def __init__(self, surface: Surface, region: Region, x: ndarray, energy: float) -> None:
        """`x` and `energy` are those of the region's minimum."""
        self.surface = surface
        self.region = region
        self.structure = region.structure
        self.home = State(region.structure, x, energy)
        self.quencher = Quencher(surface)
        self._modes: dict[int, tuple[Top, Block, Pass | None]] = {}
        self._rows = Rows() if surface.model.is_costly else None

    @timed("saddle searches")
    def search(self, push: Move, ceiling: float) -> Top | None:
        """From the minimum. The ceiling is that of the barrier."""
        direction = self._enter(push)
        for mode in self.structure.rigid_modes(self.home.x).reshape(-1, *direction.shape):
            direction -= np.vdot(mode, direction) * mode
        if not direction.any():
            return None
        return self._follow(self.home.x, direction, self._headroom(ceiling), True)

    @timed("saddle searches")
    def search_near(self, guess: Move, ceiling: float) -> Top | None:
        """From a rough guess at a saddle, which is first relaxed across its way."""
        way = self._enter(guess)
        if not way.any():
            return None
        normal = way * (lengths(way) > 0.3 * lengths(way).max())[:, None]
        normal /= np.linalg.norm(normal)
        try:
            x = self.surface.minimise(
                self.home.x + way, across=normal, calls=8, tolerance=self.surface.tolerance(100)
            )[0]
        except LammpsError:  # an atom has left the box
            return None
        return self._follow(x, normal, self._headroom(ceiling), False)

    @timed("reuse of saddles")
    def converge(self, guess: Move, compliance: Compliance | None, ceiling: float) -> Top | None:
        """The stationary point near a guess. It need not be a saddle, or belong to this minimum."""
        start = self.home.x + self._enter(guess)
        if compliance and (found := self._newton(start, compliance)):
            strayed = lengths(found[0] - start).max() > 0.25 * self.structure.spacing
            if not strayed and (top := self._top(*found)):
                return top
        return self._follow(start, self._leading(guess), ceiling, False)

    @timed("prefactors")
    def compliance_at(self, top: Top) -> tuple[ndarray, ndarray]:
        """The atoms around a saddle, and the inverse of their Hessian."""
        x = self.home.x + self._enter(top.move)
        block = self._block(top, x)
        matrix = np.zeros((len(block.free),) * 2, np.float32)
        try:
            inverse = np.linalg.inv(hessian := block.hessian(x))
        except np.linalg.LinAlgError:  # as where an atom has desorbed, and feels nothing
            inverse = np.linalg.pinv(hessian, hermitian=True)
        matrix[np.ix_(block.free, block.free)] = inverse
        return self.region.atoms[block.atoms], matrix

    @timed("prefactors")
    def prefactor(self, top: Top, end: End | None = None) -> float:
        """Over the saddle from this minimum, or back from the end. The same atoms serve both ways,
        so the two rates are in balance. NaN unless exactly one mode is unstable.
        """
        block, saddle = self._pass(top)
        x = self.home.x + self._enter(end.move) if end else self.home.x
        return block.prefactor(block.at_minimum(x), saddle) if saddle else math.nan

    @timed("prefactors")
    def fuller_prefactor(self, top: Top, usual: float) -> float:
        """With as many atoms in the Hessian as is ever done."""
        x, (few, saddle) = self.home.x + self._enter(top.move), self._pass(top)
        many = self._block(top, x, MOST_ATOMS)
        if few.careful or len(many.atoms) == len(few.atoms) or saddle is None:
            return usual
        saddle = many.at_saddle(x, saddle.mode)
        return many.prefactor(many.at_minimum(self.home.x), saddle) if saddle else math.nan

    @timed("prefactors")
    def anharmonicity(self, top: Top, kt: float) -> float:
        """Roughly the logarithm of the true rate over the harmonic one."""
        x = self.home.x + self._enter(top.move)
        block = self._block(top, x)
        try:
            return block.softness(x, kt, 1) - block.softness(self.home.x, kt, 0)
        except LammpsError:  # an atom has left the box
            return 0.0

    def crossing(self, top: Top) -> Move | None:
        """The unit normal of the mass-weighted plane through the saddle, pointing outward."""
        if (saddle := self._pass(top)[1]) is None:
            return None
        normal = saddle.mode * self.structure.masses[:, None]
        normal *= np.sign(np.vdot(normal, self._enter(top.move))) / np.linalg.norm(normal)
        return Move(self.region.atoms, normal)

    @timed("minimisation")
    def end_of(self, top: Top) -> End | None:
        """None unless one side of the saddle leads here, and the other elsewhere."""
        x, home = self.home.x + self._enter(top.move), self.home
        saddle = self._modes[id(top)][2] if id(top) in self._modes else None
        mode = saddle.mode if saddle else lowest_mode(self.surface, x, self._leading(top.move))[1]
        # From a saddle so near, both sides would pass for home at once.
        is_near = lengths(top.move.vectors[0]) < 2 * self.quencher.definition.tolerance(
            self.structure
        )
        push, known = 0.04 * self.structure.spacing * mode, None if is_near else home
        try:
            sides = [
                self.quencher.quench(self.structure, x + sign * push, known) for sign in (-1, 1)
            ]
        except LammpsError:
            return None
        others = [side for side in sides if side and not self.quencher.definition.same(home, side)]
        if len(others) != 1 or None in sides:
            return None
        change = self.surface.rise([home.x, x, others[0].x], others[0].energy - home.energy)
        return End(self.move_to(others[0].x), change)

    @timed("saddle searches")
    def ascent(self, top: Move, pair: ndarray) -> ndarray:
        """Strains of a bond up to that at a saddle, and the least energy that each costs."""
        home, way, (first, second) = self.home.x, self._enter(top), self._places(pair)
        rest = self.structure.shortest(home[second] - home[first])

        def bond(x: ndarray) -> ndarray:
            return rest + (x - home)[second] - (x - home)[first]

        points, tolerance = [(0.0, 0.0)], self.surface.tolerance(100)
        for share in (0.25, 0.45, 0.62, 0.78, 0.92):
            x, normal = home + share * way, np.zeros(home.shape)
            normal[[first, second]] = np.outer([-1, 1], bond(x))
            normal *= self.structure.free
            normal /= np.linalg.norm(normal)
            relaxed, energy, _ = self.surface.minimise(
                x, across=normal, calls=25, tolerance=tolerance
            )
            if lengths(relaxed - x).max() > 0.3 * self.structure.spacing:  # it has slipped away
                relaxed, energy = x, self.surface.evaluate(x)[0]
            points.append(
                (abs(lengths(bond(relaxed)) / lengths(rest) - 1), self._rise(relaxed, energy))
            )
        return np.transpose(points)

    def slack(self, top: Move, pair: ndarray) -> float:
        """Roughly the variance of a bond's length on the ridge beside a saddle, over kT."""
        home, (first, second) = self.home.x, self._places(pair)
        x, across, stretch = home + self._enter(top), self._leading(top), np.zeros(home.shape)
        bond = self.structure.shortest(x[second] - x[first])
        stretch[[first, second]] = np.outer([-1, 1], bond / lengths(bond))
        stretch *= self.structure.free
        stretch -= np.vdot(stretch, across) / np.vdot(across, across) * across
        if (size := float(np.linalg.norm(stretch))) < 1e-3:
            return 0.0
        step = 0.02 * self.structure.spacing * stretch / size
        low, high = (self.surface.evaluate(x + sign * step)[1] for sign in (-1, 1))
        curvature = float(np.vdot(low - high, step) / (2 * np.vdot(step, step)))
        return GIVING_WAY * size**2 / curvature if curvature > 0 else math.inf

    def stiffness(self) -> float:
        """Of a typical atom, along any axis."""
        x, structure = self.home.x, self.structure
        self.surface.use(structure, x)
        shake = np.random.default_rng(0).normal(0, self.surface.difference_step(1e-3), x.shape)
        shake *= structure.free
        return float(-np.vdot(self.surface.evaluate(x + shake)[1], shake) / np.vdot(shake, shake))

    def can_move(self, atoms: ndarray) -> bool:
        places = self._places(atoms)
        return bool(((places >= 0) & self.structure.mobile[places]).all())

    def move_to(self, x: ndarray) -> Move:
        """Drift and turning are measured on the atoms that hardly move, so far ones stay put."""
        structure, way = self.structure, x - self.home.x
        if structure.symmetric and not structure.anchored:
            distance = lengths(structure.displacement(self.home.x, x))
            rank = int(0.7 * (len(distance) - 1))
            still = distance <= np.partition(distance, rank)[rank]
            way = structure.displacement(self.home.x, x, still if still.sum() > 5 else None)
        distance = lengths(way)
        atoms = np.argsort(-distance, kind="stable")
        atoms = atoms[: max(1, (distance > SMALLEST_MOVE * structure.spacing).sum())]
        return Move(self.region.atoms[atoms], way[atoms])

    def _enter(self, move: Move) -> ndarray:
        """The move's displacement here, with the surface ready for it."""
        self.surface.use(self.structure, self.home.x)
        way, places = np.zeros(self.home.x.shape), self._places(move.atoms)
        way[places[places >= 0]] = move.vectors[places >= 0]
        return way * self.structure.free

    def _places(self, atoms: ndarray) -> ndarray:
        own = self.region.atoms
        places = np.minimum(np.searchsorted(own, atoms), len(own) - 1)
        return np.where(own[places] == atoms, places, -1)

    def _leading(self, move: Move) -> ndarray:
        """Near the unstable mode: the atoms that go furthest, without those that give way."""
        way = self._enter(move)
        return way * lengths(way)[:, None] ** 2

    def _top(self, x: ndarray, energy: float) -> Top | None:
        move, barrier = self.move_to(x), self._rise(x, energy)
        is_away = lengths(move.vectors[0]) > 0.005 * self.structure.spacing
        return Top(move, barrier) if is_away and barrier > 0 else None

    def _rise(self, x: ndarray, energy: float) -> float:
        return self.surface.rise([self.home.x, x], energy - self.home.energy)

    def _headroom(self, ceiling: float) -> float:
        """A search passes above its saddle."""
        return 1.25 * ceiling + 0.2 * self.surface.model.units.typical_energy

    def _follow(self, x: ndarray, direction: ndarray, ceiling: float, push: bool) -> Top | None:
        try:
            found = self.surface.search(x, direction, self.home.energy + ceiling, push=push)
        except LammpsError:  # an atom has left the box
            return None
        return self._top(*found) if found else None

    def _newton(self, x: ndarray, compliance: Compliance) -> tuple[ndarray, float] | None:
        """The compliance has one negative eigenvalue, so its steps climb with no search for a mode.
        Anderson's mixing makes up for what it lacks.
        """
        places, turn, matrix = (
            self._places(compliance.atoms),
            compliance.rotation,
            compliance.matrix,
        )
        present, spacing = places >= 0, self.structure.spacing
        elsewhere = 0.8 * float(np.median(np.abs(matrix.diagonal())))
        free, inside = self.structure.free.astype(float), places[present]
        mobile = slice(None) if self.structure.mobile.all() else self.structure.mobile
        changes, mixes = np.zeros((2, HISTORY, x[mobile].size))  # of the step, and of its end
        last: tuple[ndarray, ndarray] | None = None
        for turn_number in range(25):
            energy, forces = self.surface.evaluate(x)
            own = (forces.take(places, 0) * present[:, None]) @ turn.T
            step = elsewhere * forces
            step[inside] = ((matrix @ np.float32(own).ravel()).reshape(-1, 3) @ turn)[present]
            step *= free
            # Where the force jumps at a cutoff, it may never be small.
            enough = self.surface.tolerance(150 if turn_number < 14 else 600)
            if np.vdot(forces, forces) < enough**2:
                return x + step, energy - 0.5 * float(np.vdot(forces, step))
            plain, end = step[mobile].flatten(), (x + step)[mobile].ravel()
            if last:
                row, count = (turn_number - 1) % HISTORY, min(turn_number, HISTORY)
                changes[row], mixes[row] = plain - last[0], end - last[1]
                known = changes[:count]
                weights = np.linalg.lstsq(known @ known.T, known @ plain, 1e-10)[0]
                step[mobile] -= (weights @ mixes[:count]).reshape(-1, 3)
            last = plain, end
            x = x + step * min(1.0, 0.06 * spacing / lengths(step).max())
        return None

    def _block(self, top: Top, x: ndarray, least: int = 0) -> Block:
        structure = self.structure
        movers = self._places(top.move.main_part(structure.spacing).atoms[:20])
        mobile = np.flatnonzero(structure.mobile)
        usual = ATOMS_IF_CHEAP if self.surface.model.has_fast_eam else ATOMS_OTHERWISE
        usual, most = (ATOMS_IF_COSTLY, MOST_IF_COSTLY) if self._rows else (usual, MOST_ATOMS)
        count = min(most, max(least, usual + 6 * len(movers)))
        if len(mobile) > 1.3 * count:
            distance = regions.distance_to(structure, x[mobile], x[movers])
            mobile = np.sort(mobile[np.argsort(distance, kind="stable")[:count]])
        return Block(self.surface, mobile, self._rows)

    def _pass(self, top: Top) -> tuple[Block, Pass | None]:
        if id(top) not in self._modes:
            x = self.home.x + self._enter(top.move)
            block = self._block(top, x)
            guess = self._leading(top.move)
            saddle = block.at_saddle(x, guess)
            if saddle is None and len(block.atoms) < self.structure.mobile.sum():
                block = self._block(top, x, MOST_ATOMS)  # a weak instability can reach far
                saddle = block.at_saddle(x, guess)
            # Where the surface is flat, a loose saddle can miss the ridge.
            if saddle is None and (sharp := first_order_saddle(self.surface, x, guess)):
                is_same = (
                    abs(self._rise(*sharp[:2]) - top.barrier)
                    < 5e-3 * self.surface.model.units.typical_energy
                )
                if is_same and lengths(sharp[0] - x).max() < 0.1 * self.structure.spacing:
                    block = Block(self.surface, block.atoms, self._rows, careful=True)
                    saddle = block.at_saddle(sharp[0], sharp[2])
            self._modes = {id(top): (top, block, saddle)}
        self.surface.use(self.structure, self.home.x)
        return self._modes[id(top)][1:]

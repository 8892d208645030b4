"""Saddles, their two ends and their prefactors, in the active volume around an event.

An active volume (Xu, Osetsky and Stoller 2011) is a relaxed part of the system, which a shell of
frozen atoms holds in place. In a small system it is the whole. Moves come and go with the indices
of the whole system.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import SEARCH
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, State, lengths
from pyamd.engine.plugin import LammpsError
from pyamd.engine.surface import Surface
from pyamd.saddles.converge import InverseHessian, Stationary, converge, first_order_saddle
from pyamd.saddles.hessian import Columns, Hessian, SaddleModes, atoms_around
from pyamd.states.curvature import lowest_mode
from pyamd.states.quench import Quencher
from pyamd.states.regions import Region

SMALLEST_MOVE = 2e-5  # in bond lengths
GIVING_WAY = 1.5  # how much softer a bond is once the other atoms relax


@dataclass(frozen=True)
class LocalSaddle:
    """A saddle, seen from the minimum."""

    move: Move
    barrier: float


@dataclass(frozen=True)
class End:
    """The minimum beyond a saddle."""

    move: Move
    energy_change: float


Search = Callable[["ActiveVolume", Move, float], LocalSaddle | None]


class ActiveVolume:
    def __init__(self, surface: Surface, region: Region, x: ndarray, energy: float) -> None:
        """`x` and `energy` are those of the region's minimum."""
        self.surface = surface
        self.region = region
        self.structure = region.structure
        self.home = State(region.structure, x, energy)
        self.quencher = Quencher(surface)
        self._last: tuple[LocalSaddle, Hessian, bool, SaddleModes | None] | None = None
        self._columns: dict[int, Columns] = {}  # at the last few points

    @timed("saddle searches")
    def search(self, push: Move, ceiling: float) -> LocalSaddle | None:
        """From the minimum. The ceiling is that of the barrier."""
        direction = self._enter(push)
        for mode in self.structure.rigid_modes(self.home.x).reshape(-1, *direction.shape):
            direction -= np.vdot(mode, direction) * mode
        if not direction.any():
            return None
        highest = self._headroom(ceiling)
        return self._local(converge(self.surface, self.home.x, direction, highest, push=True))

    @timed("saddle searches")
    def search_near(self, guess: Move, ceiling: float) -> LocalSaddle | None:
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
        return self._local(converge(self.surface, x, normal, self._headroom(ceiling)))

    @timed("saddle searches")
    def ridge_height(self, chain: Move) -> float:
        """Roughly its barrier, from above."""
        x, energy, _ = self._ridge(chain)
        return self._rise(x, energy)

    @timed("saddle searches")
    def search_from_ridge(self, chain: Move, ceiling: float) -> LocalSaddle | None:
        x, _, normal = self._ridge(chain)
        return self._local(converge(self.surface, x, normal, self._headroom(ceiling)))

    def _ridge(self, chain: Move) -> Stationary:
        """Its last atom is half way and the others have arrived, all roughly relaxed."""
        last = self._enter(Move(chain.atoms[-1:], chain.vectors[-1:]))
        x, normal = self.home.x + self._enter(chain) - last / 2, last / np.linalg.norm(last)
        tolerance = self.surface.tolerance(100)
        x, energy, _ = self.surface.minimise(x, across=normal, calls=12, tolerance=tolerance)
        return Stationary(x, energy, normal)

    @timed("minimisation")
    def relaxed(self, move: Move) -> End | None:
        """The minimum that it leads to, or None if the atoms fall back."""
        home = self.home
        state = self.quencher.quench(self.structure, home.x + self._enter(move), home)
        if state is None or self.quencher.definition.same(home, state):
            return None
        return End(self.move_to(state.x), self._rise(state.x, state.energy))

    def own(self, move: Move) -> Move:
        """With the indices of this volume."""
        return Move.of(self._enter(move), self.structure.spacing)

    @timed("reuse of saddles")
    def refine(
        self, guess: Move, inverse: InverseHessian | None, ceiling: float
    ) -> LocalSaddle | None:
        """The stationary point near a guess. It need not be a saddle, or belong to this minimum."""
        x, mode = self.home.x + self._enter(guess), self._leading(guess)
        inverse = inverse and replace(inverse, atoms=self._places(inverse.atoms))
        highest = self.home.energy + ceiling
        return self._local(converge(self.surface, x, mode, highest, inverse=inverse))

    @timed("prefactors")
    def inverse_hessian(self, saddle: LocalSaddle) -> InverseHessian:
        hessian = self._at_saddle(saddle)
        return InverseHessian(self.region.atoms[hessian.atoms], np.eye(3), hessian.inverse())

    @timed("prefactors")
    def prefactor(self, saddle: LocalSaddle, end: End | None = None) -> float:
        """Over the saddle from this minimum, or back from the end. The same atoms serve both ways,
        so the two rates are in balance. NaN unless exactly one mode is unstable.
        """
        hessian, central, modes = self._modes(saddle)
        x = self.home.x + self._enter(end.move) if end else self.home.x
        return self._hessian(x, hessian.atoms, central).prefactor(modes) if modes else math.nan

    @timed("prefactors")
    def fuller_prefactor(self, saddle: LocalSaddle, usual: float) -> float:
        """With as many atoms in the Hessian as is ever done."""
        (few, central, modes), atoms = self._modes(saddle), self._atoms(saddle, math.inf)
        if central or len(atoms) == len(few.atoms) or modes is None:
            return usual
        modes = self._hessian(few.x, atoms).saddle_modes(modes.unstable)
        return self._hessian(self.home.x, atoms).prefactor(modes) if modes else math.nan

    @timed("prefactors")
    def dipole(self, saddle: LocalSaddle) -> ndarray:
        """The virial at the saddle above that at the minimum."""
        x = self.home.x + self._enter(saddle.move)
        return self.surface.virial(x) - self.surface.virial(self.home.x)

    def crossing(self, saddle: LocalSaddle) -> Move | None:
        """The unit normal of the mass-weighted plane through the saddle, pointing outward."""
        if (modes := self._modes(saddle)[2]) is None:
            return None
        return Move(
            self.region.atoms, modes.normal(self.structure.masses, self._enter(saddle.move))
        )

    @timed("minimisation")
    def end_of(self, saddle: LocalSaddle) -> End | None:
        """None unless one side of the saddle leads here, and the other elsewhere."""
        x, home = self.home.x + self._enter(saddle.move), self.home
        modes = self._last[3] if self._last and self._last[0] is saddle else None
        guess = self._leading(saddle.move)
        mode = modes.unstable if modes else lowest_mode(self.surface, x, guess)[1]
        # From a saddle so near, both sides would pass for home at once.
        is_near = lengths(saddle.move.vectors[0]) < 2 * self.quencher.definition.tolerance(
            self.structure
        )
        push, known = 0.04 * self.structure.spacing * mode, None if is_near else home
        try:
            starts = [(self.structure, x + sign * push, known) for sign in (-1, 1)]
            sides = self.surface.together(self.quencher.quench, starts)
        except LammpsError:
            return None
        others = [side for side in sides if side and not self.quencher.definition.same(home, side)]
        if len(others) != 1 or None in sides:
            return None
        change = self.surface.rise([home.x, x, others[0].x], others[0].energy - home.energy)
        return End(self.move_to(others[0].x), change)

    @timed("saddle searches")
    def ascent(self, saddle: Move, pair: ndarray) -> ndarray:
        """Strains of a bond up to that at a saddle, and the least energy that each costs."""
        home, way, (first, second) = self.home.x, self._enter(saddle), self._places(pair)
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

    def slack(self, saddle: Move, pair: ndarray) -> float:
        """Roughly the variance of a bond's length on the ridge beside a saddle, over kT."""
        home, (first, second) = self.home.x, self._places(pair)
        x, across, stretch = home + self._enter(saddle), self._leading(saddle), np.zeros(home.shape)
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

    def _local(self, point: Stationary | None) -> LocalSaddle | None:
        if point is None:
            return None
        move, barrier = self.move_to(point.x), self._rise(point.x, point.energy)
        is_away = lengths(move.vectors[0]) > 0.005 * self.structure.spacing
        return LocalSaddle(move, barrier) if is_away and barrier > 0 else None

    def _rise(self, x: ndarray, energy: float) -> float:
        return self.surface.rise([self.home.x, x], energy - self.home.energy)

    def _headroom(self, ceiling: float) -> float:
        """The highest energy of a search, which passes above its saddle."""
        return (
            self.home.energy
            + SEARCH.overshoot * ceiling
            + 0.2 * self.surface.model.units.typical_energy
        )

    def _atoms(self, saddle: LocalSaddle, least: float = 0) -> ndarray:
        movers = self._places(saddle.move.main_part(self.structure.spacing).atoms[:20])
        return atoms_around(self.surface, self.home.x + self._enter(saddle.move), movers, least)

    def _at_saddle(self, saddle: LocalSaddle, least: float = 0) -> Hessian:
        return self._hessian(self.home.x + self._enter(saddle.move), self._atoms(saddle, least))

    def _hessian(self, x: ndarray, atoms: ndarray, central: bool = False) -> Hessian:
        columns = None
        if self.surface.model.effort.keeps_hessian_columns:
            columns = self._columns.pop(key := hash(x.tobytes()), {})
            self._columns = dict([*self._columns.items()][-5:]) | {key: columns}
        return Hessian(self.surface, x, atoms, central=central, columns=columns)

    def _modes(self, saddle: LocalSaddle) -> tuple[Hessian, bool, SaddleModes | None]:
        """With the Hessian that they came from, and whether that took central differences."""
        if not (self._last and self._last[0] is saddle):
            hessian, central, guess = self._at_saddle(saddle), False, self._leading(saddle.move)
            modes = hessian.saddle_modes(guess)
            if modes is None and len(hessian.atoms) < self.structure.mobile.sum():
                hessian = self._at_saddle(saddle, math.inf)  # a weak instability can reach far
                modes = hessian.saddle_modes(guess)
            # Where the surface is flat, a loose saddle can miss the ridge.
            if modes is None and (sharp := first_order_saddle(self.surface, hessian.x, guess)):
                miss = abs(self._rise(sharp.x, sharp.energy) - saddle.barrier)
                is_near = lengths(sharp.x - hessian.x).max() < 0.1 * self.structure.spacing
                if is_near and miss < 5e-3 * self.surface.model.units.typical_energy:
                    hessian, central = self._hessian(sharp.x, hessian.atoms, True), True
                    modes = hessian.saddle_modes(sharp.mode)
            self._last = saddle, hessian, central, modes
        self.surface.use(self.structure, self.home.x)
        return self._last[1:]

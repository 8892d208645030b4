"""From two minima to the first saddle between them: a nudged elastic band, then convergence.

A saddle counts only if one of its sides leads back to the start. Where the band passes through
another minimum, or the saddle belongs to a later leg, the search is repeated toward the nearer end.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from pyamd.common.errors import PyamdError
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, State, lengths
from pyamd.engine.neb import LammpsNeb
from pyamd.engine.plugin import LammpsError
from pyamd.engine.surface import Surface
from pyamd.saddles import guide
from pyamd.saddles import neb as bands
from pyamd.saddles.active_volume import ActiveVolume, End, LocalSaddle
from pyamd.saddles.converge import Stationary, first_order_saddle
from pyamd.saddles.hessian import Spectrum, atoms_around, spectrum
from pyamd.states import regions
from pyamd.states.quench import Quencher


@dataclass(frozen=True)
class Saddle:
    x: ndarray
    barrier: float
    end: ndarray  # the minimum on the other side
    energy_change: float
    first_leg_only: bool  # that minimum is not the one asked for
    spectrum: Spectrum
    path: list[tuple[ndarray, float]]  # positions and energy above the start, if traced
    held: int = 0  # mobile atoms that were held, as they are far from the event
    guide_barrier: float = math.nan
    template: int = -1  # its number, once the catalogue has it


class NoSaddle(PyamdError):
    def __init__(self, reason: str, highest: float = math.nan) -> None:
        super().__init__(reason)
        self.band: list[tuple[ndarray, float]] = []  # the first that was relaxed, if traced
        self.highest = highest  # of the band, above the start: an estimate of the barrier


class BandSearch:
    def __init__(
        self,
        surface: Surface,
        warn: Callable[[str, str], None],
        hessian_atoms: int,
        neb: LammpsNeb | None = None,
        resolution: float = math.inf,
    ) -> None:
        """With no `hessian_atoms` there is no prefactor. Minima of one state are told apart if
        their energies differ by `resolution`.
        """
        self.resolution = resolution + 6 * surface.model.noise.energy
        self.surface = surface
        self.quencher = Quencher(surface)
        self.warn = warn
        self.hessian_atoms = hessian_atoms
        self.neb = neb

    @timed("saddle searches")
    def find(
        self,
        start: State,
        move: Move,
        *,
        trace: bool = False,
        via: Move | None = None,
        behind: Sequence[State] = (),
        whole: bool = False,
    ) -> Saddle:
        """The first saddle on the way to the minimum that the move leads to. With `via`, the band
        starts with those atoms so displaced at its middle. It must not lead to a state `behind`.
        A system that is searched `whole` is not cut down to a region.
        """
        region = regions.around(self.surface.model, start.structure, start.x, move)
        if whole:
            region = regions.Region(start.structure, np.arange(len(start.x)))
        self._highest = self._guide_barrier = math.nan
        self._first_band: list[tuple[ndarray, float]] = []
        try:
            home = self.quencher.quench(region.structure, start.x[region.atoms])
            goal = self.quencher.quench(region.structure, move.applied_to(start.x)[region.atoms])
            if home is None or goal is None or self._same(home, goal):
                raise NoSaddle("the two ends do not relax to two minima", math.nan)
            swerve = np.zeros_like(start.x)
            if via:
                swerve[via.atoms] = via.vectors - move.applied_to(swerve)[via.atoms] / 2
            shift = home.energy - start.energy  # to the region's energy
            earlier = [
                State(region.structure, each.x[region.atoms], each.energy + shift)
                for each in behind
            ]
            guided = None if via else self._by_guide(home, goal, earlier)
            (x, energy, mode), end = guided or self._first_leg(
                home, goal, swerve[region.atoms], earlier
            )
            barrier = self.surface.rise([home.x, x], energy - home.energy)
            change = self.surface.rise([home.x, x, end.x], end.energy - home.energy)
            modes = self._spectrum(home, x, mode)
            path = self._trace(home.x, x, end.x) if trace else []
        except (LammpsError, NoSaddle) as error:
            failure = NoSaddle(str(error), self._highest)
            failure.band = [
                (region.pasted(start.x, x), rise) for x, rise in self._first_band * trace
            ]
            raise failure from None
        return Saddle(
            region.pasted(start.x, x),
            barrier,
            region.pasted(start.x, end.x),
            change,
            not self._same(end, goal),
            replace(modes, crossing=region.pasted(0 * start.x, modes.crossing)),
            [(region.pasted(start.x, image), rise) for image, rise in path],
            int(start.structure.mobile.sum() - region.structure.mobile.sum()),
            self._guide_barrier,
        )

    def trace(
        self, start: State, move: Move, top: ndarray, end: ndarray
    ) -> list[tuple[ndarray, float]]:
        """The path over a saddle that is known, as in a Saddle."""
        region = regions.around(self.surface.model, start.structure, start.x, move)
        self.surface.use(region.structure, start.x[region.atoms])
        path = self._trace(*(x[region.atoms] for x in (start.x, top, end)))
        return [(region.pasted(start.x, image), rise) for image, rise in path]

    def _by_guide(
        self, home: State, goal: State, behind: list[State]
    ) -> tuple[Stationary, State] | None:
        """The guide's band stands in for the user's, if its saddle joins the same two minima."""
        volume = ActiveVolume(
            self.surface,
            regions.Region(home.structure, np.arange(len(home.x))),
            home.x,
            home.energy,
        )
        if not (twin := guide.twin_of(volume)):
            return None
        try:
            theirs = BandSearch(twin.surface, self.warn, 0).find(
                twin.home, Move.between(home, goal.x), whole=True
            )
        except NoSaddle:
            return None
        proposed = LocalSaddle(twin.move_to(theirs.x), theirs.barrier * guide.energy_scale(volume))
        ceiling = 3 * proposed.barrier + 2 * self.surface.model.units.typical_energy
        if not (top := guide.confirm(volume, proposed, ceiling)):
            return None
        found = first_order_saddle(
            self.surface,
            top.move.applied_to(home.x),
            theirs.spectrum.crossing + 0.3 * (theirs.x - twin.home.x),
        )
        sides = self._sides(home, found)
        others = [side for side in sides if not self._same(side, home)]
        if not (found and len(sides) == 2 and len(others) == 1):
            return None
        is_on_the_way = self._distance(others[0], goal) < 0.8 * self._distance(home, goal)
        if not is_on_the_way or any(self._same(others[0], each) for each in behind):
            return None
        self._guide_barrier = proposed.barrier
        return found, others[0]

    def _first_leg(
        self, home: State, goal: State, swerve: ndarray, behind: list[State]
    ) -> tuple[Stationary, State]:
        setbacks, asked = 0, goal
        for _ in range(12):
            band, energies = self._band(home, goal, setbacks, swerve * (goal is asked))
            self._first_band = self._first_band or list(
                zip(band, energies - home.energy, strict=True)
            )
            if stop := self._minimum_on_the_way(band, energies, home, goal):
                goal = stop
                continue
            top = 1 + int(energies[1:-1].argmax())
            self._highest = max(energies[top], goal.energy) - home.energy
            found = first_order_saddle(
                self.surface, band[top], bands.tangent(np.diff(band, axis=0), energies, top)
            )
            found = found or first_order_saddle(self.surface, *self._edge(home, band))
            sides = self._sides(home, found)
            others = [side for side in sides if not self._same(side, home)]
            if any(self._same(side, each) for side in others for each in behind):
                others = []
            if found and len(sides) == 2 and len(others) == 1:
                return found, others[0]
            nearer = [
                side
                for side in others
                if self._distance(home, side) < self._distance(home, goal)
                and not self._same(side, goal)
            ]
            if nearer:  # the saddle belongs to a later leg
                goal = min(nearer, key=lambda side: self._distance(home, side))
            elif (setbacks := setbacks + 1) > 2:
                break
        raise NoSaddle(
            "no saddle with one unstable mode leads back to the starting state", self._highest
        )

    def _edge(self, home: State, band: ndarray) -> tuple[ndarray, ndarray]:
        """Where the band leaves the basin, and its direction there. A ridge can be narrow enough
        to lie between two images.
        """

        def is_inside(x: ndarray) -> bool:
            state = self.quencher.quench(home.structure, x, home)
            return state is not None and self._same(state, home)

        first = next((k for k in range(1, len(band)) if not is_inside(band[k])), len(band) - 1)
        inside, outside = band[first - 1 : first + 1]
        for _ in range(6):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if is_inside(middle) else (inside, middle)
        return (inside + outside) / 2, outside - inside

    def _trace(self, home: ndarray, saddle: ndarray, end: ndarray) -> list[tuple[ndarray, float]]:
        tolerance = self.surface.tolerance(100)
        effort = self.surface.model.effort
        images, rounds = effort.trace_images, effort.trace_iterations
        up, down = (
            bands.relax(self.surface, bands.straight(*ends, images), tolerance, rounds)
            for ends in ((home, saddle), (saddle, end))
        )
        band = np.vstack([up, down[1:]])
        steps = np.diff(self.surface.evaluate_many(band)[0])
        rises = [self.surface.rise(band[k : k + 2], step) for k, step in enumerate(steps)]
        return list(zip(band, np.cumsum([0.0, *rises]).tolist(), strict=True))

    def _band(
        self, home: State, goal: State, setbacks: int, swerve: ndarray
    ) -> tuple[ndarray, ndarray]:
        """After a setback the band has more images, and starts less straight."""
        structure = home.structure
        way = structure.displacement(home.x, goal.x)
        tolerance = self.surface.tolerance(300 / (1 + 2 * setbacks))
        images = min(
            21, 1 + 4 * max(1, round(lengths(way).max() / structure.spacing)) + 4 * setbacks
        )
        plain = not (setbacks or swerve.any())
        neb = self.neb if self.neb and plain and images <= self.neb.images + 4 else None
        band = bands.straight(home.x, home.x + way, neb.images if neb else images)
        bend = (
            np.random.default_rng(setbacks).normal(0, 0.01 + 0.04 * setbacks, way.shape)
            * lengths(way)[:, None]
            * structure.free
        )
        band[1:-1] += bend + np.sin(np.linspace(0, np.pi, len(band)))[1:-1, None, None] * swerve
        if neb:
            try:
                band = neb.relax(structure, band, tolerance)
            except PyamdError as error:
                self.warn(
                    "serial_neb",
                    f"LAMMPS's neb could not run ({error}), so a serial band is used. --neb "
                    "serial chooses it from the start.",
                )
                self.neb = neb = None
        if not neb:
            rounds = 100 * (1 + setbacks) if setbacks else self.surface.model.effort.band_iterations
            band = bands.relax(self.surface, band, tolerance, rounds)
        return band, self.surface.evaluate_many(band)[0]

    def _minimum_on_the_way(
        self, band: ndarray, energies: ndarray, home: State, goal: State
    ) -> State | None:
        for k in range(1, len(band) - 1):
            if energies[k] < min(energies[k - 1], energies[k + 1]):
                state = self.quencher.quench(home.structure, band[k])
                if state and not self._same(state, home) and not self._same(state, goal):
                    return state
        return None

    def _sides(self, home: State, saddle: Stationary | None) -> list[State]:
        if saddle is None:
            return []
        push = 0.03 * home.structure.spacing * saddle.mode
        sides = (self.quencher.quench(home.structure, saddle.x + sign * push) for sign in (-1, 1))
        return [side for side in sides if side]

    def _spectrum(self, home: State, saddle: ndarray, mode: ndarray) -> Spectrum:
        if not self.hessian_atoms:
            return Spectrum.of_prefactor(math.nan, mode * np.sign(np.vdot(mode, saddle - home.x)))
        movers = Move.between(home, saddle).main_part(home.structure.spacing).atoms
        least = self.hessian_atoms * self.surface.model.effort.hessian_share
        atoms = atoms_around(self.surface, saddle, movers, least)
        return spectrum(self.surface, home.x, saddle, atoms, mode)

    def _same(self, first: State, second: State) -> bool:
        alike = abs(first.energy - second.energy) < self.resolution
        return alike and self.quencher.definition.same(first, second)

    def _distance(self, first: State, second: State) -> float:
        return float(np.linalg.norm(first.structure.displacement(first.x, second.x)))


def first_leg(volume: ActiveVolume, move: Move) -> list[tuple[LocalSaddle, End]]:
    """The first saddle toward a minimum, and its end; none if the band fails."""
    band = BandSearch(volume.surface, lambda *_: None, 0)
    try:
        found = band.find(volume.home, volume.own(move), whole=True)
    except NoSaddle:
        return []
    saddle = LocalSaddle(volume.move_to(found.x), found.barrier)
    return [(saddle, End(volume.move_to(found.end), found.energy_change))]

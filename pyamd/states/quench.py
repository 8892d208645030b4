"""From a configuration to the state whose basin it is in."""

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.parameters import STATES
from pyamd.common.stopwatch import timed
from pyamd.common.structure import State, Structure, lengths
from pyamd.engine.surface import Home, Outcome, Surface
from pyamd.states.curvature import lowest_mode
from pyamd.states.definitions import PLAIN, Definition


class Quencher:
    def __init__(self, surface: Surface, definition: Definition = PLAIN) -> None:
        self.surface = surface
        self.definition = definition

    @timed("minimisation")
    def quench(self, structure: Structure, x: ndarray, home: State | None = None) -> State | None:
        """Gives `home` itself on reaching it, and None where the minimisation does not converge."""
        surface, definition = self.surface, self.definition
        surface.use(structure, x)
        near = None
        if home:
            near = Home(home.x, definition.watched(structure), definition.tolerance(structure))
        if definition.is_chemical:  # molecules would drift and turn for thousands of calls
            x, energy, outcome = surface.minimise(x, calls=300, tolerance=surface.tolerance(100))
            outcome = Outcome.CONVERGED if np.isfinite(energy) else outcome
        else:
            x, energy, outcome = surface.minimise(x, home=near)
        if outcome is Outcome.NOT_CONVERGED:
            loose = surface.tolerance(STATES.loose)
            x, energy, outcome = surface.minimise(x, home=near, tolerance=loose)
        if outcome is not Outcome.CONVERGED:
            return home if outcome is Outcome.NEAR_HOME else None
        label = definition.label(structure, x) if definition.label else None
        return State(structure, x, energy, label)

    @timed("minimisation")
    def way_down(self, state: State, hint: ndarray | None = None) -> ndarray | None:
        """The unstable direction, if the quench stopped on a saddle. A hint speeds the search."""
        structure = state.structure
        self.surface.use(structure, state.x)
        guess = np.random.default_rng(0).normal(size=state.x.shape)
        if hint is not None:
            guess = 0.2 * guess / np.linalg.norm(guess) + hint / np.linalg.norm(hint)
        curvature, mode = lowest_mode(
            self.surface, state.x, guess, iterations=60 if hint is None else 12
        )
        flat = 0.1 * self.surface.model.units.typical_energy / structure.spacing**2
        return mode if curvature < -flat else None

    def settle(self, structure: Structure, x: ndarray) -> State:
        """The minimum near a configuration that should be close to one."""
        return self.quench(structure, x) or self.ground(structure, x)

    def ground(self, structure: Structure, x: ndarray) -> State:
        """The minimum below a given configuration, which by symmetry may lead to a saddle first."""
        earlier = None
        for _ in range(10):
            state = self.quench(structure, x)
            if state is None:
                break
            if (
                earlier
                and self.definition.same(earlier, state)
                and state.energy > earlier.energy - 1e-5 * self.surface.model.units.typical_energy
            ):
                return earlier  # a force that jumps at a cutoff has passed for an unstable mode
            earlier = state
            mode = self.way_down(state) if self.definition.is_plain else None
            if mode is None:
                return state
            x = state.x + 0.1 * structure.spacing * mode / lengths(mode).max()
        raise InputError(
            "the structure does not relax to a minimum: check its atoms and its potential"
        )

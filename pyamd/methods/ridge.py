"""How much a Hessian bias slows a path, from warm frames on the plane through its saddle.

This bias can vanish at the saddle and still not on the ridge: any other atom that is soft for a
moment brings the second eigenvalue near the first.
"""

import numpy as np

from pyamd.engine import mpi
from pyamd.engine.biases import HessianBias
from pyamd.engine.dynamics import Bath, Dynamics, Planes
from pyamd.engine.model import Model
from pyamd.options import Settings
from pyamd.saddles.search import Saddle
from pyamd.states.walker import correlation_steps
from pyamd.structure import State, generator, lengths

FRAMES = 100
OFF_THE_RIDGE = 0.45  # bond lengths from the saddle: the plane may pass by other valleys


class WarmRidge:
    def __init__(self, model: Model, settings: Settings, state: State, saddle: Saddle) -> None:
        self._dynamics = dynamics = Dynamics(model, mpi.SELF, settings.timestep)
        self._state, self._bath = state, Bath(settings.temperature, settings.damping)
        self._kt = model.units.boltzmann * settings.temperature
        normal, structure = saddle.spectrum.crossing, state.structure
        plane = Planes(normal[None], np.array([np.vdot(normal, saddle.x)]), 0.0, 0.0, 0.0, True)
        random, self._frames = generator(settings.seed, "ridge"), []
        for _ in range(FRAMES):
            start = dynamics.thermal_frame(structure, saddle.x, 2 * settings.temperature, random)
            dynamics.start(state, start, self._bath, planes=plane)
            frame = dynamics.frame(dynamics.run(max(1, correlation_steps(settings) // 2)).step)[0]
            strayed = lengths(structure.displacement(saddle.x, frame.x)).max()
            if strayed < OFF_THE_RIDGE * structure.spacing:
                self._frames.append(frame)

    def close(self) -> None:
        self._dynamics.close()

    def flux_share(self, bias: HessianBias) -> float:
        """The mean of exp(-ΔV/kT), or 1 where the plane does not hold to the ridge."""
        if len(self._frames) < FRAMES // 2:
            return 1.0
        energies = []
        for frame in self._frames:
            self._dynamics.start(self._state, frame, self._bath, bias)
            energies.append(self._dynamics.bias_energy())
        return float(np.exp(-np.array(energies) / self._kt).mean())

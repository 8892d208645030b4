"""How much a bias slows a path, from warm frames on the plane through its saddle."""

import numpy as np

from pyamd.biases.base import Bias, Boost
from pyamd.common.options import MdOptions
from pyamd.common.structure import State, generator, lengths
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, Dynamics, Planes
from pyamd.engine.model import Model
from pyamd.saddles.search import Saddle

FRAMES = 100
OFF_THE_RIDGE = 0.45  # bond lengths from the saddle: the plane may pass by other valleys


class WarmRidge:
    def __init__(self, model: Model, md: MdOptions, state: State, saddle: Saddle) -> None:
        self._dynamics = dynamics = Dynamics(model, mpi.SELF, md.timestep)
        self._state, self._bath = state, Bath(md.temperature, md.damping)
        self.kt = model.units.boltzmann * md.temperature
        normal, structure = saddle.spectrum.crossing, state.structure
        plane = Planes(normal[None], np.array([np.vdot(normal, saddle.x)]), 0.0, 0.0, 0.0, True)
        random, self._frames = generator(md.seed, "ridge"), []
        for _ in range(FRAMES):
            start = dynamics.thermal_frame(structure, saddle.x, 2 * md.temperature, random)
            dynamics.start(state, start, self._bath, planes=plane)
            frame = dynamics.advance(max(1, md.correlation_steps // 2))
            strayed = lengths(structure.displacement(saddle.x, frame.x)).max()
            if strayed < OFF_THE_RIDGE * structure.spacing:
                self._frames.append(frame)

    def close(self) -> None:
        self._dynamics.close()

    def flux_share(self, bias: Bias) -> float:
        """The mean of exp(-ΔV/kT), or 1 where the plane does not hold to the ridge."""
        if len(self._frames) < FRAMES // 2:
            return 1.0
        energies = []
        for frame in self._frames:
            self._dynamics.start(self._state, frame, self._bath, Boost(bias))
            energies.append(self._dynamics.bias_energy())
        return float(np.exp(-np.array(energies) / self.kt).mean())

"""How a bias looks at the system while it is chosen or judged."""

from numpy import ndarray

from pyamd.biases.base import Bias, Boost, Learned
from pyamd.common.errors import InputError
from pyamd.common.options import MdOptions
from pyamd.common.structure import Frame, State
from pyamd.engine import plugin
from pyamd.engine.dynamics import Bath, Dynamics


class Probe:
    """It uses the trajectory's dynamics, which must be started again afterwards."""

    def __init__(self, dynamics: Dynamics, md: MdOptions, limits: Learned | None = None) -> None:
        self.limits = limits  # of the state that it is used in
        self.dynamics = dynamics
        self.md = md
        self.kt = dynamics.model.units.boltzmann * md.temperature

    def energy(self, bias: Bias, state: State, x: ndarray, learned: Learned | None = None) -> float:
        bath = Bath(self.md.temperature, self.md.damping)
        try:
            self.dynamics.start(
                state, Frame(x, 0 * x, 0, 0), bath, Boost(bias, learned, None, self.limits)
            )
        except plugin.LammpsError as error:
            raise InputError(str(error)) from None
        return self.dynamics.bias_energy()

    def pairs(self, state: State, cutoff: float) -> tuple[ndarray, ndarray]:
        return plugin.close_pairs(state.structure, state.x, cutoff)

    def biased(self, group: str | None, state: State) -> ndarray:
        return state.structure.mobile & self.dynamics.model.members(group or "all", state.structure)

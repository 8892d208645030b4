"""Samples the Hessian bias on unbiased frames, to calibrate the clock in each kind of state."""

from pyamd.engine.biases import Calibration, HessianBias
from pyamd.engine.dynamics import Bath
from pyamd.options import Settings
from pyamd.states.catalogue import Kind
from pyamd.states.walker import Walker, correlation_steps
from pyamd.structure import generator
from pyamd.theory.calibration import ceiling_and_share

BATCH = 40  # frames
STEPS_PER_BATCH = 6000  # biased ones, which keeps the cost to about a fifth of the run's
ENOUGH_FRAMES, GOOD_ENOUGH = 200, 0.03


class Calibrator:
    def __init__(self, walker: Walker, settings: Settings) -> None:
        self.walker = walker
        self.settings = settings
        self.bath = Bath(settings.temperature, settings.damping)

    def is_due(self, kind: Kind) -> bool:
        survey, known = kind.survey, kind.survey.calibration
        if known and len(survey.biases) >= ENOUGH_FRAMES and known.relative_error < GOOD_ENOUGH:
            return False
        return survey.biased_steps >= STEPS_PER_BATCH * survey.batches

    def add_batch(self, kind: Kind, bias: HessianBias) -> None:
        """Leaves the walker elsewhere. A batch that escapes from the state is dropped."""
        walker, survey, state, dynamics = self.walker, kind.survey, kind.state, self.walker.dynamics
        survey.batches += 1
        random = generator(self.settings.seed, "calibration", kind.number, survey.batches)
        start = dynamics.thermal_frame(state.structure, state.x, 2 * self.bath.temperature, random)
        walker.start(state, start, self.bath)
        correlation, frames = correlation_steps(self.settings), []
        for number in range(BATCH):
            steps = max(1, correlation // 10) if number else 2 * correlation
            if walker.run(steps, decide=number == BATCH - 1).exit:
                return
            frames.append(walker.frame())
        kt = dynamics.model.units.boltzmann * self.bath.temperature
        for frame in frames:
            dynamics.start(state, frame, self.bath, bias)
            survey.biases.append(dynamics.bias_energy() / kt)
        survey.calibration = Calibration(*ceiling_and_share(survey.biases))

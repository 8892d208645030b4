"""Samples a bias beside the run: to calibrate the clock, and to see whether it conserves energy."""

from dataclasses import dataclass, field

import numpy as np

from pyamd.biases.base import Bias, Boost, Calibration
from pyamd.catalogue.kinds import Kind
from pyamd.common.options import MdOptions
from pyamd.common.structure import Frame, State, generator
from pyamd.engine.dynamics import Bath
from pyamd.states.walker import Walker
from pyamd.theory.calibration import ceiling_and_share

BATCH = 40  # frames
STEPS_PER_BATCH = 6000  # biased ones, which keeps the cost to about a fifth of the run's
ENOUGH_FRAMES, GOOD_ENOUGH = 200, 0.03
STRETCHES, MOST_HEATING = 30, 0.05


@dataclass
class UnbiasedSamples:
    biases: list[float] = field(default_factory=list)  # over kT
    batches: int = 0
    calibration: Calibration | None = None
    biased_steps: int = 0
    time_error: float = 0.0  # that the calibrations' errors have put into the clock

    def spend(self, time: float, steps: int) -> None:
        self.biased_steps += steps
        self.time_error += time * self.calibration.relative_error if self.calibration else 0

    def batch_is_due(self) -> bool:
        known = self.calibration
        if known and len(self.biases) >= ENOUGH_FRAMES and known.relative_error < GOOD_ENOUGH:
            return False
        return self.biased_steps >= STEPS_PER_BATCH * self.batches

    def add_batch(self, walker: Walker, md: MdOptions, kind: Kind, bias: Bias) -> None:
        """Leaves the walker elsewhere. A batch that escapes from the state is dropped."""
        state, dynamics, bath = kind.state, walker.dynamics, Bath(md.temperature, md.damping)
        self.batches += 1
        random = generator(md.seed, "calibration", kind.number, self.batches)
        walker.start(state, dynamics.warm_frame(state, md.temperature, random), bath)
        frames = []
        for number in range(BATCH):
            steps = max(1, md.correlation_steps // 10) if number else 2 * md.correlation_steps
            if walker.run(steps, decide=number == BATCH - 1).exit:
                return
            frames.append(walker.frame())
        kt = dynamics.model.units.boltzmann * md.temperature
        for frame in frames:
            dynamics.start(state, frame, bath, Boost(bias))
            self.biases.append(dynamics.bias_energy() / kt)
        self.calibration = Calibration(*ceiling_and_share(self.biases))


@dataclass
class Heating:
    """A bias that jumps does work that no force accounts for. The energy then takes a random walk,
    which heats the system by half its variance.
    """

    total: float = 0.0  # over the batches, in kT for each degree of freedom and damping time
    batches: int = 0

    def add_batch(
        self, walker: Walker, md: MdOptions, state: State, frame: Frame, bias: Bias
    ) -> None:
        """Runs on from the frame with no thermostat, and leaves the walker elsewhere."""
        dynamics, surface = walker.dynamics, walker.quencher.surface
        kt = dynamics.model.units.boltzmann * md.temperature
        freedoms = state.structure.free[state.structure.mobile].sum(1)
        steps, energies = max(1, md.correlation_steps // 10), []
        dynamics.start(state, frame, Bath(md.temperature, 0.0), Boost(bias))
        surface.use(state.structure, state.x)
        for _ in range(STRETCHES + 1):
            frame = dynamics.advance(steps)
            kinetic = dynamics.temperatures(frame) @ freedoms / (2 * md.temperature)
            energies.append(kinetic + (surface.evaluate(frame.x)[0] + dynamics.bias_energy()) / kt)
        gain = np.diff(energies).var() / 2 * md.damping / (steps * md.timestep)
        self.total += float(gain / freedoms.sum())
        self.batches += 1

    def check(self, warnings: dict[str, str]) -> None:
        warnings.pop("bias_heats", None)
        if self.batches > 1 and (gain := self.total / self.batches) > MOST_HEATING:
            warnings["bias_heats"] = (
                f"The bias does not conserve energy: it adds about {gain:.2g} kT to each degree of "
                "freedom in a damping time, so the rate may be too high. It jumps where a pair "
                "passes a cutoff at which the potential's curvature is not smooth. Use --bias "
                "bond, or a longer cutoff."
            )

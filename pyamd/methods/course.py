"""The one physical trajectory of md, hyper and parrep: crossings, settling, and events."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from pyamd.engine.biases import Bias, HessianBias, Knowledge
from pyamd.engine.dynamics import Bath
from pyamd.errors import PyamdError
from pyamd.methods.audit import Audit, Redo
from pyamd.methods.base import Output, Rewind, Tally
from pyamd.methods.calibrator import Calibrator
from pyamd.methods.tuning import Tuner, check_bias_options
from pyamd.options import Limits, Settings
from pyamd.saddles.search import SaddleFinder
from pyamd.states.walker import Exit, Walker, correlation_steps
from pyamd.structure import Frame, Move, State, generator

BLOCK = 2000  # steps, over which the clock's increments are about independent


@dataclass
class Clock:
    """The spread of the boosted clock's increments over blocks of steps."""

    squares: float = 0.0
    blocks: int = 0
    open_time: float = 0.0
    open_steps: int = 0
    largest: float = 0.0
    # The bias in settled frames. These sample the unbiased well, where the true time is spent.
    unbiased_samples: list[float] = field(default_factory=list)

    def add(self, time: float, steps: int) -> None:
        self.open_time += time
        self.open_steps += steps
        if self.open_steps >= BLOCK:
            self.squares += self.open_time**2
            self.largest = max(self.largest, self.open_time)
            self.blocks += 1
            self.open_time, self.open_steps = 0.0, 0

    def relative_variance(self, total: float) -> float:
        return max(0.0, self.squares / total**2 - 1 / self.blocks) if self.blocks and total else 0.0


@dataclass
class Journey:
    tally: Tally
    bias: Bias | None
    clock: Clock
    frame: Frame
    basin: State  # that the frame is in, which differs from the tally's state while settling
    settling: int  # steps for which the basin must still last
    crossed_at: float = 0.0
    first_exit: State | None = None
    unsettled_crossings: int = 0
    entered_at: float = 0.0  # the time and the steps at which the tally's state began
    entered_steps: int = 0
    lead_in: int = 0  # steps for which the bias must still run before the clock starts
    lead_in_from: Frame | None = None
    early_escapes: int = 0  # during lead-ins
    retunings: int = 0
    unconverged_steps: int = 0
    temperature_sum: float = 0.0
    temperature_samples: int = 0


class Course:
    def __init__(
        self, walker: Walker, settings: Settings, bias_kind: str | None, journey: Journey | None
    ) -> None:
        self.walker = walker
        self.settings = settings
        self.bath = Bath(settings.temperature, settings.damping)
        self.definition = walker.quencher.definition
        tuner = Tuner(walker.dynamics, settings)
        check_bias_options(settings, bias_kind)
        if journey is None:
            model = walker.dynamics.model
            # A state in which a biased atom has changed places with another needs its own audit.
            named = {settings.bias_group, *(text.rpartition("=")[0] for text in settings.threshold)}
            bits = tuple(bit for name, bit in model.group_bits.items() if name in named)
            state = walker.quencher.ground(replace(model.structure, telling_groups=bits), model.x)
            tally = Tally.starting_in(state, model, self.definition)
            bias = tuner.first_bias(bias_kind, state) if bias_kind else None
            journey = Journey(
                tally, bias, Clock(), self._warm_start(tally), state, correlation_steps(settings)
            )
        self.journey, self.tally = journey, journey.tally
        self.calibrator = Calibrator(walker, settings)
        self.audit = None
        if bias_kind:
            self.audit = Audit(
                self.tally, SaddleFinder(walker.quencher.surface, self.tally.warn, 150), tuner
            )
            self.audit.enter(journey.clock.squares)

    def learned(self) -> Knowledge | None:
        return self.audit.learned() if self.audit else None

    def continue_walking(self) -> None:
        """Puts the walker at the journey's frame, with the bias on unless the state is settling."""
        journey = self.journey
        bias = None if journey.settling else journey.bias
        self.walker.start(
            journey.basin, journey.frame, self.bath, bias, self.learned() if bias else None
        )

    def calibration_is_due(self) -> bool:
        hessian = isinstance(self.journey.bias, HessianBias)
        return bool(hessian and self.audit and self.calibrator.is_due(self.audit.place.kind))

    def calibrate(self) -> None:
        assert self.audit and isinstance(self.journey.bias, HessianBias)
        self.calibrator.add_batch(self.audit.place.kind, self.journey.bias)
        self.continue_walking()
        if self.walker.dynamics.hessian_sees_kink():
            self.tally.warn(
                "kinked_table",
                "The EAM table ends abruptly, which makes the Hessian bias flicker and the rate "
                "too high. Leave out --no-fast: with the fast style the ends are smoothed.",
            )

    def spend(self, time: float, steps: int, unconverged: int, teams: int = 1) -> None:
        """Counts time in the settled state."""
        if self.audit and isinstance(self.journey.bias, HessianBias):
            survey = self.audit.place.kind.survey
            survey.biased_steps += steps // teams  # the other teams wait while one calibrates
            survey.time_error += (
                time * survey.calibration.relative_error if survey.calibration else 0
            )
        self.tally.time += time
        self.tally.md_steps += steps
        self.journey.clock.add(time, steps)
        self.journey.unconverged_steps += unconverged
        self.tally.warnings.pop("not_converged", None)
        if self.journey.unconverged_steps > 100 + 0.05 * self.tally.md_steps:
            self.tally.warn(
                "not_converged",
                "The Hessian bias's eigenvectors did not converge on "
                f"{self.journey.unconverged_steps} of {self.tally.md_steps} steps, so its forces "
                "are inexact. Try a shorter --timestep.",
            )

    def cross(self, exit: Exit) -> None:
        """The trajectory has entered another basin, which must now last."""
        journey = self.journey
        if journey.first_exit is None or self.definition.same(journey.basin, self.tally.state):
            journey.first_exit = exit.state
        journey.basin, journey.frame = exit.state, exit.frame
        journey.settling, journey.crossed_at = correlation_steps(self.settings), self.tally.time
        journey.unsettled_crossings += 1
        if journey.unsettled_crossings == 100:
            self.tally.warn(
                "never_settles",
                "A hundred crossings in a row came within --t-corr of each other. The system may "
                "be molten or have very low barriers: lower the temperature, or use "
                "--state-group.",
            )
        self.continue_walking()

    def settle(self, steps: int, limits: Limits) -> Iterator[Output]:
        """Runs unbiased for up to so many steps. Once `settling` is 0, the frame is up to date."""
        journey = self.journey
        steps = min(steps, journey.settling, self.tally.steps_left(limits))
        leg = self.walker.run(steps, self.tally.time_left(limits), decide=steps == journey.settling)
        self.tally.time += leg.time
        self.tally.md_steps += leg.steps
        if leg.exit:
            return self.cross(leg.exit)
        journey.frame = self.walker.frame()
        journey.settling -= leg.steps
        if not journey.settling:
            journey.unsettled_crossings = 0
            journey.lead_in = correlation_steps(self.settings) if journey.bias else 0
            journey.lead_in_from = journey.frame
            if not self.definition.same(journey.basin, self.tally.state):
                yield self._event()
        return None

    def lead_in(self, steps: int) -> None:
        """Thermalises the state under the bias, with the clock stopped. An escape starts it over.

        The settled frame is typical of the unbiased well, where the bias is far above its usual
        value. A clock that started there would gain several percent, or orders of magnitude.
        """
        journey = self.journey
        steps = min(steps, journey.lead_in)
        leg = self.walker.run(steps, decide=steps == journey.lead_in)
        self.tally.md_steps += leg.steps
        if not leg.exit:
            journey.frame, journey.lead_in = self.walker.frame(), journey.lead_in - leg.steps
            return
        self.count_early_escapes(1, self.tally.events)
        if journey.early_escapes > 50 * (self.tally.events + 1):
            raise PyamdError("the state never lasts --t-corr under this bias: use a weaker one")
        if self.audit:
            self.audit.learn_less()
        assert journey.lead_in_from is not None
        journey.frame = replace(journey.lead_in_from, seed=self._warm_start(self.tally).seed)
        journey.lead_in = correlation_steps(self.settings)
        self.continue_walking()

    def results(self) -> dict[str, Any]:
        journey = self.journey
        bias = journey.bias and {
            "style": journey.bias.arguments(0).split()[0],
            **asdict(journey.bias),
        }
        solver = (
            {"unconverged_steps": journey.unconverged_steps}
            if isinstance(journey.bias, HessianBias)
            else {}
        )
        return {"bias": bias, "bias_retunings": journey.retunings, **solver} if self.audit else {}

    def clock_variance(self) -> float:
        if not self.audit or not self.tally.time:
            return 0.0
        calibrations = sum(kind.survey.time_error**2 for kind in self.tally.catalogue.kinds)
        return (
            self.journey.clock.relative_variance(self.tally.time)
            + calibrations / self.tally.time**2
        )

    def check_clock(self) -> None:
        """The verdict is on the whole run so far, so a longer run can lift the warning."""
        self.tally.warnings.pop("noisy_clock", None)
        clock = self.journey.clock
        kt = self.walker.dynamics.model.units.boltzmann * self.bath.temperature
        if clock.blocks < 50:
            return
        highest = kt * math.log(max(clock.largest / self.settings.timestep, 1.0))
        unseen = sum(energy > highest for energy in clock.unbiased_samples)
        if unseen >= 2 + 0.2 * len(clock.unbiased_samples):
            self.tally.warn(
                "noisy_clock",
                f"In {unseen} of {len(clock.unbiased_samples)} unbiased frames the bias is higher "
                "than on any step that the clock has counted, so about that share of the time is "
                "missing and the rate is too high. Use a weaker bias.",
            )
        elif (variance := self.clock_variance()) > 0.05:
            self.tally.warn(
                "noisy_clock",
                "A few steps or frames carry most of the physical time, which is uncertain by "
                f"{math.sqrt(variance):.0%}. Use a weaker bias, or run longer.",
            )

    def check_temperature(self, frame: Frame) -> None:
        """Forces that the time step does not resolve heat the system, which raises every rate."""
        journey, atoms = self.journey, self.walker.dynamics.temperatures(frame)
        journey.temperature_sum += float(atoms.mean())
        journey.temperature_samples += 1
        mean = journey.temperature_sum / journey.temperature_samples
        error = math.sqrt(2 / (3 * len(atoms) * journey.temperature_samples))
        self.tally.warnings.pop("too_warm", None)
        if mean > self.bath.temperature * (1.02 + 5 * error):
            self.tally.warn(
                "too_warm",
                f"The mean temperature is {mean:.4g}, not {self.bath.temperature:g}, so the rate "
                "is too high. Use a shorter --timestep or a weaker bias.",
            )

    def sample_bias(self) -> None:
        """Must follow `continue_walking` from a frame that has just settled."""
        clock = self.journey.clock
        if isinstance(self.journey.bias, HessianBias):  # its clock is calibrated instead
            return
        clock.unbiased_samples = [
            *clock.unbiased_samples[-200:],
            self.walker.dynamics.bias_energy(),
        ]

    def _event(self) -> Output:
        journey, tally = self.journey, self.tally
        barrier, wait = math.nan, journey.crossed_at - journey.entered_at
        if self.audit:
            path = self.audit.examine(journey.first_exit or journey.basin, journey.bias)
            if isinstance(path, Redo):
                return self._redo(self.audit, path)
            self.audit.count(path, wait)
            barrier = path.barrier
        boost = (tally.time - journey.entered_at) / (
            (tally.md_steps - journey.entered_steps) * self.settings.timestep
        )
        move = Move.of(
            self.definition.displacement(tally.state, journey.basin), tally.state.structure.spacing
        )
        event = tally.record(
            journey.basin, move, journey.crossed_at, barrier, self.definition, boost=boost
        )
        journey.entered_at, journey.entered_steps = (
            journey.crossed_at,
            tally.md_steps - correlation_steps(self.settings),
        )
        if self.audit:
            self.audit.enter(journey.clock.squares)
        return event

    def _redo(self, audit: Audit, redo: Redo) -> Rewind:
        journey, tally, mark = self.journey, self.tally, redo.kind.first_visit
        assert mark is not None
        audit.forget_since(redo.kind)
        tally.state, tally.state_number, tally.events, tally.time = (
            redo.kind.state,
            mark.state_number,
            mark.events,
            mark.time,
        )
        tally.numbering.forget_from(mark.states_numbered)
        journey.bias, journey.clock = (
            redo.bias,
            Clock(mark.clock_squares, journey.clock.blocks if mark.time else 0),
        )
        journey.basin, journey.frame = tally.state, self._warm_start(tally)
        journey.settling, journey.entered_at, journey.entered_steps = (
            correlation_steps(self.settings),
            mark.time,
            tally.md_steps,
        )
        journey.lead_in = journey.early_escapes = 0
        journey.retunings += 1
        audit.enter(mark.clock_squares)
        self.continue_walking()
        return Rewind(mark.events)

    def _warm_start(self, tally: Tally) -> Frame:
        """Half of the kinetic energy turns into potential energy within a vibration."""
        tally.starts += 1
        random = generator(self.settings.seed, "start", tally.starts)
        return self.walker.dynamics.thermal_frame(
            tally.state.structure, tally.state.x, 2 * self.settings.temperature, random
        )

    def count_early_escapes(self, count: int, attempts: int) -> None:
        journey = self.journey
        journey.early_escapes += count
        if journey.bias and journey.early_escapes >= 6 + 0.5 * attempts:
            self.tally.warn(
                "not_thermalised",
                f"{journey.early_escapes} escapes came within --t-corr of the bias being switched "
                "on, before the state had thermalised, so the rate may be too low. Use a weaker "
                "bias.",
            )

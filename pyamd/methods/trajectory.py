"""The one physical trajectory of md, hyper and parrep: crossings, settling, and events."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from numpy import ndarray

from pyamd.biases.audit import AuditState
from pyamd.biases.base import Boost
from pyamd.biases.clock import ClockNoise
from pyamd.common.events import Event, Rewind
from pyamd.common.options import Limits, MdOptions
from pyamd.common.structure import Frame, Move, State, generator
from pyamd.engine.dynamics import Bath
from pyamd.methods.history import History
from pyamd.states.decorrelation import Decorrelation
from pyamd.states.walker import Exit, Walker


@dataclass
class TrajectoryState:
    history: History
    frame: Frame
    basin: State  # that the frame is in, which differs from the history's state while settling
    decorrelation: Decorrelation
    first_exit: State | None = None
    entered_at: float = 0.0  # the time and the steps at which the history's state began
    entered_steps: int = 0
    clock: ClockNoise = field(default_factory=ClockNoise)
    audit: AuditState | None = None
    early_escapes: int = 0
    unconverged_steps: int = 0

    @property
    def settling(self) -> int:
        """The steps for which the basin must still last."""
        return self.decorrelation.steps

    def clock_variance(self) -> float:
        """Relative, as is the next."""
        time = self.history.time
        if not (self.audit and time):
            return 0.0
        calibrations = sum(kind.samples.time_error**2 for kind in self.audit.kinds.values())
        return self.clock.relative_variance(time) + calibrations / time**2

    def model_variance(self) -> float:
        lost = self.audit.lost_share(self.history.time) if self.audit else 0.0
        return self.clock_variance() + lost**2


class Temperatures(Protocol):
    temperature_sum: float
    temperature_samples: int


def check_temperature(
    seen: Temperatures, atoms: ndarray, md: MdOptions, warnings: dict[str, str]
) -> None:
    """Forces that the time step does not resolve heat the system, which raises every rate."""
    seen.temperature_sum += float(atoms.mean())
    seen.temperature_samples += 1
    mean = seen.temperature_sum / seen.temperature_samples
    error = math.sqrt(2 / (3 * len(atoms) * seen.temperature_samples))
    warnings.pop("too_warm", None)
    if mean > md.temperature * (1.02 + 5 * error):
        warnings["too_warm"] = (
            f"The mean temperature is {mean:.4g}, not {md.temperature:g}, so the rate is too "
            "high. Use a shorter --timestep."
        )


def first_state(walker: Walker, md: MdOptions, groups: set[str | None]) -> TrajectoryState:
    """A state in which an atom of these groups has changed places with another is a new kind."""
    model, quencher = walker.dynamics.model, walker.quencher
    bits = tuple(bit for name, bit in model.group_bits.items() if name in groups)
    state = quencher.ground(replace(model.structure, telling_groups=bits), model.x)
    history = History.starting_in(state, model, quencher.definition)
    frame = _warm_start(walker, md, history)
    return TrajectoryState(history, frame, state, Decorrelation(md.correlation_steps))


def _warm_start(walker: Walker, md: MdOptions, history: History) -> Frame:
    history.starts += 1
    random = generator(md.seed, "start", history.starts)
    return walker.dynamics.warm_frame(history.state, md.temperature, random)


class Trajectory:
    """With no bias. BoostedTrajectory fills in the methods that do nothing here."""

    calibrates = False

    def __init__(self, walker: Walker, md: MdOptions, saved: TrajectoryState) -> None:
        self.walker = walker
        self.md = md
        self.saved = saved
        self.history = saved.history
        self.bath = Bath(md.temperature, md.damping)
        self.definition = walker.quencher.definition

    def warm_start(self) -> Frame:
        return _warm_start(self.walker, self.md, self.history)

    def resume(self) -> None:
        """Puts the walker at the saved frame, with the bias on unless the state is settling."""
        now = self.saved
        self.walker.start(now.basin, now.frame, self.bath, None if now.settling else self.boost())

    def cross(self, exit: Exit) -> None:
        """The trajectory has entered another basin, which must now last."""
        now = self.saved
        if now.first_exit is None or self.definition.same(now.basin, self.history.state):
            now.first_exit = exit.state
        now.basin, now.frame = exit.state, exit.frame
        now.decorrelation.cross(self.history.time, self.md.correlation_steps)
        if now.decorrelation.is_endless:
            self.history.warn(
                "never_settles",
                "A hundred crossings in a row came within --t-corr of each other. The system may "
                "be molten or have very low barriers: lower the temperature, or use "
                "--state-group or md --no-quench.",
            )
        self.resume()

    def decorrelate(self, steps: int, limits: Limits) -> None:
        """Runs unbiased for up to so many steps. Once `settling` is 0, the frame is up to date."""
        now, history = self.saved, self.history
        steps = min(steps, now.settling, history.steps_left(limits))
        segment = self.walker.run(steps, history.time_left(limits), decide=steps == now.settling)
        history.time += segment.time
        history.md_steps += segment.steps
        if segment.exit:
            self.cross(segment.exit)
        else:
            now.frame = self.walker.frame()
            now.decorrelation.stay(segment.steps)

    def stay(self, steps: int, limits: Limits) -> None:
        """Runs on unbiased in the settled state, for up to so many steps."""
        history = self.history
        steps = min(steps, history.steps_left(limits))
        segment = self.walker.run(steps, history.time_left(limits), decide=True)
        self.spend(segment.time, segment.steps, 0)
        if segment.exit:
            self.cross(segment.exit)
        else:
            self.saved.frame = self.walker.frame()

    def has_new_state(self) -> bool:
        now = self.saved
        return not now.settling and not self.definition.same(now.basin, self.history.state)

    def accept_event(self, barrier: float = math.nan) -> Event | Rewind:
        now, history = self.saved, self.history
        md_time = (history.md_steps - now.entered_steps) * self.md.timestep
        boost = (history.time - now.entered_at) / md_time
        displacement = self.definition.displacement(history.state, now.basin)
        move = Move.of(displacement, history.state.structure.spacing)
        now.entered_at = now.decorrelation.crossed_at
        now.entered_steps = history.md_steps - self.md.correlation_steps
        return history.record(
            now.basin, move, now.entered_at, barrier, self.definition, boost=boost
        )

    def spend(self, time: float, steps: int, unconverged: int, teams: int = 1) -> None:
        """Counts time in the settled state."""
        self.saved.clock.add(time, steps)
        self.history.time += time
        self.history.md_steps += steps

    def boost(self) -> Boost | None:
        return None

    def search_is_due(self) -> bool:
        return False

    def search_paths(self, limits: Limits) -> Iterator[None]:
        """The present state's ways out, so that the bias can be fitted to them."""
        yield from ()

    def switch_bias_on(self) -> None:
        """At a frame that has just settled. A state with no bias must call it too."""

    def review(self, boost: Boost | None) -> None:
        """Keeps what the bias has learned, and checks the clock."""

    def calibrate(self) -> bool:
        """Refines the clock if that is due, and says whether it was."""
        return False

    def count_early_escapes(self, count: int, attempts: int) -> None:
        """Those that came before the state had thermalised."""

    def results(self) -> dict[str, Any]:
        return {}

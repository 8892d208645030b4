"""Hyperdynamics, and plain MD as the same with no bias.

A. F. Voter, Phys. Rev. Lett. 78, 3908 (1997). MD runs on V + ΔV, where the bias ΔV fills the well
and is zero on all dividing surfaces. Escapes then keep their relative rates, and the physical time
is the sum over the steps

    t = Σ Δt exp(ΔV(r_i) / kT).

The boost is t over the time of the MD. The plugin adds the bias and sums the clock.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

from pyamd.biases.base import chosen_options, run_boosted
from pyamd.biases.clock import BLOCK
from pyamd.common.errors import PyamdError
from pyamd.common.events import Outputs
from pyamd.common.options import Limits, StateOptions, pick
from pyamd.common.structure import Frame
from pyamd.engine import mpi
from pyamd.methods.base import PATH_COLUMNS, Documents, Method, PauseInterval
from pyamd.methods.boosted import BoostedTrajectory, open_trajectory
from pyamd.methods.history import History
from pyamd.methods.hyper_replicas import HyperReplicas
from pyamd.methods.local_hyper.algorithm import LocalHyper, LocalProgress, domains_pay
from pyamd.methods.trajectory import TrajectoryState, check_temperature
from pyamd.states.definitions import chosen_definition
from pyamd.states.walker import Exit
from pyamd.states.walkers import Walkers


@dataclass
class HyperProgress:
    trajectory: TrajectoryState
    thermalising: int = 0  # steps for which the bias must still run before the clock starts
    settled_frame: Frame | None = None
    temperature_sum: float = 0.0
    temperature_samples: int = 0
    false_starts: int = 0  # in a row
    left_biased: bool = False  # the crossings that are being followed began under the bias
    local: LocalProgress | None = None  # once the run has gone over to domains

    @property
    def history(self) -> History:
        return self.trajectory.history


class Md(Method[HyperProgress]):
    progress_type = HyperProgress
    columns = ("boost",)
    default_bias: str | None = None

    def open(self, progress: HyperProgress | None) -> None:
        states = pick(StateOptions, self.settings)
        definition = chosen_definition(self.model, states, self.state_function)
        self.walker = self.open_walker(mpi.WORLD, definition)
        bias = chosen_options(self.settings, self.default_bias)
        saved = progress.trajectory if progress else None
        self.trajectory = open_trajectory(self, self.walker, bias, saved)
        self.progress = progress or HyperProgress(self.trajectory.saved)
        self.interval = PauseInterval(mpi.WORLD)
        self.replicas: HyperReplicas | None = None
        if isinstance(self.trajectory, BoostedTrajectory) and bias and bias.suits_a_batch:
            size = (walkers := Walkers(self.walker, self.md)).size(self.history.state)
            self.replicas = HyperReplicas(self.trajectory, walkers, size) if size > 1 else None

    def run(self, limits: Limits) -> Outputs:
        trajectory = self.trajectory
        trajectory.resume()
        while not (self.reached(limits) or self.progress.local):
            # 1. With no bias, follow correlated crossings until one state lasts.
            # 2. A new state is an event, once the bias has passed the audit on its path.
            if (
                has_settled := (yield from self._decorrelate(limits))
            ) and trajectory.has_new_state():
                yield trajectory.accept_event()
            # 3. Find its ways out, add the bias, and let it thermalise with the clock stopped.
            if (yield from self._search_paths(limits)) or has_settled:
                self._switch_bias_on()
            if self.progress.local:
                break
            yield from self._thermalise(limits)
            # 4. Run on the biased surface. Each step gains Δt exp(ΔV/kT), up to the escape.
            if escape := (yield from self._run_until_escape(limits)):
                self.progress.left_biased = trajectory.boost() is not None
                trajectory.cross(escape)
            yield None
        if self.progress.local:
            assert isinstance(trajectory, BoostedTrajectory)
            yield from LocalHyper(trajectory, self.progress.local, self._check_temperature).run(
                limits
            )

    def results(self) -> dict[str, Any]:
        saved, history = self.trajectory.saved, self.history
        if saved.audit and saved.audit.budget:
            saved.audit.budget.check(history.md_steps, self.md, self.model.units, history.warnings)
        if local := self.progress.local:
            unseen = min(local.unconfirmed_time, 0.5 * history.time)
            rate = self.rate(local.model_variance(history.time), -unseen)
            return rate | local.results(history.time) | {"time": history.time}
        return self.rate(saved.model_variance()) | self.trajectory.results()

    def documents(self) -> Documents:
        """Plain MD finds no saddles, and domains know no kinds of state."""
        has_table = self.trajectory.saved.audit and self.history.events
        empty: Documents = {"paths.csv": ",".join(PATH_COLUMNS) + "\n"} if has_table else {}
        return super().documents() or empty

    def _search_paths(self, limits: Limits) -> Generator[None, None, bool]:
        trajectory = self.trajectory
        if self.reached(limits) or not trajectory.search_is_due():
            return False
        yield from trajectory.search_paths(limits)
        assert isinstance(trajectory, BoostedTrajectory)
        if trajectory.audit.here.forecast and domains_pay(trajectory):
            self.progress.local = LocalProgress.after(trajectory)
        return True

    def _decorrelate(self, limits: Limits) -> Generator[None, None, bool]:
        """Whether a state has settled just now."""
        trajectory, now = self.trajectory, self.trajectory.saved
        while now.settling and not self.reached(limits):
            trajectory.decorrelate(self.interval.steps(now.settling), limits)
            if not now.settling:
                self.progress.left_biased = False
                return True
            if self.progress.left_biased and trajectory.definition.same(
                now.basin, self.history.state
            ):
                # It enters where the bias is zero, as the biased equilibrium has it do.
                now.decorrelation.stay(now.settling)
                trajectory.resume()
            yield None
        return False

    def _switch_bias_on(self) -> None:
        now, progress = self.trajectory.saved, self.progress
        progress.thermalising, progress.settled_frame, progress.false_starts = 0, now.frame, 0
        if not now.settling:  # the audit may have sent the run back
            progress.thermalising = self.md.correlation_steps if self.trajectory.boost() else 0
            self.trajectory.switch_bias_on()

    def _thermalise(self, limits: Limits) -> Iterator[None]:
        """The settled frame is typical of the unbiased well, where the bias is far above its usual
        value. A clock that started there would gain several percent, or orders of magnitude.
        """
        progress, history = self.progress, self.history
        while progress.thermalising and not self.reached(limits):
            if not self.trajectory.calibrate():
                steps = min(self.interval.steps(history.steps_left(limits)), progress.thermalising)
                segment = self.walker.run(steps, decide=steps == progress.thermalising)
                history.md_steps += segment.steps
                if segment.exit:
                    self._start_over()
                else:
                    self.trajectory.saved.frame = self.walker.frame()
                    progress.thermalising -= segment.steps
            yield None

    def _start_over(self) -> None:
        trajectory, progress, events = self.trajectory, self.progress, self.history.events
        assert isinstance(trajectory, BoostedTrajectory) and progress.settled_frame
        trajectory.count_early_escapes(1, events)
        progress.false_starts += 1
        if progress.false_starts > 8 and trajectory.give_up():
            progress.thermalising = 0
            return
        if progress.trajectory.early_escapes > 50 * (events + 1):
            advice = trajectory.audit.weakening
            raise PyamdError(f"the state never lasts --t-corr under this bias: use {advice}")
        if progress.false_starts > 1 or not trajectory.budget:  # one may be chance
            trajectory.audit.weaken()
        # With its own velocities, a frame that was about to leave would do so every time.
        fresh = trajectory.warm_start()
        trajectory.saved.frame = replace(fresh, x=progress.settled_frame.x, v=fresh.v / 2**0.5)
        progress.thermalising = self.md.correlation_steps
        trajectory.resume()

    def _run_until_escape(self, limits: Limits) -> Generator[None, None, Exit | None]:
        trajectory, history, clock = self.trajectory, self.history, self.progress.trajectory.clock
        first = history.md_steps
        while self._goes_on(limits):
            is_due = history.md_steps == first or not clock.open_steps  # whenever the pauses fall
            if self.replicas and is_due and self.replicas.pay():
                self._check_temperature(trajectory.saved.frame)
                return (yield from self.replicas.run(limits, lambda: self._goes_on(limits)))
            if not trajectory.calibrate():
                most = min(BLOCK - clock.open_steps, history.steps_left(limits))
                steps, left = self.interval.steps(most), history.time_left(limits)
                segment, boost, unconverged = run_boosted(
                    self.walker, trajectory.boost(), steps, left
                )
                trajectory.spend(segment.time, segment.steps, unconverged)
                trajectory.review(boost)
                if self.replicas:
                    self.replicas.count(segment.steps)
                if segment.exit:
                    return segment.exit
                trajectory.saved.frame = self.walker.frame()
                if not clock.open_steps:  # once a block, so that the samples are independent
                    self._check_temperature(trajectory.saved.frame)
            yield None
        return None

    def _goes_on(self, limits: Limits) -> bool:
        """In this state. A bias that gains nothing is given up."""
        trajectory = self.trajectory
        if trajectory.saved.settling or self.reached(limits) or trajectory.search_is_due():
            return False
        if isinstance(trajectory, BoostedTrajectory) and trajectory.gains_nothing():
            trajectory.give_up()
        if is_new := not self.walker.dynamics.has_bias and trajectory.boost():
            # The run could afford to find the state's kind only now, and knows a bias for it.
            self._switch_bias_on()
        return not is_new

    def _check_temperature(self, frame: Frame) -> None:
        atoms = self.walker.dynamics.temperatures(frame)
        check_temperature(self.progress, atoms, self.md, self.history.warnings)


class Hyper(Md):
    default_bias = "bond"

"""Makes the pieces of segments."""

from collections.abc import Callable
from dataclasses import replace

from pyamd.biases.base import Boost, run_boosted
from pyamd.common.options import MdOptions
from pyamd.common.parameters import REPLICA
from pyamd.common.structure import Frame, State, generator
from pyamd.engine.dynamics import Bath
from pyamd.methods.dephasing import FlemingViot
from pyamd.methods.splice.segments import Crossing, Minimum, Report, Start, Task
from pyamd.states.walker import Walker

DEPHASING_TRIES = 10
ATOM_STEPS = 1_000_000  # between two calls of `poll`


class Worker:
    def __init__(self, walker: Walker, md: MdOptions) -> None:
        self.walker = walker
        self.md = md
        self.bath = Bath(md.temperature, md.damping)
        self.structure = walker.dynamics.model.structure
        self._slice = max(20, ATOM_STEPS // len(self.structure))

    def run(self, task: Task, poll: Callable[[], object] = lambda: None) -> Report:
        report, state = Report(task.number), task.start.settled.state_of(self.structure)
        if task.is_probe:
            return self._probe(task, state, report)
        frame = task.start.frame
        if task.dephasing:
            frame = self._dephase(task, state, report)
        elif frame is None:
            random = generator(self.md.seed, "segment", task.number)
            frame = self.walker.dynamics.warm_frame(state, self.md.temperature, random)
        if frame:
            self._follow(task, state, frame, report, poll)
        return report

    def _dephase(self, task: Task, state: State, report: Report) -> Frame | None:
        """By rejection. It leaves the walker at the frame."""
        for attempt in range(DEPHASING_TRIES):
            self.walker.start(state, self._fresh(task, state, attempt), self.bath, task.boost)
            segment = self.walker.run(task.dephasing, decide=True)
            report.steps += segment.steps
            if not segment.exit:
                return self.walker.frame()
            report.early_escapes += 1
        return None

    def _fresh(self, task: Task, state: State, attempt: int, copy: int = 0) -> Frame:
        dynamics, temperature = self.walker.dynamics, self.md.temperature
        random = generator(self.md.seed, "segment", task.number, attempt, copy)
        if task.start.frame is None or attempt >= DEPHASING_TRIES // 2:  # it may lie on a ridge
            return dynamics.warm_frame(state, temperature, random)
        return dynamics.thermal_frame(state.structure, task.start.frame.x, temperature, random)

    def _follow(
        self, task: Task, settled: State, frame: Frame, report: Report, poll: Callable[[], object]
    ) -> None:
        """As md does. Under a bias it ends once the first exit has settled."""
        walker, start, definition = self.walker, task.start, self.walker.quencher.definition
        basin = start.basin.state_of(self.structure) if start.basin else settled
        first, wait = start.first_exit, replace(start.decorrelation)
        boost: Boost | None = task.boost
        stayed, lasting = max(start.stayed, task.dephasing), self.md.correlation_steps
        if not task.dephasing:
            noise = int(generator(self.md.seed, "noise", task.number).integers(2**62))
            walker.start(basin, frame := replace(frame, seed=noise), self.bath, boost)
        # A state that never settles must not keep a worker for ever.
        while left := wait.steps or max(0, task.steps - report.counted):
            if report.counted > task.steps + 4 * lasting:
                break
            steps = min(left, self._slice)
            segment, boost, unconverged = run_boosted(walker, boost, steps, decide=steps == left)
            report.time, report.counted = report.time + segment.time, report.counted + segment.steps
            report.unconverged += unconverged
            report.learned = boost.learned if boost else report.learned
            if segment.exit:
                if first is None or definition.same(basin, settled):
                    first = Minimum.of(segment.exit.state)
                basin, frame, boost = segment.exit.state, segment.exit.frame, None
                wait.cross(report.time, lasting)
                stayed = 0
                walker.start(basin, frame, self.bath)
                continue
            stayed += segment.steps
            if wait.stay(segment.steps):
                if not definition.same(basin, settled):
                    report.crossings.append(
                        Crossing(wait.crossed_at, report.time, Minimum.of(basin), first)
                    )
                    settled = basin
                first = None
                if task.boost:
                    break
            poll()
        report.steps += report.counted
        report.end = Start(Minimum.of(settled), walker.frame(), boost is not None, stayed)
        if wait.steps:
            wait.crossed_at -= report.time
            report.end = replace(
                report.end, basin=Minimum.of(basin), first_exit=first, decorrelation=wait
            )
        elif not definition.is_plain:  # the frame lies in another of the superstate's minima
            report.end = replace(report.end, settled=Minimum.of(basin))

    def _probe(self, task: Task, state: State, report: Report) -> Report:
        frames = [self._fresh(task, state, 0, k) for k in range(REPLICA.fewest_particles)]
        particles = FlemingViot(self.walker, self.md, state, frames, task.boost, task.number)
        while not particles.is_decided(task.steps):
            report.steps += particles.advance()
        report.dephasing, report.counted = particles.dephasing or 0, particles.elapsed
        return report

"""Runs a study's temperatures for a stretch of time: one, or all in turn, or side by side."""

import contextlib
import functools
import itertools
import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from pyamd.analysis import answer
from pyamd.analysis.results import Results
from pyamd.common.errors import PyamdError, Stopped
from pyamd.common.options import ENDLESS, Limits, number, read_options, wall_time
from pyamd.common.parameters import THERMO
from pyamd.engine import mpi
from pyamd.engine.model import Model
from pyamd.runs import intake, runner
from pyamd.runs.findings import Findings
from pyamd.runs.session import Session
from pyamd.study import choice, goal, schedule
from pyamd.study.plan import LIMITS, Leg
from pyamd.study.records import Records
from pyamd.thermodynamics.conditions import conditioned


class Signalled(Exception):
    pass


def say(text: str) -> None:
    if mpi.WORLD.rank == 0:
        logging.getLogger("pyamd").info(text)


class Driver:
    model: Model

    def __init__(self, records: Records, session: Session) -> None:
        self.records, self.plan = records, records.plan
        self.watcher = session.watcher if mpi.WORLD.rank == 0 else None
        self.session, self.wall_time = session, wall_time(self.plan.limits)
        self.calculator: Any = None
        self.function: Any = None
        self.ended: dict[float, bool] = {}  # by temperature: whether `run_all` reached the limits
        self.is_final = False  # once `run_all` has begun
        self._models: dict[float, Model] = {}
        self._announced: set[tuple[float, str]] = set()  # temperatures, each with its method

    def now(self) -> float:
        """The same on all ranks."""
        return mpi.WORLD.bcast(time.monotonic() - self.session.began)

    def left(self) -> float:
        if self.wall_time is None:
            return math.inf
        kept = schedule.for_report(self.wall_time, len(self.plan.legs))
        return self.wall_time - kept - self.now()

    def model_at(self, leg: Leg) -> Model:
        """In the cell of its temperature, with a vacancy's free energy there."""

        def find() -> Model:
            options = self.plan.options | {"temperature": leg.temperature, "events": 1}
            settings = intake.read("run", self.model, options, "")[1]
            seconds = THERMO.share * (self.wall_time or math.inf) / len(self.plan.legs)
            return conditioned(self.model, settings, seconds)

        if leg.temperature not in self._models:
            began = time.process_time()
            self._models[leg.temperature] = mpi.on_root(find)
            leg.other_cpu_seconds += time.process_time() - began
        return self._models[leg.temperature]

    def run_all(self, due: list[Leg]) -> None:
        """To the study's end."""
        end, records, self.is_final = self.now() + self.left(), self.records, True
        mpi.on_root(lambda: records.save("running"))
        teams = schedule.teams(due, self.plan.legs, mpi.WORLD.size)
        # A team writes its own runs, so all must see one file system.
        if len(teams) > 1 and len(set(mpi.WORLD.allgather(records.plan_on_disk()))) == 1:
            for leg in due:  # a team must not write the plan
                self._announce(leg)
            self._side_by_side(teams, end)
        else:
            self._in_turn(due, end)

    def advance(self, leg: Leg, seconds: float, most: int | None = None) -> bool:
        """To the user's limits, or until the result is known; for so long and so far at most.
        False if the time ran out first.
        """
        plan, end = self.plan, self.now() + seconds
        limits = {name: plan.limits[name] for name in LIMITS if plan.limits.get(name) is not None}
        is_open = not plan.has_goal and self.wall_time is None
        while True:
            wanted, needed = int(number(limits.get("events", ENDLESS), "--events")), 0
            is_last = bool(most) or not is_open
            if is_open:
                needed, events = mpi.on_root(functools.partial(self._events_needed, leg))
                wanted = min(needed, max(4 * events, goal.FEWEST))
                is_last = is_last or needed <= events
            left = end - self.now()
            timed = {"wall_time": max(0.5, left)} if left < math.inf else {}
            findings = self._findings(leg, needed, is_last and self.is_final)
            has_reached = self._run(
                leg, limits | timed | {"events": min(wanted, most or ENDLESS)}, findings
            )
            if is_last or not has_reached:
                return has_reached

    def _events_needed(self, leg: Leg) -> tuple[int, int]:
        """And those that the run has."""
        if not self.records.has_results(leg):
            return goal.FEWEST, 0
        run = Results(self.records.of(leg))
        return goal.events_needed(run), run.summary["events"]

    def _findings(self, leg: Leg, wanted_events: int, is_last: bool) -> Findings:
        plan = self.plan
        self._announce(leg)
        return Findings(
            {"seen": leg.seen, "reasons": leg.reasons, "command": leg.command},
            leg.other_cpu_seconds,
            read_options([Limits], "run", plan.limits, self.model.units),
            wanted_events,
            not leg.is_confirmed,
            is_last,
            self.wall_time is not None and not plan.has_goal,
        )

    def _heed_signal(self) -> None:
        if mpi.WORLD.allreduce(self.session.signalled):
            raise Signalled

    @contextlib.contextmanager
    def _heeding_signals(self) -> Iterator[None]:
        """Around a run, which a signal stops just as its share of the time does."""
        self._heed_signal()
        try:
            yield
        except Stopped:
            self._heed_signal()
            raise
        self._heed_signal()

    def _in_turn(self, due: list[Leg], end: float) -> None:
        weights = [schedule.weight(leg, self.plan.legs) for leg in due]
        for place, leg in enumerate(due):
            self._heed_signal()
            if leg.folder and leg.method == "akmc":
                say(f"Going on at {leg.temperature:g} {self.model.units.temperature}.")
            seconds = (end - self.now()) * weights[place] / sum(weights[place:])
            self.ended[leg.temperature] = self.advance(leg, seconds)

    def _side_by_side(self, teams: list[list[Leg]], end: float) -> None:
        def run(team: list[Leg]) -> tuple[dict[float, bool], bool]:
            try:
                self._in_turn(team, end)
            except Signalled:
                return self.ended, True
            return self.ended, False

        outcomes = mpi.in_teams([functools.partial(run, team) for team in teams])
        ends = [each for each in outcomes if not isinstance(each, PyamdError)]
        for ended, _ in ends:
            self.ended |= ended
        if failures := [each for each in outcomes if isinstance(each, PyamdError)]:
            raise min(failures, key=lambda each: isinstance(each, Stopped))
        if any(is_signalled for _, is_signalled in ends):
            raise Signalled

    def _run(self, leg: Leg, limits: dict[str, Any], findings: Findings) -> bool:
        def show(summary: dict[str, Any]) -> None:
            if not leg.is_confirmed:  # the choice may yet settle it
                others = [each for each in summary["warnings"] if each["code"] != "not_harmonic"]
                summary = summary | {"warnings": others}
            if self.watcher:
                self.watcher(summary)

        folder, watch = self.records.of(leg), show if self.watcher else None
        with self._heeding_signals():
            if mpi.on_root(lambda: self.records.has_begun(leg)):
                given = limits | {"calculator": self.calculator}
                return runner.resume(folder, given, watch, self.function, findings, self.session)
            given = (
                self._options(leg.method, leg)
                | choice.options_for(leg.method, leg.options)
                | limits
            )
            return runner.start(
                leg.method, self.model_at(leg), folder, given, watch, findings, self.session
            )

    def _announce(self, leg: Leg) -> None:
        """With the options that the study adds: a seed, and the catalogue so far."""
        legs, records = self.plan.legs, self.records
        key = leg.temperature, leg.method
        if key in self._announced or mpi.on_root(lambda: records.has_begun(leg)):
            return
        self._announced.add(key)
        leg.options |= {"seed": int(self.plan.options["seed"]) + legs.index(leg)}
        have_results = mpi.on_root(lambda: [records.has_results(each) for each in legs])
        earlier = [e for e in itertools.compress(legs, have_results) if e.method == "akmc"]
        if leg.method == "akmc" and earlier:
            leg.options["catalogue"] = str(self.records.of(earlier[-1]))
        leg.command = choice.command(self.plan, leg, str(self.records.of(leg)))
        mpi.on_root(lambda: self.plan.save(records.folder))
        say(answer.choice_in_words(leg.method, vars(leg), self.model.units, leg.temperature))

    def _options(self, method: str, leg: Leg) -> dict[str, Any]:
        own = self.plan.options | {"temperature": leg.temperature, "calculator": self.calculator}
        own |= {"state_function": self.function} if self.function else {}
        return choice.options_for(method, own | {"potential": None})

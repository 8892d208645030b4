"""Runs a study's temperatures for a stretch of time: one, or all in turn, or side by side."""

import contextlib
import functools
import itertools
import logging
import math
import shutil
import time
from collections.abc import Iterator
from typing import Any

from pyamd.analysis import answer
from pyamd.analysis.results import Results
from pyamd.common.errors import PyamdError, Stopped
from pyamd.common.options import number, wall_time
from pyamd.engine import mpi
from pyamd.engine.model import Model
from pyamd.runs import layout, runner
from pyamd.runs.session import Session
from pyamd.study import choice, goal, schedule
from pyamd.study.amendment import amended
from pyamd.study.plan import LIMITS, Leg
from pyamd.study.records import Records

ENDLESS = 2**52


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
        self.ended: dict[float, str] = {}  # by temperature: the status that `run_all` left
        self._announced: set[tuple[float, str]] = set()  # temperatures, each with its method
        self._target = 0  # of events, for an estimate of the time left

    def now(self) -> float:
        """The same on all ranks."""
        return mpi.WORLD.bcast(time.monotonic() - self.session.began)

    def left(self) -> float:
        if self.wall_time is None:
            return math.inf
        kept = schedule.for_report(self.wall_time, len(self.plan.legs))
        return self.wall_time - kept - self.now()

    def run_all(self, due: list[Leg], seconds: float) -> None:
        end, records, self.ended = self.now() + seconds, self.records, {}
        mpi.on_root(lambda: records.save("running"))
        teams = schedule.teams(due, self.plan.legs, mpi.WORLD.size)
        # A team writes its own runs, so all must see one file system.
        if len(teams) > 1 and len(set(mpi.WORLD.allgather(records.plan_on_disk()))) == 1:
            for leg in due:  # a team must not write the plan
                self._announce(leg)
            self._side_by_side(teams, end)
        else:
            self._in_turn(due, end)

    def advance(self, leg: Leg, seconds: float, most: int | None = None) -> Results:
        """To the user's limits, or until the result is known; for so long and so far at most."""
        plan, end = self.plan, self.now() + seconds
        limits = {name: plan.limits[name] for name in LIMITS if plan.limits.get(name) is not None}
        is_open = not plan.has_goal and self.wall_time is None
        self._target = goal.FEWEST * is_open
        wanted = self._target or int(number(limits.get("events", ENDLESS), "--events"))
        while True:
            left = end - self.now()
            timed = {"wall_time": max(0.5, left)} if left < math.inf else {}
            run = self._run(leg, limits | timed | {"events": min(wanted, most or ENDLESS)})
            if most or not is_open or run.summary["status"] != "finished":
                return run
            self._target = mpi.on_root(functools.partial(goal.events_needed, run))
            if self._target <= run.summary["events"]:
                return run
            wanted = min(self._target, 4 * run.summary["events"])

    def run_check(
        self, leg: Leg, method: str, model: Model, name: str, more: dict[str, Any]
    ) -> Results:
        folder = self.records.of(leg) / layout.CHECKS / name
        mpi.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))  # of one that was cut short
        with self._heeding_signals():
            given = self._options(method, leg) | more
            runner.start(method, model, folder, given, None, study=self.session)
        done = mpi.on_root(lambda: Results(folder))
        leg.other_cpu_seconds += done.summary["cpu_seconds"]
        return done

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
            self.ended[leg.temperature] = self.advance(leg, seconds).summary["status"]

    def _side_by_side(self, teams: list[list[Leg]], end: float) -> None:
        def run(team: list[Leg]) -> tuple[dict[float, str], bool]:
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

    def _run(self, leg: Leg, limits: dict[str, Any]) -> Results:
        """Its summary has the status of this stretch."""
        folder, statuses = self.records.of(leg), ["running"]
        is_new = not mpi.on_root(lambda: self.records.has_begun(leg))

        def amend(summary: dict[str, Any]) -> dict[str, Any]:
            statuses.append(summary["status"])
            summary = amended(summary, self.plan, leg, "running")
            if self._target > summary["events"] > 0:
                each = summary["cpu_seconds"] / summary["ranks"] / summary["events"]
                summary["seconds_left"] = each * (self._target - summary["events"])
            return summary

        def show(summary: dict[str, Any]) -> None:
            if leg.check is None:  # the choice or the check may yet settle it
                others = [each for each in summary["warnings"] if each["code"] != "not_harmonic"]
                summary = summary | {"warnings": others}
            if self.watcher:
                self.watcher(summary)

        watch = show if self.watcher else None
        with self._heeding_signals():
            if is_new:
                self._announce(leg)
                given = self._options(leg.method, leg) | choice.options_for(leg.method, leg.options)
                given |= limits
                runner.start(leg.method, self.model, folder, given, watch, amend, self.session)
            else:
                given = limits | {"calculator": self.calculator}
                runner.resume(folder, given, watch, self.function, amend, self.session)
        run = mpi.on_root(lambda: Results(folder))
        run.summary["status"] = mpi.WORLD.bcast(statuses[-1])
        return run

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
            leg.options["catalogue"] = str(source := self.records.of(earlier[-1]))
            if leg.shared_templates is None:
                count = mpi.on_root(lambda: layout.read_summary(source)["templates"])
                for each in legs:
                    each.shared_templates = count
        leg.command = choice.command(self.plan, leg, str(self.records.of(leg)))
        mpi.on_root(lambda: self.plan.save(records.folder))
        say(answer.choice_in_words(leg.method, vars(leg), self.model.units, leg.temperature))

    def _options(self, method: str, leg: Leg) -> dict[str, Any]:
        own = self.plan.options | {"temperature": leg.temperature, "calculator": self.calculator}
        own |= {"state_function": self.function} if self.function else {}
        return choice.options_for(method, own | {"potential": None})

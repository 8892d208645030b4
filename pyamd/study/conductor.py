"""Takes each temperature through its stages: look, choose, run, check, and run on."""

import logging
import math
import secrets
import shutil
import time
from pathlib import Path
from typing import Any

from pyamd.analysis import answer, studies
from pyamd.analysis.results import Results
from pyamd.common.errors import InputError, PyamdError, Stopped
from pyamd.common.options import MdOptions, number, pick
from pyamd.engine import mpi
from pyamd.engine.model import Model
from pyamd.methods.options import reject_unknown
from pyamd.runs import intake, layout, runner
from pyamd.runs.checkpoint import read_saved
from pyamd.runs.session import Session, Watcher
from pyamd.study import choice, cross_check, goal
from pyamd.study.amendment import amended
from pyamd.study.plan import LIMITS, Leg, Plan, write_json
from pyamd.study.survey import survey
from pyamd.systems import calculators

PILOT_EVENTS, GLANCE, PILOT_SECONDS = 100, 3.0, 25.0
# Of a temperature's wall time: for the first stretch, up to the check, and for the check.
PILOT, BEFORE_CHECK, CHECK, MOST_CHECK = 0.12, 0.35, 0.15, 0.25
LEAST_CHECK = 48.0  # seconds, in which TST does one path in a few thousand atoms
REPORT, LONGEST_REPORT = 0.06, 30.0  # the share of the wall time that is kept for it; seconds
ENDLESS = 2**52


class _Signalled(Exception):
    pass


def start(system: Any, output: Path, given: dict[str, Any], watcher: Watcher | None) -> None:
    reject_unknown("run", given)
    given = {name: value for name, value in given.items() if value is not None}
    temperatures = _temperatures(given.pop("temperature", None))
    given.setdefault("seed", mpi.WORLD.bcast(secrets.randbelow(10**9)))
    limits = {name: given.pop(name, None) for name in (*LIMITS, "wall_time")}
    function, given = intake.without_function(given)
    first = given | {"temperature": temperatures[0]} | limits | {"events": limits["events"] or 1}
    if (named := calculators.given_with(system, given)) is not None:
        given["calculator"] = calculators.reference_to(named) or type(named).__name__
    folders = [f"T{each:g}" if len(temperatures) > 1 else "" for each in temperatures]
    legs = [Leg(*pair) for pair in zip(temperatures, folders, strict=True)]
    name = str(system) if isinstance(system, str | Path) else "STRUCTURE"
    study = _Study(output, Plan(layout.FORMAT, name, given, limits, legs), watcher)
    study.function = function
    with runner.opened(study.session, output, new=True):
        if mpi.on_root((output / layout.STUDY).exists):
            raise InputError(f"the folder '{output}' holds a study: go on with 'pyamd resume'")
        study.session.limit_to(study.wall_time)
        with runner.taken_in(study.session, "run", system, first) as (study.calculator, read):
            study.model = read[0]
            for leg in legs:  # so that a bad temperature is told at once
                study.choose(leg)
    study.conduct()


def resume(folder: Path, given: dict[str, Any], watcher: Watcher | None, function: Any) -> None:
    reject_unknown("resume", given)
    given = {name: value for name, value in given.items() if value is not None}
    named, plan = given.pop("calculator", None), mpi.on_root(lambda: Plan.read(folder))
    reject_unknown("run", given)
    if any(name in given for name in LIMITS):
        plan.limits = dict.fromkeys(plan.limits) | given
    elif plan.has_goal:
        plan.limits["wall_time"] = given.get("wall_time")
    else:
        plan.limits |= given
    study = _Study(folder, plan, watcher)
    is_open_ended = plan.limits["wall_time"] is not None and not plan.has_goal
    if given or (is_open_ended and all(leg.is_done for leg in plan.legs)):
        for leg in plan.legs:
            leg.is_done = False
            if not leg.paths and "wall_time" in given:  # there may be room for the check now
                leg.check = None
    begun = mpi.on_root(lambda: read_saved(study.first_begun())[0])
    study.model, study.function = begun.model, function
    study.calculator = runner.calculator_again(begun, named)
    study.conduct()


def _temperatures(given: Any) -> list[float]:
    """The hottest first, as its searches reach highest."""
    values = list(given) if hasattr(given, "__iter__") and not isinstance(given, str) else [given]
    if given is None or not values:
        raise InputError("run needs --temperature")
    found = sorted({number(each, "--temperature") for each in values}, reverse=True)
    if len({f"{each:g}" for each in found}) < len(found):
        raise InputError("two temperatures are the same to six digits")
    return found


def _time_for_check(summary: dict[str, Any], share: float) -> float:
    if share == math.inf:
        return max(LEAST_CHECK, 0.5 * summary["cpu_seconds"] / mpi.WORLD.size)
    # Where events are few, their number limits the answer more than the theory does.
    part = 1 if summary["events"] >= PILOT_EVENTS else 0.75
    return min(MOST_CHECK * share, part * max(LEAST_CHECK, CHECK * share))


class _Study:
    model: Model

    def __init__(self, folder: Path, plan: Plan, watcher: Watcher | None) -> None:
        self.folder, self.plan, self.watcher = folder, plan, watcher
        self.session, self.wall_time = Session(watcher), intake.wall_time(plan.limits)
        self.calculator: Any = None
        self.function: Any = None
        self._target = 0  # of events, for an estimate of the time left

    def choose(self, leg: Leg) -> None:
        options, began = self.plan.options, time.process_time()

        def look() -> dict[str, Any]:
            own = options | {"temperature": leg.temperature, "events": 1}
            md = pick(MdOptions, intake.read("run", self.model, own, "")[1])
            may_flow = any(map(options.get, choice.STATES)) or self.model.has_molecules
            is_growing = bool(options.get("deposit"))
            return survey(self.model, md, may_flow=may_flow, may_be_perfect=may_flow or is_growing)

        leg.seen = mpi.on_root(look)
        leg.other_cpu_seconds += time.process_time() - began
        leg.method, reason = choice.first_choice(self.model, options, leg.seen)
        leg.reasons, leg.is_confirmed = [reason], leg.method != "akmc"

    def conduct(self) -> None:
        status = "stopped"
        try:
            for place, leg in enumerate(due := [e for e in self.plan.legs if not e.is_done]):
                self._follow(leg, self._left() / (len(due) - place))
            status = "finished" if all(leg.is_done for leg in self.plan.legs) else "stopped"
        except _Signalled:
            pass
        except Stopped:
            if not mpi.on_root(lambda: any(map(self._has_begun, self.plan.legs))):
                raise
        except PyamdError as error:
            if mpi.WORLD.rank == 0 and not isinstance(error, InputError):  # as of a folder in use
                self._conclude("failed")
            raise
        mpi.on_root(lambda: self._conclude(status))

    def first_begun(self) -> Path:
        begun = (self.folder / leg.folder for leg in self.plan.legs if self._has_begun(leg))
        return next(begun, self.folder)

    def _follow(self, leg: Leg, share: float) -> None:
        end = self._now() + share
        if not leg.is_confirmed:
            self._confirm(leg, min(PILOT * share if share < math.inf else PILOT_SECONDS, 120))
        if leg.check is None and leg.method == "akmc":
            run = self._advance(leg, min(BEFORE_CHECK * share, end - self._now()), None)
            if self._now() < end:
                self._reconsider(leg, run)
            if leg.method == "akmc" and run.summary["events"] and self._now() < end:
                self._check(leg, run, _time_for_check(run.summary, share))
        run = self._advance(leg, end - self._now(), None)
        is_timed = self.wall_time is not None and not self.plan.has_goal
        leg.is_done = is_timed or run.summary["status"] != "stopped"
        mpi.on_root(lambda: self._record(leg, "finished" if leg.is_done else "stopped"))

    def _confirm(self, leg: Leg, seconds: float) -> None:
        """A first stretch of akmc is the look at the barriers."""
        try:
            run = self._advance(leg, min(GLANCE, seconds), PILOT_EVENTS)
            self._reconsider(leg, run, is_patient=seconds > GLANCE)
            if leg.method == "akmc" and run.summary["status"] == "stopped" and seconds > GLANCE:
                self._reconsider(leg, self._advance(leg, seconds - GLANCE, PILOT_EVENTS))
        except (InputError, Stopped):
            raise
        except PyamdError as error:
            if self.calculator is not None or self.plan.options.get("deposit"):
                raise
            self._change(leg, "hyper", f"akmc could not go on: {error}.")
        leg.is_confirmed = True

    def _reconsider(self, leg: Leg, run: Results, *, is_patient: bool = False) -> None:
        leg.seen |= mpi.on_root(lambda: choice.observe(run))
        is_late = run.summary["status"] == "stopped" and not is_patient
        if better := mpi.on_root(lambda: choice.second_choice(self.model, run, leg.seen, is_late)):
            self._change(leg, *better)

    def _change(self, leg: Leg, method: str, reason: str) -> None:
        mpi.on_root(lambda: self._set_aside(leg))
        leg.method = method
        leg.reasons.append(reason)
        self._say(f"The choice changes from akmc to {method}.")

    def _check(self, leg: Leg, run: Results, seconds: float) -> None:
        self._say("Checking the rates by another method.")
        folder = self.folder / leg.folder / layout.CHECKS
        mpi.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))  # of one that was cut short

        def start(method: str, model: Model, name: str, more: dict[str, Any]) -> Results:
            given = self._options(method, leg) | more
            if runner.start(method, model, folder / name, given, None):
                raise _Signalled
            done = mpi.on_root(lambda: Results(folder / name))
            leg.other_cpu_seconds += done.summary["cpu_seconds"]
            return done

        leg.check = cross_check.cross_check(
            run, self.model, start, seconds, leg.seen["step_seconds"]
        )

    def _advance(self, leg: Leg, seconds: float, most: int | None) -> Results:
        """To the user's limits, or until the result is known; for so long and so far at most."""
        plan, end = self.plan, self._now() + seconds
        limits = {name: plan.limits[name] for name in LIMITS if plan.limits.get(name) is not None}
        is_open = not plan.has_goal and self.wall_time is None
        self._target = goal.FEWEST * is_open
        wanted = self._target or int(number(limits.get("events", ENDLESS), "--events"))
        while True:
            # Costly work outlasts a short stretch, and would then be dropped.
            left = self._left() if self.model.is_costly else end - self._now()
            timed = {"wall_time": max(0.5, left)} if left < math.inf else {}
            run = self._run(leg, limits | timed | {"events": min(wanted, most or ENDLESS)})
            if most or not is_open or run.summary["status"] != "finished":
                return run
            self._target = mpi.on_root(lambda run=run: goal.events_needed(run))  # type: ignore[misc]
            if self._target <= run.summary["events"]:
                return run
            wanted = min(self._target, 4 * run.summary["events"])

    def _run(self, leg: Leg, limits: dict[str, Any]) -> Results:
        """Its summary has the status of this stretch."""
        folder, statuses = self.folder / leg.folder, ["running"]

        def amend(summary: dict[str, Any]) -> dict[str, Any]:
            if len(statuses) == 1:
                self.plan.save(self.folder)
            statuses.append(summary["status"])
            summary = amended(summary, self.plan, leg, "running")
            if self._target > summary["events"] > 0:
                each = summary["cpu_seconds"] / summary["ranks"] / summary["events"]
                summary["seconds_left"] = each * (self._target - summary["events"])
            return summary

        if mpi.on_root(lambda: self._has_begun(leg)):
            given = limits | {"calculator": self.calculator}
            signalled = runner.resume(folder, given, self.watcher, self.function, amend)
        else:
            earlier = [
                e for e in self.plan.legs if e.method == "akmc" and e.command and e is not leg
            ]
            leg.options = {"seed": int(self.plan.options["seed"]) + self.plan.legs.index(leg)}
            if leg.method == "akmc" and earlier:
                leg.options["catalogue"] = str(self.folder / earlier[-1].folder)
            leg.command = choice.command(self.plan, leg, str(folder))
            self._say(
                answer.choice_in_words(leg.method, vars(leg), self.model.units, leg.temperature)
            )
            given = self._options(leg.method, leg) | leg.options | limits
            signalled = runner.start(leg.method, self.model, folder, given, self.watcher, amend)
        if signalled:
            raise _Signalled
        run = mpi.on_root(lambda: Results(folder))
        run.summary["status"] = mpi.WORLD.bcast(statuses[-1])
        return run

    def _options(self, method: str, leg: Leg) -> dict[str, Any]:
        own = self.plan.options | {"temperature": leg.temperature, "calculator": self.calculator}
        own |= {"state_function": self.function} if self.function else {}
        return choice.options_for(method, own | {"potential": None})

    def _set_aside(self, leg: Leg) -> None:
        folder = self.folder / leg.folder
        if not self._has_begun(leg):
            return
        leg.other_cpu_seconds += layout.read_summary(folder)["cpu_seconds"]
        self._record(leg, "stopped")
        (aside := folder / f"first-{leg.method}").mkdir(exist_ok=True)
        for each in [e for e in folder.iterdir() if layout.belongs_to_run(e)]:
            each.replace(aside / each.name)

    def _record(self, leg: Leg, status: str) -> None:
        folder = self.folder / leg.folder
        write_json(
            folder / layout.SUMMARY, amended(layout.read_summary(folder), self.plan, leg, status)
        )
        self.plan.save(self.folder)
        if leg.folder:
            self._summarise("running")

    def _conclude(self, status: str) -> None:
        if not (begun := [leg for leg in self.plan.legs if self._has_begun(leg)]):
            return
        for leg in begun:
            self._record(leg, "finished" if leg.is_done else status)
        if begun[0].folder:
            self._summarise(status)

    def _summarise(self, status: str) -> None:
        legs = sorted(filter(self._has_begun, self.plan.legs), key=lambda leg: leg.temperature)
        runs = [Results(self.folder / leg.folder) for leg in legs]
        write_json(self.folder / layout.SUMMARY, studies.summary_of(runs, status))

    def _has_begun(self, leg: Leg) -> bool:
        return (self.folder / leg.folder / layout.SUMMARY).exists()

    def _now(self) -> float:
        """The same on all ranks."""
        return mpi.WORLD.bcast(time.monotonic() - self.session.began)

    def _left(self) -> float:
        if self.wall_time is None:
            return math.inf
        return self.wall_time - min(REPORT * self.wall_time, LONGEST_REPORT) - self._now()

    def _say(self, text: str) -> None:
        if mpi.WORLD.rank == 0:
            logging.getLogger("pyamd").info(text)

"""Takes a study through its stages: survey, choose, try the choice, and run."""

import contextlib
import functools
import secrets
import time
from pathlib import Path
from typing import Any

from pyamd.analysis.report import write_report
from pyamd.analysis.results import Results
from pyamd.analysis.run import Run
from pyamd.common import deadline
from pyamd.common.errors import InputError, PyamdError, Stopped, WriteError
from pyamd.common.options import Limits, MdOptions, pick, read_options, temperature
from pyamd.engine import calculator, mpi
from pyamd.methods.options import reject_unknown
from pyamd.runs import intake, layout, lock, runner
from pyamd.runs.checkpoint import read_start
from pyamd.runs.session import Session, Watcher
from pyamd.study import choice, schedule
from pyamd.study.driver import Driver, Signalled, say
from pyamd.study.plan import LIMITS, Leg, Plan
from pyamd.study.records import Records
from pyamd.study.survey import survey
from pyamd.systems import calculators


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
    records = Records(output, Plan(layout.FORMAT, name, given, limits, legs))
    driver = Driver(records, session := Session(watcher))
    driver.function, study = function, _Study(driver)
    with runner.opened(session, output, new=True), contextlib.ExitStack() as stack:
        for leg in legs:
            mpi.on_root(functools.partial(lock.require_no_results, records.of(leg)))
        if mpi.WORLD.rank == 0:
            stack.callback(records.remove_if_unbegun)
        session.limit_to(driver.wall_time)
        with runner.taken_in(session, "run", system, first, output) as (driver.calculator, read):
            driver.model = read[0]
            for leg in legs:  # so that a bad temperature is told at once
                study.choose(leg)
            deadline.clear()  # from here on, each run has its own
            study.go_on()


def resume(folder: Path, given: dict[str, Any], watcher: Watcher | None, function: Any) -> None:
    reject_unknown("resume", given)
    given = {name: value for name, value in given.items() if value is not None}
    named = given.pop("calculator", None)
    reject_unknown("run", given)
    with runner.opened(session := Session(watcher), folder, new=False):
        plan = mpi.on_root(lambda: Plan.read(folder))
        plan.limits = plan.limits_on_resuming(given)
        driver = Driver(records := Records(folder, plan), session)
        is_open_ended = plan.limits["wall_time"] is not None and not plan.has_goal
        is_renewed = given or (is_open_ended and all(leg.is_done for leg in plan.legs))
        for leg in plan.legs:
            mpi.on_root(functools.partial(records.follow_plan, leg))
            leg.is_done &= not is_renewed
        begun = mpi.on_root(lambda: read_start(records.any_run()))
        read_options([Limits], "run", plan.limits, begun.model.units)  # before they are saved
        driver.model, driver.function = begun.model, function
        driver.calculator = runner.calculator_again(begun, named)
        with calculator.serving(driver.calculator, folder):
            _Study(driver).go_on()


def _temperatures(given: Any) -> list[float]:
    """The hottest first, as its searches reach highest."""
    values = list(given) if hasattr(given, "__iter__") and not isinstance(given, str) else [given]
    if given is None or not values:
        raise InputError("run needs --temperature")
    found = sorted((temperature(each, "--temperature") for each in values), reverse=True)
    names = [f"{each:g}" for each in found]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--temperature {twice[0]} is given twice, to six digits")
    return found


class _Study:
    def __init__(self, driver: Driver) -> None:
        self.driver, self.records, self.plan = driver, driver.records, driver.plan
        self.share = 0.0  # of the wall time, for each temperature

    def choose(self, leg: Leg) -> None:
        model, options, began = self.driver.model, self.plan.options, time.process_time()

        def seen() -> dict[str, Any]:
            own = options | {"temperature": leg.temperature, "events": 1}
            md = pick(MdOptions, intake.read("run", model, own, "")[1])
            may_flow = any(map(options.get, choice.STATES)) or model.has_molecules
            is_growing = bool(options.get("deposit"))
            return survey(model, md, may_flow=may_flow, may_be_perfect=may_flow or is_growing)

        leg.seen = mpi.on_root(seen)
        leg.other_cpu_seconds += time.process_time() - began
        leg.method, reason = choice.first_choice(model, options, leg.seen)
        leg.reasons, leg.is_confirmed = [reason], leg.method != "akmc"

    def go_on(self) -> None:
        status, records, session = "stopped", self.records, self.driver.session
        try:
            with runner.interruptible(session, new=False):
                if due := [leg for leg in self.plan.legs if not leg.is_done]:
                    self._go_through_stages(due)
            status = "finished" if all(leg.is_done for leg in self.plan.legs) else "stopped"
        except (Signalled, Stopped):
            if not mpi.on_root(lambda: layout.holds_run(records.folder)):
                raise runner.stopped_early(session, new=True) from None
        except (InputError, WriteError):
            raise
        except PyamdError:
            if mpi.WORLD.rank == 0:
                records.save("failed")
            raise
        mpi.on_root(lambda: records.save(status))
        if status == "finished":
            page = records.folder / layout.REPORT
            mpi.on_root(lambda: write_report(Run(records.folder).runs, page))

    def _go_through_stages(self, due: list[Leg]) -> None:
        driver = self.driver
        for leg in due:  # which no stretch of a run would have the time for
            if not mpi.on_root(functools.partial(self.records.has_begun, leg)):
                driver.model_at(leg)
        self.share = driver.left() / len(due)
        for leg in (each for each in due if not each.is_confirmed):
            self._pilot(leg)
        try:
            driver.run_all(due)
        finally:
            is_timed = driver.wall_time is not None and not self.plan.has_goal
            for leg in (each for each in due if each.temperature in driver.ended):
                leg.is_done = is_timed or driver.ended[leg.temperature]

    def _pilot(self, leg: Leg) -> None:
        """A first stretch of akmc shows the barriers."""
        driver, seconds = self.driver, schedule.for_pilot(self.share)
        seconds *= schedule.PATIENCE if leg.seen.get("has_few_defects") else 1
        stretches = [schedule.GLANCE, seconds - schedule.GLANCE]
        if not driver.model.effort.affords_trial_runs or seconds <= schedule.GLANCE:
            # Costly work outlasts a short stretch, and would then be dropped.
            stretches = [seconds if driver.model.effort.affords_trial_runs else driver.left()]
        for place, stretch in enumerate(stretches, 1):
            try:
                is_cut_short = not driver.advance(leg, stretch, schedule.PILOT_EVENTS)
            except Stopped:  # before the run had begun, as a large cell is slow to relax
                if place == len(stretches):
                    if stretch >= driver.left():
                        raise
                    stretches.append(min(4 * stretch, driver.left()))
                continue
            except (InputError, WriteError):
                raise
            except PyamdError as error:
                if driver.calculator is not None or self.plan.options.get("deposit"):
                    raise
                if mpi.on_root(lambda: self.records.has_results(leg)):
                    self._reconsider(leg, self._results(leg), is_late=False)
                if leg.method == "akmc":
                    self._change(leg, "hyper", f"akmc could not go on: {error}.")
                break
            self._reconsider(
                leg, self._results(leg), is_late=is_cut_short and place == len(stretches)
            )
            if len(leg.reasons) > 1 or not is_cut_short:
                break
        leg.is_confirmed = True

    def _reconsider(self, leg: Leg, run: Results, *, is_late: bool) -> None:
        leg.seen |= mpi.on_root(lambda: choice.observe(run))
        if len(leg.reasons) > 1:  # the other method has had its turn
            return
        if better := mpi.on_root(lambda: choice.second_choice(run, leg.seen, is_late)):
            self._change(leg, *better)
        if leg.method in ("md", "splice"):
            self._try_dynamics(leg)

    def _try_dynamics(self, leg: Leg) -> None:
        """Quick events at the start may only have led into a deep state."""
        for length in (1, 2):
            seconds = min(length * schedule.for_pilot(self.share), self.driver.left() / 2)
            if seconds < 1 or self.driver.advance(leg, seconds):
                return
            if mpi.on_root(functools.partial(choice.has_stalled, self._results(leg))):
                reason = f"After a quick start, events became too rare for {leg.method}."
                self._change(leg, "akmc", reason)
                return
            if leg.method == "md" and leg.options.get("quench", True):
                self._speed_up_md(leg, self._results(leg))

    def _speed_up_md(self, leg: Leg, run: Results) -> None:
        if choice.only_minimises(run):
            reason = "Minimising costs more than the dynamics, so md follows each atom's site."
            self._change(leg, "md", reason, quench=False)
        elif choice.suits_replicas(run, self.driver.model):
            self._change(leg, "parrep", "Events are rare enough for replicas to share each wait.")

    def _change(self, leg: Leg, method: str, reason: str, *, quench: bool = True) -> None:
        change = f"The choice changes from {leg.method} to {method}."
        say(reason if method == leg.method else change + f" {reason}" * (method == "akmc"))
        leg.other_cpu_seconds += mpi.on_root(lambda: self.records.seconds_given_up(leg, method))
        if method == leg.method:
            mpi.on_root(lambda: self.records.set_aside(leg, f"quenched-{method}"))
        leg.method, leg.is_confirmed = method, True
        if method == "md" and (choice.is_busy(leg.seen) or not quench):
            leg.options["quench"] = False
        leg.reasons.append(reason)
        leg.command = choice.command(self.plan, leg, str(self.records.of(leg)))
        places = [str(self.records.of(leg)), str(self.records.aside(leg, "akmc"))]
        for heir in (e for e in self.plan.legs if e.options.get("catalogue") in places):
            heir.options["catalogue"] = places[method != "akmc"]
            heir.command = choice.command(self.plan, heir, str(self.records.of(heir)))
        mpi.on_root(lambda: self.plan.save(self.records.folder))
        mpi.on_root(lambda: self.records.follow_plan(leg))
        mpi.on_root(lambda: self.records.save("running"))

    def _results(self, leg: Leg) -> Results:
        return mpi.on_root(lambda: Results(self.records.of(leg)))

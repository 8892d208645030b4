"""Tests akmc's harmonic rates by a method that does not assume them."""

import contextlib
import functools
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyamd.analysis.frames import read_frame
from pyamd.analysis.mechanisms import clusters_of
from pyamd.analysis.results import Results
from pyamd.common.errors import PyamdError, Stopped, WriteError
from pyamd.common.structure import Move
from pyamd.common.units import UNITS
from pyamd.engine import mpi
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface
from pyamd.rates.umbrella import SHORTEST, segment_steps
from pyamd.states import regions
from pyamd.study import schedule
from pyamd.study.plan import Leg, Plan
from pyamd.study.verdict import DRIFT
from pyamd.systems.probing import shortest_period
from pyamd.theory.harmonic import harmonic_rate

MOST_PATHS, ENOUGH = 4, 0.85  # and the share of the answer that they should carry
SEGMENTS = 700  # about the fewest that TST needs for one path, with its quenches and its band
PRECISION, FINE = 0.08, 0.04  # of its rate; the second where there is time to spare
STEPS_IN_A_PERIOD = 14  # of the fastest vibration. BAOAB samples positions well with so few
LONGER = 4  # at most, than the run's own time step
FEWEST_EVENTS, PLENTY_OF_EVENTS = 10, 200  # that direct MD expects
RECROSSING = 0.75, 0.3  # the usual transmission and its spread, where none was measured
FEWEST_TRAJECTORIES, ROUGH = 20, 0.6  # that measure it; and an error that tells nothing
SHELL = 0.1  # the most that a frozen shell adds to a barrier, as a share of it

# Runs a method on a model into a folder of the check's, with these options.
Runner = Callable[[str, Model, str, dict[str, Any]], Results]
Tested = list[dict[str, Any]]


@dataclass(frozen=True)
class Carrier:
    """Events over one template and about one barrier."""

    event: int
    path: int
    barrier: float
    prefactor: float
    share: float  # of the answer
    time_share: float
    element: str  # of its leading atom


@dataclass(frozen=True)
class Allowance:
    seconds: float
    most: float  # for TST's first path, which may then serve other temperatures too
    step_seconds: float
    patience: float = 0.0  # and what it may take, where it needs more

    def steps(self, seconds: float) -> float:
        return seconds * mpi.WORLD.size / self.step_seconds


def cross_check(run: Results, model: Model, start: Runner, allowed: Allowance) -> dict[str, Any]:
    """Gives `paths` that were tested, or else the reason why `not_made`."""
    summary = run.summary
    if summary["settings"].get("deposit"):
        return {"not_made": "a growing film has no path that lasts"}
    settings, steps = summary["settings"], allowed.steps(allowed.seconds)
    timestep = _timestep(model, settings, [model.x])
    least: float = SEGMENTS * segment_steps(round(settings["t_corr"] / timestep), PRECISION)
    kt = model.units.boltzmann * summary["temperature"]
    everyone = mpi.on_root(lambda: carriers(run, kt))
    templates = {each.path for each in everyone[:MOST_PATHS]}
    is_diverse = sum(each.share for each in everyone if each.path in templates) <= 0.5
    reach = steps * settings["timestep"]
    expected = _count_until(run, reach)[0] * max(1.0, reach / summary["time"])
    # Direct MD tests all paths at once, and those that were missed.
    prefers_md = expected > (FEWEST_EVENTS if is_diverse else PLENTY_OF_EVENTS)
    part = _stage(run, model, everyone[0].event)[0].structure
    least *= (len(part) / len(model.x) + part.mobile.sum() / model.structure.mobile.sum()) / 2
    most = max(allowed.most, min(2 * least / allowed.steps(1), allowed.patience))
    has_room, began = allowed.steps(most) > least, time.monotonic()
    if has_room and not (prefers_md or part.rotates):
        precision = FINE if steps > 17 * least else PRECISION
        test = functools.partial(_test, run, model, start, precision)
        if paths := _by_tst(test, everyone, began + allowed.seconds, began + most):
            return {"method": "tst", "paths": paths, "element_shares": _element_shares(everyone)}
    if expected > FEWEST_EVENTS:
        return _by_md(run, model, start, allowed.seconds, _element_shares(everyone))
    if part.rotates:
        return {"not_made": "TST cannot hold a free body, and direct MD cannot reach its events"}
    if has_room:
        return {"not_made": "TST gave no rate in its time, and direct MD cannot reach the events"}
    minutes = math.ceil(least / allowed.steps(60) / (0.75 * schedule.CHECK))
    return {"not_made": f"TST would need a --wall-time of {minutes} min"}


def borrowed(run: Results, leg: Leg, plan: Plan) -> dict[str, Any] | None:
    """The nearest temperature's tests by TST, each with its template's share of this answer."""
    sources = [e for e in plan.legs if e.is_tested and "path" in e.paths[0]]
    if not sources or not run.summary["events"]:
        return None
    source = min(sources, key=lambda each: abs(math.log(each.temperature / leg.temperature)))
    drift = DRIFT * math.log(source.temperature / leg.temperature)
    everyone, paths = carriers(run, UNITS[run.summary["units"]].boltzmann * leg.temperature), []
    for tested in source.paths:
        name = source.template(tested["path"])
        if own := [each for each in everyone if leg.template(each.path) == name]:
            # As a part of the template's events, the tested ones stand where they stood there.
            alike = [each for each in source.paths if each["path"] == tested["path"]]
            whole = sum(each["share"] + each["like_share"] for each in alike)
            share = sum(e.share for e in own) / whole
            waited = sum(e.time_share for e in own) / whole
            paths.append(
                {key: tested[key] for key in ("path", "barrier", "harmonic", "rate")}
                | {"element": own[0].element}
                | {"share": share * tested["share"], "like_share": share * tested["like_share"]}
                | {"time_share": waited * tested["share"]}
                | {"error": math.hypot(tested["error"], drift)}
            )
    where = {"tested_at": source.temperature, "element_shares": _element_shares(everyone)}
    return {"method": "tst", "paths": paths} | where if paths else None


def _element_shares(everyone: list[Carrier]) -> dict[str, float]:
    """The largest first."""
    shares: Counter[str] = Counter()
    for each in everyone:
        shares[each.element] += each.share  # type: ignore[assignment]
    return dict(shares.most_common())


def _timestep(model: Model, settings: dict[str, Any], places: list[np.ndarray]) -> float:
    """For TST: as long as the fastest vibration at these places allows."""

    def period() -> float:
        with contextlib.closing(Surface(model, mpi.SELF)) as surface:
            return min(shortest_period(surface, x, surface.evaluate(x)[1], 15) for x in places)

    own = settings["timestep"]
    if model.longest_timestep:  # its own step is fitted to that already
        return own
    longest = min(mpi.on_root(period) / STEPS_IN_A_PERIOD, settings["t_corr"] / SHORTEST)
    return max(own, min(longest, LONGER * own))


def carriers(run: Results, kt: float) -> list[Carrier]:
    """A path carries the answer by its number of events, and by the time that they wait for it."""
    events = run.events.assign(wait=np.diff(run.events["time"], prepend=0.0))
    events["wait"] /= events["wait"].sum()
    paths = run.table("paths").set_index("path").reindex(columns=["element"], fill_value="any")
    found = []
    for _, alike in events.groupby([events["path"], clusters_of(events["barrier"].to_numpy(), kt)]):
        plain: pd.DataFrame = alike[alike["hops"] == alike["hops"].min()].sort_values("barrier")
        one = plain.iloc[len(plain) // 2]
        numbers = int(one["event"]), int(one["path"]), one["barrier"], one["prefactor"]
        waited = float(alike["wait"].sum())
        share = (len(alike) / len(events) + waited) / 2
        found.append(Carrier(*numbers, share, waited, paths["element"][numbers[1]]))
    return sorted(found, key=lambda each: -each.share)


def _by_tst(
    test: Callable[[Carrier, float], Tested], everyone: list[Carrier], end: float, latest: float
) -> Tested:
    """The first path may take until the `latest` moment. Each element's D needs one of its own."""
    tested, took = Tested(), 0.0
    firsts = {each.element: each for each in reversed(everyone)}.values()
    for carrier in sorted(everyone, key=lambda each: each not in firsts)[:MOST_PATHS]:
        began = mpi.WORLD.bcast(time.monotonic())
        left = mpi.WORLD.bcast((end if tested else latest) - began)
        is_enough = carrier not in firsts and sum(each["share"] for each in tested) > ENOUGH
        if left < 0.8 * took or is_enough:
            break
        try:
            tested += test(carrier, left)
        except Stopped:
            break
        except WriteError:
            raise
        except PyamdError:  # such as a band that does not converge; the next path may do
            pass
        took = mpi.WORLD.bcast(time.monotonic() - began)
    for each in tested:  # the template's other events, split among those that were tested
        same = [other for other in tested if other["path"] == each["path"]]
        whole = sum(other.share for other in everyone if other.path == each["path"])
        each["like_share"] = (whole - sum(other["share"] for other in same)) / len(same)
    return tested


def _test(
    run: Results, model: Model, start: Runner, precision: float, carrier: Carrier, seconds: float
) -> Tested:
    kt = model.units.boltzmann * run.summary["temperature"]
    began, name = time.monotonic(), f"event-{carrier.event}"
    model, after = _stage(run, model, carrier.event)
    is_cut = not model.structure.core.all()
    given = {"final": after, "neb": "serial", "wall_time": seconds}
    band = start("saddle", model, f"{name}-saddle", given)
    legs = band.summary.get("legs") or []
    excess = legs[0]["barrier"] - carrier.barrier if legs else math.inf
    if not -0.5 * kt < excess < 0.5 * kt + is_cut * SHELL * carrier.barrier:
        return []
    left = mpi.WORLD.bcast(max(1.0, seconds - (time.monotonic() - began)))
    swarm = round(16 / precision) if len(legs) == 1 else FEWEST_TRAJECTORIES
    given = {
        "saddle": str(band.path),
        "trajectories": swarm,
        "precision": precision,
        "wall_time": left,
    }
    settings = run.summary["settings"]
    top = mpi.on_root(lambda: read_frame(band.path, "saddle.extxyz").positions)
    top = model.user.inward(top)
    given |= {
        "timestep": _timestep(model, settings, [model.x, top]),
        "damping": settings["damping"],
    }
    tst = start("tst", model, f"{name}-tst", given).summary
    if not (tst.get("k_tst") and tst.get("k_tst_error") and tst.get("k_harmonic")):
        return []
    images = tst["k_harmonic"] / harmonic_rate(legs[0]["prefactor"], legs[0]["barrier"], kt)
    harmonic = images * harmonic_rate(carrier.prefactor, carrier.barrier, kt)
    held_back = math.exp(is_cut * excess / kt)  # by the shell, and not by anharmonicity
    rate, error = rate_by_tst(tst, harmonic / held_back, is_direct=len(legs) == 1)
    if not rate > 0:
        return []
    facts: dict[str, Any] = {
        "event": carrier.event,
        "path": carrier.path,
        "barrier": carrier.barrier,
    }
    facts |= {"share": carrier.share, "time_share": carrier.time_share, "element": carrier.element}
    return [facts | {"harmonic": harmonic, "rate": rate * held_back, "error": error}]


def _stage(run: Results, model: Model, event: int) -> tuple[Model, np.ndarray]:
    """The model before an event, and the positions after it. Of a large system it is the region
    around the event, so that a test's cost does not grow with the cell.
    """
    whole = model.structure
    ends = mpi.on_root(lambda: [run.state(event + k).positions for k in (-1, 0)])
    before, after = (np.where(whole.free, model.user.inward(each), model.x) for each in ends)
    way = whole.displacement(before, after)
    region = regions.around(model, whole, before, Move.of(way, whole.spacing))
    if region.structure is whole:
        return replace(model, x=before), after
    part = replace(model, structure=region.structure, x=before[region.atoms], reference=None)
    return part, part.x + way[region.atoms] * part.structure.free


def rate_by_tst(tst: dict[str, Any], harmonic: float, *, is_direct: bool) -> tuple[float, float]:
    """With its relative error; or zero, where the swarm shows the plane to be a poor one."""
    has_swarm = tst["trajectories"] >= FEWEST_TRAJECTORIES
    least = max(harmonic, tst["rate"] if has_swarm else 0.0)
    # akmc allows for returns from a minimum on the way, which a swarm would count again.
    if has_swarm and is_direct:
        if not tst["rate_error"] < ROUGH * tst["rate"]:
            return 0.0, math.inf
        rate, error = tst["rate"], tst["rate_error"] / tst["rate"]
    else:
        rate = RECROSSING[0] * tst["k_tst"]
        error = math.hypot(RECROSSING[1], tst["k_tst_error"] / tst["k_tst"])
    # A poor plane raises k_TST just as a wide saddle does, and then the rate is only a bound.
    if any(each["code"] == "other_ways" for each in tst["warnings"]):
        least = min(harmonic, rate)
    elif rate < 3 * least:
        return rate, error
    return math.sqrt(rate * least), math.hypot(error, math.log(rate / least) / 2)


def _count_until(run: Results, end: float) -> tuple[float, int]:
    """The events that md would have seen by then, and those that the run lists."""
    early, summary = mpi.on_root(lambda: run.events[run.events["time"] <= end]), run.summary
    events = summary["events"]
    lasting = (summary.get("transitions", events) - events) / max(1, summary["hops"] - events)
    return len(early) + lasting * float((early["hops"] - 1).sum()), len(early)


def _by_md(
    run: Results, model: Model, start: Runner, seconds: float, shares: dict[str, float]
) -> dict[str, Any]:
    """Over the same stretch of time from the same start, as a system may age. Its count tests
    the element that makes the most hops.
    """
    method, summary = "splice" if mpi.WORLD.size > 1 else "md", run.summary
    try:
        plain = start(method, model, method, {"wall_time": seconds, "events": 400}).summary
    except WriteError:
        raise
    except PyamdError as failure:
        return {"not_made": f"direct MD failed: {failure}"}
    span, events = min(plain["time"], summary["time"]), plain["events"]
    count, listed = _count_until(run, span)
    if min(events, count) < 3:
        return {"not_made": f"direct MD had only {events} events in its time"}
    error = math.sqrt(1 / events + 1 / listed + 2 * max(0.0, plain["rate_extra_variance"]))
    found: dict[str, Any] = {
        "share": 1.0,
        "time_share": 1.0,
        "like_share": 0.0,
        "element": next(iter(shares)),
    }
    found |= {"harmonic": count / span, "rate": plain["rate"]}
    found |= {"error": error, "events": events}
    return {"method": "md", "paths": [found], "element_shares": shares}

"""The rules by which a method is chosen, and given up. docs/how-to/choose.md has them in words."""

import math
import shlex
from typing import Any

import numpy as np

from pyamd.analysis import tables
from pyamd.analysis.results import Results
from pyamd.common.options import declared, flag
from pyamd.common.parameters import AKMC, BATCH
from pyamd.common.units import UNITS
from pyamd.engine.model import Model
from pyamd.methods.options import all_groups
from pyamd.study.plan import Leg, Plan

STATES = ("state_group", "state_bonds", "state_function")
ENOUGH_HOPS = 100  # to tell shallow states from a shallow start
QUIET = 25  # correlation times, in which barriers of 5 kT give about seven events
BUSY = 0.4  # hops in a correlation time. Each takes several minimisations of some 100 force calls
PREFACTOR = 10.0  # THz, a usual one
MOST_MINIMISATION = 0.5  # of md's time
QUENCHES = 0.6  # of MD's speed is left where events are frequent


def first_choice(model: Model, options: dict[str, Any], seen: dict[str, Any]) -> tuple[str, str]:
    dynamics = "splice" if seen["ranks"] > 1 else "md"
    if any(map(options.get, STATES)):
        return dynamics, "A superstate is no single minimum, so only dynamics can leave it."
    if model.has_molecules and not options.get("deposit"):
        return dynamics, "Molecules turn freely, so only dynamics can follow reactions."
    return "akmc", "The system is a solid with rare events, for which akmc need not wait."


def observe(run: Results) -> dict[str, Any]:
    """What a first stretch of akmc has shown."""
    summary, events = run.summary, run.events
    if not len(events):
        return {}
    kt = UNITS[summary["units"]].boltzmann * summary["temperature"]
    waits = np.diff(events["time"], prepend=0.0)
    barrier = float(np.average(events["barrier"], weights=waits + 1e-300))
    return {
        "barrier": barrier,
        "barrier_in_kt": barrier / kt,
        "hops": summary["hops"] / len(events),
    }


def second_choice(
    run: Results, seen: dict[str, Any], is_out_of_time: bool
) -> tuple[str, str] | None:
    """After that stretch: a better method and the reason, or None if akmc stays."""
    summary = run.summary
    if summary["settings"].get("deposit"):
        return None
    is_sure = is_out_of_time or summary["hops"] >= ENOUGH_HOPS or summary["status"] == "failed"
    is_sure |= summary["events"] >= (summary["limits"]["events"] or math.inf)
    if summary["shallow_share"] > AKMC.most_shallow and is_sure:
        return _dynamics(seen), "The barriers are a few kT, too low for hops to follow rates."
    ours = summary["time"] / summary["cpu_seconds"]
    plain = QUENCHES * summary["settings"]["timestep"] / seen["step_seconds"]
    may_move = summary["events"] or seen.get("atoms_that_hopped") or _md_events(run, plain) > 1
    if is_out_of_time and ours < plain and may_move:
        return _dynamics(seen), "States are new so often that plain dynamics covers more time."
    return None


def _md_events(run: Results, speed: float) -> float:
    """That MD would have had in the same CPU time, over the lowest barrier found so far."""
    summary, units = run.summary, UNITS[run.summary["units"]]
    barrier = min(tables.paths(run).get("lowest_barrier", ()), default=math.inf)
    rate = (
        PREFACTOR * units.terahertz * math.exp(-barrier / units.boltzmann / summary["temperature"])
    )
    return rate * speed * summary["cpu_seconds"]


def has_stalled(run: Results) -> bool:
    """Whether dynamics has come to one new place at most in the later half of its time, or longer.
    A rattle between the same few states carries no matter, however many events it makes.
    """
    summary, events = run.summary, run.events
    if any(each["code"] == "never_settles" for each in summary["warnings"]):
        return False  # crossings are too frequent to count as events
    cells = (events[["dx", "dy", "dz"]].cumsum() / summary["system"]["bond_length"]).round()
    is_new = ~cells.assign(state=events["to_state"]).duplicated()
    quiet = summary["time"] - [0.0, 0.0, *events["time"][is_new]][-2]
    return bool(quiet > max(QUIET * summary["settings"]["t_corr"], summary["time"] / 2))


def only_minimises(run: Results) -> bool:
    """Whether md spends most of its time on telling states apart."""
    return bool(run.summary["cpu_shares"].get("minimisation", 0.0) > MOST_MINIMISATION)


def suits_replicas(run: Results, model: Model) -> bool:
    """Whether md's waits are so long that a batch of replicas would at least halve them."""
    summary = run.summary
    wait = summary["time"] / (summary["events"] + 1) / summary["settings"]["t_corr"]
    dephasing = BATCH.usual_size * BATCH.step_cost
    return bool(model.has_batch and wait > 2 * (dephasing + 1 + BATCH.step_cost * wait))


def _dynamics(seen: dict[str, Any]) -> str:
    return "splice" if seen["ranks"] > 1 and not is_busy(seen) else "md"


def is_busy(seen: dict[str, Any]) -> bool:
    """Whether atoms hop so often that minimising after each would cost more than the dynamics."""
    return seen.get("hops_in_t_corr", 0.0) > BUSY


def options_for(method: str, options: dict[str, Any]) -> dict[str, Any]:
    known = {each.name for each in declared(all_groups(), method)}
    return {name: value for name, value in options.items() if name in known and value is not None}


def command(plan: Plan, leg: Leg, folder: str) -> str:
    """That gives the same run, with no survey."""
    words = ["pyamd", leg.method, plan.system, "-T", f"{leg.temperature:g}"]
    defaults = {each.name: each.default for each in declared(all_groups(), leg.method)}
    for name, value in options_for(leg.method, plan.options | leg.options | plan.limits).items():
        if isinstance(value, bool):
            words += [flag(name if value else f"no_{name}")] * (value != defaults[name])
        elif isinstance(value, dict):
            words += [
                word for pair in value.items() for word in (flag(name), "{}={}".format(*pair))
            ]
        else:
            values = value if isinstance(value, list | tuple) else [value]
            words += [word for each in values for word in (flag(name), str(each))]
    if not any(value is not None for value in plan.limits.values()):
        words += ["--events", "400"]
    launcher = ["mpiexec", "-n", str(leg.seen["ranks"])] * (leg.seen["ranks"] > 1)
    return shlex.join([*launcher, *words, "-o", folder])

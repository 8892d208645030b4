"""The answer in a few sentences, and the checks that stand behind it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyamd.analysis import tables, text, transport
from pyamd.analysis.results import Results
from pyamd.common.units import UNITS, Units

MOST_ELEMENTS = 4


def choice_in_words(method: str, choice: dict[str, Any], units: Units, temperature: float) -> str:
    seen = choice["seen"]
    facts = [f"{seen['atoms']:,} atoms", f"{1e3 * seen['step_seconds']:.2g} ms a force call"]
    facts.append(f"{seen['ranks']} rank" + "s" * (seen["ranks"] > 1))
    if "md_time" in seen:
        span = units.show_time(seen["md_time"])
        facts.append(f"{seen['atoms_that_hopped']} atoms away from their sites after {span} of MD")
    if "barrier" in seen:
        facts.append(
            f"barriers of {seen['barrier']:.2g} {units.energy} ({seen['barrier_in_kt']:.2g} kT)"
        )
        facts.append(f"{seen['hops']:.3g} hops in an event")
    return (
        f"At {temperature:g} {units.temperature} pyamd saw {', '.join(facts)}. It chose {method}. "
        f"{choice['reasons'][-1]} The same run is: {choice['command']}"
    )


def diffusion_laws(runs: Sequence[Results]) -> dict[str, dict[str, Any]]:
    found, units = transport.of_walks(runs), UNITS[runs[0].summary["units"]]
    laws = (
        (str(what), transport.fitted(own, units.boltzmann).attrs)
        for what, own in (found.groupby("what", sort=False) if len(found) else ())
    )
    return {what: law for what, law in laws if law}


def sentences(runs: Sequence[Results]) -> list[str]:
    units, said = UNITS[runs[0].summary["units"]], []
    found = transport.of_walks(runs)
    for run in sorted(runs, key=lambda each: each.summary["temperature"] or 0):
        own = found[found["folder"] == run.path] if len(found) else found
        said.append(" ".join([*_of_run(run.summary, own, units), *_ageing(run, units)]))
    parts = [
        f"{law['barrier']:.3f} ± {law['barrier_error']:.3f} {units.energy} for the {name}"
        for name, law in (
            ("rate", tables.arrhenius(runs).attrs),
            *((_name(what), law) for what, law in diffusion_laws(runs).items()),
        )
        if law
    ]
    law = f"The activation energy, ± a standard error, is {_listed(parts)}."
    return said + [law] * bool(parts)


def _of_run(summary: dict[str, Any], found: pd.DataFrame, units: Units) -> list[str]:
    facts, temperature = dict(text.facts(summary)), summary["temperature"]
    if summary["method"] == "saddle":
        name = next((each for each in facts if each.endswith("barrier")), None)
        prefactor = f", and the prefactor {facts['prefactor']}" if "prefactor" in facts else ""
        return [f"The {name} is {facts[name]}{prefactor}." if name else "No saddle is known yet."]
    at = f"At {temperature:g} {units.temperature}"
    if summary["method"] == "tst":
        return [f"{at} the rate is {facts.get('rate', 'not known yet')}, ± a standard error."]
    if not summary["events"]:
        return [f"{at}:", *text.without_events(summary)[:1]]
    inner = round(summary.get("transitions", 0) - summary["events"])
    said = [
        f"{at} events come at {facts['rate']}, from {facts['events']} of them in "
        f"{facts['physical time']}"
        + f" and {inner:,} inside superbasins" * (inner > 0.02 * summary["events"])
        + "."
    ]
    if "coverage" in facts:
        film = f"The film has {facts['coverage']}, and a roughness of {facts.get('roughness')}."
        said.insert(0, film)
    known = found[~found["bound"].astype(bool)].head(1 + MOST_ELEMENTS) if len(found) else found
    if len(known) and any(summary["system"]["periodic"]):
        parts = [
            f"the {_name(row.what)} is {units.show_diffusion(row.diffusion)} "
            f"({units.shown_diffusion(row.diffusion_low):.2g} to "
            f"{units.shown_diffusion(row.diffusion_high):.2g})"
            for row in known.itertuples()
        ]
        said.append(f"In this cell {_listed(parts)}.")
    return [*said, _limit(summary)]


def _ageing(run: Results, units: Units) -> list[str]:
    """Where the last quarter of the events lies well below the first."""
    summary = run.summary
    if summary["events"] < 40 or not summary["time"] > 0 or summary.get("impacts"):
        return []
    first, *_, last = np.array_split(run.events["energy"].to_numpy(float), 4)
    fall, kt = first.mean() - last.mean(), units.boltzmann * summary["temperature"]
    if not fall > max(10 * kt, 3 * last.std()):
        return []
    return [
        f"The energy has fallen by {fall:.2g} {units.energy}, so the system still changes, and "
        "these are means over the run."
    ]


def _limit(summary: dict[str, Any]) -> str:
    model = summary.get("rate_model_variance") or 0.0
    extra = (summary.get("rate_extra_variance") or 0.0) - model
    counting = 1 / summary.get("transitions", summary["events"])
    source = {"akmc": "harmonic theory", "tad": "the extrapolation", "kmc": "the source's rates"}
    source["partad"] = source["tad"]
    own = (
        source.get(summary["method"], "the boosted clock")
        + ", so a longer run would hardly narrow it"
    )
    if "factor" in summary.get("cross_check", {}):
        own = "the cross-check, which tests more paths when a run is given more time"
    cause = max(
        (counting, "the number of events, so a longer run would narrow it"),
        (extra, "long, uneven waits, as in a trap or a system that still changes"),
        (model, own),
    )[1]
    count = len(summary["warnings"])
    warned = f" Read the warning{'s' * (count > 1)} below before you use it." * bool(count)
    return f"The interval is set by {cause}.{warned}"


def checks(summary: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Those that were made, and those that were not."""
    method, units = summary["method"], UNITS[summary["units"]]
    made = ["The model was compared with the potential's own energy and forces."]
    left = ["The potential itself, and the size of the cell."]
    if method in ("md", "hyper", "parrep", "splice"):
        made.append("Events come from the dynamics, so no path or prefactor is assumed.")
    if summary.get("bias"):
        made.append("The bias was tested at the saddles of the events.")
        left.append("A path that no search found, and that the bias hides.")
    if method in ("tad", "partad"):
        made.append("The hot rates were compared with harmonic theory.")
    if method == "akmc":
        made.append("Each saddle has one unstable mode, and joins the two states.")
        unseen = summary.get("unseen_barrier") or 0.0
        made += [f"Hot MD leaves no unseen path below {unseen:.2g} {units.energy}."] * bool(unseen)
        left.append("Paths that the searches missed" + (", above that." if unseen else "."))
    check = summary.get("cross_check") or {}
    if "factor" in check:
        made.append(_cross_check(summary, check, units))
        rest = 1 - check["covered"]
        left += [f"Harmonic theory on the other {rest:.0%} of the paths."] * (rest > 0.005)
    elif method in ("akmc", "tad", "partad", "kmc"):
        reason = check.get("not_made", "pyamd run makes that check")
        left.append(f"Harmonic theory, against another method: {reason}.")
    if summary["time"] > 0:
        left.append("Traps and slow changes that lie beyond the time that was covered.")
    return made, left


def _cross_check(summary: dict[str, Any], check: dict[str, Any], units: Units) -> str:
    how, old = "Direct MD", dict(text.facts(summary | check["uncorrected"]))["rate"]
    if check["method"] == "tst":
        at = f" at {check['tested_at']:g} {units.temperature}" if "tested_at" in check else ""
        how = (
            f"TST with dynamical corrections{at}, on paths with {check['covered']:.0%} of the "
            "answer,"
        )
    fate = "stays, and its interval allows for that"
    if check["factor"] != 1:
        fate = f"is multiplied by {check['factor']:.2f}, which weighs the errors of all tests"
    return (
        f"{how} gave {check['found']:.2f} times the harmonic rate, within a factor of "
        f"{math.exp(1.96 * check['error']):.2g}. The rate {fate}: it was {old}, and is "
        f"{dict(text.facts(summary))['rate']}. Times and mechanisms keep the harmonic clock."
    )


def _name(what: str) -> str:
    return "net D" if what == "net" else f"tracer D of {what}"


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))

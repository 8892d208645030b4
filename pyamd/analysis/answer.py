"""The answer as a table and in a few sentences, and the checks that stand behind it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pyamd.analysis import laws, onsager, tables, text, transport, walk
from pyamd.analysis.results import Results
from pyamd.common.units import UNITS, Units

MOST_ELEMENTS = 4


def choice_in_words(method: str, choice: dict[str, Any], units: Units, temperature: float) -> str:
    seen = choice["seen"]
    facts = [f"{seen['atoms']:,} atoms", f"{1e3 * seen['step_seconds']:.2g} ms a force call"]
    facts.append(f"{seen['ranks']} rank" + "s" * (seen["ranks"] > 1))
    if "md_time" in seen:
        span = units.show_time(seen["md_time"])
        facts.append(f"{seen['atoms_that_hopped']} of the atoms displaced after {span} of MD")
    if "barrier" in seen:
        facts.append(
            f"barriers of {seen['barrier']:.2g} {units.energy} ({seen['barrier_in_kt']:.2g} kT)"
        )
        facts.append(f"{seen['hops']:.3g} hops in an event")
    return (
        f"At {temperature:g} {units.temperature} pyamd saw {', '.join(facts)}. It chose {method}. "
        f"{choice['reasons'][-1]} The same run is: {choice['command']}"
    )


def results_table(runs: Sequence[Results]) -> list[text.Row]:
    units, rows = UNITS[runs[0].summary["units"]], []
    for run in sorted(runs, key=lambda each: each.summary["temperature"] or 0):
        own = text.results(run.summary)
        if (
            transport.with_diffusion([run])
            and run.summary["events"]
            and any(run.summary["system"]["periodic"])
        ):
            own += [(text.qualified(a, run.summary), b, c) for a, b, c in _transport(run, units)]
        rows += [(name + _where(run, runs), value, ends) for name, value, ends in own]
    fits = {what: law.attrs for what, law in laws.laws(runs).items()}
    for what, law in ({"rate": tables.arrhenius(runs).attrs} | fits).items():
        if law:
            barrier, error = law["barrier"], 1.96 * law["barrier_error"]
            ends = f"{barrier - error:.3f} to {barrier + error:.3f}"
            rows.append(
                (f"activation energy, {name_of(what)}", f"{barrier:.3f} {units.energy}", ends)
            )
        if law and what.endswith(laws.AT_EQUILIBRIUM):
            values = transport.interval(law["prefactor"], law["log_prefactor_error"], False)
            rows.append(_row("  its prefactor D₀", units.show_diffusion, *values))
        for side in ("cold", "hot") if law.get("bends") else ():
            rows.append(
                (f"  it bends: {side} side", f"{law[side + '_barrier']:.3f} {units.energy}", "")
            )
    return rows


def _transport(run: Results, units: Units) -> Iterator[text.Row]:
    table, show = transport.transport(run).head(1 + MOST_ELEMENTS), units.show_diffusion
    for what, *values in table.filter(regex="what|equilibrium").dropna().itertuples(False):
        yield _row(name_of(what + laws.AT_EQUILIBRIUM), show, *values)
    if onsager.is_conductor(run):
        *values, haven = onsager.conductivity(run).values()
        yield _row("conductivity", units.show_conductivity, *values)
        if haven > 0:
            yield "Haven ratio", f"{haven:.2f}", ""
    for row in table.itertuples():
        yield _row(name_of(row.what), show, row.diffusion, row.diffusion_low, row.diffusion_high)
    for name, (ratio, error) in onsager.drag_ratios(run).items():
        ends = (ratio + sign * transport.WIDTH * error for sign in (-1, 1))
        yield f"drag ratio of {name}", f"{ratio:+.2f}", "{:+.2f} to {:+.2f}".format(*ends)
    if "lifetime" in (pair := run.summary.get("closed_set", {}).get("pair", {})):
        yield "binding energy of the pair", units.show_energy(pair["binding_energy"]), ""
        yield "lifetime of the pair", units.show_time(pair["lifetime"]), ""
        if pair["diffusion"] > 0:
            yield "D of the bound pair", show(pair["diffusion"]), ""


def _row(
    name: str, show: Callable[[float], str], value: float, low: float, high: float
) -> text.Row:
    is_bound = bool(low == 0 < high)
    return (
        name,
        "below " * is_bound + show(value),
        "" if is_bound else text.interval(show, low, high),
    )


def _where(run: Results, runs: Sequence[Results]) -> str:
    """As much as tells it from the others."""
    temperatures, own = [each.summary["temperature"] for each in runs], run.summary["temperature"]
    if len(runs) > 1 and own and temperatures.count(own) == 1:
        return f" at {own:g} {UNITS[run.summary['units']].temperature}"
    return f" in {run.name}" * (len(runs) > 1)


def sentences(runs: Sequence[Results]) -> list[str]:
    """What stands behind the table, for each run that walks."""
    units, said = UNITS[runs[0].summary["units"]], []
    walks = (run for run in runs if run.method not in ("saddle", "tst"))
    for run in sorted(walks, key=lambda each: each.summary["temperature"]):
        summary, at = run.summary, f"At {run.summary['temperature']:g} {units.temperature}"
        if not summary["events"]:
            said.append(" ".join([f"{at}:", *text.without_events(summary)[:1]]))
            continue
        events = text.events(summary)
        inner = round(summary.get("transitions", 0) - events)
        more = f", and {inner:,} inside superbasins" * (inner > 0.02 * events)
        counts = f"{events:,} events in {units.show_time(summary['time'])}{more}"
        at += ", by harmonic theory," * bool(summary.get("harmonic"))
        rate = f"{at} events come at {_rate(summary)}, from {counts}."
        said.append(" ".join([rate, _limit(summary), *_ageing(run, units)]))
    if any(run.summary["events"] and any(run.summary["system"]["periodic"]) for run in runs):
        said.append(_concentration(runs[0]))
    return [each for each in said if each]


def _concentration(run: Results) -> str:
    if reason := transport.why_none(run):
        return "" if run.summary.get("impacts") else f"{reason[0].upper()}{reason[1:]}."
    return (
        "A D in this cell holds at the cell's concentration of defects, and its activation energy "
        f"lacks their formation. {run.summary.get('formation_note', '')}"
    ).strip()


def _rate(summary: dict[str, Any]) -> str:
    _, value, ends = text.results(summary)[0]
    return f"{value} (95%: {ends})"


def _ageing(run: Results, units: Units) -> list[str]:
    fall, events = walk.fall_of_energy(run)
    said = (
        f"The energy has fallen by {fall:.2g} {units.energy}, so the system still changes. The "
        f"rate is a mean over the run, and each D leaves out the first {events:,} events."
    )
    return [said] * bool(fall)


def _limit(summary: dict[str, Any]) -> str:
    model = summary.get("rate_model_variance") or 0.0
    extra = (summary.get("rate_extra_variance") or 0.0) - model
    counting = 1 / summary.get("transitions", summary["events"])
    source = {
        "akmc": "the rates of its paths",
        "tad": "the extrapolation",
        "kmc": "the source's rates",
    }
    source["partad"] = source["tad"]
    own = (
        source.get(summary["method"], "the boosted clock")
        + ", so a longer run would hardly narrow it"
    )
    if summary.get("sampled_share"):
        own = "the rates of its paths, which a longer run samples further"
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
    method = summary["method"]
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
        left.append("Paths of a kind that no search or hot MD has come upon.")
    if "surrogate" in summary:
        made.append("The surrogate's rates were compared with those worked out in place.")
    if summary.get("sampled_share"):
        made.append(f"The rates were {text.rates_in_words(summary)}.")
    elif method in ("akmc", "tad", "partad", "kmc") and summary.get("harmonic", True):
        left.append("Harmonic theory, against sampling at this temperature.")
    if summary["time"] > 0:
        left.append("Traps and slow changes that lie beyond the time that was covered.")
    return made, left


def budget_table(run: Results) -> list[tuple[str, ...]]:
    """For each result of akmc, the relative standard error from each source."""
    summary, rows = run.summary, []
    has_parts = "stale" in summary.get("budget", {}).get("rate", ())
    has_d = has_parts and any(summary["system"]["periodic"]) and not transport.why_none(run)
    estimates = transport.estimates(run) if has_d else {}
    for what, parts in summary["budget"].items() if has_parts else ():
        if found := estimates.get(what):
            parts = parts | {"sampling": found.sampling_error**2}
        if found or what == "rate":
            parts = parts | {"surrogate": parts.get("surrogate", 0.0)}
            errors = (f"{math.sqrt(each):.1%}" for each in parts.values())
            rows.append((name_of(what) if found else what, *errors))
    return rows


def name_of(what: str) -> str:
    """With the concentration of defects that it holds at."""
    if what in ("rate", laws.CONDUCTIVITY):
        return what.replace(laws.CONDUCTIVITY, "σT")
    name = "net D" if what == "net" else f"tracer D of {what}"
    return name if what.endswith(laws.AT_EQUILIBRIUM) else f"{name} in this cell"

"""A summary in words and SI units."""

import math
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

from pyamd.biases.base import BIASES, Bias
from pyamd.common.progress import time_left
from pyamd.common.units import UNITS

Summary = dict[str, Any]
Row = tuple[str, str, str]
HEADER = "result", "value", "95% interval"
_HOTTER = "a higher --t-high, or --min-barrier if you know one"
TO_TRY = {
    "md": "a higher temperature, or hyper or tad",
    "hyper": "a higher temperature, --bias-group for the atoms that matter, or tad",
    "parrep": "more ranks, a higher temperature, or --bias bond",
    "splice": "more ranks, a higher temperature, or --bias bond",
    "akmc": "or a higher temperature",
    "tad": _HOTTER,
    "partad": _HOTTER,
}


def system_lines(summary: Summary) -> list[str]:
    system = summary["system"]
    lines = [
        f"{system['source']}: {system['atoms']} atoms, {system['mobile_atoms']} mobile, pair "
        f"style {system['pair_style_used']}"
    ]
    if system["set_aside"]:
        lines.append("Set aside from the script: " + ", ".join(system["set_aside"]))
    if system["kept_fixes"]:
        lines.append("Kept from the script: " + "; ".join(system["kept_fixes"]))
    if partly := system.get("partly_frozen_atoms"):
        lines.append(f"{partly} of the mobile atoms are held along one or two axes.")
    return lines + [f"Note: {each}" for each in system.get("assumed", [])]


def events(summary: Summary) -> int:
    """With those that share a row of events.csv."""
    return summary["events"] + summary.get("surrogate", {}).get("merged_events", 0)


def progress_line(summary: Summary) -> str:
    units = UNITS[summary["units"]]
    if summary["method"] == "tst":
        parts = [f"{summary['sweeps']} sweeps", f"{summary['trajectories']} trajectories"]
    else:
        parts = [f"{events(summary)} events", units.show_time(summary["time"])]
    if summary["method"] in ("akmc", "saddle") and "saddle_searches" in summary:
        parts.append(f"{summary['saddle_searches']:,} searches")
    if summary["system"].get("costly"):
        parts.append(f"{summary['force_calls']:,} force calls")
    if summary["boost"]:
        parts.append(f"boost {summary['boost']:.3g}")
    if "coverage" in summary:
        parts.append(f"{summary['coverage']:.2f} monolayers")
    parts += [f"{summary['md_steps']:,} steps", f"{summary['cpu_seconds']:.0f} s of CPU"]
    if (left := summary.get("seconds_left")) is not None:
        parts.append(time_left(left))
    return ", ".join(parts)


def results(summary: Summary) -> list[Row]:
    """Those that the summary itself holds."""
    units, rows, get = UNITS[summary["units"]], [], summary.get

    def add(name: str, key: str, show: Callable[[float], str], sure: bool = True) -> None:
        if get(key) and sure:
            error = 1.96 * (get(key + "_error") or 0.0)
            ends = interval(show, max(0.0, summary[key] - error), summary[key] + error)
            rows.append((name, show(summary[key]), ends if error else ""))

    if get("rate_high") and not summary["rate"]:
        rows.append(
            (qualified("rate", summary), f"below {units.show_rate(summary['rate_high'])}", "")
        )
    elif get("rate_high"):
        ends = interval(units.show_rate, summary["rate_low"], summary["rate_high"])
        rows.append((qualified("rate", summary), units.show_rate(summary["rate"]), ends))
    else:
        add("rate", "rate", units.show_rate)
    add("diffusion", "diffusion", units.show_diffusion)
    add("TST rate", "k_tst", units.show_rate)
    add("harmonic rate", "k_harmonic", units.show_rate)
    add("sum of f_d", "f_d_total", "{:.3f}".format)
    add("D / D_TST", "d_over_d_tst", "{:.3f}".format)
    several = bool(get("intermediate_minimum"))
    add("overall barrier", "overall_barrier", units.show_energy, several)
    which = "first " if several else "lowest " * ("paths" in summary)
    add(which + "barrier", "barrier", units.show_energy)
    add("prefactor", "prefactor", units.show_rate)
    add("top of the band", "band_top", lambda top: f"{units.show_energy(top)}, an estimate")
    add("activation volume", "activation_volume", lambda size: f"{size:.3g} {units.length}³")
    add("formation free energy", "formation_free_energy", units.show_energy)
    if concentration := get("equilibrium_concentration"):
        kt = units.boltzmann * summary["temperature"]
        factor, show = math.exp(1.96 * summary["formation_free_energy_error"] / kt), "{:.3g}".format
        ends = interval(show, concentration / factor, concentration * factor)
        rows.append(("vacancies per site at equilibrium", show(concentration), ends))
    add("coverage", "coverage", "{:.3g} monolayers".format)
    add("roughness", "roughness", lambda height: f"{height:.3g} {units.length}")
    return rows


def interval(show: Callable[[float], str], low: float, high: float) -> str:
    """Without the unit, which the value beside it has."""
    return f"{show(low).split()[0]} to {show(high).split()[0]}"


def facts(summary: Summary) -> Iterator[tuple[str, str]]:
    """How the results came about."""
    units, get, system = UNITS[summary["units"]], summary.get, summary["system"]
    if get("time") or "rate_high" in summary:
        yield "events", f"{events(summary):,}"
        yield "physical time", units.show_time(summary["time"])
    if (pressure := get("pressure")) is not None:
        yield (
            "pressure",
            units.show_pressure(pressure) + ", in your fixed cell" * ("cell_edges" not in summary),
        )
    if edges := get("cell_edges"):
        yield "cell", " × ".join(f"{each:.4f}" for each in edges) + f" {units.length}"
    if charge := get("net_charge"):
        yield "net charge", f"{charge:+.4g}, against a uniform background"
    if not summary["settings"].get("quench", True):
        yield "an event is", "the hop of one atom, from site to site"
    if get("hops") and summary["hops"] != summary["events"]:
        yield "hops", f"{summary['hops']:,}"
    if "sampled_share" in summary and summary["events"]:
        yield "rates", rates_in_words(summary)
        yield "missing paths", f"about {summary['missing_share']:.0%} of the rate"
    if learned := get("surrogate"):
        words = "for {hops:,} hops, from {states:,} states; its error is about {error:.0%}"
        yield "surrogate", words.format_map(learned)
    if barrier := get("desorption_barrier"):
        yield "left out", f"desorption, over {units.show_energy(barrier)}"
    if rewinds := get("rewinds"):
        yield "went back", f"{rewinds} time{'s' * (rewinds > 1)}, for better rates"
    if boost := get("boost"):
        yield "boost", f"{boost:.4g}"
    if bias := get("bias"):
        yield "bias", bias_in_words(bias)
    if efficiency := get("efficiency"):
        yield "efficiency", f"{efficiency:.2f} with {summary['replicas']} replicas"
    if dephasing := get("dephasing_time"):
        yield "dephasing time", units.show_time(dephasing)
    if useful := get("most_useful_replicas"):
        yield "replicas pay up to", f"about {useful:,}"
    if sightings := get("sightings"):
        yield "real sightings", f"{sightings:,}, with {summary['saddle_searches']} saddle searches"
    if get("templates"):
        names = "templates: {templates:,}, environments: {environments:,}"
        yield "catalogue", (names + ", searches: {saddle_searches:,}").format_map(summary)
    if highest := get("max_barrier"):
        counts = "{paths}, or {saddles} with their images".format_map(summary)
        yield "ways out", f"{counts}, below {units.show_energy(highest)}: see paths.csv"
    if get("intermediate_minimum") and get("legs"):
        barriers = ", ".join(f"{leg['barrier']:.4f}" for leg in summary["legs"])
        yield "barrier of each leg", f"{barriers} {units.energy}"
    if held := get("held_atoms"):
        yield "far atoms held", f"{held:,}, in a saddle search: barriers lack their relaxation"
    if 0 < (atoms := get("hessian_atoms", 0)) < system["mobile_atoms"]:
        yield "Hessian atoms", f"the {atoms} nearest; the others were held for the prefactor"
    if values := get("eigenvalues"):
        yield "eigenvalues", ", ".join(f"{value:.4g}" for value in values)
    if calls := get("force_calls"):
        by_work = get("force_calls_by_work", {}) if system.get("costly") else {}
        spent = ", ".join(f"{work} {count:,}" for work, count in by_work.items())
        yield "force calls", f"{calls:,}" + f" ({spent})" * bool(spent)
    if guide := get("guide"):
        yield "guide", _guide(guide, summary["guide_calls"], units.energy)
    if steps := get("md_steps"):
        yield "MD steps", f"{steps:,}"
    yield "CPU", f"{summary['cpu_seconds']:.1f} s"
    if other := get("other_cpu_seconds"):
        yield "other CPU", f"{other:.1f} s, on the choice and the cell"


def rates_in_words(summary: Summary) -> str:
    if not summary["harmonic"]:
        share = summary["sampled_share"]
        return f"sampled at the temperature, for the paths of {share:.0%} of the events"
    if summary["settings"].get("harmonic"):
        return "harmonic, and the intervals leave out the error of that"
    cause = (
        "the potential is too costly" if summary["system"]["costly"] else "none has been sampled"
    )
    return f"harmonic, as {cause}; the intervals assume its usual error"


def qualified(name: str, summary: Summary) -> str:
    return f"harmonic {name}" if summary.get("harmonic") else name


def _guide(own: dict[str, Any], calls: int, unit: str) -> str:
    parts = [f"{own['source']}, {calls:,} calls", f"its forces are {own['force_error']:.0%} off"]
    if own["confirmed"]:
        parts.append(
            f"its barriers {own['mean_difference']:+.3f} {unit} on average, and "
            f"{own['largest_difference']:+.3f} at worst"
        )
    counts = "paths: {confirmed} confirmed, {dropped} dropped, {lacked} lacked".format_map(own)
    return "; ".join([*parts, counts])


def without_events(summary: Summary) -> list[str]:
    """Sentences on what a walk with no event has shown, and what to try."""
    if summary["events"] or summary["method"] not in TO_TRY:
        return []
    units, lines = UNITS[summary["units"]], ["The run ended before it had covered any time."]
    if summary.get("rate_high"):
        lines = [
            f"No event came in {units.show_time(summary['time'])}, so the rate of escape from this "
            f"state is below {units.show_rate(summary['rate_high'])}, the top of its 95% interval."
        ]
    if summary.get("bias"):
        lines.append("That holds only if the bias slows no path, which only an event can show.")
    shares = summary.get("cpu_shares", {})
    if spent := [f"{work} {share:.0%}" for work, share in shares.items() if share >= 0.01]:
        lines.append(f"The CPU time went to: {', '.join(spent)}.")
    if shares.get("minimisation", 0) > 0.3:
        advice = "--no-quench" if summary["method"] == "md" else "a lower temperature"
        lines.append(f"So many minimisations mean loose or molten atoms: try {advice}.")
    if shares.get("saddle searches", 0) > 0.5 and "t_high" in summary["settings"]:
        return [*lines, "Try 'pyamd resume', or a lower --t-high, which finds fewer rare paths."]
    return [*lines, f"Try 'pyamd resume' with a later limit, {TO_TRY[summary['method']]}."]


def title(summary: Summary) -> str:
    units, temperature = UNITS[summary["units"]], summary["temperature"]
    return f"{summary['method']} on {summary['system']['source']}" + (
        f" at {temperature:g} {units.temperature}" if temperature else ""
    )


def closing(summary: Summary, folder: str, rows: list[Row]) -> str:
    """It opens with those rows of results."""
    is_study, unit = "runs" in summary, UNITS[summary["units"]].temperature
    advice = [] if is_study or summary["status"] == "failed" else without_events(summary)
    heading = title(summary) + f" at {len(summary.get('runs', ()))} temperatures" * is_study
    lines = [f"{heading}: {summary['status']}{' with no event' * bool(advice)}, in {folder}", ""]
    if rows:
        rows = [HEADER if any(row[2] for row in rows) else (*HEADER[:2], ""), *rows]
        wide = [max(least, *(len(row[k]) + 3 for row in rows)) for k, least in enumerate((21, 0))]
        lines += [f"  {a:{wide[0]}}{b:{wide[1]}}{c}".rstrip() for a, b, c in rows] + [""]
    lines += [] if is_study else [f"  {name:21}{value}" for name, value in facts(summary)]
    for paragraph in summary["answer"] if is_study else [" ".join(advice)]:
        lines += textwrap.wrap(paragraph, 100, break_on_hyphens=False)
    for each in summary["warnings"]:
        where = f" at {each['temperature']:g} {unit}" if is_study else ""
        said = f"Warning ({each['code']}){where}: {each['message']}"
        lines.append(textwrap.fill(said, 100, subsequent_indent="  "))
    if summary["status"] == "stopped":
        lines.append("'pyamd resume' goes on from here.")
    return "\n".join(lines)


def bias_of(parameters: dict[str, Any]) -> type[Bias]:
    return next((each for each in BIASES.values() if each.style == parameters["style"]), Bias)


def bias_in_words(parameters: dict[str, Any]) -> str:
    words = [parameters["style"]]
    for name, value in bias_of(parameters).shown(parameters).items():
        if name != "style" and value not in (None, {}):
            words.append(f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}")
    return " ".join(words)

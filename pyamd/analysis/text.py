"""A summary in words and SI units."""

import textwrap
from typing import Any

from pyamd.biases.base import BIASES, Bias
from pyamd.common.progress import time_left
from pyamd.common.units import UNITS

Summary = dict[str, Any]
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


def progress_line(summary: Summary) -> str:
    units = UNITS[summary["units"]]
    if summary["method"] == "tst":
        parts = [f"{summary['sweeps']} sweeps", f"{summary['trajectories']} trajectories"]
    else:
        parts = [f"{summary['events']} events", units.show_time(summary["time"])]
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


def facts(summary: Summary) -> list[tuple[str, str]]:
    """The results that the summary holds, each with its name."""
    units = UNITS[summary["units"]]

    def with_error(name: str, show: Any = "{:.3f}".format) -> str:
        error = summary.get(name + "_error")
        return show(summary[name]) + (f" ± {show(error)}" if error is not None else "")

    def rate() -> str:
        if "rate_low" not in summary:
            return with_error("rate", units.show_rate)
        if not summary["rate"]:
            return f"below {units.show_rate(summary['rate_high'])}"
        low, high = (units.shown_rate(summary[name]) for name in ("rate_low", "rate_high"))
        return f"{units.show_rate(summary['rate'])} (95%: {low:.3g} to {high:.3g})"

    def energy(name: str) -> str:
        return f"{summary[name]:.4f} {units.energy}"

    def legs() -> str:
        return ", ".join(f"{leg['barrier']:.4f}" for leg in summary["legs"]) + f" {units.energy}"

    def held() -> str:
        return f"{summary['held_atoms']:,}, in a saddle search: barriers lack their relaxation"

    def hessian() -> str:
        return f"the {summary['hessian_atoms']} nearest; the others were held for the prefactor"

    def check() -> str:
        own = summary["cross_check"]
        if "factor" not in own:
            return f"not made: {own.get('not_made')}"
        fate = (
            f"{own['factor']:.2f} is applied"
            if own["factor"] != 1
            else "the interval allows for it"
        )
        return f"{own['method']} gives {own['found']:.2f} times the harmonic rate; {fate}"

    def calls() -> str:
        by_work = summary.get("force_calls_by_work", {}) if summary["system"].get("costly") else {}
        spent = ", ".join(f"{work} {count:,}" for work, count in by_work.items())
        return f"{summary['force_calls']:,}" + f" ({spent})" * bool(spent)

    def guide() -> str:
        own = summary["guide"]
        parts = [f"{own['source']}, {summary['guide_calls']:,} calls"]
        parts.append(f"its forces are {own['force_error']:.0%} off")
        if own["confirmed"]:
            parts.append(
                f"its barriers {own['mean_difference']:+.3f} {units.energy} on average, and "
                f"{own['largest_difference']:+.3f} at worst"
            )
        parts.append(
            f"paths: {own['confirmed']} confirmed, {own['dropped']} dropped, {own['lacked']} lacked"
        )
        return "; ".join(parts)

    several = bool(summary.get("intermediate_minimum"))
    partial_hessian = summary.get("hessian_atoms", 0) < summary["system"]["mobile_atoms"]
    rows = [
        ("time", "events", lambda: f"{summary['events']:,}"),
        ("time", "physical time", lambda: units.show_time(summary["time"])),
        (
            "hops" * (summary.get("hops") != summary["events"]),
            "hops",
            lambda: f"{summary['hops']:,}",
        ),
        ("rate", "rate", rate),
        ("cross_check", "cross-check", check),
        ("boost", "boost", lambda: f"{summary['boost']:.4g}"),
        ("bias", "bias", lambda: _bias(summary["bias"])),
        (
            "efficiency",
            "efficiency",
            lambda: f"{summary['efficiency']:.2f} with {summary['replicas']} replicas",
        ),
        ("dephasing_time", "dephasing time", lambda: units.show_time(summary["dephasing_time"])),
        (
            "most_useful_replicas",
            "replicas pay up to",
            lambda: f"about {summary['most_useful_replicas']:,}",
        ),
        (
            "sightings",
            "real sightings",
            lambda: f"{summary['sightings']:,}, with {summary['saddle_searches']} saddle searches",
        ),
        (
            "templates",
            "catalogue",
            lambda: (
                f"{summary['templates']:,} templates in "
                f"{summary['environments']:,} environments, "
                f"from {summary['saddle_searches']:,} searches"
            ),
        ),
        (
            "unseen_barrier",
            "no unseen path below",
            lambda: (
                f"{energy('unseen_barrier')}, by MD at {summary['t_high']:.4g} {units.temperature}"
            ),
        ),
        (
            "max_barrier",
            "ways out",
            lambda: (
                f"{summary['paths']}, or {summary['saddles']} with their images, "
                f"below {energy('max_barrier')}: see paths.csv"
            ),
        ),
        ("coverage", "coverage", lambda: f"{summary['coverage']:.3g} monolayers"),
        ("roughness", "roughness", lambda: f"{summary['roughness']:.3g} {units.length}"),
        ("band_top", "top of the band", lambda: f"{energy('band_top')}, an estimate"),
        ("overall_barrier" * several, "overall barrier", lambda: energy("overall_barrier")),
        ("legs" * several, "barrier of each leg", legs),
        (
            "barrier",
            "first barrier" if several else "lowest " * ("paths" in summary) + "barrier",
            lambda: energy("barrier"),
        ),
        ("prefactor", "prefactor", lambda: units.show_rate(summary["prefactor"])),
        ("held_atoms", "far atoms held", held),
        ("hessian_atoms" * partial_hessian, "Hessian atoms", hessian),
        (
            "eigenvalues",
            "eigenvalues",
            lambda: ", ".join(f"{value:.4g}" for value in summary["eigenvalues"]),
        ),
        ("k_tst", "TST rate", lambda: with_error("k_tst", units.show_rate)),
        ("k_harmonic", "harmonic rate", lambda: units.show_rate(summary["k_harmonic"])),
        ("f_d_total", "sum of f_d", lambda: with_error("f_d_total")),
        ("diffusion", "diffusion", lambda: with_error("diffusion", units.show_diffusion)),
        ("d_over_d_tst", "D / D_TST", lambda: with_error("d_over_d_tst")),
        ("force_calls", "force calls", calls),
        ("guide", "guide", guide),
        ("md_steps", "MD steps", lambda: f"{summary['md_steps']:,}"),
        ("cpu_seconds", "CPU", lambda: f"{summary['cpu_seconds']:.1f} s"),
        (
            "other_cpu_seconds",
            "other CPU",
            lambda: f"{summary['other_cpu_seconds']:.1f} s, on the choice and the cross-check",
        ),
    ]
    always = {"time": "rate_high" in summary, "rate": summary.get("rate_high")}
    return [(name, show()) for key, name, show in rows if summary.get(key) or always.get(key)]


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
        lines.append("So many minimisations mean loose or molten atoms: try a lower temperature.")
    if shares.get("saddle searches", 0) > 0.5 and "t_high" in summary["settings"]:
        return [*lines, "Try 'pyamd resume', or a lower --t-high, which finds fewer rare paths."]
    return [*lines, f"Try 'pyamd resume' with a later limit, {TO_TRY[summary['method']]}."]


def title(summary: Summary) -> str:
    units, temperature = UNITS[summary["units"]], summary["temperature"]
    return f"{summary['method']} on {summary['system']['source']}" + (
        f" at {temperature:g} {units.temperature}" if temperature else ""
    )


def closing(summary: Summary, folder: str) -> str:
    if "runs" in summary:
        return _closing_of_study(summary, folder)
    advice = without_events(summary) if summary["status"] != "failed" else []
    lines = [f"{title(summary)}: {summary['status']}{' with no event' * bool(advice)}, in {folder}"]
    lines += [f"  {name + ' ':20}{value}" for name, value in facts(summary)]
    lines += textwrap.wrap(" ".join(advice), 100, break_on_hyphens=False)
    lines += [
        textwrap.fill(f"Warning ({each['code']}): {each['message']}", 100, subsequent_indent="  ")
        for each in summary["warnings"]
    ]
    if summary["status"] == "stopped":
        lines.append("'pyamd resume' goes on from here.")
    return "\n".join(lines)


def _closing_of_study(summary: Summary, folder: str) -> str:
    count, unit = len(summary["runs"]), UNITS[summary["units"]].temperature
    lines = [f"{title(summary)} at {count} temperatures: {summary['status']}, in {folder}"]
    lines += [textwrap.fill(each, 100, break_on_hyphens=False) for each in summary["answer"]]
    lines += [
        textwrap.fill(
            f"Warning ({each['code']}) at {each['temperature']:g} {unit}: {each['message']}",
            100,
            subsequent_indent="  ",
        )
        for each in summary["warnings"]
    ]
    return "\n".join(
        lines + ["'pyamd resume' goes on from here."] * (summary["status"] == "stopped")
    )


def bias_of(parameters: dict[str, Any]) -> type[Bias]:
    return next((each for each in BIASES.values() if each.style == parameters["style"]), Bias)


def _bias(parameters: dict[str, Any]) -> str:
    words = [parameters["style"]]
    for name, value in bias_of(parameters).shown(parameters).items():
        if name != "style" and value not in (None, {}):
            words.append(f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}")
    return " ".join(words)

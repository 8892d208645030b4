"""A summary in words and SI units."""

import textwrap
from typing import Any

from pyamd.biases.base import BIASES, Bias
from pyamd.common.units import UNITS

Summary = dict[str, Any]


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
    return lines


def progress_line(summary: Summary) -> str:
    units = UNITS[summary["units"]]
    if summary["method"] == "tst":
        parts = [f"{summary['sweeps']} sweeps", f"{summary['trajectories']} trajectories"]
    else:
        parts = [f"{summary['events']} events", units.show_time(summary["time"])]
    if summary["boost"]:
        parts.append(f"boost {summary['boost']:.3g}")
    if "coverage" in summary:
        parts.append(f"{summary['coverage']:.2f} monolayers")
    return ", ".join(
        [*parts, f"{summary['md_steps']:,} steps", f"{summary['cpu_seconds']:.0f} s of CPU"]
    )


def facts(summary: Summary) -> list[tuple[str, str]]:
    """The results that the summary holds, each with its name."""
    units = UNITS[summary["units"]]

    def with_error(name: str, show: Any = "{:.3f}".format) -> str:
        error = summary.get(name + "_error")
        return show(summary[name]) + (f" ± {show(error)}" if error is not None else "")

    def rate() -> str:
        if "rate_low" not in summary:
            return with_error("rate", units.show_rate)
        low, high = (units.shown_rate(summary[name]) for name in ("rate_low", "rate_high"))
        return f"{units.show_rate(summary['rate'])} (95%: {low:.3g} to {high:.3g})"

    rows = [
        ("time", "events", lambda: f"{summary['events']:,}"),
        ("time", "physical time", lambda: units.show_time(summary["time"])),
        ("rate", "rate", rate),
        ("boost", "boost", lambda: f"{summary['boost']:.4g}"),
        ("bias", "bias", lambda: _bias(summary["bias"])),
        (
            "efficiency",
            "efficiency",
            lambda: f"{summary['efficiency']:.2f} with {summary['replicas']} replicas",
        ),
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
        ("coverage", "coverage", lambda: f"{summary['coverage']:.3g} monolayers"),
        ("roughness", "roughness", lambda: f"{summary['roughness']:.3g} {units.length}"),
        ("barrier", "barrier", lambda: f"{summary['barrier']:.4f} {units.energy}"),
        ("prefactor", "prefactor", lambda: units.show_rate(summary["prefactor"])),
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
        ("md_steps", "MD steps", lambda: f"{summary['md_steps']:,}"),
        ("cpu_seconds", "CPU", lambda: f"{summary['cpu_seconds']:.1f} s"),
    ]
    return [
        (name, show())
        for key, name, show in rows
        if summary.get(key) or (key == "rate" and summary.get("rate_high"))
    ]


def title(summary: Summary) -> str:
    units, temperature = UNITS[summary["units"]], summary["temperature"]
    return f"{summary['method']} on {summary['system']['source']}" + (
        f" at {temperature:g} {units.temperature}" if temperature else ""
    )


def closing(summary: Summary, folder: str) -> str:
    lines = [f"{title(summary)}: {summary['status']}, in {folder}"]
    lines += [f"  {name:20}{value}" for name, value in facts(summary)]
    lines += [
        textwrap.fill(f"Warning ({each['code']}): {each['message']}", 100, subsequent_indent="  ")
        for each in summary["warnings"]
    ]
    if summary["status"] == "stopped":
        lines.append("'pyamd resume' goes on from here.")
    return "\n".join(lines)


def bias_of(parameters: dict[str, Any]) -> type[Bias]:
    return next((each for each in BIASES.values() if each.style == parameters["style"]), Bias)


def _bias(parameters: dict[str, Any]) -> str:
    words = [parameters["style"]]
    for name, value in bias_of(parameters).shown(parameters).items():
        if name != "style" and value not in (None, {}):
            words.append(f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}")
    return " ".join(words)

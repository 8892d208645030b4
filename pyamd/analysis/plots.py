"""The plots of the report, as matplotlib figures."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyamd.analysis import pictures, tables, tracks, transport
from pyamd.analysis.frames import read_frame
from pyamd.analysis.results import Results
from pyamd.common.units import SECONDS, UNITS, Units
from pyamd.theory.diffusion import FEWEST_HOPS

MOST_POINTS = 3000
INK, ACCENT = "#1f5fa8", "#d9480f"


def figures(runs: Sequence[Results]) -> dict[str, Figure]:
    """For one tst or saddle run, or for walks at one temperature."""
    first, units = runs[0], UNITS[runs[0].summary["units"]]
    if first.method == "saddle":
        return {"path": _path(first, units)} if "eigenvalues" in first.summary else {}
    if first.method == "tst":
        return {"f_d": _corrections(first, units)} if first.summary["trajectories"] else {}
    found, events = {}, tables.pooled(runs)[0]
    if events:
        found["energy"] = _against_time(
            runs, units, "energy", f"Energy of the minimum ({units.energy})"
        )
    if events and all("boost" in run.events and run.summary.get("bias") for run in runs):
        found["boost"] = _against_time(runs, units, "boost", "Boost before each event")
    if events >= 5:
        found["waiting times"] = _waits(runs, units)
    if events >= FEWEST_HOPS and not transport.why_none(first):
        found["diffusion"] = _spread(runs, units)
    if first.summary["events"]:
        found["network"] = pictures.network(first.events)
    if first.summary.get("impacts"):
        found["roughness"] = roughness([first], units)
        found["film"] = pictures.film(
            read_frame(first.path, "film.extxyz"), first.summary["system"]["bond_length"]
        )
    return found


def arrhenius(table: pd.DataFrame, units: Units) -> Figure:
    factor, rates = np.exp(table["relative_error"]), table["rate"]
    label, scale = f"Rate (1/{units.shown_time_unit})", units.shown_rate(1.0)
    return _law(table, units, label, scale, [rates, rates / factor, rates * factor], "measured")


def transport_law(table: pd.DataFrame, name: str, units: Units) -> Figure:
    """Of a D, or of σT."""
    values, is_d = [table[each] for each in table.columns[1:4]], "diffusion" in table
    unit = units.shown_diffusion_unit if is_d else f"{units.conductivity} {units.temperature}"
    return _law(
        table, units, f"{name} ({unit})", units.shown_diffusion(1.0) if is_d else 1.0, values, "95%"
    )


def _law(
    table: pd.DataFrame, units: Units, label: str, scale: float, points: list[Any], name: str
) -> Figure:
    figure, axes = _axes(f"1 / kT (1/{units.energy})", label)
    beta = 1 / (units.boltzmann * table["temperature"])
    (values, low, high) = scale * np.array(points)
    axes.errorbar(beta, values, [values - low, high - values], fmt="o", color=INK, label=name)
    fit = scale * table.attrs["prefactor"] * np.exp(-table.attrs["barrier"] * beta)
    axes.plot(beta, fit, color=ACCENT, label=f"fit: {table.attrs['barrier']:.3f} {units.energy}")
    axes.set_yscale("log")
    axes.legend(frameon=False)
    return figure


def evolution(course: pd.DataFrame, units: Units) -> dict[str, Figure]:
    """Of the columns that change."""
    panels = {
        "Defects": ("vacancies", "interstitials", "adatoms"),
        "Share in clusters": ("_clustered",),
        "Size of clusters": ("_mean_size", "_largest"),
        "Short-range order": tuple(name for name in course if name.startswith("order_")),
    }
    factor, unit = _time_unit(course["time"].max(), units)
    found = {}
    for label, ends in panels.items():
        if names := [name for name in course if name.endswith(ends) and course[name].nunique() > 1]:
            found[label.lower()], axes = _axes(f"Physical time ({unit})", label)
            for name in names:
                axes.plot(course["time"] * factor, course[name], ".-", label=name.replace("_", " "))
            axes.legend(frameon=False)
    return found


def roughness(runs: Sequence[Results], units: Units) -> Figure:
    figure, axes = _axes("Coverage (monolayers)", f"Roughness ({units.length})")
    for run in runs:
        impacts = run.table("impacts").dropna()
        angle = f"{run.summary['settings']['angle']:g}°"
        axes.plot(impacts["coverage"], impacts["roughness"], label=angle)
    axes.legend(frameon=False, title="angle")
    return figure


def _axes(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure((5.2, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _time_unit(typical: float, units: Units) -> tuple[float, str]:
    """The factor from the script's unit to a fitting one, and its name."""
    name = units.show_time(typical).split()[-1]
    return (units.seconds / SECONDS[name] if units.seconds else 1.0), name


def _thinned(values: Any) -> Any:
    return values[:: 1 + len(values) // MOST_POINTS]


def _against_time(runs: Sequence[Results], units: Units, column: str, label: str) -> Figure:
    factor, name = _time_unit(max(run.summary["time"] for run in runs), units)
    figure, axes = _axes(f"Physical time ({name})", label)
    for run in runs:
        events = _thinned(run.events)
        axes.plot(
            events["time"] * factor,
            events[column],
            marker="." if len(events) < 200 else "",
            lw=1,
            drawstyle="steps-post" if column == "energy" else "steps-pre",
            color=INK if len(runs) == 1 else None,
        )
    axes.set_xlim(left=0)
    if column == "boost":
        axes.set_yscale("log")
    else:  # equal energies differ by the minimiser's tolerance, which is no news
        low, high = axes.get_ylim()
        pad = max(0.0, 0.1 * units.typical_energy - (high - low)) / 2
        axes.set_ylim(low - pad, high + pad)
        axes.ticklabel_format(axis="y", useOffset=False)
    return figure


def _waits(runs: Sequence[Results], units: Units) -> Figure:
    parts = [np.diff(run.events["time"], prepend=0.0)[~tracks.merged_rows(run)] for run in runs]
    waits = np.sort(np.concatenate(parts))
    factor, name = _time_unit(waits.mean(), units)
    figure, axes = _axes(f"Waiting time ({name})", "Share of waits that are longer")
    shown = np.unique(len(waits) - np.geomspace(1, len(waits), 400).astype(int))
    axes.semilogy(waits[shown] * factor, 1 - shown / len(waits), ".", color=INK, label="events")
    law = [1, np.exp(-waits[-1] / waits.mean())]
    axes.semilogy([0, waits[-1] * factor], law, color=ACCENT, label="exponential law")
    axes.set_ylim(0.3 / len(waits), 1.3)
    axes.legend(frameon=False)
    return figure


def _spread(runs: Sequence[Results], units: Units) -> Figure:
    figure, axes = _axes("Lag (events)", f"Apparent net D ({units.shown_diffusion_unit})")
    for run in runs:
        lags, values, errors = np.reshape(transport.estimates(run)["net"].curve, (-1, 3)).T
        axes.errorbar(lags, units.shown_diffusion(values), units.shown_diffusion(errors), fmt="o")
    axes.set_xscale("log", base=2)
    return figure


def _path(run: Results, units: Units) -> Figure:
    figure, axes = _axes(f"Distance along the path ({units.length})", f"Energy ({units.energy})")
    path = run.table("path")
    axes.plot(path["distance"], path["energy"], "o-", color=INK)
    barrier = run.summary.get("overall_barrier") or run.summary["barrier"]
    label = f"barrier {barrier:.4f} {units.energy}"
    axes.axhline(barrier, color=ACCENT, lw=1, ls="--", label=label)
    axes.legend(frameon=False, loc="lower center")
    return figure


def _corrections(run: Results, units: Units) -> Figure:
    curves, finals = run.table("f_d"), run.table("final_states")
    factor, name = _time_unit(curves["time"].max(), units)
    figure, axes = _axes(f"Time from the crossing ({name})", "f_d for one final state")
    for final in finals.loc[finals["f_d"].abs().nlargest(5).index].itertuples():
        curve = curves[curves["path"] == final.path]
        times, label = curve["time"] * factor, f"{final.distance:.2f} {units.length} away"
        axes.errorbar(times, curve["f_d"], curve["f_d_error"], marker=".", label=label)
    axes.set_xlim(left=0)
    axes.legend(frameon=False)
    return figure


def png(figure: Figure, dpi: int) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=dpi)
    return buffer.getvalue()

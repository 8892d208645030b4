"""The report: what was found, how far to trust it, and how to cite it."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from pyamd.analysis import answer, methods_text, plots, pooling, tables, text
from pyamd.analysis.diffusion import diffusion
from pyamd.analysis.page import Html, document, image, table, tag
from pyamd.analysis.report_evolution import evolution_section, transport_section
from pyamd.analysis.report_mechanisms import MOST_MECHANISMS, interval, mechanisms_section
from pyamd.analysis.results import Results
from pyamd.common.errors import InputError, WriteError
from pyamd.common.units import UNITS, Units
from pyamd.common.writing import DISK_ERRORS, replace_file
from pyamd.runs import layout
from pyamd.theory.rates import rate_interval


def write_report(runs: Sequence[Results], output: Path) -> Path:
    groups = pooling.by_model(runs)
    runs = [run for group in groups for run in group.runs]
    if output.suffix.lower() not in (".html", ".htm"):  # which also keeps it off a run's own files
        raise InputError(f"the report's name must end in .html, unlike '{output}'")
    try:
        sources = {run.summary["system"]["source"] for run in runs}
        title = f"{len(runs)} runs" + f" on {min(sources)}" * (len(sources) == 1)
        title = text.title(runs[0].summary) if len(runs) == 1 else title
        content = document(
            f"pyamd: {title}", list(_all_sections(groups, UNITS[runs[0].summary["units"]]))
        )
    except (LookupError, TypeError, ValueError) as error:
        raise layout.damaged(
            Path(", ".join(str(run.path) for run in runs)),
            "a result",
            f"{type(error).__name__}: {error}",
        ) from None
    try:
        replace_file(output, content.encode(errors="replace"))
    except WriteError as error:
        if getattr(error.__cause__, "errno", None) in DISK_ERRORS:
            raise
        raise InputError(f"{error}. Choose another place with -o") from None
    return output


def _all_sections(groups: list[pooling.Group], units: Units) -> Iterator[Html]:
    if len(groups) == 1:
        yield from _sections(groups[0].runs, units)
        return
    said = (
        f"The folders hold {len(groups)} different models, which are reported apart and never "
        f"fitted together: {pooling.in_words(groups)}."
    )
    yield tag("div", tag("b", "mixed_systems:"), " ", said, attributes='class="warning"')
    for group in groups:
        yield tag("h1", ", ".join(run.path.resolve().name for run in group.runs))
        yield from _sections(group.runs, units)


def _sections(runs: list[Results], units: Units) -> Iterator[Html]:
    yield tag(
        "div", *(tag("p", each) for each in answer.sentences(runs)), attributes='class="answer"'
    )
    yield tag("h2", "Warnings")
    notes = [
        tag("div", tag("b", name), " ", message, attributes='class="warning"')
        for name, message in _warnings(runs)
    ]
    yield from notes or [tag("p", "None: every check that was made has passed.")]
    groups = {
        f" at {temperature:g} {units.temperature}" * (len(runs) > 1): group
        for temperature, group in tables.by_temperature(runs).items()
    }
    for where, group in groups.items():
        yield from mechanisms_section(group, where, units) if tables.pooled(group)[0] else ()
    yield from transport_section(runs, units)
    yield from _arrhenius(runs, units)
    for where, group in groups.items():
        yield from _course(group, where, units)
    for run in (each for each in runs if each.summary["time"] > 0 and each.summary["events"]):
        yield from evolution_section(run, f" in {run.path.resolve().name}" * (len(runs) > 1), units)
    yield from _summaries(runs, units)
    yield from _checks(runs, units)
    yield tag("h2", "Methods")
    for run in runs:
        paragraph, papers = methods_text.paragraph(run.summary)
        yield tag("p", paragraph)
        yield tag("ol", *(tag("li", paper) for paper in papers))


def _summaries(runs: list[Results], units: Units) -> Iterator[Html]:
    for run in runs:
        heading = f"{run.path.resolve().name}: {text.title(run.summary)}"
        yield tag("h2", "Summary" if len(runs) == 1 else heading)
        yield table((), [("status", run.summary["status"]), *text.facts(run.summary)])
        if run.method in ("saddle", "tst"):
            yield from (image(figure, name) for name, figure in plots.figures([run]).items())
        if run.method == "tst" and run.summary["trajectories"]:
            yield _final_states(run, units)


def _checks(runs: list[Results], units: Units) -> Iterator[Html]:
    yield tag("h2", "Checks")
    for run in runs:
        summary = run.summary
        if len(runs) > 1:
            yield tag("h3", text.title(summary))
        if choice := summary.get("choice"):
            yield tag(
                "p", answer.choice_in_words(run.method, choice, units, summary["temperature"])
            )
        for name, lines in zip(("Checked:", "Not checked:"), answer.checks(summary), strict=True):
            yield tag("p", tag("b", name))
            yield tag("ul", *(tag("li", line) for line in lines))


def _warnings(runs: list[Results]) -> Iterator[tuple[str, str]]:
    for run in runs:
        where = f" in {run.path.resolve().name}" if len(runs) > 1 else ""
        yield from (
            (f"{each['code']}{where}:", each["message"]) for each in run.summary["warnings"]
        )
        if run.summary["status"] == "running":
            yield (
                f"running{where}:",
                "The run is still going, or was killed. These are its results at the last "
                "checkpoint.",
            )
    if len({(run.method, str(run.summary["settings"])) for run in runs}) < len(runs):
        yield (
            "same_seed:",
            "Two runs have the same settings and seed, so their events repeat and the pooled "
            "errors are too small. Leave one out.",
        )


def _arrhenius(runs: list[Results], units: Units) -> Iterator[Html]:
    if not (fit := (law := tables.arrhenius(runs)).attrs):
        return
    yield tag("h2", "Arrhenius law")
    yield tag(
        "p",
        f"Barrier {fit['barrier']:.3f} ± {fit['barrier_error']:.3f} {units.energy}; prefactor "
        f"{units.show_rate(fit['prefactor'])}, within a factor of "
        f"{math.exp(min(fit['log_prefactor_error'], 99)):.2g}.",
    )
    yield image(plots.arrhenius(law, units), "Arrhenius plot")


def _course(runs: list[Results], where: str, units: Units) -> Iterator[Html]:
    events, time, _ = tables.pooled(runs)
    yield tag("h2", "Course" + where)
    if len(runs) > 1:
        yield tag(
            "p",
            f"{len(runs)} folders pooled: {events:,} events in {units.show_time(time)}, a rate of "
            f"{interval(*rate_interval(*tables.pooled_rate(runs)), units)}.",
        )
    is_film = runs[0].summary.get("impacts")  # whose events are no random walk
    for name, figure in plots.figures(runs).items():
        if not (is_film and name in ("diffusion", "network")):
            yield image(figure, name)
    if not events:
        yield tag("p", " ".join(text.without_events(runs[0].summary)) or "There were no events.")
    elif not is_film:
        yield from _diffusion(runs, units)


def _diffusion(runs: list[Results], units: Units) -> Iterator[Html]:
    """For one folder, the section on transport has the better value from the displacement."""
    spread = diffusion(runs)
    for row in spread[(spread["method"] == "hop rate") | (len(runs) > 1)].itertuples():
        value = "below " * row.bound + units.show_diffusion(row.diffusion)
        error = "" if row.bound else f" ± {units.show_diffusion(row.diffusion_error)}"
        note = f" ({row.note})" * bool(row.note)
        yield tag("p", f"Diffusion, from the {row.method}: {value}{error}{note}.")


def _final_states(run: Results, units: Units) -> Html:
    finals = run.table("final_states").sort_values("f_d", ascending=False)
    rows = [
        (
            f"{row.distance:.2f} {units.length}",
            row.n_moved,
            row.images,
            "yes" if row.adjacent else "no",
            f"{row.f_d:.4f} ± {row.f_d_error:.4f}",
            units.show_rate(row.rate),
        )
        for row in finals[finals["f_d"] != 0].head(MOST_MECHANISMS).itertuples()
    ]
    return table(
        ("final state at", "atoms", "equivalent states", "adjacent", "f_d of each", "rate to each"),
        rows,
    )

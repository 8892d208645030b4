"""The report's sections on transport, and on how the defects and the order evolve."""

import math
from collections.abc import Iterator, Sequence

from pyamd.analysis import evolution, plots, transport
from pyamd.analysis.page import Html, image, table, tag
from pyamd.analysis.results import Results
from pyamd.common.units import Units

MOST_STATES = 8


def transport_section(runs: Sequence[Results], units: Units) -> Iterator[Html]:
    if not len(found := transport.of_walks(runs)):
        return

    def short(value: float) -> str:
        return "" if math.isnan(value) else f"{units.shown_diffusion(value):.3g}"

    rows = [
        (
            f"{row.temperature:g} {units.temperature}",
            row.what,
            "below " * row.bound + short(row.diffusion),
            "" if row.bound else f"{short(row.diffusion_low)} to {short(row.diffusion_high)}",
            *map(short, (row.xx, row.yy, row.zz)),
            row.note,
        )
        for row in found.itertuples()
    ]
    yield tag("h2", "Transport")
    yield table(
        ("at", "of", f"D ({units.shown_diffusion_unit})", "95% interval", "xx", "yy", "zz", ""),
        rows,
    )
    yield tag(
        "p",
        "The net D is that of the summed displacement of all atoms: divide it by the number of "
        "independent adatoms or vacancies. An element's is the tracer D of one of its mobile "
        "atoms, at this cell's concentration of defects. The errors of fits are standard ones.",
    )
    groups = found.groupby("what", sort=False)
    laws = {str(what): transport.fitted(own, units.boltzmann) for what, own in groups}
    laws = {what: law for what, law in laws.items() if law.attrs}
    yield from (tag("p", _law(what, law.attrs, units)) for what, law in laws.items())
    for what, law in laws.items():
        yield image(plots.diffusion_law(law, what, units), f"Arrhenius plot of D, {what}")


def evolution_section(run: Results, where: str, units: Units) -> Iterator[Html]:
    yield tag("h2", "Evolution" + where)
    course = evolution.evolution(run)
    yield from (image(figure, name) for name, figure in plots.evolution(course, units).items())
    first, last = course.iloc[0], course.iloc[-1]
    names = [name for name in course.columns[2:] if course[name].fillna(0).any()]
    rows = [
        (
            name.replace("_", " "),
            *("" if math.isnan(e[name]) else f"{e[name]:.4g}" for e in (first, last)),
        )
        for name in names
    ]
    yield table(("", "at first", f"at {units.show_time(last['time'])}"), rows) if rows else Html()
    if course["vacancies"].isna().any():
        yield tag("p", "Not all states lie on one lattice, so their point defects are not counted.")
    if run.summary.get("impacts"):  # each atom that lands makes a new state
        return
    states = evolution.lifetimes(run)
    lowest = states["energy"].min()
    yield table(
        (
            "states above the lowest by",
            "share of the time",
            "visits",
            "mean lifetime",
            "first at event",
        ),
        [
            (
                f"{row.energy - lowest:.3f} {units.energy}",
                f"{row.share:.1%}",
                f"{row.visits:,}",
                units.show_time(row.lifetime),
                row.event,
            )
            for row in states.head(MOST_STATES).itertuples()
        ],
    )


def _law(what: str, fit: dict, units: Units) -> str:
    sentence = (
        f"D, {what}: activation energy {fit['barrier']:.3f} ± {fit['barrier_error']:.3f} "
        f"{units.energy}; prefactor {units.show_diffusion(fit['prefactor'])}, within a factor of "
        f"{math.exp(min(fit['log_prefactor_error'], 99)):.2g}."
    )
    if not fit["bends"]:
        return sentence
    return sentence + (
        f" The line bends, from {fit['cold_barrier']:.3f} {units.energy} on its cold side to "
        f"{fit['hot_barrier']:.3f} on its hot side, so do not extrapolate it."
    )

"""Warns where what TAD has found contradicts what it assumes."""

import math

from pyamd.catalogue.kinds import Kind
from pyamd.common.units import Units
from pyamd.methods.history import History
from pyamd.methods.tad.timeline import Timeline
from pyamd.saddles.band_search import Saddle
from pyamd.saddles.paths import Path
from pyamd.theory.rates import rate_interval


def check_saddle(
    history: History, timeline: Timeline, units: Units, kind: Kind, path: Path, found: Saddle
) -> None:
    lowest = min(each.barrier for each in kind.paths if each.verified)
    competes = path.barrier < lowest + 7 * units.boltzmann * timeline.md.temperature
    if competes and found.spectrum.depends_on_step and not math.isnan(path.prefactor):
        history.warn(
            "prefactor_step",
            f"Path {path.number}: "
            + found.spectrum.step_warning(units)
            + " TAD's times do not use it." * (not timeline.uses_prefactors),
        )
    prefactor, assumed = path.prefactor * len(path.images), timeline.min_prefactor
    if prefactor < assumed and timeline.given.adapts_prefactor:
        timeline.saved.min_prefactor = prefactor / 2
        assumed *= 0.5 * bool(history.events)  # that only matters for what was already accepted
    if prefactor < assumed:
        history.warn(
            "low_prefactor",
            f"Path {path.number} has the prefactor {units.show_rate(path.prefactor)}, "
            "below the assumed minimum, so others like it may have been missed. Lower "
            "--min-prefactor.",
        )
    if path.barrier < (timeline.given.min_barrier or -math.inf):
        history.warn(
            "low_barrier",
            f"Path {path.number} has the barrier {path.barrier:.3g} {units.energy}, "
            "below the assumed minimum, so events were accepted too early. Lower "
            "--min-barrier.",
        )


def check_harmonic(history: History, timeline: Timeline) -> None:
    """The verdict is on all sightings so far, so more of them can lift the warning."""
    history.warnings.pop("anharmonic", None)
    for kind, path in history.catalogue.paths():
        count, expected = timeline.hot_count(kind, path)[0], timeline.harmonic_count(kind, path)
        if count >= 10 and expected > 0 and not 1 / 3 < count / expected < 3:
            ratio, low, high = rate_interval(count, expected)
            if low > 1.5 or high < 1 / 1.5:
                history.warn(
                    "anharmonic",
                    f"At the high temperature path {path.number} runs at {ratio:.2g} times its "
                    "harmonic rate, and TAD carries that factor down to the low one. Lower "
                    "--t-high.",
                )

"""A row of the table: a result beside its reference, and the rule by which it holds."""

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pyamd
from validation import signals
from validation.jobs import finish

PER_SECOND = 1e12
SCRATCH = tempfile.TemporaryDirectory(prefix="pyamd-validation-")


@dataclass
class Row:
    what: str
    reference: str
    ours: str
    rule: str
    holds: bool


def scratch(name="run"):
    signals.exit_if_caught()  # or the next run of a long check would begin
    return Path(tempfile.mkdtemp(dir=SCRATCH.name)) / name


def run(name):
    return pyamd.load(finish(name))


def rate(name):
    return rate_of(run(name).summary)


def rate_of(summary):
    if "rate_error" in summary:
        return summary["rate"], summary["rate_error"]
    return summary["rate"], summary["rate"] * math.sqrt(
        1 / summary["events"] + summary["rate_extra_variance"]
    )


def shown(value, scale=1.0):
    mean, error = value if isinstance(value, tuple) else (value, 0)
    power = math.floor(math.log10(abs(mean * scale)))
    if -1 <= power <= 1:
        return f"{mean * scale:.3f}" + f" ± {error * scale:.3f}" * bool(error)
    digits = f"{mean * scale / 10**power:.2f}"
    return f"({digits} ± {error * scale / 10**power:.2f})e{power}" if error else f"{digits}e{power}"


def remarks(name):
    summary = run(name).summary
    notes = [f"{summary['events']} events"] * bool(summary["events"])
    notes += (
        [f"boost {summary['boost']:,.{int(summary['boost'] < 100)}f}"]
        if summary.get("bias")
        else []
    )
    notes += [f"warns {each['code']}" for each in summary["warnings"]]
    return f" ({', '.join(notes)})" if notes else ""


def within(ours, reference, margin):
    """Whether the ratio's 90% interval lies within the margin, so that weak statistics fail.

    A right result then passes nine times in ten only if the margin is 3.3 standard errors.
    """
    error = math.hypot(ours[1] / ours[0], reference[1] / reference[0])
    return abs(math.log(ours[0] / reference[0])) + 1.645 * error < math.log(1 + margin)


def agreement(what, name, source, reference, margin, scale=1.0, ours=None):
    ours = ours or rate(name)
    holds = within(ours, reference, margin) and not run(name).summary["warnings"]
    texts = f"{shown(reference, scale)}, {source}", shown(ours, scale) + remarks(name)
    return Row(what, *texts, f"within {margin:.0%}", holds)


def above(what, source, value, least):
    return Row(what, source, f"{value:,.{2 * (value < 10)}f}", f"above {least:,g}", value > least)


def below(what, source, value, most):
    ours = f"{value:,}" if isinstance(value, int) else f"{value:.3g}"
    return Row(what, source, ours, f"below {most:,g}", value < most)


def near(what, source, reference, value, margin, scale=1.0):
    """For values whose errors are unknown, or are not those of sampling."""
    mean, theirs = (each[0] if isinstance(each, tuple) else each for each in (value, reference))
    rule = f"within {margin:.0%}" if margin < 1 else f"within ×{1 + margin:g}"
    holds = abs(math.log(mean / theirs)) < math.log1p(margin)
    return Row(what, f"{shown(reference, scale)}, {source}", shown(value, scale), rule, holds)

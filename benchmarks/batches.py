"""Replicas in the lanes of a vector, beside one trajectory at a time. PYAMD_SIMD sets the path."""

from unittest import mock

import pyamd
from benchmarks import tools
from benchmarks.tools import INPUTS, alone, bulk
from pyamd.engine.batch import Batch

AG = INPUTS / "ag100.lmp"
SECONDS = 30


def speed(*arguments):
    return pace(alone(*arguments, "--seed", 1, "--wall-time", SECONDS))


def batches():
    copper = tools.saved(bulk(4, 4, 4) + "group gone id 1\ndelete_atoms group gone")
    for name, system, temperature, target in (
        ("ag100", AG, 500, "≥ 4"),
        ("a vacancy in 255 atoms of Cu", copper, 600, "≥ 3"),
    ):
        ours, plain = (speed(each, system, "-T", temperature) for each in ("parrep", "md"))
        yield f"{name}, {temperature} K: parrep on one core, over md", ours / plain, target
    for temperature, events in ((300, 150), (400, 300)):
        ours, single = in_both_ways("hyper", AG, temperature, events=events)
        what = f"ag100, {temperature} K: hyper with replicas, over one trajectory"
        yield what, pace(ours) / pace(single), "≥ 3"
        audits = [e["cpu_shares"]["audit of the bias"] * e["cpu_seconds"] for e in (ours, single)]
        yield "the same: the cost of its audit", audits[0] / audits[1], "≤ 0.33"
    costs = [
        each["cpu_seconds"] * (each["rate_error"] / each["rate"]) ** 2
        for each in in_both_ways("tst", AG, 500, atom=91)
    ]
    yield "ag100, 500 K: how much sooner tst reaches a precision", costs[1] / costs[0], "≥ 3"


def pace(summary):
    return summary["time"] / summary["cpu_seconds"]


def in_both_ways(method, system, temperature, **options):
    """No option turns the batch off alone, as --no-single-precision also slows the other."""
    run = getattr(pyamd, method)
    ours = run(system, temperature, tools.scratch(), seed=1, **options).summary
    with mock.patch.object(Batch, "_lanes_in", return_value=None):
        return ours, run(system, temperature, tools.scratch(), seed=1, **options).summary

"""The cost of leaving flickers. Rows are (what, ratio, target)."""

import pyamd
from benchmarks import tools

STRIPED = tools.INPUTS.parent / "tests" / "physics" / "striped.lmp"


def tiled(rows, columns):
    """One flicker in each tile of 16 by 16."""
    text = STRIPED.read_text().replace("replicate       2 1 1", "replicate 8 4 1")
    return tools.saved(text.replace("mass ", f"replicate {rows} {columns} 1\nmass "))


def seconds(system, temperature, **limits):
    return pyamd.akmc(
        system, temperature, tools.scratch(), harmonic=True, seed=1, **limits
    ).summary["cpu_seconds"]


def flickers():
    warm, cold = (seconds(STRIPED, temperature, events=1500) for temperature in (0.05, 0.01))
    yield (
        "akmc on stripes: an event where the flicker is 1e14 times faster, over 300",
        cold / warm,
        "≤ 2",
    )
    one, twenty = (seconds(tiled(*shape), 0.03, time=2e22) for shape in ((1, 1), (4, 5)))
    yield "twenty flickers over one, for the same physical time", twenty / one, "≤ 40"

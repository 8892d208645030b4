"""Every way out of a Pt heptamer's state, beside the published lists."""

import pyamd
from validation.fingerprint import ROOT
from validation.rows import Row, below, near, scratch

EON_BARRIERS = 0.6011, 0.9871, 1.1965


def heptamer():
    run = pyamd.saddle(ROOT / "tests/catalogue/pt_heptamer.lmp", output=scratch(), max_barrier=1.5)
    paths = run.table("paths")
    count = paths["images"].sum()
    yield Row("a Pt heptamer: saddles below 1.5 eV", "27, OptBench", str(count), "all", count == 27)
    for listed in EON_BARRIERS:
        nearest = min(paths["barrier"], key=lambda barrier: abs(barrier - listed))
        yield near("one of its barriers, eV", "eOn", listed, nearest, 0.01)
    yield below("its force calls", "4.2e5, OptBench's best", run.summary["force_calls"], 420_000)

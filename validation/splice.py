"""python -m validation.splice compares 256 and 1,000 workers with md and with parrep."""

import sys
import tempfile
from pathlib import Path

import pyamd
from validation.fingerprint import ROOT

CASES = {
    "trap": (ROOT / "tests/physics/trap.lmp", 0.18, {"timestep": 0.01}, 3000),
    "ag100": (ROOT / "inputs/ag100.lmp", 700, {"timestep": "5fs"}, 1000),
}


def holds(name, folder):
    system, temperature, options, events = CASES[name]

    def run(method, **more):
        output = Path(tempfile.mkdtemp(dir=folder)) / "run"
        summary = method(system, temperature, output, seed=1, **options, **more).summary
        figures = [f"{summary[key]:.4g}" for key in ("rate", "rate_low", "rate_high")]
        print(name, method.__name__, more, *figures, summary.get("efficiency"), flush=True)
        return summary

    plain, ours = run(pyamd.md, events=events), run(pyamd.splice, events=events, replicas=256)
    theirs = run(pyamd.parrep, events=15, replicas=256)
    run(pyamd.splice, events=events // 3, replicas=1000)
    is_right = abs(ours["rate"] / plain["rate"] - 1) < 0.1
    return is_right and ours["efficiency"] > 3 * theirs["efficiency"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        verdicts = [holds(name, scratch) for name in sys.argv[1:] or CASES]
    sys.exit(not all(verdicts))

"""Many simulated workers, beside md and parrep."""

import pyamd
from validation.fingerprint import ROOT
from validation.rows import Row, above, rate_of, scratch, shown, within

CASES = {
    "trap": (ROOT / "tests/physics/trap.lmp", 0.18, {"timestep": 0.01}, 3000),
    "ag100": (ROOT / "inputs/ag100.lmp", 700, {"timestep": "5fs"}, 1000),
}


def splice():
    for name in CASES:
        yield from _compared(name)


def _compared(name):
    system, temperature, options, events = CASES[name]

    def run(method, **more):
        return method(system, temperature, scratch(), seed=1, **options, **more).summary

    spliced = run(pyamd.splice, events=events, replicas=256)
    plain, ours = rate_of(run(pyamd.md, events=events)), rate_of(spliced)
    what = f"{name}, {temperature}: splice on 256 workers"
    yield Row(
        what, f"{shown(plain)}, pyamd md", shown(ours), "within 15%", within(ours, plain, 0.15)
    )
    theirs = run(pyamd.parrep, events=15, replicas=256)["efficiency"]
    yield above(
        "its efficiency", f"{theirs:.3f}, parrep", spliced["efficiency"], round(3 * theirs, 2)
    )
    many = run(pyamd.splice, events=events // 3, replicas=1000)["efficiency"]
    yield above("the same on 1,000 workers", "", many, round(3 * theirs, 2))


def unmixed_strip():
    """The superstate is too wide to mix. No time can be gained, but the rate must stay right."""
    physics = ROOT / "tests/physics"
    given = {"state_function": f"{physics}/strip.py:strip", "check_every": 200, "timestep": 0.01}

    def rate(method, **more):
        run = method(physics / "lid.lmp", 0.2, scratch(), events=600, **given, **more)
        return rate_of(run.summary)

    plain = rate(pyamd.md, seed=1)
    for seed, method in enumerate((pyamd.parrep, pyamd.splice), 2):
        ours = rate(method, replicas=64, t_corr="auto", seed=seed)
        what = f"a strip that does not mix, 0.2: {method.__name__} on 64 replicas"
        yield Row(
            what, f"{shown(plain)}, pyamd md", shown(ours), "within 30%", within(ours, plain, 0.3)
        )

"""Hyperdynamics beside hyper/local, in large cells, and beside plain MD."""

import pyamd
from benchmarks import tools
from benchmarks.tools import md_script, system

LARGE = tools.INPUTS / "ag100_large.lmp"
WARM = "-T 400 --timestep 5fs --seed 1".split()
# Temperatures that a user might ask for, and some at which no bias can gain.
SYSTEMS = {
    "ag100": (400, 1000),
    "ag100_large": (400, 800),
    "cu100": (400,),
    "cu_particle": (600, 800),
    "cuni_vacancy": (800,),
    "fe_five_vacancies": (600,),
    "fe_interstitial": (300, 700),
    "fe_many_vacancies": (600,),
    "fe_vacancy": (600,),
    "lj001": (0.15,),
    "lj111": (0.075,),
    "mgo_vacancy": (1500,),
    "ni_hydrogen": (900,),
    "rh100": (800,),
    "si_vacancy": (600,),
    "ta_snap_vacancy": (1000,),
}


def speed(summary):
    return summary["time"] / summary["cpu_seconds"]


def hyper_local():
    text = md_script(system("ag100_large"), "/opt", timestep=0.005)
    lmp = tools.opened(f"""{text}
        comm_modify cutoff 12
        run 300 post no
        fix still frozen setforce 0 0 0
        compute event all event/displace 1.0
        fix b mobile hyper/local 3.4 0.3 0.4 400 10.0 200.0 500""")
    seconds = tools.cpu(lmp.command, "hyper 4000 1000 b event min 0 1e-3 1000 1000")
    run = pyamd.hyper(LARGE, 400, tools.scratch(), timestep="5fs", events=110, seed=1)
    yield (
        "ag100_large: physical time per CPU second, over that of hyper/local",
        speed(run.summary) / (4000 * 0.005 * 500 / seconds),
        "≥ 3",
    )
    # In a long run adatoms meet, and are no longer alone.
    short = [
        pyamd.hyper(LARGE, 400, tools.scratch(), timestep="5fs", events=25, seed=seed).events
        for seed in range(2, 10)
    ]
    hops = sum(((events["barrier"] - 0.478).abs() < 0.003).sum() for events in short)
    rate = hops / 16 / sum(events["time"].iloc[-1] for events in short)
    yield (
        f"the same: rate of {hops} hops of lone adatoms, over 1.46e7 /s",
        rate / 1.46e-5,
        "0.75 to 1.25",
    )


def domain_scaling():
    def run(cells, steps, ranks=1):
        return tools.alone(
            "hyper", LARGE, *WARM, "--var", f"n={cells}", "--steps", steps, ranks=ranks
        )

    def step(summary):
        return summary["cpu_seconds"] / summary["md_steps"] / summary["system"]["atoms"]

    small, large, shared = run(16, 20_000), run(64, 20_000), run(64, 20_000, 2)
    yield "the boost on 16 times the atoms", large["boost"] / small["boost"], "0.75 to 1.25"
    yield "the same: CPU for each step and atom", step(large) / step(small), "≤ 1.3"
    yield (
        "the same: steps per second, two ranks over one",
        2 * step(large) / step(shared),
        "≥ 1.7",
    )
    counts = f"{shared['events']} and {large['events']} events"
    yield f"the same: their rates ({counts})", shared["rate"] / large["rate"], "0.8 to 1.25"


def never_slower(seconds=120, names=SYSTEMS):
    for name in names:
        for temperature in SYSTEMS[name]:
            given = (
                tools.INPUTS / f"{name}.lmp",
                "-T",
                temperature,
                "--seed",
                1,
                "--wall-time",
                seconds,
            )
            biased, plain = tools.side_by_side(([], ["hyper", *given]), ([], ["md", *given]))
            what = f"{name} at {temperature}: physical time per CPU second, hyper over md"
            yield what, speed(biased) / speed(plain), "≥ 0.9"

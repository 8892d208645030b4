"""Whole methods beside LAMMPS's own, and their growth with size. Rows are (what, ratio, target)."""

import os
import re
import subprocess
import sys

import numpy as np

import pyamd
from benchmarks import tools
from benchmarks.tools import BIN, INPUTS, alone, bulk, md_script, system
from pyamd.common.options import SystemOptions
from pyamd.systems.reading import read_model

EVENTS = "fix still frozen setforce 0 0 0\ncompute event all event/displace 1.0\n"


def saddle_size():
    costs = []
    for cells in ((4, 5, 5), (10, 10, 10)):
        path = tools.saved(bulk(*cells) + "group gone id 1\ndelete_atoms group gone")
        model = read_model(path, SystemOptions())
        x = model.x.copy()
        x[np.linalg.norm(x, axis=1).argmin()] = 0
        costs.append(
            pyamd.saddle(
                path, model.user.atoms(model.structure, x), tools.scratch(), neb="serial"
            ).summary["cpu_seconds"]
        )
    yield "pyamd saddle for a vacancy: 4,000 atoms over 400", costs[1] / costs[0], "≤ 5"


def tad():
    flags = "-T 300 --t-high 600 --timestep 5fs --delta 0.05 --min-prefactor 1e12 --seed 1"
    ours = alone("tad", INPUTS / "ag100.lmp", *flags.split(), "--events", 50)["cpu_seconds"] / 50
    texts = [md_script(system("ag100"), "/opt", skin, 600, 0.005) for skin in (0.9, 1.4, 2.0)]
    costs = tools.step_costs({text: tools.stepper(text) for text in texts}, 3000)
    log, steps, ranks = tools.scratch("log"), 2_400_000, 3  # its band needs three partitions
    script = tools.saved(
        min(costs, key=costs.get)
        + f"""
        atom_modify sort 0 0
        {EVENTS}
        run 1000
        tad {steps} 2000 300 600 0.05 1.0 event min 0 1e-3 500 500 neb 0 0.01 100 100 10 &
            neb_style fire
    """
    )
    # The first partition runs MD while the others spin. On one core each gets the same CPU time.
    mpiexec = ["taskset", "-c", min(os.sched_getaffinity(0)), BIN / "mpiexec", "-n", ranks]
    lmp = [BIN / "lmp", "-partition", f"{ranks}x1", "-in", script, "-log", log, "-screen", "none"]
    cpu = tools.finish(tools.launch(*mpiexec, *lmp))[0]
    start, *accepted = map(int, re.findall(r"(?m)^(\d+) \S+ +\d+ +\d+ +E ", log.read_text()))
    # Only its MD and quenches count, as the band's time here is mostly waiting.
    timings = log.with_suffix(".0").read_text()
    percent = sum(map(float, re.findall(r"(?:Dynamics|Quench) +time .* \((\S+)\)", timings)))
    # Accepting an event winds the step counter back to it, so the steps are counted in the log.
    taken = 2000 * timings.count("for 2000 steps")
    steps_per_event = (taken - (start + steps - accepted[-1])) / len(accepted)
    yield (
        f"ag100: CPU per event of LAMMPS's tad ({len(accepted)} events) over pyamd tad's (50)",
        cpu / ranks * percent / 100 / taken * steps_per_event / ours,
        "≥ 10",
    )
    yield (
        "the same, with its steps at the cost of plain MD",
        min(costs.values()) * steps_per_event / ours,
        "≥ 10",
    )


def parrep():
    seconds, turns, given = 10, 10, [INPUTS / "ag100.lmp", "-T", 500]
    timed = [*given, "--wall-time", seconds]
    ours = plain = 0
    for _ in range(turns):  # the machine's speed wanders by more than the loss to be measured
        ours += alone("parrep", *timed, ranks=2)["time"] / turns
        for each in tools.side_by_side(([], ["md", *timed]), ([], ["md", *timed])):
            plain += each["time"] / turns
    yield "parrep on two ranks: physical time over that of two pyamd md runs", ours / plain, "≥ 0.9"
    log, steps = tools.scratch("log"), 200_000
    script = tools.saved(
        md_script(system("ag100"), "/opt", 0.9, 500)
        + f"{EVENTS}run 1000\nprd {steps} 2000 1 1000 2000 event 1 temp 500 min 0 1e-3 500 500"
    )
    tools.finish(
        tools.launch(
            BIN / "mpiexec",
            "-n",
            2,
            BIN / "lmp",
            "-partition",
            "2x1",
            "-in",
            script,
            "-log",
            log,
            "-screen",
            "none",
        )
    )
    theirs = 2 * steps * 0.002 / float(re.findall(r"Loop time of (\S+)", log.read_text())[-1])
    yield "the same, over that of LAMMPS's prd on two ranks", ours / seconds / theirs, "≥ 2.5"
    rival = subprocess.Popen(["taskset", "-c", "1", sys.executable, "-c", "while True: pass"])
    try:
        pin = ["sh", "-c", 'exec taskset -c "$PMI_RANK" "$@"', "pin"]
        slowed = tools.side_by_side(([BIN / "mpiexec", "-n", 2, *pin], ["parrep", *timed]))[0]
    finally:
        rival.kill()
    yield (
        "share of the time at work, beside a rank at half speed",
        1 - slowed["waiting_fraction"],
        "≥ 0.85",
    )


def tst():
    plain = tools.stepper(md_script(system("rh100"), "/opt", 0.6, 500))
    before = tools.cpu(plain, 50_000)
    run = alone(
        "tst", INPUTS / "rh100.lmp", *"-T 500 --atom 129 --trajectories 1000 --seed 1".split()
    )
    yield (
        "rh100: pyamd tst with 1,000 trajectories, over 4 million plain steps",
        run["cpu_seconds"] / (40 * (before + tools.cpu(plain, 50_000))),
        "≤ 1",
    )
    kmc = [
        alone("kmc", run["folder"], "-T", 500, "--events", events)
        for events in (100_000, 1_000_000)
    ]
    yield "CPU minutes for a million KMC events", kmc[1]["cpu_seconds"] / 60, "≤ 1"
    yield (
        "memory for a million KMC events over that for 100,000",
        kmc[1]["memory"] / kmc[0]["memory"],
        "≤ 1.05",
    )
    seconds, memory = tools.finish(tools.launch(BIN / "pyamd", "report", kmc[0]["folder"]))
    yield "CPU minutes for a report on 100,000 events", seconds / 60, "≤ 1"
    yield "GB for that report", memory / 1024, "≤ 1"


def tst_ranks():
    flags = "-T 500 --atom 129 --trajectories 100000 --precision 0.2 --wall-time 20".split()
    yield (
        "tst on two ranks: MD steps over those of two runs",
        tools.two_rank_share("md_steps", "tst", INPUTS / "rh100.lmp", *flags),
        "≥ 0.9",
    )


def surface(nx, ny):
    """Four layers, and an adatom on every 18 by 12 cells: 1,729 atoms a tile."""
    text = (
        system("cu100_dilute")
        .replace("0 12 0 12", "0 18 0 12")
        .replace("2.75", "1.75")
        .replace("2.95", "1.95")
    )
    return tools.saved(text.replace("$n $n", f"{nx} {ny}"))


HOT = "-T 300 --t-high 900 --min-prefactor 3e12 --timestep 5fs --neb serial --seed 1".split()


def partad():
    small, large = (
        alone("partad", surface(*tiles), *HOT, "--events", 25) for tiles in ((1, 1), (3, 4))
    )
    cost = large["cpu_seconds"] / large["events"]
    yield (
        "partad: CPU per event, 20,748 atoms over 1,729",
        cost / (small["cpu_seconds"] / small["events"]),
        "≤ 1.5",
    )
    yield "partad: memory, the same (12 times the atoms)", large["memory"] / small["memory"], "≤ 12"
    whole = alone("tad", surface(3, 4), *HOT, "--events", 2, "--wall-time", round(20 * cost))
    yield (
        f"20,748 atoms: CPU per event of tad ({whole['events']} events) over partad's "
        f"({large['events']})",
        whole["cpu_seconds"] / max(whole["events"], 1) / cost,
        "≥ 10",
    )


def partad_ranks():
    yield (
        "partad on two ranks: hot time over that of two runs",
        tools.two_rank_share("hot_time", "partad", surface(2, 2), *HOT, "--wall-time", 40),
        "≥ 0.8",
    )

"""Timing, peers and processes."""

import json
import os
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

from pyamd.engine import mpi, plugin
from validation.rows import SCRATCH, scratch

INPUTS = Path(__file__).parent.parent / "inputs"
BIN = Path(sys.executable).parent
os.environ["LAMMPS_POTENTIALS"] = str(plugin.POTENTIALS)


def saved(text):
    path = scratch("in.system")
    path.write_text(text)
    return path


def system(name):
    return (INPUTS / f"{name}.lmp").read_text()


def bulk(*cells):
    return f"""
        units metal
        atom_modify map array
        lattice fcc 3.615
        region box block 0 {cells[0]} 0 {cells[1]} 0 {cells[2]}
        create_box 1 box
        create_atoms 1 box
        pair_style eam/alloy
        pair_coeff * * Cu_mishin1.eam.alloy Cu
        group mobile type 1
        group frozen empty
    """


def md_script(text, suffix="", skin=1.0, temperature=400, timestep=0.002):
    """Langevin MD from the minimum, as a LAMMPS user would write it."""
    text = re.sub(r"pair_style +\S+", rf"\g<0>{suffix}", text)
    return (
        "package omp 1\n" * (suffix == "/omp")
        + text
        + f"""
        neighbor {skin} bin
        neigh_modify delay 0
        fix still frozen setforce 0 0 0
        minimize 0 1e-3 200 200
        unfix still
        timestep {timestep}
        velocity mobile create {2 * temperature} 1
        fix move mobile nve
        fix bath mobile langevin {temperature} {temperature} 1 1
    """
    )


def opened(text):
    lmp = plugin.open_lammps(mpi.SELF)
    lmp.commands_string(text)
    return lmp


def stepper(text, warm=300):
    lmp = opened(f"{text}\ntimer off\nrun {warm} post no")
    return lambda steps: lmp.command(f"run {steps} pre no post no")


def cpu(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def step_costs(steppers, steps, rounds=9):
    """Seconds a step. They take turns, and each keeps its best, as the machine's speed wanders."""
    times = [[cpu(run, steps) for run in steppers.values()] for _ in range(rounds)]
    return {
        name: min(column) / steps
        for name, column in zip(steppers, zip(*times, strict=True), strict=True)
    }


def cost_ratio(first, second, rounds=21):
    """The median over turns. A best time would favour what depends on the shared cache."""
    return statistics.median(cpu(first) / cpu(second) for _ in range(rounds))


# A process starts with the peak memory of its parent, so a small one stands between.
METER = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


def launch(*words):
    command = [sys.executable, "-c", METER, *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, cwd=SCRATCH.name)


def finish(process):
    """Its CPU seconds and its peak memory in MB."""
    code, seconds, memory = map(float, process.communicate()[0].split())
    if code not in (0, 3):
        raise RuntimeError(f"{process.args[3:]} ended with code {code:g}")
    return seconds, memory


def side_by_side(*commands):
    """Runs pyamd commands, each (launcher, arguments), and gives their summaries and memory."""
    folders = [scratch() for _ in commands]
    processes = [
        launch(*launcher, BIN / "pyamd", *arguments, "-o", folder)
        for (launcher, arguments), folder in zip(commands, folders, strict=True)
    ]
    return [
        {"process_seconds": seconds, "memory": memory, "folder": folder}
        | _summary(folder, arguments[0])
        for (seconds, memory), folder, (_, arguments) in zip(
            map(finish, processes), folders, commands, strict=True
        )
    ]


def _summary(folder, method):
    """A costly run that was stopped before it had begun has none."""
    file = folder / "summary.json"
    return json.loads(file.read_text()) if file.exists() else {"method": method, "events": 0}


def alone(*arguments, ranks=1):
    return side_by_side(([BIN / "mpiexec", "-n", ranks] if ranks > 1 else [], arguments))[0]


def two_rank_share(measure, *arguments):
    """Of the throughput of two independent runs side by side."""
    return alone(*arguments, ranks=2)[measure] / sum(
        each[measure] for each in side_by_side(([], arguments), ([], arguments))
    )

# ruff: noqa: E501
"""The runs that the checks read, as a user would type them. Only the same code and command reuse a run."""

import hashlib
import json
import shlex
import subprocess
import sys
from pathlib import Path

from validation.fingerprint import ROOT, fingerprint

RUNS = ROOT / "runs" / "validation"
BIN = Path(sys.executable).parent

AG, LJ = "inputs/ag100.lmp --timestep 5fs", "inputs/lj001.lmp --timestep 0.01"
GAP = "--bias local --bias-group adatom --threshold -3.83 --form gap --c 2.18 --n 1"
SCALE = "--bias local --bias-group adatom --threshold -4.08 --form scale --c 0.5 --gamma 0.78"
PAPER = "--bias hessian --h 0.3 --d 0.46 --a 0.6 --gap 0.4"
AG_TST = f"tst {AG} --atom 91 --damping 1ps"
RH = "inputs/rh100.lmp --atom 129"
LIQUID = "inputs/ag100_liquid.lmp -T 600 --timestep 5fs --state-group silver"
CU = "-T 300 --t-high 900 --min-prefactor 3e12 --timestep 5fs --neb serial"
LJ111 = "inputs/lj111.lmp -T 0.03 --timestep 0.01"
PAIR = "validation/two_adatoms.lmp -T 0.2 --timestep 0.01"
# Most runs take longer steps than the default, which are still under a thirtieth of a vibration.
COMMANDS = {
    "ag-md-600": f"md {AG} -T 600 --events 500",
    "ag-parrep-8": f"parrep {AG} -T 600 --replicas 8 --events 500",
    "ag-learn-600": f"hyper {AG} -T 600 --events 600",
    "ag-tst-600": f"{AG_TST} -T 600 --precision 0.025 --trajectories 2000",
    # The slab has a rare path of 0.24 eV, and a given bias must stay below every barrier.
    "ag-min-600": f"hyper {AG} -T 600 --strength 0.2 --q 0.3 --events 300",
    "ag-envelope-600": f"hyper {AG} -T 600 --form envelope --strength 0.3 --q 0.3 --events 300",
    "ag-local-600": f"hyper {AG} -T 600 --bias local --bias-group adatom --events 300",
    "ag-tst-400": f"{AG_TST} -T 400 --precision 0.03",
    "ag-bond-400": f"hyper {AG} -T 400 --strength 0.4 --q 0.3 --events 300",
    "ag-learn-400": f"hyper {AG} -T 400 --events 300",
    "ag-parrep-bond": f"parrep {AG} -T 400 --replicas 2 --bias bond --strength 0.4 --q 0.3 --events 300",
    "ag-tst-300": f"{AG_TST} -T 300 --precision 0.03",
    "ag-learn-300": f"hyper {AG} -T 300 --events 200",
    "ag-trimer-300": "hyper validation/trimer.lmp -T 300 --timestep 5fs --steps 1000000",
    "ag-tad-300": f"tad {AG} -T 300 --t-high 600 --time 1400us",
    "ag-hessian-paper": f"hyper inputs/ag100.lmp -T 400 {PAPER} --damping 0.5ps --events 60",
    "ag-hessian-default": "hyper inputs/ag100.lmp -T 600 --bias hessian --events 100",
    "lj-gap-0.21": f"hyper {LJ} -T 0.21 {GAP} --events 300",
    "lj-scale-0.21": f"hyper {LJ} -T 0.21 {SCALE} --events 300",
    "lj-gap-0.15": f"hyper {LJ} -T 0.15 {GAP} --events 150",
    "lj-gap-0.125": f"hyper {LJ} -T 0.125 {GAP} --events 150",
    "lj-gap-0.0625": f"hyper inputs/lj001.lmp -T 0.0625 {GAP} --steps 60000",
    "lj-tst-0.21": f"tst {LJ} -T 0.21 --atom 351 --damping 1 --trajectories 600 --precision 0.05",
    "pair-md": f"md {PAIR} --events 600",
    "pair-local": f"hyper {PAIR} --bias local --bias-group adatoms --threshold 2=-3.83 --threshold 3=-3.25 --events 600",
    "lj111-tst": f"tst {LJ111} --atom 491 --damping 1 --trajectories 600 --precision 0.05",
    "lj111-learn": f"hyper {LJ111} --events 200",
    "liquid-parrep": f"parrep {LIQUID} --replicas 8 --events 8",
    "rh-200": f"tst {RH} -T 200 --trajectories 200",
    "rh-300": f"tst {RH} -T 300 --trajectories 1000",
    "rh-500": f"tst {RH} -T 500 --trajectories 1000",
    "rh-1000": f"tst {RH} -T 1000 --trajectories 2000",
    "cu-tst": "tst inputs/cu100.lmp -T 300 --timestep 5fs --atom 193 --damping 1ps",
    "cu-dilute-tst": "tst inputs/cu100_dilute.lmp -T 300 --timestep 5fs --atom 1729 --damping 1ps --precision 0.06 --trajectories 200",
    "cu-tad": f"tad inputs/cu100.lmp {CU} --events 200",
    "cu-partad": f"partad inputs/cu100_dilute.lmp {CU} --events 2000",
}


def is_finished(folder):
    summary = folder / "summary.json"
    return summary.exists() and json.loads(summary.read_text())["status"] == "finished"


def finish(name):
    """Runs or resumes the job, and gives its folder."""
    digest = hashlib.sha1(COMMANDS[name].encode()).hexdigest()[:6]
    folder = RUNS / fingerprint() / f"{name}-{digest}"
    if not is_finished(folder):
        words = [*shlex.split(COMMANDS[name]), "--seed", "1", "-o", folder]
        if (folder / "start.zip").exists():
            words = ["resume", folder]
        print(f"running {name}", file=sys.stderr, flush=True)
        done = subprocess.run([BIN / "pyamd", *words], cwd=ROOT, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{name} ended with code {done.returncode}: {done.stderr[-2000:]}")
    return folder

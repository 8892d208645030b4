"""The escape rate from plain MD in LAMMPS, with none of pyamd's dynamics or event detection.

    python -m validation.direct_md ag100 EVENTS [SEED]

It prints a line for each hundred events. The plugin lends only `eam/fast`, whose forces the tests
hold to the stock style's.
"""

import math
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import lammps
import numpy as np

INPUTS = Path(__file__).parent.parent / "inputs"
POTENTIALS = Path(lammps.__file__).parent / "share" / "lammps" / "potentials"
LOOKS = 8  # at the atoms, in the time that a state must last


@dataclass(frozen=True)
class Case:
    temperature: float
    timestep: float
    damping: float
    lasting: float
    bond: float
    suffix: str


CASES = {
    "ag100": Case(600, 0.005, 1.0, 2.0, 2.89, "/fast"),
    "lj001": Case(0.21, 0.01, 1.0, 2.0, 1.09, "/opt"),
}


def opened(name, case):
    lmp = lammps.lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    script = re.sub(
        r"pair_style +\S+", rf"\g<0>{case.suffix}", (INPUTS / f"{name}.lmp").read_text()
    )
    lmp.commands_string(f"""
        shell putenv LAMMPS_POTENTIALS={POTENTIALS}
        {script}
        atom_modify sort 0 0
        neighbor {(0.7 if case.suffix == "/fast" else 0.4) * case.bond} bin
        neigh_modify delay 0
        timer off
    """)
    if case.suffix != "/fast":
        lmp.command("neigh_modify exclude group frozen frozen")
    return lmp


def events(name, seed):
    """Yields the time of each transition whose new state lasts."""
    case = CASES[name]
    walker, quencher = opened(name, case), opened(name, case)
    count = walker.get_natoms()
    low, high, *_ = walker.extract_box()
    edges = np.subtract(high, low)

    def positions(lmp):
        return lmp.numpy.extract_atom("x")[:count]

    def furthest(first, second):
        apart = first - second
        apart[:, :2] -= edges[:2] * np.rint(apart[:, :2] / edges[:2])
        return math.sqrt((apart**2).sum(1).max()) / case.bond

    def quench(x):
        positions(quencher)[:] = x
        quencher.command("minimize 0 1e-2 1000 1000")
        return positions(quencher).copy()

    quencher.commands_string(f"fix still frozen setforce 0 0 0\nmin_modify dmax {0.02 * case.bond}")
    settled = basin = quench(positions(walker))
    # GJF has the right distribution of positions at a long time step.
    walker.commands_string(f"""
        timestep {case.timestep}
        fix bath mobile gjf {case.temperature} {case.temperature} {case.damping} {seed}
        run 2000 post no
    """)
    stride, look, entered = round(case.lasting / LOOKS / case.timestep), 0, 0
    while True:
        walker.command(f"run {stride} pre no post no")
        look += 1
        if furthest(positions(walker), basin) > 0.45:
            found = quench(positions(walker))
            if furthest(found, basin) > 0.15:
                basin, entered = found, look
        if basin is not settled and look - entered >= LOOKS:
            if furthest(basin, settled) > 0.15:
                yield entered * stride * case.timestep
            settled = basin


if __name__ == "__main__":
    name, wanted, seed = sys.argv[1], int(sys.argv[2]), int((sys.argv[3:] or [1])[0])
    for count, time in enumerate(events(name, seed), start=1):
        if count % 100 == 0 or count == wanted:
            rate = count / time
            print(f"{count} in {time:.6g}: {rate:.4g} ± {rate / math.sqrt(count):.2g}", flush=True)
        if count == wanted:
            break

"""Bare LAMMPS instances, as a user of the plugin alone would open them."""

import subprocess
import sys
from pathlib import Path

import lammps
import numpy as np

ROOT = Path(__file__).parent.parent
INPUTS = ROOT / "inputs"
BIN = Path(sys.executable).parent
POTENTIALS = Path(lammps.__file__).parent / "share" / "lammps" / "potentials"


def open_lammps(script="", log="none", comm=None):
    lmp = lammps.lammps(comm=comm, cmdargs=["-screen", "none", "-log", str(log), "-nocite"])
    lmp.commands_string(script)
    return lmp


def gather(lmp, name):
    return np.array(lmp.gather_atoms(name, 1, 3)).reshape(-1, 3)


def move(lmp, positions):
    lmp.scatter_atoms("x", 1, 3, np.ctypeslib.as_ctypes(np.ascontiguousarray(positions).ravel()))


def scalar(lmp, fix):
    return lmp.extract_fix(fix, 0, 0)


def vector(lmp, fix, index):
    """Element `index` of a fix's vector, counted from 1 as in a script."""
    return lmp.extract_fix(fix, 0, 1, index - 1)


def crystal(cells=3, a=3.6, types=1, units="metal", lattice="fcc", tilt=0.0, newton="on"):
    region = f"prism 0 {cells} 0 {cells} 0 {cells} {tilt} {-tilt} {tilt}"
    return f"""
        units {units}
        newton {newton}
        atom_modify map array sort 0 0
        lattice {lattice} {a}
        region box {region if tilt else f"block 0 {cells} 0 {cells} 0 {cells}"}
        create_box {types} box
        create_atoms 1 box
        mass * 60
        thermo_modify norm no
    """ + "".join(f"set group all type/ratio {t} 0.4 {t}\n" for t in range(2, types + 1))


def mpiexec(ranks, *command, **options):
    words = [BIN / "mpiexec", "-n", ranks, *command]
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)


def rerun_on_two_ranks(*tests):
    done = mpiexec(
        2, sys.executable, "-m", "mpi4py", "-m", "pytest", "-qx", "-p", "no:cacheprovider", *tests
    )
    assert done.returncode == 0, done.stdout + done.stderr

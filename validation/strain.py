"""The change of a barrier under 0.5% of strain: from its dipole, and from a band in that cell."""

import numpy as np
from ase.build import bulk
from ase.io import read

import pyamd
from pyamd.common.structure import COMPONENTS
from validation.rows import below, scratch

STRAIN = 0.005
STRAINS = [np.eye(3), -np.diag([1, 0, 0]), np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])]
BAR_IN_EV = 1 / 1.6021766e6  # for each Å³
CASES = {
    "Cu": (bulk("Cu", cubic=True), "Cu_mishin1.eam.alloy", {"vacancy": "Cu", "repeat": 3}),
    "Cu, 3,999 atoms": (
        *(bulk("Cu", cubic=True), "Cu_mishin1.eam.alloy"),
        {"vacancy": "Cu", "repeat": 10},
    ),
    "Zr": (bulk("Zr", a=3.234, c=5.168), "Zr_mm.eam.fs", {"vacancy": "Zr"}),
    "H in Ni": (bulk("Ni", cubic=True), "NiAlH_jea.eam.alloy", {"interstitial": "H"}),
}


def changes(name):
    """Predicted and found, for each strain and then for a pressure of 20 kbar."""
    crystal, potential, defect = CASES[name]
    listed = pyamd.saddle(crystal, None, scratch(), potential=potential, **defect)
    start, end = listed.state(0), read(listed.path / "ends.extxyz", 0)
    row, dipole = listed.table("paths").iloc[0], np.zeros((3, 3))
    for part, (i, j) in COMPONENTS.items():
        dipole[i, j] = dipole[j, i] = row[f"dipole_{part}"]

    def barrier(strain=0, **options):
        ends = start.copy(), end.copy()
        for atoms in ends:
            atoms.set_cell(start.cell @ (np.eye(3) + strain), scale_atoms=True)
        found = pyamd.saddle(*ends, scratch(), potential=potential, neb="serial", **options)
        return found.summary["barrier"]

    plain = barrier()
    for each in STRAINS:
        yield -STRAIN * np.vdot(dipole, each), barrier(STRAIN * each) - plain
    own = listed.summary["pressure"]
    yield 2e4 * BAR_IN_EV * row["activation_volume"], barrier(pressure=own + 2e4) - plain


def dipoles():
    for name in CASES:
        predicted, found = 1e3 * np.transpose(list(changes(name)))
        what = f"{name}: barriers that change by up to {np.abs(found).max():.0f} meV, off by"
        yield below(what, "bands", np.abs(predicted - found).max(), 5)

"""Transport by akmc on real potentials, beside exact results and simple models."""

import math
from pathlib import Path
from unittest import mock

from ase.build import bulk

import pyamd
from pyamd.catalogue.templates import Template
from validation.rows import near, scratch

INPUTS, BOLTZMANN = Path(__file__).parent.parent / "inputs", 8.617343e-5
CRYSTALS = {
    "fcc": (3.615, 5, "eam/alloy", "Cu_mishin1.eam.alloy Cu", 0.78145),
    "bcc": (2.85532, 6, "eam/fs", "Fe_mm.eam.fs Fe", 0.72719),
}
SCRIPT = """units metal
lattice {0} {1}
region box block 0 {2} 0 {2} 0 {2}
create_box 1 box
create_atoms 1 box
region hole sphere 2 2 2 0.1
delete_atoms region hole
pair_style {3}
pair_coeff * * {4}
"""


def correlation_factors(events=20_000):
    for crystal, (*words, exact) in CRYSTALS.items():
        (system := scratch("vacancy.lmp")).write_text(SCRIPT.format(crystal, *words))
        run = pyamd.akmc(system, 400, scratch(), harmonic=True, events=events, seed=1)
        net, tracer = run.transport().to_dict("records")
        factor = run.summary["system"]["atoms"] * tracer["diffusion"] / net["diffusion"]
        ours = factor, factor * tracer["sampling_error"]
        yield near(f"tracer correlation factor, {crystal}", "exact", exact, ours, 0.03)


def with_one_prefactor(value):
    """So that a lattice model has the same rates."""
    return mock.patch.object(Template, "prefactor", lambda *_: value)


def ions():
    cell = {"potential": INPUTS / "li2o.ff", "vacancy": "Li", "repeat": 2}
    brief = {"harmonic": True, "events": 40, "seed": 1}
    haven = pyamd.akmc(INPUTS / "li2o.cif", 150, scratch(), **cell, **brief).conductivity()
    yield near("Li2O, 64 sites: Haven ratio", "exact", 0.653109, haven["haven_ratio"], 0.1)
    with with_one_prefactor(2.4):
        run = pyamd.akmc(Path(__file__).with_name("ceria.lmp"), 600, scratch(), **brief)
    source = "all 192 hops by plain LAMMPS"
    yield near("ceria, 600 K: net D", source, 6.39e-6, run.transport()["diffusion"][0], 0.1)


def trap():
    """Oriani: D = D_free / (1 + x exp(E / kT)), for a share x of sites that bind by E.

    It holds for dilute traps. Hops within one add to D, by 38% in 256 sites.
    """
    options = {"potential": "NiAlH_jea.eam.alloy", "interstitial": "H", "repeat": 6, "seed": 1}
    with with_one_prefactor(10.0):
        free, trapped = (
            pyamd.akmc(
                bulk("Ni", cubic=True), 500, scratch(), harmonic=True, events=20, **options, **e
            )
            for e in ({}, {"vacancy": "Ni"})
        )
    free, ours = (e.transport().set_index("what")["diffusion"]["H"] for e in (free, trapped))
    oriani = free / (1 + 6 / 864 * math.exp(0.187 / (500 * BOLTZMANN)))
    yield near("H and a vacancy in 864 sites of Ni, 500 K: D of H", "Oriani", oriani, ours, 0.3)

"""The tracer correlation factor of a vacancy, which is known exactly, from walks of akmc."""

import pyamd
from validation.rows import near, scratch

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

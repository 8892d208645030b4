"""Self-diffusion at equilibrium, from a metal's unit cell: beside direct MD, and experiment."""

import math

from ase.build import bulk

import pyamd
from validation.rows import Row, scratch, shown
from validation.vacancies import agrees

# For Cu at 1,000 K and no pressure, by stock LAMMPS: NPT, switching, and 6 ns of direct MD.
COPPER = {"a": (3.6798, 0.001), "free energy": (1.121, 0.007), "D": (9.4e-8, 1.1e-8)}
# The potential, two temperatures, and the measured D₀ in m²/s and Q in eV there.
METALS = {
    "Cu": ("Cu_mishin1.eam.alloy", (1000, 1200), 0.78e-4, 2.19),  # Rothman and Peterson (1969)
    "Ni": ("NiAlH_jea.eam.alloy", (900, 1190), 0.92e-4, 2.88),  # Maier et al. (1976)
    "Fe": ("Fe_mm.eam.fs", (1050, 1180), 2.76e-4, 2.60),  # paramagnetic: Iijima et al. (1988)
}


def study(metal, temperatures, seconds):
    options = {"potential": METALS[metal][0], "vacancy": metal, "pressure": 0, "seed": 1}
    return pyamd.run(bulk(metal, cubic=True), temperatures, scratch(), wall_time=seconds, **options)


def equilibrium_diffusion(run):
    row = run.transport().iloc[1]
    value = row["equilibrium_diffusion"]
    return value, value * math.log(row["equilibrium_diffusion_high"] / value) / 2.1


def copper():
    summary = (run := study("Cu", 1000, 240)).summary
    options = {"potential": METALS["Cu"][0], "pressure": 0, "repeat": 4, "steps": 1, "seed": 1}
    perfect = pyamd.md(bulk("Cu", cubic=True), 1000, scratch(), **options).summary
    ours = {
        "a": (perfect["volume"] ** (1 / 3) / 4, 0.0),
        "free energy": (summary["formation_free_energy"], summary["formation_free_energy_error"]),
        "D": equilibrium_diffusion(run),
    }
    for what, theirs in COPPER.items():
        texts = (f"{e[0]:.4f}" if what == "a" else shown(e) for e in (theirs, ours[what]))
        yield Row(f"Cu, 1,000 K: {what}", *texts, "within 2σ", agrees(ours[what], theirs))


def experiment():
    """No row can fail, as they judge the potentials: `python -m validation.equilibrium`."""
    for metal, (_, temperatures, prefactor, energy) in METALS.items():
        found = study(metal, temperatures, 360)
        for run in found.runs:
            summary = run.summary
            theirs = prefactor * math.exp(-energy / (8.617333e-5 * summary["temperature"]))
            ours = shown(equilibrium_diffusion(run), 1e-8)
            parts = summary["temperature"], f"{summary['formation_free_energy']:.3f}", ours
            print(
                metal, run.method, *parts, shown(theirs), summary["warnings"], sep=" | ", flush=True
            )
        law = found.summary["arrhenius"].get(f"{metal} at equilibrium")
        print(metal, "Q", law and shown((law["barrier"], law["barrier_error"])), energy, sep=" | ")


if __name__ == "__main__":
    experiment()

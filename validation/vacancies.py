"""The D of a vacancy at temperature: five minutes of pyamd run, beside direct MD.

    python -m validation.vacancies METAL NANOSECONDS [SEED]

prints the direct MD's D along the plane and along z, with their errors. It uses none of pyamd's
dynamics or analysis: the plugin lends only its EAM style.
"""

import math
import sys

import lammps
import numpy as np

import pyamd
from validation.direct_md import POTENTIALS
from validation.rows import Row, below, scratch, shown

# The lattice, the cells, the stretch along z, the potential, and the temperature.
METALS = {
    "Fe": ("bcc 2.85532", "0 5 0 5 0 5", 1.0, "eam/fs", "Fe_mm.eam.fs", 900),
    "Cu": ("fcc 3.615", "0 4 0 4 0 4", 1.0, "eam/alloy", "Cu_mishin1.eam.alloy", 1000),
    "V": ("bcc 3.03", "0 5 0 5 0 5", 1.0, "eam/fs", "VFe_mm.eam.fs", 1700),
    "Zr": ("hcp 3.234", "0 5 0 3 0 3", 0.97853, "eam/fs", "Zr_mm.eam.fs", 1100),
}
# D in Å²/ps, along the plane and along z. Fe and Cu are from stock LAMMPS, with 2 ps of damping.
DIRECT_MD = {
    "Fe": [(7.3e-2, 0.4e-2)],
    "Cu": [(2.77e-2, 0.19e-2)],
    "V": [(3.82e-2, 0.11e-2)],  # 30 ns
    "Zr": [(0.1552, 0.0066), (0.1187, 0.0065)],  # 20 ns
}
LOOK, BATCHES = 4.0, 16  # ps


def script(metal, suffix=""):
    lattice, cells, stretch, style, potential, _ = METALS[metal]
    return f"""
        units metal
        lattice {lattice}
        region box block {cells}
        create_box 1 box
        create_atoms 1 box
        region origin sphere 0 0 0 0.1
        delete_atoms region origin
        change_box all z final 0 $(lz*{stretch}) remap units box
        pair_style {style}{suffix}
        pair_coeff * * {potential} {metal}
    """


def direct_md(metal, nanoseconds, seed=1):
    """The sum of all atoms' steps from site to site is the vacancy's. Its mean square is taken at
    two lags, so that an atom that is caught half way drops out.
    """
    lmp, temperature = lammps.lammps(cmdargs="-screen none -log none".split()), METALS[metal][-1]
    lmp.commands_string(f"""
        shell putenv LAMMPS_POTENTIALS={POTENTIALS}
        {script(metal, "/fast single")}
        atom_modify sort 0 0
        neighbor 2 bin
        timestep 0.005
        fix bath all gjf {temperature} {temperature} 1 {seed}
        fix still all recenter INIT INIT INIT
        run 0 post no
    """)
    count, edges = lmp.get_natoms(), np.subtract(*lmp.extract_box()[1::-1])
    places = lmp.numpy.extract_atom("x")[:count].copy()
    sites, sums = np.vstack([places, np.zeros(3)]), [np.zeros(3)]

    def shortest(vectors):
        return vectors - edges * np.rint(vectors / edges)

    for _ in range(round(1000 * nanoseconds / LOOK)):
        lmp.command(f"run {round(LOOK / 0.005)} pre no post no")
        x = lmp.numpy.extract_atom("x")[:count]
        x = x - np.median(shortest(x - places), 0)
        nearest = sites[(shortest(x[:, None] - sites) ** 2).sum(2).argmin(1)]
        sums.append(sums[-1] + shortest(nearest - places).sum(0))
        places = nearest
    sums = np.array(sums)
    short, long = (sums[1:] - sums[:-1]) ** 2, (sums[2:] - sums[:-2]) ** 2
    growth = (long - (short[1:] + short[:-1]) / 2) / (2 * LOOK)
    parts = [growth[:, :2].mean(1), growth[:, 2]] if metal == "Zr" else [growth.mean(1)]
    batches = np.array([[each.mean() for each in np.array_split(e, BATCHES)] for e in parts])
    return list(zip(batches.mean(1), batches.std(1, ddof=1) / math.sqrt(BATCHES), strict=True))


def agrees(ours, reference):
    error = math.hypot(ours[1] / ours[0], reference[1] / reference[0])
    return abs(math.log(ours[0] / reference[0])) < 2 * error


def vacancies():
    for metal, reference in DIRECT_MD.items():
        (system := scratch("in.vacancy")).write_text(script(metal))
        run = pyamd.run(system, METALS[metal][-1], scratch(), wall_time=300, seed=1)
        net, what = run.transport().iloc[0], f"{metal}, {METALS[metal][-1]:,} K, by {run.method}"
        error = math.hypot(net["sampling_error"], net["model_error"])
        found = {"in the plane": (net["xx"] + net["yy"]) / 2, "along c": net["zz"]}
        found = found if metal == "Zr" else {"": net["diffusion"]}
        for (part, value), theirs in zip(found.items(), reference, strict=True):
            ours, name = (value, value * error), f"{what}: D {part}".strip()
            yield Row(name, shown(theirs), shown(ours), "within 2σ", agrees(ours, theirs))
        half = net["diffusion_high"] / net["diffusion"] - 1
        yield below("half of its 95% interval", "", half, 0.25)


if __name__ == "__main__":
    print(direct_md(sys.argv[1], float(sys.argv[2]), *map(int, sys.argv[3:])))

"""The plugin in a LAMMPS instance of your own: it is found with no set-up."""

from pathlib import Path

import lammps

table = Path(lammps.__file__).parent / "share" / "lammps" / "potentials" / "Cu_u3.eam"
lmp = lammps.lammps(cmdargs=["-screen", "none", "-log", "none"])
lmp.commands_string(f"""
    units metal
    lattice fcc 3.615
    region box block 0 3 0 3 0 3
    create_box 1 box
    create_atoms 1 box
    pair_style eam/fast
    pair_coeff 1 1 "{table}"
    fix boost all bondboost 500 cutoff 3.0 q 0.25 strength 0.3
    velocity all create 1000 1
    fix move all nve
    fix bath all langevin 500 500 1.0 1
    timestep 0.002
    run 5000
""")
time, boost = (
    lmp.extract_fix("boost", lammps.LMP_STYLE_GLOBAL, lammps.LMP_TYPE_VECTOR, k) for k in (1, 2)
)
print(f"10 ps of MD stood for {time:.0f} ps, a boost of {boost:.1f}")

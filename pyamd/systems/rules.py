"""What pyamd does with each command and fix of a script."""

import re

# These run dynamics or write output, which pyamd does its own way.
SET_ASIDE = set(
    """velocity timestep run_style reset_timestep dump dump_modify undump thermo thermo_style
    thermo_modify restart write_data write_dump write_restart write_coeff print log echo info shell
    timer min_style min_modify neighbor balance processors comm_style hyper prd tad neb temper rerun
    dynamical_matrix third_order suffix package""".split()
)
READS_FILES = set(
    """read_data read_restart read_dump molecule pair_style pair_coeff bond_coeff angle_coeff
    dihedral_coeff improper_coeff""".split()
)
REFUSED = {"python", "partition", "mdi", "kim"}

INTEGRATORS = re.compile(r"nve|nve/limit|nvt|npt|nph|gle|gld|ffl|gjf")
CHANGES_CELL = re.compile(r"npt|nph|press/.*")
FIXES_SET_ASIDE = re.compile(
    r"langevin|temp/.*|press/.*|viscous|momentum|recenter|dt/reset|box/relax|hyper/.*|neb|balance"
    r"|(local|bond|hess)boost|ave/.*|print|halt|vector|store/.*|enforce2d"
)
FIXES_KEPT = re.compile(
    r"wall/(lj93|lj126|lj1043|harmonic|morse|reflect|region)|addforce|efield|gravity|indent"
    r"|spring|spring/self|restrain"
)
TETHERS = re.compile(r"spring|spring/self|indent")

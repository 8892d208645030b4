"""What pyamd does with each command, fix and style of a script."""

import re

# These write output, or arrange ranks and threads. They are never given to LAMMPS.
NOT_RUN = set(
    """dump dump_modify undump restart log echo info timer balance processors comm_style suffix
    rerun dynamical_matrix third_order region2vmd""".split()
)
# These shape the script's own stages, but not pyamd's dynamics.
OF_THE_SCRIPTS_DYNAMICS = set(
    """velocity timestep run_style reset_timestep thermo thermo_style thermo_modify min_style
    min_modify neighbor""".split()
)
ACCELERATED = set("hyper prd tad neb neb/spin temper temper/npt temper/grem".split())
# The place of the file's name. A later stage of the script may read the file.
WRITES_FILE = {"write_data": 1, "write_restart": 1, "write_coeff": 1, "write_dump": 3}
WRITES_FILE |= {"pair_write": 7, "bond_write": 5, "angle_write": 3, "dihedral_write": 3}
WRITES_FILE |= {"group2ndx": 1}
FORCE_FIELD = re.compile(
    r"(pair|bond|angle|dihedral|improper|kspace)_(style|coeff|modify)"
    r"|special_bonds|dielectric|neigh_modify|comm_modify"
)
CHANGES_MODEL = re.compile(
    r"(create|delete)_(atoms|bonds)|displace_atoms|set|mass|change_box|replicate|read_.*"
    r"|(pair|bond|angle|dihedral|improper|kspace)_(style|coeff)"
)
REFUSED = {"python", "partition", "mdi", "kim", "geturl", "fitpod"}

INTEGRATORS = re.compile(r"nve|nve/limit|nvt|npt|nph|gle|gld|ffl|gjf|(nve|nvt|npt|nph)/sphere")
CHANGES_CELL = re.compile(r"(npt|nph)(/sphere)?|press/.*")
HOLDS = re.compile(r"setforce|planeforce|lineforce|freeze")
FIXES_NOT_RUN = re.compile(r"neb|hyper/.*|balance|tune/kspace")
FIXES_OF_OUTPUT = re.compile(
    r"ave/.*|print|vector|store/.*|numdiff.*|pair|phonon|saed/vtk|reaxff/(bonds|species)"
)
FIXES_SET_ASIDE = re.compile(
    r"langevin|temp/.*|press/.*|viscous|momentum(/chunk)?|recenter|dt/reset|box/relax|halt|enforce2d"
    rf"|(local|bond|hess)boost|{FIXES_OF_OUTPUT.pattern}"
)
# What they do is done once the script's dynamics has run.
FIXES_THAT_PREPARE = re.compile(
    r"deform.*|deposit|evaporate|atom/swap|gcmc|sgcmc|heat|ehex|thermal/conductivity|viscosity|nphug|msst|tfmc|electron/stopping.*"
)
FIXES_KEPT = re.compile(
    r"wall/(lj93|lj126|lj1043|harmonic|morse|reflect|region)|addforce|efield|gravity|indent"
    r"|spring|spring/self|restrain"
)
FIXES_OF_CHARGES = re.compile(r"(qeq|acks2|qtpie)/.*")
FIXES_THAT_CALL_OUT = re.compile(r"ipi|imd|external|mdi/.*|python/.*")

_FLEXIBLE = "Use flexible bonds and angles with a shorter --timestep, or freeze the group"
CORE_SHELL = "core-shell and Drude models are not supported. Use a rigid-ion potential"
_FIX_REFUSALS = {
    r"shake|rattle|rigid.*|poems": f"constraints are not supported. {_FLEXIBLE}",
    r"drude.*|.*/drude": CORE_SHELL,
    r"electrode/.*": "electrodes at a set potential are not supported. Use fixed charges",
    r"aveforce|drag": "its force has no energy, so barriers are undefined. Use fix addforce",
    FIXES_THAT_PREPARE.pattern: "it changes the system as it runs. With --prepare the last run "
    "is made too, and it is then set aside",
}
EAM_STYLE = re.compile(r"(eam(?:/alloy|/fs)?)(?:/opt|/omp|/fast)?")
# A list, and not a timing, so that a seed gives the same run on any machine.
COSTLY_STYLE = re.compile(
    r"(snap|mliap|pod|uf3|pace|quip|hdnnp|nnp|rann|agni|mgpt|bop|smtbq|reax|comb|deepmd|nequip"
    r"|allegro|mace|symmetrix|nep|mlip|grace|metatomic|e3gnn|m3gnet|chgnet|pyamd).*"
)
POINT_ATOMS = set("atomic charge bond angle molecular full template sphere".split())
NO_ENERGY_SURFACE = re.compile(
    r"(e|m|t|s)?dpd.*|gran.*|lubricate.*|brownian.*|sph/.*|peri/.*|smd/.*|rheo.*|bpm/.*|dsmc"
)


def without_accelerators(words: list[str]) -> list[str]:
    """Those styles need a package that pyamd does not start, and have the plain ones' forces."""
    if words[0] not in ("fix", "compute", "region") and not re.search(r"_(style|coeff)$", words[0]):
        return words
    return [re.sub(r"/(gpu|intel|kk(/device|/host)?)$", "", word) for word in words]


def plain_style(style: str) -> str:
    return re.sub(r"/(omp|opt)$", "", style)


def refusal_of_fix(style: str) -> str:
    reasons = (why for pattern, why in _FIX_REFUSALS.items() if re.fullmatch(pattern, style))
    otherwise = "remove it, or end the script with unfix and 'run 0'"
    return f"pyamd cannot give correct rates with fix {style}: {next(reasons, otherwise)}"

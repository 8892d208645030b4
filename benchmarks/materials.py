"""pyamd run, with its defaults, on a conductor and a growing film."""

from benchmarks import tools
from benchmarks.tools import INPUTS, alone


def conductor():
    """Zirconia with a damped Coulomb sum, which pyamd runs from a table."""
    for temperature, target in ((1500, "≥ 0.8"), (1000, "≥ 0.8"), (600, "≥ 30")):
        text = tools.system("ysz") + "group mobile region box\ngroup frozen empty\n"
        step = tools.cpu(tools.stepper(tools.md_script(text, "", 1.0, temperature)), 2000) / 2000
        found = alone("run", INPUTS / "ysz.lmp", "-T", temperature, "--seed", 1, "--wall-time", 119)
        what = (
            f"zirconia, {temperature} K: run's physical time, by {found['method']}, over LAMMPS's"
        )
        yield what, found["time"] / found["process_seconds"] / (0.002 / step), target


def film():
    given = "-T 77 --deposit Cu --flux 1000 --seed 1 --wall-time 119".split()
    found = alone("run", INPUTS / "cu100_growth.lmp", *given)
    yield (
        "Cu on Cu(100), 77 K: CPU minutes for a monolayer",
        found["process_seconds"] / 60 / found["coverage"],
        "≤ 5",
    )

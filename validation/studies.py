"""pyamd run: its activation energies, and its rates where harmonic theory fails."""

import subprocess

import pyamd
from validation.fingerprint import ROOT
from validation.jobs import BIN
from validation.rows import PER_SECOND, Row, above, near, rate_of, scratch, shown, within
from validation.trial import cases


def alloy_study():
    """It needs two idle cores."""
    flags = "inputs/cuni_vacancy.lmp -T 500 -T 600 -T 700 --wall-time 10min --seed 1".split()
    command = [BIN / "pyamd", "run", *flags, "-o", folder := scratch()]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    laws = pyamd.load(folder).summary["arrhenius"]
    for element in ("Cu", "Ni"):
        energy = laws[element]["barrier"], laws[element]["barrier_error"]
        what = f"CuNi, run for ten minutes on two cores: eV for the tracer D of {element}"
        yield Row(what, "", shown(energy), "2σ below 0.05", 2 * energy[1] < 0.05)


def iron_vacancy():
    """Its harmonic rate is two to three times too high."""
    system = ROOT / "inputs" / "fe_vacancy.lmp"
    small = {"var": "n=5", "timestep": "4fs", "events": 80, "seed": 1}
    true = rate_of(pyamd.hyper(system, 600, scratch(), **small).summary)
    ours = rate_of(pyamd.run(system, 600, scratch(), seed=1).summary)
    what = "a vacancy in 1,999 atoms of Fe, 600 K: run"
    yield near(what, "pyamd hyper on 249", true, ours, 0.7, PER_SECOND)


def anharmonic_guests():
    for seed, number in ((2024, 19), (2512, 21)):
        case = cases.generate(seed, number)
        (system := scratch("in.guest")).write_text(case.script(1))
        options = {"events": 1000, "timestep": 0.01, "seed": 1}
        summary = pyamd.run(system, case.temperature, scratch(), **options).summary
        harmonic = pyamd.akmc(system, case.temperature, scratch(), harmonic=True, **options)
        true, ours = (
            (case.rates[0].events, case.rates[0].events * case.rates[0].error),
            rate_of(summary),
        )
        what = f"system {number} of trial {seed}: true rate over the harmonic one"
        yield above(what, "", true[0] / harmonic.summary["rate"], 3)
        reference = f"{shown(true)}, the trial's"
        yield Row("its rate by run", reference, shown(ours), "within 30%", within(ours, true, 0.3))

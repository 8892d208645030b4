"""Each published or independent result beside ours. A check yields rows of the table."""

import math
import tempfile
from dataclasses import dataclass

import numpy as np

import pyamd
from pyamd.analysis.frames import read_frames
from pyamd.common.units import UNITS
from validation import egg_carton
from validation.jobs import finish

# Stock LAMMPS on the systems in inputs/: rates in 1/ps or 1/tau, each with its standard error.
AG_MD_600, AG_HYPER_400, LJ_MD = (1.97e-3, 0.17e-3), (1.46e-5, 0.09e-5), (6.53e-3, 0.53e-3)
AG_HARMONIC_300, LJ_HARMONIC = 1.63e-7, {0.15: 5.82e-4, 0.125: 8.17e-5}
# Voter and Doll (1985). Table I's exponents at 200 and 300 K follow from its D column.
RH_TST = {200: 3.32e-25, 300: 1.39e-16, 500: 1.30e-9, 1000: 2.10e-4}
KCAL = 23.0605
PER_SECOND = 1e12


@dataclass
class Row:
    what: str
    reference: str
    ours: str
    rule: str
    holds: bool


def run(name):
    return pyamd.load(finish(name))


def rate(name):
    summary = run(name).summary
    if "rate_error" in summary:
        return summary["rate"], summary["rate_error"]
    return summary["rate"], summary["rate"] * math.sqrt(
        1 / summary["events"] + summary["rate_extra_variance"]
    )


def shown(value, scale=1.0):
    mean, error = value if isinstance(value, tuple) else (value, 0)
    power = math.floor(math.log10(abs(mean * scale)))
    if -1 <= power <= 1:
        return f"{mean * scale:.3f}" + f" ± {error * scale:.3f}" * bool(error)
    digits = f"{mean * scale / 10**power:.2f}"
    return f"({digits} ± {error * scale / 10**power:.2f})e{power}" if error else f"{digits}e{power}"


def remarks(name):
    summary = run(name).summary
    notes = [f"{summary['events']} events"] * bool(summary["events"])
    notes += (
        [f"boost {summary['boost']:,.{int(summary['boost'] < 100)}f}"]
        if summary.get("bias")
        else []
    )
    notes += [f"warns {each['code']}" for each in summary["warnings"]]
    return f" ({', '.join(notes)})" if notes else ""


def agreement(what, name, source, reference, scale=1.0):
    ours = rate(name)
    holds = (
        abs(ours[0] - reference[0]) < 3 * math.hypot(ours[1], reference[1])
        and not run(name).summary["warnings"]
    )
    return Row(
        what,
        f"{shown(reference, scale)}, {source}",
        shown(ours, scale) + remarks(name),
        "3σ",
        holds,
    )


def nearness(what, name, reference, low, high, scale=1.0):
    ours = rate(name)
    holds = low <= ours[0] / reference <= high and not run(name).summary["warnings"]
    return Row(
        what,
        f"{shown(reference, scale)}, harmonic",
        shown(ours, scale) + remarks(name),
        f"×{low:g} to ×{high:g}",
        holds,
    )


def ag_at_600():
    for what, name in (
        ("md", "md"),
        ("bond boost, min", "min"),
        ("bond boost, envelope", "envelope"),
        ("local boost, margin", "local"),
        ("learned bond boost", "learn"),
    ):
        yield agreement(
            f"ag100, 600 K: {what}", f"ag-{name}-600", "direct MD", AG_MD_600, PER_SECOND
        )


def ag_at_400():
    for what, name in (
        ("bond boost of 0.4 eV", "ag-bond-400"),
        ("learned bond boost", "ag-learn-400"),
    ):
        yield agreement(f"ag100, 400 K: {what}", name, "LAMMPS's hyper", AG_HYPER_400, PER_SECOND)


def ag_at_300():
    yield nearness(
        "ag100, 300 K: learned bond boost", "ag-learn-300", AG_HARMONIC_300, 0.65, 1.35, PER_SECOND
    )
    boost, trimer = (run(name).summary["boost"] for name in ("ag-learn-300", "ag-trimer-300"))
    yield Row("its boost", "1,000, Perez et al.", f"{boost:,.0f}", "above", boost > 1000)
    yield Row(
        "the boost that a trimer learns",
        f"{boost:,.0f}, the adatom's",
        f"{trimer:,.0f}",
        "below",
        1 < trimer < boost,
    )


def local_boost():
    for form in ("gap", "scale"):
        yield agreement(f"lj001, 0.21: local boost, {form}", f"lj-{form}-0.21", "direct MD", LJ_MD)
    for temperature, harmonic in LJ_HARMONIC.items():
        yield nearness(
            f"lj001, {temperature}: local boost", f"lj-gap-{temperature}", harmonic, 0.7, 1.3
        )
    fit = pyamd.arrhenius(*(finish(f"lj-gap-{each}") for each in (0.21, 0.15, 0.125))).attrs
    slope = fit["barrier"], fit["barrier_error"]
    yield Row(
        "its Arrhenius slope",
        "1.48, Wang et al.",
        shown(slope),
        "3σ",
        abs(slope[0] - 1.48) < 3 * slope[1],
    )
    boost = run("lj-gap-0.0625").summary["boost"]
    yield Row("lj001, 0.0625: boost", "10,000", f"{boost:,.0f}", "above", boost > 1e4)


def unlike_adatoms():
    def rates(name):
        result = run(name)
        movers = np.array(
            [
                np.atleast_1d(atoms.info["moved_ids"])[0]
                for atoms in read_frames(result.path, set(result.events["event"])).values()
            ]
        )
        return [
            (count / result.summary["time"], math.sqrt(count) / result.summary["time"])
            for count in ((movers == atom).sum() for atom in (193, 194))
        ]

    for which, ours, plain in zip(
        ("strongly", "weakly"), rates("pair-local"), rates("pair-md"), strict=True
    ):
        holds = (
            abs(ours[0] - plain[0]) < 3 * math.hypot(ours[1], plain[1])
            and run("pair-local").summary["boost"] > 2
        )
        yield Row(
            f"two thresholds: the {which} bound adatom",
            f"{shown(plain)}, pyamd md",
            shown(ours) + remarks("pair-local"),
            "3σ",
            holds,
        )


def audited_q():
    yield agreement("lj111, 0.06: no bias option", "lj111-learn", "pyamd md", rate("lj111-md"))


def hessian():
    yield agreement(
        "ag100, 400 K: Hessian bias, Voter's parameters (his boost: 1,356)",
        "ag-hessian-paper",
        "LAMMPS's hyper",
        AG_HYPER_400,
        PER_SECOND,
    )
    yield agreement(
        "ag100, 600 K: Hessian bias, default parameters",
        "ag-hessian-default",
        "direct MD",
        AG_MD_600,
        PER_SECOND,
    )


def tad():
    sightings = run("ag-tad-300").summary["sightings"]
    yield nearness(
        f"ag100, 300 K: tad at 600 K, {sightings} sightings",
        "ag-tad-300",
        AG_HARMONIC_300,
        0.625,
        1.6,
        PER_SECOND,
    )


def parrep():
    yield agreement(
        "ag100, 600 K: parrep on two ranks", "ag-parrep-2", "direct MD", AG_MD_600, PER_SECOND
    )
    yield agreement(
        "ag100, 600 K: eight replicas in turn", "ag-parrep-8", "direct MD", AG_MD_600, PER_SECOND
    )
    yield agreement(
        "ag100, 400 K: biased replicas",
        "ag-parrep-bond",
        "pyamd hyper",
        rate("ag-bond-400"),
        PER_SECOND,
    )
    yield agreement(
        "under a liquid, 600 K: eight replicas",
        "liquid-parrep",
        "pyamd md",
        rate("liquid-md"),
        PER_SECOND,
    )
    efficiency = run("liquid-parrep").summary["efficiency"]
    yield Row(
        "their efficiency", "0.8, Perez et al.", f"{efficiency:.2f}", "above 0.7", efficiency > 0.7
    )


def with_error(name, key):
    return run(name).summary[key], run(name).summary[key + "_error"]


def rhodium_at_300():
    for key, what in (("f_d_total", "sum of f_d"), ("d_over_d_tst", "D / D_TST")):
        ours = with_error("rh-300", key)
        yield Row(
            f"rh100, 300 K: {what}",
            "1.00, Voter and Doll",
            shown(ours),
            "± 0.05",
            abs(ours[0] - 1) < 0.05,
        )


def rhodium():
    for key, what, paper, low, high in (
        ("f_d_total", "sum of f_d", 0.90, 0.84, 0.96),
        ("d_over_d_tst", "D / D_TST", 1.06, 0.97, 1.20),
    ):
        ours = with_error("rh-1000", key)
        yield Row(
            f"rh100, 1000 K: {what}",
            f"{paper:.2f}, Voter and Doll",
            shown(ours),
            f"{low} to {high}",
            low < ours[0] < high,
        )
    rates = {temperature: with_error(f"rh-{temperature}", "k_tst") for temperature in RH_TST}
    for temperature, ours in rates.items():
        holds = abs(ours[0] / RH_TST[temperature] - 1) < 0.2 and ours[1] < 0.05 * ours[0]
        yield Row(
            f"rh100, {temperature} K: TST rate",
            f"{shown(RH_TST[temperature], PER_SECOND)}, Voter and Doll",
            shown(ours, PER_SECOND),
            "± 20%",
            holds,
        )
    line, covariance = np.polyfit(
        -1 / (UNITS["metal"].boltzmann * np.array(list(rates))),
        [math.log(k) for k, _ in rates.values()],
        1,
        w=[k / error for k, error in rates.values()],
        cov="unscaled",
    )
    energy = line[0] * KCAL, math.sqrt(covariance[0, 0]) * KCAL
    yield Row(
        "its activation energy, kcal/mol",
        "23.82, Voter and Doll",
        shown(energy),
        "± 0.3",
        abs(energy[0] - 23.82) < 0.3,
    )
    yield agreement("lj001, 0.21: TST with corrections", "lj-tst-0.21", "direct MD", LJ_MD)


def tst_intervals():
    exact, seeds, covered = egg_carton.tst_rate(0.13), 100, 0
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            result = pyamd.tst(
                egg_carton.SYSTEM,
                0.13,
                folder,
                atom=egg_carton.ATOM,
                timestep=0.01,
                trajectories=2,
                precision=0.5,
                seed=seed,
            ).summary
        covered += (
            abs(math.log(result["k_tst"] / exact)) < 1.96 * result["k_tst_error"] / result["k_tst"]
        )
    yield Row(
        "toy surface: 95% intervals of the TST rate that cover quadrature",
        "95 of 100",
        f"{covered} of {seeds}",
        "88 or more",
        covered >= 88,
    )


def partad():
    yield agreement(
        "Cu(100), 300 K: partad on 1,729 atoms",
        "cu-partad",
        "pyamd tad on cu100",
        rate("cu-tad"),
        PER_SECOND,
    )
    # A subpatch is 6 hops wide, and each hop goes one step in x and one in y.
    crossing, expected = run("cu-partad").events["crosses_boundary"], 1 - (5 / 6) ** 2
    error = math.sqrt(expected * (1 - expected) / len(crossing))
    yield Row(
        "its share of hops across a boundary",
        f"{expected:.3f}, geometry",
        shown((crossing.mean(), error)),
        "3σ",
        abs(crossing.mean() - expected) < 3 * error,
    )


QUICK = [ag_at_400, audited_q, rhodium_at_300]
ALL = [
    ag_at_600,
    ag_at_400,
    ag_at_300,
    local_boost,
    unlike_adatoms,
    audited_q,
    hessian,
    tad,
    parrep,
    rhodium_at_300,
    rhodium,
    tst_intervals,
    partad,
]

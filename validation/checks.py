"""Each published or independent result beside ours. A check yields rows of the table."""

import math
import tempfile

import numpy as np

import pyamd
from pyamd.analysis.frames import read_frames
from pyamd.common.units import UNITS
from validation import defects, egg_carton, local_events, precision, splice, studies, transport
from validation.alloys import surrogate
from validation.balance import detailed_balance
from validation.compound import compound
from validation.conductors import conductor
from validation.equilibrium import copper
from validation.heptamer import heptamer
from validation.jobs import finish
from validation.lattice_models import solver
from validation.partad import partad_cost, partad_film
from validation.rows import PER_SECOND, Row, above, agreement, rate, run, shown, within
from validation.solute_walks import solute_bounds
from validation.strain import dipoles
from validation.vacancies import vacancies

# Events and their time, from python -m validation.direct_md NAME EVENTS SEED, by seed.
DIRECT_MD = {
    "ag100": {1: (300, 162138), 2: (800, 438208), 3: (700, 378578)},
    "lj001": {1: (300, 39557), 2: (100, 13195.8)},
}
# Voter and Doll (1985). Table I's exponents at 200 and 300 K follow from its D column.
RH_TST = {200: 3.32e-25, 300: 1.39e-16, 500: 1.30e-9, 1000: 2.10e-4}
KCAL = 23.0605


def direct(name):
    events, time = np.sum(list(DIRECT_MD[name].values()), 0)
    return "direct MD", (events / time, math.sqrt(events) / time)


def silver(temperature, *rows):
    """Where direct MD is out of reach, the reference is the exact rate of the hop."""
    reference = (
        direct("ag100") if temperature == 600 else ("pyamd tst", rate(f"ag-tst-{temperature}"))
    )
    for what, name, margin in rows:
        yield agreement(f"ag100, {temperature} K: {what}", name, *reference, margin, PER_SECOND)


def ag_at_600():
    yield from silver(
        600,
        ("md", "ag-md-600", 0.2),
        ("hyper", "ag-learn-600", 0.25),
        ("parrep, eight replicas", "ag-parrep-8", 0.2),
        ("tst", "ag-tst-600", 0.15),
    )


def other_biases():
    yield from silver(
        600,
        ("bond boost, min", "ag-min-600", 0.5),
        ("bond boost, envelope", "ag-envelope-600", 0.5),
        ("local boost", "ag-local-600", 0.35),
    )


def ag_at_400():
    yield from silver(
        400,
        ("bond boost of 0.4 eV", "ag-bond-400", 0.5),
        ("hyper", "ag-learn-400", 0.3),
        ("biased replicas", "ag-parrep-bond", 0.5),
    )


def ag_at_300():
    yield from silver(300, ("hyper", "ag-learn-300", 0.35))
    boost, trimer = (run(name).summary["boost"] for name in ("ag-learn-300", "ag-trimer-300"))
    yield above("its boost", "1,000, Perez et al.", boost, 5000)
    what = "the boost that a trimer learns"
    yield Row(what, f"{boost:,.0f}, the adatom's", f"{trimer:,.0f}", "below", 1 < trimer < boost)


def lj_at_021():
    yield agreement("lj001, 0.21: tst", "lj-tst-0.21", *direct("lj001"), 0.3)
    for form in ("gap", "scale"):
        what = f"lj001, 0.21: local boost, {form}"
        yield agreement(what, f"lj-{form}-0.21", *direct("lj001"), 0.4)


def local_boost():
    fit = pyamd.arrhenius(*(finish(f"lj-gap-{each}") for each in (0.21, 0.15, 0.125))).attrs
    slope, what = (
        (fit["barrier"], fit["barrier_error"]),
        "lj001: Arrhenius slope of the local boost",
    )
    yield Row(what, "1.48, Wang et al.", shown(slope), "within 12%", within(slope, (1.48, 0), 0.12))
    yield above("lj001, 0.0625: boost", "10,000", run("lj-gap-0.0625").summary["boost"], 10_000)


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
        what = f"two thresholds: the {which} bound adatom"
        yield agreement(what, "pair-local", "pyamd md", plain, 0.35, ours=ours)


def audited_q():
    yield agreement("lj111, 0.03: hyper", "lj111-learn", "pyamd tst", rate("lj111-tst"), 0.4)


def hessian():
    what = "Hessian bias, Voter's parameters (his boost: 1,356)"
    yield from silver(400, (what, "ag-hessian-paper", 0.5))
    yield from silver(600, ("Hessian bias", "ag-hessian-default", 0.5))


def tad():
    yield from silver(300, ("tad at 600 K", "ag-tad-300", 0.6))


def superstates():
    efficiency = run("liquid-parrep").summary["efficiency"]
    yield above("eight replicas under a liquid: efficiency", "0.8, Perez et al.", efficiency, 0.7)


def with_error(name, key):
    return run(name).summary[key], run(name).summary[key + "_error"]


def paper_s(what, name, key, value, margin, scale=1.0):
    ours = with_error(name, key)
    return agreement(what, name, "Voter and Doll", (value, 0), margin, scale, ours)


def rhodium_at_300():
    for key, what in (("f_d_total", "sum of f_d"), ("d_over_d_tst", "D / D_TST")):
        yield paper_s(f"rh100, 300 K: {what}", "rh-300", key, 1.0, 0.05)


def rhodium():
    yield paper_s("rh100, 1000 K: sum of f_d", "rh-1000", "f_d_total", 0.90, 0.07)
    yield paper_s("rh100, 1000 K: D / D_TST", "rh-1000", "d_over_d_tst", 1.06, 0.15)
    rates = {temperature: with_error(f"rh-{temperature}", "k_tst") for temperature in RH_TST}
    for temperature, value in RH_TST.items():
        what = f"rh100, {temperature} K: TST rate"
        yield paper_s(what, f"rh-{temperature}", "k_tst", value, 0.25, PER_SECOND)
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
        "within 1%",
        within(energy, (23.82, 0), 0.01),
    )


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
    # Each has the reference of its own cell, as the small one has a higher prefactor.
    for what, name, reference, margin in (
        ("tad on 193 atoms", "cu-tad", "cu-tst", 0.7),
        ("partad on 1,729 atoms", "cu-partad", "cu-dilute-tst", 0.5),
    ):
        what = f"Cu(100), 300 K from 900 K: {what}"
        yield agreement(what, name, "pyamd tst", rate(reference), margin, PER_SECOND)
    # A subpatch is 6 hops wide, and each hop goes one step in x and one in y.
    crossing, expected = run("cu-partad").events["crosses_boundary"], 1 - (5 / 6) ** 2
    # A walk recrosses the edge that it is at, which makes the spread 1.5 times the binomial one.
    error = 1.5 * math.sqrt(expected * (1 - expected) / len(crossing))
    yield Row(
        "its share of hops across a boundary",
        f"{expected:.3f}, geometry",
        shown((crossing.mean(), error)),
        "within 20%",
        within((crossing.mean(), error), (expected, 0), 0.2),
    )


QUICK = [other_biases, rhodium_at_300]
ALL = [
    *(ag_at_600, other_biases, ag_at_400, ag_at_300, lj_at_021, local_boost, unlike_adatoms),
    *(audited_q, hessian, tad, superstates, rhodium_at_300, rhodium, tst_intervals, partad),
    *(partad_cost, partad_film, splice.splice, local_events.alloy_events, defects.defects),
    *(defects.alloy_dumbbell, defects.costly_vacancy, transport.correlation_factors),
    *(splice.unmixed_strip, defects.costly_walk, heptamer, detailed_balance, compound),
    *(solver, solute_bounds, transport.trap, transport.ions, copper, dipoles, surrogate),
    conductor,
    *(studies.anharmonic_guests, studies.iron_vacancy, vacancies, studies.alloy_study),
    precision.single_precision,
]

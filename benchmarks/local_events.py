"""The cost of akmc, mostly in steps of stock LAMMPS. Rows are (what, ratio, target)."""

import contextlib
import math
import time
from dataclasses import replace

import numpy as np

import pyamd
from benchmarks import tools
from benchmarks.tools import INPUTS
from pyamd.catalogue.service import CatalogueService
from pyamd.common.options import SystemOptions
from pyamd.common.structure import Move
from pyamd.engine import mpi
from pyamd.engine.neb import LammpsNeb
from pyamd.engine.surface import Surface
from pyamd.saddles.band_search import BandSearch
from pyamd.states.quench import Quencher
from pyamd.systems.reading import read_model


def stock_step(name, temperature):
    """Seconds, with the better of two skins."""
    text = tools.system(name) + "group mobile union all\ngroup frozen empty\n"
    scripts = (tools.md_script(text, "", skin, temperature) for skin in (1.0, 2.0))
    return min(
        tools.step_costs({text: tools.stepper(text, 50) for text in scripts}, 60, 5).values()
    )


def walk(name, temperature, events, **options):
    """The summary, and the CPU seconds at which each count of hops was reached."""
    marks, began = [], time.process_time()
    run = pyamd.akmc(
        INPUTS / f"{name}.lmp",
        temperature,
        tools.scratch(),
        harmonic=True,
        events=events,
        seed=1,
        progress=lambda summary: marks.append((summary["hops"], time.process_time() - began)),
        **options,
    )
    return run.summary, np.array([*marks, (run.summary["hops"], time.process_time() - began)])


def akmc_alloy():
    step = stock_step("cuni_vacancy", 800)
    summary, _ = walk("cuni_vacancy", 800, 1000, surrogate=False)
    hop = summary["cpu_seconds"] / summary["hops"]
    yield "akmc, a vacancy in CuNi: steps for each of 1,000 hops", hop / step, "≤ 300"
    flags = "-T 800 --var n=29 --events 1 --seed 1 --harmonic --no-surrogate".split()
    yield (
        "the same in 97,555 atoms: GB",
        tools.alone("akmc", INPUTS / "cuni_vacancy.lmp", *flags)["memory"] / 1024,
        "≤ 1",
    )
    marks = walk("cuni_vacancy", 800, 300, var="n=29", surrogate=False)[1]
    hops, seconds = marks[-1] - marks[0]  # the first mark follows the first minimisation
    yield "the same: cost of a hop over that in 499 atoms", seconds / hops / hop, "≤ 1.5"


def surrogate():
    """`run` with its defaults, on one core."""

    def study(*flags):
        words = "-T 800 --wall-time 10min --seed 1".split()
        return tools.side_by_side(
            *(
                ([tools.BIN / "mpiexec", "-n", 1], ["run", INPUTS / "cuni_vacancy.lmp", *words, *e])
                for e in flags
            )
        )

    small, large = study([], ["--var", "n=29"])
    cost = [each["cpu_seconds"] / each["hops"] for each in (small, large)]
    yield "run, a vacancy in CuNi: million hops in ten CPU minutes", 600e-6 / cost[0], "≥ 1"
    yield "the same: cost of a hop in 97,555 atoms over that in 499", cost[1] / cost[0], "≤ 1.5"
    yield "the same: GB in 97,555 atoms", large["memory"] / 1024, "≤ 1"


def akmc_iron():
    step = stock_step("fe_vacancy", 500)
    summary, _ = walk("fe_vacancy", 500, 1000)
    yield "akmc, a vacancy in Fe: steps for 1,000 jumps", summary["cpu_seconds"] / step, "≤ 20000"
    marks = walk("fe_vacancy", 500, 3000)[1]
    hops, seconds = marks[-1] - marks[len(marks) // 2]
    yield "the same: steps for a known hop, with its share of hot MD", seconds / hops / step, "≤ 2"


def akmc_defects():
    """With no option but the temperature, so the rates are sampled."""
    for what, name, temperature, events in (
        ("a dumbbell in Fe", "fe_interstitial", 400, 100),
        ("H in Ni", "ni_hydrogen", 700, 100),
        ("a vacancy in Si", "si_vacancy", 500, 100),
        ("a Cu particle", "cu_particle", 500, 100),
        ("two vacancies in MgO", "mgo_vacancy", 1500, 20),
    ):
        flags = ["-T", temperature, "--events", events, "--seed", 1]
        run = tools.alone("akmc", INPUTS / f"{name}.lmp", *flags)
        # A run that ends early must not look fast.
        minutes = run["process_seconds"] / 60 if run["events"] >= events else math.inf
        yield f"akmc, {what} at {temperature:,} K: CPU minutes for {events} events", minutes, "≤ 5"


def known_saddle():
    model = read_model(INPUTS / "cuni_vacancy.lmp", SystemOptions())
    surface = Surface(model, mpi.SELF)
    state = Quencher(surface).ground(model.structure, model.x)
    ways = model.structure.shortest(2 * 3.57 - state.x)
    moves = []
    for atom in np.argsort(np.linalg.norm(ways, axis=1))[:12]:
        x = Move(np.array([atom]), ways[[atom]]).applied_to(state.x)
        moves.append(Move.between(state, Quencher(surface).quench(model.structure, x).x))
    templates, neb = CatalogueService.on_one_rank(surface, 0.05, 1), LammpsNeb(model, mpi.WORLD)

    def cost(find, start, some):
        before = neb.cpu_seconds
        own = sum(tools.cpu(find, start, move) for move in some)
        return (own + neb.cpu_seconds - before) / len(some)

    with contextlib.closing(neb):
        default = BandSearch(surface, print, 150, neb)
        default.find(state, moves[0])  # which starts its ranks
        band = cost(default.find, state, moves[1:4])
    serial = cost(BandSearch(surface, print, 150).find, state, moves[1:4])
    firsts = {model.structure.types[move.atoms[0]]: move for move in moves[::-1]}.values()
    for move in firsts:  # each element's template comes from a band
        templates.saddle(state, move)
    others = [move for move in moves if all(move is not first for first in firsts)]
    guessed, exact = (cost(templates.saddle, start, others) for start in (state, replace(state)))
    what = "tad's saddle for a vacancy in CuNi: by its default band, over from a template"
    yield what, band / guessed, "≥ 20"
    yield "the same, by the serial band", serial / guessed, "≥ 10"
    yield "the same, where the surroundings are known exactly", serial / exact, "≥ 20"

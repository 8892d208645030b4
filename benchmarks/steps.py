"""The cost of a step and of hyperdynamics, beside stock LAMMPS. Rows are (what, ratio, target)."""

import itertools
import re
from functools import partial

import numpy as np

import pyamd
from benchmarks import tools
from benchmarks.tools import bulk, md_script, step_costs, stepper, system
from pyamd.common.options import SystemOptions
from pyamd.common.structure import State
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, Dynamics
from pyamd.systems.reading import read_model

SLABS = {"ag100": (3.4, 1500), "cu100": (3.0, 400)}  # the bond cutoff, and steps in a timing
BOND = "fix b mobile bondboost 400 cutoff {} q 0.3 strength {}"
LOCAL = "fix b {} localboost 400 margin 0.4 form gap c 5 n 1"
HESSIAN = "fix b mobile hessboost 400 h 0.3 d 0.46 a 0.6 gap 0.4"


def driver_stepper(text):
    model = read_model(tools.saved(text), SystemOptions())
    dynamics = Dynamics(model, mpi.SELF, 0.002, 4096)
    frame = dynamics.thermal_frame(model.structure, model.x, 800, np.random.default_rng(1))
    dynamics.start(State(model.structure, model.x, 0.0), frame, Bath(400, 1.0))
    dynamics.run(300)
    return dynamics.run


def fast_step():
    platinum = system("cu100").replace("3.61493", "3.92")
    platinum = re.sub(
        r"pair_style.*\npair_coeff.*", "pair_style eam\npair_coeff 1 1 Pt_u3.eam", platinum
    )
    cases = [(name, system(name), steps) for name, (_, steps) in SLABS.items()]
    cases += [("a Pt slab", platinum, 500), ("4,000 bulk atoms", bulk(10, 10, 10), 20)]
    for name, text, steps in [*cases, ("40,000 bulk atoms", bulk(20, 20, 25), 2)]:
        stock = {
            (suffix, skin): stepper(md_script(text, suffix, skin), min(300, 5 * steps))
            for suffix in ("", "/opt", "/omp")
            for skin in (0.5, 0.9, 1.4)
        }
        trial = step_costs(stock, steps, rounds=2)
        finalists = {key: stock[key] for key in sorted(trial, key=trial.get)[:3]}
        costs = step_costs(
            finalists
            | {"pyamd": driver_stepper(text), "lmp": stepper(md_script(text, "/fast single", 1.4))},
            steps,
        )
        suffix, skin = best = min(finalists, key=costs.get)
        yield (
            f"{name}: speed of pyamd's step over the best stock one ({suffix or 'plain'}, skin "
            f"{skin})",
            costs[best] / costs["pyamd"],
            "≥ 4",
        )
        yield (
            f"{name}: the same for eam/fast single, in a plain script",
            costs[best] / costs["lmp"],
            "≥ 3",
        )


def costs_in_one_instance(text, fixes, steps):
    """Instances differ by several percent with the layout of their memory, so one serves all."""
    lmp = tools.opened(text + "timer off")
    minimum, best = lmp.gather_atoms("x", 1, 3), {}
    for what, fix in list(fixes.items()) * 15:
        lmp.scatter_atoms("x", 1, 3, minimum)
        lmp.commands_string(
            f"set group all image 0 0 0\nvelocity mobile create 800 1\n{fix}\nrun 50 post no"
        )
        best[what] = min(
            best.get(what, np.inf), tools.cpu(lmp.command, f"run {steps} pre no post no")
        )
        lmp.command("unfix b" if fix else "")
    return best


def bias_step():
    for name, (cutoff, steps) in SLABS.items():
        fixes = {
            "plain": ("", ""),
            "bondboost": (BOND.format(cutoff, 0.4), "≤ 1.05"),
            "bondboost, learning": (BOND.format(cutoff, "learn"), "≤ 1.15"),
            "localboost on one atom": (LOCAL.format("adatom"), "≤ 1.10"),
            "localboost on all": (LOCAL.format("mobile"), "≤ 1.35"),
        }
        for suffix in ("", "/fast"):
            costs = costs_in_one_instance(
                md_script(system(name), suffix, skin=2.0),
                {what: fix for what, (fix, _) in fixes.items()},
                steps // (1 if suffix else 2),
            )
            for what, (_, target) in list(fixes.items())[1:]:
                yield (
                    f"{name}: a step with {what}, in plain steps ({'fast' if suffix else 'stock'} "
                    "EAM)",
                    costs[what] / costs["plain"],
                    "≤ 1.2" if suffix else target,
                )


def beside(peers, name, **options):
    """Runs pyamd hyper, and a piece of each peer at its pauses, so that all meet the same noise.

    Gives pyamd's summary without the peers' CPU time, and each peer's CPU seconds for a piece.
    """
    pieces, pauses = [], itertools.count()

    def run_peers(_):
        if next(pauses) % 4 == 0:  # pyamd shortens its legs if every pause is slow
            pieces.append([tools.cpu(peer) for peer in peers])

    run = pyamd.hyper(
        tools.INPUTS / f"{name}.lmp",
        400,
        tools.scratch(),
        progress=run_peers,
        **options,
    )
    return (
        run.summary | {"cpu_seconds": run.summary["cpu_seconds"] - np.sum(pieces)},
        np.mean(pieces, axis=0),
        len(pieces),
    )


def hyper_run():
    for name, (cutoff, steps) in SLABS.items():
        plain, piece = stepper(md_script(system(name))), 2000 if steps > 1000 else 1000
        lmp = tools.opened(
            md_script(system(name))
            + f"""
            run 1000 post no
            fix still frozen setforce 0 0 0
            compute event all event/displace 1.0
            fix b mobile hyper/global {cutoff} 0.3 0.4 400
        """
        )
        peers = [
            partial(plain, piece),
            partial(lmp.command, f"hyper {piece} 1000 b event min 0 1e-3 1000 1000"),
        ]
        given = {"strength": 0.4, "q": 0.3, "cutoff": cutoff, "seed": 1, "check_every": 1000}
        ours, (plain_cpu, their_cpu), _ = beside(
            peers, name, steps=80 * steps, fast=False, skin=1.0, **given
        )
        yield (
            f"{name}: a whole pyamd hyper run, in plain MD runs (stock EAM; LAMMPS's takes "
            f"{their_cpu / plain_cpu:.2f})",
            ours["cpu_seconds"] / ours["md_steps"] / (plain_cpu / piece),
            "≤ 1.15",
        )
        clock = lmp.extract_fix("b", 0, 1, 9)
        fast, (their_cpu,), pieces = beside(peers[1:], name, steps=300 * steps, **given)
        theirs = (lmp.extract_fix("b", 0, 1, 9) - clock) / (their_cpu * pieces)
        yield (
            f"{name}: physical time per CPU second, pyamd hyper over LAMMPS's",
            fast["time"] / fast["cpu_seconds"] / theirs,
            "≥ 2.5",
        )


def hessian_step():
    for suffix in ("", "/fast"):
        text = md_script(system("ag100"), suffix)
        plain, biased = stepper(text), stepper(text + "run 500\n" + HESSIAN, 500)
        costs = step_costs(
            {"plain": lambda steps, plain=plain: plain(10 * steps), "biased": biased}, 150, rounds=5
        )
        yield (
            f"ag100: a step with hessboost, in plain steps ({'fast' if suffix else 'stock'} EAM)",
            10 * costs["biased"] / costs["plain"],
            "≤ 30",
        )
    slabs = {
        copies: stepper(
            md_script(system("ag100") + f"replicate {copies} {copies} 1", "/fast")
            + "run 500\n"
            + HESSIAN,
            500,
        )
        for copies in (1, 3, 5)
    }
    for copies in (3, 5):
        yield (
            f"hessboost: cost of a step per atom, on {copies**2} times the atoms",
            tools.cost_ratio(partial(slabs[copies], 40), partial(slabs[1], 40 * copies**2)),
            "0.7 to 1.3",
        )


def stock_scaling():
    small, large = (
        stepper(md_script(bulk(*cells)).replace("minimize", "#") + BOND.format(3.0, 0.4), 5)
        for cells in ((10, 10, 10), (20, 20, 25))
    )
    costs = step_costs({"small": lambda steps: small(10 * steps), "large": large}, 8, rounds=5)
    yield (
        "a step on 40,000 over 4,000 atoms (stock EAM with bondboost)",
        10 * costs["large"] / costs["small"],
        "≤ 12",
    )


def scaling():
    sizes = {4000: (10, 10, 10), 40000: (20, 20, 25)}
    texts = {
        atoms: md_script(bulk(*cells), "/fast", 1.4).replace("minimize", "#")
        + BOND.format(3.0, 0.4)
        for atoms, cells in sizes.items()
    }
    small, large = (stepper(text) for text in texts.values())
    yield (
        "time per atom, 40,000 over 4,000 atoms (eam/fast with bondboost)",
        tools.cost_ratio(partial(large, 20), lambda: [small(20) for _ in range(10)]),
        "0.7 to 1.3",
    )
    texts[32] = texts[4000].replace("0 10 0 10 0 10", "0 2 0 2 0 2")
    memory = {
        atoms: tools.finish(
            tools.launch(tools.BIN / "lmp", "-in", tools.saved(text + "\nrun 20"), "-log", "none")
        )[1]
        for atoms, text in texts.items()
    }
    yield (
        "memory per atom, the same",
        (memory[40000] - memory[32]) / (memory[4000] - memory[32]) / 10,
        "0.7 to 1.3",
    )
    short, long = (
        tools.alone(
            "hyper",
            tools.INPUTS / "ag100.lmp",
            "-T",
            500,
            "--seed",
            1,
            "--strength",
            0.4,
            "--steps",
            steps,
        )["memory"]
        for steps in (100_000, 1_000_000)
    )
    yield "memory of pyamd hyper after 10 times the steps", long / short, "≤ 1.05"

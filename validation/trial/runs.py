"""Runs each method on one case, and judges its rate."""

import json
import math
import tempfile
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

import pyamd
from pyamd.analysis.frames import read_frames
from validation.trial import cases

METHODS = (
    *("md", "parrep", "splice", "hyper", "hyper, local", "hyper, hessian"),
    *("tad", "partad", "tst", "kmc from hyper", "kmc from tad", "akmc", "run"),
)
FEWEST = 20  # events that plain dynamics must expect within its steps, or that a source must have
HOT = 5.5  # kT of the lowest barrier at TAD's high temperature


@dataclass
class Outcome:
    case: str
    method: str
    reference: float
    events: int = 0
    rate: float = math.nan
    low: float = math.nan  # the interval allows for the reference's own error
    high: float = math.nan
    warnings: list[str] = field(default_factory=list)
    hidden: bool = False
    seconds: float = 0.0
    trap_unseen: bool = False

    @property
    def verdict(self):
        if self.warnings:
            return "warned"
        if self.hidden:
            return "wrong"
        if self.trap_unseen:
            return "trap not reached"
        if self.low <= self.reference <= self.high:
            return "covered" if self.rate else "no event"
        return "missed" if self.low / 2 < self.reference < 2 * self.high else "wrong"


def finish(file, seed, number, methods=METHODS):
    """The outcomes of one case, which are kept in the file."""
    if not file.exists():
        found = outcomes(cases.generate(seed, number), methods)
        file.write_text(json.dumps([asdict(each) for each in found]))
    return [Outcome(**each) for each in json.loads(file.read_text())]


def outcomes(case, methods=METHODS):
    """Only the temperatures, the time step and the limits are given."""
    host, lowest = case.host, case.barriers.min()
    soft, small = host.mobile.any(), not host.mobile.any() and not host.box[2]
    events, steps = 200 if host.feature == "trap" else 60, 1_000_000 if soft else 2_500_000
    direct = sum(each.events for each in case.rates) * steps * 0.01 > FEWEST
    budget = {"events": events, "steps": steps, "timestep": 0.01}
    brief = budget | {"steps": steps // 2}
    hot = {"t_high": min(case.temperature * max(lowest / HOT, 1.25), case.hottest), "neb": "serial"}
    hot |= brief | {"events": 5 * events}
    # The swarm must feel the same friction as the reference.
    swarm = {"atom": len(host.x) + 1, "damping": 1, "trajectories": 300, "timestep": 0.01}
    swarm["precision"] = 0.07
    # Its forces need the default time step, and cost ten times as much.
    hessian = {"bias": "hessian", "events": events, "steps": steps // 6}
    plans = {
        "md": direct and (pyamd.md, budget),
        "parrep": (
            pyamd.parrep,
            (budget if direct else brief | {"bias": "bond"}) | {"replicas": 4},
        ),
        "splice": (
            pyamd.splice,
            (budget if direct else brief | {"bias": "bond"}) | {"replicas": 16},
        ),
        "hyper": (pyamd.hyper, budget),
        "hyper, local": small and (pyamd.hyper, brief | {"bias": "local"}),
        "hyper, hessian": small and len(case.rates) == 1 and (pyamd.hyper, hessian),
        "tad": (pyamd.tad, hot),
        "partad": small and host.feature == "plain" and (pyamd.partad, hot | {"events": events}),
        "tst": (pyamd.tst, swarm),
        "akmc": (pyamd.akmc, {"events": 5 * events, "timestep": 0.01}),
        "run": (pyamd.run, {"events": 5 * events, "timestep": 0.01}),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for method in methods:
            source, output = folder / method.removeprefix("kmc from "), folder / method
            if source != output:
                if (source / "summary.json").exists() and pyamd.load(source).summary[
                    "events"
                ] >= FEWEST:
                    yield _outcome(case, method, pyamd.kmc, source, output, {"events": 3000})
            elif plans[method]:
                system = folder / f"{method}.lmp"
                system.write_text(case.script(4 if method == "partad" else 1))
                function, options = plans[method]
                yield _outcome(case, method, function, system, output, options)


def _outcome(case, method, function, system, output, options):
    try:
        run = function(system, case.temperature, output, seed=case.seed, **options)
    except pyamd.PyamdError as error:
        return Outcome(str(case), method, math.nan, warnings=[f"error: {error}"])
    summary, parts = run.summary, [(each.events, each.error) for each in case.rates]
    if not summary["events"]:  # the result is on the escape from the first state
        parts = [
            (each.escapes[at], each.error) for each, at in zip(case.rates, case.starts, strict=True)
        ]
        parts = parts[:1] if method == "tst" else parts
    reference = sum(rate for rate, _ in parts)
    doubt = 1.96 * math.hypot(*(rate * error for rate, error in parts)) / reference
    rate = summary["rate"] or 0.0
    codes = [each["code"] for each in summary["warnings"] if each["code"] != "no_boost"]  # on speed
    low, high = summary.get("rate_low") or 0.0, summary.get("rate_high") or math.inf
    if method == "tst":
        low, high = (rate * math.exp(z * summary["rate_error"] / rate) for z in (-1.96, 1.96))
        codes = [each for each in codes if each not in ("sites_differ", "correlated_hops")]  # on D
    if rate:
        low = rate * math.exp(-math.hypot(math.log(rate / low), doubt)) if low else 0.0
        high = rate * math.exp(math.hypot(math.log(high / rate), doubt))
    biased = pyamd.load(system) if method.startswith("kmc") else run
    hidden = not low <= reference <= high and _has_hidden_path(case, biased)
    counts = summary["events"], rate, low, high
    unseen = bool(method != "tst" and low > reference and _missed_the_trap(case, biased))
    more = codes, hidden, summary["cpu_seconds"], unseen
    return Outcome(str(case), method, reference, *counts, *more)


def _missed_the_trap(case, run):
    """A guest never came to the site where it spends a fifth of its time in equilibrium."""
    frames = read_frames(run.path, set(range(run.summary["events"] + 1))).values()
    for guest, rates in enumerate(case.rates, start=len(case.host.x)):
        trap = case.host.sites[rates.weights.argmax()]
        ways = case.host.between(trap, np.array([atoms.positions[guest] for atoms in frames]))
        if rates.weights.max() > 0.2 and np.linalg.norm(ways[:, :2], axis=1).min() > 0.2:
            return True
    return False


def _has_hidden_path(case, run):
    """Paths with a fifth of the events never happened, and the bond bias reaches their saddles."""
    bias = run.summary.get("bias") or {}
    if "q" not in bias:
        return False
    seen = run.table("paths")["barrier"].to_numpy() if run.summary["events"] else np.zeros(0)
    total, hidden = sum(each.events for each in case.rates), 0.0
    for landscape, rates in zip(case.landscapes, case.rates, strict=True):
        for (number, side), share in rates.shares.items():
            face = landscape.faces[number]
            low, high = (
                np.linalg.norm(case.host.between(x[-1], x[:-1]), axis=1)
                for x in (face.minima[side], face.top)
            )
            strain = abs(high / low - 1)[low < bias["cutoff"]].max(initial=0)
            unseen = not (abs(seen - face.barriers[side]) < 0.2 * case.temperature).any()
            hidden += share * rates.events * (unseen and strain < bias["q"])
    return bool(hidden > 0.2 * total)

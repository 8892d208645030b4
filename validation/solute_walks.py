"""How often the interval or the bound of a solute's D fails, on exact walks of a vacancy in fcc."""

import itertools
import math
from types import SimpleNamespace

import numpy as np

from pyamd.analysis.transport import interval
from pyamd.analysis.walk import Walk
from pyamd.theory.rates import clustering_variance
from validation.rows import Row

# The edge of the cell in lattice constants, the binding in kT, and the events of a walk.
CASES = [(8, 4, 2000), (5, 4, 400), (5, 2, 400), (5, 2, 20_000)]
SHELL = np.array([e for e in itertools.product((-1, 0, 1), repeat=3) if np.abs(e).sum() == 2])
MODEL_ERROR = 0.1


def walks(cells, binding, events, count):
    """Times and the solute's positions. Every rate is 1, but for that of leaving the solute."""
    random, rows = np.random.default_rng(1), np.arange(count)
    sites = [e for e in itertools.product(range(-cells, cells), repeat=3) if sum(e) % 2 == 0]
    hole = random.choice([each for each in sites if any(each)], count)
    waits, steps = np.zeros((2, events + 1, count, 3))
    for event in range(1, events + 1):
        ends = (hole[:, None] + SHELL + cells) % (2 * cells) - cells
        leaves = ((hole**2).sum(1) == 2)[:, None] & ((ends**2).sum(2) > 2)
        rates = np.where(leaves, math.exp(-binding), 1.0)
        times = random.exponential(1 / rates)
        end, waits[event, :, 0] = ends[rows, times.argmin(1)], times.min(1)
        steps[event] = hole * ~end.any(1, keepdims=True)
        hole = end - steps[event]
    return zip(waits[..., 0].cumsum(0).T, steps.cumsum(0).transpose(1, 0, 2), strict=True)


def failures(cells, binding, events, count):
    """The shares of the walks that give a bound, and of those whose bound or interval is false."""
    away = math.exp(-binding)
    bound = 12 / (12 + (4 * cells**3 - 13) * away)
    exact = bound / 3 * (2 + 5.15 * away) / (4 + 5.15 * away)  # Manning, Phys. Rev. 136, A1758
    summary = {"system": {"bond_length": 2**0.5}, "rate_model_variance": MODEL_ERROR**2}
    run, marks = SimpleNamespace(summary=summary), np.arange(0, events + 1, 1 + events // 1024)
    found = []
    for times, x in walks(cells, binding, events, count):
        about = 3, events, times[-1], clustering_variance(marks, times[marks]), np.eye(3)[None]
        own = Walk(run, 1, x[:, None], np.array(["B"]), {"B": 1}, *about, {"B"}).estimate("B")
        _, low, high = interval(own.value, own.error, own.bound)
        found.append((own.bound, not low <= exact <= high))
    return np.mean(found, 0)


def solute_bounds():
    for cells, binding, events in CASES:
        bounds, false = failures(cells, binding, events, 400)
        what = f"{4 * cells**3:,} sites, bound by {binding} kT, {events:,} events"
        yield Row(what, "Manning", f"{false:.1%} false; {bounds:.0%} bounds", "5%", false <= 0.05)

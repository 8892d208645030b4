"""A well with two unequal exits whose exit law is known exactly, behind the Walker's interface."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scipy import stats

from pyamd.common.structure import Frame, State, Structure
from pyamd.common.units import UNITS
from pyamd.states.definitions import PLAIN
from pyamd.states.walker import Exit, Segment

ONE = np.ones(1, int)
POINT = Structure(
    ids=ONE,
    types=ONE,
    masses=1.0 * ONE,
    charges=0.0 * ONE,
    groups=ONE,
    mobile=ONE > 0,
    core=ONE > 0,
    cell=10 * np.eye(3),
    origin=np.zeros(3),
    periodic=np.ones(3, bool),
    spacing=1.0,
    elements=("X",),
    anchored=True,
    symmetric=False,
)
WELL = State(POINT, np.zeros((1, 3)), 0.0)
ENDS = [replace(WELL, x=np.array([[side, 0.0, 0.0]])) for side in (-1, 1)]


class ToyWalker:
    """Time steps are 1. `rates(state, temperature)` gives the rates of the left and right exits.

    A fresh trajectory remembers its start: on its first step it leaves to the right one time in
    five. Only a method that lets it thermalise gets the right law.
    """

    def __init__(self, rates, seed):
        self.rates = rates
        self.random = np.random.default_rng(seed)
        self.quencher = SimpleNamespace(definition=PLAIN)
        self.dynamics = SimpleNamespace(
            model=SimpleNamespace(units=UNITS["lj"]),
            warm_frame=lambda state, temperature, random: Frame(state.x, None, 0, 0),
            thermal_frame=lambda structure, x, temperature, random: Frame(x, None, 0, 0),
        )

    def start(self, state, frame, bath, bias=None):
        self.now = self.rates(state, bath.temperature)
        self.fresh = frame.v is None

    def frame(self):
        return Frame(WELL.x, WELL.x, 0, 0)

    def run(self, steps, time_limit=None, decide=False):
        fresh, self.fresh = self.fresh, False
        if fresh and self.random.random() < 0.2:
            return Segment(1, 1.0, Exit(ENDS[1], self.frame()))
        wait = self.random.exponential() / sum(self.now)
        if wait > steps:
            return Segment(steps, float(steps), None)
        right = self.random.random() < self.now[1] / sum(self.now)
        return Segment(int(wait) + 1, wait, Exit(ENDS[int(right)], self.frame()))


def follows_law(waits, went_right, rates):
    """At a significance of 0.001, in both the times and the branching."""
    total = sum(rates)
    times = stats.kstest(waits, "expon", (0, 1 / total)).pvalue
    sides = stats.binomtest(int(np.sum(went_right)), len(waits), rates[1] / total).pvalue
    return min(times, sides) > 1e-3

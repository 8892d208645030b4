"""What a walk has done, in as much detail as tells how its results depend on each template.

The sensitivity of a result Q to template p is s_p = ∂ ln Q / ∂ ln k_p. It comes from a Markov chain
of the walk's own hops, in which a state is known by the template that led into it.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.theory import network

RATE, NET = "rate", "net"  # results, beside the D of each element


@dataclass
class Step:
    """Hops by one template after another one."""

    after: int
    template: int
    climb: tuple[tuple[int, int], ...]  # in its superbasin: the templates up to its start, and back
    count: int = 0
    events: dict[str, int] = field(default_factory=dict)  # that began so, by the D that they add to


@dataclass
class WalkCounts:
    steps: dict[str, Step] = field(default_factory=dict)
    waits: dict[int, float] = field(default_factory=dict)  # the time after each template
    flicker: dict[int, float] = field(default_factory=dict)  # transitions in superbasins
    latest: int = -1  # template
    exposures: ndarray = field(default_factory=lambda: np.zeros(0))  # time, by environment
    # By template: the integral over time of 1 - (its factor then) / (its factor now).
    shortfalls: ndarray = field(default_factory=lambda: np.zeros(0))
    lacking: float = 0.0  # hops that it should have made, by paths or rates that it did not have
    life: float = 0.0  # the sum of the states' mean lives; and of those behind low barriers
    shallow_life: float = 0.0
    warmth: float = 0.0  # the same, each times kT over the barrier that was crossed
    cost: float = 0.0  # in MD steps
    seconds: float = 0.0

    @property
    def shallow_share(self) -> float:
        return self.shallow_life / (self.life or 1.0)

    def wait(self, time: float, environments: ndarray) -> None:
        """In a state that has those."""
        self.waits[self.latest] = self.waits.get(self.latest, 0.0) + time
        self.exposures = padded(self.exposures, environments[-1] + 1)
        self.exposures[environments] += time

    def hop(self, template: int, climb: tuple[tuple[int, int], ...]) -> str:
        """Gives the key of its step."""
        key = f"{self.latest} {template} {climb}"
        self.steps.setdefault(key, Step(self.latest, template, climb)).count += 1
        self.latest = template
        return key

    def event(self, key: str, elements: set[str]) -> None:
        if step := self.steps.get(key):
            for name in (NET, *sorted(elements)):
                step.events[name] = step.events.get(name, 0) + 1

    def event_shares(self, templates: int) -> ndarray:
        """By the template of the first hop."""
        counts = np.zeros(templates)
        for step in self.steps.values():
            counts[step.template] += step.events.get(NET, 0)
        return counts / (counts.sum() or 1)

    def sensitivities(self, templates: int) -> dict[str, tuple[float, ndarray]]:
        """For each result, the count that it rests on and its sensitivity to each template."""
        steps, found = list(self.steps.values()), dict[str, tuple[float, ndarray]]()
        times = np.bincount(np.array([*self.waits], int) + 1, [*self.waits.values()], templates + 1)
        origins, targets, counts = (
            np.array([(e.after + 1, e.template + 1, e.count) for e in steps], int).reshape(-1, 3).T
        )
        for name in dict.fromkeys(name for step in steps for name in step.events):
            counted = np.array([step.events.get(name, 0) for step in steps])
            of_steps = network.sensitivities(origins, targets, counts, times, counted)
            weights = np.bincount(targets - 1, of_steps, templates)
            for step, weight in zip(steps, of_steps, strict=True):
                for up, down in step.climb:
                    weights[up] += weight
                    weights[down] -= weight
            found[name] = float(counted.sum()), weights
        if found:
            events, weights = found[NET]
            inner = np.bincount(np.array([*self.flicker], int), [*self.flicker.values()], templates)
            total = events + inner.sum()
            found = {RATE: (total, (events * weights + inner) / total)} | found
        return found


def padded(values: ndarray, size: int) -> ndarray:
    return values if len(values) >= size else np.pad(values, (0, size - len(values)))

"""What a walk has done, in as much detail as tells how its results depend on each template.

The sensitivity of a result Q to template p is s_p = ∂ ln Q / ∂ ln k_p. It comes from a Markov chain
of the walk's own hops, in which a state is known by the template that led into it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from pyamd.theory import network

RATE, NET = "rate", "net"  # results, beside the D of each element


class Dependence(NamedTuple):
    """Of a result on the walk."""

    events: float  # that it rests on
    sensitivities: ndarray  # by template
    variance: float  # Σ s² / n over the steps, each of which was taken a Poisson number n of times


@dataclass
class Step:
    """Hops by one template after another one."""

    after: int
    template: int
    climb: tuple[tuple[int, int], ...]  # in its superbasin: the templates up to its start, and back
    count: int = 0
    events: dict[str, int] = field(default_factory=dict)  # that it ended, by the D that they add to


@dataclass
class WalkCounts:
    steps: dict[str, Step] = field(default_factory=dict)
    waits: dict[int, float] = field(default_factory=dict)  # the time after each template
    flicker: dict[int, float] = field(default_factory=dict)  # transitions in superbasins
    begun: dict[int, int] = field(default_factory=dict)  # events, by their first template
    latest: int = -1  # template
    latest_step: str = ""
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

    def hop(self, template: int, climb: tuple[tuple[int, int], ...]) -> None:
        self._step(template, climb).count += 1
        self.latest = template

    def event(self, first: int, elements: set[str]) -> None:
        """It counts for the latest hop, without which the atoms might have gone back."""
        if step := self.steps.get(self.latest_step):
            self.begun[first] = self.begun.get(first, 0) + 1
            for name in (NET, *sorted(elements)):
                step.events[name] = step.events.get(name, 0) + 1

    def add_chain(
        self,
        templates: list[int],
        elements: list[str],
        counts: ndarray,
        lasting: float,
        environments: ndarray,
    ) -> None:
        """Many hops at once. Each template's row counts those that followed it, and ends with the
        time before they did. `lasting` is the share of the hops that make an event.
        """
        for after, (*following, time) in zip(templates, counts.tolist(), strict=True):
            self.latest = after
            self.wait(time, environments)
            for template, element, count in zip(templates, elements, following, strict=True):
                if count:
                    step, events = self._step(template, ()), round(count * lasting)
                    step.count += round(count)
                    self.begun[template] = self.begun.get(template, 0) + events
                    for name in (NET, element) if events else ():
                        step.events[name] = step.events.get(name, 0) + events

    def _step(self, template: int, climb: tuple[tuple[int, int], ...]) -> Step:
        self.latest_step = f"{self.latest} {template} {climb}"
        return self.steps.setdefault(self.latest_step, Step(self.latest, template, climb))

    def event_shares(self, templates: int) -> ndarray:
        """By the template of the first hop."""
        counts = _by_place(self.begun, templates)
        return counts / (counts.sum() or 1)

    def sensitivities(self, templates: int) -> dict[str, Dependence]:
        """Of each result."""
        steps, found = list(self.steps.values()), dict[str, Dependence]()
        times = np.roll(_by_place(self.waits, templates + 1), 1)  # the start comes first
        origins, targets, counts = (
            np.array([(e.after + 1, e.template + 1, e.count) for e in steps], int).reshape(-1, 3).T
        )
        for name in dict.fromkeys(name for step in steps for name in step.events):
            counted = np.array([step.events.get(name, 0) for step in steps])
            of_steps = network.sensitivities(origins, targets, counts, times, counted)
            # They must add up to 1, as all rates together only set the unit of time.
            of_steps += (1 - of_steps.sum()) * counts / counts.sum()
            weights = np.bincount(targets - 1, of_steps, templates)
            for step, weight in zip(steps, of_steps, strict=True):
                for up, down in step.climb:
                    weights[up] += weight
                    weights[down] -= weight
            found[name] = Dependence(
                float(counted.sum()), weights, float(of_steps**2 @ (1 / counts))
            )
        if found:
            events, weights, variance = found[NET]
            inner = _by_place(self.flicker, templates)
            total = events + inner.sum()
            rate = Dependence(
                total, (events * weights + inner) / total, variance * (events / total) ** 2
            )
            found = {RATE: rate} | found
        return found


def _by_place(values: Mapping[int, float], size: int) -> ndarray:
    found = np.zeros(size)
    found[list(values)] = list(values.values())
    return found


def padded(values: ndarray, size: int) -> ndarray:
    return values if len(values) >= size else np.pad(values, (0, size - len(values)))

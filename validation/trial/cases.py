"""Draws systems until one suits the trial, and finds its reference."""

from dataclasses import dataclass

import numpy as np

from validation.trial import systems
from validation.trial.reference import Landscape, Rates

LOWEST, HIGHEST, SPREAD = 6, 20, 6  # of the barriers, in kT
BOUND = 11  # kT from the highest barrier to desorption, which the reference leaves out
SOLID = 0.1  # the highest temperature for a soft host


@dataclass
class Case:
    name: str
    seed: int  # of its runs
    host: systems.Host
    landscapes: list[Landscape]  # one for each guest
    temperature: float
    hottest: float  # at which the system still holds together
    starts: list[int]  # the site of each guest
    rates: list[Rates]

    @property
    def barriers(self):
        """In kT."""
        return _barriers(self.landscapes) / self.temperature

    def script(self, tiles=1):
        guests = [each.guest for each in self.landscapes]
        places = [
            each.relax(self.host.sites[site])[0][-1]
            for each, site in zip(self.landscapes, self.starts, strict=True)
        ]
        return systems.script(self.host.tiled(tiles), guests, places)

    def __str__(self):
        softness = "soft" if self.host.mobile.any() else "rigid"
        return (
            f"{self.name}: {softness} {self.host.lattice}, {self.host.feature}, "
            f"{len(self.landscapes)} guest(s), {self.barriers.min():.1f} to "
            f"{self.barriers.max():.1f} kT"
        )


def generate(seed, number):
    # The host's kind is drawn once, so that kinds whose guests often fail are not rarer.
    random = np.random.default_rng([seed, number])
    host, count = systems.draw_host(random)
    while True:
        landscapes = [_suitable(host, random) for _ in range(count)]
        barriers = _barriers(landscapes)
        temperature = barriers.min() / random.uniform(LOWEST, HIGHEST)
        hottest = 1.5 * SOLID if host.mobile.any() else np.inf
        if not host.box[2]:
            binding = min(each.binding() for each in landscapes)
            hottest = min(hottest, (binding - barriers.max()) / BOUND)
        if (
            barriers.max() < min(HIGHEST * temperature, barriers.min() + SPREAD * temperature)
            and temperature < hottest / 1.3
        ):
            break
    rates = [each.rates(temperature, random.integers(2**31)) for each in landscapes]
    starts = []  # as in equilibrium, which the reference describes
    while len(set(starts)) < count:
        starts = [int(random.choice(len(host.sites), p=each.weights)) for each in rates]
    return Case(
        f"{seed}-{number}",
        int(random.integers(10**9)),
        host,
        landscapes,
        temperature,
        hottest,
        starts,
        rates,
    )


def _suitable(host, random):
    while True:
        landscape = Landscape(host, systems.draw_guest(host, random))
        if _barriers([landscape]).min() > 0.02 and landscape.is_simple():
            return landscape


def _barriers(landscapes):
    return np.array([face.barriers for each in landscapes for face in each.faces]).ravel()

"""The harder trial's systems, and each element's diffusion tensor in them by direct dynamics.

They are compounds, hcp hosts, soft layers with a solute and a vacancy, and guests that interact.
Each is as cold as lets plain dynamics count some thousands of hops.
"""

import ctypes
import math
from dataclasses import dataclass

import numpy as np

from validation.trial import systems
from validation.trial.reference import System, library
from validation.trial.systems import BOND

STEP = 0.01
PAIRS = 9e9  # that a reference evaluates, in about a minute
LAG, BATCHES = 6, 16  # in the time of a hop


@dataclass
class Mixture:
    name: str
    x: np.ndarray  # the frozen atoms come first
    types: np.ndarray
    mobile: np.ndarray
    box: np.ndarray  # 0 where it is not periodic
    masses: list[float]  # by type
    pairs: dict[tuple[int, int], tuple[float, float, float]]  # epsilon, sigma and cutoff
    tracers: list[int]  # the types that diffuse
    spreading: float = 0.003  # the summed square displacement in a unit of time, that is wanted

    def script(self):
        low = np.array([-0.01, -0.01, -0.01 if self.box[2] else -3.0])
        sizes = np.where(self.box > 0, self.box, 12.0)
        bounds = " ".join(f"{a} {a + size}" for a, size in zip(low, sizes, strict=True))
        lines = ["units lj", f"boundary p p {'p' if self.box[2] else 'f'}"]
        lines += [f"region box block {bounds}", f"create_box {len(self.masses)} box"]
        for kind, point in zip(self.types, (self.x - low) % sizes + low, strict=True):
            lines.append("create_atoms {} single {} {} {} units box".format(kind + 1, *point))
        lines += [f"mass {kind + 1} {mass}" for kind, mass in enumerate(self.masses)]
        lines += ["pair_style lj/smooth/linear 1.0", "pair_coeff * * 0 1"]
        for (a, b), values in self.pairs.items():
            lines.append("pair_coeff {} {} {} {} {}".format(a + 1, b + 1, *values))
        frozen = (~self.mobile).sum()
        return "\n".join(lines + [f"group frozen id 1:{frozen}"] * bool(frozen)) + "\n"

    def track(self, kt, seed, count, stride):
        """The positions after each stride of steps, from the start."""
        table = np.tile([0.0, 1.0, 1.0], (len(self.masses),) * 2 + (1,))
        for (a, b), values in self.pairs.items():
            table[a, b] = table[b, a] = values
        arrays = self.types.astype(np.intc), self.mobile.astype(np.intc)
        arrays += np.take(self.masses, self.types), table, self.x
        pointers = (each.ctypes.data for each in arrays)
        system = System(len(self.x), len(table), 0, 0, *pointers, None, None, tuple(self.box), kt)
        frames = np.zeros((count, *self.x.shape))
        library().track(ctypes.byref(system), seed, count, stride, frames.ctypes)
        return frames

    def is_intact(self, frames):
        return self.box[2] or np.ptp(frames[..., 2], 0).max() < 0.7

    def temperature(self, seed):
        """At which the tracers spread as wanted; None if one leaves the layer before that."""
        kt, count = 0.008, 5
        while kt < 1 and self.is_intact(frames := self.track(kt, seed, count + 1, 10_000)):
            ways = np.diff(frames, axis=0)
            squares = (ways**2).sum(2)
            ratio = squares[squares > 0.3].sum() / (count * 10_000 * STEP) / self.spreading
            if ratio and count > 5:
                return kt / (1 + np.clip(math.log(ratio) / 7, -0.2, 0.3))
            kt, count = (kt, 60) if ratio > 0.3 else (1.15 * kt, 5)
        return None

    def diffusion(self, kt, seed, pairs=PAIRS):
        """By type: D along each periodic axis and their mean, with errors. Each batch is a run of
        its own, and one in which an atom has left the layer does not count.
        """
        stride = round(1 / (self.spreading * STEP))
        steps = pairs / (20 * self.mobile.sum() + np.flatnonzero(self.mobile).sum()) / BATCHES
        runs = (self.track(kt, seed + k, int(steps / stride), stride) for k in range(BATCHES))
        frames, found = np.array([each[LAG:] for each in runs if self.is_intact(each)]), {}
        for kind in self.tracers:
            x = frames[:, :, self.types == kind][..., self.box > 0]
            short, long = (((x[:, n:] - x[:, :-n]) ** 2).mean(2) for n in (LAG, 2 * LAG))
            growth = (long - (short[:, LAG:] + short[:, :-LAG]) / 2).mean(1)
            growth = np.column_stack([growth, growth.mean(1)]) / (2 * LAG * stride * STEP)
            found[kind] = growth.mean(0), growth.std(0, ddof=1) / math.sqrt(len(growth))
        return found


def _mass(random):
    return math.exp(random.uniform(math.log(0.4), math.log(3)))


def _interstitial(name, atoms, kinds, box, site, random):
    sigma, epsilon, guest = random.uniform(0.6, 0.68), random.uniform(0.4, 1.6), kinds.max() + 1
    pairs = {(k, guest): (epsilon * random.uniform(1, 1.4), sigma, 1.5) for k in range(guest)}
    types = np.append(kinds, guest)
    parts = np.vstack([atoms, site]), types, types == guest, np.array(box)
    return Mixture(name, *parts, [1.0] * guest + [_mass(random)], pairs, [guest])


def compound(random):
    """An interstitial in L1₀."""
    host = systems.close_packed_bulk(False)
    kinds = np.rint(4 * host.x[:, 2] / host.box[2]).astype(int) % 2
    return _interstitial("compound", host.x, kinds, host.box, host.sites[0], random)


def hcp(random):
    cell = BOND * np.sqrt([1, 3, 8 / 3])
    basis = [(0, 0, 0), (0.5, 0.5, 0), (0.5, 1 / 6, 0.5), (0, 2 / 3, 0.5)]
    atoms, site = systems.grid(cell, (3, 2, 2), basis), cell * (0, 1 / 3, 0.25)
    return _interstitial("hcp", atoms, np.zeros(len(atoms), int), cell * (3, 2, 2), site, random)


def _adsorbed(name, host, sites, kinds, bonds, random):
    """Two types on a rigid layer. `bonds` are their epsilons with one another."""
    epsilons = random.uniform(0.6, 1.4) * np.array([1, random.uniform(0.85, 1.15)])
    pairs = {(0, k + 1): (each, 1.0, 1.9) for k, each in enumerate(epsilons)}
    for pair, bond in zip([(1, 1), (1, 2), (2, 2)], bonds, strict=True):
        pairs[pair] = bond * epsilons[0], 0.95, 1.9
    types = np.append(host.types, kinds)
    parts = np.vstack([host.x, sites + (0, 0, 0.18)]), types, types > 0, host.box
    return Mixture(name, *parts, [1.0, _mass(random), _mass(random)], pairs, [1, 2], 0.01)


def solute(random):
    """Three are bound more weakly than the layer's own atoms, and so draw the vacancy."""
    host, bond = systems.square_surface(False), random.uniform(0.25, 0.45)
    bonds = bond, bond * random.uniform(0.1, 0.6), bond
    return _adsorbed("solute and vacancy", host, host.sites[1:], [2, 1, 1, 1, 1] * 3, bonds, random)


def guests(random):
    host = systems.square_surface(False)
    sites, bonds = host.sites[random.choice(16, 3, replace=False)], random.uniform(0.05, 0.4, 3)
    return _adsorbed("guests that interact", host, sites, [1, 1, 2], bonds, random)


def generate(seed, number):
    """A system, its temperature and its reference."""
    random, make = (
        np.random.default_rng([seed, number]),
        (compound, hcp, solute, guests)[number % 4],
    )
    while True:
        mixture, own = make(random), int(random.integers(2**30))
        if kt := mixture.temperature(own):
            return mixture, kt, mixture.diffusion(kt, own + 1)

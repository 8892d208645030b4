"""A guest's rates, with none of the code of pyamd or LAMMPS.

For each kind of face between two sites' cells, Monte Carlo gives the equilibrium flux through it.
Trajectories from the face then give the share that are events as `pyamd md` counts them: from a
site where the guest had lasted 2 tau to another where it does. The chain of sites gives the rest.
"""

import ctypes
import functools
import hashlib
import math
import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from validation.trial.systems import GUEST, host_pair

SOURCE = Path(__file__).with_suffix(".cpp")
BINS, BATCHES = 121, 10
PRECISION = 0.03


class System(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in "atoms types sites floats".split()),
        *((name, ctypes.c_void_p) for name in "type mobile mass pair start site weight".split()),
        ("box", ctypes.c_double * 3),
        ("kt", ctypes.c_double),
    )


@functools.cache
def library():
    digest = hashlib.sha1(SOURCE.read_bytes()).hexdigest()[:12]
    built = SOURCE.parents[2] / "build" / f"reference-{digest}.so"
    if not built.exists():
        built.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=built.parent) as folder:
            flags = "-std=c++17 -O3 -march=native -fno-math-errno -shared -fPIC".split()
            new = Path(folder) / built.name
            subprocess.run([os.environ.get("CXX", "c++"), *flags, SOURCE, "-o", new], check=True)
            new.replace(built)
    loaded = ctypes.CDLL(str(built))
    loaded.evaluate.restype = loaded.walk.restype = ctypes.c_double
    return loaded


@dataclass
class Face:
    """One of a kind, between two sites, with its minima and its saddle."""

    sites: tuple[int, int]
    point: np.ndarray
    axis: np.ndarray
    minima: list[np.ndarray]
    top: np.ndarray
    barriers: tuple[float, float]


@dataclass
class Rates:
    events: float
    weights: np.ndarray  # of the sites, in equilibrium
    escapes: np.ndarray  # from each site
    error: float  # relative
    shares: dict[tuple[int, int], float]  # of the events, by face and side


class Landscape:
    def __init__(self, host, guest):
        self.host, self.guest = host, guest
        pairs = np.tile([0.0, 1.0, 1.0], (3, 3, 1))
        pairs[0, 0] = host_pair(host)
        pairs[GUEST, :2] = pairs[:2, GUEST] = guest.host, guest.odd
        self.start = np.vstack([host.x, host.sites[0]])
        self.mobile = np.append(host.mobile, True)
        masses = np.append(np.ones(len(host.x)), guest.mass)
        types = np.append(host.types, GUEST).astype(np.intc)
        self._arrays = types, self.mobile.astype(np.intc), masses, pairs, self.start
        self._arrays += host.sites, host.weights
        counts = len(self.start), 3, len(host.sites), bool(self.mobile.all())
        self.system = System(*counts, *(each.ctypes.data for each in self._arrays), tuple(host.box))
        self.faces, self.edges = [], []  # an edge is two sites, a face, and whether it is reversed
        self._find_faces()

    def call(self, name, *arguments):
        converted = (each.ctypes if isinstance(each, np.ndarray) else each for each in arguments)
        return getattr(library(), name)(ctypes.byref(self.system), *converted)

    def relax(self, point, axis=None):
        """The atoms and their energy, with the guest from this point, and kept in a plane."""
        x = np.vstack([self.host.x, point])
        forces, pull = np.zeros_like(x), np.zeros_like(x)
        if axis is not None:
            pull[-1], pull[:-1] = axis, -axis / len(self.host.x) * self.system.floats
        start = x.copy()

        def energy(values):
            x[self.mobile] = start[self.mobile] + 0.02 * values.reshape(-1, 3)  # for short steps
            height = np.vdot(pull, x - start)
            value = self.call("evaluate", x, forces) + 500 * height**2
            return value, 0.02 * (1000 * height * pull - forces)[self.mobile].ravel()

        options = {"gtol": 1e-7, "ftol": 1e-14}
        found = minimize(
            energy, np.zeros(3 * self.mobile.sum()), jac=True, method="L-BFGS-B", options=options
        )
        return x, energy(found.x)[0]

    def binding(self):
        """At the weakest site of a surface."""
        free = self.relax(self.host.sites[0] + (0, 0, 5))[1]
        return free - max(self.relax(x[-1])[1] for face in self.faces for x in face.minima)

    def _find_faces(self):
        host, known = self.host, {}

        def fingerprint(point):
            distances = np.linalg.norm(host.between(point, host.x), axis=1)
            reach = np.where(host.types, self.guest.odd[2], self.guest.host[2]) + 0.1
            return tuple(np.sort((distances + 10 * host.types)[distances < reach]).round(4))

        prints = [fingerprint(site) for site in host.sites]
        for i, site in enumerate(host.sites):
            ways = host.between(site, host.sites)
            for j in np.flatnonzero(abs(np.linalg.norm(ways, axis=1) - host.hop) < 1e-6):
                axis = ways[j] / host.hop
                shift = (host.weights[i] - host.weights[j]) / (2 * host.hop)
                point = site + (host.hop / 2 + shift) * axis
                key = prints[i], fingerprint(point), prints[j]
                if key not in known:
                    known[key[::-1]], known[key] = (len(self.faces), 1), (len(self.faces), 0)
                    ends = self.relax(site), self.relax(site + ways[j])
                    top, energy = self.relax(point, axis)
                    point[2] = point[2] if host.box[2] else top[-1, 2]  # below the samples' lid
                    barriers = tuple(energy - each for _, each in ends)
                    self.faces.append(
                        Face((i, j), point, axis, [x for x, _ in ends], top, barriers)
                    )
                self.edges.append((i, j, *known[key]))

    def is_simple(self):
        """Whether each site is a minimum, with no other on the way to the next."""
        for face in self.faces:
            for site, x, sign in zip(face.sites, face.minima, (1, -1), strict=True):
                way = self.host.between(self.host.sites[site], x[-1]) * (self.host.box > 0)
                strained = np.linalg.norm(x[:-1] - self.host.x, axis=1).max() > 0.2
                if np.linalg.norm(way) > 0.25 * self.host.hop or strained:
                    return False
                # Beside the top, the guest must slide all the way down.
                end = self.relax(face.top[-1] - 0.12 * sign * face.axis)[0]
                if np.linalg.norm(self.host.between(end[-1], x[-1])) > 0.03:
                    return False
        return True

    def rates(self, kt, seed):
        self.system.kt = kt
        random, count = np.random.default_rng(seed), len(self.host.sites)
        measured = [self._measure(face, random) for face in self.faces]
        # The free energies of the sites, fitted to the ratios across all the faces.
        design = np.zeros((len(self.edges), count))
        for row, (i, j, _, _) in enumerate(self.edges):
            design[row, [i, j]] = -1, 1
        ratios = [
            math.log(measured[f][0][side] / measured[f][0][1 - side]) for *_, f, side in self.edges
        ]
        weights = np.exp(np.linalg.lstsq(design, ratios, rcond=None)[0])
        weights /= weights.sum()
        escapes, shares = np.zeros(count), {}
        for i, _, number, side in self.edges:
            rate = measured[number][1][side]
            escapes[i] += rate
            shares[number, side] = shares.get((number, side), 0.0) + weights[i] * rate
        events = weights @ escapes
        error = max(each[2] for each in measured)
        shares = {key: value / events for key, value in shares.items()}
        return Rates(events, weights, escapes, error, shares)

    def direct_rate(self, kt, events, seed):
        self.system.kt, self.start[:] = kt, self.faces[0].minima[0]
        try:
            return events / self.call("walk", seed, events)
        finally:
            self.start[:-1] = self.host.x

    def _measure(self, face, random):
        """From each side the flux and the rate of events, and their relative error."""
        width, middle, kt = 2.2 * self.host.hop / BINS, BINS // 2, self.system.kt
        heights = width * (np.arange(BINS) - middle)
        reach = [abs(self.host.between(face.point, x[-1]) @ face.axis) for x in face.minima]
        side = (heights > 0).astype(int)
        wave = np.cos(np.pi / 2 * (abs(heights) / np.take(reach, side)).clip(max=1)) ** 2
        bias = np.take(face.barriers, side) / kt * (wave - 1)
        x, sites = face.top.copy(), np.array(face.sites, np.intc)
        geometry, kept = (sites, face.point, face.axis), np.zeros((2000, *x.shape))
        sweeps, stride = 100_000 // self.mobile.sum(), 3 * int(self.mobile.sum())

        def sample(sweeps):
            counts, seed = np.zeros(BINS), int(random.integers(2**31))
            binning = BINS, ctypes.c_double(width), bias
            found = self.call(
                "sample", seed, *geometry, *binning, int(sweeps), x, counts, stride, len(kept), kept
            )
            return counts, list(kept[:found].copy())

        between = (heights > -reach[0]) & (heights < reach[1])
        for _ in range(3):  # flattens the histogram between the minima
            counts = np.convolve(sample(sweeps / 2)[0], np.ones(5), "same")[between] + 20
            bias -= np.interp(heights, heights[between], np.log(counts / counts.mean()))
        speed = math.sqrt(kt / (2 * math.pi) * (1 / self.guest.mass + self.system.floats / len(x)))

        def fluxes(counts):
            density = counts * np.exp(-bias)
            sides = np.array([density[:middle].sum(), density[middle + 1 :].sum()])
            near = slice(middle - 2, middle + 3)
            level = np.polyfit(heights[near], np.log(density[near]), 2)[-1]
            return speed * math.exp(level) / width / (sides + density[middle] / 2)

        batches, frames, error = [], [], math.inf
        while len(batches) < BATCHES or (error > PRECISION and len(batches) < 8 * BATCHES):
            counts, more = sample(sweeps)
            batches, frames = [*batches, counts], frames + more
            if len(batches) >= BATCHES:
                others = np.log([fluxes(sum(batches) - each) for each in batches])
                error = math.sqrt((len(batches) - 1) * others.var(0).max())
        events, ends = np.zeros(2), np.zeros(2, np.intc)
        shots = 250 if self.host.mobile.any() else 600
        for frame in random.choice(len(frames), shots):
            self.call("shoot", int(random.integers(2**31)), *geometry, frames[frame], ends)
            events += (ends >= 0) & (ends != sites)
        flux, share = fluxes(sum(batches)), events.mean() / shots  # it is the same both ways
        return flux, flux * share, math.hypot(error, math.sqrt((1 / share - 1) / shots))

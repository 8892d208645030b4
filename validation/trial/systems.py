"""Small random Lennard-Jones systems: a host, and guests that hop between its sites."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

HOST, ODD, GUEST = 0, 1, 2  # atom types; odd atoms make the traps and the flicker
BOND = 1.1


@dataclass(frozen=True)
class Host:
    lattice: str
    x: np.ndarray  # the frozen atoms come first
    types: np.ndarray
    mobile: np.ndarray
    box: np.ndarray  # 0 where it is not periodic
    sites: np.ndarray
    weights: np.ndarray  # of the sites' cells
    hop: float  # the distance between neighbouring sites
    feature: str = "plain"

    def between(self, start, end):
        apart = end - start
        return apart - self.box * np.rint(apart / np.where(self.box > 0, self.box, np.inf))

    def tiled(self, times):
        shifts = [self.box * (i, j, 0) for i in range(times) for j in range(times)]
        return replace(
            self,
            x=np.vstack([self.x + shift for shift in shifts]),
            types=np.tile(self.types, times**2),
            mobile=np.tile(self.mobile, times**2),
            box=self.box * (times, times, 1),
        )


@dataclass(frozen=True)
class Guest:
    mass: float
    host: tuple[float, float, float]  # epsilon, sigma and cutoff with the host's atoms
    odd: tuple[float, float, float]


def host_pair(host):
    return 1.0, 1.0, 1.5 if host.box[2] else 2.0


def grid(cell, counts, basis):
    corners = np.array(list(itertools.product(*map(range, counts))))
    return ((corners[:, None] + np.array(basis)) * cell).reshape(-1, 3)


def _host(lattice, frozen, mobile, box, sites, hop, weights=None):
    x, sites = np.vstack([*frozen, *mobile]), np.vstack(sites)
    moves = np.arange(len(x)) >= sum(map(len, frozen))
    weights = np.zeros(len(sites)) if weights is None else weights
    return Host(lattice, x, np.full(len(x), HOST), moves, np.array(box), sites, weights, hop)


def square_surface(soft):
    layer = grid((BOND, BOND, 0), (4, 4, 1), [(0, 0, 0)])
    below, sites = layer + BOND * np.array([0.5, 0.5, -math.sqrt(0.5)]), layer + [0.55, 0.55, 0.6]
    parts = ([below], [layer]) if soft else ([layer], [])
    return _host("square surface", *parts, (4 * BOND, 4 * BOND, 0), [sites], BOND)


def close_packed_surface(soft):
    cell = BOND, BOND * math.sqrt(3), 0
    counts = 4, 2, 1
    layer, hop = grid(cell, counts, [(0, 0, 0), (0.5, 0.5, 0)]), BOND / math.sqrt(3)
    below = layer + np.array([0, hop, -BOND * math.sqrt(2 / 3)])
    sites = [layer + np.array([0, side * hop, 0.7]) for side in (1, -1)]
    parts = ([below], [layer]) if soft else ([layer], [])
    return _host("close-packed surface", *parts, np.multiply(cell, counts), sites, hop)


def cubic_bulk(soft):
    """It holds together only when rigid."""
    atoms = grid([BOND] * 3, (4, 4, 3), [(0, 0, 0)])
    return _host("cubic bulk", [atoms], [], BOND * np.array([4, 4, 3]), [atoms + BOND / 2], BOND)


def close_packed_bulk(soft):
    """The guest goes by turns through the octahedral and the tetrahedral holes of fcc."""
    edge = BOND * math.sqrt(2)
    atoms = grid([edge] * 3, (2, 2, 2), [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)])
    sites, hop = [atoms + edge * each for each in (0.5, 0.25, -0.25)], edge * math.sqrt(3) / 4
    weights = np.repeat([hop**2 / 3, 0, 0], len(atoms))  # which puts the faces between three atoms
    parts = ([], [atoms]) if soft else ([atoms], [])
    return _host("close-packed bulk", *parts, [2 * edge] * 3, sites, hop, weights)


# Each with its chance, and that of being soft.
LATTICES = (
    (square_surface, 0.35, 0.3),
    (close_packed_surface, 0.35, 0.3),
    (cubic_bulk, 0.15, 0.0),
    (close_packed_bulk, 0.15, 0.5),
)
SIGMAS = {
    "square surface": (0.85, 1.25),
    "close-packed surface": (0.65, 1.15),
    "cubic bulk": (0.74, 0.8),
    "close-packed bulk": (0.6, 0.68),
}


def draw_host(random):
    """With the number of its guests, which do not feel one another."""
    make, _, softness = LATTICES[random.choice(4, p=[each[1] for each in LATTICES])]
    soft = random.random() < softness
    host = make(soft)
    if not soft and make is not close_packed_bulk:
        host = _with_feature(host, random.choice(["plain", "trap", "flicker"]), random)
    return host, 1 + (not soft and not host.box[2] and random.random() < 0.35)


def _with_feature(host, feature, random):
    if feature == "trap" and not host.box[2]:
        under = host.sites[random.integers(len(host.sites))] * (1, 1, 0) - (0, 0, 0.3)
        x, types = np.vstack([host.x, under]), np.append(host.types, ODD)
        return replace(host, x=x, types=types, mobile=types < 0, feature="trap")
    if feature == "flicker" and host.lattice != "close-packed surface":
        types = np.where(np.rint(host.x[:, 0] / BOND) % 2, ODD, HOST)
        return replace(host, types=types, feature="flicker")
    return host


def draw_guest(host, random):
    sigma, mass = (
        random.uniform(*SIGMAS[host.lattice]),
        math.exp(random.uniform(math.log(0.4), math.log(3))),
    )
    # A soft host must stay solid and keep its atoms at temperatures that move the guest.
    epsilon = random.uniform(0.08, 0.25) if host.mobile.any() else random.uniform(0.4, 1.6)
    usual = epsilon, sigma, 1.5 if host.box[2] else min(1.9 * sigma, 1.9)
    if host.feature == "trap":
        return Guest(mass, usual, (epsilon * random.uniform(0.3, 1.2), sigma, 1.5 * sigma))
    return Guest(mass, usual, (epsilon * random.uniform(1.2, 1.8), *usual[1:]))


def script(host, guests, places):
    """The LAMMPS input. The guests are the last atoms."""
    high = np.where(host.box > 0, host.box, 12.0)
    low = np.array([-0.01, -0.01, -0.01 if host.box[2] else -3.0])
    kinds = [*host.types, *range(GUEST, GUEST + len(guests))]
    bounds = " ".join(f"{start} {start + size}" for start, size in zip(low, high, strict=True))
    lines = [
        "units lj",
        f"boundary p p {'p' if host.box[2] else 'f'}",
        f"region box block {bounds}",
        f"create_box {GUEST + len(guests)} box",
    ]
    for kind, point in zip(kinds, np.vstack([host.x, *places]), strict=True):
        x, y, z = (point - low) % high + low
        lines.append(f"create_atoms {kind + 1} single {x} {y} {z} units box")
    lines += ["mass * 1", "pair_style lj/smooth/linear 1.0", "pair_coeff * * 0 1"]
    if host.mobile.any():
        lines.append("pair_coeff 1 1 {} {} {}".format(*host_pair(host)))
    for kind, guest in enumerate(guests, start=GUEST + 1):
        lines.append(f"mass {kind} {guest.mass}")
        lines.append("pair_coeff 1 {} {} {} {}".format(kind, *guest.host))
        lines.append("pair_coeff 2 {} {} {} {}".format(kind, *guest.odd))
    if frozen := (~host.mobile).sum():
        lines.append(f"group frozen id 1:{frozen}")
    return "\n".join(lines) + "\n"

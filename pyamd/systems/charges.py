"""Charge equilibration as saddles need it: at every force call, and to the end."""

import re

import numpy as np
from numpy import ndarray

from pyamd.systems import rules

# A tolerance that suits MD leaves noise in the forces, which differences magnify.
BY_GRADIENTS, BY_DYNAMICS, MOST_ROUNDS = 1e-10, 1e-7, 2000


def converged(words: list[str]) -> list[list[str]]:
    """The commands that stand for one of the script's fixes."""
    head, style, rest = words[:3], rules.plain_style(words[3]), words[5:]
    if style == "qeq/comb":
        return [
            [*head, style, "1", "1e30"],
            ["fix", "pyamd_q", words[2], "pyamd/charges", words[1]],
        ]
    if "reax" in style:
        rest[2] = str(min(float(rest[2]), BY_GRADIENTS))
        rest = re.sub(r"\0(maxiter\0\d+|dual)", "", "\0".join(rest)).split("\0")
        return [[*head, style, "1", *rest, "maxiter", str(MOST_ROUNDS)]]
    tolerance = BY_DYNAMICS if style in ("qeq/dynamic", "qeq/fire") else BY_GRADIENTS
    return [[*head, style, "1", rest[0], str(tolerance), str(MOST_ROUNDS), *rest[3:]]]


def with_room_for_bonds(line: str) -> str:
    """ReaxFF sizes its lists for small steps, and pyamd puts atoms anywhere."""
    if not line.startswith("pair_style") or "safezone" in line or "mincap" in line:
        return line
    return re.sub(r" reax(ff|/c)(/omp)? \S+", r"\g<0> safezone 3.0 mincap 200", line)


def by_type(charges: ndarray, types: ndarray, flowing: ndarray) -> ndarray:
    """Those that flow only start the solver, and must not tell like atoms apart."""
    means = np.bincount(types, charges * flowing) / np.maximum(1, np.bincount(types, flowing))
    return np.where(flowing, means[types], charges)

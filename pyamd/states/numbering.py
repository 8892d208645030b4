"""Gives each state a number, and the same one when the system comes back to it."""

import functools
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from pyamd.common.structure import State, lengths

FEATURES = 8
REMEMBERED = 20_000


@dataclass
class Numbering:
    count: int = 0
    fingerprints: ndarray = field(default_factory=lambda: np.zeros((0, FEATURES)))  # of the latest
    labels: dict[str, int] = field(default_factory=dict)

    def number(self, state: State, watched: ndarray) -> int:
        if state.label is not None:
            number = self.labels.setdefault(state.label, self.count)
        else:
            own = _fingerprint(state, watched)
            misses = np.abs(self.fingerprints - own).max(1)
            # Atoms outside a group shift it a little, and the shifts add up in a fingerprint.
            tolerance = 0.02 if watched.sum() == state.structure.mobile.sum() else 0.12
            if misses.min(initial=np.inf) < tolerance:
                return self.count - len(misses) + int(misses.argmin())
            self.fingerprints = np.vstack([self.fingerprints[-REMEMBERED:], own])
            number = self.count
        self.count = max(self.count, number + 1)
        return number

    def forget_from(self, count: int) -> None:
        self.fingerprints = self.fingerprints[: max(0, len(self.fingerprints) - self.count + count)]
        self.count = count


def _fingerprint(state: State, watched: ndarray) -> ndarray:
    """Moduli of weighted sums over atoms, which ignore drift, wrapping and free rotation."""
    structure = state.structure
    chosen = watched | ~structure.mobile
    x = state.x[chosen]
    phases, edges = x @ structure.inverse_cell, np.linalg.norm(structure.cell, axis=1)
    waves = np.exp(2j * np.pi * phases) * edges / (2 * np.pi)
    # A body that turns does not reach its images across the axis, and so needs no wrapping there.
    along = (
        lengths(np.cross(structure.cell[:, None], structure.turns)) < 1e-6 * edges[:, None]
    ).all(1)
    terms = np.where(structure.periodic & along, waves, x - x.mean(0))
    return np.linalg.norm(_weights(len(x)) @ terms, axis=1) / structure.spacing


@functools.lru_cache(2)
def _weights(atoms: int) -> ndarray:
    # Irrational steps, so that no release of numpy can change the numbers in a saved run.
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])[:, None]
    signs = np.sign((np.arange(1, atoms + 1) ** 2 * steps) % 1 - 0.5)
    return signs * (1 + (np.arange(atoms) * steps) % 1) / 1.5

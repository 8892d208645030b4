"""A way out of a state, as the catalogue hands it out and as a method counts it."""

import math
from dataclasses import dataclass, field

from numpy import ndarray

from pyamd.common.structure import Move
from pyamd.saddles.band_search import Saddle


@dataclass
class Transition:
    """Over one saddle, with the displacements of the state's own atoms."""

    barrier: float
    prefactor: float
    energy_change: float
    saddle: Move
    end: Move
    images: int = 1  # under the state's symmetry, where they have been counted
    dipole: ndarray | None = None


@dataclass(eq=False)
class Jump:
    """Events that began with a path, and went on before they came to rest."""

    images: list[Move]
    count: int = 0


@dataclass(eq=False)
class Path:
    """A way out of a kind of state, with all its images under that state's symmetry."""

    number: int
    images: list[Move]
    barrier: float = math.nan
    prefactor: float = math.nan  # of one image
    energy_change: float = math.nan
    verified: bool = False  # the saddle was found, and joins the two states
    sightings: int = 0
    taken: int = 0
    rate: float = math.nan  # of all images together, where it was measured directly
    rate_error: float = 0.0  # relative
    jumps: list[Jump] = field(default_factory=list)
    target: int = -1  # the kind that it leads to, once tad or kmc has taken it
    # Where the first image is known to cross the ridge: its saddle, and frames that led there.
    tops: list[Move] = field(default_factory=list)
    guide_barrier: float = math.nan

    @property
    def known_barrier(self) -> float:
        return self.barrier if self.verified else math.nan

    def verify(self, saddle: Saddle) -> None:
        self.barrier, self.prefactor = saddle.barrier, saddle.spectrum.prefactor
        self.energy_change, self.verified = saddle.energy_change, True
        self.guide_barrier = saddle.guide_barrier

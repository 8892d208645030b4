"""States with no minimisation: the sites that the atoms occupy on average.

Positions are averaged over windows of half the correlation time. An atom has hopped once two
windows in a row find it in one new place, so a rattle or a failed jump does not count.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from pyamd.common.parameters import STATES
from pyamd.common.structure import MOVED, Move, State, lengths


@dataclass
class Windows:
    """Both arrays hold displacements from the sites."""

    last: ndarray  # the mean of the latest whole window
    total: ndarray  # of the present one's samples
    samples: int = 0

    @property
    def is_full(self) -> bool:
        return self.samples >= STATES.window_samples

    def add(self, sites: State, x: ndarray) -> None:
        self.total += sites.structure.displacement(sites.x, x)
        self.samples += 1

    def close(self, spacing: float) -> Move:
        """Gives the hops. An atom that never rests hops once it is far away."""
        mean, earlier = self.total / self.samples, self.last
        self.last, self.total, self.samples = mean, np.zeros(mean.shape), 0
        has_left = np.minimum(lengths(mean), lengths(earlier)) > STATES.site_radius * spacing
        has_rested = lengths(mean - earlier) < MOVED * spacing
        atoms = np.flatnonzero((has_left & has_rested) | (lengths(mean) > STATES.far * spacing))
        return Move(atoms, mean[atoms])

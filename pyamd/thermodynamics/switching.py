"""The free energy between two Hamiltonians, from the work of switching there and back.

With U(λ) = (1 - λ) U_0 + λ U_1, a switch does the work W = ∫ (U_1 - U_0) dλ. What it dissipates is
the same both ways, so ΔF = (W_there - W_back) / 2 (Freitas, Asta and de Koning, Comput. Mater. Sci.
112, 333 (2016)).

The steps are made here and not in LAMMPS, whose pair styles cannot all be mixed. Each takes one
or two force calls in double precision, beside which Python costs little.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from pyamd.common import deadline
from pyamd.common.options import MdOptions
from pyamd.common.parameters import THERMO
from pyamd.common.structure import Structure, lengths
from pyamd.common.units import Units

Hamiltonian = Callable[[ndarray], tuple[float, ndarray]]  # of displacements: energy and forces


class Switcher:
    """Langevin dynamics (BAOAB) of atoms that are kept in cages around their sites. All have the
    same mass, which no free energy of the positions depends on.
    """

    def __init__(
        self,
        structure: Structure,
        units: Units,
        md: MdOptions,
        timestep: float,
        random: np.random.Generator,
    ) -> None:
        self.kt, self.timestep, self.random = units.boltzmann * md.temperature, timestep, random
        self.mass = float(structure.masses.mean()) * units.mvv2e
        self.cage = THERMO.cage * structure.spacing
        self.steps = max(100, round(THERMO.switch * md.t_corr / timestep))
        self.kept = math.exp(-timestep / (0.25 * md.t_corr))
        self.u = np.zeros((len(structure), 3))
        self.v = self.random.normal(0, math.sqrt(2 * self.kt / self.mass), self.u.shape)

    def mean_square(self, hamiltonian: Hamiltonian) -> float:
        """Of a displacement along one axis, once the atoms are warm."""
        squares = []
        for _ in range(self.steps // 2):
            self._step(hamiltonian(self.u)[1])
            squares.append((self.u**2).mean())
        return float(np.mean(squares[len(squares) // 2 :]))

    def free_energy(self, first: Hamiltonian, second: Hamiltonian) -> float:
        """Of the second above the first, from one switch each way."""
        times = np.linspace(0, 1, self.steps + 1)
        shares = times**3 * (10 - 15 * times + 6 * times**2)  # which starts and ends gently
        return (self._work(first, second, shares) - self._work(first, second, shares[::-1])) / 2

    def _work(self, first: Hamiltonian, second: Hamiltonian, shares: ndarray) -> float:
        for _ in range(self.steps // 5):
            self._step((second if shares[0] else first)(self.u)[1])
        work = 0.0
        for before, share in itertools.pairwise(shares):
            (low, these), (high, those) = first(self.u), second(self.u)
            work += (share - before) * (high - low)
            self._step(these + share * (those - these))
        deadline.check()
        return work

    def _step(self, forces: ndarray) -> None:
        if (distances := lengths(self.u)).max() > self.cage:
            spring = 0.1 * self.mass / self.timestep**2
            forces = forces - spring * self.u * (1 - self.cage / distances.clip(self.cage))[:, None]
        self.v += self.timestep / self.mass * forces
        self.u += self.timestep / 2 * self.v
        noise = math.sqrt((1 - self.kept**2) * self.kt / self.mass)
        self.v = self.kept * self.v + self.random.normal(0, noise, self.v.shape)
        self.u += self.timestep / 2 * self.v
        self.u -= self.u.mean(0)

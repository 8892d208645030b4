"""The potential energy surface: forces and minimisation, away from any trajectory."""

import enum
import math
from collections.abc import Callable, Sequence
from ctypes import byref, c_double, c_int, c_int64
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from pyamd.common import deadline
from pyamd.common.structure import Structure, lengths
from pyamd.engine import comparison, mpi, plugin
from pyamd.engine.instance import MOBILE, Instance
from pyamd.engine.model import Model

OVER_RIPPLES = 0.02  # a difference step, in bond lengths
LONGEST_STEP = 0.04  # bond lengths, of a minimisation, so that it keeps to its basin
STRAIN_STEP = 2e-3
TASKS_AT_ONCE = 48
POINTS_IN_A_BOND = 24  # of the quadrature of forces: where they jump at a cutoff, it errs by 1 meV

Result = TypeVar("Result")


class Outcome(enum.Enum):
    CONVERGED = 0
    NEAR_HOME = 1
    NOT_CONVERGED = 2


@dataclass(frozen=True)
class Home:
    """A minimisation may end as soon as the watched atoms are this near to these positions."""

    x: ndarray
    watched: ndarray
    distance: float


class Surface:
    """An instance of its own, as every run set-up in the trajectory's would disturb it."""

    def __init__(self, model: Model, comm: mpi.Comm, skin: float = 1.0) -> None:
        """The skin is in bond lengths, and for the fast EAM styles."""
        self.model = model
        self.structure = model.structure
        self._instance = Instance(model, comm, (skin, 0.5, 0.15))
        self._instance.run(
            f"fix pyamd_surface {MOBILE} pyamd/surface" + " remember" * model.effort.keeps_curvature
        )
        self._instance.set_up_without_forces()
        bridge = self._instance.bridge
        is_direct = bridge and bridge.served.has_batches and not model.forces and comm.size == 1
        self._batches = bridge if is_direct else None  # to a calculator that takes them
        if self._batches:
            self._instance.call("surface_bypass", self._batches.bypass)
        self._guide: Surface | None = None
        # Pairs of frozen atoms add a constant, which is measured once for each structure.
        self._constant = model.tail_energy
        if model.skip_frozen_pairs:
            self._set_up(model.x)

    def close(self) -> None:
        if self._guide:
            self._guide.close()
        self._instance.close()

    @property
    def guide(self) -> "Surface | None":
        """That of the cheap potential, if there is one."""
        if self.model.guide and not self._guide:
            self._guide = Surface(self.model.guide.model, self._instance.comm, 1.2)
        return self._guide

    def tolerance(self, looser: float = 1.0) -> float:
        """Of the norm of the forces: so many times that of a sharp minimum, if noise allows."""
        model = self.model
        sharp = 3e-4 * model.units.typical_energy / model.structure.spacing
        floor = 2 * self._noise_norm() * looser**0.15
        return max(max(looser, model.effort.least_force_tolerance) * sharp, floor)

    def difference_step(self, in_bonds: float) -> float:
        """That length, or one over which the change of the forces stands out from their noise."""
        spacing = self.structure.spacing
        least = 1.5 * self._noise_norm() * spacing**2 / self.model.units.typical_energy
        in_bonds = max(in_bonds, OVER_RIPPLES * self.model.is_rough)
        return max(in_bonds * spacing, min(least, 0.03 * spacing))

    def _noise_norm(self) -> float:
        noise = self.model.noise.force
        return noise and noise * math.sqrt(self.structure.free.sum())

    def compare_with_lammps(self) -> None:
        """For a new surface."""
        comparison.compare(self._instance, self.evaluate)
        self.centre(self.model.x)

    def use(self, structure: Structure, x: ndarray, *, briefly: bool = False) -> None:
        """Must come before any other call for a new structure, or for moved frozen atoms."""
        self.structure = structure
        if self._instance.use(structure, x, briefly=briefly):
            self._set_up(x)

    def _set_up(self, x: ndarray) -> None:
        if not self.model.skip_frozen_pairs:
            return self._instance.set_up_without_forces()
        energies = []
        for exclude in (False, True):
            self._instance.exclude_frozen_pairs(exclude)
            self._instance.run("run 0 post no")
            energies.append(self.evaluate(x)[0])
        self._constant = self.model.tail_energy + energies[0] - energies[1]
        return None

    def centre(self, x: ndarray) -> None:
        """Builds the neighbour lists here, so that the calls nearby need no new ones."""
        self._instance.call("surface_centre", plugin.doubles(x))

    def evaluate(self, x: ndarray) -> tuple[float, ndarray]:
        """The energy, and the forces on mobile atoms."""
        forces, energy = np.empty(x.shape), c_double()
        self._instance.call("surface_evaluate", plugin.doubles(x), forces, byref(energy))
        return energy.value + self._constant, forces

    def evaluate_many(self, images: Sequence[ndarray] | ndarray) -> tuple[ndarray, ndarray]:
        """The energies and the forces of configurations that do not depend on one another."""
        energies, forces = np.empty(len(images)), np.empty((len(images), len(self.structure), 3))
        if self._batches:  # otherwise the plugin does
            deadline.check()
        answers = (
            self._batches.evaluate_many(images) if self._batches else map(self.evaluate, images)
        )
        for k, answer in enumerate(answers):
            energies[k], forces[k] = answer
        return energies, forces

    @property
    def at_once(self) -> int:
        """The number of tasks that are worth running `together`."""
        return TASKS_AT_ONCE if self._batches else 1

    def together(
        self, work: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
    ) -> list[Result]:
        """Tasks on one structure. Where a calculator takes batches, they share those."""
        if self._batches and len(tasks) > 1:
            return self._batches.served.lockstep.map(work, tasks)
        return [work(*task) for task in tasks]

    def virial(self, x: ndarray) -> ndarray:
        """Minus the energy's derivative by a strain: the static pressure tensor times volume."""
        if self.model.calculator:  # which hands over no stress
            return self._virial_by_differences(x)
        instance, name = self._instance, "pyamd_virial"
        if not instance.lmp.has_id("compute", name):
            instance.run(f"compute {name} all pressure NULL virial")
        instance.place(x)
        instance.run(f"thermo_style custom step c_{name}[1]", "run 0 post no")
        xx, yy, zz, xy, xz, yz = instance.lmp.numpy.extract_compute(name, 0, 1)
        instance.run("thermo_style custom step")
        scale = abs(np.linalg.det(self.structure.cell)) / self.model.units.nktv2p
        return scale * np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])

    def _virial_by_differences(self, x: ndarray) -> ndarray:
        structure, found = self.structure, np.zeros((3, 3))
        is_tilted = np.tril(structure.cell, -1).any()
        for i, j in zip(*(np.tril_indices(3) if is_tilted else np.diag_indices(3)), strict=True):
            for step in (STRAIN_STEP, -STRAIN_STEP):
                deformation = np.eye(3)
                deformation[i, j] += step
                self.use(structure.deformed(deformation), x @ deformation)
                found[i, j] -= self.evaluate(x @ deformation)[0] / (2 * step)
        self.use(structure, x)
        return found + np.tril(found, -1).T

    def rise(self, path: Sequence[ndarray] | ndarray, difference: float) -> float:
        """The energy at a path's end above that at its start, given the `difference` of the two.

        Where energies are coarse it is -∫F·dx along the straight legs, by Gauss's quadrature.
        """
        if not self.model.has_coarse_energy:
            return difference
        rise = 0.0
        for start, way in zip(path, np.diff(path, axis=0), strict=False):
            count = 2 + math.ceil(POINTS_IN_A_BOND * lengths(way).max() / self.structure.spacing)
            places, weights = np.polynomial.legendre.leggauss(count)
            forces = self.evaluate_many([start + (1 + place) / 2 * way for place in places])[1]
            rise -= float(np.einsum("k,kij,ij", weights / 2, forces, way))
        return rise

    def minimise(
        self,
        x: ndarray,
        *,
        home: Home | None = None,
        across: ndarray | None = None,
        calls: int = 2000,
        tolerance: float | None = None,
    ) -> tuple[ndarray, float, Outcome]:
        """Goes downhill in short steps; given a unit vector `across`, in the plane normal to it."""
        x = np.array(x, np.float64, order="C")
        energy, outcome = c_double(), c_int()
        early = (
            (plugin.doubles(home.x), home.watched.astype(np.int8), home.distance)
            if home
            else (None, None, 0.0)
        )
        self._instance.call(
            "surface_minimise",
            x,
            float(tolerance or self.tolerance()),
            LONGEST_STEP * self.structure.spacing,
            calls,
            *early,
            int(not self.structure.anchored),
            None if across is None else plugin.doubles(across),
            byref(energy),
            byref(outcome),
        )
        return x, energy.value + self._constant, Outcome(outcome.value)

    def follow_lowest_mode(
        self, x: ndarray, direction: ndarray, ceiling: float, tolerance: float, *, push: bool
    ) -> tuple[ndarray, float, ndarray] | None:
        """A saddle below the ceiling, with its energy and its unstable mode. With `push`, x is a
        minimum, from which the atoms are first dragged along the direction.
        """
        x, mode, energy = np.array(x, order="C"), np.array(direction, order="C"), c_double()
        spacing, step = self.structure.spacing, self.difference_step(1e-3)
        limits = spacing, tolerance, ceiling - self._constant, step, 500
        self._instance.call("surface_search", x, mode, int(push), *limits, byref(energy))
        return None if math.isnan(energy.value) else (x, energy.value + self._constant, mode)

    def eam_hessian(self, x: ndarray, atoms: ndarray, step: float) -> ndarray | None:
        """Of those atoms, from the tables of a fast EAM style; None for any other model."""
        if self.model.forces or not self.model.has_fast_eam:
            return None
        self.evaluate(x)
        size, done = 3 * len(atoms), c_int()
        matrix = np.zeros((size, size))
        gradients = np.zeros((len(x), size), np.float32)
        bends = np.zeros(len(x))
        arguments = np.ascontiguousarray(atoms, np.int64), float(step), matrix, gradients, bends
        self._instance.call("surface_hessian", len(atoms), *arguments, byref(done))
        touched = gradients.any(1)
        for sign in (1, -1):
            rows = np.flatnonzero(touched & (sign * bends > 0))
            scaled = gradients[rows] * np.sqrt(sign * bends[rows, None]).astype(np.float32)
            if len(rows):
                matrix += sign * (scaled.T @ scaled)
        return matrix if done.value else None

    def call(self, name: str, *arguments: Any) -> None:
        """A function of the plugin's C interface."""
        self._instance.call(name, *arguments)

    @property
    def force_calls(self) -> int:
        self._instance.call("surface_calls", byref(calls := c_int64()))
        return calls.value

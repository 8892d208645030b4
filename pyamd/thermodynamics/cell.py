"""The cell of a solid at a temperature and a pressure.

The pressure tensor in a fixed cell is p = (⟨W⟩ + N kT) / V, with the virial W. Newton's steps of
the strain bring it to the target, and their noise is averaged out (Robbins and Monro 1951). Only
strains with the crystal's symmetry are made, so that neither noise nor one defect can break it.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.options import MdOptions
from pyamd.common.parameters import THERMO
from pyamd.common.structure import Frame, State, generator
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, Dynamics
from pyamd.engine.model import Conditions, Model, Reference
from pyamd.engine.surface import Surface
from pyamd.theory.lattice import Box, Lattice
from pyamd.theory.transport import symmetrised


class Cell:
    """A model's atoms in a cell that can be strained."""

    def __init__(self, model: Model, md: MdOptions, target: ndarray) -> None:
        """The target has a pressure for each axis, or NaN where that stays as it is."""
        self.model, self.md, self.resources = model, md, contextlib.ExitStack()
        self.surface = self.resources.enter_context(contextlib.closing(Surface(model, mpi.SELF)))
        self.surface.compare_with_lammps()
        self.x = self.surface.minimise(model.x, calls=model.effort.survey_calls)[0]
        self.target = np.diag(np.nan_to_num(target)) / model.units.nktv2p
        self.strains = _allowed_strains(model, self.x, target)
        self.stiffness = self._stiffness()
        self._dynamics: Dynamics | None = None
        self._last: Frame | None = None  # in fractions of the cell's edges

    def close(self) -> None:
        self.resources.close()

    def equilibrium_strain(self) -> ndarray:
        strain, settled = np.zeros((3, 3)), list[ndarray]()
        for _ in range(THERMO.most_rounds):
            step = self.response(self.pressure(strain) - self.target)
            strain = strain + step * min(1.0, THERMO.largest_step / (np.abs(step).max() or 1))
            if np.abs(strain).max() > THERMO.largest_strain:
                break
            if settled or np.abs(step).max() < THERMO.settled:
                settled.append(strain)
            if len(settled) > THERMO.rounds:
                return np.mean(settled[1:], 0) if self.md.temperature else strain
        raise InputError(
            "the cell does not settle at this temperature and pressure, so the solid melts or "
            "changes its structure. Keep the cell fixed, with no barostat and no --pressure"
        )

    def response(self, pressure: ndarray) -> ndarray:
        """The strain that relieves it."""
        loads = np.einsum("sij,ij->s", self.strains, pressure)
        return np.tensordot(np.linalg.solve(self.stiffness, loads), self.strains, 1)

    def pressure(self, strain: ndarray) -> ndarray:
        """As an energy density, from one round."""
        model, deformation = self.model, deformation_of(strain)
        structure, x = model.structure.deformed(deformation), self.x @ deformation
        self.surface.use(structure, x)
        if self.md.temperature:
            frames = list(self._frames(State(structure, x, 0.0)))
        else:
            frames = [self.surface.minimise(x, calls=model.effort.survey_calls)[0]]
        kinetic = model.units.boltzmann * self.md.temperature * np.diag(structure.free.sum(0))
        virial = np.mean([self.surface.virial(each) for each in frames], 0)
        return (virial + kinetic) / np.linalg.det(structure.cell)

    def _frames(self, state: State) -> Iterator[ndarray]:
        """Rounds continue one trajectory, as slow modes take more than one to warm up."""
        md, structure = self.md, state.structure
        if self._dynamics is None:
            self._dynamics = Dynamics(self.model, mpi.SELF, md.timestep)
            self.resources.callback(self._dynamics.close)
        if self._last:
            frame = replace(self._last, x=self._last.x @ structure.cell)
        else:
            frame = self._dynamics.warm_frame(state, md.temperature, generator(md.seed, "cell"))
        self._dynamics.start(state, frame, Bath(md.temperature, md.t_corr / THERMO.frames))
        stride = max(1, md.correlation_steps // THERMO.frames)
        self._dynamics.advance(stride * THERMO.frames // 4)
        for _ in range(THERMO.frames):
            yield (frame := self._dynamics.advance(stride)).x
        self._last = replace(frame, x=frame.x @ structure.inverse_cell)

    def _stiffness(self) -> ndarray:
        """Born's, with no relaxation, among the allowed strains. It errs on the stiff side."""
        structure, rows = self.model.structure, []
        for strain in self.strains:
            virials = []
            for step in (-THERMO.strain_step, THERMO.strain_step):
                deformation = deformation_of(step * strain)
                self.surface.use(strained := structure.deformed(deformation), self.x @ deformation)
                virials.append(
                    self.surface.virial(self.x @ deformation) / np.linalg.det(strained.cell)
                )
            rows.append(np.einsum("sij,ij->s", self.strains, virials[0] - virials[1]))
        return np.array(rows) / (2 * THERMO.strain_step)


def deformation_of(strain: ndarray) -> ndarray:
    """Turned so that the first edge stays along x, and the second in the xy plane."""
    stretch = np.eye(3) + strain
    return np.linalg.cholesky(stretch @ stretch)


def _allowed_strains(model: Model, x: ndarray, target: ndarray) -> ndarray:
    """An orthonormal set."""
    structure, is_free = model.structure, ~np.isnan(target)
    may_shear = np.tril(structure.cell, -1).any()
    mask = np.outer(is_free, is_free) * (1 if may_shear else np.eye(3))
    lattice, load = (
        Lattice.under(Box.of(structure), x, structure.types),
        np.diag(np.unique(target, return_inverse=True)[1]),
    )
    group = lattice.point_group if lattice else np.eye(3)[None]
    group = group[np.abs(group @ load @ group.transpose(0, 2, 1) - load).max((1, 2)) < 1e-3]
    units = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.product(np.eye(3), repeat=2)]
    _, sizes, rows = np.linalg.svd((symmetrised(units * mask, group) * mask).reshape(9, 9))
    return rows[sizes > 0.01].round(12).reshape(-1, 3, 3)


def measured(model: Model, md: MdOptions) -> Model:
    """With the pressure of its own cell."""
    with contextlib.closing(Cell(model, md, np.zeros(3))) as cell:
        pressure = cell.pressure(np.zeros((3, 3))).trace() / 3 * model.units.nktv2p
        found = Conditions(md.temperature, float(pressure), cell.response(np.eye(3)))
    return replace(model, conditions=found)


def relaxed(model: Model, md: MdOptions, target: ndarray) -> Model:
    """In the cell that has those pressures."""
    structure, is_endless = model.structure, Box.of(model.structure).endless(model.x)
    if model.forces or not (is_endless & ~np.isnan(target)).any():
        cause = (
            "fixes hold its atoms to places" if model.forces else "it has no periodic edge to move"
        )
        raise InputError(f"the cell of {model.source} cannot follow a pressure, as {cause}")
    with contextlib.closing(Cell(model, md, np.where(is_endless, target, np.nan))) as cell:
        strain = cell.equilibrium_strain()
        pressure = float(np.mean(target))
        if np.isnan(pressure):
            pressure = float(cell.pressure(strain).trace() / 3 * model.units.nktv2p)
        is_bulk = is_endless.all()
        found = Conditions(
            md.temperature, *((pressure, cell.response(np.eye(3))) if is_bulk else ())
        )
        found = replace(found, is_relaxed=True)
    deformation = deformation_of(strain)
    swelling, edges = np.linalg.det(deformation), structure.deformed(deformation)
    edges = replace(edges, spacing=structure.spacing * swelling ** (1 / 3))
    reference = model.reference
    model = replace(
        model,
        structure=edges,
        x=model.x @ deformation,
        tail_energy=model.tail_energy / swelling,
        conditions=found,
    )
    return replace(model, reference=reference and _reference_for(model, reference, deformation))


def _reference_for(model: Model, old: Reference, deformation: ndarray) -> Reference:
    """From LAMMPS's own styles, which have been compared with the user's files in the old cell."""
    plain = replace(model, faster_style=None, skip_frozen_pairs=False)
    with contextlib.closing(Surface(plain, mpi.SELF)) as surface:
        x = old.x @ deformation
        return Reference(x, *surface.evaluate(x), old.tolerance)

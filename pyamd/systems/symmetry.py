"""Tests which symmetries a calculator has. It may hold a field, or read an array of the user's.

Each test moves the shaken atoms, and looks whether the forces have moved with them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.spatial.transform import Rotation

from pyamd.common.errors import CalculatorError
from pyamd.common.structure import Structure
from pyamd.engine import calculator
from pyamd.engine.model import Model
from pyamd.theory.transport import generated_group

SHAKE = 0.02  # bond lengths. Frozen atoms are shaken too, as few others may be there to tell
# In eV/Å, beyond the noise. The shaken atoms feel about 0.5, so a barrier may differ by 0.2%.
# A shift is given more room, as it moves the atoms against the grid of a DFT code.
SAME_FORCE, SAME_AFTER_SHIFT = 1e-3, 2e-3
ANY_ROTATION = -Rotation.from_rotvec([0.4, 0.9, 1.3]).as_matrix()  # with a mirror


class Symmetries:
    def __init__(self, model: Model) -> None:
        assert model.calculator
        self.structure, self.user = model.structure, model.calculator.atoms
        shake = np.random.default_rng(6).normal(0, SHAKE * self.structure.spacing, model.x.shape)
        self.x = model.x + shake
        self._atoms = calculator.served().atoms(model, self.structure, self.x)
        self._atoms.constraints = []
        self._energy, self._forces = self._answer(self.x)
        self._force_noise = 20 * model.noise.force / model.units.typical_energy
        self._energy_noise = 20 * model.noise.energy / model.units.typical_energy

    def has_shifts(self) -> bool:
        energy, forces = self._answer(
            self.x + self.structure.spacing * np.array([0.11, 0.17, 0.23])
        )
        is_level = abs(energy - self._energy) < SAME_AFTER_SHIFT + self._energy_noise
        return is_level and self._are_same(forces, self._forces, SAME_AFTER_SHIFT)

    def has_exchanges(self) -> bool:
        """Of like atoms, each with the next in a random order."""
        colours, order = self.structure.colours, np.arange(len(self.x))
        for colour in np.unique(colours):
            alike = np.random.default_rng(5).permutation(np.flatnonzero(colours == colour))
            order[alike] = np.roll(alike, 1)
        return self._are_same(self._answer(self.x[order])[1], self._forces[order])

    def has(self, rotation: ndarray, *, turns_cell: bool = False) -> bool:
        centre = self.x.mean(0) * (not turns_cell)
        try:
            x = centre + (self.x - centre) @ rotation
            forces = self._answer(x, rotation if turns_cell else None)[1]
        except CalculatorError:  # it is made for one kind of cell
            return False
        return self._are_same(forces, self._forces @ rotation)

    def point_group(self) -> ndarray:
        """Those rotations of the cell's that it has. Products of those found need no test."""
        group = np.eye(3)[None]
        for rotation in self.structure.point_group:
            if np.abs(group - rotation).max((1, 2)).min() > 1e-3 and self.has(rotation):
                group = np.array(generated_group(np.vstack([group, rotation[None]])))
        return group

    def free_turns(self) -> ndarray:
        """Of the axes about which the body would turn freely, those with no torque about them."""
        axes = self.structure.turns
        if len(axes) == 3:
            centre = self.x.mean(0)
            arms = self.x - centre, (self.x - centre) @ ANY_ROTATION
            torques = [np.cross(each, self._answer(centre + each)[1]).sum(0) for each in arms]
            axes = np.linalg.svd(torques)[2][2:]
        return axes[[self.has(Rotation.from_rotvec(axis).as_matrix()) for axis in axes]]

    def _answer(self, x: ndarray, of_cell: ndarray | None = None) -> tuple[float, ndarray]:
        atoms: Any = self._atoms.copy()
        atoms.positions = self.user.outward(x)
        if of_cell is not None:
            atoms.cell = self.user.outward(self.user.inward(atoms.cell.array) @ of_cell)
        energy, forces = calculator.served().answer(atoms)
        return energy, self.user.inward(forces)

    def _are_same(self, first: ndarray, second: ndarray, within: float = SAME_FORCE) -> bool:
        return bool(np.abs(first - second).max() < within + self._force_noise)


def with_like_places(model: Model, tests: Symmetries) -> Model:
    """If a shift or an exchange changes the forces, nothing that is learned holds elsewhere."""
    structure = replace(model.structure, symmetric=False)
    if not tests.has_shifts():
        structure, cause = replace(structure, anchored=True), "all atoms shift"
    elif not tests.has_exchanges():
        cause = "like atoms change places"
    else:
        return model
    note = f"The calculator's forces change when {cause}, so no two places are alike."
    return replace(model, structure=structure, divisible=False, assumed=[*model.assumed, note])


def with_like_directions(model: Model, tests: Symmetries) -> Model:
    """Only local events and free bodies are matched under rotations that are not the cell's."""
    structure: Structure = model.structure
    if not (structure.symmetric or structure.rotates):
        return model
    group, whole = tests.point_group(), structure.point_group
    if len(group) >= len(whole) and (
        not (model.divisible or structure.rotates)
        or tests.has(ANY_ROTATION, turns_cell=bool(structure.periodic.any()))
    ):
        return model
    structure = replace(structure, rotations=group)
    if structure.rotates:
        turns = tests.free_turns()
        anchored = not (structure.drifts.any() or len(turns))
        structure = replace(structure, turn_axes=turns, anchored=anchored)
    note = (
        "The calculator's forces depend on the direction, so only its own "
        f"{len(group)} rotations and mirrors are used."
    )
    return replace(model, structure=structure, assumed=[*model.assumed, note])

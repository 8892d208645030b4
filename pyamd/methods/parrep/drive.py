"""A steady strain of the cell, or a steady motion of a grip, that follows the physical clock."""

from dataclasses import replace

import numpy as np

from pyamd.common.errors import InputError
from pyamd.common.options import number
from pyamd.common.structure import Frame, State
from pyamd.methods.options import DriveOptions
from pyamd.states.quench import Quencher

LARGEST_JUMP = 1e-3  # of strain, in one round


class SteadyDrive:
    def __init__(self, quencher: Quencher, given: DriveOptions) -> None:
        self.quencher = quencher
        self.model = model = quencher.surface.model
        seconds, structure = model.units.seconds or 1.0, model.structure
        self.rates, self.velocity = np.zeros(3), np.zeros(3)
        self.grip = np.zeros(len(structure), bool)
        for text in given.strain_rate:
            axis, _, rate = text.partition("=")
            if axis not in ("x", "y", "z"):
                raise InputError(f"--strain-rate takes x=RATE, y=RATE or z=RATE, not '{text}'")
            along = np.abs(model.user.turn["xyz".index(axis)])
            if along.max() < 1 - 1e-9:
                raise InputError(
                    f"--strain-rate: the cell lies askew to {axis}. Turn the structure so that its "
                    "first edge lies along x, and its second in the xy plane"
                )
            if not structure.periodic[along.argmax()]:
                raise InputError(f"--strain-rate: the cell is not periodic in {axis}. Use --grip")
            if self.rates[along.argmax()]:
                raise InputError(f"--strain-rate is given twice for {axis}")
            self.rates[along.argmax()] = number(rate, "--strain-rate") * seconds
        if given.grip:
            group, _, velocity = given.grip.partition("=")
            if velocity.count(",") != 2 or given.strain_rate:
                raise InputError(
                    "--grip takes GROUP=VX,VY,VZ, and cannot be combined with --strain-rate"
                )
            self.grip = model.members(group, structure)
            if not self.grip.any() or (self.grip & structure.mobile).any():
                raise InputError(f"--grip: group '{group}' must hold atoms, and all of them frozen")
            parts = [number(part, "--grip") for part in velocity.split(",")]
            self.velocity = model.user.inward(np.array(parts)) * seconds

    def strain_rate(self) -> float:
        """The largest; for a grip, as if its motion were spread over ten bonds."""
        of_grip = np.linalg.norm(self.velocity) / (10 * self.model.structure.spacing)
        return float(max(np.abs(self.rates).max(), of_grip))

    def __call__(self, state: State, frames: list[Frame], time: float) -> tuple[State, list[Frame]]:
        """The state and frames, carried from wherever the drive had them to this time."""
        first, structure = self.model.structure, state.structure
        stretch = 1 + self.rates * time
        if stretch.min() < 0.3:
            raise InputError("--strain-rate has crushed the cell to under a third of its length")
        scale = stretch * np.diag(first.cell) / np.diag(structure.cell)
        gripped = np.flatnonzero(self.grip)[:1]
        lag = (self.model.x[gripped] + self.velocity * time - state.x[gripped]).sum(0)
        slide = lag * self.grip[:, None]

        def carried(x: np.ndarray) -> np.ndarray:
            return structure.origin + (x - structure.origin) * scale + slide

        strained = replace(structure, cell=first.cell * stretch)
        moved = replace(state, structure=strained, x=carried(state.x))
        relaxed = self.quencher.quench(moved.structure, moved.x)
        # If the minimum has vanished, the old positions stay, and every replica leaves at once.
        if relaxed and self.quencher.definition.same(moved, relaxed):
            moved = relaxed
        return moved, [replace(frame, x=carried(frame.x)) for frame in frames]

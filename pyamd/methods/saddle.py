"""One saddle search between two given minima."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyamd.common.errors import InputError
from pyamd.common.events import Output
from pyamd.common.extxyz import frame_text
from pyamd.common.options import Limits
from pyamd.common.structure import Move
from pyamd.engine import mpi
from pyamd.methods.base import Documents, Method
from pyamd.methods.history import History
from pyamd.saddles.search import Saddle, SaddleFinder
from pyamd.states.quench import Quencher


@dataclass
class SaddleProgress:
    history: History
    move: Move
    saddle: Saddle | None = None
    neb: str = "serial"


class SaddleSearch(Method[SaddleProgress]):
    """Its subject is the final positions."""

    progress_type = SaddleProgress

    def open(self, progress: SaddleProgress | None) -> None:
        quencher, structure = Quencher(self.open_surface(mpi.SELF)), self.model.structure
        if progress is None:
            held = ~structure.mobile
            if np.abs(self.subject - self.model.x)[held].max(initial=0) > 0.01 * structure.spacing:
                raise InputError("the end states differ in the places of their frozen atoms")
            start = quencher.ground(structure, self.model.x)
            end = quencher.ground(structure, np.where(held[:, None], self.model.x, self.subject))
            if quencher.definition.same(start, end):
                raise InputError("the end states are the same: both relax to one minimum")
            progress = SaddleProgress(
                History.starting_in(start, self.model), Move.between(start, end.x)
            )
        self.progress = progress
        self.finder = SaddleFinder(quencher.surface, self.history.warn, 400, self.open_neb())

    def reached(self, limits: Limits) -> bool:
        return self.progress.saddle is not None

    def run(self, limits: Limits) -> Iterator[Output]:
        if self.reached(limits):
            return
        progress, units = self.progress, self.model.units
        saddle = progress.saddle = self.finder.find(self.history.state, progress.move, trace=True)
        progress.neb = "lammps" if self.finder.neb else "serial"
        if saddle.first_leg_only:
            self.history.warn(
                "intermediate_minimum",
                f"The path passes through another minimum, {saddle.energy_change:.4g} "
                f"{units.energy} above the start. The results are those of the first leg, and "
                "end.extxyz holds that minimum.",
            )
        if saddle.spectrum.depends_on_step:
            self.history.warn("prefactor_step", saddle.spectrum.step_warning(units))
        yield None

    def results(self) -> dict[str, Any]:
        saddle = self.progress.saddle
        if saddle is None:
            return {}
        return {
            "barrier": saddle.barrier,
            "reverse_barrier": saddle.barrier - saddle.energy_change,
            "energy": self.history.state.energy,
            "prefactor": saddle.spectrum.prefactor,
            "eigenvalues": saddle.spectrum.at_saddle.tolist(),
            "eigenvalues_at_minimum": saddle.spectrum.at_minimum.tolist(),
            "hessian_atoms": saddle.spectrum.atoms,
            "intermediate_minimum": saddle.first_leg_only,
            "neb": self.progress.neb,
        }

    def documents(self) -> Documents:
        saddle, start = self.progress.saddle, self.history.state
        if saddle is None:
            return {}
        structure, frames = start.structure, [x for x, _ in saddle.path]
        distances = np.cumsum([0.0, *np.linalg.norm(np.diff(frames, axis=0), axis=(1, 2))])
        return {
            "path.csv": [
                {"distance": distance, "energy": rise}
                for distance, (_, rise) in zip(distances, saddle.path, strict=True)
            ],
            "path.extxyz": "".join(
                frame_text(structure, x, energy=start.energy + rise) for x, rise in saddle.path
            ),
            "saddle.extxyz": frame_text(structure, saddle.x, energy=start.energy + saddle.barrier),
            "end.extxyz": frame_text(
                structure, saddle.end, energy=start.energy + saddle.energy_change
            ),
        }

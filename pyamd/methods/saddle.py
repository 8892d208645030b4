"""The path between two given minima, leg by leg."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.events import Outputs
from pyamd.common.extxyz import frame_text
from pyamd.common.options import Limits
from pyamd.common.structure import Move, State
from pyamd.engine import mpi
from pyamd.methods.base import Documents, Method
from pyamd.methods.history import History
from pyamd.saddles.band_search import BandSearch, NoSaddle, Saddle
from pyamd.states.quench import Quencher
from pyamd.thermodynamics import dipoles

MOST_LEGS = 50


@dataclass
class SaddleProgress:
    history: History
    move: Move
    saddle: Saddle | None = None  # of the first leg
    neb: str = "serial"
    later: list[Saddle] = field(default_factory=list)
    band: list[tuple[ndarray, float]] = field(default_factory=list)  # of a search that failed
    gave_up: bool = False  # on a later leg
    dipoles: list[ndarray] = field(default_factory=list)  # of each leg

    @property
    def legs(self) -> list[Saddle]:
        return [self.saddle, *self.later] if self.saddle else []


class SaddleSearch(Method[SaddleProgress]):
    """Its subject is the final positions."""

    progress_type = SaddleProgress

    def open(self, progress: SaddleProgress | None) -> None:
        quencher, structure = Quencher(self.open_surface(mpi.SELF)), self.model.structure
        if progress is None:
            held = ~structure.free
            if np.abs(self.subject - self.model.x)[held].max(initial=0) > 0.01 * structure.spacing:
                raise InputError("the end states differ in the places of their frozen atoms")
            start = quencher.ground(structure, self.model.x)
            end = quencher.ground(structure, np.where(held, self.model.x, self.subject))
            if quencher.definition.same(start, end):
                raise InputError("the end states are the same: both relax to one minimum")
            progress = SaddleProgress(
                History.starting_in(start, self.model), Move.between(start, end.x)
            )
        self.progress = progress
        resolution = 0.03 * self.model.units.typical_energy  # MEAM has minima this near together
        atoms = self.settings.get("hessian_atoms", 400)
        self.band = BandSearch(
            quencher.surface, self.history.warn, atoms, self.open_neb(), resolution
        )

    def reached(self, limits: Limits) -> bool:
        legs = self.progress.legs
        return self.progress.gave_up or bool(legs and not legs[-1].first_leg_only)

    def run(self, limits: Limits) -> Outputs:
        progress = self.progress
        while not self.reached(limits):
            try:
                self._follow_a_leg()
            except NoSaddle as failure:
                progress.band = failure.band
                where = ". The band is in path.csv and path.extxyz" * bool(failure.band)
                if not progress.legs:
                    raise NoSaddle(f"{failure}{where}") from None
                progress.gave_up = True
                self.history.warn(
                    "saddle_not_found",
                    f"The path is followed only to the end of leg {len(progress.legs)}, as then "
                    f"{failure}{where}. Search on from there, with an end state that is nearer.",
                )
            yield None

    def _follow_a_leg(self) -> None:
        progress, units, minima = self.progress, self.model.units, self._minima()
        if len(minima) > MOST_LEGS:
            raise NoSaddle(f"it has over {MOST_LEGS} legs")
        move = Move.between(minima[-1], progress.move.applied_to(minima[0].x))
        leg = self.band.find(
            minima[-1], move if progress.legs else progress.move, trace=True, behind=minima[:-1]
        )
        progress.saddle, *progress.later = *progress.legs, leg
        if dipoles.has_dipoles(self.model):
            (surface := self.band.surface).use(minima[-1].structure, leg.x)
            progress.dipoles.append(surface.virial(leg.x) - surface.virial(minima[-1].x))
        progress.neb, progress.band = "lammps" if self.band.neb else "serial", []
        if leg.first_leg_only:
            self.history.warn(
                "intermediate_minimum",
                f"The path passes through another minimum, {leg.energy_change:.4g} "
                f"{units.energy} above the start. The barrier, the prefactor, saddle.extxyz and "
                "end.extxyz are those of the first leg; legs.csv has them all.",
            )
        if leg.spectrum.depends_on_step:
            self.history.warn("prefactor_step", leg.spectrum.step_warning(units))

    def _minima(self) -> list[State]:
        minima = [self.history.state]
        for leg in self.progress.legs:
            minima.append(
                State(minima[0].structure, leg.end, minima[-1].energy + leg.energy_change)
            )
        return minima

    def _rows(self) -> list[dict[str, Any]]:
        """Heights are above the start of the whole path."""
        minima = self._minima()
        return [
            {
                "leg": number + 1,
                "barrier": leg.barrier,
                "reverse_barrier": leg.barrier - leg.energy_change,
                "prefactor": leg.spectrum.prefactor,
                "saddle_height": minima[number].energy + leg.barrier - minima[0].energy,
                "end_height": minima[number + 1].energy - minima[0].energy,
                **self._dipole_columns(number),
            }
            for number, leg in enumerate(self.progress.legs)
        ]

    def _dipole_columns(self, leg: int) -> dict[str, Any]:
        known = self.progress.dipoles
        return dipoles.columns(self.model, known[leg]) if leg < len(known) else {}

    def results(self) -> dict[str, Any]:
        progress, saddle = self.progress, self.progress.saddle
        band = {"band_top": max(rise for _, rise in self._profile())} if progress.band else {}
        if saddle is None:
            return band
        rows, whole = self._rows(), not progress.legs[-1].first_leg_only
        return band | {
            "barrier": saddle.barrier,
            "reverse_barrier": saddle.barrier - saddle.energy_change,
            "overall_barrier": max(row["saddle_height"] for row in rows) if whole else None,
            "legs": rows,
            **self._dipole_columns(0),
            "energy": self.history.state.energy,
            "prefactor": saddle.spectrum.prefactor,
            "eigenvalues": saddle.spectrum.at_saddle.tolist(),
            "eigenvalues_at_minimum": saddle.spectrum.at_minimum.tolist(),
            "hessian_atoms": saddle.spectrum.atoms,
            "held_atoms": max(leg.held for leg in progress.legs),
            "intermediate_minimum": saddle.first_leg_only,
            "neb": progress.neb,
        }

    def guided_bands(self) -> list[tuple[float, float]]:
        return [(leg.guide_barrier, leg.barrier) for leg in self.progress.legs]

    def _profile(self) -> list[tuple[ndarray, float]]:
        """Positions and heights along the legs, and then along the band that failed."""
        minima, parts = self._minima(), [leg.path for leg in self.progress.legs]
        return [
            (x, minimum.energy + rise - minima[0].energy)
            for minimum, part in zip(minima, [*parts, self.progress.band], strict=True)
            for x, rise in part[minimum is not minima[0] :]
        ]

    def documents(self) -> Documents:
        saddle, start, profile = self.progress.saddle, self.history.state, self._profile()
        if not profile:
            return {}
        user, structure, frames = self.model.user, start.structure, [x for x, _ in profile]
        distances = np.cumsum([0.0, *np.linalg.norm(np.diff(frames, axis=0), axis=(1, 2))])
        found: Documents = {
            "path.csv": [
                {"distance": distance, "energy": rise}
                for distance, (_, rise) in zip(distances, profile, strict=True)
            ],
            "path.extxyz": "".join(
                frame_text(user, structure, x, energy=start.energy + rise) for x, rise in profile
            ),
        }
        if saddle:
            top, end = start.energy + saddle.barrier, start.energy + saddle.energy_change
            found["saddle.extxyz"] = frame_text(user, structure, saddle.x, energy=top)
            found["end.extxyz"] = frame_text(user, structure, saddle.end, energy=end)
            found["legs.csv"] = self._rows()
        return found

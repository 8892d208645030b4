"""Correction factors, elementary rates and diffusion (Voter and Doll, Eq. 4.4 and 5.5-5.7)."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.catalogue.kinds import Kind
from pyamd.common.events import net_shift
from pyamd.methods.tst.dividing_surface import Face
from pyamd.theory.harmonic import harmonic_rate

TIMES = 10  # at which each trajectory is quenched


def total_flux(fluxes: list[tuple[float, float]]) -> tuple[float, float]:
    """The sum, and its relative error."""
    total = sum(flux for flux, _ in fluxes)
    return total, math.hypot(*(flux / total * error for flux, error in fluxes))


class Corrections:
    def __init__(
        self,
        kind: Kind,
        faces: list[Face],
        fluxes: list[tuple[float, float]],
        fates: list[ndarray],
        interval: float,
        kt: float,
    ) -> None:
        self.kind = kind
        self.faces = faces
        self.interval = interval
        self.kt = kt
        self.k, self.k_error = total_flux(fluxes)
        self.fates = np.reshape(fates, (-1, 2, TIMES)).astype(int)
        spacing = kind.state.structure.spacing
        # A path's number is its place in this list.
        self.main = [path.images[0].main_part(spacing) for path in kind.paths]
        images = [image for face in faces for image in face.path.images]
        hops = [net_shift(image.main_part(spacing), kind.state) for image in images]
        _, sizes, axes = np.linalg.svd(hops, False)
        self.axes = axes[sizes > 0.05 * spacing]  # along which the walk spreads
        shifts = [self.axes @ net_shift(main, kind.state) for main in self.main]
        self.squares = np.array([(shift**2).sum() for shift in shifts])
        squares = self.squares[[face.path.number for face in faces]]
        self.tst_square = sum(squares * [flux for flux, _ in fluxes]) / self.k

    def weighted(self, weights: ndarray) -> ndarray:
        """By pair and time: the weight of the leaving one's state, less the entering one's."""
        values = np.append(weights, 0.0)[self.fates]
        return values[:, 0] - values[:, 1]

    def of_path(self, number: int) -> ndarray:
        return self.weighted(np.arange(len(self.squares)) == number)

    def summary(self) -> dict[str, Any]:
        harmonic = sum(
            len(face.normals) * harmonic_rate(face.path.prefactor, face.path.barrier, self.kt)
            for face in self.faces
        )
        result = {
            "k_tst": self.k,
            "k_tst_error": self.k * self.k_error,
            "k_harmonic": harmonic,
            "barrier": min(face.path.barrier for face in self.faces),
        }
        if len(self.fates) < 2:
            return result
        total, total_error = _mean(self.weighted(np.ones(len(self.squares)))[:, -1])
        result |= {
            "f_d_total": total,
            "f_d_total_error": total_error,
            "rate": self.k * total,
            "rate_error": self.k * math.hypot(total_error, total * self.k_error),
        }
        if len(self.axes):
            ratio, ratio_error = _mean(self.weighted(self.squares / self.tst_square)[:, -1])
            plain = self.k * self.tst_square / (2 * len(self.axes))
            result |= {
                "dimensions": len(self.axes),
                "d_over_d_tst": ratio,
                "d_over_d_tst_error": ratio_error,
                "diffusion": plain * ratio,
                "diffusion_error": plain * math.hypot(ratio_error, ratio * self.k_error),
            }
        return result

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        against_time, finals = [], []
        for path, main, square in zip(self.kind.paths, self.main, self.squares, strict=True):
            values, images = self.of_path(path.number), len(path.images)
            for k in range(TIMES):
                mean, error = (each / images for each in _mean(values[:, k]))
                when = {"path": path.number, "time": (k + 1) * self.interval}
                against_time.append(when | {"f_d": mean, "f_d_error": error})
            finals.append(
                {
                    "path": path.number,
                    "images": images,
                    "distance": math.sqrt(square),
                    "n_moved": len(main.atoms),
                    "adjacent": int(any(face.path is path for face in self.faces)),
                    "f_d": mean,
                    "f_d_error": error,
                    "rate": self.k * mean,
                    "rate_error": self.k * math.hypot(error, mean * self.k_error),
                }
            )
        return {"f_d.csv": against_time, "final_states.csv": finals}

    def conclude(self, warnings: dict[str, str]) -> None:
        """Gives each path its elementary rate, and brings the warnings up to date."""
        for path in self.kind.paths:
            path.rate = self.k * self.of_path(path.number)[:, -1].mean()
        totals = self.weighted(np.ones(len(self.squares)))
        change, error = _mean(totals[:, -1] - totals[:, round(0.6 * TIMES)])
        warnings.pop("no_plateau", None)
        if abs(change) > 3 * error + 0.02 * abs(totals[:, -1].mean()):
            warnings["no_plateau"] = (
                f"The sum of f_d still changed by {change:.2g} in the last third of the swarm's "
                "time. Use a longer --t-corr."
            )
        warnings.pop("few_escapes", None)
        total, error = _mean(totals[:, -1])
        if error > 0.25 * total:
            warnings["few_escapes"] = (
                "Too few trajectories end in another state to give a rate. Use more "
                "--trajectories, a plane nearer to the ridge, or a longer --t-corr."
            )
        if (escapes := self.k * totals[:, -1].mean() * TIMES * self.interval) > 0.1:
            warnings["no_separation"] = (
                f"The state lasts only {1 / escapes:.2g} times --t-corr, so the time scales do "
                "not separate and a rate constant describes it poorly. Use plain MD at this "
                "temperature."
            )
        if any(abs(face.path.energy_change) > 0.02 * self.kt for face in self.faces):
            warnings["sites_differ"] = (
                "A neighbouring site has another energy than this one. The rates hold, but the "
                "diffusion coefficient assumes that all sites are alike: run tst from the other "
                "site too."
            )


def _mean(values: ndarray) -> tuple[float, float]:
    """With its standard error, which allows for one outcome that was too rare to be seen."""
    return float(values.mean()), math.sqrt((values.var() + 1 / len(values)) / len(values))

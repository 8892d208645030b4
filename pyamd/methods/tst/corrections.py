"""Correction factors, elementary rates and diffusion (Voter and Doll, Eq. 4.4 and 5.5-5.7)."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.methods.tst.dividing_surface import Face
from pyamd.methods.tst.walk import Walk
from pyamd.theory.harmonic import harmonic_rate

TIMES = 10  # at which each trajectory is quenched


def face_chances(fluxes: list[float]) -> ndarray:
    """Half of the swarm goes by flux, and half evenly, as a rare hop may carry the diffusion."""
    return 0.5 * np.divide(fluxes, sum(fluxes)) + 0.5 / len(fluxes)


def total_flux(fluxes: list[tuple[float, float]]) -> tuple[float, float]:
    """The sum, and its relative error."""
    total = sum(flux for flux, _ in fluxes)
    return total, math.hypot(*(flux / total * error for flux, error in fluxes))


class Corrections:
    def __init__(
        self,
        walk: Walk,
        faces: list[Face],
        fluxes: list[tuple[float, float]],
        fates: list[ndarray],
        starts: list[int],
        interval: float,
        kt: float,
    ) -> None:
        """`starts` has each pair's face, or -1 where that was drawn by flux alone."""
        self.walk, self.kind, self.faces = walk, walk.kind, faces
        self.interval = interval
        self.kt = kt
        self.sites_differ = any(abs(face.path.energy_change) > 0.02 * kt for face in faces)
        self.k, self.k_error = total_flux(fluxes)
        self.fates = np.reshape(fates, (-1, 2, TIMES)).astype(int)
        shares, self.face_errors = np.transpose(fluxes) / [[self.k], [1]]
        self.starts = np.array(starts, int)
        self.weights = np.append(shares / face_chances(shares), 1.0)[self.starts]
        # A path's number is its place in this list.
        self.squares = np.array([walk.square(path) for path in self.kind.paths])
        plain = np.array([walk.plain_square(face.path) for face in faces])
        lasting = self.squares[[face.path.number for face in faces]]
        # Crossings of a face that only leads to and fro add nothing to D but noise.
        self.spreads = np.append(lasting > 1e-3 * plain, True)
        self.tst_square, self.face_squares = shares @ plain, shares * lasting * self.spreads[:-1]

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
        total, total_error = self._mean(self.weighted(np.ones(len(self.squares)))[:, -1])
        result |= {
            "f_d_total": total,
            "f_d_total_error": total_error,
            "rate": self.k * total,
            "rate_error": self.k * math.hypot(total_error, total * self.k_error),
        }
        if self.face_squares.any() and not (self.walk.is_bound or self.sites_differ):
            square, dimensions = self.face_squares.sum(), len(self.walk.axes)
            ratio, error = (
                each * square / self.tst_square for each in self._mean(self._spread()[:, -1])
            )
            flux_error = np.linalg.norm(self.face_squares * self.face_errors) / square
            plain = self.k * self.tst_square / (2 * dimensions)
            result |= {
                "dimensions": dimensions,
                "d_over_d_tst": ratio,
                "d_over_d_tst_error": error,
                "diffusion": plain * ratio,
                "diffusion_error": plain * math.hypot(error, ratio * flux_error),
            }
        return result

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        against_time, finals = [], []
        for path in self.kind.paths:
            values, images = self.of_path(path.number), len(path.images)
            for k in range(TIMES):
                mean, error = (each / images for each in self._mean(values[:, k]))
                when = {"path": path.number, "time": (k + 1) * self.interval}
                against_time.append(when | {"f_d": mean, "f_d_error": error})
            finals.append(
                {
                    "path": path.number,
                    "images": images,
                    "distance": math.sqrt(self.walk.plain_square(path)),
                    "n_moved": len(path.images[0].main_part(self.walk.spacing).atoms),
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
            share, error = self._mean(self.of_path(path.number)[:, -1])
            path.rate = self.k * share
            path.rate_error = math.hypot(error / share, self.k_error) if share > 0 else 0.0
        totals = self.weighted(np.ones(len(self.squares)))
        warnings.pop("no_plateau", None)
        self._check_plateau("The sum of f_d", totals, warnings)
        if self.face_squares.any():
            self._check_plateau("The correction to D", self._spread(), warnings)
        if self.walk.is_bound:
            warnings["correlated_hops"] = (
                "The hops from this site favour one direction, and lead to unlike sites. The rates "
                "hold, but the next hop may undo the last, so they give no D. Take that from akmc."
            )
        warnings.pop("few_escapes", None)
        total, error = self._mean(totals[:, -1])
        if error > 0.25 * total:
            warnings["few_escapes"] = (
                "Too few trajectories end in another state to give a rate. Use more "
                "--trajectories, a plane nearer to the ridge, or a longer --t-corr."
            )
        warnings.pop("no_separation", None)
        if (escapes := self.k * total * TIMES * self.interval) > 0.1:
            warnings["no_separation"] = (
                f"The state lasts only {1 / escapes:.2g} times --t-corr, so the time scales do "
                "not separate and a rate constant describes it poorly. Use plain MD at this "
                "temperature."
            )
        if self.sites_differ:
            warnings["sites_differ"] = (
                "A neighbouring site has another energy than this one. The rates hold, but D needs "
                "those of both sites: take it from akmc."
            )

    def _check_plateau(self, what: str, values: ndarray, warnings: dict[str, str]) -> None:
        change, error = self._mean(values[:, -1] - values[:, round(0.6 * TIMES)])
        if abs(change) > 3 * error + 0.02 * abs(self._mean(values[:, -1])[0]):
            warnings.setdefault(
                "no_plateau",
                f"{what} still changed by {change:.2g} in the last third of the swarm's time. Use "
                "a longer --t-corr, and --damping if few atoms can take up the hop's energy.",
            )

    def _spread(self) -> ndarray:
        """By pair and time, the correction to D."""
        spreads = self.spreads[self.starts, None]
        return self.weighted(self.squares / self.face_squares.sum()) * spreads

    def _mean(self, values: ndarray) -> tuple[float, float]:
        """With its standard error, which allows for one outcome that was too rare to be seen."""
        weights = self.weights / self.weights.sum()
        mean = float(weights @ values)
        return mean, math.hypot(np.linalg.norm(weights * (values - mean)), 1 / len(values))

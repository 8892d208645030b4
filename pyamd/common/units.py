"""The LAMMPS unit styles that pyamd supports, and times written with a suffix."""

import math
import re
from dataclasses import dataclass

from pyamd.common.errors import InputError

SECONDS = {
    "fs": 1e-15,
    "ps": 1e-12,
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
}


@dataclass(frozen=True)
class Units:
    name: str
    boltzmann: float  # LAMMPS's own value, which differs from CODATA's in the sixth digit
    mvv2e: float  # mass times velocity squared, to energy
    seconds: float | None  # in one time unit; None in reduced units
    typical_energy: float  # of a bond: 1 eV, or 1 epsilon
    energy: str
    length: str
    temperature: str

    def parse_time(self, value: float | str, what: str) -> float:
        number, suffix = split_suffix(value, what)
        if not suffix:
            return number
        if self.seconds is None:
            raise InputError(f"{what} is in reduced units here, so it cannot be given in {suffix}")
        return number * SECONDS[suffix] / self.seconds

    def show_time(self, time: float) -> str:
        if self.seconds is None:
            return f"{time:.4g} τ"
        seconds = time * self.seconds
        fitting = [
            name
            for name in ("fs", "ps", "ns", "µs", "ms", "s")
            if SECONDS[name] <= 1.00001 * seconds
        ]
        name = fitting[-1] if fitting else "fs" if time else "ps"
        return f"{seconds / SECONDS[name]:.4g} {name}"

    @property
    def shown_time_unit(self) -> str:
        return "τ" if self.seconds is None else "s"

    def shown_rate(self, rate: float) -> float:
        """In 1/s, or in 1/τ."""
        return rate / (self.seconds or 1.0)

    def show_rate(self, rate: float) -> str:
        return f"{self.shown_rate(rate):.3g} /{self.shown_time_unit}"

    @property
    def shown_diffusion_unit(self) -> str:
        return "σ²/τ" if self.seconds is None else "m²/s"

    def shown_diffusion(self, value: float) -> float:
        return value if self.seconds is None else value * 1e-20 / self.seconds

    def show_diffusion(self, value: float) -> str:
        return f"{self.shown_diffusion(value):.3g} {self.shown_diffusion_unit}"


UNITS = {
    "metal": Units("metal", 8.617343e-5, 1.0364269e-4, 1e-12, 1.0, "eV", "Å", "K"),
    "real": Units("real", 0.0019872067, 48.88821291**2, 1e-15, 23.060549, "kcal/mol", "Å", "K"),
    "lj": Units("lj", 1.0, 1.0, None, 1.0, "ε", "σ", "ε/k"),
}


def split_suffix(value: float | str, what: str) -> tuple[float, str]:
    found = re.fullmatch(r"\s*(.*?)\s*(fs|ps|ns|us|µs|ms|s|min|h)?\s*", str(value), re.DOTALL)
    try:
        number = float(found[1]) if found else math.nan
    except ValueError:
        number = math.nan
    if not found or not math.isfinite(number):
        raise InputError(f"{what} must be a time such as 0.5, 2fs or 5us, not '{value}'")
    return number, found[2] or ""

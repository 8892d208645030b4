"""The LAMMPS unit styles that pyamd supports, and times written with a suffix."""

import contextlib
import math
import re
from dataclasses import dataclass

from pyamd.common.errors import InputError

SECONDS = {
    "fs": 1e-15,
    "ps": 1e-12,
    "ns": 1e-9,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
    "yr": 365.25 * 86400.0,
}
_SPELLINGS = {
    "µs": "us μs",  # the second has the Greek letter
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "yr": "yrs year years",
}
_SECONDS_BY_WORD = SECONDS | {
    word: SECONDS[name] for name, words in _SPELLINGS.items() for word in words.split()
}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# As SLURM has them: M:S and H:M:S, or after D-, H, H:M and H:M:S.
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+(?::\d+){0,2})")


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
    pressure: str
    nktv2p: float  # energy over volume, to pressure

    @property
    def terahertz(self) -> float:
        """Or its like, in reduced units. Few prefactors are lower."""
        return 1e12 * self.seconds if self.seconds else 0.5

    def parse_time(self, value: float | str, what: str) -> float:
        if (number := _plain(value)) is not None:
            return number
        if (seconds := _with_units(str(value))) is None:
            advice = ". A job's own time is --wall-time" * bool(_CLOCK.fullmatch(str(value)))
            raise InputError(
                f"{what} must be a time such as 0.5, 2fs or 5us, not '{value}'{advice}"
            )
        if self.seconds is None:
            raise InputError(f"{what} is in reduced units here, so it cannot be given as {value}")
        return seconds / self.seconds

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

    def show_energy(self, energy: float) -> str:
        return f"{energy:.4f} {self.energy}"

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

    @property
    def conductivity(self) -> str:
        return "S/m" if self.seconds else "q²/εστ"

    def show_conductivity(self, value: float) -> str:
        return f"{value:.3g} {self.conductivity}"

    def show_conductivity_times_temperature(self, value: float) -> str:
        return f"{self.show_conductivity(value)} {self.temperature}"

    def show_pressure(self, pressure: float) -> str:
        return f"{pressure:.5g} {self.pressure}"

    def show_diffusion(self, value: float) -> str:
        return f"{self.shown_diffusion(value):.3g} {self.shown_diffusion_unit}"


UNITS = {
    "metal": Units(
        "metal", 8.617343e-5, 1.0364269e-4, 1e-12, 1.0, "eV", "Å", "K", "bar", 1.6021765e6
    ),
    "real": Units(
        "real",
        0.0019872067,
        48.88821291**2,
        1e-15,
        23.060549,
        "kcal/mol",
        "Å",
        "K",
        "atm",
        68568.415,
    ),
    "lj": Units("lj", 1.0, 1.0, None, 1.0, "ε", "σ", "ε/k", "ε/σ³", 1.0),
}


def parse_wall_time(value: object, what: str) -> float:
    """In seconds, which are also the unit of a bare number."""
    if (number := _plain(value)) is not None:
        return number
    if clock := _CLOCK.fullmatch(text := str(value).strip()):
        days, parts = clock[1], [int(each) for each in clock[2].split(":")]
        hours, minutes, seconds = [*parts, 0, 0][:3] if days else [0, *parts][-3:]
        return 60.0 * (60 * (24 * int(days or 0) + hours) + minutes) + seconds
    if (number := _with_units(re.sub(r"(?i)(?<![a-z])m(?![a-z])", "min", text))) is None:
        raise InputError(f"{what} must be a time such as 90, 1h30min or 12:00:00, not '{value}'")
    return number


def _plain(value: object) -> float | None:
    with contextlib.suppress(ValueError):
        return number if math.isfinite(number := float(str(value))) else None
    return None


def _with_units(text: str) -> float | None:
    """The seconds in one part or several, as in 5us or 1 h 30 min."""
    part, text = rf"\s*({_NUMBER})\s*([^\W\d]+)\s*", text.lower()
    parts = re.findall(part, text)
    if (
        re.sub(part, "", text)
        or not parts
        or any(word not in _SECONDS_BY_WORD for _, word in parts)
    ):
        return None
    seconds = sum(float(number) * _SECONDS_BY_WORD[word] for number, word in parts)
    return seconds if math.isfinite(seconds) else None

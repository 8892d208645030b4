"""The biases as values, and the fix arguments that they stand for."""

from dataclasses import dataclass

from numpy import ndarray


@dataclass(frozen=True)
class BondBias:
    group: str | None
    cutoff: float
    q: float
    strength: float | None  # None to learn it
    form: str

    def arguments(self, temperature: float) -> str:
        strength = "learn" if self.strength is None else self.strength
        return (
            f"bondboost {temperature} cutoff {self.cutoff} q {self.q} strength {strength} form "
            f"{self.form}"
        )


@dataclass(frozen=True)
class LocalBias:
    group: str | None
    thresholds: dict[str, float]  # by type number or group name, and "" for all other atoms
    margin: float | None
    form: str
    c: float
    shape: float  # n of the gap form, or gamma of the scale form

    def arguments(self, temperature: float) -> str:
        words = [f"localboost {temperature} form {self.form} c {self.c}"]
        words.append(f"{'n' if self.form == 'gap' else 'gamma'} {self.shape}")
        for whose, value in self.thresholds.items():
            words.append(
                f"threshold {whose and ('type ' if whose.isdigit() else 'group ') + whose} {value}"
            )
        return " ".join(words) + (f" margin {self.margin}" if self.margin else "")


@dataclass(frozen=True)
class HessianBias:
    group: str | None
    h: float
    d: float
    a: float
    gap: float

    def arguments(self, temperature: float) -> str:
        return f"hessboost {temperature} h {self.h} d {self.d} a {self.a} gap {self.gap}"


Bias = BondBias | LocalBias | HessianBias


@dataclass(frozen=True, eq=False)
class Learned:
    """What a self-learning bond boost has counted."""

    pairs: ndarray  # atom indices
    counts: ndarray  # passes of each bond's centre and of its edge


@dataclass(frozen=True)
class Calibration:
    """A clock that counts min(boost, ceiling) / share. See theory/calibration.py."""

    ceiling: float
    share: float
    relative_error: float


Knowledge = Learned | Calibration  # what a bias is told of the state that it runs in

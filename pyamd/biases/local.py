"""The local boost on site energies (Wang, Pal and Fichthorn 2001)."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pyamd.biases.base import Bias, BiasOptions, Learned, Verdict, Weaker
from pyamd.common.errors import InputError
from pyamd.common.options import BIASED, number, option
from pyamd.common.structure import State

if TYPE_CHECKING:
    from pyamd.biases.probe import Probe
    from pyamd.engine.dynamics import Dynamics
    from pyamd.saddles.band_search import Saddle

SHORTFALL = 5  # in the fix's vector: of the atom that comes nearest to its threshold


@dataclass(frozen=True)
class LocalOptions(BiasOptions):
    threshold: tuple[str, ...] = option(
        BIASED, "words", "Local bias: VB, TYPE=VB or GROUP=VB; may be repeated.", ()
    )
    margin: float | None = option(
        BIASED,
        "positive",
        "Local bias: threshold above each atom's own site energy. [default: audited]",
    )
    c: float | None = option(BIASED, "positive", "Local bias: c.")
    n: float | None = option(BIASED, "positive", "Local bias, gap form: n. [default: 1]")
    gamma: float | None = option(BIASED, "positive", "Local bias, scale form: gamma.")

    def groups(self) -> set[str | None]:
        return super().groups() | {text.rpartition("=")[0] for text in self.threshold}


@dataclass(frozen=True)
class LocalBias(Bias):
    name, style, options_type, forms = "local", "localboost", LocalOptions, ("gap", "scale")
    weakening = "a lower --margin or --threshold"
    papers = ("J.-C. Wang, S. Pal and K. A. Fichthorn, Phys. Rev. B 63, 085403 (2001).",)

    thresholds: dict[str, float]  # by type number or group name, and "" for all other atoms
    margin: float | None
    form: str
    c: float
    shape: float  # n of the gap form, or gamma of the scale form

    @classmethod
    def first(cls, given: LocalOptions, probe: "Probe", state: State) -> Bias:
        if given.n if given.form == "scale" else given.gamma:
            raise InputError("--gamma belongs to --form scale, and --n to --form gap")
        thresholds = {}
        for text in given.threshold:
            whose, _, value = text.rpartition("=")
            if whose and not whose.isdigit():
                probe.biased(whose, state)  # which refuses an unknown group
            thresholds[whose] = number(value, "--threshold")
        faint = cls(given.bias_group, {"": 0.0}, None, "gap", 1e-9, 1.0)
        weakest = abs(faint._room(probe, state))
        margin = given.margin or (None if thresholds else 0.12 * weakest)
        bias = replace(faint, thresholds=thresholds, margin=margin)
        room = bias._room(probe, state)
        if room <= 0:
            raise InputError(
                f"an atom's site energy in the minimum is {-room:.3g} above its threshold, so "
                "nothing would be boosted"
            )
        # In the proportions of the paper's parameters.
        if given.form == "scale":
            c = given.c or 2.7 * room / weakest
            return replace(bias, form="scale", c=c, shape=given.gamma or 0.8 * room)
        power = given.n or 1.0
        return replace(bias, c=given.c or 2.5 / room**power, shape=power)

    def keywords(self) -> str:
        words = [
            f"form {self.form} c {self.c} {'n' if self.form == 'gap' else 'gamma'} {self.shape}"
        ]
        for whose, value in self.thresholds.items():
            selector = whose and ("type " if whose.isdigit() else "group ") + whose
            words.append(f"threshold {selector} {value}")
        return " ".join(words) + (f" margin {self.margin}" if self.margin else "")

    def judge(self, given: LocalOptions, probe: "Probe", state: State, saddle: "Saddle") -> Verdict:
        energy, shortfall = probe.dynamics.bias_energy(), probe.dynamics.bias_output(SHORTFALL)
        room = self._room(probe, state)
        rise = room - shortfall
        if self.thresholds:
            values = self._lowered(shortfall + 0.25 * rise).flags
            return Verdict(energy, shortfall > 0, False, None, f"{values} would be safe")
        margin = float(f"{0.7 * rise:.3g}")
        safer, advice = None, "No biased atom's energy rises there: try --bias bond"
        if margin > 0.5 * probe.kt:
            safer = self.first(replace(given, margin=margin), probe, state)
            advice = f"--margin {margin} would be safe"
        retune = given.margin is None and room > 0.8 * rise
        return Verdict(energy, shortfall > 0, retune, safer, advice)

    def narrower(self, given: LocalOptions, probe: "Probe", state: State, factor: float) -> Weaker:
        if self.thresholds or not self.margin:
            return self._lowered((1 - factor) * self._room(probe, state))
        margin = float(f"{factor * self.margin:.3g}")
        bias = self.first(replace(given, margin=margin), probe, state)
        return Weaker(bias, f"--margin {margin}", given.margin is None)

    def install(self, dynamics: "Dynamics", learned: Learned | None) -> None:
        dynamics.set_up()  # its margins count from the first set-up

    def _lowered(self, drop: float) -> Weaker:
        lowered = {whose: value - drop for whose, value in self.thresholds.items()}
        flags = (f"--threshold {who and who + '='}{value:.4g}" for who, value in lowered.items())
        return Weaker(replace(self, thresholds=lowered), " ".join(flags), False)

    def _room(self, probe: "Probe", state: State) -> float:
        probe.energy(self, state, state.x)
        return probe.dynamics.bias_output(SHORTFALL)

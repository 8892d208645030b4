"""The bias on the two lowest eigenvalues of the Hessian (Voter 1997)."""

import math
from ctypes import byref, c_int
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from pyamd.biases.base import Bias, BiasOptions, Learned, Verdict, Weaker
from pyamd.common.errors import InputError
from pyamd.common.options import BIASED, option
from pyamd.common.structure import State

if TYPE_CHECKING:
    from pyamd.biases.probe import Probe
    from pyamd.engine.dynamics import Dynamics
    from pyamd.saddles.band_search import Saddle

UNCONVERGED, LOWEST, SECOND = 5, 6, 7  # in the fix's vector


@dataclass(frozen=True)
class HessianOptions(BiasOptions):
    h: float | None = option(BIASED, "positive", "Hessian bias: height. [default: 6 kT]")
    d: float | None = option(
        BIASED, "positive", "Hessian bias: length scale. [default: bond length / 2 pi]"
    )
    a: float | None = option(
        BIASED, "non-negative", "Hessian bias: height of the gap term. [default: 0.7 h]"
    )
    gap: float | None = option(
        BIASED,
        "positive",
        "Hessian bias: eigenvalue gap at which that term ends. [default: audited]",
    )


@dataclass(frozen=True)
class HessianBias(Bias):
    name, style, options_type, needs_calibration = "hessian", "hessboost", HessianOptions, True
    needs_free_atoms = True  # its Hessian spans all three axes of each atom
    weakening = "a lower --h"
    ridge_loss = 0.15  # as another atom that is soft for a moment switches it on there

    h: float
    d: float
    a: float
    gap: float

    @classmethod
    def first(cls, given: HessianOptions, probe: "Probe", state: State) -> Bias:
        if state.structure.rotates and not given.bias_group:
            raise InputError(
                "the Hessian bias cannot take a cluster or wire that is free to rotate: freeze a "
                "few atoms"
            )
        h, d = given.h or 6 * probe.kt, given.d or state.structure.spacing / (2 * math.pi)
        a = 0.7 * h if given.a is None else given.a
        return cls(given.bias_group, h, d, a, given.gap or 0.35 * h / d**2)

    def keywords(self) -> str:
        return f"h {self.h} d {self.d} a {self.a} gap {self.gap}"

    def judge(
        self, given: HessianOptions, probe: "Probe", state: State, saddle: "Saddle"
    ) -> Verdict:
        energy, output = probe.dynamics.bias_energy(), probe.dynamics.bias_output
        if energy < 0.05 * probe.kt:
            return Verdict(energy, False, False, self, "")
        gap, ours = float(f"{0.7 * output(SECOND) - 0.7 * output(LOWEST):.2g}"), not given.gap
        if not 0 < gap < self.gap:
            return Verdict(energy, True, ours, None, "No --gap is safe: try --bias bond")
        return Verdict(energy, True, ours, replace(self, gap=gap), f"--gap {gap} would be safe")

    def narrower(
        self, given: HessianOptions, probe: "Probe", state: State, factor: float
    ) -> Weaker:
        h, a, gap = (float(f"{factor**2 * each:.3g}") for each in (self.h, self.a, self.gap))
        ours = given.h is given.a is given.gap is None
        return Weaker(replace(self, h=h, a=a, gap=gap), f"--h {h} --a {a} --gap {gap}", ours)

    def install(self, dynamics: "Dynamics", learned: Learned | None) -> None:
        dynamics.call("hessian_hurry_setup")

    def unconverged_steps(self, dynamics: "Dynamics") -> int:
        return int(dynamics.bias_output(UNCONVERGED))

    def warnings(self, dynamics: "Dynamics") -> dict[str, str]:
        dynamics.call("hessian_sees_kink", byref(kinked := c_int()))
        warnings = {}
        if kinked.value:
            warnings["kinked_table"] = (
                "The EAM table ends abruptly, which makes the Hessian bias flicker and the rate "
                "too high. Leave out --no-fast: with the fast style the ends are smoothed."
            )
        return warnings

    def results(self, unconverged_steps: int) -> dict[str, Any]:
        return super().results(unconverged_steps) | {"unconverged_steps": unconverged_steps}

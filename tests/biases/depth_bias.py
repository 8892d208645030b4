"""A whole new bias: a bond boost whose strength is a number of kT."""

from dataclasses import dataclass

from pyamd.biases.base import Bias, BiasOptions, Verdict
from pyamd.common.options import BIASED, option


@dataclass(frozen=True)
class DepthOptions(BiasOptions):
    depth: float = option(BIASED, "positive", "Depth bias: its height in kT.", 2.0)


@dataclass(frozen=True)
class DepthBias(Bias):
    name, style, options_type = "depth", "bondboost", DepthOptions

    height: float
    reach: float

    @classmethod
    def first(cls, given, probe, state):
        return cls(given.bias_group, given.depth * probe.kt, 1.2 * state.structure.spacing)

    def keywords(self):
        return f"cutoff {self.reach} q 0.2 strength {self.height}"

    def judge(self, given, probe, state, saddle):
        energy = probe.dynamics.bias_energy()
        return Verdict(energy, energy > 0, False, None, "Use --bias bond")

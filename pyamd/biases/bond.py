"""The bond boost (Miron and Fichthorn 2003), which can learn its strengths (Perez et al. 2009)."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray

from pyamd.biases.base import Bias, BiasOptions, Guarding, Learned, Verdict, Weaker
from pyamd.common.errors import InputError
from pyamd.common.options import BIASED, option
from pyamd.common.structure import State, lengths

if TYPE_CHECKING:
    from pyamd.biases.probe import Probe
    from pyamd.engine.dynamics import Dynamics
    from pyamd.saddles.band_search import Saddle

FIRST_Q, LEAST_Q = 0.3, 0.02
UNSTRAINED_Q = 0.36  # of a bond that no known path strains: at 0.3 those of a surface cap the boost
OPTIONAL = ("reserve", "domain", "steer")
RESERVE = 1.5  # the fix's default


@dataclass(frozen=True)
class BondOptions(BiasOptions):
    strength: float | None = option(
        BIASED, "strength", "Bond bias: an energy, or learn. [default: learn]"
    )
    q: float | None = option(
        BIASED, "fraction", "Bond bias: the strain at which it ends. [default: each bond's own]"
    )
    cutoff: float | None = option(
        BIASED, "positive", "The longest bond. [default: from the structure]"
    )
    domain: float | None = option(
        "hyper",
        "non-negative",
        "Radius of the domains of local hyperdynamics; 0 for one bias in the whole cell. "
        "[default: whichever pays]",
    )

    @property
    def suits_a_batch(self) -> bool:
        return self.form != "envelope"


@dataclass(frozen=True)
class BondBias(Bias):
    name, style, options_type, forms = "bond", "bondboost", BondOptions, ("min", "envelope")
    weakening, has_bond_table = "a fixed, low --strength", True
    papers = (
        "R. A. Miron and K. A. Fichthorn, J. Chem. Phys. 119, 6210 (2003).",
        "D. Perez et al., Annu. Rep. Comput. Chem. 5, 79 (2009).",
    )

    cutoff: float
    q: float
    strength: float | None  # None to learn it
    form: str
    ceiling: float | None = None  # of learned strengths
    reserve: float | None = None  # in kT, if not the fix's own
    domain: float | None = None
    steer: float | None = None

    @classmethod
    def first(cls, given: BondOptions, probe: "Probe", state: State) -> Bias:
        if given.form == "envelope" and given.strength is None:
            raise InputError("--form envelope cannot learn: give a number for --strength")
        if given.domain and (given.q or given.strength is not None):
            raise InputError("--domain gives each bond its own --q and --strength: drop those")
        cutoff = given.cutoff or _first_gap(probe, state)
        return cls(
            given.bias_group,
            cutoff,
            given.q or _first_q(given),
            given.strength,
            given.form or "min",
        )

    def keywords(self) -> str:
        strength = "learn" if self.strength is None else self.strength
        more = {name: getattr(self, name) for name in ("ceiling", *OPTIONAL)}
        words = "".join(f" {name} {value}" for name, value in more.items() if value is not None)
        words += " smooth" * (self.form == "min")
        return f"cutoff {self.cutoff} q {self.q} strength {strength} form {self.form}{words}"

    def guarding(self, given: BondOptions) -> Guarding | None:
        if given.q or self.form != "min":
            return None
        return Guarding(
            self.group, self.cutoff, _first_q(given), given.strength is None, given.domain
        )

    def limit(self, dynamics: "Dynamics", limits: Learned) -> None:
        """Where the audit has lowered q, all bonds' fall alike."""
        values = limits.counts * [self.q, 1]
        rows = np.column_stack([dynamics.structure.ids[limits.atoms], values])
        dynamics.call("bonds_limit", len(rows), rows)

    def presumed(self, probe: "Probe", state: State, boost: float) -> Learned | None:
        """Passes of the centre that give a strength of kT ln(boost). Those of the edge mend it."""
        pairs = probe.pairs(state, self.cutoff)[0].astype(int)
        counts = np.tile([12 * math.exp(RESERVE) * boost, 0.0], (len(pairs), 1))
        return Learned(pairs, counts) if self.strength is None else None

    def bolder(self, wait: float) -> Bias:
        if self.strength is not None:
            return self
        return replace(self, reserve=round(max(0.2, RESERVE - math.log(max(1, wait / 3))), 1))

    def in_domains(self, radius: float, steering_time: float, strength: float) -> Bias:
        radius, strength = (float(f"{each:.3g}") for each in (radius, strength))
        return replace(
            self, strength=strength, ceiling=None, reserve=None, domain=radius, steer=steering_time
        )

    def results(self, unconverged_steps: int) -> dict[str, Any]:
        own = super().results(unconverged_steps)["bias"]
        return {"bias": {k: v for k, v in own.items() if v or k not in OPTIONAL}}

    def judge(self, given: BondOptions, probe: "Probe", state: State, saddle: "Saddle") -> Verdict:
        strain = self._largest_strain(probe, state, saddle.x)
        q = float(f"{0.75 * strain:.2g}")
        safer, advice = None, "no --q is safe: try a longer --cutoff or a larger --bias-group"
        if q >= LEAST_Q:
            safer, advice = replace(self, q=q), f"--q {q} would be safe"
        advice = f"The largest bond strain there is {strain:.3f}, so {advice}"
        retune = given.q is None and self.q > (0.93 if probe.limits else 0.85) * strain
        return Verdict(probe.dynamics.bias_energy(), strain < self.q, retune, safer, advice)

    def narrower(self, given: BondOptions, probe: "Probe", state: State, factor: float) -> Weaker:
        q = float(f"{factor * self.q:.2g}")
        return Weaker(replace(self, q=q), f"--q {q}", given.q is None)

    def lower(
        self,
        given: BondOptions,
        probe: "Probe",
        state: State,
        factor: float,
        height: float,
        saddle: "Saddle",
    ) -> Weaker:
        """Learning fills the well to its level at q, and a parabola bulges above that where the
        path flattens out. So q falls with the strength, which leaves far more of the boost.
        """
        energy, q = float(f"{factor * height:.3g}"), self.q
        if self.strength is not None:
            return Weaker(replace(self, strength=energy), f"--strength {energy}", False)
        if given.q is None:
            ascent = saddle.path[: len(saddle.path) // 2 + 1]
            strains = np.maximum.accumulate(
                [self._largest_strain(probe, state, x) for x, _ in ascent]
            )
            roots = np.sqrt(np.maximum.accumulate([max(level, 0.0) for _, level in ascent]))
            level = max(np.interp(q, strains, roots) ** 2 - (height - energy), 3 * probe.kt)
            q = min(q, max(float(f"{np.interp(np.sqrt(level), roots, strains):.2g}"), LEAST_Q))
        return Weaker(replace(self, q=q, ceiling=energy), "", True, local=True)

    def install(self, dynamics: "Dynamics", learned: Learned | None) -> None:
        """Gives each bond the counts of the bond between the same two atoms."""
        if not (learned and (own := self.learned(dynamics))):
            return
        atoms = len(dynamics.structure)
        theirs, ours = (np.sort(each.atoms, axis=1) @ [atoms, 1] for each in (learned, own))
        keys, first, repeats = np.unique(theirs, return_index=True, return_counts=True)
        place = np.searchsorted(keys, ours).clip(max=len(keys) - 1)
        # In a tiny cell two atoms may share several bonds; those start afresh.
        known = (keys[place] == ours) & (repeats[place] == 1)
        dynamics.call("bonds_set_counts", learned.counts[first[place]] * known[:, None])

    def learned(self, dynamics: "Dynamics") -> Learned | None:
        """For each bond, the passes of its centre and of its edge."""
        if self.strength is not None:
            return None
        table = dynamics.bond_table()
        return Learned(table.rows[:, :2].astype(int), table.passes)

    def weakened(self, learned: Learned) -> Learned:
        return Learned(learned.atoms, learned.counts * [0.8, 1.0])  # by 0.2 kT

    @classmethod
    def shown(cls, parameters: dict[str, Any]) -> dict[str, Any]:
        learns = parameters.get("strength", 0) is None
        return parameters | ({"strength": "learn"} if learns else {})

    def _largest_strain(self, probe: "Probe", state: State, x: ndarray) -> float:
        """That of a bond with its own q is scaled to the common one."""
        pairs, vectors = probe.pairs(state, self.cutoff)
        moved = x - state.x
        strains = lengths(vectors + moved[pairs[:, 1]] - moved[pairs[:, 0]]) / lengths(vectors) - 1
        if probe.limits:
            keys = (np.sort(each, axis=1) @ [len(x), 1] for each in (pairs, probe.limits.atoms))
            _, ours, theirs = np.intersect1d(*keys, return_indices=True)
            strains[ours] /= probe.limits.counts[theirs, 0]
        return float(np.abs(strains[probe.biased(self.group, state)[pairs].any(1)]).max())


def _first_q(given: BondOptions) -> float:
    return UNSTRAINED_Q if given.strength is None else FIRST_Q


def _first_gap(probe: "Probe", state: State) -> float:
    """The middle of the widest gap between neighbour shells that leaves no mobile atom unbonded."""
    structure, spacing = state.structure, state.structure.spacing
    pairs, vectors = probe.pairs(state, 2.2 * spacing)
    distances, nearest = lengths(vectors), np.full(len(structure), np.inf)
    np.minimum.at(nearest, pairs.ravel(), np.repeat(distances, 2))
    start = nearest[structure.mobile & (nearest < 1.6 * spacing)].max(initial=spacing)
    end = max(1.7 * spacing, 1.3 * start)
    edges = np.sort([start, end, *distances[(distances > start) & (distances < end)]])
    gaps = np.diff(edges)
    widest = int(np.argmax(gaps > 0.6 * gaps.max()))  # the first of those that are about as wide
    return float(f"{edges[widest] + gaps[widest] / 2:.4g}")

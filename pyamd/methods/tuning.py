"""Chooses the bias parameters that the user left open, and judges a bias at a saddle."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from pyamd.engine import mpi, plugin
from pyamd.engine.biases import Bias, BondBias, HessianBias, Learned, LocalBias
from pyamd.engine.dynamics import Bath, Dynamics
from pyamd.errors import InputError
from pyamd.methods.ridge import WarmRidge
from pyamd.options import Settings, declared, flag, number
from pyamd.saddles.search import Saddle
from pyamd.structure import Frame, State, lengths

FIRST_Q = 0.3
LEAST_Q = 0.02
LEAST_FLUX, SAFE_FLUX = 0.85, 0.88  # shares of a path's rate that a Hessian bias leaves


@dataclass(frozen=True)
class Verdict:
    energy: float  # of the bias at the saddle
    wrong: bool  # the bias reaches the saddle
    tight: bool  # it reaches the warm crossings beside the saddle, at least
    safer: Bias | None  # None where no bias of this kind is safe
    advice: str
    where: str = "at the saddle"


def check_bias_options(settings: Settings, kind: str | None) -> None:
    """An option that would have no effect is a mistake."""
    for each in declared(Settings, "hyper"):
        owner = each.metadata.get("biases")
        if owner and owner != kind and getattr(settings, each.name) != each.default:
            raise InputError(f"{flag(each.name)} belongs to --bias {owner}")
    forms = {"bond": ("min", "envelope"), "local": ("gap", "scale")}.get(kind or "", ())
    if settings.form and settings.form not in forms:
        raise InputError(
            f"--form {settings.form} belongs to --bias "
            f"{'bond' if settings.form in ('min', 'envelope') else 'local'}"
        )
    if settings.cutoff and kind != "bond":
        raise InputError("--cutoff belongs to --bias bond")
    if settings.bias_group and kind is None:
        raise InputError("--bias-group needs a --bias")
    if settings.form == "envelope" and settings.strength is None:
        raise InputError("--form envelope cannot learn: give a number for --strength")
    if settings.gamma and settings.form != "scale" or settings.n and settings.form == "scale":
        raise InputError("--gamma belongs to --form scale, and --n to --form gap")


def bond_cutoff(state: State) -> float:
    """The middle of the widest gap between neighbour shells."""
    spacing = state.structure.spacing
    distances = lengths(plugin.close_pairs(state.structure, state.x, 1.7 * spacing)[1])
    edges = np.sort(np.concatenate([[spacing, 1.7 * spacing], distances[distances > spacing]]))
    gaps = np.diff(edges)
    widest = int(np.argmax(gaps > 0.6 * gaps.max()))  # the first of those that are about as wide
    return float(f"{edges[widest] + gaps[widest] / 2:.4g}")


class Tuner:
    def __init__(self, dynamics: Dynamics, settings: Settings) -> None:
        self.dynamics = dynamics
        self.settings = settings
        self.kt = dynamics.model.units.boltzmann * settings.temperature

    def first_bias(self, kind: str, state: State) -> Bias:
        given, group = self.settings, self.settings.bias_group
        if (
            group
            and not (
                self.dynamics.model.members(group, state.structure) & state.structure.mobile
            ).any()
        ):
            raise InputError(f"--bias-group: group '{group}' has no mobile atoms")
        bias: Bias
        if kind == "bond":
            bias = BondBias(
                group,
                given.cutoff or bond_cutoff(state),
                given.q or FIRST_Q,
                given.strength,
                given.form or "min",
            )
        elif kind == "local":
            bias = self._local(state, given.margin)
        elif state.structure.rotates and not group:
            raise InputError(
                "the Hessian bias cannot take a cluster or wire that is free to rotate: freeze a "
                "few atoms"
            )
        else:
            h, d = given.h or 6 * self.kt, given.d or state.structure.spacing / (2 * math.pi)
            bias = HessianBias(
                group, h, d, 0.7 * h if given.a is None else given.a, given.gap or 0.35 * h / d**2
            )
        self._probe(bias, state, state.x)
        return bias

    def may_change(self, bias: Bias) -> bool:
        given = self.settings
        if isinstance(bias, BondBias):
            return given.q is None
        if isinstance(bias, LocalBias):
            return given.margin is None and not given.threshold
        return given.gap is None

    def judge(self, bias: Bias, state: State, saddle: Saddle, learned: Learned | None) -> Verdict:
        energy = self._probe(bias, state, saddle.x, learned)
        if isinstance(bias, BondBias):
            strain = self._largest_strain(bias, state, saddle.x)
            q = float(f"{0.75 * strain:.2g}")
            safer = replace(bias, q=q) if q >= LEAST_Q else None
            advice = f"The largest bond strain there is {strain:.3f}, so "
            advice += (
                f"--q {q} would be safe"
                if safer
                else "no --q is safe: try a longer --cutoff or a larger --bias-group"
            )
            return Verdict(energy, strain < bias.q, bias.q > 0.85 * strain, safer, advice)
        if isinstance(bias, HessianBias):
            if energy < 0.05 * self.kt:
                return self._judge_ridge(bias, state, saddle)
            gap = float(
                f"{0.7 * self.dynamics.bias_output(7) - 0.7 * self.dynamics.bias_output(6):.2g}"
            )
            if not 0 < gap < bias.gap:
                return Verdict(energy, True, True, None, "No --gap is safe: try --bias bond")
            ridge = self._judge_ridge(replace(bias, gap=gap), state, saddle)
            narrower = ridge.safer if ridge.tight else replace(bias, gap=gap)
            return Verdict(
                energy, True, True, narrower, ridge.advice or f"--gap {gap} would be safe"
            )
        shortfall = self.dynamics.bias_output(5)  # of the atom that comes nearest to its threshold
        self._probe(bias, state, state.x)
        room = self.dynamics.bias_output(5)
        rise = room - shortfall
        if bias.thresholds:
            drop = shortfall + 0.25 * rise
            values = " ".join(
                f"--threshold {whose and whose + '='}{value - drop:.4g}"
                for whose, value in bias.thresholds.items()
            )
            return Verdict(energy, shortfall > 0, shortfall > 0, None, f"{values} would be safe")
        margin = float(f"{0.7 * rise:.3g}")
        useful = margin > 0.5 * self.kt
        advice = (
            f"--margin {margin} would be safe"
            if useful
            else "No biased atom's energy rises there: try --bias bond"
        )
        return Verdict(
            energy,
            shortfall > 0,
            room > 0.8 * rise,
            self._local(state, margin) if useful else None,
            advice,
        )

    def _judge_ridge(self, bias: HessianBias, state: State, saddle: Saddle) -> Verdict:
        return mpi.on_root(lambda: self._ridge_verdict(bias, state, saddle), self.dynamics.comm)

    def _ridge_verdict(self, bias: HessianBias, state: State, saddle: Saddle) -> Verdict:
        given = self.settings
        with contextlib.closing(WarmRidge(self.dynamics.model, given, state, saddle)) as ridge:
            share = ridge.flux_share(bias)
            energy = -self.kt * math.log(max(share, 1e-300))
            if share >= LEAST_FLUX:
                return Verdict(energy, False, False, bias, "")
            for factor in 0.7 ** np.arange(1, 9):
                h, a, gap = (float(f"{factor * each:.3g}") for each in (bias.h, bias.a, bias.gap))
                weaker = replace(bias, h=h, a=a, gap=gap)
                if ridge.flux_share(weaker) >= SAFE_FLUX:
                    safer, advice = weaker, f"--h {h} --a {a} --gap {gap} would be safe"
                    break
            else:
                safer, advice = None, "No weaker one is safe either: try --bias bond"
        ours = given.h is None and given.a is None
        return Verdict(energy, True, ours, safer, advice, "on the warm ridge beside the saddle")

    def _local(self, state: State, margin: float | None) -> LocalBias:
        given = self.settings
        thresholds = {}
        for text in given.threshold:
            whose, _, value = text.rpartition("=")
            if whose and not whose.isdigit():
                self.dynamics.model.members(whose, state.structure)
            thresholds[whose] = number(value, "--threshold")
        self._probe(LocalBias(given.bias_group, {"": 0.0}, None, "gap", 1e-9, 1.0), state, state.x)
        weakest = abs(self.dynamics.bias_output(5))
        bias = LocalBias(
            given.bias_group,
            thresholds,
            margin or (None if thresholds else 0.12 * weakest),
            "gap",
            1e-9,
            1.0,
        )
        self._probe(bias, state, state.x)
        room = self.dynamics.bias_output(5)
        if room <= 0:
            raise InputError(
                f"an atom's site energy in the minimum is {-room:.3g} above its threshold, so "
                "nothing would be boosted"
            )
        # In the proportions of Wang, Pal and Fichthorn's parameters.
        if given.form == "scale":
            return replace(
                bias,
                form="scale",
                c=given.c or 2.7 * room / weakest,
                shape=given.gamma or 0.8 * room,
            )
        power = given.n or 1.0
        return replace(bias, c=given.c or 2.5 / room**power, shape=power)

    def _probe(self, bias: Bias, state: State, x: ndarray, learned: Learned | None = None) -> float:
        bath = Bath(self.settings.temperature, self.settings.damping)
        try:
            self.dynamics.start(state, Frame(x, 0 * x, 0, 0), bath, bias, learned=learned)
        except plugin.LammpsError as error:
            raise InputError(str(error)) from None
        return self.dynamics.bias_energy()

    def _largest_strain(self, bias: BondBias, state: State, x: ndarray) -> float:
        structure = state.structure
        pairs, vectors = plugin.close_pairs(structure, state.x, bias.cutoff)
        biased = structure.mobile & self.dynamics.model.members(bias.group or "all", structure)
        moved = x - state.x
        strains = lengths(vectors + moved[pairs[:, 1]] - moved[pairs[:, 0]]) / lengths(vectors) - 1
        return float(np.abs(strains[biased[pairs].any(1)]).max())

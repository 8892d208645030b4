"""Harmonic transition state theory."""

import math

import numpy as np
from numpy import ndarray

# Harmonic rates fail where over such a share of the time is spent behind barriers of so few kT,
# or where scans of single modes change them by such a factor.
MOST_SHALLOW, FEW_KT, FAR_OFF = 0.25, 5.0, 3.0
# Prefactors in THz, and the factor beyond them that shows a potential's curvature to mislead.
USUAL, MOST_UNUSUAL = (0.5, 10.0), 30.0


def vineyard(at_minimum: ndarray, at_saddle: ndarray) -> float:
    """The prefactor Π ν(minimum) / Π ν(saddle), from ascending squared angular frequencies.

    NaN unless the minimum is stable and the saddle has exactly one unstable mode.
    """
    if at_minimum[0] <= 0 or at_saddle[0] >= 0 or (at_saddle[1:] <= 0).any():
        return math.nan
    return math.exp(0.5 * (np.log(at_minimum).sum() - np.log(at_saddle[1:]).sum())) / (2 * math.pi)


def harmonic_rate(prefactor: float, barrier: float, kt: float) -> float:
    return prefactor * math.exp(-barrier / kt)


def odd_entropy(terahertz: float) -> float:
    """In k: the part of the saddle's entropy that puts a prefactor outside the usual range."""
    return max(0.0, math.log(terahertz / USUAL[1]), math.log(USUAL[0] / terahertz))


def anharmonic_spread(kt_over_barrier: float, departure: float, entropy: float) -> float:
    """The standard deviation of the logarithm of a true rate about the harmonic one.

    Recrossings and the held atoms give a constant part, and coupled modes one that grows with kT.
    `departure` is the logarithm of the factor that scans of single modes have shown. An odd
    `entropy` comes from many modes at once, which such scans do not test.
    """
    return math.hypot(0.2 + 1.5 * kt_over_barrier, 0.7 * departure, 0.3 * entropy)

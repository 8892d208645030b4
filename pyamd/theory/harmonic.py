"""Harmonic transition state theory."""

import math

USUAL = 0.5, 10.0  # prefactors, in THz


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

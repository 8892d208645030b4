"""Harmonic transition state theory."""

import math


def harmonic_rate(prefactor: float, barrier: float, kt: float) -> float:
    return prefactor * math.exp(-barrier / kt)

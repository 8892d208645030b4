"""The two time lines of temperature-accelerated dynamics (Sørensen and Voter 2000)."""

import math


def cold_time(hot_time: float, barrier: float, kt_low: float, kt_high: float) -> float:
    """When an escape seen at the high temperature would have come at the low one."""
    slowing = barrier * (1 / kt_low - 1 / kt_high)
    return hot_time * math.exp(min(max(slowing, -600), 600))


def cold_rate(
    count: float, hot_time: float, barrier: float, kt_low: float, kt_high: float
) -> float:
    """Of a path that was seen so often in that time at the high temperature."""
    return count / cold_time(hot_time, barrier, kt_low, kt_high)


def stop_time(
    cold: float,
    kt_low: float,
    kt_high: float,
    delta: float,
    min_prefactor: float,
    min_barrier: float = 0.0,
) -> float:
    """The hot time after which an unseen escape precedes `cold` with a chance below delta."""
    unit = math.log(1 / delta) / min_prefactor
    by_prefactor = unit * (cold / unit) ** (kt_low / kt_high)
    return min(by_prefactor, cold / cold_time(1.0, min_barrier, kt_low, kt_high))


def covered_time(
    hot: float,
    kt_low: float,
    kt_high: float,
    delta: float,
    min_prefactor: float,
    min_barrier: float = 0.0,
) -> float:
    """The cold time whose stop time is `hot`."""
    if not hot > 0:
        return 0.0
    unit = math.log(1 / delta) / min_prefactor
    by_prefactor = unit * math.exp(min(math.log(hot / unit) * kt_high / kt_low, 600))
    return max(by_prefactor, cold_time(hot, min_barrier, kt_low, kt_high))


def anharmonic_error(log_factor: float, low: float, high: float) -> float:
    """The signed relative error of carrying a departure from the harmonic rate to another
    temperature. The part due to friction stays, and the rest is about proportional to T.
    """
    return log_factor * (1 - low / high) / math.sqrt(2)

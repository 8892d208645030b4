"""How a study's time and ranks are shared among its temperatures."""

import math

from pyamd.study.plan import Leg

PILOT_EVENTS, GLANCE, PILOT_SECONDS, LONGEST_PILOT = 100, 3.0, 25.0, 120.0
PILOT = 0.12  # of the wall time
PATIENCE = 3  # times as long for a crystal with few defects, whose first searches serve for good
INNER = 0.4  # of the time of the hottest or the coldest, as those two set an activation energy


def for_report(wall_time: float, temperatures: int) -> float:
    return min(0.2 * wall_time, max(4.0 + 9.0 * temperatures, min(0.04 * wall_time, 60.0)))


def for_pilot(share: float) -> float:
    """`share` is one temperature's part of the wall time."""
    return min(PILOT * share, LONGEST_PILOT) if share < math.inf else PILOT_SECONDS


def weight(leg: Leg, legs: list[Leg]) -> float:
    """The study's legs are in order of temperature."""
    return 1.0 if leg is legs[0] or leg is legs[-1] else INNER


def teams(due: list[Leg], legs: list[Leg], ranks: int) -> list[list[Leg]]:
    """The legs that each team of ranks takes in turn. Only splice gains as much from further
    ranks as separate runs do. The coldest is the noisiest, and gets the least company.
    """
    count = min(ranks, len(due)) if all(leg.method != "splice" for leg in due) else 1
    found: list[list[Leg]] = [[] for _ in range(count)]
    for leg in sorted(due, key=lambda leg: -weight(leg, legs)):
        min(found, key=lambda team: sum(weight(each, legs) for each in team)).append(leg)
    return found

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pyamd.study.cross_check import borrowed, rate_by_tst
from pyamd.study.plan import Leg, Plan
from pyamd.study.verdict import measured

SUMMARY = {"events": 1000, "time": 1e3, "rate": 1.0, "units": "metal", "status": "finished"}
SUMMARY |= {"rate_low": 0.5, "rate_high": 2.0}
SUMMARY |= {"rate_extra_variance": 0.1, "rate_model_variance": 0.1, "limits": {}, "warnings": []}


def path(number, factor, uses=1.0, waits=1.0, error=0.05):
    shares = {"share": (uses + waits) / 2, "time_share": waits, "like_share": 0.0}
    return {"path": number, "harmonic": 1.0, "rate": factor, "error": error} | shares


def leg(temperature, *paths):
    return Leg(temperature, "", check={"method": "tst", "paths": list(paths)})


def verdict(own, legs, summary):
    return measured(own, legs).verdict(summary)


def test_a_quick_return_does_not_dilute_the_slow_path():
    """Of two states in turn, the mean time of a cycle is that in the deep one."""
    own = leg(300, path(0, 10, 0.5, 0.999), path(1, 1, 0.5, 0.001))
    found = verdict(own, [own], SUMMARY)
    assert found["factor"] == pytest.approx(10, rel=0.02) and found["variance"] < 0.01


def test_quick_hops_between_the_visits_to_a_trap_leave_a_doubt():
    own = leg(300, path(0, 4, 0.05, 0.99), path(1, 1, 0.95, 0.01))
    assert math.sqrt(verdict(own, [own], SUMMARY)["variance"]) > 0.5 * math.log(4)


def test_pooled_tests_tilt_the_line_less_and_their_intervals_cover():
    random, temperatures, tilts, covered = np.random.default_rng(1), (500, 600, 700), [], []
    for _ in range(400):
        true = random.normal(0, 0.3) * np.array(temperatures) / 600
        seen = true + random.normal(0, 0.15, 3)
        legs = [
            leg(t, path(0, math.exp(e), error=0.15))
            for t, e in zip(temperatures, seen, strict=True)
        ]
        found = [verdict(each, legs, SUMMARY) for each in legs]
        misses = np.log([each["factor"] for each in found]) - true
        tilts.append(misses[2] - misses[0])
        covered.append(misses[0] ** 2 < 1.96**2 * found[0]["variance"])
    assert np.std(tilts) < 0.6 * math.sqrt(2) * 0.15 and np.mean(covered) > 0.92


def test_a_temperature_that_differs_keeps_its_own_factor():
    legs = [leg(500, path(0, 1.0)), leg(510, path(0, 5.0)), leg(520, path(0, 1.0))]
    assert verdict(legs[1], legs, SUMMARY)["factor"] == pytest.approx(5, rel=0.02)


def test_templates_found_after_the_catalogue_was_handed_on_are_not_pooled():
    legs = [leg(500, path(7, 1.0, error=0.2)), leg(510, path(7, 1.5, error=0.2))]
    assert verdict(legs[0], legs, SUMMARY)["factor"] > 1.1
    for each in legs:
        each.shared_templates = 7
    assert verdict(legs[0], legs, SUMMARY)["factor"] == 1


def test_borrowed_tests_correct_another_temperature_and_count_only_once():
    tested, other = leg(600, path(0, 3.0) | {"barrier": 0.5}), Leg(400, "")
    alone = verdict(tested, [tested], SUMMARY)
    events = {"event": [1, 2], "time": [1.0, 2.0], "path": 0, "barrier": 0.5, "hops": 1}
    run = SimpleNamespace(summary=SUMMARY, events=pd.DataFrame(events | {"prefactor": 5.0}))
    run.table = lambda _: pd.DataFrame({"path": [0, 1], "element": "Cu"})
    plan = Plan(2, "", {}, {}, [tested, other])
    other.check = borrowed(run, other, plan)
    found = verdict(other, plan.legs, SUMMARY)
    assert verdict(tested, plan.legs, SUMMARY) == alone
    # An anharmonic factor may fall in step with the temperature.
    assert abs(math.log(found["factor"] / 3 ** (400 / 600))) < 1.96 * math.sqrt(found["variance"])
    assert 2 < found["factor"] < 3 and found["variance"] > 10 * alone["variance"]
    run.events["path"] = 1
    assert borrowed(run, other, plan) is None


def test_a_large_factor_on_a_few_paths_widens_the_interval_and_warns():
    own = leg(300, path(0, 0.1, 0.2, 0.2))
    summary = measured(own, [own]).corrected(SUMMARY)
    slowest = 1 / (0.8 + 0.2 / 0.1)
    assert summary["rate"] == 1 and 0.01 < summary["rate_low"] < slowest
    assert [each["code"] for each in summary["warnings"]] == ["not_harmonic"]


def swarm(flux, transmission, trajectories, *codes):
    known = {"k_tst": flux, "k_tst_error": 0.1 * flux, "trajectories": trajectories}
    rates = {"rate": flux * transmission, "rate_error": 0.1 * flux} if trajectories else {}
    return known | rates | {"warnings": [{"code": code} for code in codes]}


def test_a_high_flux_corrects_a_rate_only_if_a_swarm_bears_it_out():
    assert rate_by_tst(swarm(12, 0.8, 40), 1.0, is_direct=True) == pytest.approx((9.6, 0.125))
    assert rate_by_tst(swarm(12, 0.4, 20), 1.0, is_direct=False)[0] == 9
    assert rate_by_tst(swarm(12, 0.0, 40), 1.0, is_direct=True)[0] == 0
    bounds = (swarm(12, 0, 0), True), (swarm(12, 0.0, 20), False)
    for tst, is_direct in (*bounds, (swarm(12, 0.75, 40, "other_ways"), True)):
        rate, error = rate_by_tst(tst, 1.0, is_direct=is_direct)
        assert rate * math.exp(-error) < 1 and rate * math.exp(error) > 9

"""A part of the trial by random systems."""

import numpy as np
import pytest

from validation.rows import within
from validation.trial import cases, runs, systems, table
from validation.trial.reference import Landscape


def test_the_reference_agrees_with_its_own_direct_dynamics():
    guest = systems.Guest(0.7, (1.0, 1.0, 1.9), (1.0, 1.0, 1.9))
    landscape = Landscape(systems.close_packed_surface(False), guest)
    kt = landscape.faces[0].barriers[0] / 4.5
    rates = landscape.rates(kt, 1)
    error = np.hypot(rates.error, 600**-0.5)
    assert landscape.direct_rate(kt, 600, 1) == pytest.approx(rates.events, rel=3 * error)


@pytest.mark.long
def test_akmc_passes_a_saddle_whose_hessian_is_singular():
    (found,) = runs.outcomes(cases.generate(2528, 75), ("akmc",))
    assert found.verdict == "covered"


@pytest.mark.long
@pytest.mark.parametrize("number", [3, 6], ids=["a stiff bias on a light atom", "a flat well"])
def test_cages_in_a_rigid_bulk(number):
    found = list(runs.outcomes(cases.generate(2412, number), ("hyper", "kmc from hyper")))
    assert [each.verdict for each in found] == ["covered"] * 2, found


@pytest.mark.long
@pytest.mark.parametrize("number, covered", [(0, 3), (1, 3)])
def test_no_rate_is_wrong_without_a_warning(number, covered):
    """In the second, tad has no event."""
    found = list(
        runs.outcomes(cases.generate(7, number), ("hyper", "tad", "tst", "kmc from tad", "akmc"))
    )
    verdicts = [each.verdict for each in found]
    assert "wrong" not in verdicts and verdicts.count("covered") >= covered, found


def test_a_sampled_rate_serves_equal_places_whose_prefactors_differ_by_chance():
    (outcome,) = runs.outcomes(cases.generate(2528, 12), ["akmc"])
    assert outcome.verdict == "covered" and outcome.high < 2 * outcome.low


def test_the_table_fails_for_a_wrong_rate_narrow_intervals_or_many_warnings():
    def outcomes(count, rate, warnings=(), method="md"):
        return [runs.Outcome("", method, 1.0, 99, rate, 0.8 * rate, 1.2 * rate, warnings)] * count

    good = outcomes(80, 1.0)
    assert table.holds(good + outcomes(8, 1.5) + outcomes(15, 9.0, ["too_warm"]))
    for bad in (outcomes(1, 3.0), outcomes(10, 1.5), outcomes(15, 1.0, ["too_warm"])):
        assert not table.holds(good + bad)
    for warned, holds in ((9, True), (10, False)):
        chosen = outcomes(100 - warned, 1.0, (), "run") + outcomes(warned, 1.0, ["too_warm"], "run")
        assert table.holds(good + chosen) == holds


def test_a_row_of_the_validation_fails_on_weak_statistics():
    assert within((1.05, 0.03), (1.0, 0.02), 0.15)
    assert not within((1.0, 0.1), (1.0, 0.02), 0.15) and not within((0.8, 0.01), (1.0, 0), 0.15)


@pytest.mark.long
def test_a_hump_condemns_the_time_even_where_q_is_to_be_narrowed_anyway():
    (outcome,) = runs.outcomes(cases.generate(0, 9), ["hyper"])
    assert outcome.verdict == "covered" and outcome.rate > 0.4 * outcome.reference


@pytest.mark.long
def test_a_hessian_bias_that_jumps_at_a_short_cutoff_is_reported():
    (outcome,) = runs.outcomes(cases.generate(1224, 3), ["hyper, hessian"])
    assert "bias_heats" in outcome.warnings

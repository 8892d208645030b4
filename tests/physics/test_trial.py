"""A part of the trial by random systems."""

import numpy as np
import pytest

from validation.trial import cases, runs, systems, table
from validation.trial.reference import Landscape


def test_the_reference_agrees_with_its_own_direct_dynamics():
    guest = systems.Guest(0.7, (1.0, 1.0, 1.9), (1.0, 1.0, 1.9))
    landscape = Landscape(systems.close_packed_surface(False), guest)
    kt = landscape.faces[0].barriers[0] / 4.5
    rates = landscape.rates(kt, 1)
    error = np.hypot(rates.error, 600**-0.5)
    assert landscape.direct_rate(kt, 600, 1) == pytest.approx(rates.events, rel=3 * error)


@pytest.mark.parametrize("number", range(3))
def test_no_rate_is_wrong_without_a_warning(number):
    found = list(runs.outcomes(cases.generate(7, number), ("hyper", "tad", "tst", "kmc from tad")))
    verdicts = [each.verdict for each in found]
    assert "wrong" not in verdicts and verdicts.count("covered") >= 2, found


def test_the_table_fails_for_a_wrong_rate_narrow_intervals_or_many_warnings():
    def outcomes(count, rate, warnings=()):
        return [runs.Outcome("", "md", 1.0, 99, rate, 0.8 * rate, 1.2 * rate, warnings)] * count

    good = outcomes(80, 1.0)
    assert table.holds(good + outcomes(8, 1.5) + outcomes(15, 9.0, ["too_warm"]))
    for bad in (outcomes(1, 3.0), outcomes(10, 1.5), outcomes(15, 1.0, ["too_warm"])):
        assert not table.holds(good + bad)

import math
from types import SimpleNamespace

import numpy as np
import pytest
from toys import WELL, ToyWalker, follows_law

from pyamd.catalogue.kinds import Kind
from pyamd.common.options import MdOptions
from pyamd.common.structure import Move
from pyamd.engine import mpi
from pyamd.engine.pool import Pool
from pyamd.methods.history import History
from pyamd.methods.options import TadOptions
from pyamd.methods.tad.hot_md import HotMd, Searches
from pyamd.methods.tad.timeline import Need, Timeline, TimelineState
from pyamd.saddles.band_search import NoSaddle, Saddle
from pyamd.saddles.paths import Path
from pyamd.theory import tad

# The right exit leads at the high temperature, and the left one at the low.
BARRIERS, PREFACTORS = np.array([4.0, 6.0]), np.array([0.01, 0.2])
LOW, HIGH = 0.55, 1.0


def rates(state, temperature):
    return PREFACTORS * np.exp(-BARRIERS / temperature)


def find(state, move):
    side = int(move.vectors[0, 0] > 0)
    modes = SimpleNamespace(prefactor=PREFACTORS[side], depends_on_step=False)
    return Saddle(state.x, BARRIERS[side], move.applied_to(state.x), 0.0, False, modes, [])


def walk(events, revisit=True, find=find, **options):
    given = {"synthetic_after": 0, "delta": 1e-3, "min_prefactor": 0.01} | options
    md, history = MdOptions(temperature=LOW, timestep=1, damping=1, t_corr=5, seed=3), History(WELL)
    given = TadOptions(t_high=HIGH, **given)
    timeline = Timeline(TimelineState(), history.catalogue, md, given, 1.0)
    service = SimpleNamespace(band=SimpleNamespace(neb=None), pool=Pool(mpi.SELF))
    service.saddles = lambda escapes: [find(*each) for each in escapes]
    hot_md = HotMd(ToyWalker(rates, 4), service, timeline, history, Searches())
    kind = history.catalogue.locate(WELL).kind
    kind.temperature, waits, sides = HIGH, [], []
    while len(waits) < events:
        step = timeline.advance(kind, math.inf)
        if isinstance(step, Need):
            hot_md.explore({kind: step.hot_time})
            continue
        waits.append(step.elapsed)
        sides.append(step.escape.path.images[0].vectors[0, 0] > 0)
        step.escape.path.taken += 1
        if not revisit:
            kind = Kind(len(waits), WELL, temperature=HIGH)
    return waits, sides, hot_md


@pytest.mark.long
def test_each_visit_alone_gives_the_low_temperature_law():
    assert follows_law(*walk(2000, revisit=False)[:2], rates(WELL, LOW))


def test_revisits_keep_the_law_and_search_once_for_each_path():
    waits, sides, hot_md = walk(3000)
    assert follows_law(waits, sides, rates(WELL, LOW))
    assert hot_md.searches.done == 2
    assert not hot_md.history.warnings


@pytest.mark.long
def test_synthetic_mode_keeps_the_law_with_less_hot_time():
    waits, sides, hot_md = walk(20000, synthetic_after=2000)
    paths = hot_md.history.catalogue.kinds[0].paths
    assert all(map(hot_md.timeline.is_synthetic, paths))
    # The rates are known to 2% from 2,000 sightings, which 2,000 events cannot resolve.
    assert follows_law(waits[-2000:], sides[-2000:], rates(WELL, LOW))
    assert min(path.sightings for path in paths) < 5000
    shares = {path: path.taken / len(waits) for path in paths}
    error = math.sqrt(1 / len(waits) + hot_md.timeline.rate_variance(shares))
    assert error > 2 / math.sqrt(len(waits))
    assert np.mean(waits) * sum(rates(WELL, LOW)) == pytest.approx(1, abs=3 * error)


def test_taking_the_first_hot_escape_fails(monkeypatch):
    monkeypatch.setattr(tad, "stop_time", lambda cold, *_: cold if cold == math.inf else 0.0)
    assert not follows_law(*walk(2000, revisit=False)[:2], rates(WELL, LOW))


@pytest.mark.long
def test_a_minimum_barrier_accepts_earlier_and_keeps_the_law():
    waits, sides, hot_md = walk(1500, revisit=False, min_barrier=4.0)
    assert follows_law(waits, sides, rates(WELL, LOW))
    assert hot_md.history.md_steps / 1500 < 0.7 * walk(200, revisit=False)[2].history.md_steps / 200


def test_broken_assumptions_are_named():
    assert {"low_barrier", "low_prefactor"} <= set(
        walk(50, min_barrier=5.0, min_prefactor=0.05)[2].history.warnings
    )


@pytest.mark.parametrize(("factor", "warns"), [(3.6, True), (1 / 3.6, True), (2.4, False)])
def test_a_hot_rate_three_times_off_its_harmonic_value_is_named(factor, warns):
    def off(state, move):
        found = find(state, move)
        found.spectrum.prefactor *= factor
        return found

    assert ("anharmonic" in walk(400, find=off)[2].history.warnings) == warns


def test_a_family_s_rate_does_not_favour_the_kinds_where_its_path_came_early():
    md, history = MdOptions(temperature=LOW), History(WELL)
    timeline = Timeline(TimelineState(), history.catalogue, md, TadOptions(t_high=HIGH), 1.0)
    random, move = np.random.default_rng(1), Move(np.array([0]), np.ones((1, 3)))
    for number in range(3000):  # each kind is watched for one mean wait
        kind = Kind(number, WELL, [path := Path(number, [move], 4.0, 0.01)], temperature=HIGH)
        history.catalogue.kinds.append(kind)
        timeline.expose(kind, 1.0)
        for time in np.sort(random.random(random.poisson(1.0))):
            timeline.sight(kind, path, 0, time)
    (family,) = set(timeline.saved.families.values())
    assert family.sightings / family.exposure == pytest.approx(1, abs=3 / family.sightings**0.5)


def test_the_covered_time_is_the_inverse_of_the_stop_time():
    for barrier in (0.0, 9.0):
        about = LOW, HIGH, 0.05, 2.0, barrier
        assert tad.covered_time(tad.stop_time(1e6, *about), *about) == pytest.approx(1e6)


def test_a_failed_search_neither_ends_the_run_nor_drops_the_escape():
    def half_blind(state, move):
        if move.vectors[0, 0] > 0:
            return NoSaddle("no luck", BARRIERS[1])
        return find(state, move)

    _, sides, hot_md = walk(100, find=half_blind)
    assert any(sides)
    assert "1 of" in hot_md.history.warnings["saddle_not_found"]


def test_the_stop_time_leaves_a_chance_of_delta():
    cold, delta, prefactor = 1e9, 0.05, 2.0
    hot = tad.stop_time(cold, LOW, HIGH, delta, prefactor)
    barrier = math.log(cold / hot) / (1 / LOW - 1 / HIGH)  # the highest that could still come first
    assert math.exp(-prefactor * math.exp(-barrier / HIGH) * hot) == pytest.approx(delta)

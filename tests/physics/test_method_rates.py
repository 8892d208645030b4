"""The rate of every method and bias, against a reference that shares no code with pyamd.

One guest hops on a rigid square layer. Each run has so many events that a right rate lies over
three standard errors within the tolerance, and one that is off by a factor of 2 as far outside it.
"""

import functools
import math

import pytest
from driving import codes, script

import pyamd
from validation.trial import systems
from validation.trial.reference import Landscape

HOST = systems.square_surface(False)
GUEST = systems.Guest(1.0, (1.0, 1.1, 2.09), (1.0, 1.1, 2.09))
WARM, MILD, COOL, COLD = 0.165, 0.13, 0.1, 0.06  # the barrier is 5.5, 7, 9 and 15 kT
TOLERANCE = math.sqrt(2)
HOT = {"t_high": MILD, "neb": "serial"}


@functools.cache
def landscape():
    return Landscape(HOST, GUEST)


@functools.cache
def reference(temperature):
    return landscape().rates(temperature, 1).events


@pytest.fixture
def go(tmp_path):
    def go(method, temperature, tiles=1, **options):
        site = landscape().relax(HOST.sites[0])[0][-1]
        system = script(tmp_path, systems.script(HOST.tiled(tiles), [GUEST], [site]))
        given = {"timestep": 0.01, "seed": 1} | options
        return getattr(pyamd, method)(system, temperature, tmp_path / method, **given)

    return go


def assert_right(run):
    ratio = run.summary["rate"] / reference(run.summary["temperature"])
    assert 1 / TOLERANCE < ratio < TOLERANCE and not codes(run), (ratio, codes(run))


@pytest.mark.parametrize(("method", "replicas"), [("md", None), ("parrep", 4), ("splice", 8)])
def test_plain_dynamics(go, method, replicas):
    assert_right(go(method, WARM, events=200, **({"replicas": replicas} if replicas else {})))


@pytest.mark.parametrize(
    ("temperature", "bias"),
    [
        (COOL, {}),
        (COOL, {"form": "envelope", "strength": 0.3, "q": 0.2}),
        (MILD, {"bias": "local"}),
        (MILD, {"bias": "hessian", "timestep": 0.005}),
        (COOL, {"domain": 2.0}),
    ],
    ids=["bond", "envelope", "local", "hessian", "domains"],
)
def test_each_bias(go, temperature, bias):
    run = go("hyper", temperature, events=100, **bias)
    assert run.summary["boost"] > TOLERANCE  # or a clock that ignored the bias would pass
    assert_right(run)


def test_tad_and_kmc_on_its_paths(go, tmp_path):
    assert_right(source := go("tad", COLD, events=300, synthetic_after=100, **HOT))
    assert_right(pyamd.kmc(source, COOL, tmp_path / "walk", events=1000, seed=1))


def test_partad(go):
    assert_right(go("partad", COLD, tiles=4, events=100, **HOT))


def test_tst(go):
    assert_right(go("tst", COLD, atom=17, damping=1, trajectories=200, precision=0.08))


def test_akmc(go):
    assert_right(go("akmc", COLD, events=200))


def test_akmc_on_harmonic_rates(go):
    assert_right(go("akmc", COLD, events=1000, harmonic=True))

from dataclasses import replace

import numpy as np
import pytest
from driving import AG, AG_HOP, moved, relaxed

from pyamd.common.options import MdOptions
from pyamd.common.structure import Move
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, Dynamics
from pyamd.states.numbering import Numbering
from pyamd.states.walker import Walker


@pytest.fixture(scope="module")
def silver():
    return relaxed(AG)


def test_states_keep_their_numbers_around_the_periodic_cell(silver):
    quencher, state = silver
    numbering, numbers = Numbering(), []
    for _ in range(8):
        numbers.append(numbering.number(state, state.structure.mobile))
        state = moved(quencher, state, {-1: AG_HOP})[0]
    assert numbers == [0, 1, 2, 3, 4, 5, 0, 1]


def test_a_quench_that_stops_on_a_saddle_is_no_state(silver):
    quencher, state = silver
    bridge = state.x.copy()
    bridge[-1] += AG_HOP / 2 + [0, 0, 0.4]
    across = Move(np.array([len(bridge) - 1]), AG_HOP[None] / np.linalg.norm(AG_HOP)).applied_to(
        0 * bridge
    )
    x = quencher.surface.minimise(bridge, across=across)[0]
    stopped = replace(state, x=x)
    assert quencher.way_down(stopped, across) is not None
    assert quencher.way_down(state, across) is None
    assert quencher.ground(state.structure, x).energy == pytest.approx(state.energy)


def test_a_quench_that_does_not_converge_is_no_state(silver, monkeypatch):
    quencher, state = silver
    monkeypatch.setattr(quencher.surface, "tolerance", lambda *_: 1e-300)
    assert (
        quencher.quench(state.structure, state.x + 0.01 * state.structure.mobile[:, None]) is None
    )


def test_checks_do_not_touch_the_trajectory(silver):
    quencher, state = silver
    ends = []
    for interval in (5, 1000):
        settings = MdOptions(temperature=400, timestep=0.002, t_corr=2, check_every=interval)
        dynamics = Dynamics(quencher.surface.model, mpi.SELF, 0.002, 4096)
        walker = Walker(dynamics, quencher, settings)
        walker.start(
            state,
            dynamics.thermal_frame(state.structure, state.x, 800, np.random.default_rng(1)),
            Bath(400, 1.0),
        )
        walker.run(3000)
        ends.append(walker.frame().v)
    assert (ends[0] == ends[1]).all()


def test_the_thermostat_holds_its_temperature(silver):
    quencher, state = silver
    dynamics = Dynamics(quencher.surface.model, mpi.SELF, 0.002)
    dynamics.start(
        state,
        dynamics.thermal_frame(state.structure, state.x, 800, np.random.default_rng(1)),
        Bath(400, 0.03),
    )
    samples = [
        dynamics.temperatures(dynamics.frame(dynamics.run(20).step)[0]).mean() for _ in range(8000)
    ]
    assert np.mean(samples[50:]) == pytest.approx(400, rel=0.005)  # three standard errors
    assert np.std(samples[50:]) == pytest.approx(400 * np.sqrt(2 / 165), rel=0.03)

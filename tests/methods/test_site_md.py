"""md with no quench, whose events are the hops of single atoms."""

from types import SimpleNamespace

import numpy as np
import pytest
from driving import script

import pyamd
from pyamd.states.sites import Windows

COPPER = """
    units metal
    lattice fcc 3.68
    region box block 0 3 0 3 0 3
    create_box 1 box
    create_atoms 1 box
    group gone id 30
    delete_atoms group gone
    pair_style eam/alloy
    pair_coeff * * Cu_mishin1.eam.alloy Cu
"""
BOND, OPTIONS = 3.68 / 2**0.5, {"timestep": 0.005, "seed": 1}
HOPS = 0.162  # ± 4%, in a ps at 1,200 K: the atoms that took part in 6 ns of md's own events


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        ([0, 1, 0, 1, 0], []),  # failed jumps
        ([0.3, -0.3, 0.35, 0.35], []),  # a lean
        ([0, 0.6, 1, 1, 1], [(3, 1)]),
        ([0.5, 1.1, 1.7], [(2, 1.7)]),  # it never rests
    ],
)
def test_a_hop_must_rest_in_a_new_site(places, expected):
    structure = SimpleNamespace(displacement=lambda start, end: end - start)
    sites = SimpleNamespace(structure=structure, x=np.zeros((1, 3)))
    windows, found = Windows(np.zeros((1, 3)), np.zeros((1, 3))), []
    for number, place in enumerate(places):
        windows.add(sites, np.array([[place, 0.0, 0.0]]))
        for way in windows.close(1.0).vectors:
            sites.x, windows.last = sites.x + way, windows.last - way
            found.append((number, way[0]))
    assert found == expected


def test_a_vacancy_hops_as_often_as_with_quenches_and_goes_on_after_a_stop(tmp_path):
    system, folder = script(tmp_path, COPPER), tmp_path / "run"
    assert len(pyamd.md(system, 1200, folder, quench=False, events=20, **OPTIONS).events) == 20
    run = pyamd.resume(folder, time=1000)
    assert run.summary["time"] == pytest.approx(1000) and not run.summary["warnings"]
    assert run.summary["rate"] == pytest.approx(HOPS, rel=0.3)  # 3 standard errors
    assert run.summary["force_calls"] < 1.01 * run.summary["md_steps"]
    assert (run.events["n_moved"] == 1).all()
    assert run.mechanisms()["distance"][0] == pytest.approx(BOND, rel=0.03)
    course, net = run.evolution(), run.transport().iloc[0]
    assert course["vacancies"].median() == 1 and not course["interstitials"].median()
    assert (
        net["diffusion_low"] < 1.1 * HOPS * BOND**2 / 6
        and net["diffusion_high"] > HOPS * BOND**2 / 6
    )


def test_it_takes_no_superstate(tmp_path):
    system = script(tmp_path, COPPER + "group few id 1:9")
    with pytest.raises(pyamd.InputError, match="no superstate"):
        pyamd.md(system, 1200, tmp_path / "run", quench=False, state_group="few", events=1)


@pytest.mark.long
def test_a_study_of_a_fast_conductor_does_not_quench(tmp_path):
    from validation.conductors import SYSTEM

    run = pyamd.run(SYSTEM, 2000, tmp_path, wall_time=90, seed=1)
    assert run.method == "md" and "--no-quench" in run.summary["choice"]["command"]
    assert run.summary["events"] > 50 and run.conductivity()["conductivity"] > 0

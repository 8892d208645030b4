import pytest
from ase_calculators import Eam, adatom, vacancy
from driving import cli, codes, paths, script, summary
from plain_lammps import INPUTS, POTENTIALS

import pyamd

TOO_HIGH = "pair_style hybrid/scaled {} eam\npair_coeff 1 1 eam Cu_u3.eam"


def taken(run):
    return paths(run).sort_values("taken").iloc[-1]


@pytest.mark.parametrize("scale", [1.3, 0.7])
def test_a_guide_that_is_off_changes_no_rate(tmp_path, scale):
    guide = script(tmp_path, TOO_HIGH.format(scale))
    plain, guided = (
        pyamd.akmc(vacancy(), 600, tmp_path / name, events=30, calculator=Eam(), guide=given)
        for name, given in (("plain", None), ("guided", guide))
    )
    assert taken(guided).barrier == pytest.approx(taken(plain).barrier, abs=1e-4)
    assert taken(guided).prefactor == pytest.approx(taken(plain).prefactor, rel=0.02)
    told = guided.summary["guide"]
    assert told["mean_difference"] == pytest.approx((scale - 1) * 0.6702, abs=2e-3)
    assert told["force_error"] == pytest.approx(0.3) and not codes(guided)
    assert f"{told['mean_difference']:+.3f} eV" in str(guided)


def test_the_lowest_path_is_found_though_the_guide_lacks_it(tmp_path):
    """Pair potentials have no low exchange."""
    guide = script(tmp_path, "pair_style lj/cut 6\npair_coeff * * 0.52 2.5")
    atoms, given = adatom("Pt", 3.92, (4, 4, 4), 2), {"events": 20, "seed": 1, "guide": guide}
    run = pyamd.akmc(atoms, 300, tmp_path / "run", calculator=Eam("Pt_u3.eam"), **given)
    assert taken(run).n_moved == 2 and taken(run).barrier == pytest.approx(0.421, abs=2e-3)
    assert codes(run) == ["guide_lacks_path"]


@pytest.mark.long
def test_a_path_that_only_the_guide_has_is_dropped(tmp_path):
    given = {"events": 20, "seed": 1, "guide": "Pt_u3.eam"}
    atoms = adatom("Pd", 3.89, (4, 4, 4), 2)
    guided = pyamd.akmc(atoms, 100, tmp_path / "a", calculator=Eam("Pd_u3.eam"), **given)
    plain = pyamd.saddle(atoms, None, tmp_path / "b", potential="Pd_u3.eam", max_barrier=1.4)
    for barrier in paths(guided).barrier:
        assert (paths(plain).barrier - barrier).abs().min() < 2e-3
    assert taken(guided).barrier == pytest.approx(plain.summary["barrier"], abs=1e-3)
    assert guided.summary["guide"]["dropped"]


def test_a_guide_with_no_such_state_is_warned_of(tmp_path):
    guide = script(tmp_path, "pair_style lj/cut 6\npair_coeff * * 0.5 3.1")
    atoms = adatom("Cu", 3.615, (4, 4, 4), 2)
    run = pyamd.akmc(atoms, 300, tmp_path / "run", events=3, calculator=Eam(), guide=guide)
    assert codes(run) == ["guide_useless"]


@pytest.mark.long
def test_a_whole_script_guides_on_two_ranks_and_is_stored_once(tmp_path):
    system, folder = INPUTS / "cuni_vacancy.lmp", tmp_path / "run"
    given = ["-T", 800, "--events", 5, "--guide", system, "--seed", 1, "-o", folder]
    done = cli("akmc", system, *given, ranks=2)
    assert done.returncode == 0, done.stderr
    assert abs(summary(folder)["guide"]["largest_difference"]) < 1e-3
    table = (POTENTIALS / "CuNi.eam.alloy").read_bytes()[20_000:21_000]
    assert (folder / "start.zip").read_bytes().count(table) == 1
    assert pyamd.resume(folder, events=8).summary["events"] == 8


def test_a_band_is_guided(tmp_path):
    start = vacancy()
    end = start.copy()
    end.positions[0] = 0
    guide = script(tmp_path, TOO_HIGH.format(1.3))
    run = pyamd.saddle(start, end, tmp_path / "run", calculator=Eam(), guide=guide)
    assert run.summary["barrier"] == pytest.approx(0.67016, abs=1e-4)
    assert run.summary["guide"]["mean_difference"] == pytest.approx(0.201, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("guide", "calls"), [(None, 15_000), ("CuTa.eam.alloy", 3000)])
def test_a_hundred_hops_with_snap(tmp_path, guide, calls):
    system = INPUTS / "ta_snap_vacancy.lmp"
    move = "region m sphere 2.5 2.5 2.5 0.1\ngroup m region m\ndisplace_atoms m move -.5 -.5 -.5"
    end = script(tmp_path, system.read_text() + move)
    band = pyamd.saddle(system, end, tmp_path / "band").summary
    run = pyamd.akmc(system, 1000, tmp_path / "run", events=100, seed=2, guide=guide)
    assert run.summary["force_calls"] <= calls
    assert taken(run).barrier == pytest.approx(band["barrier"], abs=5e-3)
    assert taken(run).prefactor == pytest.approx(band["prefactor"], rel=0.25)

import math
import signal

import numpy as np
import pytest
from driving import AG, VACANCY, cli, codes, launch, relaxed, script, summary, wait_for
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_lammps import INPUTS

import pyamd
from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.current_state import CurrentState
from pyamd.catalogue.order import is_ordered
from pyamd.catalogue.rate_table import RateTable
from pyamd.catalogue.searches import Searcher
from pyamd.catalogue.service import CatalogueService
from pyamd.common import moves
from pyamd.common.options import SystemOptions
from pyamd.common.parameters import BATCH
from pyamd.common.structure import State
from pyamd.engine import mpi
from pyamd.engine.pool import Pool
from pyamd.engine.surface import Surface
from pyamd.kinetics.selection import Selection
from pyamd.methods import move_log
from pyamd.methods.akmc.progress import AkmcProgress
from pyamd.systems.reading import read_model

HYDROGEN, ALLOY = INPUTS / "ni_hydrogen.lmp", INPUTS / "cuni_vacancy.lmp"
KT = 8.617343e-5


@pytest.fixture(scope="module")
def silver(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(move_log, "MOVES_OVER_FRAMES", 2)
        return pyamd.akmc(
            AG, 400, tmp_path_factory.mktemp("silver"), harmonic=True, events=900, seed=1
        )


def test_an_adatom_has_its_harmonic_rate_and_says_that_it_is_harmonic(silver):
    found = silver.summary
    assert found["rate"] == pytest.approx(1.65e-5, rel=0.1)  # the count is good to 3.3%
    assert found["rate_low"] < 1.65e-5 < found["rate_high"] < 1.3 * found["rate"]
    assert found["harmonic"] and "harmonic rate" in str(silver).splitlines()[3]
    assert codes(silver) == [] and 0 < found["unseen_barrier"] < 0.478
    others = found["force_calls"] - found["md_steps"]
    assert BATCH.step_cost * found["md_steps"] < 0.3 * others + 1e4
    ways = np.sign(silver.events[["dx", "dy"]]).value_counts()
    assert len(ways) == 4 and ways.min() > 175
    assert np.ptp(silver.events["energy"]) < 1e-3 and silver.events["to_state"].max() == 17
    assert silver.mechanisms()["barrier"].tolist() == pytest.approx([0.478], abs=1e-3)
    assert "Kinetic Monte Carlo" in pyamd.report(silver).read_text()


def test_any_state_is_put_together_from_moves_and_is_a_minimum(silver):
    frames = (silver.path / "states.extxyz").read_text().count("Lattice")
    assert 3 < frames < 90
    quencher, first = relaxed(AG)
    for event in (1, 2, 450, 899, 900):
        atoms = silver.state(event)
        rest = quencher.quench(first.structure, atoms.positions)
        assert np.abs(rest.x - atoms.positions).max() < 0.01
        assert rest.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-3)
        way = silver.events[["dx", "dy", "dz"]][:event].sum().to_numpy()
        assert atoms.positions[-1] - first.x[-1] == pytest.approx(way, abs=0.1)
    with pytest.raises(pyamd.InputError, match="no state after event 901"):
        silver.state(901)


def test_a_catalogue_serves_another_temperature_and_cell_but_no_other_potential(silver, tmp_path):
    larger = script(tmp_path, AG.read_text().replace("0 3 0 3", "0 4 0 5"))
    run = pyamd.akmc(larger, 300, tmp_path / "a", harmonic=True, events=3, seed=1, catalogue=silver)
    assert run.summary["saddle_searches"] < 15 < silver.summary["saddle_searches"]
    assert run.events["barrier"].tolist() == pytest.approx([0.478] * 3, abs=4e-3)
    other = script(tmp_path, AG.read_text().replace("Ag_u3", "Au_u3"))
    with pytest.raises(pyamd.InputError, match="another potential"):
        pyamd.akmc(other, 300, tmp_path / "b", harmonic=True, events=1, catalogue=silver)


@pytest.mark.long
def test_hydrogen_passes_its_tetrahedral_site_within_one_event(tmp_path):
    run = pyamd.akmc(HYDROGEN, 400, tmp_path, harmonic=True, events=400, seed=1)
    k = run.events["prefactor"][0] * math.exp(-0.466 / (KT * 400))
    # Of eight ways in, a quarter come back.
    assert run.summary["rate"] == pytest.approx(6 * k, rel=0.16)
    assert run.summary["hops"] / 400 == pytest.approx(8 / 3, rel=0.1)
    jumps = np.linalg.norm(run.events[["dx", "dy", "dz"]], axis=1)
    assert (np.abs(jumps - 3.52 / math.sqrt(2)) > 0.01).sum() <= 1, (
        jumps
    )  # two may fall within 2 ps


def test_a_silicon_vacancy_finds_its_true_minimum_over_a_ridge_that_is_hardly_there(tmp_path):
    """It has a shallow state on the way down, which by chance may last and be an event."""
    run = pyamd.akmc(INPUTS / "si_vacancy.lmp", 300, tmp_path, harmonic=True, events=6, seed=1)
    is_down = run.events["energy"] < run.state(0).get_potential_energy() - 1.6
    assert is_down[1:].all()
    hops = run.events["barrier"][is_down][1:]
    assert len(hops) >= 4 and hops.to_numpy() == pytest.approx(0.510, abs=5e-3)


def test_an_alloy_on_two_ranks_has_the_whole_cell_s_energies_and_barriers(tmp_path):
    done = cli(
        "akmc",
        ALLOY,
        *"-T 800 --var n=4 --events 6 --harmonic --seed 1 -o".split(),
        tmp_path,
        ranks=2,
    )
    assert done.returncode == 0, done.stderr
    run, (quencher, first) = pyamd.load(tmp_path), relaxed(ALLOY, var=("n=4",))
    rest = quencher.quench(first.structure, run.state(6).positions)
    assert rest.energy == pytest.approx(run.events["energy"][5], abs=1e-4)
    options = {"var": "n=4", "neb": "serial"}
    whole = pyamd.saddle(ALLOY, run.state(1), tmp_path / "saddle", **options).summary
    assert run.events["barrier"][0] == pytest.approx(whole["barrier"], abs=1e-3)
    assert run.events["prefactor"][0] == pytest.approx(whole["prefactor"], rel=0.2)


def test_hot_md_finds_what_the_searches_missed_and_the_walk_goes_back(tmp_path, monkeypatch):
    """Without the hop, the adatom would wait 4,000 times longer for each exchange."""
    adopt = Searcher._adopt

    def blind(self, volume, saddles, *more, **options):
        high = [each for each in saddles if each and each.barrier > 0.6]
        return adopt(self, volume, high, *more, **options) or True

    monkeypatch.setattr(Searcher, "_adopt", blind)
    options = {"events": 150, "seed": 1, "t_high": 900, "timestep": "5fs"}
    run = pyamd.akmc(AG, 500, tmp_path, harmonic=True, **options)
    paths = run.table("paths")
    assert paths["barrier"][paths["from_hot_md"] == 1].min() == pytest.approx(0.478, abs=2e-3)
    assert run.summary["rewinds"] and not codes(run) and run.events["barrier"].max() < 0.5
    assert run.summary["rate"] == pytest.approx(4 * 4.36 * math.exp(-0.478 / (KT * 500)), rel=0.25)
    way = run.events[["dx", "dy", "dz"]].sum().to_numpy()
    assert run.state(150).positions[-1] - run.state(0).positions[-1] == pytest.approx(way, abs=0.1)


@pytest.mark.parametrize("is_mended", [True, False])
def test_a_bound_that_was_too_low_sends_the_walk_back(tmp_path, monkeypatch, is_mended):
    """Thinning draws from bounds that are far below the rates: until it goes back, or for good."""
    bound, go_back, rewinds = RateTable._bound, AkmcProgress.go_back, []

    def low(self, template):
        is_low = template.highest_prefactor and not (is_mended and rewinds)
        return bound(self, template) * (1e-3 if is_low else 1)

    monkeypatch.setattr(RateTable, "_bound", low)
    monkeypatch.setattr(AkmcProgress, "go_back", lambda *given: rewinds.append(go_back(*given)))
    monkeypatch.setattr(Selection, "tighten_bounds", lambda _: None)
    monkeypatch.setattr(Selection, "outlasts_searches", lambda _: False)
    found = pyamd.akmc(AG, 500, tmp_path, harmonic=True, events=100, seed=1, wall_time=30).summary
    exact = 4 * 4.36 * math.exp(-0.478 / (KT * 500))
    assert rewinds and found["events"] == 100 and found["rate_low"] < exact < found["rate_high"]
    assert (found["rate_high"] < 2 * found["rate_low"]) == is_mended


@pytest.mark.parametrize("harmonic", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_well_with_a_flat_floor_is_left_at_a_rate_and_not_at_a_bound(tmp_path, harmonic):
    """Its guest rests on a hump. The trial's reference for it is 1.12e-7."""
    system = INPUTS.parent / "tests" / "physics" / "flat_well.lmp"
    run = pyamd.akmc(
        system, 0.0197412, tmp_path, harmonic=harmonic, events=100, timestep=0.01, seed=1
    )
    assert run.events["prefactor"].notna().all() and 0.5e-7 < run.summary["rate"] < 1.7e-7


def test_an_end_on_a_shoulder_falls_back_at_once():
    quencher, state = relaxed(INPUTS.parent / "tests" / "physics" / "shoulder.lmp")
    service = CatalogueService.on_one_rank(quencher.surface, 0.04235, 1)
    exits = service.exits(state)
    list(exits.searcher.explore())
    shoulder = next(
        each
        for each in exits.candidates(0.77)
        if exits.refiner.work_out(each) and each.barrier - each.refined.energy_change < 1e-3
    )
    exits.refiner.take(shoulder)
    assert exits.current.energy > state.energy + 0.7 and exits.table.settled_rate() > 0.01


def test_desorption_gets_no_prefactor_from_the_room_of_a_free_atom(tmp_path):
    """The guest is bound by 29 kT. Unbounded, its plateau gives a prefactor of 60,000."""
    from validation.trial import cases

    case = cases.generate(2512, 17)
    system = script(tmp_path, case.script(1))
    options = {"events": 300, "timestep": 0.01, "seed": case.seed}
    paths = pyamd.akmc(system, case.temperature, tmp_path / "run", harmonic=True, **options).table(
        "paths"
    )
    away = paths[paths["barrier"] > 0.5]
    assert len(away) and not away["taken"].any() and paths["prefactor"].max() < 100


def test_a_desorption_is_left_out_and_the_walk_goes_on(tmp_path):
    system = INPUTS.parent / "tests" / "physics" / "lid.lmp"
    run = pyamd.akmc(system, 0.35, tmp_path, events=100, harmonic=True, seed=1, wall_time=30)
    assert len(run.events) == 100 and run.events["dz"].max() < 0.1
    assert run.summary["desorption_barrier"] == pytest.approx(3.135, abs=0.01)


def test_low_barriers_are_named_with_the_method_that_suits_them(tmp_path):
    run = pyamd.akmc(INPUTS / "lj111.lmp", 0.1, tmp_path, harmonic=True, events=3, seed=1)
    assert "not_harmonic" in codes(run) and "md or parrep" in str(run).replace("\n ", "")


def test_a_killed_run_resumes_with_its_catalogue_whole(tmp_path):
    words = "-T 400 --events 1000000 --harmonic --seed 1 -o".split()
    process = launch("akmc", AG, *words, tmp_path, hasty=True)
    wait_for(
        lambda: (tmp_path / "summary.json").exists() and summary(tmp_path)["events"] > 50, process
    )
    process.send_signal(signal.SIGKILL)
    process.communicate()
    before = pyamd.load(tmp_path)
    saved, count = before.events, before.summary["events"]
    run = pyamd.resume(tmp_path, events=count + 200)
    assert run.events[:count].equals(saved) and run.events["time"].is_monotonic_increasing
    assert run.summary["environments"] <= before.summary["environments"] + 2
    assert run.table("paths")["taken"].sum() == run.summary["hops"]
    way = run.events[["dx", "dy", "dz"]].sum().to_numpy()
    last = run.state(len(run.events)).positions[-1] - run.state(0).positions[-1]
    assert last == pytest.approx(way, abs=0.1)


def test_bad_input_names_the_cause(tmp_path):
    crystal = script(
        tmp_path, VACANCY.format(cells=3).replace("id 1", "empty") + "group frozen id 2:108"
    )
    with pytest.raises(pyamd.InputError, match="--t-high must not be below"):
        pyamd.akmc(AG, 400, tmp_path / "a", events=1, t_high=300)
    with pytest.raises(pyamd.InputError, match="holds no run"):
        pyamd.akmc(AG, 400, tmp_path / "a", events=1, catalogue=tmp_path)
    with pytest.raises(pyamd.InputError, match="no --final"):
        pyamd.saddle(AG, AG, tmp_path / "a", max_barrier=1)
    with pytest.raises(pyamd.PyamdError, match="no way out"):
        pyamd.akmc(crystal, 400, tmp_path / "a", events=1)


@settings(max_examples=60, derandomize=True, database=None)
@given(
    st.dictionaries(
        st.integers(0, 5_000_000),
        st.lists(st.integers(-(10**8), 10**8), min_size=3, max_size=3),
        min_size=1,
    )
)
def test_any_move_is_read_as_it_was_written(move):
    atoms = np.array(sorted(move))
    steps = np.array([move[atom] for atom in atoms])
    _, found, found_steps = moves.parse(moves.line_of(1, 2, atoms, steps))
    assert np.array_equal(found, atoms) and np.array_equal(found_steps, steps)


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ("set group all type/ratio 2 0.5 1", False),
        ("set group all type/ratio 2 0.05 1", False),
        ("set atom 9*10 type 2", True),  # which may be the defect itself
        (
            'variable l10 atom "(id%4==1)||(id%4==2)"\ngroup b variable l10\nset group b type 2',
            True,
        ),
    ],
)
def test_no_closed_set_is_sought_in_a_random_alloy(tmp_path, second, expected):
    text = VACANCY.format(cells=4).replace("create_box 1", "create_box 2")
    text = text.replace("Cu_mishin1.eam.alloy Cu", "CuNi.eam.alloy Cu Ni") + second
    model = read_model(script(tmp_path, text), SystemOptions())
    state = State(model.structure, model.x.copy(), 0.0)
    current = CurrentState(Surface(model, mpi.SELF), state, Catalogue(), Pool(mpi.SELF))
    assert is_ordered(current.structure, current.surroundings) == expected


VANADIUM = """
    units metal
    lattice bcc 3.03
    region box block 0 5 0 5 0 5
    create_box 1 box
    create_atoms 1 box
    group gone id 100
    delete_atoms group gone
    pair_style eam/fs
    pair_coeff * * VFe_mm.eam.fs V
"""


def test_a_harmonic_prefactor_far_from_any_vibration_is_named(tmp_path):
    system = script(tmp_path, VANADIUM)
    run = pyamd.akmc(system, 900, tmp_path / "run", harmonic=True, events=20, seed=1)
    (warning,) = run.summary["warnings"]
    assert warning["code"] == "not_harmonic" and "prefactors" in warning["message"]


@pytest.mark.long
def test_sampling_mends_a_prefactor_far_from_any_vibration(tmp_path):
    """hyper gives 4.8e7 /s, and harmonic theory 5,000 times less."""
    true = pyamd.akmc(script(tmp_path, VANADIUM), 900, tmp_path / "run", events=40, seed=1).summary
    assert true["rate_low"] < 4.8e-5 < true["rate_high"] < 4 * true["rate_low"]
    assert not true["warnings"]

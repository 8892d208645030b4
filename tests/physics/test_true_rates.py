"""akmc's rates where harmonic theory fails, against references that share no code with pyamd."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from driving import AG, AG_HOP, cli, codes, moved, relaxed, script, summary
from plain_lammps import INPUTS

import pyamd
from pyamd.catalogue.service import CatalogueService
from pyamd.catalogue.templates import BarrierRange, Template
from pyamd.common.structure import lengths
from pyamd.engine import mpi
from pyamd.engine.batch import Batch
from pyamd.engine.dynamics import Bath, Dynamics, Planes
from pyamd.methods.akmc.true_rates import Place, Sampling, SamplingWork, TrueRates
from pyamd.rates.passage import Measurement, Sampler
from pyamd.rates.umbrella import Ascent, Umbrella
from validation import vacancies
from validation.trial import cases, mixtures, systems
from validation.trial.reference import Landscape

TOY = {"timestep": 0.01, "seed": 1}


def test_a_flat_well_gets_its_true_rate_in_the_clock_and_in_every_d(tmp_path):
    case = cases.generate(2024, 19)
    system, true = script(tmp_path, case.script(1)), 9.83e-7  # ± 0.9%: 16 of the case's references
    assert case.rates[0].events == pytest.approx(true, rel=3 * case.rates[0].error)
    run = pyamd.akmc(system, case.temperature, tmp_path / "run", events=200, **TOY)
    found, path = run.summary, run.table("paths").query("taken > 100").iloc[0]
    assert path["factor"] > 2.5 and path["factor_error"] < 0.1 and not codes(run)
    assert found["rate_low"] < true < found["rate_high"] < 1.6 * found["rate_low"]
    assert found["rate"] == pytest.approx(200 / run.events["time"].iloc[-1], rel=0.01)
    waits = np.diff(run.events["time"], prepend=0.0)
    assert waits[:20].mean() * true == pytest.approx(1, rel=0.75)  # from its start
    net = run.transport().iloc[0]
    exact = true * case.host.hop**2 / (2 * net["dimensions"])
    assert net["diffusion"] == pytest.approx(exact, rel=0.3)


def test_a_path_and_its_reverse_give_the_sites_their_weights_in_equilibrium(tmp_path):
    """A guest in fcc. Its octahedral site is so flat that harmonic weights are far off."""
    host = systems.close_packed_bulk(False)
    guest = systems.Guest(1.0, (1.0, 0.62, 1.5), (1.0, 0.62, 1.5))
    landscape = Landscape(host, guest)
    kt = min(landscape.faces[0].barriers) / 7
    system = script(tmp_path, systems.script(host, [guest], [host.sites[0]]))
    paths = pyamd.akmc(system, kt, tmp_path / "run", events=200, **TOY).table("paths")
    paths = paths.query("taken > 50").sort_values("images")
    back, forth = paths["factor"] * paths["prefactor"] * np.exp(-paths["barrier"] / kt)
    weights = landscape.rates(kt, 1).weights
    assert forth / back == pytest.approx(weights[-1] / weights[0], rel=0.35)  # 3 standard errors
    assert paths["factor"].iloc[1] > 3 * paths["factor"].iloc[0]


def test_unlike_sites_that_meet_on_a_ledge_each_get_their_factor(tmp_path):
    """A guest in L1₀ turns a corner on its tetrahedral site. Both octahedral wells are flat."""
    mixture, kt = mixtures.compound(np.random.default_rng(0)), 0.856
    mixture.masses[2] = 1.6601
    mixture.pairs = {(0, 2): (0.5174, 0.65378, 1.5), (1, 2): (0.5907, 0.65378, 1.5)}
    run = pyamd.akmc(script(tmp_path, mixture.script()), kt, tmp_path / "run", events=200, **TOY)
    # Direct dynamics, by mixture.diffusion, gives (7.0 ± 0.3)e-4.
    assert run.transport()["diffusion"][0] == pytest.approx(7.0e-4, rel=0.25)


def test_long_jumps_add_to_d(tmp_path):
    """A light guest loses so little energy in a hop that it often makes two."""
    host = systems.square_surface(False)
    types = np.append(host.types, 1)
    parts = np.vstack([host.x, host.sites[0] + (0, 0, 0.2)]), types, types > 0, host.box
    mixture = mixtures.Mixture("", *parts, [1.0, 0.1], {(0, 1): (1.0, 1.1, 2.09)}, [1], 0.1)
    (*_, direct), (*_, error) = mixture.diffusion(0.13, 1, pairs=5e8)[1]
    run = pyamd.akmc(script(tmp_path, mixture.script()), 0.13, tmp_path / "run", events=150, **TOY)
    net, plain = run.transport().iloc[0], run.summary["rate"] * 1.1**2 / 4
    doubt = math.hypot(net["model_error"], error / direct)
    assert abs(math.log(net["diffusion"] / direct)) < 3 * doubt < 0.45
    assert net["diffusion"] > 1.25 * plain
    assert (np.linalg.norm(run.events[["dx", "dy"]], axis=1) > 2).sum() > 5


def test_two_ranks_share_the_sampling(tmp_path):
    done = cli("akmc", AG, *"-T 400 --events 60 --seed 1 -o".split(), tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    found = summary(tmp_path)
    assert found["rate_low"] < 1.5e-5 < found["rate_high"] and found["sampled_share"] == 1


@pytest.mark.long
def test_a_large_cell_is_sampled_in_the_region_of_its_event(tmp_path):
    """Its harmonic rate is 3.6e9 /s, and hyper's is (1.74 ± 0.21)e9 in 249 atoms."""
    run = pyamd.akmc(INPUTS / "fe_vacancy.lmp", 600, tmp_path, events=50, seed=1)
    assert run.summary["rate_low"] < 1.74e-3 < run.summary["rate_high"] < 3.6e-3


@pytest.mark.long
def test_a_vacancy_in_hcp_has_the_anisotropy_of_direct_md(tmp_path):
    """Its basal jump passes a ledge, and its other saddle is so flat that it has no one place."""
    system, plane, axis = script(tmp_path, vacancies.script("Zr")), *vacancies.DIRECT_MD["Zr"]
    net = pyamd.akmc(system, 1100, tmp_path / "run", events=300, seed=1).transport().iloc[0]
    assert [net["xx"], net["zz"]] == pytest.approx([plane[0], axis[0]], rel=0.3)


def test_a_free_body_has_the_rate_of_direct_md(tmp_path):
    """An adatom on a free cluster, whose hops md can reach."""
    text = """
        units lj
        boundary f f f
        region box block -6 6 -6 6 -6 6
        create_box 1 box
        mass 1 1
        pair_style lj/cut 3.5
        pair_coeff 1 1 1 1
    """
    golden = (1 + 5**0.5) / 2
    corners = [
        np.roll([0, a, b * golden], k) * 0.57 for a in (-1, 1) for b in (-1, 1) for k in range(3)
    ]
    for x in ([0, 0, 0], *corners, [1, 1, 1]):
        text += "create_atoms 1 single {} {} {} units box\n".format(*x)
    system = script(tmp_path, text)
    walk = pyamd.akmc(system, 0.11, tmp_path / "walk", events=200, **TOY).summary
    plain = pyamd.md(system, 0.11, tmp_path / "md", events=100, **TOY).summary
    assert walk["sampled_share"] > 0.9 and walk["rate"] == pytest.approx(plain["rate"], rel=0.35)


def test_an_outlying_place_does_not_end_the_sampling_of_an_alloy():
    """A sharper sample of it would only widen the scatter of the places."""
    known = [Measurement(0.0, 0.005), Measurement(0.05, 0.005), Measurement(0.5, 0.15)]
    template = Template(0, *[None] * 4, 0.7, measurements=known, spans={0: BarrierRange(0.7, 0.9)})
    model = SimpleNamespace(replica_cost=1.0)
    service = SimpleNamespace(surface=SimpleNamespace(model=model), pool=mpi.SELF, kt=0.07)
    rates = TrueRates(service, None, SamplingWork(places={0: Place(None, 0, None)}))
    rates._samplings[0] = Sampling(SimpleNamespace(steps=20_000), {0: known[-1]})
    assert not rates._round(template, rates._samplings[0])[0]
    assert rates.next_rounds([template], may_wait=False)[0] > 0


def test_a_window_that_has_slipped_into_another_well_is_told():
    """On fcc(100), an exchange puts the adatom into a deep well right on the plane of its hop."""
    quencher, state = relaxed(AG)
    move = moved(quencher, state, {-1: AG_HOP})[1]
    saddle = CatalogueService.on_one_rank(quencher.surface, 0.04, 1).by_band(state, move)
    normal = np.zeros(state.x.shape)
    normal[-1] = AG_HOP / np.linalg.norm(AG_HOP)
    planes = Planes(normal[None], np.array([np.vdot(normal, saddle.x)]))
    batch = Batch(Dynamics(quencher.surface.model, mpi.SELF, 0.005), quencher.surface)
    ascent = Ascent(state, np.array([state.x, saddle.x]), saddle.barrier, planes)
    umbrella = Umbrella(batch, ascent, Bath(400, 0.2), 100)
    umbrella.sweep(np.random.default_rng(1))
    assert abs(umbrella.depth_reached()) < 0.01
    under = np.argmin(
        lengths(state.structure.shortest(state.x - state.x[-1] - AG_HOP * [1, 0, 0]))[:-1]
    )
    way = state.structure.shortest(state.x[under] - state.x[-1])
    umbrella._latest[0] = moved(quencher, state, {-1: way, under: way * [1, 1, -1]})[0].x
    assert umbrella.depth_reached() == pytest.approx(saddle.barrier, abs=0.05)


@pytest.mark.parametrize(("slips", "kept"), [([False] * 11 + [True], 1), ([True, True], 0)])
def test_one_slip_in_a_long_sampling_does_not_cost_its_measurement(slips, kept):
    sampler, old = Sampler.__new__(Sampler), Measurement(10.0, 0.01)
    sampler._slips, sampler.measurements = slips, lambda: [Measurement(10.1, 0.005)]
    sampler.passage = SimpleNamespace(sides=[SimpleNamespace(template=0)])
    template = Template(0, *[None] * 4, 0.8, measurements=[old])
    catalogue = SimpleNamespace(templates=lambda: [template])
    service = SimpleNamespace(surface=SimpleNamespace(model=None), pool=None, catalogue=catalogue)
    assert TrueRates(service, None, SamplingWork())._enter(Sampling(sampler, {0: old})) == kept
    assert len(template.measurements) == kept and old not in template.measurements

"""Environments, templates and local prefactors, against geometry and whole-cell calculations."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from driving import AG, VACANCY, hop_into_vacancy, moved, relaxed, script
from plain_lammps import INPUTS
from scipy.spatial.transform import Rotation

import pyamd
from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.current_state import CurrentState
from pyamd.catalogue.service import CatalogueService
from pyamd.common.options import SystemOptions
from pyamd.common.structure import Move
from pyamd.engine import mpi
from pyamd.engine.pool import Pool
from pyamd.engine.surroundings import Surroundings
from pyamd.saddles.band_search import BandSearch
from pyamd.saddles.hessian import Hessian
from pyamd.systems.reading import read_model

# From constrained scans in stock LAMMPS.
CUNI = [
    0.7518,
    0.7682,
    0.7788,
    0.8158,
    0.8260,
    0.8450,
    0.8604,
    0.8624,
    0.9415,
    0.9548,
    0.9634,
    0.9919,
]


@pytest.mark.parametrize("seed", range(4))
def test_a_shape_is_known_under_any_turn_mirror_order_and_strain_and_off_any_lattice(seed):
    random = np.random.default_rng(seed)
    model = read_model(INPUTS / "cu_particle.lmp", SystemOptions(fast=False))
    structure, order = model.structure, random.permutation(len(model.x))
    x = model.x + random.normal(0, 0.35 * (seed % 2), model.x.shape)
    turn = Rotation.random(random_state=seed).as_matrix() * (-1) ** (seed // 2)
    first = Surroundings(structure, x, 4.6, 0.3)
    count = first.classify(np.arange(len(x)))
    second = Surroundings(structure, np.ascontiguousarray(1.005 * x[order] @ turn), 4.6, 0.3)
    for number in range(count):
        second.add_shape(first.shape(number)[0], 1)
    assert second.classify(np.arange(len(x))) == count and (count > 150) == seed % 2
    for atom in range(0, len(x), 9):
        inner = first.shape(second.shapes[atom])[0][:9] @ second.rotations[atom]
        misses = np.linalg.norm(second.x - second.x[atom] - inner[:, None], axis=2).min(1)
        assert misses.max() < 0.3


def test_the_symmetries_and_shells_around_a_vacancy_in_a_tilted_cell(tmp_path):
    text = VACANCY.format(cells=4).replace("block 0 4 0 4 0 4", "prism 0 4 0 4 0 4 1 -1 2")
    model = read_model(script(tmp_path, text), SystemOptions(fast=False))
    around = Surroundings(model.structure, model.x.copy(), 4.6, 0.3)
    shapes = range(around.classify(np.arange(len(model.x))))
    found = {(int((around.shapes == k).sum()), len(around.shape(k)[1])) for k in shapes}
    assert found == {(12, 4), (6, 8), (24, 2), (255 - 42, 48)}


@pytest.mark.parametrize("name", ["cuni_vacancy", "ni_hydrogen", "ag100"])
def test_the_eam_hessian_is_that_of_the_forces(name):
    quencher, state = relaxed(INPUTS / f"{name}.lmp")
    x = state.x + np.random.default_rng(1).normal(0, 0.05, state.x.shape) * state.structure.free
    surface, atoms = quencher.surface, np.arange(len(x))[-25:]
    by_tables = Hessian(surface, x, atoms).matrix
    surface.eam_hessian = lambda *_: None
    by_forces = Hessian(surface, x, atoms, central=True).matrix
    misses = np.abs(by_tables - by_forces)
    # A few pairs lie on a knot or the end of the table, which only the differences feel.
    assert np.quantile(misses, 0.99) < 0.02 and misses.mean() < 2e-3 < np.abs(by_forces).mean() / 20


@pytest.mark.long
def test_a_dumbbell_s_flat_saddle_on_a_cutoff_is_found_and_has_the_prefactor_of_md(tmp_path):
    """MD leaves this state at 0.0065 /ps at 100 K, which is a prefactor of 1.0 ± 0.4 /ps."""
    system = INPUTS / "cuni_dumbbell.lmp"
    run = pyamd.akmc(system, 100, tmp_path, harmonic=True, events=2, seed=1)
    assert run.events["barrier"][1] == pytest.approx(0.0436, abs=5e-4)
    assert 0.7 < run.events["prefactor"][1] < 2.2
    quencher, first = relaxed(system)
    start, end = (quencher.settle(first.structure, run.state(n).positions) for n in (1, 2))
    saddle = BandSearch(quencher.surface, print, 0).find(start, Move.between(start, end.x))
    assert saddle.barrier == pytest.approx(0.0436, abs=5e-4)


def ways_out(system, folder, **options):
    return pyamd.saddle(system, output=folder, **options).table("paths")


def test_all_twelve_jumps_in_an_alloy(tmp_path):
    paths = ways_out(INPUTS / "cuni_vacancy.lmp", tmp_path)
    assert paths["barrier"].tolist() == pytest.approx(CUNI, abs=1e-3)
    assert paths["prefactor"].between(5, 13).all() and paths["atom"].is_unique


@pytest.mark.parametrize(
    ("name", "barriers", "images", "prefactor"),
    [
        ("ag100", [0.4780, 0.8362], [4, 4], 4.36),
        ("cu100", [0.5063, 0.7909], [4, 4], 7.74),
        ("lj001", [1.4727], [4], 2.672),
        ("ni_hydrogen", [0.466], [8], None),
        pytest.param("fe_vacancy", [0.629], [8], None, marks=pytest.mark.long),
        pytest.param("fe_interstitial", [0.308], [8], None, marks=pytest.mark.long),
    ],
)
def test_the_lowest_ways_out(tmp_path, name, barriers, images, prefactor):
    paths = ways_out(INPUTS / f"{name}.lmp", tmp_path).head(len(barriers))
    assert paths["barrier"].tolist() == pytest.approx(barriers, abs=2e-3)
    assert paths["images"].tolist() == images
    assert prefactor is None or paths["prefactor"][0] == pytest.approx(prefactor, rel=0.06)
    assert "lowest barrier" in pyamd.report(tmp_path).read_text()


def opened(system):
    quencher, state = relaxed(system)
    exits = CatalogueService.on_one_rank(quencher.surface, 0.05, 1).exits(state)
    list(exits.searcher.explore())
    return exits.searcher, exits.refiner


def test_variants_of_a_heptamers_low_ways_lead_to_the_higher_ones():
    """eOn lists 1.1965 eV, where five atoms slide one way and two another."""
    searcher, refiner = opened(Path(__file__).with_name("pt_heptamer.lmp"))
    searcher.search_variants(len(refiner.current.x) - 1, 60, 1.5)
    barriers = [each.lowest_barrier for each in refiner.current.catalogue.templates()]
    assert np.unique(np.round(barriers, 3))[:4] == pytest.approx(
        [0.601, 0.987, 1.196, 1.481], abs=0.02
    )


def lowest(refiner):
    table = refiner.table
    refiner.find_barriers([each for atom in np.flatnonzero(table.rates) for each in table.of(atom)])
    candidate = min(table.known(), key=lambda each: each.refined.barrier)
    refiner.find_prefactor(candidate)
    refiner.find_end(candidate)
    return candidate


def test_the_way_back_has_the_same_saddle_and_needs_no_force_call():
    refiner = opened(INPUTS / "cuni_vacancy.lmp")[1]
    forward, current = lowest(refiner), refiner.current
    start, there = current.x.copy(), replace(forward.refined)
    refiner.take(forward)
    calls, (back,) = current.pool.force_calls, refiner.table.known()
    assert back.atom == forward.atom and there.energy_change > 0.01
    assert back.refined.barrier == pytest.approx(there.barrier - there.energy_change, abs=1e-9)
    refiner.find_prefactor(back)
    refiner.find_end(back)
    assert current.pool.force_calls == calls
    # The ratio of the prefactors is that of the two minima's whole determinants.
    matrices = [Hessian(current.surface, x, np.arange(len(x))).matrix for x in (current.x, start)]
    ratio = np.sqrt(np.divide(*np.linalg.eigvalsh(matrices)[:, 3:]).prod())
    assert back.refined.prefactor / there.prefactor == pytest.approx(ratio, rel=0.06)
    refiner.take(back)
    assert np.abs(current.x - start).max() < 0.003


def test_a_template_that_is_wrong_here_is_dropped_and_searched_afresh():
    searcher, refiner = opened(AG)
    hop = min(refiner.current.catalogue.templates(), key=lambda each: each.lowest_barrier)
    hop.saddle.vectors[:] *= 0.02  # it now leads to the minimum itself
    refiner.current.catalogue.forget_rates()
    refiner.table.reset(np.arange(91))
    searches = searcher.catalogue.searches
    assert lowest(refiner).refined.barrier == pytest.approx(0.478, abs=1e-3)
    assert searcher.catalogue.searches > searches


def test_the_other_methods_get_a_saddle_from_a_template_and_a_band_where_there_is_none():
    quencher, state = relaxed(INPUTS / "cuni_vacancy.lmp")
    service = CatalogueService.on_one_rank(quencher.surface, 0.05, 1)
    ways = state.structure.shortest(7.14 - state.x)
    found = []
    for atom in np.argsort(np.linalg.norm(ways, axis=1))[:12]:
        end, move = moved(quencher, state, {atom: ways[atom]})
        found.append(saddle := service.saddle(state, move, trace=len(found) == 5))
        assert np.abs(saddle.end - end.x).max() < 0.03
    assert sorted(each.barrier for each in found) == pytest.approx(CUNI, abs=1e-3)
    assert sum(each.spectrum.atoms > 0 for each in found) == 2  # one band for each element
    assert max(rise for _, rise in found[5].path) == pytest.approx(found[5].barrier, abs=2e-3)
    by_band = BandSearch(quencher.surface, print, 60).find(state, Move.between(state, found[5].end))
    assert np.vdot(by_band.spectrum.crossing, found[5].spectrum.crossing) > 0.99


@pytest.mark.long
def test_a_patch_with_its_far_field_gives_the_whole_cell_s_barrier(tmp_path):
    system = script(tmp_path, VACANCY.format(cells=11))
    refiner = opened(system)[1]
    quencher, state = relaxed(system)
    half = {atom: way / 2 for atom, way in hop_into_vacancy(state).items()}
    (atom, way), x = *half.items(), state.x.copy()
    x[atom] += way
    across = np.zeros_like(x)
    across[atom] = way / np.linalg.norm(way)
    across -= across.mean(0)
    whole = quencher.surface.minimise(x, across=across / np.linalg.norm(across))[1] - state.energy
    refined = lowest(refiner).refined
    assert refiner.current.is_divided
    assert refined.barrier == pytest.approx(whole, abs=3e-3)  # the volume alone is 9 meV high


@pytest.mark.parametrize("cells", [11, 16])
def test_a_dumbbell_leaves_no_strain_behind_in_a_large_cell(tmp_path, cells):
    """Turned, it has the same energy. In a frozen shell that would seem 12 meV higher."""
    text = (INPUTS / "fe_interstitial.lmp").read_text().replace("0 6", f"0 {cells}")
    quencher, state = relaxed(script(tmp_path, text))
    energy, centre = state.energy, state.x[-2:].mean(0)
    current = CurrentState(quencher.surface, state, Catalogue(), Pool(mpi.SELF))
    volume = current.volume(centre)
    x = volume.home.x.copy()
    x[-2:] = centre + (x[-2:] - centre)[:, [0, 2, 1]]
    end = quencher.settle(volume.structure, x)
    assert current.is_divided and end.energy - volume.home.energy > 8e-3
    current.hop(volume.move_to(end.x), end.energy - volume.home.energy, exact=True)
    current.volume(centre)
    assert current.energy == pytest.approx(energy, abs=2e-3)


def test_an_interstitial_in_a_large_cell_keeps_its_barrier_and_energy(tmp_path):
    """The whole cell gives 0.098 eV. Ends in a frozen shell would make some ways back 0.081."""
    text = """
        units metal
        lattice fcc 3.615
        region box block 0 9 0 9 0 9
        create_box 1 box
        create_atoms 1 box
        create_atoms 1 single 4.52 4.01 4.03
        pair_style eam/alloy
        pair_coeff * * Cu_mishin1.eam.alloy Cu
    """
    events = pyamd.akmc(
        script(tmp_path, text), 100, tmp_path / "run", harmonic=True, events=150, seed=1
    ).events
    assert events["barrier"].to_numpy() == pytest.approx(0.098, abs=2e-3)
    assert np.ptp(events["energy"]) < 1e-3

"""Every way in which LAMMPS and its users write a configuration gives the same positions."""

import ase.io
import numpy as np
import pytest
from driving import script
from plain_lammps import crystal, gather, open_lammps

import pyamd
from pyamd.common.options import SystemOptions
from pyamd.common.user_atoms import UserAtoms
from pyamd.systems.reading import read_model, read_positions

# A tilted CuNi crystal that does not start at the origin. Atom 2 is beside the vacancy.
ALLOY = (
    crystal(3, types=2, tilt=1).replace("prism 0 3", "prism -1.25 1.75")
    + """
    pair_style eam/alloy
    pair_coeff * * CuNi.eam.alloy Cu Ni
    labelmap atom 1 Cu 2 Ni
    group gone id 1
    delete_atoms group gone
"""
)
WRITTEN = {
    "data": "write_data {}",
    "data with labels": "write_data {} types labels",
    "restart": "write_restart {}",
    "scaled": "write_dump all atom {}",
    "with images": "write_dump all atom {} modify scale no image yes",
    "unwrapped": "write_dump all custom {} zu yu xu type id",
    "scaled and unwrapped": "write_dump all custom {} id element xsu ysu zsu modify element Cu Ni",
    "no ids": "write_dump all custom {} type x y z modify sort -2",
    "binary": "write_dump all atom {}.bin",
    "binary custom": "write_dump all custom {}.bin id type x y z modify time yes units yes",
    "yaml": "write_dump all yaml {} id type x y z",
    "xyz": "write_dump all xyz {}",
    "xyz with elements": "write_dump all xyz {} modify element Cu Ni",
    "extxyz": "write_dump all extxyz {} modify element Cu Ni",
    "cfg": "write_dump all cfg {}* mass type xs ys zs id type",
    "unwrapped cfg": "write_dump all cfg {}* mass type xsu ysu zsu modify element Cu Ni",
    "frames": "dump d all atom 1 {}\nrun 2\nundump d",
}


@pytest.fixture(scope="module")
def hop(tmp_path_factory):
    """The model, LAMMPS after a hop across the boundary, and where that leaves the atoms."""
    model = read_model(script(tmp_path_factory.mktemp("hop"), ALLOY), SystemOptions())
    lmp = open_lammps(ALLOY.split("group gone")[0])
    ways = model.structure.shortest(gather(lmp, "x")[0] - model.x)
    near = np.flatnonzero(np.linalg.norm(ways, axis=1) < 2.6)
    atom = near[np.abs(model.x[near] + ways[near] - gather(lmp, "x")[0]).sum(1).argmax()]
    lmp = open_lammps(ALLOY + f"group a id {atom + 1}")
    lmp.command("displace_atoms a move {} {} {} units box".format(*ways[atom]))
    expected = model.x.copy()
    expected[atom] += ways[atom]
    return model, lmp, expected


@pytest.mark.parametrize("way", WRITTEN)
def test_what_lammps_writes_under_any_name(tmp_path, hop, way):
    model, lmp, expected = hop
    lmp.commands_string(WRITTEN[way].format(tmp_path / "a"))
    file = next(tmp_path.iterdir()).rename(tmp_path / "end.lmp")
    assert read_positions(file, model, SystemOptions())[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_shifted_wrapped_turned_and_renumbered(tmp_path, hop, seed):
    model, _, expected = hop
    random = np.random.default_rng(seed)
    atoms = UserAtoms().atoms(model.structure, expected + random.normal(0, 0.03, expected.shape))
    atoms.translate([0, -model.structure.origin, random.uniform(-9, 9, 3)][seed % 3])
    atoms.wrap()
    atoms.rotate(50, random.normal(size=3), rotate_cell=True)
    atoms = atoms[random.permutation(len(atoms))]
    ase.io.write(tmp_path / "end", atoms, format="vasp", sort=True, direct=seed > 2, parallel=False)
    x, assumed = read_positions(tmp_path / "end", model, SystemOptions())
    assert x == pytest.approx(expected, abs=0.15) and "matched by position: 1 moved" in assumed[0]


def test_a_shift_that_cannot_be_told_is_refused_and_an_exchange_keeps_its_numbers(tmp_path):
    pure = ALLOY.replace("alloy Cu Ni", "alloy Cu Cu")
    model = read_model(script(tmp_path, pure), SystemOptions())
    atoms = ase.Atoms("Cu107", model.x, cell=model.structure.cell, pbc=True)
    other = np.linalg.norm(model.x[1:] - model.x[0], axis=1).argmin() + 1
    atoms.positions[[0, other]] = atoms.positions[[other, 0]]
    x, assumed = read_positions(atoms, model, SystemOptions())
    assert x == pytest.approx(atoms.positions) and assumed == []
    atoms.translate([2.9, 1.0, 0.8])
    with pytest.raises(pyamd.InputError, match="numbers its atoms differently, and is shifted"):
        read_positions(atoms[::-1], model, SystemOptions())


def test_a_neb_list_and_a_script_that_moves_an_atom_after_its_last_run(tmp_path, hop):
    model = hop[0]
    expected = model.x + np.outer(model.structure.ids == 7, [0.5, 0, 0])
    listed = "# the end\n\n1\n7 {} {} {} 0 0 0\n".format(*expected[6] + model.structure.cell[1])
    edited = ALLOY + "run 0\ngroup a id 7\ndisplace_atoms a move 0.5 0 0 units box"
    for text in (listed, edited):
        x = read_positions(script(tmp_path, text, "end"), model, SystemOptions())[0]
        assert x == pytest.approx(expected)
    with pytest.raises(pyamd.InputError, match="lists atom 900"):
        read_positions(script(tmp_path, "1\n900 0 0 0", "end"), model, SystemOptions())


@pytest.mark.parametrize("way", ["data", "scaled and unwrapped", "cfg", "extxyz"])
def test_they_serve_as_the_system_too(tmp_path, hop, way):
    lmp = hop[1]
    lmp.commands_string(WRITTEN[way].format(tmp_path / "a") + "\nrun 0")
    elements = "Cu,Ni" if way == "cfg" else None
    options = SystemOptions(potential=("CuNi.eam.alloy",), elements=elements)
    ours, theirs = read_model(next(tmp_path.iterdir()), options).structure, hop[0].structure
    assert ours.masses == pytest.approx(theirs.masses) and ours.cell == pytest.approx(
        theirs.cell, abs=1e-4
    )
    assert (
        np.array(ours.elements)[ours.types - 1] == np.array(["Cu", "Ni"])[theirs.types - 1]
    ).all()

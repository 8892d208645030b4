import numpy as np
import pytest
from plain_lammps import (
    INPUTS,
    crystal,
    gather,
    move,
    open_lammps,
    rerun_on_two_ranks,
    scalar,
    vector,
)

SYSTEMS = {
    "slab": ((INPUTS / "ag100.lmp").read_text(), "mobile", "h 0.3 d 0.46 a 0.6 gap 0.4"),
    "smoothed slab": (
        (INPUTS / "ag100.lmp").read_text().replace("eam\npair_coeff", "eam/fast\npair_coeff"),
        "mobile",
        "h 0.3 d 0.46 a 0.6 gap 0.4",
    ),
    "free alloy": (
        crystal(2, 3.6, 2, tilt=0.5)
        + "pair_style eam/alloy/fast\npair_coeff * * NiAlH_jea.eam.alloy Al Ni\n",
        "all",
        "h 0.3 d 0.2 a 0.3 gap 1",
    ),
    "tersoff": (
        crystal(2, 5.43, lattice="diamond") + "pair_style tersoff\npair_coeff * * Si.tersoff Si\n",
        "all",
        "h 0.3 d 0.1 a 0.3 gap 1",
    ),
    "cut lj": (
        crystal(2, 1.1, units="lj", newton="off") + "pair_style lj/cut 2.5\npair_coeff * * 1 1\n",
        "all",
        "h 1 d 0.03 a 1 gap 20",
    ),
}


def forces_at(lmp, x):
    move(lmp, x)
    lmp.command("run 0 post no")
    return gather(lmp, "f")


@pytest.mark.parametrize("name", SYSTEMS)
def test_eigenvalues_match_a_dense_hessian_and_forces_match_the_energy(name):
    script, group, parameters = SYSTEMS[name]
    script += (
        f"\ndisplace_atoms {group} random {'0.03 ' * 3 if 'lj' in name else '0.12 ' * 3} 7 units "
        "box\n"
    )
    plain, biased = (
        open_lammps(script),
        open_lammps(script + f"fix b {group} hessboost 1 {parameters}"),
    )
    x = gather(plain, "x")
    move(biased, x)
    mask = np.array(plain.gather_atoms("mask", 0, 1))
    free = np.repeat(mask & 4 > 0 if group == "mobile" else mask > 0, 3)
    steps = 1e-6 * np.eye(x.size)[free].reshape(-1, *x.shape)
    hessian = (
        np.array(
            [
                (forces_at(plain, x - step) - forces_at(plain, x + step)).ravel()[free]
                for step in steps
            ]
        )
        / 2e-6
    )
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    kept = np.abs(values) > 1e-4  # without the translations
    slope = abs(vectors[:, kept][:, 0] @ forces_at(plain, x).ravel()[free])

    force = forces_at(biased, x) - forces_at(plain, x)
    assert [vector(biased, "b", k) for k in (6, 7, 8)] == pytest.approx(
        [*values[kept][:2], slope], rel=1e-4, abs=0.01 if "smoothed" in name else 0
    )
    for direction in (force, np.random.default_rng(0).normal(size=x.shape) * free.reshape(-1, 3)):
        direction, energies = direction / np.linalg.norm(direction), []
        for sign in (-1, 1):
            forces_at(biased, x + sign * 1e-4 * direction)
            energies.append(scalar(biased, "b"))
        assert (energies[0] - energies[1]) / 2e-4 == pytest.approx(
            np.vdot(force, direction), abs=3e-3 * np.linalg.norm(force)
        )


def test_on_two_ranks():
    rerun_on_two_ranks(
        f"{__file__}::test_eigenvalues_match_a_dense_hessian_and_forces_match_the_energy[free "
        "alloy]"
    )


def test_following_the_modes_gives_what_a_fresh_search_gives():
    script, group, parameters = SYSTEMS["smoothed slab"]
    lmp = open_lammps(
        script
        + "velocity mobile create 800 1\nfix move mobile nve\nfix t mobile langevin 400 400 1 "
        "1\ntimestep 0.002\n"
    )
    lmp.commands_string(f"run 500\nfix b {group} hessboost 400 {parameters}")
    for _ in range(10):
        lmp.command("run 50 post no")
        followed = scalar(lmp, "b")
        lmp.command("run 0 post no")
        assert followed == pytest.approx(scalar(lmp, "b"), abs=0.01)
    assert vector(lmp, "b", 5) < 25  # of 500 steps did not converge, as the bias was switched on
    assert vector(lmp, "b", 9) < 25  # force calls in a step


def test_a_free_cluster_is_refused():
    with pytest.raises(Exception, match="free to rotate"):
        open_lammps(
            "boundary s s s\n"
            + SYSTEMS["cut lj"][0]
            + "fix b all hessboost 1 h 1 d 1 a 1 gap 1\nrun 0"
        )


def roughness(style):
    """The largest second difference of the lowest eigenvalue, as a pair passes the cutoff."""
    lmp = open_lammps(f"""
        units metal
        atom_modify map array
        region box block -20 20 -20 20 -20 20
        create_box 1 box
        create_atoms 1 single 0 0 0
        create_atoms 1 single 0 3.6 0
        create_atoms 1 single 0 0 2.6
        create_atoms 1 single 5.1 0 0
        create_atoms 1 single 5.1 2.6 0
        pair_style {style}
        pair_coeff 1 1 Ag_u3.eam
        group one id 1
        fix b one hessboost 300 h 0.3 d 0.46 a 0.1 gap 0.1
    """)
    x, lowest = gather(lmp, "x"), []
    for x[3, 0] in np.arange(5.151, 5.6, 0.004):
        forces_at(lmp, x)
        lowest.append(vector(lmp, "b", 6) + vector(lmp, "b", 7))
    return np.abs(np.diff(lowest, 2)).max()


def test_the_abrupt_end_of_a_table_does_not_make_the_eigenvalues_flicker():
    assert roughness("eam/fast") < 0.02 * roughness("eam")


def test_smoothing_the_ends_leaves_the_true_forces_alone():
    script = SYSTEMS["smoothed slab"][0] + "displace_atoms mobile random 0.2 0.2 0.2 7 units box\n"
    plain, biased = open_lammps(script), open_lammps(script)
    biased.commands_string("fix b mobile hessboost 400 h 1e-12 d 0.46 a 0 gap 1\nrun 0")
    x = gather(plain, "x")
    assert forces_at(biased, x) == pytest.approx(forces_at(plain, x), abs=1e-9)

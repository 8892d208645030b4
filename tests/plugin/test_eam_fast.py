import os
import re
import subprocess
import sys

import numpy as np
import pytest
from plain_lammps import INPUTS, POTENTIALS, crystal, gather, open_lammps, rerun_on_two_ranks

STYLES = {".eam": "eam", ".alloy": "eam/alloy", ".fs": "eam/fs"}
TABLES = sorted(
    path.name
    for path in POTENTIALS.iterdir()
    if re.search(r"\.eam(\.alloy|\.fs)?$", path.name) and "cdeam" not in path.name
)


def observe(setup, pair_style, coefficients, shake=0.2, steps=0):
    lmp = open_lammps(f"""
        {setup}
        pair_style {pair_style}
        {coefficients}
        displace_atoms all random {shake} {shake} {shake} 7 units box
        compute e all pe/atom
        compute s all stress/atom NULL pair
        compute p all pressure NULL pair
        compute sum all reduce sum c_e
        thermo_style custom pe c_p[*] c_sum
        velocity all create 900 3 loop geom
        fix 1 all nve
        run {steps} post no
    """)
    seen = {
        "energy": np.array(lmp.get_thermo("pe")),
        "forces": gather(lmp, "f"),
        "virial": lmp.numpy.extract_compute("p", 0, 1).copy(),
        "atom energies": np.array(lmp.gather("c_e", 1, 1)),
    }
    lmp.commands_string("compute t all reduce sum c_s[1]\nthermo_style custom c_t\nrun 0 post no")
    seen["atom stresses"] = np.array(lmp.gather("c_s", 1, 6))
    lmp.close()
    return seen


def assert_same(setup, style, coefficients, tolerance=1e-10, **options):
    stock = observe(setup, style, coefficients, **options)
    fast = observe(setup, f"{style}/fast", coefficients, **options)
    for name, expected in stock.items():
        assert np.abs(fast[name] - expected).max() <= tolerance * np.abs(expected).max(), name


# Each defines what the expression beside it reads, by asking the pair style.
ASKING = {
    "compute q all born/matrix numdiff 1e-6 p": "c_q[1]+2*c_q[4]+3*c_q[7]+4*c_q[15]",
    "fix q all numdiff/virial 1 1e-5": "f_q[1]+2*f_q[4]",
    "fix n all numdiff 1 1e-4\ncompute q all reduce sumsq f_n[1]": "c_q",
    "compute n all centroid/stress/atom NULL pair\ncompute q all reduce sumsq c_n[4]": "c_q",
    "compute k all ke/atom\ncompute e all pe/atom\ncompute s all stress/atom NULL virial\n"
    "compute q all heat/flux k e s": "c_q[1]",
    "compute q all pair {style}": "c_q",
    "fix q all atom/swap 1 30 1 2000 types 1 2": "pe+f_q[2]",
    "replicate 3 3 3\nfix q all sgcmc 1 0.005 2000 0.1 randseed 1": "pe",
    "compute q all born/matrix": "c_q[1]",
    "compute q one group/group all": "c_q",
    "compute q one pe/tally all": "c_q",
    "compute q one force/tally all": "c_q",
    "compute n all pair/local eng\ncompute q all reduce sum c_n inputs local": "c_q",
    "compute q all stress/mop z 1 total": "c_q[3]",
    "fix n all pair 1 {style} rho 0\ncompute q all reduce sum f_n": "c_q",
    "variable s equal 0.9\nfix q all adapt 1 pair {style} scale * * v_s": "pe",
}
SERVED = 7  # the first so many; the others may be refused


@pytest.mark.parametrize("asking", ASKING)
def test_whatever_asks_the_pair_style_gets_the_stock_answer_or_an_error(asking):
    def answer(style):
        lmp = open_lammps(f"""{crystal(types=2, tilt=0.5 * ("born" in asking))}
            pair_style {style}
            pair_coeff * * CuNi.eam.alloy Cu Ni
            displace_atoms all random 0.1 0.1 0.1 7 units box
            velocity all create 900 3 loop geom
            group one id 1:9
            compute p all pressure NULL virial
            {asking.format(style=style)}
            variable answer equal {ASKING[asking]}
            fix keep all ave/time 1 1 1 v_answer
            run 1 post no""")
        return lmp.extract_fix("keep", 0, 0)

    try:
        fast = answer("eam/alloy/fast")
    except Exception as error:
        assert list(ASKING).index(asking) >= SERVED and re.search("[Pp]air", str(error))
    else:
        assert fast == pytest.approx(answer("eam/alloy"), rel=1e-6) and fast != 0


@pytest.mark.parametrize("table", TABLES)
def test_matches_stock_on_every_shipped_table(table):
    style = STYLES[os.path.splitext(table)[1]]
    if style == "eam":
        return assert_same(crystal(a=3.9), style, f"pair_coeff 1 1 {table}")
    elements = (POTENTIALS / table).read_text(errors="replace").splitlines()[3].split()[1:]
    setup = crystal(a=3.9, types=len(elements))
    return assert_same(setup, style, f"pair_coeff * * {table} {' '.join(elements[::-1])}")


ALLOY = "pair_coeff * * CuNi.eam.alloy Cu Ni"
CASES = {
    "triclinic": (crystal(types=2, tilt=1), "eam/alloy", ALLOY),
    "own image": (crystal(cells=1, types=2), "eam/alloy", ALLOY),
    "newton off": (crystal(types=2, newton="off"), "eam/alloy", ALLOY),
    "beyond the table": (crystal(a=2.3), "eam", "pair_coeff 1 1 Cu_u3.eam"),
    "alloy beyond the table": (crystal(a=2.0, types=2), "eam/alloy", ALLOY),
    "mixed funcfl": (
        crystal(types=2, a=3.9),
        "eam",
        "pair_coeff 1 1 Ag_u3.eam\npair_coeff 2 2 Ni_smf7.eam",
    ),
    "repeated element": (crystal(types=3), "eam/fs", "pair_coeff * * AlFe_mm.eam.fs Fe Al Fe"),
    "real units": (crystal(types=2, units="real"), "eam/alloy", ALLOY),
}


@pytest.mark.parametrize("case", CASES)
def test_matches_stock_in_hard_cases(case):
    assert_same(*CASES[case])


def test_matches_stock_with_null_in_a_hybrid():
    def observed(style):
        coefficients = f"""pair_coeff * * {style} CuNi.eam.alloy Ni NULL Cu
                           pair_coeff 1*2 2 lj/cut 0.1 2.3
                           pair_coeff 2 3 lj/cut 0.1 2.3"""
        return observe(crystal(types=3), f"hybrid {style} lj/cut 5", coefficients)

    stock, fast = observed("eam/alloy"), observed("eam/alloy/fast")
    for name, expected in stock.items():
        assert np.abs(fast[name] - expected).max() <= 1e-10 * np.abs(expected).max(), name


def test_matches_stock_along_a_trajectory():
    # Long enough for list rebuilds and for the layout around mean positions; chaos costs digits.
    setup = crystal(types=2) + "neighbor 0.9 bin\nneigh_modify delay 0\n"
    assert_same(setup, "eam/alloy", ALLOY, tolerance=1e-8, shake=0.05, steps=400)


def test_frozen_keyword_leaves_mobile_forces_and_energy_alone():
    def forces(style):
        script = (INPUTS / "ag100.lmp").read_text()
        lmp = open_lammps(f"""{script}
            pair_style {style}
            pair_coeff 1 1 Ag_u3.eam
            velocity mobile create 900 1 loop geom
            fix 1 mobile nve
            run 300 post no""")
        return gather(lmp, "f")[gather(lmp, "x")[:, 2] > 3], lmp.get_thermo("pe")

    stock, fast = forces("eam"), forces("eam/fast frozen frozen")
    assert fast[0] == pytest.approx(stock[0], abs=1e-9)
    assert fast[1] == pytest.approx(stock[1], abs=1e-9)


def test_rerun_on_two_ranks():
    rerun_on_two_ranks(__file__, "-k", "(hard or null or along or frozen or CuNi) and not rerun")


@pytest.mark.parametrize("path", ["portable", "avx2", "avx512"])
def test_rerun_on_each_instruction_path(path):
    environment = {**os.environ, "PYAMD_SIMD": path}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", __file__, "-k", "not rerun"],
        env=environment,
        capture_output=True,
        text=True,
    )
    if "but this CPU runs" in done.stdout:
        pytest.skip(f"this CPU lacks {path}")
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], r"bad.eam, line \d+: the file ends in"),
        (lambda text: text.replace("e+00", "e+0x", 1), r"bad.eam, line \d+: expected a number"),
        (lambda text: "", "the file ends in the title"),
    ],
)
def test_a_damaged_table_names_the_file_and_the_place(tmp_path, damage, message):
    (tmp_path / "bad.eam").write_text(damage((POTENTIALS / "Cu_u3.eam").read_text()))
    with pytest.raises(Exception, match=message):
        open_lammps(f"{crystal()}\npair_style eam/fast\npair_coeff 1 1 {tmp_path}/bad.eam")

"""The manual's examples run, and its names exist. `make docs` checks its links."""

import os
import re
import shlex
import shutil
import subprocess

import pytest
from plain_lammps import BIN, INPUTS, ROOT

import pyamd
from pyamd.cli.main import cli
from pyamd.common.options import flag
from pyamd.methods.options import all_groups

USER = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
SOURCES = sorted((ROOT / "pyamd").rglob("*.py"))
MANUAL = {path: path.read_text() for path in (*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md"))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL[ROOT / page], re.DOTALL)


def shell(line, folder):
    done = subprocess.run(line, shell=True, cwd=folder, env=USER, capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
    return done.stdout


def test_the_tutorial(tmp_path):
    (tmp_path / "in.alloy").write_text(blocks("docs/tutorials/alloy.md", "lammps")[0])
    output = "".join(
        shell(line, tmp_path)
        for line in "".join(blocks("docs/tutorials/alloy.md", "sh")).splitlines()
    )
    assert output.count("finished") == 3 and "tracer D of Ni at equilibrium" in output
    assert "Arrhenius law" in (tmp_path / "study" / "report.html").read_text()


@pytest.mark.long
def test_the_tutorial_on_conductivity(tmp_path):
    shutil.copytree(INPUTS, tmp_path / "inputs")
    output = shell(blocks("docs/tutorials/conductivity.md", "sh")[0], tmp_path)
    assert len(re.findall(r"Haven ratio at \d+ K +0.6[56]", output)) == 2
    assert 0.08 < float(re.search(r"activation energy, σT +(\S+)", output)[1]) < 0.16


def test_the_readme(tmp_path):
    shutil.copytree(INPUTS, tmp_path / "inputs")
    for line in "".join(blocks("README.md", "sh")).splitlines():
        if line.startswith("make demo"):
            assert int(re.search(r"events +([\d,]+)", shell(line, ROOT))[1].replace(",", "")) >= 10
        elif not line.startswith(("make test", "source")):  # the first is what runs this
            shell(line, tmp_path)
    assert (tmp_path / "run" / "report.html").exists()


@pytest.mark.parametrize(
    ("example", "arguments", "expected"),
    [
        ("bare_lammps", "", r"a boost of \d\d"),
        ("hyper_api", "run", "0.47"),
        ("alloy_vacancy", "run 4", r"(Cu|Ni) +\d +0\.[7-9]"),
        pytest.param("tad_and_kmc", "run", "mean-square displacement", marks=pytest.mark.long),
        pytest.param("tst_rate", "run", r"TST rate +0.0001", marks=pytest.mark.long),
        pytest.param("under_liquid", "run 1", "with 8 replicas", marks=pytest.mark.long),
        ("stretch_wire", "run 5e8", r"yields at a strain of 0\.[01]"),
        ("ag10_cluster", "run 2", "hessboost"),
        ("akmc_growth", "run 4", "akmc on cu100_growth"),
        pytest.param("ag10_akmc", "run 20", "akmc on ag10", marks=pytest.mark.long),
        pytest.param("vacancy_cluster", "run 20", "D of the cluster", marks=pytest.mark.long),
        pytest.param("vacancy_clustering", "run 20", r"0 +0.0+ +50", marks=pytest.mark.long),
        ("film_growth", "run 60 2", "tad on cu100_growth"),
    ],
)
def test_examples(tmp_path, example, arguments, expected):
    assert re.search(
        expected, shell(f"python '{ROOT}/examples/{example}.py' {arguments}", tmp_path)
    )


def test_the_manual_has_every_warning_and_no_dead_link_or_option():
    code = "".join(path.read_text() for path in SOURCES)
    raised = set(
        re.findall(
            r'(?:warn\(\s*|warnings\[|warnings.setdefault\(\s*|code, fault = )"([a-z_]+)"', code
        )
    )
    assert raised == set(
        re.findall(r"(?m)^\| `(\w+)`", MANUAL[ROOT / "docs" / "reference" / "warnings.md"])
    )
    options = {flag(name) for group in all_groups() for name in group.__dataclass_fields__}
    for path, text in MANUAL.items():
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (path.parent / target).exists(), (path, target)
        assert set(re.findall(r"`(--[a-z-]+)", text.replace("--no-", "--"))) <= options | {
            "--help",
            "--help-all",
        }, path


@pytest.mark.parametrize(
    "page", [path for path in MANUAL if blocks(path, "python")], ids=lambda path: path.stem
)
def test_a_pages_python_runs(tmp_path, page):
    shutil.copytree(INPUTS, tmp_path / "inputs")
    (tmp_path / "example.py").write_text("".join(blocks(page, "python")))
    said = shell("python example.py", tmp_path)
    ratios = [float(each) for each in re.findall(r"([\d.]+) times the harmonic rate", said)]
    # The boosted run has three events.
    assert said and len(ratios) == 3 * (page.stem == "adatom") and all(0.2 < e < 5 for e in ratios)


COMMANDS = {
    f"{path.stem}-{number}": line
    for path in MANUAL
    if path.parent.name in ("how-to", "theory", "tutorials")
    for number, line in enumerate("".join(blocks(path, "sh")).splitlines())
    if re.match(r"(mpiexec -n 2 )?pyamd \w+ inputs/", line)
}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_parses(name):
    command, system, *words = shlex.split(COMMANDS[name].partition("pyamd ")[2], comments=True)
    cli.commands[command].make_context(command, [system, *words])
    assert (ROOT / system).exists()


@pytest.mark.long
@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_runs(tmp_path, name):
    shutil.copytree(INPUTS, tmp_path / "inputs")
    brief = re.sub(r" --wall-time \S+", "", COMMANDS[name]) + " --wall-time 8"
    assert re.search("finished|stopped", shell(f"{brief} || [ $? = 3 ]", tmp_path))


def test_the_reference_has_every_public_name():
    page = MANUAL[ROOT / "docs" / "reference" / "python.md"]
    members = {name for name in dir(pyamd.Run) if not name.startswith("_")}
    assert not [
        name for name in (*pyamd.__all__, *members) if not re.search(rf"[`.]{name}\b", page)
    ]

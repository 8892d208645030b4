"""The manual's commands, the examples, and the shape of the code."""

import ast
import os
import re
import shutil
import subprocess
import sys

import pytest
from plain_lammps import BIN, INPUTS, ROOT

from pyamd.options import Limits, Settings, SystemOptions, flag

USER = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
SOURCES = sorted((ROOT / "pyamd").rglob("*.py"))
MANUAL = {path: path.read_text() for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
LAYERS = ["theory", "engine", "states", "saddles", "methods", "runs", "api", "cli"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL[ROOT / page], re.DOTALL)


def shell(line, folder):
    done = subprocess.run(line, shell=True, cwd=folder, env=USER, capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
    return done.stdout


def test_the_tutorial(tmp_path):
    (tmp_path / "in.adatom").write_text(blocks("docs/tutorial.md", "lammps")[0])
    output = "".join(
        shell(line, tmp_path) for line in "".join(blocks("docs/tutorial.md", "sh")).splitlines()
    )
    assert output.count("finished") == 6
    assert "Arrhenius law" in (tmp_path / "report.html").read_text()


def test_the_readme(tmp_path):
    shutil.copytree(INPUTS, tmp_path / "inputs")
    for line in "".join(blocks("README.md", "sh")).splitlines():
        if line.startswith("make demo"):
            assert int(re.search(r"events +(\d+)", shell(line, ROOT))[1]) >= 10
        elif not line.startswith(("make test", "source")):  # the first is what runs this
            shell(line, tmp_path)
    assert (tmp_path / "run" / "report.html").exists()


@pytest.mark.parametrize(
    ("example", "arguments", "expected"),
    [
        ("bare_lammps", "", r"a boost of \d\d"),
        ("hyper_api", "run", "0.47"),
        ("tad_and_kmc", "run", "mean-square displacement"),
        pytest.param("tst_rate", "run", r"TST rate +0.0001", marks=pytest.mark.long),
        pytest.param("under_liquid", "run 1", "with 8 replicas", marks=pytest.mark.long),
        ("stretch_wire", "run 5e8", r"yields at a strain of 0\.[01]"),
        ("ag10_cluster", "run 2", "hessboost"),
        ("film_growth", "run 60 2", "tad on cu100_growth"),
    ],
)
def test_examples(tmp_path, example, arguments, expected):
    assert re.search(
        expected, shell(f"python '{ROOT}/examples/{example}.py' {arguments}", tmp_path)
    )


def test_help_loads_nothing_heavy():
    code = (
        "import sys, pyamd.cli.main as m\nfor words in (['--help'], ['hyper', '--help']):\n    "
        "m.cli.main(words, standalone_mode=False)\n"
    )
    code += "assert not {'lammps', 'mpi4py', 'numpy'} & set(sys.modules)"
    assert (
        "--strength"
        in subprocess.run(
            [sys.executable, "-c", code], check=True, capture_output=True, text=True
        ).stdout
    )


def test_imports_go_one_way():
    for path in SOURCES:
        layer = path.relative_to(ROOT / "pyamd").parts[0].removesuffix(".py")
        nodes = list(ast.walk(ast.parse(path.read_text())))
        imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        imported |= {
            alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
        }
        ours = {name.split(".")[1] for name in imported if name.startswith("pyamd.")}
        assert "lammps" not in imported or layer == "engine", path
        if layer in LAYERS:
            assert not ours & set(LAYERS[LAYERS.index(layer) + 1 :]), path
            assert "analysis" not in ours or layer in ("api", "cli"), path
        elif not layer.startswith("__"):  # analysis, and the modules that serve all
            assert not ours & set(LAYERS[1:]), path


def test_the_manual_has_every_warning_and_no_dead_link_or_option():
    code = "".join(path.read_text() for path in SOURCES)
    raised = set(re.findall(r'(?:warn\(\s*|warnings\[)"([a-z_]+)"', code))
    assert raised == set(re.findall(r"(?m)^\| `(\w+)`", MANUAL[ROOT / "docs" / "warnings.md"]))
    options = {
        flag(name)
        for kind in (Limits, Settings, SystemOptions)
        for name in kind.__dataclass_fields__
    }
    for path, text in MANUAL.items():
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (path.parent / target).exists(), (path, target)
        assert set(re.findall(r"`(--[a-z-]+)", text.replace("--no-", "--"))) <= options | {
            "--help"
        }, path

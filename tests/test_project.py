"""The manual's commands, the examples, and the shape of the code."""

import ast
import graphlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from plain_lammps import BIN, INPUTS, ROOT

from pyamd.biases import BIASES
from pyamd.common.options import flag
from pyamd.methods.options import all_groups

USER = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
SOURCES = sorted((ROOT / "pyamd").rglob("*.py"))
MANUAL = {path: path.read_text() for path in (*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md"))}
LAYERS = """_autoload common theory engine systems states saddles rates catalogue kinetics biases
    methods runs analysis study api __init__ cli __main__""".split()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL[ROOT / page], re.DOTALL)


def shell(line, folder):
    done = subprocess.run(line, shell=True, cwd=folder, env=USER, capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
    return done.stdout


def test_the_tutorial(tmp_path):
    (tmp_path / "in.alloy").write_text(blocks("docs/tutorial.md", "lammps")[0])
    output = "".join(
        shell(line, tmp_path) for line in "".join(blocks("docs/tutorial.md", "sh")).splitlines()
    )
    assert output.count("finished") == 3 and "tracer D of Ni" in " ".join(output.split())
    assert "Arrhenius law" in (tmp_path / "study" / "report.html").read_text()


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
        ("alloy_vacancy", "run 4", r"(Cu|Ni) +\d +0\.[5-9]"),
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


def test_help_loads_neither_lammps_nor_mpi():
    code = """
import sys, pyamd.cli.main as m
for words in (['--help'], ['hyper', '--help']):
    m.cli.main(words, standalone_mode=False)
assert not {'lammps', 'mpi4py', 'scipy', 'pandas', 'ase'} & set(sys.modules)"""
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert "--strength" in done.stdout


def imports():
    """Of each module, those inside functions and for types included."""
    names = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in SOURCES
    }
    graph = {name: set() for name in names}
    for name, path in names.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                parts = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {part if part in names else node.module for part in parts}
    return graph


def test_imports_go_one_way_and_form_no_circle():
    def layer(module):
        return (module + ".__init__").split(".")[1]

    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    for module, imported in graph.items():
        assert "lammps" not in imported or layer(module) == "engine", module
        for other in imported & graph.keys():
            assert LAYERS.index(layer(other)) <= LAYERS.index(layer(module)), (module, other)


def test_reading_a_folder_loads_neither_lammps_nor_mpi(tmp_path):
    code = f"""
import sys, pyamd
pyamd.report('{ROOT}/tests/runs/format-1/hyper', output='{tmp_path}/report.html')
assert not {{'lammps', 'mpi4py'}} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_only_a_bias_s_own_file_knows_it():
    for bias in BIASES.values():
        own = {Path(inspect.getfile(bias)), ROOT / "pyamd" / "biases" / "__init__.py"}
        own.add(
            ROOT / "pyamd" / "runs" / "migration" / "format_1.py"
        )  # format 1 stored class names
        telling = re.compile(rf'{bias.__name__}|"{bias.style}"|[=!]= "{bias.name}"')
        assert not [path for path in set(SOURCES) - own if telling.search(path.read_text())]


def test_the_manual_has_every_warning_and_no_dead_link_or_option():
    code = "".join(path.read_text() for path in SOURCES)
    raised = set(
        re.findall(
            r'(?:warn\(\s*|warnings\[|warnings.setdefault\(\s*|code, fault = )"([a-z_]+)"', code
        )
    )
    assert raised == set(re.findall(r"(?m)^\| `(\w+)`", MANUAL[ROOT / "docs" / "warnings.md"]))
    options = {flag(name) for group in all_groups() for name in group.__dataclass_fields__}
    for path, text in MANUAL.items():
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (path.parent / target).exists(), (path, target)
        assert set(re.findall(r"`(--[a-z-]+)", text.replace("--no-", "--"))) <= options | {
            "--help"
        }, path


def test_the_manuals_calculator(tmp_path):
    (tmp_path / "example.py").write_text(blocks("docs/costly-potentials.md", "python")[0])
    assert re.search(r"force calls +[\d,]+ \(", shell("python example.py", tmp_path))

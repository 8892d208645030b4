"""The shape of the code."""

import ast
import ctypes
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from plain_lammps import ROOT

from pyamd.biases import BIASES
from pyamd.cli.main import cli
from pyamd.common.options import declared, flag
from pyamd.engine import plugin
from pyamd.engine.c_types import SIGNATURES
from pyamd.methods.options import all_groups

SOURCES = sorted((ROOT / "pyamd").rglob("*.py"))
LAYERS = """_autoload common theory engine systems states thermodynamics saddles rates
    catalogue kinetics biases methods runs analysis study api __init__ cli __main__""".split()


def test_help_loads_neither_lammps_nor_mpi():
    code = """
import sys, pyamd.cli.main as m
for words in (['--help'], ['hyper', '--help']):
    m.cli.main(words, standalone_mode=False)
assert not {'lammps', 'mpi4py', 'scipy', 'pandas', 'ase'} & set(sys.modules)"""
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert "--strength" in done.stdout


def test_help_shows_a_methods_own_options():
    own, everything = (CliRunner().invoke(cli, ["tad", e]).output for e in ("--help", "--help-all"))
    assert "--t-high" in own and "--skin" not in own and "--damping" not in own
    assert all(flag(each.name) in everything for each in declared(all_groups(), "tad"))


def test_the_declared_types_are_those_of_the_c_interface():
    def declared_as(argument):
        kind = re.sub(r"const |std::|_t\b", "", argument).split()[0]
        is_plain = kind in ("char", "int", "int32", "int64", "float", "double")
        stars = argument.count("*")
        return kind + "*" * stars if is_plain and stars < 2 and "(" not in argument else "void*"

    text = "".join(map(Path.read_text, (ROOT / "lammps_plugin" / "driver").glob("c_api*.cpp")))
    found = re.findall(r"PYAMD_EXPORT int pyamd_(\w+)\(([^{]*)\)\s*{", text)
    assert {n: " ".join(map(declared_as, each.split(","))) for n, each in found} == SIGNATURES
    with pytest.raises(ctypes.ArgumentError, match="contiguous array of int32"):
        plugin.call("take_pairs", np.zeros(2, np.int64), np.zeros(3))


def test_only_the_model_asks_whether_a_potential_is_costly():
    asking = [path.name for path in SOURCES if ".is_costly" in path.read_text()]
    assert asking == ["model.py"]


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

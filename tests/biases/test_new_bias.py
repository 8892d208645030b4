import subprocess
import sys
from pathlib import Path

import pytest
from driving import summary

from validation import egg_carton

PROGRAM = """
from pyamd.biases import register
register("depth_bias:DepthBias")
from pyamd.cli.main import main
main()
"""


def pyamd_with_it(*words):
    command = [sys.executable, "-c", PROGRAM, *map(str, words)]
    return subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)


@pytest.mark.parametrize("method", ["hyper", "parrep"])
def test_one_file_and_one_line_add_a_bias(tmp_path, method):
    flags = "-T 0.15 --timestep 0.01 --depth 3 --events 3 --seed 1".split()
    words = method, egg_carton.SYSTEM, *flags, "-o", tmp_path
    assert "--depth belongs to --bias depth" in pyamd_with_it(*words).stderr
    for more in (
        (*words, "--bias", "depth"),
        ("resume", tmp_path, "--events", 6),
        ("report", tmp_path),
    ):
        done = pyamd_with_it(*more)
        assert done.returncode == 0, done.stderr
    found = summary(tmp_path)
    assert (found["events"], found["settings"]["depth"]) == (6, 3)
    assert found["bias"]["height"] == pytest.approx(0.45) and found["boost"] > 2

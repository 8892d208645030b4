"""The script's dynamics before its last run makes the system. Plain LAMMPS says where it ends."""

import io
import logging

import numpy as np
import pytest
from driving import VACANCY, codes, script
from plain_lammps import gather, open_lammps
from rich.console import Console

import pyamd
from pyamd.cli.display import Display
from pyamd.common.options import SystemOptions
from pyamd.common.progress import Progress
from pyamd.systems import preparation
from pyamd.systems.reading import read_model

WARM = (
    VACANCY.format(cells=2).replace("compress no", "")
    + "velocity all create 600 1\nfix m all nve\n"
)
PRODUCTION = "run 2000000000\n"  # which would take a day
LOOP = "variable i loop 3\nlabel a\n{}next i\njump SELF a\n"


@pytest.mark.parametrize(
    ("before", "last"),
    [
        ("run 30\n", PRODUCTION),
        ("run 30\nrun 20\n", "run 0\n"),
        ("run 30\n", PRODUCTION + "variable e equal pe\nprint $e\n"),
        ("run 30\n", LOOP.format(PRODUCTION)),
        (LOOP.format("velocity all scale $(100*v_i)\nrun 10\n"), PRODUCTION),
        ('label a\nrun 5\nif "$(temp) > 450" then "jump SELF a"\n', PRODUCTION),
        ('if 1 then "run 30" "run 10"\n', "prd 9 9 9 9 9 e 1\n"),
        ("fix d all deform 1 x scale 1.01\nrun 30\n", "run 0\n"),
    ],
)
def test_all_but_the_last_run_is_run(tmp_path, monkeypatch, before, last):
    monkeypatch.setattr("pyamd.systems.script.MOST_COMMANDS", 500)  # for the loop that waits
    (plain := open_lammps()).file(str(script(tmp_path, WARM + before, "in.plain")))
    model = read_model(script(tmp_path, WARM + before + last), SystemOptions())
    assert plain.get_thermo("step") > 5 and model.structure.cell[0, 0] == plain.get_thermo("lx")
    assert np.abs(model.structure.shortest(model.x - gather(plain, "x"))).max() < 1e-9
    assert not model.warnings
    still = read_model(script(tmp_path, WARM), SystemOptions()).x
    if 'jump SELF a"' not in before and "deform" not in before:
        left_out = read_model(script(tmp_path, WARM + before + last), SystemOptions(prepare=False))
        assert np.array_equal(left_out.x, still)


def test_a_barostat_that_has_run_needs_no_warning(tmp_path):
    text = WARM.replace("nve", "npt temp 600 600 0.1 iso 0 0 1") + "run 50\n" + PRODUCTION
    run = pyamd.md(script(tmp_path, text), 300, tmp_path / "run", steps=1)
    assert codes(run) == [] and run.state(0).cell[0, 0] != pytest.approx(7.23)


def test_an_unsupported_model_is_refused_before_the_wait(tmp_path):
    text = WARM + PRODUCTION + "unfix m\nfix r all rigid single\nrun 10"
    with pytest.raises(pyamd.InputError, match="fix rigid"):
        read_model(script(tmp_path, text), SystemOptions())


def test_the_progress_counts_all_stages(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(preparation, "REPORT_EVERY", 0.005)
    with caplog.at_level(logging.INFO, "pyamd"):
        read_model(script(tmp_path, WARM + "run 1000\nrun 2000\n" + PRODUCTION), SystemOptions())
    seen = [record.msg for record in caplog.records]
    done = [each.done for each in seen]
    assert {each.total for each in seen} == {3000} and done == sorted(done) and done[-1] > 1000


def test_a_terminal_shows_a_bar_and_an_estimate():
    with Display() as display:
        display._console = Console(file=(screen := io.StringIO()), force_terminal=True, width=200)
        logging.getLogger("pyamd").info(Progress("in.melt, line 9", 1000, 4000, 60.0))
    assert "step 1,000 of 4,000, about 3 min left" in screen.getvalue() and "━" in screen.getvalue()

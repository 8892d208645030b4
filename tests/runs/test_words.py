"""No word of a command is dropped, and times are read as people and SLURM write them."""

import shutil

import click
import pytest
from driving import AG, VACANCY, script
from plain_lammps import POTENTIALS

import pyamd
from pyamd.cli.main import cli
from pyamd.common.options import wall_time
from pyamd.common.units import UNITS


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        *[("12:00:00", 43200), ("30:15", 1815), ("2-12", 216000), ("1-00:30", 88200)],
        *[("1-02:03:04", 93784), ("1h30min", 5400), ("1 h 30 m", 5400), ("1d", 86400)],
        *[("2 Hours", 7200), ("90", 90), ("1e3s", 1000), ("45 mins", 2700), ("1.5h", 5400)],
    ],
)
def test_wall_times(text, seconds):
    assert wall_time({"wall_time": text}) == seconds


@pytest.mark.parametrize("text", ["1h30", "1:2:3:4", "1,5h", "h", "", "2 fortnights", "-1h", "nan"])
def test_wall_times_that_mean_nothing(text):
    with pytest.raises(pyamd.InputError, match="--wall-time must be"):
        wall_time({"wall_time": text})


def test_physical_times():
    for text in ("5us", "5\N{MICRO SIGN}s", "5\N{GREEK SMALL LETTER MU}s", "5000 ns", "5e-3ms"):
        assert UNITS["metal"].parse_time(text, "--time") == pytest.approx(5e6)
    with pytest.raises(pyamd.InputError, match="is --wall-time"):
        UNITS["metal"].parse_time("12:00:00", "--time")


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("-T 500 -T 600", "-T/--temperature is given 2 times.*pyamd run"),
        ("-T 500 --events 2", "--events is given 2 times"),
        ("-T 500 -o other", "--output is given 2 times"),
        ("-T 500 --var nn=3", "no script uses 'nn'.*in use are: n"),
        ("-T 500 --var n=2 --var n=3", "'n' more than once"),
        ("-T 500 --angle 30", "--angle needs --deposit"),
        ("-T 27C", "must be a number, not '27C'"),
    ],
)
def test_a_word_that_would_be_dropped_is_refused(tmp_path, words, said):
    system = script(tmp_path, "variable n index 2 # $unused" + VACANCY.format(cells="$n"))
    line = ["akmc", str(system), "--events", "1", "-o", str(tmp_path / "run"), *words.split()]
    with pytest.raises((pyamd.InputError, click.UsageError), match=said):
        cli.main(line, standalone_mode=False)
    assert not (tmp_path / "run").exists()


def test_a_study_takes_each_temperature_once(tmp_path):
    with pytest.raises(pyamd.InputError, match="--temperature 500 is given twice"):
        pyamd.run(AG, [500, 600, "500K"], tmp_path / "run")


def test_a_flag_is_true_or_false(tmp_path):
    with pytest.raises(pyamd.InputError, match="--superbasins must be True or False, not 'False'"):
        pyamd.akmc(AG, 500, tmp_path / "run", events=1, superbasins="False")


def test_a_variable_may_be_the_end_states_alone(tmp_path):
    start = script(tmp_path, VACANCY.format(cells=2))
    end = script(tmp_path, start.read_text() + "set atom ${mover} x 0 y 0 z 0", "in.end")
    run = pyamd.saddle(start, end, tmp_path / "run", var={"mover": 2}, neb="serial")
    assert run.summary["barrier"] == pytest.approx(0.6846, abs=3e-4)


def test_kelvin_and_a_name_with_an_accent(tmp_path):
    table = shutil.copy(POTENTIALS / "Ag_u3.eam", tmp_path / "é.eam")
    first = pyamd.md(AG, "500K", tmp_path / "first", steps=1)
    run = pyamd.md(first.state(0), "500 K", tmp_path / "é", potential=table, steps=1)
    energies = [each.state(0).get_potential_energy() for each in (first, run)]
    assert energies[1] == pytest.approx(energies[0]) and run.summary["temperature"] == 500
    assert pyamd.resume(run, steps=2).summary["md_steps"] == 2

import importlib.util
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from driving import AG, QUICK, cli, script
from scipy import stats

import pyamd
from pyamd.common import storage
from pyamd.runs.checkpoint import read_saved
from pyamd.theory.rates import departure_from_exponential, rate_interval

NAME = "<img src=x onerror=alert(1)>$a$.lmp"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return pyamd.hyper(
        script(folder, AG.read_text(), NAME), output=folder / "run", events=6, **QUICK
    )


@pytest.fixture(scope="module")
def walks(run):
    return [
        pyamd.kmc(run, temperature, run.path.parent / f"kmc{seed}", events=3000, seed=seed)
        for seed, temperature in enumerate((300, 400, 400, 500))
    ]


def test_the_page_opens_offline_with_no_errors_and_text_stays_text(run, walks):
    webdriver = pytest.importorskip("selenium.webdriver")
    if not shutil.which("chromedriver"):
        pytest.skip("needs Chromium and its driver")
    done = cli("report", run.path, *(walk.path for walk in walks))
    assert done.returncode == 0 and "95%" in done.stdout
    options = webdriver.ChromeOptions()
    for argument in ("--headless", "--no-sandbox", "--disable-dev-shm-usage"):
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        browser.set_network_conditions(offline=True, latency=0, throughput=0)
        browser.get((run.path / "report.html").as_uri())
        assert browser.get_log("browser") == []
        headings = [each.text for each in browser.find_elements("tag name", "h2")]
        assert headings[0] == "Warnings" and headings[-2:] == ["Checks", "Methods"]
        assert headings[headings.index("Transport") + 1] == "Arrhenius law"
        images = browser.find_elements("tag name", "img")
        assert len(images) > 10 and all(each.get_property("naturalWidth") > 100 for each in images)
        text = browser.find_element("tag name", "body").text
        assert NAME in text and "2 folders pooled: 6,000 events" in text


def test_ovito_reads_the_states_with_cell_and_times(run):
    if not importlib.util.find_spec("ovito"):
        pytest.skip("needs ovito")
    code = (
        "import sys, ovito.io; p = ovito.io.import_file(sys.argv[1]); d = p.compute(p.num_frames "
        "- 1)\n"
    )
    code += (
        "print(p.num_frames, d.particles.count, d.cell[0, 0], d.attributes['time'], "
        "sum(d.cell.pbc))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, run.path / "states.extxyz"], capture_output=True, text=True
    )
    assert list(map(float, done.stdout.split()[-5:])) == pytest.approx(
        [6, 91, 12.27, run.events["time"].iloc[-1], 2]
    ), done.stderr


def test_the_tables_recover_what_kmc_was_given(run, walks):
    path = run.table("paths").iloc[0]
    fit = pyamd.arrhenius(*walks)
    assert len(fit) == 3
    assert fit.attrs["barrier"] == pytest.approx(
        path["barrier"], abs=3 * fit.attrs["barrier_error"]
    )
    hop = walks[0].mechanisms().iloc[0]
    assert (hop["n_moved"], hop["distance"]) == (1, pytest.approx(2.892, abs=0.01))
    exact = 4 * path["prefactor"] * np.exp(-path["barrier"] / (8.617343e-5 * 300)) * 2.892**2 / 4
    for row in walks[0].diffusion().itertuples():
        assert row.diffusion == pytest.approx(exact, abs=3 * row.diffusion_error)
    assert {"energy", "boost", "waiting times", "network"} == set(run.figures())


def test_report_and_kmc_execute_nothing_from_the_folder(run, tmp_path):
    shutil.copytree(run.path, tmp_path / "theirs")
    begun = read_saved(run.path)[0]
    model = replace(begun.model, recipe=[f"shell touch {tmp_path}/touched", *begun.model.recipe])
    (tmp_path / "theirs" / "start.zip").write_bytes(storage.dump(replace(begun, model=model)))
    pyamd.report(
        tmp_path / "theirs", pyamd.kmc(tmp_path / "theirs", 300, tmp_path / "walk", events=5)
    )
    assert not (tmp_path / "touched").exists()
    pyamd.resume(tmp_path / "theirs")  # which does replay the script, as the manual says
    assert (tmp_path / "touched").exists()


def test_a_run_with_no_events_has_a_page(tmp_path):
    assert "No event came in" in pyamd.report(pyamd.md(AG, 300, tmp_path, steps=10)).read_text()


def test_intervals_cover_the_truth_also_with_a_noisy_clock():
    random = np.random.default_rng(1)
    for noise in (0.0, 0.3):
        times = random.gamma(20, size=2000) * random.lognormal(0, noise, 2000)
        covered = np.mean(
            [
                low < 1 < high
                for _, low, high in (rate_interval(20, time, noise**2) for time in times)
            ]
        )
        assert 0.93 < covered < 0.985


def test_the_exponential_test_has_its_stated_level_and_sees_two_rates():
    random = np.random.default_rng(1)
    alarms = sum(
        departure_from_exponential(random.exponential(size=100)) > 1.308 for _ in range(3000)
    )
    assert stats.binomtest(alarms, 3000, 0.01).pvalue > 1e-3
    assert (
        departure_from_exponential(random.exponential(size=100) * random.choice([1, 30], 100)) > 1.8
    )

from pathlib import Path

import numpy as np
import pytest

import pyamd
from pyamd.kinetics.fitted_rates import FittedRates, reverses
from pyamd.methods.tad.algorithm import TadProgress
from pyamd.runs.checkpoint import read_progress, read_saved

TRAP = Path(__file__).parent.parent / "physics" / "trap.lmp"


@pytest.mark.long
def test_fitted_rates_keep_detailed_balance_whatever_the_counts(tmp_path):
    pyamd.tad(TRAP, 0.06, tmp_path, t_high=0.2, neb="serial", timestep=0.01, events=300, seed=1)
    catalogue = read_progress(tmp_path, *read_saved(tmp_path), TadProgress).history.catalogue
    kind, dropped = next((kind, path) for kind, path in catalogue.paths() if len(kind.paths) > 2)
    kind.paths.remove(dropped)
    for _, path in catalogue.paths()[::3]:
        path.sightings *= 3
    rates = FittedRates(catalogue, 1.0, 0.06).rates
    backward, kinds = reverses(catalogue), {path: kind for kind, path in catalogue.paths()}
    assert kind.find_path(dropped.images[0])
    assert all(backward[back] is path for path, back in backward.items())
    # One free energy for each kind must give the ratio across every saddle, around every loop.
    design, ratios = np.zeros((len(backward), catalogue.kinds_met)), []
    for row, (path, back) in zip(design, backward.items(), strict=True):
        row[kinds[path].number] += 1
        row[kinds[back].number] -= 1
        ratios.append(np.log(rates[path] / len(path.images) / (rates[back] / len(back.images))))
    assert len(ratios) > 2 * catalogue.kinds_met
    assert design @ np.linalg.lstsq(design, ratios, rcond=None)[0] == pytest.approx(
        ratios, abs=0.03
    )

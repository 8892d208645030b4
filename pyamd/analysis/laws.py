"""Arrhenius laws of each D, at the cell's concentration and at equilibrium, and of σT."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pyamd.analysis import onsager, transport
from pyamd.analysis.results import Results
from pyamd.common.errors import InputError
from pyamd.common.units import UNITS
from pyamd.theory.rates import LEAST_ERROR, arrhenius_fit

CONDUCTIVITY, AT_EQUILIBRIUM = "conductivity", " at equilibrium"
ENDS = ("", "_low", "_high")


def laws(runs: Sequence[Results]) -> dict[str, pd.DataFrame]:
    """As `arrhenius`, for all that have a fit. Those that an experiment measures come first."""
    walks = transport.with_diffusion(runs)
    if len({run.summary["temperature"] for run in walks}) < 2:
        return {}
    shared = [
        e for e in transport.estimates(walks[0]) if all(e in transport.estimates(r) for r in walks)
    ]
    names = [CONDUCTIVITY] * all(map(onsager.is_conductor, walks))
    names += [name + AT_EQUILIBRIUM for name in shared] + shared
    return {name: law for name in names if (law := arrhenius(walks, name)).attrs}


def arrhenius(runs: Sequence[Results], what: str) -> pd.DataFrame:
    """One quantity in each run that is long enough. With two temperatures or more, `attrs` holds
    the fit, and whether the line bends.
    """
    name = "conductivity_times_temperature" if what == CONDUCTIVITY else "diffusion"
    rows = pd.DataFrame({**transport.conditions(run), **_row(run, what, name)} for run in runs)
    return fitted(rows, UNITS[runs[0].summary["units"]].boltzmann, name)


def _row(run: Results, what: str, name: str) -> dict[str, float]:
    table = transport.transport(run).set_index("what")
    if what == CONDUCTIVITY:
        value, low, high, _ = onsager.conductivity(run).values()
        error, model = math.log(high / value) / transport.WIDTH, table["model_error"]["net"]
        ends = (each * run.summary["temperature"] for each in (value, low, high))
        errors = {"sampling_error": math.sqrt(max(0.0, error**2 - model**2)), "model_error": model}
        return dict(zip((name + e for e in ENDS), ends, strict=True)) | errors | {"bound": not low}
    if (element := what.removesuffix(AT_EQUILIBRIUM)) not in table.index:
        raise InputError(f"'{run.path}' has no D of '{what}', only of {', '.join(table.index)}")
    row = dict(table.loc[element])
    if element != what:
        row |= {name + end: row[f"equilibrium_{name}{end}"] for end in ENDS}
        doubt = transport.equilibrium_vacancies(run)[1]
        row["sampling_error"] = math.hypot(row["sampling_error"], doubt)
    return row


def fitted(rows: pd.DataFrame, boltzmann: float, name: str = "diffusion") -> pd.DataFrame:
    names = ["temperature", *(name + end for end in ENDS), "sampling_error", "model_error"]
    table = rows[~rows["bound"].astype(bool) & (rows[name] > 0)][names]
    table = table.sort_values("temperature", ignore_index=True)
    if table["temperature"].nunique() < 2:
        return table
    kt, values = boltzmann * table["temperature"].to_numpy(), table[name].to_numpy()
    errors = np.hypot(table["sampling_error"].to_numpy(), LEAST_ERROR)
    model = table["model_error"].mean()
    if "model" in rows and rows["model"].nunique() > 1:  # then no error is common to all
        errors, model = np.hypot(errors, table["model_error"].to_numpy()), 0.0
    barrier, error, prefactor, log_error = arrhenius_fit(kt, values, errors, model)
    misfit = (((np.log(values / prefactor) + barrier / kt) / errors) ** 2).sum()
    table.attrs.update(
        barrier=barrier,
        barrier_error=error,
        prefactor=prefactor,
        log_prefactor_error=log_error,
        bends=bool(len(set(kt)) > 2 and chdtrc(len(kt) - 2, misfit) < 0.01),
    )
    if table.attrs["bends"]:
        middle = np.median(np.unique(kt))
        for name, side in (("cold_barrier", kt <= middle), ("hot_barrier", kt >= middle)):
            table.attrs[name] = arrhenius_fit(kt[side], values[side], errors[side])[0]
    return table

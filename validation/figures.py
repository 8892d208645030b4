"""python -m validation.figures draws the manual's figures from finished runs."""

import numpy as np
from matplotlib.figure import Figure

import pyamd
from pyamd.analysis import plots
from pyamd.common.units import UNITS
from validation.fingerprint import ROOT
from validation.rows import PER_SECOND, rate, run

IMAGES, FILMS = ROOT / "docs" / "images", ROOT / "runs" / "examples"
METHODS = {
    "md": ["ag-md-600"],
    "hyper, no options": ["ag-learn-300", "ag-learn-400", "ag-learn-600"],
    "parrep": ["ag-parrep-8", "ag-parrep-bond"],
    "tad": ["ag-tad-300"],
}


def rates():
    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="1000 / T (1/K)", ylabel="Hops per second", yscale="log")
    line = np.array([1.55, 3.45])
    axes.plot(
        line,
        4 * 4.36e12 * np.exp(-0.478e-3 / UNITS["metal"].boltzmann * line),
        "grey",
        lw=1,
        label="harmonic TST",
    )
    for (label, names), marker, size in zip(METHODS.items(), "sox+", (11, 7, 7, 11), strict=True):
        inverse = [1000 / run(name).summary["temperature"] for name in names]
        axes.plot(
            inverse,
            [rate(name)[0] * PER_SECOND for name in names],
            marker,
            ms=size,
            mfc="none",
            label=label,
        )
    axes.set_title("Ag adatom on Ag(100)")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(IMAGES / "rates.png", dpi=110)


def films():
    """From examples/film_growth.py, run into runs/examples/film-0 and film-60."""
    grown = [pyamd.load(FILMS / f"film-{angle}") for angle in (0, 60)]
    plots.roughness(grown, UNITS["metal"]).savefig(IMAGES / "roughness.png", dpi=100)
    for film in grown:
        film.figures()["film"].savefig(IMAGES / f"{film.path.name}.png", dpi=90)


if __name__ == "__main__":
    rates()
    films()

"""The public Run: a folder's results, and what follows from them."""

from typing import TYPE_CHECKING

from pyamd.analysis.results import Results

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Run(Results):
    """The results in a run folder. Numbers are in the script's units."""

    def mechanisms(self) -> "pd.DataFrame":
        """The kinds of event, each with its count, rate, 95% interval and barrier."""
        from pyamd.analysis.mechanisms import mechanisms

        return mechanisms([self])

    def diffusion(self) -> "pd.DataFrame":
        """The diffusion coefficient from the mean-square displacement, and from the hop rate."""
        from pyamd.analysis.diffusion import diffusion

        return diffusion([self])

    def figures(self) -> "dict[str, Figure]":
        """The report's plots, by name."""
        from pyamd.analysis.plots import figures

        return figures([self])

"""The public Run: a folder's results, and what follows from them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from pyamd.analysis import text
from pyamd.analysis.results import Results, require_one_temperature
from pyamd.runs import integrity
from pyamd.runs.checkpoint import written_files

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Run(Results):
    """The results in a run folder. Numbers are in the script's units."""

    def __init__(self, folder: "str | os.PathLike[str]") -> None:
        super().__init__(folder)
        for path in (self.path / Path(name).name for name in self.summary.get("runs", [""])):
            for name, extent in written_files(path).items():
                integrity.verified(path, name, extent)

    def __str__(self) -> str:
        """A finished study's has each D too, which takes reading all its events."""
        if self.summary["status"] != "finished" or not {"choice", "runs"} & self.summary.keys():
            return super().__str__()
        from pyamd.analysis.answer import results_table

        return text.closing(self.summary, str(self.path), results_table(self.runs))

    @property
    def runs(self) -> "list[Run]":
        """Of a study, one for each temperature. Otherwise this one."""
        names = self.summary.get("runs")
        return [self] if names is None else [Run(self.path / Path(name).name) for name in names]

    def mechanisms(self) -> "pd.DataFrame":
        """The kinds of event, each with its count, rate, 95% interval and barrier."""
        from pyamd.analysis.mechanisms import mechanisms

        return mechanisms([self])

    def diffusion(self) -> "pd.DataFrame":
        """The diffusion coefficient from the mean-square displacement, and from the hop rate."""
        from pyamd.analysis.diffusion import diffusion

        return diffusion(self)

    def transport(self) -> "pd.DataFrame":
        """The net diffusion tensor and each element's tracer one, with 95% intervals."""
        from pyamd.analysis.transport import of_walks, transport

        return (
            of_walks(self.runs).drop(columns="folder")
            if "runs" in self.summary
            else transport(self)
        )

    def onsager(self) -> "pd.DataFrame":
        """The Onsager coefficient of each pair of elements, with its 95% interval."""
        from pyamd.analysis.onsager import onsager

        return self._for_each_temperature(onsager)

    def conductivity(self) -> dict[str, float]:
        """The ionic conductivity in S/m, its 95% interval, and the Haven ratio."""
        from pyamd.analysis.onsager import conductivity

        require_one_temperature(self)
        return conductivity(self)

    def sites(self) -> "pd.DataFrame":
        """The defect's kinds of state: each one's energy above the lowest, and share of time."""
        from pyamd.analysis.evolution import sites

        return self._for_each_temperature(sites)

    def _for_each_temperature(self, table: "Callable[[Results], pd.DataFrame]") -> "pd.DataFrame":
        import pandas as pd

        if "runs" not in self.summary:
            return table(self)
        parts = [table(run).assign(temperature=run.summary["temperature"]) for run in self.runs]
        return pd.concat(parts, ignore_index=True)

    def evolution(self) -> "pd.DataFrame":
        """Vacancies, interstitials, adatoms, their clusters and short-range order, against time."""
        from pyamd.analysis.evolution import evolution

        return evolution(self)

    def lifetimes(self) -> "pd.DataFrame":
        """The states that hold the time, each with its share and its mean lifetime."""
        from pyamd.analysis.evolution import lifetimes

        return lifetimes(self)

    def figures(self) -> "dict[str, Figure]":
        """The report's plots, by name."""
        from pyamd.analysis.plots import figures

        return figures([self])

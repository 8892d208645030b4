"""The methods by name, and what some of them take from other run folders."""

import math
from pathlib import Path
from typing import Any

from pyamd.catalogue.catalogue import Catalogue
from pyamd.common.errors import InputError
from pyamd.common.options import MdOptions, Settings, pick
from pyamd.common.parameters import FACTOR
from pyamd.engine.model import Model
from pyamd.methods.akmc.algorithm import Akmc
from pyamd.methods.akmc.progress import AkmcProgress
from pyamd.methods.base import Method
from pyamd.methods.hyper import Hyper, Md
from pyamd.methods.kmc import Kmc, Source
from pyamd.methods.local_events import EarlierRun, LocalMethod
from pyamd.methods.parrep.algorithm import Parrep
from pyamd.methods.partad.algorithm import Partad
from pyamd.methods.saddle import SaddleSearch
from pyamd.methods.site_md import SiteMd
from pyamd.methods.splice.algorithm import Splice
from pyamd.methods.tad.algorithm import Tad
from pyamd.methods.tst.algorithm import Tst
from pyamd.methods.ways_out import WaysOut
from pyamd.runs import layout
from pyamd.runs.checkpoint import Start, read_progress, read_saved, read_start

METHODS: dict[str, type[Method]] = {
    "md": Md,
    "hyper": Hyper,
    "parrep": Parrep,
    "splice": Splice,
    "tad": Tad,
    "partad": Partad,
    "saddle": SaddleSearch,
    "tst": Tst,
    "kmc": Kmc,
    "akmc": Akmc,
}


def method_of(folder: Path, begun: Start) -> type[Method]:
    if begun.method not in METHODS:
        raise layout.damaged(folder, layout.START, f"unknown method '{begun.method}'")
    return chosen(begun.method, begun.settings)


def chosen(name: str, settings: Settings) -> type[Method]:
    if name == "md" and not settings.get("quench", True):
        return SiteMd
    return WaysOut if name == "saddle" and settings.get("final") is None else METHODS[name]


def model_of(folder: Path) -> Model:
    return read_start(folder).model


def subject_of(name: str, system: Any, settings: Settings) -> Any:
    if name == "kmc":
        begun, progress = _saved(Path(system))
        if begun.method == "akmc":
            return _closed_set(Path(system), begun, progress, settings["temperature"])
        history, error = progress.history, 0.0
        if begun.method == "tst" and (summary := layout.read_summary(Path(system))).get("rate"):
            error = summary["rate_error"] / abs(summary["rate"])
        elif hasattr(progress, "trajectory"):
            error = math.sqrt(progress.trajectory.model_variance())
        temperature = pick(MdOptions, begun.settings).temperature
        return Source(begun.method, temperature, history.catalogue, error, history.warnings)
    if folder := settings.get("catalogue"):
        begun, progress = _saved(Path(folder))
        if not issubclass(method_of(Path(folder), begun), LocalMethod):
            raise InputError(
                f"--catalogue: '{folder}' is not a run of akmc, or of saddle with no --final"
            )
        return EarlierRun(folder, progress.history.catalogue, begun.model)
    if folder := settings.get("saddle"):
        begun, progress = _saved(Path(folder))
        if getattr(progress, "saddle", None) is None:
            raise InputError(
                f"--saddle: '{folder}' is not a finished pyamd saddle run with --final"
            )
        return progress.history.state, progress.saddle
    return None


def _closed_set(folder: Path, begun: Start, progress: AkmcProgress, temperature: float) -> Source:
    """At another temperature each rate keeps its factor, which is then less sure."""
    kinds, own = progress.closed.kinds, pick(MdOptions, begun.settings).temperature
    if not kinds:
        raise InputError(
            f"the states in '{folder}' form no closed set, so a walk would need new rates. Give "
            "the folder to akmc as --catalogue"
        )
    catalogue = Catalogue(kinds, len(kinds), sum(len(kind.paths) for kind in kinds))
    for _, path in catalogue.paths():
        path.rate *= math.exp(
            path.barrier / begun.model.units.boltzmann * (1 / own - 1 / temperature)
        )
    variance = layout.read_summary(folder)["closed_set"]["variance"]
    error = math.sqrt(variance + (FACTOR.common * math.log(temperature / own)) ** 2)
    return Source("akmc", temperature, catalogue, error, progress.history.warnings)


def _saved(folder: Path) -> tuple[Start, Any]:
    begun, checkpoint = read_saved(folder)
    return begun, read_progress(folder, begun, checkpoint, method_of(folder, begun).progress_type)

"""The methods by name, and what some of them take from other files and run folders."""

from pathlib import Path
from typing import Any

from pyamd import layout
from pyamd.engine.model import Model
from pyamd.engine.reading import read_positions
from pyamd.errors import InputError
from pyamd.methods.base import Method
from pyamd.methods.corrections import total_flux
from pyamd.methods.hyper import Hyper, Md
from pyamd.methods.kmc import Kmc, Source
from pyamd.methods.parrep import Parrep
from pyamd.methods.partad import Partad
from pyamd.methods.saddle import SaddleSearch
from pyamd.methods.tad import Tad
from pyamd.methods.tst import Tst
from pyamd.options import Settings, SystemOptions
from pyamd.runs.folder import Start, read_progress, read_saved

METHODS: dict[str, type[Method]] = {
    "md": Md,
    "hyper": Hyper,
    "parrep": Parrep,
    "tad": Tad,
    "partad": Partad,
    "saddle": SaddleSearch,
    "tst": Tst,
    "kmc": Kmc,
}


def method_of(folder: Path, begun: Start) -> type[Method]:
    if begun.method not in METHODS:
        raise layout.damaged(folder, layout.START, f"unknown method '{begun.method}'")
    return METHODS[begun.method]


def model_of(folder: Path) -> Model:
    return read_saved(folder)[0].model


def subject_of(
    name: str, system: Any, final: Any, model: Model, settings: Settings, options: SystemOptions
) -> Any:
    if name == "saddle":
        return read_positions(final, model, options)
    if name == "kmc":
        begun, progress = _saved(Path(system))
        error = total_flux(progress.fluxes)[1] if begun.method == "tst" and progress.fluxes else 0.0
        return Source(begun.method, begun.settings.temperature, progress.tally.catalogue, error)
    if settings.saddle:
        begun, progress = _saved(Path(settings.saddle))
        if begun.method != "saddle" or progress.saddle is None:
            raise InputError(f"--saddle: '{settings.saddle}' is not a finished pyamd saddle run")
        return progress.tally.state, progress.saddle
    return None


def _saved(folder: Path) -> tuple[Start, Any]:
    begun, checkpoint = read_saved(folder)
    return begun, read_progress(folder, checkpoint, method_of(folder, begun).progress_type)

"""The methods by name, and what some of them take from other files and run folders."""

from pathlib import Path
from typing import Any

from pyamd import layout
from pyamd.engine.model import Model
from pyamd.methods.base import Method
from pyamd.methods.hyper import Hyper, Md
from pyamd.options import Settings, SystemOptions
from pyamd.runs.folder import Start, read_saved

METHODS: dict[str, type[Method]] = {"md": Md, "hyper": Hyper}


def method_of(folder: Path, begun: Start) -> type[Method]:
    if begun.method not in METHODS:
        raise layout.damaged(folder, layout.START, f"unknown method '{begun.method}'")
    return METHODS[begun.method]


def model_of(folder: Path) -> Model:
    return read_saved(folder)[0].model


def subject_of(
    name: str, system: Any, final: Any, model: Model, settings: Settings, options: SystemOptions
) -> Any:
    return None

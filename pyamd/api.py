"""The Python API. Keyword options are those of the command line, with `_` for `-`."""

import os
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyamd.analysis.run import Run
from pyamd.common.errors import InputError, PyamdError  # noqa: F401
from pyamd.common.writing import replace_file

if TYPE_CHECKING:
    import pandas as pd

Folder = str | os.PathLike[str]
System = Any  # the path of a LAMMPS script or a structure file, or ase.Atoms


def run(
    system: System, temperature: float | Iterable[float], output: Folder, **options: Any
) -> Run:
    """Chooses a method, and runs it at each temperature."""
    from pyamd.study import stages

    progress = options.pop("progress", None)
    stages.start(system, Path(output), options | {"temperature": temperature}, progress)
    return _finished(output)


def md(system: System, temperature: float, output: Folder, **options: Any) -> Run:
    """Plain Langevin MD, with events detected as in every other method."""
    return _start("md", system, output, temperature=temperature, **options)


def hyper(system: System, temperature: float, output: Folder, **options: Any) -> Run:
    """Hyperdynamics. With no bias option, a bond boost that learns and audits itself."""
    return _start("hyper", system, output, temperature=temperature, **options)


def parrep(system: System, temperature: float, output: Folder, **options: Any) -> Run:
    """Parallel-replica dynamics, on all the ranks of the MPI job."""
    return _start("parrep", system, output, temperature=temperature, **options)


def splice(system: System, temperature: float, output: Folder, **options: Any) -> Run:
    """Parallel trajectory splicing, on all the ranks of the MPI job."""
    return _start("splice", system, output, temperature=temperature, **options)


def tad(
    system: System, temperature: float, output: Folder, *, t_high: float, **options: Any
) -> Run:
    """Temperature-accelerated dynamics."""
    return _start("tad", system, output, temperature=temperature, t_high=t_high, **options)


def partad(
    system: System, temperature: float, output: Folder, *, t_high: float, **options: Any
) -> Run:
    """Spatially parallel TAD, for large surfaces."""
    return _start("partad", system, output, temperature=temperature, t_high=t_high, **options)


def tst(system: System, temperature: float, output: Folder, **options: Any) -> Run:
    """The TST rate with dynamical corrections, for `atom=ID` or `saddle=FOLDER`."""
    return _start("tst", system, output, temperature=temperature, **options)


def kmc(folder: Folder | Run, temperature: float, output: Folder, **options: Any) -> Run:
    """Kinetic Monte Carlo on the rates of an akmc, tst, tad or hyper run."""
    return _start("kmc", os.fspath(folder), output, temperature=temperature, **options)


def akmc(system: System, temperature: float, output: Folder, **options: Any) -> Run:
    """Kinetic Monte Carlo on local events, which it finds for itself."""
    return _start("akmc", system, output, temperature=temperature, **options)


def saddle(
    system: System, final: System = None, output: Folder | None = None, **options: Any
) -> Run:
    """The path between two minima, with its barriers and prefactors; or every way out of one."""
    if output is None:
        raise InputError("saddle needs output=FOLDER")
    return _with_plot(_start("saddle", system, output, final=final, **options))


def resume(
    folder: Folder | Run,
    *,
    state_function: Callable[[Any], object] | None = None,
    calculator: Any = None,
    progress: Callable[[dict[str, Any]], None] | None = None,
    **limits: Any,
) -> Run:
    """Goes on with a run. New limits replace the old, and count from the run's start."""
    from pyamd.engine import mpi
    from pyamd.runs import layout, runner
    from pyamd.study import stages

    given = limits | {"calculator": calculator}
    if mpi.on_root((Path(folder) / layout.STUDY).exists):
        stages.resume(Path(folder), given, progress, state_function)
        return _finished(folder)
    runner.resume(Path(folder), given, progress, state_function)
    return _with_plot(_finished(folder))


def load(folder: Folder) -> Run:
    """Opens a run folder, finished or not. Nothing in it is executed."""
    return Run(folder)


def report(*folders: Folder | Run, output: Folder | None = None) -> Path:
    """Writes one self-contained HTML page, by default report.html in the first folder."""
    from pyamd.analysis.report import write_report
    from pyamd.runs import layout

    if not folders:
        raise InputError("report needs at least one run folder")
    return write_report(_runs_in(folders), Path(output or Path(folders[0]) / layout.REPORT))


def arrhenius(*folders: Folder | Run, what: str | None = None) -> "pd.DataFrame":
    """The pooled rate at each temperature; or `what`: the D of "net", of an element or of "Cu at
    equilibrium", or "conductivity" for σT. Its `attrs` hold the fitted barrier and prefactor.
    """
    from pyamd.analysis import laws, pooling, tables

    runs = pooling.of_one_model(_runs_in(folders))
    return laws.arrhenius(runs, what) if what and runs else tables.arrhenius(runs)


def info() -> dict[str, str]:
    """The versions, the plugin's styles and the instruction path in use."""
    from pyamd._autoload import plugin_folder
    from pyamd.engine import plugin

    return {
        "pyamd": metadata.version("pyamd"),
        **plugin.describe(),
        "plugin": plugin_folder(),
        "potentials": str(plugin.POTENTIALS),
    }


def _start(
    name: str,
    system: System,
    output: Folder,
    progress: Callable[[dict[str, Any]], None] | None = None,
    **options: Any,
) -> Run:
    from pyamd.runs import runner

    options = {
        key: os.fspath(each) if isinstance(each, Run) else each for key, each in options.items()
    }
    runner.start(name, system, Path(output), options, progress)
    return _finished(output)


def _runs_in(folders: Iterable[Folder | Run]) -> list[Run]:
    return [each for folder in folders for each in Run(folder).runs]


def _finished(folder: Folder | Run) -> Run:
    from pyamd.engine import mpi

    return mpi.on_root(lambda: Run(folder))  # only rank 0 need see the folder


def _with_plot(run: Run) -> Run:
    from pyamd.engine import mpi

    if "legs" in run.summary and run.summary["status"] == "finished":
        from pyamd.analysis.plots import png

        mpi.on_root(lambda: replace_file(run.path / "path.png", png(run.figures()["path"], 150)))
    return run

"""What a method is, to the loop that runs it."""

import contextlib
import math
import time
from typing import Any, ClassVar, Generic, TypeVar

from pyamd.catalogue.service import CatalogueService
from pyamd.common.events import Outputs
from pyamd.common.options import Limits, MdOptions, Settings, pick
from pyamd.engine import mpi
from pyamd.engine.dynamics import Dynamics
from pyamd.engine.model import Model
from pyamd.engine.neb import LammpsNeb
from pyamd.engine.pool import Pool
from pyamd.engine.surface import Surface
from pyamd.methods.disagreement import disagreement
from pyamd.methods.history import History
from pyamd.methods.options import SaddleOptions
from pyamd.saddles.band_search import BandSearch
from pyamd.states.definitions import PLAIN, Definition, StateFunction
from pyamd.states.quench import Quencher
from pyamd.states.walker import Walker, history_steps
from pyamd.theory.rates import rate_interval

Documents = dict[str, str | list[dict[str, Any]]]  # texts and tables, by file name

PATH_COLUMNS = (
    *("path", "kind", "kind_energy", "barrier", "prefactor", "images", "energy_change", "n_moved"),
    *("verified", "sightings", "exposure", "temperature", "taken", "synthetic", "rate_error"),
)


class PauseInterval:
    """How many steps to run between pauses, so that a slow model still answers a signal soon."""

    def __init__(self, comm: mpi.Comm) -> None:
        self.comm = comm
        self._steps, self._since = 10, time.monotonic()

    def steps(self, most: int) -> int:
        now = time.monotonic()
        quick = now - self._since < 1
        self._steps = min(2 * self._steps, 10**5) if quick else max(1, self._steps // 2)
        self._steps, self._since = self.comm.bcast(self._steps), now
        return min(self._steps, most)


Progress = TypeVar("Progress")


class Method(Generic[Progress]):
    """A subclass sets `progress`: a dataclass with a `history`, and all that a resume needs."""

    progress_type: ClassVar[type]
    columns: ClassVar[tuple[str, ...]] = ()  # that it adds to events.csv
    has_workers: ClassVar[bool] = False  # only rank 0 has a progress; the others serve it
    progress: Progress
    is_pilot: bool = False  # a study's first stretch, which only shows whether the method suits
    subject: Any = None  # of a new run, beside the model: an end state, a saddle or rates

    def __init__(
        self, model: Model, settings: Settings, state_function: StateFunction | None = None
    ) -> None:
        self.model = model
        self.settings = settings
        self.state_function = state_function
        self.md = pick(MdOptions, settings)
        self.kt = model.units.boltzmann * self.md.temperature
        self.resources = contextlib.ExitStack()
        self._neb: LammpsNeb | None = None

    def open(self, progress: Progress | None) -> None:
        """Checks the input, and starts afresh or from saved progress. It runs no MD."""
        raise NotImplementedError

    def run(self, limits: Limits) -> Outputs:
        """Ends when a limit is reached."""
        raise NotImplementedError

    @property
    def history(self) -> History:
        return self.progress.history  # type: ignore[attr-defined]

    def reached(self, limits: Limits) -> bool:
        """The same on all ranks at a pause."""
        return self.history.reached(limits)

    def results(self) -> dict[str, Any]:
        """For summary.json. Only rank 0 asks."""
        return self.rate(0.0)

    def guide_results(self) -> dict[str, Any]:
        if not self.model.guide:
            return {}
        guidance, warnings = self.history.catalogue.guidance, self.history.warnings
        return {"guide": disagreement(self.model, guidance, self.guided_bands(), warnings)}

    def guided_bands(self) -> list[tuple[float, float]]:
        """The barriers of paths between given ends: the guide's, and the user's."""
        return [(path.guide_barrier, path.barrier) for _, path in self.history.catalogue.paths()]

    def documents(self) -> Documents:
        """They are written anew at each checkpoint."""
        return self.path_table(set(), {})

    def path_table(self, synthetic: set[int], errors: dict[int, float]) -> Documents:
        """`errors` are those of the rates that paths are drawn or extrapolated with, relative."""
        rows = self.history.catalogue.table()
        for row in rows:
            number = row["path"]
            row |= {"synthetic": int(number in synthetic), "rate_error": errors.get(number, 0.0)}
        return {"paths.csv": rows} if rows else {}

    def helper_cpu_seconds(self) -> float:
        """Of processes that the method started."""
        return self._neb.cpu_seconds if self._neb else 0.0

    def rate(
        self, model_variance: float, more_time: float = 0.0, more: float = 0.0
    ) -> dict[str, Any]:
        """`model_variance` is that of the clock and the rates behind the events, relative.
        `more` transitions have been made in superbasins that have not been left.
        """
        events, time = self.history.transitions + round(more), self.history.time + more_time
        variance = model_variance + self.history.clustering_variance(time, self.kt)
        values = rate_interval(float(events), time, variance) if time > 0 else (math.nan,) * 3
        rate = dict(zip(("rate", "rate_low", "rate_high"), values, strict=True))
        variances = {"rate_extra_variance": variance, "rate_model_variance": model_variance}
        counts = {"transitions": events} if events > self.history.events else {}
        return {"time": time} | counts | rate | variances

    def open_surface(self, comm: mpi.Comm, skin: float = 1.0) -> Surface:
        surface = self.resources.enter_context(contextlib.closing(Surface(self.model, comm, skin)))
        surface.compare_with_lammps()
        return surface

    def open_catalogue(
        self, history: History, surface: Surface, comm: mpi.Comm, hessian_atoms: int = 0
    ) -> CatalogueService:
        """The surface is this rank's own. Bands give a prefactor if they have `hessian_atoms`."""
        band = BandSearch(surface, history.warn, hessian_atoms, self._neb)
        kt = self.kt or 0.05 * self.model.units.typical_energy  # any will do where no rate is shown
        return CatalogueService(history.catalogue, band, Pool(comm), kt, self.md.seed)

    def open_neb(self) -> LammpsNeb | None:
        """Two ranks are too few for a band, and a job of several may not start more."""
        is_wanted = pick(SaddleOptions, self.settings).neb == "lammps"
        if is_wanted and self.model.effort.band_by_lammps and mpi.WORLD.size != 2:
            self._neb = LammpsNeb(self.model, mpi.WORLD)
            self.resources.callback(self._neb.close)
        return self._neb

    def open_walker(
        self, comm: mpi.Comm, definition: Definition = PLAIN, surface: Surface | None = None
    ) -> Walker:
        dynamics = Dynamics(self.model, comm, self.md.timestep, history_steps(self.md))
        self.resources.callback(dynamics.close)
        if surface is None:  # otherwise it serves active volumes only
            dynamics.compare_with_lammps()
        return Walker(dynamics, Quencher(surface or self.open_surface(comm), definition), self.md)

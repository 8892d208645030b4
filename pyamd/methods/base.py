"""What every method has: a tally of its events, and a few hooks for the loop that runs it."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy import ndarray

from pyamd.engine import mpi
from pyamd.engine.dynamics import Dynamics
from pyamd.engine.model import Model
from pyamd.engine.neb import LammpsNeb
from pyamd.engine.surface import Surface
from pyamd.layout import EVENT_COLUMNS
from pyamd.options import Limits, Settings
from pyamd.states.catalogue import Catalogue, Place
from pyamd.states.definitions import Definition, StateFunction
from pyamd.states.numbering import Numbering
from pyamd.states.quench import Quencher
from pyamd.states.walker import Walker, history_steps
from pyamd.structure import Move, State
from pyamd.theory.rates import rate_interval


@dataclass(frozen=True)
class Event:
    row: dict[str, Any]  # of events.csv
    state: State | None  # the minimum after it, for states.extxyz
    move: Move  # of the atoms that took part


@dataclass(frozen=True)
class Record:
    """A row for one of the method's own tables."""

    table: str
    row: dict[str, Any]


@dataclass(frozen=True)
class Rewind:
    """All but the first `events` events were wrong, and are being redone."""

    events: int


# None is a pause. All ranks reach it together, and the run may be saved or stopped there.
Output = Event | Record | Rewind | None


@dataclass
class Tally:
    state: State
    state_number: int = 0
    time: float = 0.0
    md_steps: int = 0
    events: int = 0
    starts: int = 0  # of fresh trajectories, each with a seed of its own
    warnings: dict[str, str] = field(default_factory=dict)
    numbering: Numbering = field(default_factory=Numbering)
    catalogue: Catalogue = field(default_factory=Catalogue)

    @classmethod
    def starting_in(
        cls, state: State, model: Model, definition: Definition | None = None
    ) -> "Tally":
        tally = cls(state, warnings=dict(model.warnings))
        tally.enter(state, definition)
        return tally

    def warn(self, code: str, message: str) -> None:
        self.warnings.setdefault(code, message)

    def enter(self, state: State, definition: Definition | None = None) -> None:
        self.state = state
        self.state_number = self.numbering.number(
            state, (definition or Definition()).watched(state.structure)
        )

    def record(
        self,
        state: State,
        move: Move,
        when: float,
        barrier: float,
        definition: Definition | None = None,
        **more: Any,
    ) -> Event:
        before = self.state_number
        self.enter(state, definition)
        self.events += 1
        main = move.main_part(state.structure.spacing)
        values = (
            self.events,
            when,
            before,
            self.state_number,
            state.energy,
            len(main.atoms),
            barrier,
            *net_shift(main, state),
        )
        return Event(dict(zip(EVENT_COLUMNS, values, strict=True)) | more, state, main)

    def reached(self, limits: Limits) -> bool:
        return (
            self.events >= (limits.events or math.inf)
            or self.time_left(limits) <= 0
            or self.steps_left(limits) <= 0
        )

    def time_left(self, limits: Limits) -> float:
        # Sums of time steps fall short of the limit by rounding.
        return (limits.time or math.inf) * (1 - 1e-12) - self.time

    def steps_left(self, limits: Limits) -> int:
        return (limits.steps or 2**62) - self.md_steps


def net_shift(main: Move, state: State) -> ndarray:
    """The summed displacement of the atoms that moved, relative to those that did not."""
    atoms, moved = len(state.x), len(main.atoms)
    drift_removed = not state.structure.anchored and moved < atoms
    return main.vectors.sum(0) * (atoms / (atoms - moved) if drift_removed else 1.0)


class Pace:
    """How many steps to run between pauses, so that a slow model still answers a signal soon."""

    def __init__(self, comm: mpi.Comm) -> None:
        self.comm = comm
        self._steps, self._since = 10, time.monotonic()

    def steps(self, most: int) -> int:
        now = time.monotonic()
        self._steps = (
            min(2 * self._steps, 10**5) if now - self._since < 1 else max(1, self._steps // 2)
        )
        self._steps, self._since = self.comm.bcast(self._steps), now
        return min(self._steps, most)


Progress = TypeVar("Progress")


class Method(Generic[Progress]):
    """A subclass sets `progress`: a dataclass with a `tally`, and all that a resumed run needs."""

    progress_type: ClassVar[type]
    columns: ClassVar[tuple[str, ...]] = ()  # that it adds to events.csv
    progress: Progress
    subject: Any = (
        None  # what a new run starts from, beside the model: an end state, a saddle or rates
    )

    def __init__(
        self, model: Model, settings: Settings, state_function: StateFunction | None = None
    ) -> None:
        self.model = model
        self.settings = settings
        self.state_function = state_function
        self.kt = model.units.boltzmann * settings.temperature
        self.resources = contextlib.ExitStack()
        self._neb: LammpsNeb | None = None

    def open(self, progress: Progress | None) -> None:
        """Checks the input, and starts afresh or from saved progress. It runs no MD."""
        raise NotImplementedError

    def run(self, limits: Limits) -> Iterator[Output]:
        """Ends when a limit is reached."""
        raise NotImplementedError

    @property
    def tally(self) -> Tally:
        return self.progress.tally  # type: ignore[attr-defined]

    def reached(self, limits: Limits) -> bool:
        """The same on all ranks at a pause."""
        return self.tally.reached(limits)

    def results(self) -> dict[str, Any]:
        """For summary.json. Only rank 0 asks."""
        return self.rate(0.0)

    def documents(self) -> dict[str, str | list[dict[str, Any]]]:
        """Texts and tables, by file name, that are written anew at each checkpoint."""
        rows = [
            {
                "path": path.number,
                "kind": kind.number,
                "kind_energy": kind.state.energy,
                "barrier": path.barrier,
                "prefactor": path.prefactor,
                "images": len(path.images),
                "energy_change": path.energy_change,
                "n_moved": len(path.images[0].main_part(kind.state.structure.spacing).atoms),
                "verified": int(path.verified),
                "sightings": path.sightings,
                "exposure": kind.exposure,
                "temperature": kind.temperature,
                "taken": path.taken,
                "synthetic": int(path.synthetic),
            }
            for kind in self.tally.catalogue.kinds
            for path in kind.paths
        ]
        return {"paths.csv": sorted(rows, key=lambda row: row["path"])} if rows else {}

    def helper_cpu_seconds(self) -> float:
        """Of processes that the method started."""
        return self._neb.cpu_seconds if self._neb else 0.0

    def rate(self, extra_variance: float) -> dict[str, Any]:
        tally = self.tally
        values = (
            rate_interval(tally.events, tally.time, extra_variance)
            if tally.time > 0
            else (math.nan,) * 3
        )
        rate = dict(zip(("rate", "rate_low", "rate_high"), values, strict=True))
        return rate | {"rate_extra_variance": extra_variance}

    def open_surface(self, comm: mpi.Comm) -> Surface:
        return self.resources.enter_context(contextlib.closing(Surface(self.model, comm)))

    def open_neb(self) -> LammpsNeb | None:
        """Two ranks are too few for a band, and a job of several may not start more."""
        if self.settings.neb == "lammps" and mpi.WORLD.size != 2:
            self._neb = self.resources.enter_context(
                contextlib.closing(LammpsNeb(self.model, mpi.WORLD))
            )
        return self._neb

    def open_walker(self, comm: mpi.Comm, definition: Definition | None = None) -> Walker:
        dynamics = Dynamics(self.model, comm, self.settings.timestep, history_steps(self.settings))
        self.resources.callback(dynamics.close)
        return Walker(dynamics, Quencher(self.open_surface(comm), definition), self.settings)


def locate(tally: Tally, model: Model, state: State) -> Place:
    whole = bool(np.all(state.structure.core))  # a region's energy depends on its shell
    return tally.catalogue.locate(state, 2e-3 * model.units.typical_energy if whole else math.inf)

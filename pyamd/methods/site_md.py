"""Plain MD whose events are the hops of single atoms between sites, for `md --no-quench`.

Where hops come every few vibrations, as in a fast ionic conductor, no state of the whole cell
lasts, and minimising would cost far more than the dynamics.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyamd.common.errors import InputError
from pyamd.common.events import Event, Outputs
from pyamd.common.options import Limits, StateOptions, pick
from pyamd.common.parameters import STATES
from pyamd.common.structure import Frame, Move, generator
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, Dynamics
from pyamd.methods.base import Method
from pyamd.methods.history import History
from pyamd.methods.move_log import MoveLog
from pyamd.methods.trajectory import check_temperature
from pyamd.states.definitions import chosen_definition
from pyamd.states.quench import Quencher
from pyamd.states.sites import Windows


@dataclass
class SiteProgress:
    history: History  # whose state has the sites
    frame: Frame
    windows: Windows
    move_log: MoveLog
    temperature_sum: float = 0.0
    temperature_samples: int = 0


class SiteMd(Method[SiteProgress]):
    progress_type = SiteProgress
    columns = ("boost",)

    def open(self, progress: SiteProgress | None) -> None:
        states = pick(StateOptions, self.settings)
        if not chosen_definition(self.model, states, self.state_function).is_plain:
            raise InputError("--no-quench follows each atom's site, so it takes no superstate")
        self.surface = self.open_surface(mpi.WORLD)
        self.dynamics = Dynamics(self.model, mpi.WORLD, self.md.timestep)
        self.resources.callback(self.dynamics.close)
        self.dynamics.compare_with_lammps()
        self.progress = progress or self._begin()

    def run(self, limits: Limits) -> Outputs:
        now, history, md = self.progress, self.history, self.md
        stride = max(1, md.correlation_steps // (2 * STATES.window_samples))
        self.dynamics.start(history.state, now.frame, Bath(md.temperature, md.damping))
        while not self.reached(limits):
            left = min(history.steps_left(limits), history.time_left(limits) / md.timestep)
            now.frame = self.dynamics.advance(steps := math.ceil(min(stride, left)))
            history.md_steps += steps
            history.time += steps * md.timestep
            now.windows.add(history.state, now.frame.x)
            if now.windows.is_full:
                check_temperature(now, self.dynamics.temperatures(now.frame), md, history.warnings)
                yield from self._count_hops(limits)
            yield None

    def _begin(self) -> SiteProgress:
        model = self.model
        state = Quencher(self.surface).ground(model.structure, model.x)
        frame = self.dynamics.warm_frame(
            state, self.md.temperature, generator(self.md.seed, "start")
        )
        windows, log = (
            Windows(0 * state.x, 0 * state.x),
            MoveLog(state.x.copy(), turn=model.user.turn),
        )
        return SiteProgress(History.starting_in(state, model), frame, windows, log)

    def _count_hops(self, limits: Limits) -> Iterator[Event]:
        """They are dated at the start of the two windows that show them."""
        now, history, state = self.progress, self.history, self.history.state
        hops = now.windows.close(state.structure.spacing)
        if not len(hops.atoms):
            return
        self.surface.use(state.structure, x := state.x + now.windows.last)
        state = replace(state, x=state.x.copy(), energy=self.surface.evaluate(x)[0])
        when = max(history.time - self.md.t_corr, 0.0)
        for atom, way in zip(hops.atoms[:, None], hops.vectors[:, None], strict=True):
            if history.events >= (limits.events or math.inf):  # the next window finds it again
                return
            state.x[atom] += way
            now.windows.last[atom] -= way
            now.move_log.touch([atom])
            yield history.record_local(
                state, Move(atom, way), when, np.nan, now.move_log, boost=1.0
            )

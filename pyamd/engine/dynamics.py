"""The trajectory: Langevin MD with a bias, a screen for transitions and a short history."""

import ctypes
import math
from ctypes import byref, c_double, c_int, c_int64
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError, PyamdError
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Frame, State, Structure
from pyamd.engine import comparison, mpi, plugin
from pyamd.engine.instance import BIASED, MOBILE, WATCHED, Instance
from pyamd.engine.model import Model
from pyamd.engine.plugin import Alarm, Reading

HISTORY_BYTES = 64e6
BOND_COUNT = 5  # its place in the vector of fix bondboost
NO_ALARM = Alarm(math.inf, math.inf, 0, math.inf)


class BlowUp(PyamdError):
    def __init__(self, symptom: str) -> None:
        super().__init__(
            f"the dynamics blew up ({symptom}). Try a shorter --timestep or a lower temperature"
        )


@dataclass(frozen=True)
class Bath:
    temperature: float
    damping: float  # 0 for constant energy


@dataclass(frozen=True, eq=False)
class Planes:
    """A plane's height is normal·x - offset. Plane 0 is held near a height, or at it exactly. The
    next few hold rigid motions at zero. The others are walls, which keep their heights below zero.
    """

    normals: ndarray
    offsets: ndarray
    height: float = 0.0
    spring: float = 0.0
    wall_spring: float = 0.0
    exact: bool = False
    rigid_modes: int = 0
    lines: ndarray | None = None  # two ends for each atom, which stays in a tube around that line
    tube_radius: float = 0.0
    is_wall: bool = False  # plane 0 is one too

    def heights(self, x: ndarray) -> ndarray:
        return np.einsum("pij,ij->p", self.normals, x) - self.offsets

    def are_walls_clear(self, x: ndarray) -> bool:
        return bool((self.heights(x)[1 + self.rigid_modes :] <= 0).all())


@dataclass(frozen=True, eq=False)
class BondTable:
    """A bond boost as it stands."""

    rows: ndarray  # for each bond: its two atoms, its vector, its strength and its q
    width: float  # of its smoothing
    passes: ndarray  # that it has learned from


class BiasFix(Protocol):
    """What the dynamics needs to know of a bias."""

    @property
    def group(self) -> str | None: ...

    @property
    def needs_free_atoms(self) -> bool: ...

    @property
    def has_bond_table(self) -> bool: ...

    def arguments(self, temperature: float) -> str: ...

    def install(self, dynamics: "Dynamics") -> None:
        """Called once the fix is defined, with the atoms in the minimum."""


class Dynamics:
    def __init__(self, model: Model, comm: mpi.Comm, timestep: float, history: int = 1) -> None:
        """Frames are kept for the last `history` steps."""
        self.model = model
        self.comm = comm
        self.timestep = timestep  # from the next start on
        self.structure = model.structure
        self.stride = max(4, math.ceil(history * 48 * len(model.x) / comm.size / HISTORY_BYTES))
        self._instance = Instance(model, comm, (0.85, 0.4, 0.85))
        drift = "" if model.structure.anchored else "drift"
        self._instance.run(
            f"fix pyamd_watch {WATCHED} pyamd/watch {self.stride} {history // self.stride + 2} "
            f"{drift}",
        )
        if model.skip_frozen_pairs:
            self._instance.exclude_frozen_pairs(True)
        self.has_bias = False
        self._has_planes = False
        self._seed = 0

    def close(self) -> None:
        self._instance.close()

    def compare_with_lammps(self) -> None:
        """Before the first start."""
        instance, model = self._instance, self.model

        def evaluate(x: ndarray) -> tuple[float, ndarray]:
            instance.exclude_frozen_pairs(False)
            instance.place(x)
            instance.run("thermo_style custom step pe", "thermo_modify norm no", "run 0 post no")
            energy = instance.lmp.get_thermo("pe") - plugin.pair_facts(instance.lmp).tail_energy
            instance.run("thermo_style custom step")
            instance.exclude_frozen_pairs(model.skip_frozen_pairs)
            return energy + model.tail_energy, comparison.gathered(instance, "f")

        comparison.compare(instance, evaluate)

    def thermal_frame(
        self, structure: Structure, x: ndarray, temperature: float, random: np.random.Generator
    ) -> Frame:
        units = self.model.units
        speeds = np.sqrt(units.boltzmann * temperature / units.mvv2e / structure.masses)
        v = random.normal(size=x.shape) * speeds[:, None] * structure.free
        return Frame(x, v, 0, int(random.integers(2**62)))

    def warm_frame(self, state: State, temperature: float, random: np.random.Generator) -> Frame:
        """In the minimum. Half of the kinetic energy turns into potential within a vibration."""
        return self.thermal_frame(state.structure, state.x, 2 * temperature, random)

    def crossing(
        self,
        structure: Structure,
        x: ndarray,
        normal: ndarray,
        temperature: float,
        random: np.random.Generator,
    ) -> tuple[Frame, Frame]:
        """A thermal passage through a plane along its normal, and the same backwards in time."""
        units, frame = self.model.units, self.thermal_frame(structure, x, temperature, random)
        across = normal / structure.masses[:, None]
        mobility = np.vdot(normal, across)
        # Fast crossings come more often: the speed across the plane follows Rayleigh's law.
        speed = random.rayleigh(math.sqrt(units.boltzmann * temperature * mobility / units.mvv2e))
        v = frame.v + (speed - np.vdot(normal, frame.v)) * across / mobility
        return replace(frame, v=v), replace(frame, v=-v, seed=frame.seed + 1)

    def temperatures(self, frame: Frame) -> ndarray:
        """Of each mobile atom."""
        units, structure = self.model.units, self.structure
        each = units.mvv2e / units.boltzmann * structure.masses * (frame.v**2).sum(1)
        return each[structure.mobile] / structure.free[structure.mobile].sum(1)

    def start(
        self,
        state: State,
        frame: Frame,
        bath: Bath,
        bias: BiasFix | None = None,
        *,
        watched: ndarray | None = None,
        planes: Planes | None = None,
    ) -> None:
        """Continues from the frame. The bias and the screen measure from the state's minimum."""
        instance = self._instance
        if self.has_bias:
            instance.run("unfix pyamd_bias")
        self.has_bias, self.structure, self._seed = False, state.structure, frame.seed
        instance.use(state.structure, state.x)
        instance.set_group(WATCHED, state.structure.mobile if watched is None else watched)
        instance.call("watch_arm", byref(NO_ALARM))
        instance.call("forces_only", int(self.model.single_precision))
        instance.run(
            f"timestep {self.timestep}",
            f"reset_timestep {frame.step}",
            f"fix pyamd_bath {MOBILE} pyamd/langevin {bath.temperature} {bath.damping} "
            f"{frame.seed} {' '.join(instance.held_groups)}",
        )
        self._set_planes(planes)
        if bias:
            self._define(bias, state, bath.temperature)
        instance.place(frame.x, frame.v)
        self.set_up()
        self.watch(state.x)
        instance.call("watch_begin")

    def set_up(self) -> None:
        self._instance.run("run 0 post no")

    def watch(self, reference: ndarray) -> None:
        self._instance.call("watch_reference", plugin.doubles(reference))

    def run(self, steps: int, alarm: Alarm = NO_ALARM) -> Reading:
        """Ends early at the alarm. With no set-up, the trajectory does not notice the pause."""
        reading = Reading()
        self._instance.call("watch_arm", byref(alarm))
        try:
            with timed("MD"):
                self._instance.run(f"run {min(steps, 2**30)} pre no post no")
        except plugin.LammpsError as error:
            raise BlowUp(str(error)) from None
        self._instance.call("watch_read", byref(reading))
        if not reading.distance < 1e6 * self.structure.spacing:
            raise BlowUp("positions are no longer finite")
        return reading

    def advance(self, steps: int) -> Frame:
        return self.frame(self.run(steps).step)[0]

    def frame(self, step: int) -> tuple[Frame, float]:
        """The present or a recorded step, and its physical time since the start."""
        (x, v), time = np.empty((2, len(self.structure), 3)), c_double()
        self._instance.call("watch_frame", c_int64(step), x, v, byref(time))
        return Frame(x, v, step, self._seed), time.value

    def elapsed(self) -> float:
        """The physical time since the start."""
        self._instance.call("watch_read", byref(reading := Reading()))
        return reading.time

    def bias_energy(self) -> float:
        return self._instance.lmp.extract_fix("pyamd_bias", 0, 0)

    def bias_output(self, index: int) -> float:
        """An element of the fix's vector, counted from 1."""
        return self._instance.lmp.extract_fix("pyamd_bias", 0, 1, index - 1)

    def bond_table(self) -> BondTable:
        """Of fix bondboost. Its width is NaN for the envelope, and with domains."""
        count, width = int(self.bias_output(BOND_COUNT)), c_double()
        self.call("bonds_get", rows := np.empty((count, 7)))
        self.call("bonds_describe", limits := np.empty((count, 2)), byref(width))
        atoms = np.searchsorted(self.structure.ids, rows[:, :2])
        return BondTable(np.hstack([atoms, rows[:, 2:5], limits]), width.value, rows[:, 5:].copy())

    def call(self, name: str, *arguments: Any) -> None:
        """A function of the plugin's C interface."""
        self._instance.call(name, *arguments)

    def heights(self) -> ndarray:
        """Above plane 0, at every step since the start that was inside the walls."""
        pointer, count = ctypes.POINTER(c_double)(), c_int()
        self._instance.call("planes_samples", byref(pointer), byref(count))
        return np.ctypeslib.as_array(pointer, (count.value,)).copy() if count.value else np.zeros(0)

    def _define(self, bias: BiasFix, state: State, temperature: float) -> None:
        instance, members = self._instance, state.structure.mobile
        if bias.needs_free_atoms:
            members = members & state.structure.free.all(1)
        if bias.group:
            members = members & self.model.members(bias.group, state.structure)
        instance.set_group(BIASED, members)
        instance.place(state.x)
        try:
            instance.run(f"fix pyamd_bias {BIASED} {bias.arguments(temperature)}")
            self.has_bias = True
            bias.install(self)
        except plugin.LammpsError as error:
            raise InputError(str(error).replace(BIASED, bias.group or "of mobile atoms")) from None

    def _set_planes(self, planes: Planes | None) -> None:
        if self._has_planes != (planes is not None):
            self._instance.run(
                f"fix pyamd_planes {MOBILE} pyamd/planes" if planes else "unfix pyamd_planes"
            )
            self._has_planes = planes is not None
        if planes:
            sizes = planes.height, planes.spring, planes.wall_spring, planes.tube_radius
            restraint = plugin.Restraint(*sizes, planes.exact, planes.rigid_modes)
            order = [*range(len(planes.offsets))] + [0] * planes.is_wall
            arrays = planes.normals[order], planes.offsets[order], planes.lines
            pointers = (None if each is None else plugin.doubles(each) for each in arrays)
            self._instance.call("planes_set", len(order), *pointers, byref(restraint))

"""What workers are asked for, what they give back, and what is kept of it."""

from dataclasses import dataclass, field

from numpy import ndarray

from pyamd.biases.base import Boost, Learned
from pyamd.catalogue.kinds import Kind
from pyamd.catalogue.matching import Mapping
from pyamd.common.structure import Frame, Move, State, Structure
from pyamd.states.decorrelation import Decorrelation


@dataclass(frozen=True, eq=False)
class Minimum:
    """A state without its structure, which every rank has."""

    x: ndarray
    energy: float
    label: str | None = None

    @classmethod
    def of(cls, state: State) -> "Minimum":
        return cls(state.x, state.energy, state.label)

    def state_of(self, structure: Structure) -> State:
        return State(structure, self.x, self.energy, self.label)


@dataclass(frozen=True, eq=False)
class Start:
    """A point from which a trajectory can go on."""

    settled: Minimum  # the last state that lasted
    frame: Frame | None  # None for a warm start in that minimum
    is_biased: bool = False  # the frame is typical of the biased state
    stayed: int = 0  # steps since the last crossing
    # While a crossing has yet to last:
    basin: Minimum | None = None
    first_exit: Minimum | None = None
    decorrelation: Decorrelation = field(default_factory=Decorrelation)  # its time is negative


@dataclass(frozen=True, eq=False)
class Task:
    number: int  # which fixes its noise, so that it can be run again
    start: Start
    steps: int
    dephasing: int = 0  # steps that must come first, and do not count
    boost: Boost | None = None
    is_probe: bool = False  # it only measures the dephasing time, which is at least `steps`


@dataclass(frozen=True, eq=False)
class Crossing:
    """An event in a worker's own frame. Times count from the start of its piece."""

    time: float
    settled_at: float
    end: Minimum
    first_exit: Minimum | None


@dataclass(eq=False)
class Report:
    number: int
    end: Start | None = None  # None if the state could not be dephased
    time: float = 0.0
    counted: int = 0  # steps behind that time
    steps: int = 0  # with those of dephasing
    crossings: list[Crossing] = field(default_factory=list)
    early_escapes: int = 0
    unconverged: int = 0
    learned: Learned | None = None
    dephasing: int | None = None  # what a probe found; 0 if the state does not mix


@dataclass(frozen=True, eq=False)
class Transition:
    """From a kind's representative. A superstate has no symmetry, and so no mapping."""

    start: ndarray
    end: Minimum
    kind: Kind
    mapping: Mapping | None  # from that kind's representative onto the end


@dataclass(frozen=True, eq=False)
class Hop:
    time: float
    settled_at: float
    transition: Transition
    first_exit: Move | None


@dataclass(eq=False)
class Piece:
    """A worker's part of a segment."""

    time: float
    steps: int
    hops: list[Hop]
    unconverged: int = 0
    used: float = 0.0  # of its time, by the trajectory


@dataclass(eq=False)
class Segment:
    """It begins dephased in one state, and ends once it has lasted the dephasing time in one."""

    kind: int
    task: Task | None = None  # of its next piece
    pieces: list[Piece] = field(default_factory=list)
    end: int | None = None
    # Where its last piece ended: the kind, and from its representative onto the worker's frame.
    place: Kind | None = None
    mapping: Mapping | None = None

    @property
    def latest(self) -> int:
        return self.place.number if self.place else self.kind

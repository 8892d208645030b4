"""Decides what each free worker does next, and files what it brings back."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from pyamd.biases.base import Boost
from pyamd.catalogue.kinds import Kind
from pyamd.catalogue.matching import Mapping
from pyamd.common.options import MdOptions
from pyamd.common.parameters import REPLICA
from pyamd.common.structure import State, generator
from pyamd.methods.dephasing import Mixing
from pyamd.methods.splice.mapper import StateMapper
from pyamd.methods.splice.segments import Minimum, Piece, Report, Segment, Start, Task
from pyamd.methods.splice.store import Stock, Store
from pyamd.states.decorrelation import Decorrelation

# In one piece, so that rank 0 answers a signal soon; and where it makes none, to spare it.
ATOM_STEPS, MOST_ATOM_STEPS = 4_000_000, 40_000_000
CHECK_ROOM_EVERY = 64  # launches


@dataclass
class Schedule:
    store: Store = field(default_factory=Store)
    kinds: dict[int, Kind] = field(default_factory=dict)  # of the stocks
    head: Segment | None = None  # that the trajectory is in
    kind: int = 0  # that it is in
    mapping: Mapping | None = None  # from that kind onto the trajectory's state
    tasks: int = 0
    mixing: Mixing = field(default_factory=Mixing)


class Scheduler:
    def __init__(
        self,
        saved: Schedule,
        mapper: StateMapper,
        md: MdOptions,
        workers: int,
        memory: float,
        boost_in: Callable[[Kind], Boost | None],
        atom_steps: int = ATOM_STEPS,
    ) -> None:
        self.saved, self.store, self.mapper, self.md = saved, saved.store, mapper, md
        self.workers, self.memory, self.boost_in = workers, memory, boost_in
        atoms = len(mapper.structure)
        self.longest, self.frame_bytes = max(md.check_every, atom_steps // atoms), 48 * atoms
        self._random = generator(md.seed, "speculation", saved.tasks)
        self._out: dict[int, Segment] = {}
        self._probe: tuple[Task, int, int] | None = None  # its kind, and how long that had lasted
        self._probes: deque[Task] = deque()
        self._has_room = True
        stored = [each for stock in self.store.stocks.values() for each in stock.queue]
        self._due = deque(each for each in (saved.head, *stored) if each and each.task)

    def begin_in(self, state: State) -> None:
        """The trajectory's first segment is its own, as it is not yet dephased."""
        saved = self.saved
        self.discard_all()
        kind, saved.mapping = self.mapper.locate(state)
        self.enter(kind)
        settled = Minimum.of(kind.state)
        start = Start(settled, None, decorrelation=Decorrelation(self.md.correlation_steps))
        saved.head = self._segment(kind, self._task(start, self.md.correlation_steps))
        self._due.append(saved.head)

    def enter(self, kind: Kind) -> None:
        self.saved.kind = kind.number
        self.saved.kinds.setdefault(kind.number, kind)

    def discard_all(self) -> None:
        self.store.discard_all()
        self._out, self._due, self.saved.head = {}, deque(), None

    def next_task(self) -> Task | None:
        """None while no more work would be of use."""
        if self._probes:
            return self._probes.popleft()
        segment = self._due.popleft() if self._due else self._launch()
        if segment is None or segment.task is None:
            return None
        self._out[segment.task.number] = segment
        return segment.task

    def task_of(self, report: Report) -> tuple[Task, Kind] | None:
        segment = self._out.get(report.number)
        return (segment.task, segment.place) if segment and segment.task and segment.place else None

    def file(self, report: Report) -> None:
        if self._probe and report.number == self._probe[0].number:
            return self._learn_mixing(report)
        segment = self._out.pop(report.number, None)
        if segment is None:  # a second copy, or one that was discarded
            return None
        task, kind, mapping, end = segment.task, segment.place, segment.mapping, report.end
        assert task and kind
        if end is None:
            return self._withdraw(segment)
        before, hops = task.start.settled.x, []
        for crossing in report.crossings:
            hop, mapping = self.mapper.hop(kind, mapping, before, crossing)
            kind, before = hop.transition.kind, crossing.end.x
            hops.append(hop)
        segment.pieces.append(Piece(report.time, report.counted, hops, report.unconverged))
        self.saved.kinds.setdefault(kind.number, kind)
        stock = self.store.of(kind.number)
        if self._needs_more(stock, kind, end):
            segment.place, segment.mapping = kind, mapping
            steps = max(self._length(stock), min(end.stayed // 4, self.longest))
            segment.task = self._task(end, steps)
            if segment is self.saved.head or segment.kind in self.store.stocks:
                self._due.insert(0 if segment is self.saved.head else len(self._due), segment)
            return None
        segment.task = segment.place = segment.mapping = None
        self.store.finish(segment, kind.number)
        stock.sample = self.mapper.start_in(kind, mapping, end)
        if len(stock.starts) < self.workers + 1:
            stock.starts.append(stock.sample)
        return None

    def _needs_more(self, stock: Stock, kind: Kind, end: Start) -> bool:
        """Whether it has yet to last the dephasing time in its last state."""
        mixing = self.saved.mixing
        if end.decorrelation.steps or not self.md.adapts_t_corr:
            return bool(end.decorrelation.steps)
        stock.dephasing = stock.dephasing or mixing.known.get(str(kind.number))
        if stock.dephasing is None and self._probe is None and end.stayed >= mixing.patience:
            task = replace(self._task(end, mixing.least), is_probe=True)
            self._probe = task, kind.number, end.stayed
            self._probes.append(task)
        return stock.dephasing is None or end.stayed < stock.dephasing

    def _learn_mixing(self, report: Report) -> None:
        assert self._probe
        (_, kind, stayed), self._probe = self._probe, None
        self.saved.mixing.learn(str(kind), report.dephasing, stayed + report.counted)

    def _withdraw(self, segment: Segment) -> None:
        """Its dephasing failed, which says nothing of what it would have held."""
        stock = self.store.of(segment.kind)
        stock.is_fleeting = True
        if segment is self.saved.head:
            self.saved.head = None
        elif segment in stock.queue:
            stock.queue.remove(segment)

    def _launch(self) -> Segment | None:
        saved, store = self.saved, self.store
        is_needed = saved.head is None and not store.of(saved.kind).queue
        if not self._has_room or store.launches % CHECK_ROOM_EVERY == 0:
            self._has_room = store.shrink_to(self.memory, self.frame_bytes, saved.kind)
            saved.kinds = {
                k: e for k, e in saved.kinds.items() if k in store.stocks or k == saved.kind
            }
        for _ in range(3 * (is_needed or self._has_room)):
            ahead = saved.head or saved.kind
            number = store.next_launch(ahead, 1 + self.workers // 8, self._random)
            kind = saved.kinds.get(number)
            if kind and (task := self._first_task(kind, store.of(number), is_needed)):
                store.launches += 1
                store.launch(segment := self._segment(kind, task))
                return segment
        return None

    def _first_task(self, kind: Kind, stock: Stock, is_needed: bool) -> Task | None:
        md, state, boost = self.md, kind.state, self.boost_in(kind)
        dephasing = stock.dephasing if md.adapts_t_corr else md.correlation_steps
        start = stock.starts.pop() if stock.starts else None
        if start and start.is_biased == bool(boost):
            return replace(self._task(start, self._length(stock)), boost=boost)
        start = start or stock.sample or Start(Minimum.of(state), None)
        if dephasing and not stock.is_fleeting:
            return replace(self._task(start, self._length(stock)), boost=boost, dephasing=dephasing)
        return self._task(start, self._length(stock)) if is_needed else None

    def _length(self, stock: Stock) -> int:
        return max(
            self.md.check_every,
            min(int(REPLICA.speculation * stock.lived / self.workers), self.longest),
        )

    def _task(self, start: Start, steps: int) -> Task:
        self.saved.tasks += 1
        return Task(self.saved.tasks, start, steps)

    def _segment(self, kind: Kind, task: Task) -> Segment:
        mapping = Mapping.identity(kind.state) if self.mapper.definition.is_plain else None
        return Segment(kind.number, task, place=kind, mapping=mapping)

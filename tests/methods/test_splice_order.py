"""The scheduler and the store on a Markov chain, whose law is known."""

from collections import deque

import numpy as np
import pytest
from scipy import stats
from toys import WELL, follows_law

from pyamd.catalogue.catalogue import Catalogue
from pyamd.common.options import MdOptions
from pyamd.common.structure import Frame, State
from pyamd.common.units import UNITS
from pyamd.methods.splice.mapper import StateMapper
from pyamd.methods.splice.scheduler import Schedule, Scheduler
from pyamd.methods.splice.segments import Crossing, Minimum, Report, Start
from pyamd.methods.splice.store import Store
from pyamd.methods.splice.workers import SimulatedWorkers
from pyamd.states.definitions import Definition
from pyamd.states.numbering import Numbering

RATES = {"a": {"b": 3e-3, "c": 1e-3}, "b": {"a": 1e-3, "c": 1e-3}, "c": {"a": 5e-3, "b": 5e-4}}
MD = MdOptions(temperature=1, timestep=1, damping=1, t_corr=60, check_every=40)
FRAME = Frame(WELL.x, WELL.x, 0, 0)


class Chain:
    """A pool of one. A segment with an event is longer, as it must last t_corr beyond that."""

    def __init__(self, seed):
        self.random, self.tasks = np.random.default_rng(seed), deque()
        self.has_room, self.give = True, self.tasks.append

    def reports(self):
        while self.tasks:
            task = self.tasks.popleft()
            label, now, end, crossings = task.start.settled.label, 0.0, task.steps, []
            while (now := now + self.random.exponential(1 / sum(RATES[label].values()))) < end:
                weights = np.array([*RATES[label].values()])
                label = [*RATES[label]][int(self.random.random() * weights.sum() > weights[0])]
                crossings.append(Crossing(now, now, Minimum(WELL.x, 0.0, label), None))
                end = max(end, now + MD.t_corr)
            start = Start(Minimum(WELL.x, 0.0, label), FRAME)
            yield Report(
                task.number, start, end, round(end), round(end) + task.dephasing, crossings
            )


class InOrderOfFinish(Store):
    def launch(self, segment):
        pass

    def finish(self, segment, end):
        super().finish(segment, end)
        self.of(segment.kind).queue.append(segment)


def spliced(workers, seed, store=Store, memory=1e9):
    """Each event's wait and its two states. The trajectory's own first segment is left out."""
    labels = Definition(label=lambda *_: "")
    mapper = StateMapper(Catalogue(), Numbering(), WELL.structure, labels, UNITS["lj"], False)
    saved = Schedule(store())
    scheduler = Scheduler(saved, mapper, MD, workers, memory, lambda _: None)
    scheduler.enter(mapper.locate(State(WELL.structure, WELL.x, 0.0, "a"))[0])
    pool, label, wait = SimulatedWorkers(Chain(seed), workers), "a", 0.0
    while True:
        while pool.has_room and (task := scheduler.next_task()):
            pool.give(task)
        for report in pool.reports():
            scheduler.file(report)
        while (head := saved.head or saved.store.take(saved.kind)) and head.end is not None:
            (piece,), saved.head, last = head.pieces, None, 0.0
            for hop in piece.hops:
                yield wait + hop.time - last, label, hop.transition.end.label, saved.store
                wait, last, label = 0.0, hop.time, hop.transition.end.label
                scheduler.enter(hop.transition.kind)
            wait += piece.time - last
        saved.head = head


@pytest.mark.parametrize(("store", "is_exact"), [(Store, True), (InOrderOfFinish, False)])
def test_only_the_order_of_launch_gives_the_first_exit_its_law(store, is_exact):
    waits, _, ends, _ = zip(*(next(spliced(16, seed, store)) for seed in range(1500)), strict=True)
    assert follows_law(waits, np.array(ends) == "c", (3e-3, 1e-3)) == is_exact


@pytest.mark.parametrize(("workers", "memory"), [(1, 1e9), (64, 1e9), (64, 3e4)])
def test_a_long_trajectory_has_the_chains_law(workers, memory):
    walk = spliced(workers, 1, memory=memory)
    events = [next(walk) for _ in range(4000)]
    for label, rates in RATES.items():
        waits, _, ends, _ = zip(*(each for each in events if each[1] == label), strict=True)
        assert follows_law(waits, np.array(ends) == [*rates][1], tuple(rates.values()))
    scaled = [wait * sum(RATES[label].values()) for wait, label, *_ in events]
    assert stats.pearsonr(scaled[:-1], scaled[1:]).pvalue > 0.01
    stored = sum(len(stock.queue) for stock in events[-1][3].stocks.values())
    assert stored * 1000 < memory + 64_000

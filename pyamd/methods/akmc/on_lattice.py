"""Stretches of an alloy's walk on a rigid lattice, with the rates of a surrogate.

Between two stretches the atoms are relaxed, and a few hops are worked out in place. Those audit the
surrogate and train it further.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from pyamd.catalogue.current_state import CurrentState
from pyamd.catalogue.rate_table import RateTable
from pyamd.catalogue.service import CatalogueService
from pyamd.catalogue.templates import Template
from pyamd.common.events import MERGED, Event
from pyamd.common.options import Limits, MdOptions
from pyamd.common.parameters import SURROGATE, VOLUME
from pyamd.common.stopwatch import timed
from pyamd.common.structure import Move, State, element_name, lengths
from pyamd.engine.lattice_walk import LatticeWalk, Report
from pyamd.engine.model import Model
from pyamd.kinetics.superbasin import Tally
from pyamd.kinetics.surrogate import NEAR, Surrogate, Training
from pyamd.methods.akmc.progress import AkmcProgress
from pyamd.states import regions
from pyamd.states.quench import Quencher
from pyamd.theory.lattice import Lattice, crystal_under
from pyamd.theory.stencil import Stencil

ROUNDING = 1.001  # of a rate, as the plugin sums in single precision
WORK_BETWEEN_PAUSES = 20_000  # hops; an event that is written counts as SURROGATE.event_cost


class OnLattice:
    def __init__(
        self,
        progress: AkmcProgress,
        lattice: Lattice,
        surrogate: Surrogate,
        model: Model,
        md: MdOptions,
    ) -> None:
        self.progress, self.lattice, self.surrogate = progress, lattice, surrogate
        self.model, self.md, self.kt = model, md, model.units.boltzmann * md.temperature
        self.adjacent, self.basis = surrogate.stencil.adjacent(lattice)

    @classmethod
    def of(cls, current: CurrentState, progress: AkmcProgress, md: MdOptions) -> "OnLattice | None":
        """None unless it is a solid solution with one vacancy, that nothing holds or pulls on."""
        structure = current.structure
        types, species, counts = np.unique(structure.types, return_inverse=True, return_counts=True)
        is_alloy = 1 < len(types) <= SURROGATE.most_types
        if not (is_alloy and current.reuses_rates and structure.free.all()):
            return None
        with timed("surrogate"):
            if not progress.training and (stencil := _stencil_of_an_alloy(current)):
                progress.training = Training(stencil)
            plain = replace(structure, types=np.ones_like(structure.types))  # it may have ordered
            if not (progress.training and (lattice := crystal_under(plain, current.x))):
                return None
            ranks = np.argsort(np.argsort(-counts, kind="stable"))
            surrogate = Surrogate(progress.training, ranks[species], current.pool.comm)
            return cls(progress, lattice, surrogate, current.surface.model, md)

    @property
    def is_due(self) -> bool:
        audited = self.progress.walk.hops - self.progress.stretches.ended_at
        return audited >= SURROGATE.audited and self.surrogate.training.is_sound

    def stretch(
        self, table: RateTable, limits: Limits, random: np.random.Generator
    ) -> Iterator[Event | None]:
        """From a state that has lasted. If it makes a hop, the atoms are left on their sites."""
        walk, done, current = self.progress.walk, self.progress.stretches, table.current
        history, done.ended_at = walk.history, walk.hops
        if not (found := self._atoms_on_sites(current.x)):
            return
        atoms, offsets, vacancy = found
        kinds, templates = self.surrogate.kinds(history.catalogue.templates())
        walker = self._walker(atoms, kinds, templates, random)
        state = replace(current.state, x=current.x - offsets)
        left, is_over = self._length(), False
        while not is_over:
            work = hops = events = 0
            while not is_over and work < WORK_BETWEEN_PAUSES:
                size = self._events_in_a_row(limits)
                with timed("surrogate"):
                    report, move = walker.run(size, history.time_left(limits), self.md.t_corr)
                if report.hops and done.vacancy is None:
                    done.vacancy = vacancy
                    walk.move_log.touch([np.arange(len(offsets))])
                    self.progress.waypoints.clear()  # too much would be lost by going back
                state = replace(state, energy=state.energy + report.energy_change)
                yield from self._record(state, report, move, templates[report.first_kind])
                hops, events, left = hops + report.hops, events + report.events, left - size
                work += report.hops + SURROGATE.event_cost
                is_over = left <= 0 or report.events < size or history.reached(limits)
            self._count(walker.counts, templates, events / max(1, hops), current)
            self._charge(hops, work)
            self.surrogate.training.outliers = SURROGATE.audited * report.is_untrusted
            yield None

    def _walker(
        self, atoms: ndarray, kinds: ndarray, templates: list[Template], random: np.random.Generator
    ) -> LatticeWalk:
        surrogate = self.surrogate
        arrays = surrogate.arrays(kinds, templates, self.kt)
        arrays |= {"adjacent": self.adjacent, "basis": self.basis}
        factors, (least, most) = surrogate.factors(templates), surrogate.trusted
        trusted = least * factors.min() / ROUNDING, most * factors.max() * ROUNDING
        return LatticeWalk(arrays, trusted, atoms, surrogate.species, int(random.integers(2**62)))

    def _length(self) -> int:
        """In events. Early stretches are short, as their fits are rough."""
        history, done = self.progress.history, self.progress.stretches
        usual = min(SURROGATE.longest * SURROGATE.audited, (history.events + done.merged) // 2)
        return usual + SURROGATE.hops_per_atom * len(history.state.x)

    def _charge(self, hops: int, work: int) -> None:
        done, effort = self.progress.stretches, self.model.effort
        done.hops += hops
        done.errors += hops * self.surrogate.training.error
        calls = work * SURROGATE.hop_cost * effort.calls_per_hop(len(self.basis))
        self.progress.walk.counts.cost += calls * effort.steps_per_call

    def _events_in_a_row(self, limits: Limits) -> int:
        """A limit counts rows. Without one, they stand for ever more events, as files must fit."""
        history, (fewest, most) = self.progress.history, SURROGATE.rows
        rows = min(max(SURROGATE.stored_atoms // len(history.state.x), fewest), most)
        events = history.events + self.progress.stretches.merged
        return 1 if limits.counts_events else 2 ** (events // (2 * rows)).bit_length()

    def _atoms_on_sites(self, x: ndarray) -> tuple[ndarray, ndarray, ndarray] | None:
        """The atom on each site or -1, each atom's way from its site, and the vacancy's place."""
        lattice = self.lattice.anchored(x)
        sites, offsets = lattice.place(x)
        atoms = np.full(len(self.basis), -1)
        atoms[sites] = np.arange(len(x))
        if lengths(offsets).max() > NEAR * lattice.box.spacing or (atoms < 0).sum() > 1:
            return None
        return atoms, offsets, lattice.sites[atoms.argmin()]

    def _record(
        self, state: State, report: Report, move: Move, template: Template
    ) -> Iterator[Event]:
        walk, history, log = self.progress.walk, self.progress.history, self.progress.walk.move_log
        done = self.progress.stretches
        when, history.time = history.time + report.last_hop, history.time + report.time
        history.count_inner(Tally(report.hops, max(0, report.events - 1)))
        walk.inner_hops, walk.last_hop = walk.inner_hops + report.hops, history.time
        if report.hops:
            assert done.vacancy is not None
            state.x[move.atoms] += move.vectors
            history.state, done.vacancy = state, done.vacancy - move.vectors.sum(0)
            log.touch([move.atoms])
        if report.events == 1:
            barrier = report.first_barrier
            logarithm = math.log(report.first_rate / template.factor) + barrier / self.kt
            template.count_hop(barrier, prefactor := math.exp(logarithm))
            columns = {"path": template.number, "prefactor": prefactor, "hops": history.list_hops()}
            yield history.record_local(state, log.move_to(state), when, barrier, log, **columns)
        elif report.events:
            done.merged += report.events - 1
            main = log.move_to(state).main_part(state.structure.spacing)
            facts = state.energy, len(main.atoms), math.nan, *main.vectors.sum(0).round(4)
            columns = {"path": MERGED, "prefactor": math.nan, "hops": history.list_hops()}
            row = history.count_event(when, log.numbering.start_anew(), facts, columns)
            yield log.event(row, state, main)

    def _count(
        self, counts: ndarray, templates: list[Template], lasting: float, current: CurrentState
    ) -> None:
        """For the budget, and then empties them. `lasting` is the share of hops that are events."""
        structure, species = current.structure, self.surrogate.species
        types = structure.types[np.unique(species, return_index=True)[1]]
        names = [element_name(structure.elements, each) for each in types.tolist()]
        movers = names * (len(templates) // len(names))
        numbers = [each.number for each in templates]
        self.progress.walk.counts.add_chain(
            numbers, movers, counts, lasting, current.present_shapes()
        )
        counts[:] = 0.0


def relax(progress: AkmcProgress, service: CatalogueService) -> None:
    """After a stretch. In a large cell, only the atoms around the vacancy leave their sites."""
    if (vacancy := progress.stretches.vacancy) is None:
        return
    state, surface = progress.history.state, service.surface
    radius = VOLUME.widest * VOLUME.radius * state.structure.spacing
    region = regions.near(surface.model, state.structure, state.x, vacancy[None], radius)
    part = service.pool.run(Quencher(surface).settle, region.structure, state.x[region.atoms])
    energy = part.energy if region.structure is state.structure else state.energy
    progress.history.state = replace(state, x=region.pasted(state.x, part.x), energy=energy)
    progress.walk.move_log.touch([region.atoms])
    progress.stretches.vacancy = None


def _stencil_of_an_alloy(current: CurrentState) -> Stencil | None:
    """A compound has none, and a few solutes are solved for exactly."""
    structure = current.structure
    lattice = crystal_under(structure, current.x)
    if not lattice or len(lattice.sites) != len(structure) + 1 or np.ptp(lattice.hosts):
        return None
    return None if lattice.defects(current.x, structure.types).are_dilute else Stencil.of(lattice)

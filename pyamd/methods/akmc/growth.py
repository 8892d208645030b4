"""Brings an arriving atom into the state of a walk."""

import numpy as np

from pyamd.common.events import Record
from pyamd.common.structure import Move, lengths
from pyamd.engine import mpi
from pyamd.kinetics.defects import Superbasins
from pyamd.methods.deposition import Depositor
from pyamd.methods.move_log import MoveLog


def deposit(
    depositor: Depositor, superbasins: Superbasins, log: MoveLog, random: np.random.Generator
) -> Record:
    current, history = superbasins.current, depositor.history
    superbasins.dissolve(history.time, random, depositor.target(current.state)[None])
    calls = current.surface.force_calls
    state, record = depositor.deposit(current.state)
    # Rounding may differ between ranks, and dynamics magnifies it.
    state, calls = mpi.WORLD.bcast((state, current.surface.force_calls - calls))
    current.pool.force_calls += calls
    # It comes from a bond length above, which marks it as an atom that has moved.
    current.add_atom(state.structure, state.x[-1] + [0, 0, current.spacing])
    superbasins.table.add_atom()
    way = state.x - current.x
    order = np.argsort(-lengths(way), kind="stable")[: way.any(1).sum()]
    superbasins.follow(Move(order, way[order]), state.energy - current.energy, history.time, random)
    log.add_atom(state, way)
    history.state_number = log.numbering.count - 1
    return record

"""A short survey: what a step costs, whether the system is a solid, and whether it can change."""

import contextlib
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from pyamd.catalogue.service import CatalogueService
from pyamd.common.errors import InputError
from pyamd.common.options import MdOptions
from pyamd.common.parameters import NETWORK
from pyamd.common.structure import State, generator, lengths
from pyamd.engine import mpi
from pyamd.engine.dynamics import Bath, Dynamics
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface
from pyamd.kinetics.closed_set import kinds_in_bulk
from pyamd.states.quench import Quencher
from pyamd.theory.lattice import Box

STRETCHES, MOST_SECONDS = 8, 4.0  # of MD, each one correlation time
AWAY = 0.6  # bond lengths from its site
MOLTEN, FEWEST_IN_A_LIQUID = 0.3, 12  # the share of atoms that are away, and their number
UNIFORM = 0.1  # of the mobile atoms: the rarest environment in a perfect crystal or slab
OUT_OF_REACH, HIGHEST = 40, 2.0  # kT; and typical energies, which making a defect takes


def survey(model: Model, md: MdOptions, *, may_flow: bool, may_be_perfect: bool) -> dict[str, Any]:
    """Raises if the system is of no use to any method."""
    structure = model.structure
    if Box.of(structure).is_too_narrow and not may_be_perfect:
        raise InputError(
            f"the cell of {len(structure)} atoms is too small: a hop would meet its own image. For "
            "a crystal's file, name a defect with --vacancy or --interstitial, which also repeats "
            "the cell, or give --repeat"
        )
    seen: dict[str, Any] = {"atoms": len(structure), "ranks": mpi.WORLD.size}
    with contextlib.closing(Surface(model, mpi.SELF)) as surface:
        began, calls = time.process_time(), surface.force_calls
        x = surface.minimise(model.x, calls=model.effort.survey_calls)[0]
        seen["step_seconds"] = (time.process_time() - began) / (surface.force_calls - calls)
        if model.effort.affords_trial_runs:
            seen |= _warm(model, md, State(structure, x, 0.0), may_flow)
        if not (may_be_perfect or seen.get("atoms_that_hopped")):
            _require_a_defect(surface, md, x)
    is_small = len(x) <= NETWORK.most_atoms
    return seen | {"has_few_defects": is_small and bool(kinds_in_bulk(State(structure, x, 0.0)))}


def _warm(model: Model, md: MdOptions, state: State, may_flow: bool) -> dict[str, Any]:
    structure, away, hops = state.structure, list[int](), list[int]()
    x, far = state.x, AWAY * structure.spacing
    with contextlib.closing(Dynamics(model, mpi.SELF, md.timestep)) as dynamics:
        frame = dynamics.warm_frame(state, md.temperature, generator(md.seed, "survey"))
        dynamics.start(state, frame, Bath(md.temperature, md.damping))
        began = time.process_time()
        while len(away) < STRETCHES and (
            len(away) < 2 or time.process_time() < began + MOST_SECONDS
        ):
            last, x = x, dynamics.advance(md.correlation_steps).x
            hops.append(int((lengths(structure.displacement(last, x)) > far).sum()))
            distance = lengths(structure.displacement(state.x, x))[structure.mobile]
            away.append(int((distance > far).sum()))
        steps = len(away) * md.correlation_steps
        step_seconds = (time.process_time() - began) / steps
    share, span = away[-1] / structure.mobile.sum(), steps * md.timestep
    if not may_flow and share > MOLTEN and away[-1] >= FEWEST_IN_A_LIQUID:
        raise InputError(
            f"at {md.temperature:g} {model.units.temperature} the system is liquid, or melts: "
            f"{share:.0%} of its atoms left their places within {model.units.show_time(span)}. It "
            "has no rare events, so use plain LAMMPS or a lower temperature. For a solid under a "
            "liquid, name the solid with --state-group"
        )
    seen = {"step_seconds": step_seconds, "md_time": span, "atoms_that_hopped": away[-1]}
    return seen | {"hops_in_t_corr": float(np.mean(hops[1:]))}  # the first may only relax


def _require_a_defect(surface: Surface, md: MdOptions, x: np.ndarray) -> None:
    model, structure = surface.model, surface.model.structure
    kt = model.units.boltzmann * md.temperature
    # A solute is no defect that can move by itself, so the atoms count as one type.
    plain = State(replace(structure, types=np.ones_like(structure.types)), x, 0.0)
    shapes = CatalogueService.on_one_rank(surface, kt, 0).exits(plain).current.surroundings.shapes
    counts = np.bincount(shapes[structure.mobile])
    if counts[counts > 0].min() < max(8, UNIFORM * structure.mobile.sum()):
        return
    service = CatalogueService.on_one_rank(surface, kt, md.seed)
    exits = service.exits(Quencher(surface).ground(structure, x))
    ceiling = min(OUT_OF_REACH * kt, HIGHEST * model.units.typical_energy)
    exits.searcher.least_ceiling = ceiling
    for _ in exits.searcher.explore(insist=False):
        pass
    if exits.lowest_barrier() == math.inf:
        raise InputError(
            f"the system is a perfect crystal, with nothing to move: no way out of it lies below "
            f"{ceiling:.2g} {model.units.energy}. Give it a defect, "
            "such as a vacancy or an adatom. For a structure file, --vacancy EL makes one"
        )

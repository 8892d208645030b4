"""From what the user gave to a checked model, settings and limits."""

import math
import secrets
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.options import (
    REPLICAS,
    Limits,
    MdOptions,
    Settings,
    SystemOptions,
    charges_given,
    flag,
    pick,
    read_options,
)
from pyamd.common.parameters import HESSIAN, THERMO
from pyamd.common.structure import element_name
from pyamd.common.units import UNITS
from pyamd.engine.model import Model
from pyamd.methods.options import setting_groups
from pyamd.runs import sources
from pyamd.states.definitions import StateFunction
from pyamd.systems.guides import with_guide
from pyamd.systems.probing import probed
from pyamd.systems.reading import Listener, folders_of, read_model, read_positions
from pyamd.thermodynamics.conditions import conditioned

Intake = tuple[Model, Settings, Limits, Any]  # the last is the method's subject


class _Variables:
    """Those of --var. Each must be read by the system's script, the guide's or the end state's."""

    def __init__(self, assignments: tuple[str, ...]) -> None:
        names = [each.partition("=")[0] for each in assignments]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"--var gives '{twice[0]}' more than once")
        self._given, self._read = set(names), set[str]()

    def note(self, names: set[str]) -> None:
        self._read |= names

    def require_read(self, names: set[str]) -> None:
        self.note(names)
        if unread := sorted(self._given - self._read):
            known = f" The variables in use are: {', '.join(sorted(self._read))}" * bool(self._read)
            raise InputError(f"--var: no script uses '{unread[0]}'.{known}")


def read(name: str, system: Any, given: Settings, calculator: str) -> Intake:
    """`calculator` is how a resumed run can find that."""
    options = SystemOptions(**read_options([SystemOptions], name, given, UNITS["metal"]))
    if given.get("seed") is None and name != "saddle":
        given = given | {"seed": secrets.randbelow(10**9)}
    seed = zlib.crc32(str(given.get("seed")).encode())
    options, final = replace(options, arrangement=seed), given.get("final")
    variables = _Variables(options.var if not isinstance(system, Model) else ())
    if name == "kmc":
        model = sources.model_of(Path(system))
    else:
        # A script may take long to prepare, so its first reading settles what it can.
        listener = variables.note if options.guide or final is not None else variables.require_read
        model = _model(system, options, calculator, listener)
    if hasattr(final, "positions") or isinstance(final, ndarray):
        given = given | {"final": "ase.Atoms"}
    # The user's function may make a state of any width, which no fixed time would mix.
    default = "auto" if given.get("state_function") else None
    is_auto = name in REPLICAS.split() and (given.get("t_corr") or default) == "auto"
    given = given | {"t_corr": None} if is_auto else given
    settings = read_options(setting_groups(), name, given, model.units)
    settings |= {"adapts_t_corr": True} if is_auto else {}
    limits = Limits(**read_options([Limits], name, given, model.units))
    model = _suit_to_potential(name, model, settings, given)
    if "min_prefactor" in settings:
        settings["adapts_prefactor"] = given.get("min_prefactor") is None
    if name == "tst":
        settings["damped_swarm"] = given.get("damping") is not None
        limits = replace(limits, trajectories=limits.trajectories or 1000)
    check_limits(name, settings, limits)
    _check_charges(model, settings)
    if final is not None and (settings["max_barrier"] or settings["catalogue"]):
        raise InputError("--max-barrier and --catalogue are for a search with no --final")
    for word in ("angle", "azimuth", "energy"):
        if given.get(word) is not None and not settings.get("deposit"):
            raise InputError(f"{flag(word)} needs --deposit")
    if final is None:
        variables.require_read(set())
        subject = sources.subject_of(name, system, settings)
        return _conditioned(name, model, settings, limits), settings, limits, subject
    if isinstance(system, Model):  # of a study, which has the positions, and needs only a plane
        return model, settings | {"hessian_atoms": HESSIAN.usual_atoms}, limits, final
    positions, assumed = read_positions(final, model, options, variables.note)
    variables.require_read(set())
    found = _conditioned(name, replace(model, assumed=model.assumed + assumed), settings, limits)
    return found, settings, limits, positions @ model.structure.inverse_cell @ found.structure.cell


def _conditioned(name: str, model: Model, settings: Settings, limits: Limits) -> Model:
    """A study does that for each of its temperatures, and kmc keeps its source's cell."""
    if name in ("run", "kmc"):
        return model
    seconds = THERMO.share * (limits.wall_time or math.inf) if name == "akmc" else 0.0
    return conditioned(model, settings, seconds)


def _check_charges(model: Model, settings: Settings) -> None:
    known = [element_name(model.structure.elements, e) for e in np.unique(model.structure.types)]
    if unknown := sorted(charges_given(settings.get("charge") or ()).keys() - set(known)):
        raise InputError(f"--charge: there is no '{unknown[0]}', only {', '.join(known)}")


def without_function(given: Settings) -> tuple[StateFunction | None, Settings]:
    """A state function from Python cannot be saved, so the settings hold its name."""
    if not callable(function := given.get("state_function")):
        return None, given
    return function, given | {"state_function": getattr(function, "__name__", "function")}


def has_goal(name: str, limits: Limits) -> bool:
    return limits.has_goal or name == "saddle"


def check_limits(name: str, settings: Settings, limits: Limits) -> None:
    if not has_goal(name, limits) and not limits.wall_time:
        names = ["events", "time", *(["steps"] if "kmc" not in name else []), "wall_time"]
        raise InputError(f"there is no stop condition: give one of {', '.join(map(flag, names))}")
    if limits.coverage and not settings.get("deposit"):
        raise InputError("--coverage needs --deposit")
    md = pick(MdOptions, settings)
    if md.timestep and not md.timestep <= md.t_corr <= 1e6 * md.timestep:
        raise InputError("--t-corr must be between one and a million times --timestep")
    if name == "akmc" and (settings["t_high"] or md.temperature) < md.temperature:
        raise InputError("--t-high must not be below the temperature")
    if md.check_every > 10**6:
        raise InputError("--check-every is over the limit of a million steps")


def _model(system: Any, options: SystemOptions, calculator: str, listener: Listener) -> Model:
    if isinstance(system, Model):
        return system
    model = read_model(system, options, listener)
    if model.calculator:
        model = replace(model, calculator=replace(model.calculator, reference=calculator))
    return with_guide(probed(model), options, folders_of(system), listener)


def _suit_to_potential(name: str, model: Model, settings: Settings, given: Settings) -> Model:
    """Changes the settings that were not given, and tells the user."""
    notes, warnings, longest = [], dict(model.warnings), model.longest_timestep
    if name not in ("akmc", "saddle", "partad", "run"):  # the others rest on no prefactor
        warnings.pop("rough_surface", None)
    if longest and given.get("timestep") is None and settings.get("timestep", 0) > 1.01 * longest:
        settings["timestep"] = longest
        notes.append(
            f"The time step is {model.units.show_time(longest)}, for the fastest vibration."
        )
    is_biased = name == "hyper" or settings.get("bias")
    is_plain_md = name in ("md", *REPLICAS.split()) and not is_biased
    if model.has_molecules and (is_biased or name in ("tad", "partad", "akmc")):
        model = replace(model, has_molecules=False)
        warnings["free_molecules"] = (
            "The system has molecules, and this method takes each turn or shift of one for an "
            "event. To follow only reactions, use md, or parrep with no bias."
        )
    states = ("state_group", "state_bonds", "state_function")
    if model.has_molecules and is_plain_md and not any(map(settings.get, states)):
        notes.append(
            "The system has molecules, so a state is a set of chemical bonds. With --state-group "
            "all, each turn or shift is an event too."
        )
    if model.guide and (is_plain_md or settings.get("atom")):
        notes.append("This run searches for no saddle, so it has no use for the guide.")
    return replace(
        model,
        assumed=list(dict.fromkeys(model.assumed + notes)),
        warnings=warnings,
    )

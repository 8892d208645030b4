"""Every option, once. The command line and the Python API both read these declarations."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, TypeVar

from pyamd.errors import InputError
from pyamd.units import SECONDS, Units, split_suffix

WALKS = "md hyper parrep tad partad"
DYNAMIC = WALKS + " tst"
SYSTEMS = DYNAMIC + " saddle"
BIASED = "hyper parrep"
HOT = "tad partad"


def option(
    commands: str, kind: str | tuple[str, ...], text: str, default: Any = None, **more: Any
) -> Any:
    """`usual` gives the default as a user would write it; `lj` replaces it in reduced units."""
    metadata = {"commands": commands.split(), "kind": kind, "help": text, **more}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class SystemOptions:
    potential: tuple[str, ...] = option(
        SYSTEMS,
        "words",
        "EAM table for a structure file; repeat it for one funcfl table an element.",
        (),
    )
    frozen: str | None = option(
        SYSTEMS, "word", "The script's group that does not move. [default: frozen]"
    )
    var: tuple[str, ...] = option(
        SYSTEMS, "words", "NAME=VALUE for an index variable of the script.", ()
    )
    fast: bool = option(
        SYSTEMS, "flag", "Use a faster pair style that gives the same forces.", True
    )
    skin: float | None = option(
        SYSTEMS, "positive", "Neighbour-list skin. [default: from the structure]"
    )


@dataclass(frozen=True)
class Limits:
    events: int | None = option(WALKS + " kmc resume", "count", "Stop after this many events.")
    time: float | None = option(
        WALKS + " kmc resume", "time", "Stop at this physical time, such as 5us."
    )
    steps: int | None = option(WALKS + " resume", "count", "Stop after this many MD steps.")
    coverage: float | None = option(
        HOT + " resume", "positive", "Stop after depositing this many monolayers."
    )
    trajectories: int | None = option(
        "tst resume", "count", "Trajectories in the swarm. [default: 1000]"
    )
    wall_time: float | None = option(
        DYNAMIC + " kmc resume", "seconds", "Stop after this many seconds, or a time such as 2h."
    )

    @property
    def has_goal(self) -> bool:
        return any((self.events, self.time, self.steps, self.coverage, self.trajectories))


@dataclass(frozen=True)
class Settings:
    temperature: float = option(
        DYNAMIC + " kmc", "positive", "Temperature.", 0.0, short="-T", required=True
    )
    timestep: float = option(DYNAMIC, "time", "MD time step.", 0.0, usual="2fs", lj=0.005)
    damping: float = option(
        DYNAMIC,
        "time",
        "Langevin damping time. Giving it to tst also damps the swarm.",
        0.0,
        usual="1ps",
        lj=1.0,
    )
    t_corr: float = option(
        DYNAMIC, "time", "How long a new state must last to count.", 0.0, usual="2ps", lj=2.0
    )
    seed: int = option(
        DYNAMIC + " kmc", "natural", "Random seed. [default: drawn, and recorded]", 0
    )
    check_every: int = option(WALKS, "count", "Steps between routine minimisations.", 2000)

    bias: str | None = option(
        BIASED, ("bond", "local", "hessian"), "The bias. [default: bond for hyper, none for parrep]"
    )
    bias_group: str | None = option(
        BIASED, "word", "The group to bias. [default: all mobile atoms]"
    )
    form: str | None = option(
        BIASED,
        ("min", "envelope", "gap", "scale"),
        "Form of the bond bias (min, envelope) or the local bias (gap, scale).",
    )
    strength: float | None = option(
        BIASED, "strength", "Bond bias: an energy, or learn. [default: learn]", biases="bond"
    )
    q: float | None = option(
        BIASED,
        "fraction",
        "Bond bias: the strain at which it ends. [default: audited]",
        biases="bond",
    )
    cutoff: float | None = option(
        BIASED, "positive", "The longest bond. [default: from the structure]"
    )
    threshold: tuple[str, ...] = option(
        BIASED, "words", "Local bias: VB, TYPE=VB or GROUP=VB; may be repeated.", (), biases="local"
    )
    margin: float | None = option(
        BIASED,
        "positive",
        "Local bias: threshold above each atom's own site energy. [default: audited]",
        biases="local",
    )
    c: float | None = option(BIASED, "positive", "Local bias: c.", biases="local")
    n: float | None = option(
        BIASED, "positive", "Local bias, gap form: n. [default: 1]", biases="local"
    )
    gamma: float | None = option(
        BIASED, "positive", "Local bias, scale form: gamma.", biases="local"
    )
    h: float | None = option(
        BIASED, "positive", "Hessian bias: height. [default: 6 kT]", biases="hessian"
    )
    d: float | None = option(
        BIASED,
        "positive",
        "Hessian bias: length scale. [default: bond length / 2 pi]",
        biases="hessian",
    )
    a: float | None = option(
        BIASED,
        "non-negative",
        "Hessian bias: height of the gap term. [default: 0.7 h]",
        biases="hessian",
    )
    gap: float | None = option(
        BIASED,
        "positive",
        "Hessian bias: eigenvalue gap at which that term ends. [default: audited]",
        biases="hessian",
    )

    replicas: int | None = option(
        "parrep", "count", "Replicas. [default: as many as the ranks allow]"
    )
    ranks_per_replica: int = option("parrep", "count", "MPI ranks that share one replica.", 1)
    balance: bool = option(
        "parrep", "flag", "Give slow ranks fewer steps. Without it a seed fixes the events.", True
    )
    state_group: str | None = option(
        "md parrep", "word", "Only this group's positions define the state."
    )
    state_bonds: float | None = option(
        "md parrep", "positive", "The network of bonds shorter than this defines the state."
    )
    state_function: str | None = option(
        "md parrep", "word", "FILE.py:NAME of a function from ase.Atoms to a state's label."
    )
    strain_rate: tuple[str, ...] = option(
        "parrep",
        "words",
        "AXIS=RATE, such as x=1e6: engineering strain per second (per tau in lj).",
        (),
    )
    grip: str | None = option(
        "parrep",
        "word",
        "GROUP=VX,VY,VZ: moves frozen atoms, in length units per second (per tau in lj).",
    )

    t_high: float = option(HOT, "positive", "The high temperature.", 0.0, required=True)
    delta: float = option(HOT, "fraction", "Accepted chance of missing an earlier event.", 0.05)
    min_prefactor: float = option(
        HOT, "rate", "Lowest prefactor assumed, in 1/s (1/tau in lj).", 0.0, usual=1e12, lj=0.5
    )
    min_barrier: float | None = option(
        HOT, "positive", "Lowest barrier assumed, which allows earlier acceptance."
    )
    synthetic_after: int = option(
        HOT, "natural", "Sightings after which a path is drawn from its rate; 0 for never.", 20
    )
    neb: str = option(HOT + " saddle", ("lammps", "serial"), "Who relaxes the band.", "lammps")
    subpatch: float | None = option(
        "partad", "positive", "Least width of a subpatch. [default: twice the potential's range]"
    )
    cycle_time: float | None = option(
        "partad", "time", "Physical time of a cycle. [default: from the fastest rate seen]"
    )
    deposit: str | None = option(HOT, "word", "Element or atom type to deposit along -z.")
    flux: float | None = option(HOT, "rate", "Deposition: monolayers per second (per tau in lj).")
    angle: float = option(HOT, "non-negative", "Deposition: degrees from the surface normal.", 0.0)
    azimuth: float = option(HOT, "number", "Deposition: degrees from the x axis.", 0.0)
    energy: float = option(
        HOT,
        "energy",
        "Deposition: kinetic energy of an arriving atom, in energy units.",
        0.0,
        usual="0.2eV",
        lj=0.5,
    )

    final: str | None = option(
        "saddle", "word", "The end state: a structure file or a LAMMPS script.", required=True
    )
    atom: int | None = option("tst", "count", "Id of the atom that hops.")
    saddle: str | None = option("tst", "word", "A pyamd saddle folder, in place of --atom.")
    shift: float = option("tst", "number", "Moves the dividing planes outward by this length.", 0.0)
    precision: float = option(
        "tst", "fraction", "Relative error of the TST rate at which sampling ends.", 0.04
    )
    damped_swarm: bool = False


Options = TypeVar("Options", SystemOptions, Limits, Settings)


def declared(kind: type, command: str) -> list[Field]:
    return [each for each in fields(kind) if command in each.metadata.get("commands", ())]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def reject_unknown(command: str, given: Mapping[str, Any]) -> None:
    known = {
        each.name for kind in (SystemOptions, Limits, Settings) for each in declared(kind, command)
    }
    if unknown := sorted(given.keys() - known):
        raise InputError(
            f"{command} has no option '{unknown[0]}'. It has: {', '.join(sorted(known))}"
        )


def read_options(
    kind: type[Options], command: str, given: Mapping[str, Any], units: Units
) -> Options:
    """Checks the given values, and turns times and rates into the script's units."""
    values: dict[str, Any] = {}
    for each in declared(kind, command):
        value = given.get(each.name)
        if value is None and "usual" in each.metadata:
            value = each.metadata["lj" if units.seconds is None else "usual"]
        if value is not None:
            values[each.name] = _convert(value, each.metadata["kind"], flag(each.name), units)
        elif each.metadata.get("required"):
            raise InputError(f"{command} needs {flag(each.name)}")
    if kind is Settings:
        values.setdefault("seed", secrets.randbelow(10**9) if command != "saddle" else 0)
        values["damped_swarm"] = command == "tst" and given.get("damping") is not None
    return kind(**values)


def number(value: Any, what: str) -> float:
    try:
        parsed = float(value)
    except (TypeError, ValueError, OverflowError):
        parsed = math.nan
    if not math.isfinite(parsed) or isinstance(value, bool):
        raise InputError(f"{what} must be a number, not '{value}'")
    return parsed


def _convert(value: Any, kind: str | tuple[str, ...], what: str, units: Units) -> Any:
    if isinstance(kind, tuple):
        if value not in kind:
            raise InputError(f"{what} is one of {', '.join(kind)}, not '{value}'")
        return value
    match kind:
        case "flag":
            return bool(value)
        case "word":
            return str(value)
        case "words" if isinstance(value, Mapping):
            return tuple(f"{name}={each}" for name, each in value.items())
        case "words":
            return tuple(map(str, value if isinstance(value, list | tuple) else [value]))
        case "strength" if value == "learn":
            return None
        case "time":
            parsed = units.parse_time(value, what)
        case "seconds":
            amount, suffix = split_suffix(value, what)
            parsed = amount * SECONDS[suffix or "s"]
        case "rate":
            parsed = number(value, what) * (units.seconds or 1.0)
        case "energy" if str(value).endswith("eV"):
            parsed = number(value[:-2], what) * units.typical_energy
        case _:
            parsed = number(value, what)
    return _check_range(parsed, value, kind, what)


def _check_range(parsed: float, value: Any, kind: str, what: str) -> float:
    if kind in ("natural", "non-negative", "strength"):
        if parsed < 0:
            raise InputError(f"{what} must not be negative, but is {value}")
    elif kind != "number" and parsed <= 0:
        raise InputError(f"{what} must be positive, but is {value}")
    if kind == "fraction" and parsed >= 1:
        raise InputError(f"{what} must be below 1, but is {value}")
    if kind in ("count", "natural"):
        if parsed != int(parsed) or parsed >= 2**53:
            raise InputError(f"{what} must be a whole number below 2^53, not {value}")
        return int(parsed)
    return parsed

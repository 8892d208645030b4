"""How options are declared and read, and the groups that several layers share."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, TypeVar

from pyamd.common.errors import InputError
from pyamd.common.units import UNITS, Units, parse_wall_time

WALKS = "md hyper parrep splice tad partad"
DYNAMIC = WALKS + " tst akmc run"
SYSTEMS = DYNAMIC + " saddle"
REPLICAS = "parrep splice"
BIASED = "hyper " + REPLICAS
HOT = "tad partad"
GROWTH = HOT + " akmc run"

Settings = dict[str, Any]  # a run's resolved options, by their public names
Group = TypeVar("Group")


def option(
    commands: str, kind: Collection[str], text: str, default: Any = None, **more: Any
) -> Any:
    """`kind` names a type, or lists the choices.

    `usual` gives the default as a user would write it; `lj` replaces it in reduced units.
    """
    metadata = {"commands": commands.split(), "kind": kind, "help": text, **more}
    return field(default=default, metadata=metadata)


def _charge() -> Any:
    """It both builds a neutral cell and stays with the run."""
    text = "EL=Q: a charge for the conductivity, where the model has none or another."
    return option(SYSTEMS, "words", text, ())


@dataclass(frozen=True)
class SystemOptions:
    potential: tuple[str, ...] = option(
        SYSTEMS,
        "words",
        "For a structure: an EAM table, a funcfl table for each element, or force-field lines.",
        (),
    )
    calculator: str | None = option(
        SYSTEMS + " resume", "word", "FILE.py:NAME of a function that returns an ASE calculator."
    )
    guide: str | None = option(
        SYSTEMS, "word", "A cheap potential that explores for a costly one: EAM table or script."
    )
    frozen: str | None = option(
        SYSTEMS, "word", "The script's group that does not move. [default: frozen]"
    )
    var: tuple[str, ...] = option(
        SYSTEMS, "words", "NAME=VALUE for an index variable of the script.", ()
    )
    prepare: bool | None = option(
        SYSTEMS,
        "flag",
        "Run all of the script's own dynamics first, or none. [default: all before its last run]",
    )
    boundary: str | None = option(
        SYSTEMS, "word", "Of a structure file, such as ppf: p is periodic, f is open."
    )
    elements: str | None = option(
        SYSTEMS, "word", "Of a structure file's atom types, in order, such as Ni,H."
    )
    repeat: str | None = option(
        SYSTEMS, "word", "Repeat a structure's cell: N, or NxNxN. [default: as a defect needs]"
    )
    vacancy: tuple[str, ...] = option(
        SYSTEMS, "words", "Take one atom of this element out of a structure.", ()
    )
    interstitial: tuple[str, ...] = option(
        SYSTEMS, "words", "Put one atom of this element into a structure's widest hole.", ()
    )
    solute: tuple[str, ...] = option(
        SYSTEMS, "words", "Put this element on one site of a structure: EL, or EL=HOST.", ()
    )
    charge: tuple[str, ...] = _charge()
    fast: bool = option(
        SYSTEMS, "flag", "Use a faster pair style that gives the same forces.", True
    )
    single_precision: bool = option(
        SYSTEMS, "flag", "Let trajectories use single precision, as replicas in a batch do.", True
    )
    device: str = option(
        SYSTEMS, ("auto", "cpu", "cuda"), "Where batches run. This version has no cuda.", "auto"
    )
    skin: float | None = option(
        SYSTEMS, "positive", "Neighbour-list skin. [default: from the structure]"
    )
    arrangement: int = 0  # the seed of a structure's random sites


@dataclass(frozen=True)
class ConditionOptions:
    pressure: float | None = option(
        SYSTEMS,
        "number",
        "Find the cell at this pressure, in the script's units, and at the temperature.",
    )
    charge: tuple[str, ...] = _charge()


ENDLESS = 2**52  # events, which lift an earlier limit


@dataclass(frozen=True)
class Limits:
    events: int | None = option(
        WALKS + " run akmc kmc resume", "count", "Stop after this many events."
    )
    time: float | None = option(
        WALKS + " run akmc kmc resume", "time", "Stop at this physical time, such as 5us."
    )
    steps: int | None = option(WALKS + " resume", "count", "Stop after this many MD steps.")
    coverage: float | None = option(
        GROWTH + " resume", "positive", "Stop after depositing this many monolayers."
    )
    trajectories: int | None = option(
        "tst resume", "count", "Trajectories in the swarm. [default: 1000]"
    )
    wall_time: float | None = option(
        SYSTEMS + " kmc resume", "seconds", "Stop after this many seconds, or 1h30min, or 12:00:00."
    )

    @property
    def counts_events(self) -> bool:
        return (self.events or ENDLESS) < ENDLESS

    @property
    def has_goal(self) -> bool:
        return any((self.events, self.time, self.steps, self.coverage, self.trajectories))


@dataclass(frozen=True)
class MdOptions:
    temperature: float = option(
        DYNAMIC + " kmc", "temperature", "Temperature.", 0.0, short="-T", required=True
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
        DYNAMIC,
        "time",
        "How long a new state must last to count. Replicas can dephase by 'auto'.",
        0.0,
        usual="2ps",
        lj=2.0,
    )
    seed: int = option(
        DYNAMIC + " kmc", "natural", "Random seed. [default: drawn, and recorded]", 0
    )
    check_every: int = option(WALKS, "count", "Steps between routine minimisations.", 2000)
    adapts_t_corr: bool = False  # it was given as auto, and so is only the least dephasing time

    @property
    def correlation_steps(self) -> int:
        return max(1, round(self.t_corr / self.timestep))


@dataclass(frozen=True)
class StateOptions:
    state_group: str | None = option(
        "run md " + REPLICAS, "word", "Only this group's positions define the state."
    )
    state_bonds: float | None = option(
        "run md " + REPLICAS,
        "positive",
        "The network of bonds shorter than this defines the state.",
    )
    state_function: str | None = option(
        "run md " + REPLICAS,
        "word",
        "FILE.py:NAME of a function from ase.Atoms to a state's label.",
    )


def declared(groups: Iterable[type], command: str) -> list[Field]:
    own = (each for group in groups for each in fields(group))
    return [
        *{each.name: each for each in own if command in each.metadata.get("commands", ())}.values()
    ]


def pick(group: type[Group], settings: Settings) -> Group:
    """One group's share of the settings. An option newer than the run takes its default."""
    names = group.__dataclass_fields__  # type: ignore[attr-defined]
    own = {name: value for name, value in settings.items() if name in names}
    return group(**{k: tuple(v) if isinstance(v, list) else v for k, v in own.items()})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_options(
    groups: Iterable[type], command: str, given: Mapping[str, Any], units: Units
) -> Settings:
    """Checks the given values, and turns times and rates into the script's units."""
    values = {}
    for each in declared(groups, command):
        value = given.get(each.name)
        if value is None and "usual" in each.metadata:
            value = each.metadata["lj" if units.seconds is None else "usual"]
        if value is not None:
            value = _convert(value, each.metadata["kind"], flag(each.name), units)
        elif each.metadata.get("required"):
            raise InputError(f"{command} needs {flag(each.name)}")
        values[each.name] = each.default if value is None else value
    return values


def charges_given(assignments: Iterable[str]) -> dict[str, float]:
    pairs = [each.partition("=") for text in assignments for each in text.split(",")]
    if wrong := [name + sign for name, sign, value in pairs if not (name.strip() and value)]:
        raise InputError(f"--charge takes EL=Q, as in Li=1, not '{wrong[0]}'")
    return {name.strip(): number(value, f"--charge {name}") for name, _, value in pairs}


def wall_time(given: Mapping[str, Any]) -> float | None:
    own = {"wall_time": given.get("wall_time")}
    return read_options([Limits], "resume", own, UNITS["metal"])["wall_time"]


def number(value: Any, what: str) -> float:
    try:
        parsed = float(value)
    except (TypeError, ValueError, OverflowError):
        parsed = math.nan
    if not math.isfinite(parsed) or isinstance(value, bool):
        raise InputError(f"{what} must be a number, not '{value}'")
    return parsed


def temperature(value: Any, what: str) -> float:
    is_in_kelvin = isinstance(value, str) and re.fullmatch(r".*[\d.]\s*[Kk]\s*", value)
    return number(value.strip()[:-1] if is_in_kelvin else value, what)


def _convert(value: Any, kind: Collection[str], what: str, units: Units) -> Any:
    if not isinstance(kind, str):
        if value not in list(kind):
            raise InputError(f"{what} is one of {', '.join(kind)}, not '{value}'")
        return value
    match kind:
        case "flag":
            if value not in (True, False):
                raise InputError(f"{what} must be True or False, not {value!r}")
            return bool(value)
        case "word" if isinstance(value, list | tuple):
            raise InputError(f"{what} takes one value, not {len(value)}")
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
            parsed = parse_wall_time(value, what)
        case "temperature":
            parsed = temperature(value, what) if units.seconds else number(value, what)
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

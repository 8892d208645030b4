"""The methods' own options. The command line reads them too, so this loads no LAMMPS or MPI."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyamd.biases import BIASES
from pyamd.common.errors import InputError
from pyamd.common.options import (
    GROWTH,
    HOT,
    REPLICAS,
    ConditionOptions,
    Limits,
    MdOptions,
    StateOptions,
    SystemOptions,
    declared,
    option,
)


@dataclass(frozen=True)
class QuenchOptions:
    quench: bool = option(
        "md", "flag", "Tell states by minimising. Without it, count each atom's hops.", True
    )


@dataclass(frozen=True)
class ReplicaOptions:
    replicas: int | None = option(
        REPLICAS, "count", "Replicas. [default: as many as the ranks run at once]"
    )
    ranks_per_replica: int = option(REPLICAS, "count", "MPI ranks that share one replica.", 1)
    balance: bool = option(
        REPLICAS, "flag", "Give slow ranks less work. Without it a seed fixes the events.", True
    )


@dataclass(frozen=True)
class SpliceOptions:
    segment_memory: float = option("splice", "positive", "Megabytes for stored segments.", 256.0)


@dataclass(frozen=True)
class DriveOptions:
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


@dataclass(frozen=True)
class TadOptions:
    t_high: float = option(HOT, "temperature", "The high temperature.", 0.0, required=True)
    delta: float = option(HOT, "fraction", "Accepted chance of missing an earlier event.", 0.05)
    min_prefactor: float = option(
        HOT,
        "rate",
        "Lowest prefactor assumed, in 1/s (1/tau in lj). The default falls if need be.",
        0.0,
        usual=1e12,
        lj=0.5,
    )
    min_barrier: float | None = option(
        HOT, "positive", "Lowest barrier assumed, which allows earlier acceptance."
    )
    synthetic_after: int = option(
        HOT, "natural", "Sightings after which a path is drawn from its rate; 0 for never.", 20
    )
    adapts_prefactor: bool = False  # none was given


@dataclass(frozen=True)
class SaddleOptions:
    neb: str = option(HOT + " saddle", ("lammps", "serial"), "Who relaxes the band.", "lammps")
    final: str | None = option(
        "saddle",
        "word",
        "The end state: a structure, dump, neb list or script. Without it, lists all ways out.",
    )


@dataclass(frozen=True)
class WaysOutOptions:
    max_barrier: float | None = option(
        "saddle", "energy", "With no --final: the highest to list. [default: the lowest + 0.6 eV]"
    )


@dataclass(frozen=True)
class AkmcOptions:
    t_high: float | None = option(
        "akmc", "temperature", "Of the MD that looks for missed paths. [default: from the system]"
    )
    harmonic: bool = option(
        "run akmc", "flag", "Keep the rates harmonic, with no sampling at the temperature.", False
    )
    surrogate: bool = option(
        "run akmc", "flag", "Learn the rates of a vacancy in an alloy, and walk on those.", True
    )
    catalogue: str | None = option(
        "akmc saddle", "word", "Start from the events of this akmc or saddle folder."
    )


@dataclass(frozen=True)
class SuperbasinOptions:
    superbasins: bool = option(
        "akmc kmc tad", "flag", "Leave states that flicker into one another in one event.", True
    )


@dataclass(frozen=True)
class SubpatchOptions:
    subpatch: float | None = option(
        "partad", "positive", "Least width of a subpatch. [default: twice the potential's range]"
    )
    cycle_time: float | None = option(
        "partad", "time", "Physical time of a cycle. [default: from the fastest rate seen]"
    )


@dataclass(frozen=True)
class DepositionOptions:
    deposit: str | None = option(GROWTH, "word", "Element or atom type to deposit along -z.")
    flux: float | None = option(
        GROWTH, "rate", "Deposition: monolayers per second (per tau in lj)."
    )
    angle: float = option(
        GROWTH, "non-negative", "Deposition: degrees from the surface normal.", 0.0
    )
    azimuth: float = option(GROWTH, "number", "Deposition: degrees from the x axis.", 0.0)
    energy: float = option(
        GROWTH,
        "energy",
        "Deposition: kinetic energy of an arriving atom, in energy units.",
        0.0,
        usual="0.2eV",
        lj=0.5,
    )


@dataclass(frozen=True)
class TstOptions:
    atom: int | None = option("tst", "count", "Id of the atom that hops.")
    saddle: str | None = option("tst", "word", "A pyamd saddle folder, in place of --atom.")
    shift: float = option("tst", "number", "Moves the dividing planes outward by this length.", 0.0)
    precision: float = option(
        "tst", "fraction", "Relative error of the TST rate at which sampling ends.", 0.04
    )
    damped_swarm: bool = False


def setting_groups() -> list[type]:
    """Those whose values stay with a run, unlike its limits."""
    biases = [bias.options_type for bias in BIASES.values()]
    parrep = [ReplicaOptions, StateOptions, DriveOptions, SpliceOptions]
    tad = [TadOptions, SaddleOptions, SubpatchOptions, DepositionOptions]
    local = [WaysOutOptions, AkmcOptions, SuperbasinOptions]
    return [MdOptions, ConditionOptions, QuenchOptions, *biases, *parrep, *tad, TstOptions, *local]


def all_groups() -> list[type]:
    return [Limits, *setting_groups(), SystemOptions]


def reject_unknown(command: str, given: Mapping[str, Any]) -> None:
    known = sorted(each.name for each in declared(all_groups(), command))
    if unknown := sorted(given.keys() - known):
        raise InputError(f"{command} has no option '{unknown[0]}'. It has: {', '.join(known)}")

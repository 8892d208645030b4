"""Writes a pair potential with charges as an EAM table with no density.

A damped Coulomb sum takes an error function and two exponentials for each pair. From a table, the
fast EAM style gives the same forces about ten times sooner.
"""

import contextlib
import itertools
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.interpolate import CubicSpline

from pyamd.common.structure import Structure
from pyamd.engine import dimers, mpi
from pyamd.engine.model import PAIR_TABLE, Model
from pyamd.engine.surface import Surface

POINTS = 2000
BEYOND = 4  # of those lie past the cutoff, as a table's last slopes are rough


def tabulated(model: Model) -> Model | None:
    """None unless each type has one charge. The table has yet to be compared with LAMMPS."""
    structure, count = model.structure, len(model.masses)
    charges = np.zeros(count)
    charges[structure.types - 1] = structure.charges
    if not np.array_equal(charges[structure.types - 1], structure.charges):
        return None
    types = np.arange(1, count + 1)
    one_of_each = replace(structure.select(0 * types), types=types, charges=charges)
    r = np.arange(POINTS) * model.cutoff / (POINTS - 1 - BEYOND)
    with contextlib.closing(Surface(model, mpi.SELF)) as surface:
        alone = [_energy(surface, one_of_each, k, k, 1.2 * model.cutoff) / 2 for k in range(count)]
        curves = [
            r * (_curve(surface, one_of_each, i, j, r) - alone[i] - alone[j])
            for i, j in itertools.product(range(count), repeat=2)
            if j <= i
        ]
    names = " ".join(f"type{each}" for each in types)
    lines = ["", "", "", f"{count} {names}", f"10 1 {POINTS} {float(r[1])} {model.cutoff}"]
    for mass, energy in zip(model.masses, alone, strict=True):
        lines += [f"0 {mass}", f"{energy} " * 10, "0 " * POINTS]
    lines += [" ".join(f"{each:.13g}" for each in curve) for curve in curves]
    return replace(
        model,
        faster_style="eam/alloy/fast",
        files=model.files | {PAIR_TABLE: "\n".join([*lines, ""]).encode()},
    )


def _energy(surface: Surface, atoms: Structure, i: int, j: int, distance: float) -> float:
    return dimers.evaluate(surface, atoms.select(np.array([i, j])), np.array([distance]))[0]


def _curve(surface: Surface, atoms: Structure, i: int, j: int, r: ndarray) -> ndarray:
    """A dimer's energy, from the integral of its forces, as those are what dynamics follows."""
    inside = r[:-BEYOND].clip(dimers.CLOSEST * atoms.spacing, surface.model.cutoff * (1 - 1e-10))
    slopes = dimers.evaluate(surface, atoms.select(np.array([i, j])), inside)[1]
    integral = CubicSpline(r[:-BEYOND], slopes).antiderivative()
    return integral(r) - integral(inside[-1]) + _energy(surface, atoms, i, j, inside[-1])

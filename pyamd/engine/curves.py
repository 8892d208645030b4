"""A potential's curves as short polynomials, for the lanes of a vector.

Each piece of a slope is its projection onto the first Legendre polynomials. Its integral is then
exact, so the energy is the user's own wherever two pieces meet, and strays only in between.
lammps_plugin/simd/batch_kernels.h has the layout.
"""

import contextlib
import functools
import itertools
import weakref
from ctypes import byref, c_double
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.polynomial import Legendre, Polynomial, legendre

from pyamd.common.parameters import BATCH
from pyamd.common.structure import Structure
from pyamd.engine import dimers, mpi, plugin
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface

PLACES, WEIGHTS = legendre.leggauss(24)  # in each piece


class Shape(NamedTuple):
    """Of this CPU's vectors and their tables."""

    lanes: int
    octaves: int
    pieces: int
    terms: int


@functools.cache
def shape() -> Shape:
    plugin.call("batch_shape", sizes := np.zeros(4, np.intc))
    return Shape(*sizes.tolist())


@dataclass(frozen=True, eq=False)
class Curves:
    tables: ndarray  # by two species, row and piece
    embedding: ndarray | None  # by species, power and piece


_known: weakref.WeakKeyDictionary[Model, dict[bytes, Curves]] = weakref.WeakKeyDictionary()


def of(surface: Surface, structure: Structure) -> tuple[ndarray, Curves]:
    """The species of each atom, by its type and charge, and the curves of those."""
    kinds, firsts, species = np.unique(
        np.column_stack([structure.types, structure.charges]), True, True, axis=0
    )
    if len(kinds) > BATCH.most_species:
        raise plugin.LammpsError("its atoms have too many charges")
    known, model = _known.setdefault(surface.model, {}), surface.model
    if (key := kinds.tobytes()) not in known:
        one_of_each, is_eam = (
            structure.select(firsts),
            model.has_fast_eam and not model.has_pair_table,
        )
        known[key] = _of_eam(surface, one_of_each) if is_eam else _of_pairs(model, one_of_each)
    return species.ravel(), known[key]


def _of_eam(surface: Surface, species: Structure) -> Curves:
    square, y, types = surface.model.cutoff**2, _points(), species.types.tolist()
    embedding, highest = np.tile(y, (len(types), 1, 1)), c_double()
    for own, values in zip(types, embedding, strict=True):
        surface.call("embedding_curve", own, values.size, values, byref(highest))
    sampled = np.zeros((len(types), len(types), *y.shape, 3))
    for i, j in np.ndindex(len(types), len(types)):
        surface.call("radial_curves", types[i], types[j], y.size, y * square, sampled[i, j])
    pair_slope = _projected(sampled[..., 0] * square)
    slope = _projected(sampled[..., 2] * square / highest.value)
    rises = slope * np.diff(_knots()) / 2 / np.arange(1, shape().terms + 1)[:, None]
    start = sampled[:, :, None, :, 0, 1] / highest.value - rises.sum(2, keepdims=True)
    density = np.concatenate([start, rises], 2)
    rows = pair_slope, slope, slope.swapaxes(0, 1), density, density.swapaxes(0, 1)
    return Curves(_single(np.concatenate(rows, 2)), _single(_projected(embedding * highest.value)))


def _of_pairs(model: Model, species: Structure) -> Curves:
    y = _points()
    is_sampled = (y < 1) & (y * model.cutoff**2 > (dimers.CLOSEST * species.spacing) ** 2)
    distances = model.cutoff * np.sqrt(y[is_sampled])
    slopes = np.zeros((len(species), len(species), *y.shape))
    with contextlib.closing(Surface(model, mpi.SELF)) as surface:
        for i, j in itertools.combinations_with_replacement(range(len(species)), 2):
            own = dimers.evaluate(surface, species.select(np.array([i, j])), distances)[1]
            slopes[i, j, is_sampled] = slopes[j, i, is_sampled] = own / distances * model.cutoff**2
    return Curves(_single(_projected(slopes)), None)


def _knots() -> ndarray:
    _, octaves, pieces, _ = shape()
    octave, piece = np.divmod(np.arange(octaves * pieces + 1), pieces)
    return 2.0 ** (octave + 1 - octaves) * (1 + piece / pieces)


def _points() -> ndarray:
    """For each piece, its start and then the points of its quadrature."""
    return _knots()[:-1, None] + np.diff(_knots())[:, None] * np.append(0, (PLACES + 1) / 2)


def _projected(values: ndarray) -> ndarray:
    """From those at the points to a row for each power of t, which runs from 1 to 2 in a piece."""
    terms = shape().terms
    projection = legendre.legvander(PLACES, terms - 1) * WEIGHTS[:, None] * (np.arange(terms) + 0.5)
    powers = [Legendre.basis(k, [1, 2]).convert(kind=Polynomial).coef for k in range(terms)]
    change = np.array([np.pad(each, (0, terms - len(each))) for each in powers])
    return (values[..., 1:] @ projection @ change).swapaxes(-1, -2)


def _single(values: ndarray) -> ndarray:
    return values.clip(-1e30, 1e30).astype(np.float32, order="C")

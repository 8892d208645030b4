"""Where the edges of the subpatches lie."""

import numpy as np

from pyamd.common.errors import InputError
from pyamd.engine.model import Model
from pyamd.methods.partad.sublattice import Grid


def tile(model: Model, least_width: float | None) -> tuple[Grid, float]:
    """The grid and the ghost region's width. Edges follow the lattice, so subpatches are alike."""
    structure, x, cutoff = model.structure, model.x, model.cutoff
    if not model.divisible:
        raise InputError(
            "partad needs a short-ranged potential, with no bonds, walls or fields: use tad"
        )
    if not structure.periodic[:2].all() or structure.cell[1:, 0].any() or structure.cell[2, 1]:
        raise InputError("partad needs a rectangular cell that is periodic in x and y")
    if not structure.anchored:
        raise InputError("partad needs frozen atoms, such as the bottom layers of a slab")
    least = least_width or 1.9 * cutoff
    if least < cutoff:
        raise InputError(f"--subpatch must be at least the potential's range, {cutoff:.3g}")
    edges, ghosts = [], []
    for axis, name in enumerate("xy"):
        length, held = structure.cell[axis, axis], x[~structure.mobile]
        first = held[0, axis] if len(held) else 0.0
        planes = np.sort((held[:, axis] - first + 0.05 * structure.spacing) % length)
        gaps = np.diff(planes, append=planes[:1] + length)
        count = max(1, int((gaps > 0.1 * structure.spacing).sum()))
        step = length / count if length / count < structure.spacing else 0.25 * structure.spacing
        pieces = 2 * int(length / (2 * least))
        if not pieces:
            raise InputError(
                f"the cell is {length:.4g} long in {name}, but a patch of two subpatches needs "
                f"{2 * least:.4g}: replicate the cell, or use tad"
            )
        # Atoms lie on the planes and the midpoints of hops halfway between: the edges avoid both.
        starts = np.round(np.arange(pieces) * length / pieces / (2 * step)) * 2 * step
        places = np.append(starts, length)
        edges.append(first + step / 4 + places)
        narrowest = min(np.diff(places).min(), least + step)
        ghosts.append(step * max(1, int(narrowest / 2 / step + 1e-6)))
    return Grid((edges[0], edges[1])), float(min(ghosts))

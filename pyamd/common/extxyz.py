"""Frames as text for OVITO and ASE. ASE's own writer is ten times slower."""

import numpy as np
from numpy import ndarray

from pyamd.common.structure import Move, Structure

MOST_LISTED = 50


def frame_text(structure: Structure, x: ndarray, move: Move | None = None, **info: float) -> str:
    def numbers(values: ndarray) -> str:
        return " ".join(f"{value:.12g}" for value in values.ravel())

    partly = structure.held is not None
    header = [
        f'Lattice="{numbers(structure.cell)}" Origin="{numbers(structure.origin)}"',
        "Properties=species:S:1:pos:R:3:id:I:1:type:I:1:mobile:I:1" + ":move_mask:L:3" * partly,
        'pbc="{}"'.format(" ".join("FT"[bool(each)] for each in structure.periodic)),
        *(f"{name}={value}" for name, value in info.items()),
    ]
    if move:
        header.append(f'moved_ids="{numbers(structure.ids[move.atoms[:MOST_LISTED]])}"')
        header.append(f'moved_by="{numbers(move.vectors[:MOST_LISTED].round(4))}"')
    table = np.empty((len(x), 7 + 3 * partly), object)
    table[:, 0] = np.array(structure.elements)[structure.types - 1]
    table[:, 1:4] = x
    table[:, 4:7] = np.column_stack([structure.ids, structure.types, structure.mobile])
    if partly:
        table[:, 7:] = np.where(structure.free, "T", "F")
    rows = f"%s %.6f %.6f %.6f %d %d %d{' %s' * 3 * partly}\n" * len(x) % tuple(table.ravel())
    return f"{len(x)}\n{' '.join(header)}\n{rows}"

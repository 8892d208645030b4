"""Tells a compound or a dilute alloy from a random one."""

import numpy as np

from pyamd.common.structure import Structure, lengths
from pyamd.engine.surroundings import Surroundings

IN_A_DEFECT, ORDERED = 4, 0.75  # atoms of one element; the share of more that a shift must match


def is_ordered(structure: Structure, surroundings: Surroundings) -> bool:
    """Whether some shift takes each element's atoms onto its own. Otherwise a defect that moves
    never comes to the same kind of state again.
    """
    x, reach = surroundings.x, 0.3 * structure.spacing
    for kind in np.unique(structure.types[structure.mobile]):
        own = np.flatnonzero(structure.mobile & (structure.types == kind))
        if len(own) <= IN_A_DEFECT or len(own) == structure.mobile.sum():
            continue
        sample, shares = own[:: 1 + len(own) // 200], [0.0]
        for atom in own[[0, len(own) // 3, -1]]:
            shifts = structure.shortest(x[own] - x[atom])
            for shift in shifts[np.argsort(lengths(shifts))[1:19]]:
                points = (x[sample] - x[atom] + shift).astype(np.float32)
                found = surroundings.locate(atom, np.eye(3), points, reach)
                shares.append(np.isin(found, own).mean())
        # The commonest element of a random alloy passes too, but the others do not.
        if max(shares) < ORDERED:
            return False
    return True

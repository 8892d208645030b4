"""How a barrier changes with a strain ε or a pressure p.

    E(ε) = E - P:ε,    E(p) = E + p V

The elastic dipole P is the virial at the saddle less that at the minimum (Clouet, Varvenne and
Jourdan, Comput. Mater. Sci. 147, 49 (2018)), and V is the activation volume.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.structure import COMPONENTS
from pyamd.engine.model import Model


def has_dipoles(model: Model) -> bool:
    return bool(model.conditions and model.conditions.compressibility is not None)


def columns(model: Model, dipole: ndarray | None) -> dict[str, Any]:
    """In the user's frame. None unless the solid fills its cell."""
    if not (model.conditions and model.conditions.compressibility is not None):
        return {}
    dipole = np.full((3, 3), np.nan) if dipole is None else dipole
    volume, turned = np.vdot(dipole, model.conditions.compressibility), model.user.tensor(dipole)
    parts = {f"dipole_{name}": float(turned[place]) for name, place in COMPONENTS.items()}
    return {"activation_volume": float(volume), **parts}

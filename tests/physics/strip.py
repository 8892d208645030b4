import numpy as np


def strip(atoms):
    """The superstate is a strip six sites wide."""
    return int(np.floor(atoms.positions[-1, 0] / 6.6))

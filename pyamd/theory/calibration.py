"""A boosted clock for a bias so strong that the trajectory never visits the bottom of the well.

With b = exp(ΔV/kT) and any ceiling C, the biased mean of min(b, C) is the mean boost times the
unbiased mean of min(1, C/b). That share is measured on unbiased frames, and divided out.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

# Higher makes single waits noisier; lower needs more unbiased frames.
CEILING_OVER_MEAN_BOOST = 30


def ceiling_and_share(reduced_biases: Sequence[float]) -> tuple[float, float, float]:
    """From ΔV/kT in independent unbiased frames: C, the share, and the share's relative error."""
    biases = np.asarray(reduced_biases)
    log_ceiling = math.log(CEILING_OVER_MEAN_BOOST * len(biases)) - float(logsumexp(-biases))
    weights = np.exp(np.minimum(0.0, log_ceiling - biases))
    share = float(weights.mean())
    error = float(weights.std()) / math.sqrt(len(biases)) / share
    return math.exp(min(log_ceiling, 700)), share, error

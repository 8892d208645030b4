"""How the mean rate of a walk depends on the rate of each of its paths."""

import numpy as np
from numpy import ndarray


def sensitivities(
    origins: ndarray,
    targets: ndarray,
    counts: ndarray,
    times: ndarray,
    counted: ndarray | None = None,
) -> ndarray:
    """d ln(events / time) / d ln(rate) for each path, from a walk's own counts.

    Paths lead from and to places in `times`, the time spent in each state; -1 is an unknown
    target. A faster path shortens its own waits, and also leads more often to a trap or from it.
    The events are all passages, or the part of each count that is `counted`.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    size = len(times) + 1  # the last state stands for all unknown ones
    visits = np.bincount(origins, counts, size)
    times = np.append(times, 0.0) * (visits > 0)
    shares = counts / counts.sum() if counted is None else counted / counted.sum()
    # What a start in each state adds to the rate of a long walk. Memory ends with the walk.
    chances = (1 - 1 / (min(counts.sum(), 1e9) + 1)) * counts / visits[origins]
    steps = sparse.csc_matrix((chances, (origins, targets % size)), (size, size))
    surplus = (np.bincount(origins, shares, size) - times / times.sum()) / np.maximum(visits, 1)
    gain = spsolve(sparse.identity(size, format="csc") - steps, surplus)
    return shares + counts * (gain[targets] - gain[origins])

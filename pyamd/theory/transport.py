"""The diffusion tensor of a walk on a closed set of kinds of state, with no walk.

Each kind has an offset y, and a hop of d from i to j counts as z = d + y_j - y_i. With the offsets
that make it least, D is half the sum of z z over the hops, each times its flow in equilibrium.
"""

import itertools

import numpy as np
from numpy import ndarray

WIDEST_GAP = 1000.0  # between one flow and the next, beyond which the offsets no longer change


def equilibrium(rates: ndarray) -> ndarray:
    """By Grassmann, Taksar and Heyman's elimination, which subtracts nothing. NaN unless every
    state leads back to the first.
    """
    rates, size = rates.copy(), len(rates)
    for last in range(size - 1, 0, -1):
        if not (total := rates[last, :last].sum()) > 0:
            return np.full(size, np.nan)
        rates[:last, last] /= total
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    weights = np.ones(size)
    for state in range(1, size):
        weights[state] = weights[:state] @ rates[:state, state]
    return weights / weights.sum()


def effective_hops(
    ends: ndarray,
    turns: ndarray,
    flows: ndarray,
    hops: ndarray,
    noise: float,
    symmetries: list[ndarray],
) -> ndarray:
    """The z of each hop. `ends` are its two kinds, and `turns` takes the second's frame to the
    first's. A kind's offset must keep its symmetries. What is below the noise is zero, or a fast
    flicker would pass for diffusion.
    """
    design = np.zeros((len(hops), 3, len(symmetries), 3))
    rows = np.arange(len(hops))
    design[rows, :, ends[:, 1]] += turns.transpose(0, 2, 1)
    design[rows, :, ends[:, 0]] -= np.eye(3)
    kept = np.array([np.mean(generated_group(each), 0) for each in symmetries])
    design = np.einsum("hakb,kbc->hakc", design, kept).reshape(hops.size, -1)
    design[np.abs(design) < 1e-5] = 0.0
    order = np.argsort(flows)
    gaps = np.minimum(np.diff(np.log(flows[order])), np.log(WIDEST_GAP))
    weights = np.empty(len(flows))
    weights[order] = np.exp(0.5 * (np.append(0.0, gaps.cumsum()) - gaps.sum()))
    weights = np.repeat(weights, 3)
    offsets = np.linalg.lstsq(design * weights[:, None], -hops.ravel() * weights, 1e-9)[0]
    found = hops + (design @ offsets).reshape(-1, 3)
    return found * (np.abs(found) > noise)


def diffusion_tensor(flows: ndarray, hops: ndarray, turns: ndarray) -> ndarray:
    """From effective hops, as a mean over the orientations that the walk can reach."""
    tensor = 0.5 * np.einsum("k,ki,kj->ij", flows, hops, hops)
    return np.mean([turn.T @ tensor @ turn for turn in generated_group(turns)], axis=0)


def generated_group(turns: ndarray) -> list[ndarray]:
    def key(turn: ndarray) -> bytes:
        return (turn.round(3) + 0.0).tobytes()

    # Rounding in a turn would spill a fast direction into a slow one.
    generators = {key(turn): turn * (np.abs(turn) > 1e-6) for turn in turns}
    group = {key(np.eye(3)): np.eye(3)}
    while True:
        products = (a @ b for a, b in itertools.product(group.values(), generators.values()))
        larger = {key(each): each for each in products} | group
        if len(larger) == len(group) or len(larger) > 48:
            return list(larger.values())
        group = larger

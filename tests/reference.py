"""Independent dense algebra and closed forms that the tests compare with."""

import numpy as np
from scipy.sparse import issparse

# The ten cases of Motyer and Taylor: (l1, l2, mu1, mu2, p, q).
JACKSON_CASES = [
    (1, 0, 1.5, 2, 1, 0),
    (1, 0, 2, 1.5, 1, 0),
    (0, 1, 1.5, 2, 0, 1),
    (0, 1, 2, 1.5, 0, 1),
    (1, 1, 2, 2, 0.1, 0.8),
    (1, 1, 2, 2, 0.8, 0.1),
    (1, 1, 2, 2, 0.4, 0.4),
    (1, 1, 10, 10, 0.5, 0.5),
    (1, 5, 10, 15, 0.4, 0.9),
    (5, 1, 15, 10, 0.9, 0.4),
]


def jackson_loads(l1, l2, mu1, mu2, p, q):
    return (l1 + q * l2) / ((1 - p * q) * mu1), (l2 + p * l1) / ((1 - p * q) * mu2)


def dense(block):
    return block.toarray() if issparse(block) else np.array(block, dtype=float)


def inf_norm(a):
    return np.abs(a).sum(axis=1).max()


def generator_blocks(model):
    down, local, up = map(dense, (model.down, model.local, model.up))
    return down, local - np.eye(model.size) * (model.time == "discrete"), up


def plain_sequences(down, local, up):
    """Equation (1) of the paper, with `local` in generator form."""
    hat = local
    while True:
        yield down, local, up, hat
        below, above = np.linalg.solve(-local, down), np.linalg.solve(-local, up)
        local, hat = local + up @ below + down @ above, hat + up @ below
        down, up = down @ below, up @ above


def _gth_solve(rates, slack, right):
    """Solve with the M-matrix of these off-diagonal rates and row sums, without subtracting."""
    if len(slack) == 1:
        return right / slack[0]
    k = len(slack) // 2
    given = np.hstack([rates[:k, k:], slack[:k, None], right[:k]])
    top = _gth_solve(rates[:k, :k], slack[:k] + rates[:k, k:].sum(axis=1), given)
    rest = len(slack) - k
    carried = rates[k:, :k] @ top
    bottom = _gth_solve(
        rates[k:, k:] + carried[:, :rest],
        slack[k:] + carried[:, rest],
        right[k:] + carried[:, rest + 1 :],
    )
    return np.vstack([top[:, rest + 1 :] + top[:, :rest] @ bottom, bottom])


def repaired_g(model, dtype=np.float64):
    """G of a stochastic chain by logarithmic reduction, with every diagonal from the row sums."""
    down, local, up = (block.astype(dtype) for block in generator_blocks(model))
    size = model.size
    g, reach = np.zeros_like(down), np.eye(size, dtype=dtype)
    for _ in range(200):
        both = _gth_solve(local, (down + up).sum(axis=1), np.hstack([down, up]))
        both[both < 1e-140] = 0
        below, above = both[:, :size], both[:, size:]
        term = reach @ below
        g, reach = g + term, reach @ above
        if reach.sum(axis=1).max() < 1e-19 or below.sum(axis=1).max() < 1e-19:
            return g.astype(float)
        down, local, up = below @ below, below @ above + above @ below, above @ above
    raise AssertionError("the reference did not converge")


def finite_chain_levels(model, levels):
    """The stationary vectors of the chain cut off at `levels`, from one dense solve."""
    down, local, up = generator_blocks(model)
    boundary = model.boundary
    zero = local + down if boundary is None else dense(boundary.local)
    rise = up if boundary is None or boundary.up is None else dense(boundary.up)
    fall = down if boundary is None or boundary.down is None else dense(boundary.down)
    eye = np.eye(levels)
    inner = np.kron(np.eye(levels, k=-1), down) + np.kron(eye, local)
    inner += np.kron(np.eye(levels, k=1), up)
    q = np.block([[zero, np.kron(eye[:1], rise)], [np.kron(eye[:, :1], fall), inner]])
    np.fill_diagonal(q, 0)
    np.fill_diagonal(q, -q.sum(axis=1))
    q[:, 0] = 1
    pi = np.linalg.solve(q.T, np.eye(len(q))[0])
    return [pi[: len(zero)], *pi[len(zero) :].reshape(levels, -1)]


def whole_generator(levels):
    """The rates of a finite chain, from {step: block} for each level; and where each begins."""
    sizes = [next(iter(moves.values())).shape[0] for moves in levels]
    starts = np.cumsum([0, *sizes])
    q = np.zeros((starts[-1], starts[-1]))
    for n, moves in enumerate(levels):
        for step, block in moves.items():
            q[starts[n] : starts[n + 1], starts[n + step] : starts[n + step + 1]] += dense(block)
    np.fill_diagonal(q, 0)
    return q, starts

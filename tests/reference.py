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

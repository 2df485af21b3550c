"""Queues as people state them, each with the best order of its phases that is known."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from hard_models import balanced, generator, on_off, polling

from qbdh2 import QBD, Boundary, gallery


class Case(NamedTuple):
    """`model` is in its natural order, and `best` lists its phases in the best one."""

    model: QBD
    best: Any = None


def reordered(model: QBD, order: Any) -> QBD:
    """Level 0 moves along if it has the same phases."""
    if order is None:
        return model

    def moved(block: Any) -> Any:
        if block is None:
            return None
        rows, cols = (order if n == model.size else np.arange(n) for n in block.shape)
        return block[rows][:, cols]

    boundary = model.boundary and Boundary(
        **{role: moved(getattr(model.boundary, role)) for role in ("down", "local", "up")}
    )
    down, local, up = map(moved, (model.down, model.local, model.up))
    return QBD(down=down, local=local, up=up, boundary=boundary)


def shuffled(model: QBD, seed: int = 0) -> QBD:
    return reordered(model, np.random.default_rng(seed).permutation(model.size))


def _second_factor_first(first: int, second: int) -> Any:
    return np.arange(first * second).reshape(first, second).T.ravel()


def _entry(size: int, row: int, col: int) -> Any:
    return sp.csr_array(([1.0], ([row], [col])), shape=(size, size))


def tandem(size: int, load: float = 0.7) -> Case:
    """The level is the first queue, which has this load; the second has a load of one half."""
    return Case(gallery.jackson(size, (1, 0), (1 / load, 2), (1, 0)))


def priority(size: int) -> Case:
    """The level counts the low class. The phase is (the class in service, the high class)."""
    n = size // 2
    eye, grow, shrink = (sp.eye_array(n, k=k) for k in (0, 1, -1))
    low, high, to_high, to_low = (_entry(2, *pair) for pair in ((0, 0), (1, 1), (0, 1), (1, 0)))
    none_waits = _entry(n, 0, 0)
    down = sp.csr_array(sp.kron(low, none_waits) + sp.kron(to_high, shrink))
    moves = 0.5 * sp.kron(low + high, grow) + 2 * sp.kron(high, shrink)
    moves += 2 * sp.kron(to_low, none_waits)
    up = 0.4 * sp.eye_array(2 * n)
    # In level 0 the phase (low, 0) is the idle server, and the other low phases are not entered.
    idle = moves + sp.kron(to_high, 0.5 * eye) - 0.5 * sp.kron(low, grow)
    model = generator(down, moves, up, Boundary(local=balanced(idle, up)))
    return Case(model, _second_factor_first(2, n))


def cyclic_service(size: int) -> Case:
    return Case(polling(size // 2 - 1, instant=10), _second_factor_first(2, size // 2))


def inventory(size: int) -> Case:
    """Each service takes an item. From s items down, Q are on order; at none, sales are lost."""
    s = size // 3
    q, stock = size - 1 - s, np.arange(size)
    deliveries = sp.diags_array(np.full(s + 1, 5 / size), offsets=q, shape=(size, size))
    down, up = 1.5 * sp.eye_array(size, k=-1), sp.diags_array(1.0 * (stock > 0))
    model = generator(down, deliveries, up, Boundary(local=balanced(deliveries, up)))
    return Case(model, np.argsort(stock % q, kind="stable"))


def map_erlang(size: int) -> Case:
    """Two arrival phases, and an Erlang service of mean 1."""
    n = size // 2
    stages = n * (sp.eye_array(n, k=1) - sp.eye_array(n))
    arrivals = [[-1.0, 0.1], [0.1, -0.2]], np.diag([0.9, 0.1])
    model = gallery.map_map_1(arrivals, (stages, n * sp.eye_array(n, k=1 - n)))
    return Case(model, _second_factor_first(2, n))


def sources(size: int) -> Case:
    return Case(on_off(size - 1, 0.01, 0.09, 12.5 * size))


def three_queues(size: int) -> Case:
    """In a row. The phase is the second and the third, each of which loses what it cannot hold."""
    n = math.isqrt(size)
    eye, shrink = sp.eye_array(n), sp.eye_array(n, k=-1)
    grow = shrink.T + _entry(n, n - 1, n - 1)
    moves, up = 1.6 * sp.kron(shrink, grow) + 1.7 * sp.kron(eye, shrink), sp.eye_array(n * n)
    down = sp.csr_array(1.5 * sp.kron(grow, eye))
    return Case(generator(down, moves, up, Boundary(local=balanced(moves, up))))


def dense_blocks(size: int, rank: int | None = None, seed: int = 0) -> list[Any]:
    """Random chances, with a load of about 0.7, and of full rank unless one is given."""
    rng = np.random.default_rng(seed)
    blocks = rng.random((3, size, rank or size))
    if rank:
        blocks = blocks @ rng.random((3, rank, size))
    blocks[2] *= 0.7
    return list(blocks / blocks.sum(axis=(0, 2))[:, np.newaxis])


def dense_random(size: int, rank: int | None = None) -> Case:
    down, local, up = dense_blocks(size, rank)
    return Case(QBD(down=down, local=local, up=up))


SPARSE: dict[str, Callable[[int], Case]] = {
    "tandem": tandem,
    "priority": priority,
    "polling": cyclic_service,
    "inventory": inventory,
    "MAP/PH/1": map_erlang,
    "on/off sources": sources,
    "three queues": three_queues,
}

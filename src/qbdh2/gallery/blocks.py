"""Models stated by their blocks. Each function returns a QBD with sparse blocks."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, dia_array, identity, kron

from .. import _gate
from .._machine import require_memory
from .._types import Floats
from ..blocks.operations import as_blocks, row_sums, scale_rows, with_diagonal
from ..errors import InvalidInputError
from ..markov.rows import CONTINUOUS, DISCRETE
from ..models.boundary import Boundary
from ..models.qbd import QBD
from .arguments import nonnegative


def _size(m: int) -> int:
    m = _gate.count(m, "m")
    _gate.check_size(m, "the model")
    return m


def _tridiagonal(m: int, below: float, on: float | Floats, above: float) -> csr_array:
    bands: Floats = np.stack([np.full(m, below), np.full(m, on, float), np.full(m, above)])
    return csr_array(dia_array((bands, np.arange(-1, 2)), shape=(m, m)))


def random_banded(m: int, bandwidth: int = 1, seed: int = 0) -> QBD:
    """The paper's test problem: banded blocks with random entries, in discrete time.

    The entries are drawn uniformly from (0, 1), and each row is then divided by its total.

    Parameters
    ----------
    m : int
        The number of phases.
    bandwidth : int
        The number of diagonals on each side of the main one.
    seed : int
        The seed of the random entries.
    """
    m = _size(m)
    bandwidth = min(_gate.count(bandwidth, "bandwidth", 0), m - 1)
    require_memory(12 * m * (2 * bandwidth + 1), "the model", "use a narrower band")
    rng = np.random.default_rng(_gate.count(seed, "seed", 0))
    offsets = np.arange(-bandwidth, bandwidth + 1)
    blocks = [
        csr_array(dia_array((rng.random((len(offsets), m)), offsets), shape=(m, m)))
        for _ in range(3)
    ]
    shares = 1 / sum(map(row_sums, blocks), np.zeros(m))
    down, local, up = (scale_rows(block, shares) for block in blocks)
    return QBD(down=down, local=local, up=up, time=DISCRETE)


def jackson(
    m: int,
    arrival: tuple[float, float] = (1.0, 1.0),
    service: tuple[float, float] = (2.0, 2.0),
    routing: tuple[float, float] = (0.4, 0.4),
) -> QBD:
    """A Jackson network of two queues. The level is the first queue, and the phase the second.

    Parameters
    ----------
    m : int
        The second queue holds 0 to m - 1 customers, and loses those who find it full.
    arrival : (float, float)
        The rates of arrivals from outside, at each queue.
    service : (float, float)
        The rates of service.
    routing : (float, float)
        The chance that a customer who leaves the first queue joins the second, and the chance that
        one who leaves the second joins the first.

    Examples
    --------
    >>> from qbdh2 import gallery
    >>> round(gallery.jackson(200).stationary().moment(1), 4)
    5.0
    """
    m = _size(m)
    (l1, l2), (mu1, mu2), (p, q) = (
        nonnegative(pair, name, (2,))
        for name, pair in (("arrival", arrival), ("service", service), ("routing", routing))
    )
    if max(p, q) > 1:
        raise InvalidInputError(f"routing holds {max(p, q):g}, but probabilities cannot exceed 1")
    departures = np.full(m, (1 - p) * mu1)
    departures[-1] = mu1
    down = _tridiagonal(m, 0, departures, p * mu1)
    up = _tridiagonal(m, q * mu2, l1, 0)
    moves = _tridiagonal(m, (1 - q) * mu2, 0, l2)
    idle_rates = row_sums(moves) + row_sums(up)
    return QBD(
        down=down,
        local=with_diagonal(moves, -idle_rates - mu1),
        up=up,
        boundary=Boundary(local=with_diagonal(moves, -idle_rates)),
        time=CONTINUOUS,
    )


def random_walk(m: int, probabilities: ArrayLike, *, normalize: bool = False) -> QBD:
    """A random walk on a strip, in discrete time.

    A step that would leave the strip keeps its phase, and one that would pass level 0 its level.

    Parameters
    ----------
    m : int
        The number of phases, which is the width of the strip.
    probabilities : array_like, 3 x 3
        Entry (i, j) is the chance that the level changes by i - 1 and the phase by j - 1.
    normalize : bool
        Scale the probabilities to add up to 1.
    """
    m = _size(m)
    table = nonnegative(probabilities, "probabilities", (3, 3))
    blocks = []
    for back, stay, forth in table:
        diagonal = np.full(m, stay)
        diagonal[0] += back
        diagonal[-1] += forth
        blocks.append(_tridiagonal(m, back, diagonal, forth))
    return QBD(down=blocks[0], local=blocks[1], up=blocks[2], time=DISCRETE, normalize=normalize)


def map_map_1(
    arrival: tuple[Any, Any], service: tuple[Any, Any], *, normalize: bool = False
) -> QBD:
    """The MAP/MAP/1 queue, whose arrivals and services are Markovian arrival processes.

    Service stands still while the queue is empty. With n phases of service, phase `i * n + j` is
    phase i of the arrivals with phase j of the service.

    Parameters
    ----------
    arrival : (block, block)
        D0 and D1: the rates of the changes of phase without an arrival, and with one.
    service : (block, block)
        S0 and S1: the same for the ends of services.
    normalize : bool
        Fill in the diagonals of D0 and S0 from the other rates.
    """
    d0, d1 = _process(arrival, "arrival", "D")
    s0, s1 = _process(service, "service", "S")
    _size(d0.shape[0] * s0.shape[0])
    over_arrival, over_service = identity(d0.shape[0]), identity(s0.shape[0])
    idle = kron(d0, over_service, format="csr")
    return QBD(
        down=kron(over_arrival, s1, format="csr"),
        local=idle + kron(over_arrival, s0, format="csr"),
        up=kron(d1, over_service, format="csr"),
        boundary=Boundary(local=idle),
        time=CONTINUOUS,
        normalize=normalize,
    )


def _process(pair: Any, name: str, letter: str) -> list[csr_array]:
    names = (f"{letter}0", f"{letter}1")
    blocks = as_blocks(**dict(zip(names, _gate.group(pair, name, names), strict=True)))
    return [csr_array(b if isinstance(b, csr_array) else np.asarray(b)) for b in blocks]

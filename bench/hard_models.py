"""Families of ordinary queues whose means and tails are hard to get right. Time is continuous."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from qbdh2 import QBD, Boundary, HMatrix, gallery


def generator(down: Any, moves: Any, up: Any, boundary: Boundary | None = None) -> QBD:
    """The QBD whose local block is `moves`, with the diagonal that balances each row."""
    return QBD(down=down, local=balanced(moves, down, up), up=up, boundary=boundary)


def balanced(moves: Any, *others: Any) -> Any:
    leaving: Any = sum(block @ np.ones(block.shape[1]) for block in (moves, *others))
    return sp.csr_array(moves - sp.diags_array(leaving))


def birth_death(rises: Any, falls: Any) -> Any:
    """Phase k rises at rises[k] and falls at falls[k], but not past the ends."""
    return sp.diags_array([falls[1:], rises[:-1]], offsets=np.array([-1, 1]), format="csr")


def modulated(moves: Any, service: Any, arrivals: Any) -> QBD:
    down, up = (sp.diags_array(rates * np.ones(moves.shape[0])) for rates in (service, arrivals))
    return generator(down, moves, up)


def repair(
    servers: int, failure: float, mending: float, load: float = 0.9, *, even: bool = False
) -> QBD:
    """The phase counts broken servers. If `even`, the load is the same in every phase."""
    working = servers - np.arange(servers + 1.0)
    moves = birth_death(failure * working, np.full(servers + 1, mending))
    return modulated(moves, 1000 * working, 1000 * load * (working if even else servers))


def on_off(sources: int, wake: float, sleep: float, link: float) -> QBD:
    sending = np.arange(sources + 1.0)
    return modulated(birth_death(wake * (sources - sending), sleep * sending), link, 50 * sending)


def mixture(size: int, decades: float, power: float, load: float) -> tuple[Any, Any, float]:
    """The rates and shares of a hyperexponential service, and the arrival rate."""
    rates = np.logspace(0, -decades, size)
    shares = rates**power / np.sum(rates**power)
    return rates, shares, float(load / np.sum(shares / rates))


def heavy_tailed(size: int, decades: float = 11, power: float = 1.5, load: float = 0.7) -> QBD:
    """M/H/1, with a level 0 of one state."""
    rates, shares, arrival = mixture(size, decades, power, load)
    down = np.outer(rates, shares) if size <= 2000 else HMatrix.from_lowrank(rates, shares)
    idle = Boundary(local=-arrival, up=arrival * shares[None, :], down=rates[:, None])
    local, up = sp.diags_array(-rates - arrival), arrival * sp.eye_array(size)
    return QBD(down=down, local=local, up=up, boundary=idle)


def erlang_service(size: int, load: float) -> QBD:
    stages = size * (sp.eye_array(size, k=1) - sp.eye_array(size))
    return gallery.map_map_1((-load, load), (stages, size * sp.eye_array(size, k=1 - size)))


def outage(size: int, onset: float = 1e-9, recovery: float = 1e-3, peak: float = 1e7) -> QBD:
    """Fast phases, each of which rarely leads to a last one in which service stops."""
    k = np.arange(size - 1.0)
    fast = birth_death(1e6 * (k[-1] - k) / len(k), 1e6 * k / len(k))
    back = sp.csr_array(([recovery], ([0], [0])), shape=(1, size - 1))
    parts: Any = [[fast, sp.csr_array(np.full((size - 1, 1), onset))], [back, None]]
    service, arrivals = np.r_[np.full(size - 1, 1e7), 0], np.r_[peak * k / k[-1], 5e6]
    return modulated(sp.block_array(parts, format="csr"), service, arrivals)


def polling(places: int, instant: float = 1e8, arrival: float = 0.1, *, mixed: bool = False) -> QBD:
    """The level is queue 1, and the phase is (side, queue 2), or the reverse if `mixed`."""
    size = places + 1
    eye, grow, shrink = (sp.eye_array(size, k=k) for k in (0, 1, -1))
    empty = sp.csr_array(([1.0], ([0], [0])), shape=(size, size))

    def on_sides(side: int, next_side: int, queue: Any) -> Any:
        sides = sp.csr_array(([1.0], ([side], [next_side])), shape=(2, 2))
        return sp.csr_array(sp.kron(queue, sides) if mixed else sp.kron(sides, queue))

    moves = on_sides(0, 0, arrival * grow) + on_sides(1, 1, arrival * grow + 1.5 * shrink)
    moves += on_sides(1, 0, instant * empty)
    up = arrival * sp.eye_array(2 * size)
    idle = Boundary(local=balanced(moves + on_sides(0, 1, instant * eye), up))
    return generator(on_sides(0, 0, eye), moves, up, idle)


def nearly_decomposable(size: int, couplings: Any, loads: Any) -> QBD:
    """Groups of phases in a row, each with its own load. The first is by far the likeliest."""
    group = np.arange(size) * len(loads) // size
    rises, falls = np.ones(size), np.ones(size)
    (firsts,) = np.diff(group, prepend=0).nonzero()
    rises[firsts - 1], falls[firsts] = couplings / 20, couplings
    ripple = 1 + 0.2 * np.sin(np.arange(size))
    return modulated(birth_death(rises, falls), 2.0, 2 * np.asarray(loads)[group] * ripple)


def other_boundary(size: int, own: int, rng: Generator) -> QBD:
    """A walk with uneven rates, whose level 0 has its own number of states and its own speed."""

    def spread(rates: Any, cols: int) -> Any:
        rows = np.arange(len(rates))
        return sp.csr_array((rates, (rows, rows * cols // len(rates))), shape=(len(rates), cols))

    speeds, service = 10 ** rng.uniform(-2, 2, size), rng.uniform(1, 2, size)
    moves = birth_death(speeds * rng.uniform(0.5, 1, size), speeds * rng.uniform(0.8, 1.3, size))
    up = sp.diags_array(rng.uniform(0.1, 1.3, size))
    rise = spread(10 ** rng.uniform(-3, 1, own), size)
    within = birth_death(*10 ** rng.uniform(-4, 4) * rng.uniform(1, 2, (2, own)))
    within = within if own > 1 else sp.csr_array((1, 1))
    idle = Boundary(local=balanced(within, rise), up=rise, down=spread(service, own))
    return generator(sp.diags_array(service), moves, up, idle)


def _repair(size: int, rng: Generator) -> QBD:
    failure = 10 ** rng.uniform(-7, -4)
    mending = failure * size * 10 ** rng.uniform(0.5, 1.5)
    return repair(size - 1, failure, mending, rng.uniform(0.5, 0.95), even=rng.random() < 0.2)


def _on_off(size: int, rng: Generator) -> QBD:
    share, speed = rng.uniform(0.05, 0.3), 10 ** rng.uniform(-2, 1)
    link = 50 * share * size / rng.uniform(0.35, 0.85)
    return on_off(size - 1, speed * share, speed * (1 - share), link)


def _heavy_tailed(size: int, rng: Generator) -> QBD:
    return heavy_tailed(size, rng.uniform(4, 11), rng.uniform(1.2, 2.2), rng.uniform(0.3, 0.9))


def _outage(size: int, rng: Generator) -> QBD:
    onset, recovery = 10 ** rng.uniform(-11, -6), 10 ** rng.uniform(-3, 1)
    return outage(size, onset, recovery, rng.uniform(0.5e7, 1.6e7))


def _polling(size: int, rng: Generator) -> QBD:
    instant, arrival = 10 ** rng.uniform(6, 12), rng.uniform(0.05, 0.5)
    return polling(size // 2 - 1, instant, arrival, mixed=rng.random() < 0.3)


def _nearly_decomposable(size: int, rng: Generator) -> QBD:
    others = int(rng.integers(1, 5))
    loads = np.r_[rng.uniform(0.3, 0.7), rng.uniform(0.2, 1.3, others)]
    return nearly_decomposable(size, 10 ** rng.uniform(-12, -4, others), loads)


def _heavy_traffic(size: int, rng: Generator) -> QBD:
    load = 1 - 10 ** rng.uniform(-6, -2)
    if rng.random() < 0.5:
        return gallery.jackson(size, (load, 0), (1, rng.uniform(1.2, 3)), (1, 0))
    return erlang_service(size, load)


def _other_boundary(size: int, rng: Generator) -> QBD:
    return other_boundary(size, int(rng.choice([1, 7, size // 3, min(2 * size, 1900)])), rng)


FAMILIES: dict[str, Callable[[int, Generator], QBD]] = {
    "stiff repair": _repair,
    "on/off sources": _on_off,
    "heavy-tailed service": _heavy_tailed,
    "rare outages": _outage,
    "instant transitions": _polling,
    "nearly decomposable": _nearly_decomposable,
    "heavy traffic": _heavy_traffic,
    "other boundaries": _other_boundary,
}
# The reference costs m^3, so few seeds are large. The others have from 50 to 300 phases.
_LARGE = dict.fromkeys(range(464, 496), 500) | dict.fromkeys(range(480, 488), 1000)
_LARGE |= dict.fromkeys((488, 489, 492), 2000)


def seeded(seed: int) -> tuple[str, QBD]:
    """The family and the model. Seeds 0 to 499 span 50 to 2,000 phases."""
    rng = np.random.default_rng(seed)
    size = _LARGE.get(seed, int(50 * 6 ** rng.random()))
    name = list(FAMILIES)[seed % len(FAMILIES)]
    return name, FAMILIES[name](size, rng)

"""Hard models beyond the reach of dense arithmetic, against closed forms."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import hard_models as hard
import numpy as np
from common import markdown, parser, require, setting
from jackson import CASES, loads
from scipy.stats import binom
from stress import (
    SILENT,
    TALLY,
    WARNED,
    Outcome,
    judge_number,
    judge_vector,
    tally,
    with_warnings,
)

from qbdh2 import QBD, QbdError, Stationary, gallery


class Known(NamedTuple):
    """Right answers: moments and tails by their argument, and means of functions of the phase."""

    moments: dict[int, float]
    tails: dict[int, float]
    marginal: Any = None
    means: tuple[tuple[Any, float], ...] = ()


def geometric(load: float, marginal: Any) -> Known:
    moments = {1: load / (1 - load), 2: load * (1 + load) / (1 - load) ** 2}
    levels = [math.ceil(math.log(tail) / math.log(load)) for tail in (1e-6, 1e-20, 1e-40)]
    return Known(moments, {n: load**n for n in levels}, marginal)


def m_g_1(load: float, second: float, third: float) -> Known:
    """Pollaczek and Khinchine; `second` and `third` are moments of arrival rate x service time."""
    waiting = second / (2 * (1 - load))
    falling = 2 * waiting**2 + third / (3 * (1 - load)) + 2 * load * waiting + second
    return Known({1: load + waiting, 2: falling + load + waiting}, {1: load})


def jackson(size: int, case: Any) -> tuple[QBD, Known]:
    first, second = loads(case)
    return gallery.jackson(size, *case), geometric(first, (1 - second) * second ** np.arange(size))


def even_repair(size: int) -> tuple[QBD, Known]:
    failure, mending = 1e-5, 1e-4 * size
    weights = np.cumprod(np.r_[1, failure * np.arange(size - 1, 0, -1) / mending])
    model = hard.repair(size - 1, failure, mending, 0.9, even=True)
    return model, geometric(0.9, weights / weights.sum())


def on_off(size: int) -> tuple[QBD, Known]:
    sources, share, load = size - 1, 100 / size, 0.7
    model = hard.on_off(sources, share, 1 - share, 50 * share * sources / load)
    return model, Known({}, {1: load}, binom.pmf(np.arange(size), sources, share))


def heavy_tailed(size: int, decades: float) -> tuple[QBD, Known]:
    rates, shares, arrival = hard.mixture(size, decades, 1.5, 0.7)
    second, third = (math.factorial(k) * np.sum(shares * (arrival / rates) ** k) for k in (2, 3))
    return hard.heavy_tailed(size, decades), m_g_1(0.7, second, third)


def erlang(size: int, load: float) -> tuple[QBD, Known]:
    second = load**2 * (1 + 1 / size)
    return hard.erlang_service(size, load), m_g_1(load, second, second * load * (1 + 2 / size))


def outage(size: int) -> tuple[QBD, Known]:
    is_down = np.arange(size) == size - 1
    return hard.outage(size), Known({}, {}, means=((is_down, 1e-9 / (1e-9 + 1e-3)),))


def polling(size: int) -> tuple[QBD, Known]:
    """The server is at queue 2 for as long as that has work, and half the time while idle."""
    busy = 0.1 + 0.1 / 1.5
    at_second = np.arange(size) >= size // 2
    return hard.polling(size // 2 - 1, 1e12), Known(
        {}, {}, means=((at_second, 0.1 / 1.5 + (1 - busy) / 2),)
    )


def nearly_decomposable(size: int) -> tuple[QBD, Known]:
    rises, falls, speeds = np.ones(size), np.ones(size), np.where(np.arange(size) < size // 2, 1, 3)
    rises[size // 2 - 1], falls[size // 2] = 1e-9, 3e-9
    model = hard.modulated(hard.birth_death(rises, falls), speeds, 0.6 * speeds)
    return model, geometric(0.6, (1 / speeds) / np.sum(1 / speeds))


def models(size: int) -> Iterator[tuple[str, Callable[[], tuple[QBD, Known]]]]:
    for number in (1, 3, 7, 9):
        yield f"Jackson case {number}", partial(jackson, size, CASES[number - 1])
    yield "tandem at load 0.9999", partial(jackson, size, ((0.9999, 0), (1, 2), (1, 0)))
    yield "Erlang service at load 0.99", partial(erlang, size, 0.99)
    yield "stiff repair", partial(even_repair, size)
    yield "on/off sources", partial(on_off, size)
    for decades in (4, 11):
        yield f"service over {decades} decades", partial(heavy_tailed, size, decades)
    yield "rare outage", partial(outage, size)
    yield "instant transitions", partial(polling, size)
    yield "nearly decomposable", partial(nearly_decomposable, size)


def judge(pi: Stationary, known: Known) -> list[Outcome]:
    numbers = [(partial(pi.moment, k), right) for k, right in known.moments.items()]
    numbers += [(partial(pi.tail, n), right) for n, right in known.tails.items()]
    numbers += [(partial(pi.expect, f), right) for f, right in known.means]
    outcomes = [judge_number(call, right) for call, right in numbers]
    if known.marginal is not None:
        outcomes.append(judge_vector(pi.phase_marginal, known.marginal))
    return outcomes


def examine(model: QBD, known: Known) -> list[Outcome]:
    """A warning about G does not count here, as each number answers for itself."""
    try:
        return judge(with_warnings(lambda: model.solve().stationary())[0], known)
    except QbdError:
        count = len(known.moments) + len(known.tails) + len(known.means)
        return [Outcome(WARNED)] * (count + (known.marginal is not None))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--sizes", type=int, nargs="+", default=(5000, 50_000))
    options = arguments.parse_args()
    for size in (200,) if options.quick else options.sizes:
        rows, every = [], []
        for name, make in models(size):
            start = time.perf_counter()
            every += (outcomes := examine(*make()))
            rows.append([*tally(name, outcomes), f"{time.perf_counter() - start:.0f}"])
        print(
            markdown([f"{size:,} phases", *TALLY, "Seconds"], [*rows, [*tally("all", every), ""]]),
            flush=True,
        )
        require(all(outcome.verdict != SILENT for outcome in every), "in silence")
    print(setting())


if __name__ == "__main__":
    main()

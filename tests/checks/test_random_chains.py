"""Every public question, on seeded small chains of rules, against a brute-force solve."""

import math

import numpy as np
import pytest
import seams
import stress
from brute import Brute
from queues import close
from seeds import seeded

from qbdh2 import Chain, UndeterminedError


def random_queue(seed):
    """Even seeds serve alike at all levels, one at a time, so that they fix a customer's time."""
    rng = np.random.default_rng([seed, 2])
    size, first = int(rng.integers(1, 5)), int(rng.integers(2, 6))
    top, is_plain = [math.inf, int(rng.integers(6, 40))][seed % 3 > 0], seed % 2 == 0
    speeds = 10 ** rng.uniform(-rng.choice([0, 1, 6]), 0, size) / 4
    targets = rng.integers(size, size=(first + 1, size, 3))
    weights, batch = rng.uniform(0.3, 1, (first + 1, size, 3)), int(rng.integers(1, 4))
    load = 0.04 if top == math.inf else rng.choice([1e-4, 0.3, 1])

    def moves(n, j):
        own = 0 if is_plain else min(n, first)
        (rise, fall, stay), (after_rise, after_fall, other) = weights[own, j], targets[own, j]
        arrival = speeds[j] * load * rise * weights[min(n, first) if n <= top - batch else 0, 0, 0]
        fits = n + batch <= top
        after_rise = j if is_plain else after_rise
        yield (n + batch, after_rise, arrival / batch, "in") if fits else (n, j, arrival, "lost")
        yield n - 1, after_fall if n else j, speeds[j] * fall * (n > 0), "out"
        yield max(n - 2, 0), j, speeds[j] * 0.1 * (not is_plain and n > 1), "out"
        yield n, other, speeds[j] * stay
        yield n, (j + 1) % size, speeds[j] * 0.1

    return moves, first, top, is_plain


def near(probability):
    return pytest.approx(probability, rel=1e-6, abs=1e-10)


@seeded(20, 60)
def test_every_question(seed):
    moves, first, top, is_plain = random_queue(seed)
    start, is_discrete = (0, 0), seed % 5 == 1
    repeats = first if top == math.inf and seed % 4 else None
    chain = Chain.from_rules(moves, start, "discrete" if is_discrete else "continuous", repeats)
    options = {"engine": "hodlr", "leaf_size": 2} if seed % 7 == 3 else {}
    pi, brute = chain.stationary(**options), Brute(moves, start, min(top, 110))
    right = {state: float(p) for state, p in brute.probabilities.items()}

    def tail(level):
        return brute.average(lambda n, _: n >= level)

    for k in (1, 3):
        value, error = pi.moment(k, with_error=True)
        assert abs(value - brute.average(lambda n, _, k=k: n**k)) <= error <= 1e-6 * value
    assert [pi.tail(1), pi.tail(6), pi.throughput] == close(
        [tail(1), tail(6), brute.throughput()], 1e-6
    )
    assert tail(level := pi.level_for_tail(1e-7)) <= 1e-7 < tail(level - 1)
    assert pi.level(3) == near([right.get((3, j), 0) for j in pi.phases(3)])
    assert pi.level_probabilities(5) == near([tail(n) - tail(n + 1) for n in range(5)])
    assert pi.phase_marginal() == near(
        [brute.average(lambda _, j, k=k: j == k) for k in pi.phases()]
    )
    assert pi.expect(lambda j: j + 1) == close(brute.average(lambda _, j: j + 1), 1e-6)
    assert pi.average(lambda n, j: math.sqrt(n) * (j + 1)) == close(
        brute.average(lambda n, j: math.sqrt(n) * (j + 1)), 1e-6
    )
    found = pi.probabilities()
    assert {state: found.get(state, 0) for state in right} == near(right)
    for name in ("out", "lost")[: 1 + (top < math.inf)]:
        flows = dict.fromkeys(right, 0)
        for state, move, flow in brute.flows():
            flows[state] += flow * (move[3:] == (name,))
        total, seen = sum(flows.values()), pi.seen_by(name)
        assert pi.rate(name) == close(float(total), 1e-6)
        assert {s: seen.get(s, 0) for s in right} == near(
            {s: float(f / total) for s, f in flows.items()}
        )

    high = max(state for state in right if state[0] <= 4)
    times = [
        (pi.busy_period(), brute.busy_period(discrete=is_discrete)),
        (chain.passage_time(high, 1), brute.passage(high, 1, discrete=is_discrete)),
        (chain.passage_time(start, 4), brute.passage(start, 4, discrete=is_discrete)),
    ]
    if is_plain and not is_discrete:
        times += [(pi.sojourn_time(), brute.stay(0, 1)), (pi.waiting_time(2), brute.stay(2, 1))]
    elif not is_discrete:
        assert pi.sojourn_time().mean() == close(pi.moment(1) / brute.throughput(), 1e-6)
        with pytest.raises(UndeterminedError):
            pi.sojourn_time().moment(2)
    for time, exact in times:
        assert [time.mean(), time.moment(2)] == close([exact.moment(1), exact.moment(2)], 1e-6)
        if len(exact.states) <= 250:
            t = math.ceil(exact.moment(1)) if is_discrete else exact.moment(1)
            assert (time.sf(t), time.cdf(t)) == (near(exact.sf(t)), near(1 - exact.sf(t)))
            p = exact.sf(0) / 10
            assert is_discrete or p < 1e-7 or exact.sf(time.isf(p)) == near(p)


@seeded(len(seams.FAMILIES), 3 * len(seams.FAMILIES))
def test_the_small_seams(seed):
    assert {outcome.verdict for outcome in stress.run_seam(seed).outcomes} == {stress.RIGHT}

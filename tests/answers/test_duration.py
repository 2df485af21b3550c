"""Sojourn times, waits, busy periods and passage times."""

import math
import pickle

import gth
import hard_models as hard
import numpy as np
import pytest
import scipy.sparse as sp
from queues import Q1, birth_death, close, random_chain, rates
from reference import whole_generator
from scipy.integrate import quad
from scipy.sparse.linalg import expm_multiply, splu
from scipy.special import ive
from seeds import seeded

from qbdh2 import (
    QBD,
    AccuracyWarning,
    Boundary,
    Chain,
    HMatrix,
    InvalidInputError,
    Level,
    UndeterminedError,
    gallery,
)
from qbdh2.models.chain import explored
from qbdh2.routes.levels.times import passages

ME2 = QBD(
    down=[[0, 0], [4, 0]],
    local=[[-5, 4], [0, -5]],
    up=np.eye(2),
    boundary=Boundary(local=-1, up=[[1, 0]], down=[[0], [4]]),
)
MM1 = QBD(down=3, local=-5, up=2)


def near(probability):
    return pytest.approx(probability, rel=1e-6, abs=1e-10)


def moments(duration, count=3):
    return [duration.moment(k + 1) for k in range(count)]


@pytest.mark.parametrize(
    ("model", "sojourn", "wait", "busy"),
    [
        (
            QBD(**Q1),
            (0.70235625432140525, 1.0017175985977307, 2.1462963079180937, 0.7579746780193),
            (0.4999133518608, 0.7129436584763, 0.2876626170177),
            (0.7037511671119, 3.420286655457, 42.1258831148, 0.8367501678308),
        ),
        (
            ME2,
            (0.875, 1.28125, 2.70703125, 0.6812581582659),
            (0.375, 0.53125, 0.5),
            (1, 3, 19.5, 0.7161543011511),
        ),
        (MM1, (1, 2, 6, 1 - 1 / math.e), (2 / 3, 4 / 3, 1 / 3), (1, 6, 90, 0.7727491193693)),
    ],
)
def test_published_times(model, sojourn, wait, busy, solve):
    for pi in (solve(model).stationary(), model.to_chain().stationary()):
        t, w, b = pi.sojourn_time(), pi.waiting_time(), pi.busy_period()
        assert [*moments(t), *moments(w, 2), w.cdf(0), *moments(b)] == close(
            [*sojourn[:3], *wait, *busy[:3]]
        )
        assert [t.cdf(1), b.cdf(1)] == close([sojourn[3], busy[3]], 1e-9)


def test_published_passage_times():
    assert QBD(**Q1).passage_time((0, 0), 10).mean() == close(62.26220368655)
    assert QBD(**Q1).passage_time((5, 0), 0).mean() == close(3.285215186221)
    assert [MM1.passage_time((0, 0), 10).mean(), MM1.passage_time((5, 0), 0).mean()] == close(
        [159.9951171875, 5]
    )


@pytest.mark.parametrize(
    ("blocks", "first", "second"),
    [
        (Q1, 0.6329923039671, 0.748769943204),
        (Q1 | {"down": Q1["up"], "up": Q1["down"]}, 2.251229916224, 6.100845046955),
        ({"down": 3, "local": -6, "up": 3}, 11 / 6, 4.888888888889),
        ({"down": 2, "local": -5, "up": 3}, 47444 / 11605, 19.80883239983),
    ],
)
def test_those_admitted_to_a_finite_buffer(blocks, first, second):
    assert moments(QBD(**blocks).to_chain(10).stationary().sojourn_time(), 2) == close(
        [first, second]
    )


@pytest.mark.parametrize(("size", "load"), [(1, 0.999999), (3, 0.5), (3000, 0.5), (300, 0.999)])
def test_the_first_queue_of_a_tandem_has_an_exponential_sojourn(size, load):
    time = gallery.jackson(size, (load, 0), (1, 2), (1, 0)).solve().stationary().sojourn_time()
    mean = 1 / (1 - load)
    assert moments(time) == close([mean, 2 * mean**2, 6 * mean**3], 1e-7)
    t = mean * np.array([[0.001, 1], [7, 40]])
    assert time.sf(t) == near(np.exp(-t / mean))
    assert time.isf([0.5, 0.01]) == close(-mean * np.log([0.5, 0.01]), 1e-6)


@pytest.mark.parametrize("first", [10, None])
def test_the_wait_for_one_of_ten_servers(first):
    pi = birth_death(lambda n: 8, lambda n: min(n, 10), repeats_from=first).stationary()
    wait, waiting = pi.waiting_time(servers=10), 0.4091801507964
    assert wait.sf([-1, 0, 0.3, 5, math.inf]) == near([1, *waiting * np.exp([0, -0.6, -10]), 0])
    assert wait.isf([1, 0.5, 0.01, 0]) == close(
        [0, 0, math.log(waiting / 0.01) / 2, math.inf], 1e-7
    )
    assert moments(wait, 2) == close([waiting / 2, waiting / 2])
    assert pi.sojourn_time().mean() == close(1 + waiting / 2)
    with pytest.raises(UndeterminedError, match=r"Little.*several servers"):
        pi.sojourn_time().cdf(1)


def test_what_the_blocks_do_not_determine():
    impatient = birth_death(lambda n: 12, lambda n: min(n, 10) + max(n - 10, 0) / 2).stationary()
    assert impatient.sojourn_time().mean() == close(14.34787132813 / 12)
    assert impatient.waiting_time(10).mean() == close(
        sum(impatient.tail(n) for n in range(11, 99)) / 12
    )
    with pytest.raises(UndeterminedError, match="abandonment"):
        impatient.waiting_time(10).moment(2)
    batches = rates([Level(up=1), Level(1, None, 1), Level(up=1, jumps={-2: 1}, repeat=math.inf)])
    with pytest.raises(UndeterminedError, match="falls by several"):
        batches.stationary().sojourn_time().isf(0.1)
    with pytest.raises(UndeterminedError, match="hide in local"):
        QBD(down=0.5, local=0.2, up=0.3).solve().stationary().sojourn_time()


class Absorbing:
    """The textbook's time: the start's weights, and the generator of the states before the end."""

    def __init__(self, weights, q):
        self.weights, self.q = weights, sp.csc_array(q)

    def moments(self, count=3):
        factors, x, found = splu(-self.q), np.ones(self.q.shape[0]), []
        for k in range(1, count + 1):
            x = k * factors.solve(x)
            found.append(self.weights @ x)
        return found

    def sf(self, t):
        return self.weights @ expm_multiply(self.q * t, np.ones(self.q.shape[0]))


def tagged(moves, top, servers):
    """A customer's chain of position and phase, for levels with these moves up to `top`."""
    size = len(moves[0])
    levels = [{} for _ in range(top + 1)]
    for n, level in enumerate(levels):
        for step, block in moves.items():
            clipped = min(max(n + step, 0), top) - n
            level[clipped] = level.get(clipped, 0) + block
    pi = gth.balance(whole_generator(levels)[0]).reshape(top + 1, size)
    weights = np.zeros((top + 1, size))
    for n, level in enumerate(levels):
        for step in (k for k in level if k > 0):
            weights[n + 1 : n + step + 1] += pi[n] @ level[step]
    stay = sum(block for step, block in moves.items() if step >= 0)
    stay = stay - np.diag(sum(moves.values()).sum(axis=1))
    count = top - servers
    q = sp.kron(sp.eye_array(count), stay) + sp.kron(sp.eye_array(count, k=-1), moves[-1])
    return levels, Absorbing(weights[servers + 1 :].ravel() / weights.sum(), q)


@seeded(12, 24)
def test_random_queues_match_a_tagged_customer(seed):
    rng = np.random.default_rng(seed)
    size, batch, servers = int(rng.integers(1, 6)), int(rng.choice([1, 1, 3])), seed % 3
    is_finite = seed % 2 == 0

    def block(total):
        entries = rng.random((size, size)) ** 3
        return (
            total * rng.uniform(0.5, 1.5, (size, 1)) * entries / entries.sum(axis=1, keepdims=True)
        )

    load = rng.uniform(0.5, 1.5) if is_finite else 0.3
    moves = {-1: block(1), 0: block(rng.choice([0.05, 5]))} | {
        k: block(2 * load / batch / (batch + 1)) for k in range(1, batch + 1)
    }
    levels, right = tagged(moves, 23 if is_finite else 160, servers)
    chain = [Level(jumps=level) for level in levels]
    pi = rates(chain if is_finite else [chain[0], Level(jumps=moves, repeat=math.inf)]).stationary()
    time = pi.waiting_time(servers) if servers else pi.sojourn_time()
    assert moments(time) == close(right.moments(), 1e-9)
    t = right.moments(1)[0] * np.array([0, 0.1, 1, 9])
    assert time.sf(t) == near([right.sf(x) for x in t])
    assert right.sf(time.isf(0.001)) == near(0.001)


@pytest.mark.parametrize("seed", range(1, 36))
def test_random_passages_match_an_absorbing_chain(seed):
    levels, expanded = random_chain(seed)
    chain, (q, starts), rng = Chain(levels), whole_generator(expanded), np.random.default_rng(seed)
    if (count := len(expanded) - 147 * (chain.top is None)) < 2:
        return
    start = int(rng.integers(count))
    target = int(
        rng.choice([n for n in range(max(start - 5, 0), min(start + 3, count)) if n != start])
    )
    inside = slice(starts[target + 1], None) if target < start else slice(0, starts[target])
    weights = (np.arange(len(q)) == starts[start])[inside] * 1.0
    exits = np.delete(q[inside], inside, axis=1).sum(axis=1)
    time, x, right = chain.passage_time((start, 0), target), np.ones((len(weights), 1)), []
    for k in (1, 2):
        x = k * gth.solve(q[inside, inside], exits, x)
        right.append(weights @ x[:, 0])
    is_discrete = chain.time == "discrete"
    assert moments(time, 2) == close([right[0], right[1] - is_discrete * right[0]], 1e-10)
    t = int(min(right[0], 3000))
    generator = (q - np.diag(q.sum(axis=1)))[inside, inside]
    power = np.linalg.matrix_power(generator + np.eye(len(weights)), t)
    assert time.sf(t) == near(
        weights @ power.sum(axis=1) if is_discrete else Absorbing(weights, generator).sf(t)
    )


@pytest.mark.parametrize("top", [52, 500])
def test_an_overflow_that_takes_ages_keeps_its_digits(top):
    time, mean = QBD(down=2, local=-3, up=1).passage_time((0, 0), top), 2.0 ** (top + 1) - top - 2
    assert time.mean() == close(mean, 1e-12)
    assert time.sf(mean * np.array([0.01, 3])) == near(np.exp([-0.01, -3]))
    assert time.isf(0.5) == close(mean * math.log(2), 1e-6)


def test_a_rare_overflow_through_rare_phases():
    model = hard.on_off(20, 0.01, 0.09, 700)
    moves = [s.moves for s in explored(model.to_chain(60)).stretches for _ in range(s.length)]
    q, starts = whole_generator(moves)
    inside = starts[-2]
    right = gth.solve(q[:inside, :inside], q[:inside, inside:].sum(axis=1), np.ones((inside, 1)))
    assert model.passage_time((0, 2), 60).mean() == close(right[2, 0], 1e-11)


def test_a_walk_in_discrete_time_that_never_stays_put():
    walk = QBD(down=0.51, local=0, up=0.49)
    time, steps = walk.passage_time((4, 0), 3), np.arange(30_000)
    chances = 0.51 * np.cumprod(np.r_[1, 0.51 * 0.49 * (4 * steps[:-1] + 2) / (steps[:-1] + 2)])
    survival = 1 - np.cumsum(chances)
    assert time.mean() == close(50)
    for k in (0, 1, 20, 2500):
        assert time.sf([2 * k + 1, 2 * k + 2.5]) == near([survival[k]] * 2)
    assert time.isf(0.01) == 2 * np.argmax(survival <= 0.01) + 1
    assert (time.sf(0), time.cdf(0.9)) == (1, 0)
    rare = QBD(down=0.75, local=0, up=0.25).passage_time((0, 0), 32)
    assert rare.sf(rare.mean()) == near(1 / math.e)


def test_a_passage_that_need_not_end():
    time = QBD(down=1, local=-3, up=2).passage_time((2, 0), 0)
    assert (time.mean(), time.sf(1e4), time.isf(0.5)) == (math.inf, near(0.75), math.inf)
    assert QBD(down=1, local=-2, up=1).passage_time((1, 0), 0).mean() == math.inf
    assert QBD(down=1, local=-1, up=0).passage_time((0, 0), 1).mean() == math.inf
    same = MM1.passage_time((3, 0), 3)
    assert (same.mean(), same.cdf(0), same.isf(0.1)) == (0, 1, 0)


def test_passages_of_rules_that_never_repeat():
    chain = birth_death(lambda n: 3, lambda n: n)
    assert chain.passage_time((1, None), 0).mean() == close(math.expm1(3) / 3)
    assert chain.stationary().busy_period().mean() == close(math.expm1(3) / 3)
    unstable = birth_death(lambda n: 2, lambda n: min(n, 1))
    assert unstable.passage_time((0, None), 40).mean() == close(39 + 0.5**40)


def test_a_passage_that_skips_levels():
    chain = Chain.from_rules(
        lambda n, k: [(n + 2, k, 1), (max(n - 2, 1), k, 2)], (1, 0), repeats_from=3
    )
    assert chain.passage_time((1, 0), 5).mean() == chain.passage_time((1, 0), 4).mean() == close(4)
    assert chain.passage_time((7, 0), 2).mean() == close(3)


def test_the_busy_period_with_batches():
    jumps = {1: 0.1, 3: 0.1}
    pi = rates([Level(jumps=jumps), Level(down=1, jumps=jumps, repeat=math.inf)]).stationary()
    assert moments(pi.busy_period(), 2) == close([2 / 0.6, (5 + 2) / 0.6**3])


@pytest.mark.parametrize(("size", "second"), [(80, 1.01), (2000, 3)])
def test_the_busy_period_of_a_large_model(size, second, monkeypatch):
    for name in ("_DENSE_TRANSFORM", "_DENSE_MOMENTS"):
        monkeypatch.setattr(passages, name, 70)
    time = gallery.jackson(size, (1, 0), (2, second), (1, 0)).solve().stationary().busy_period()

    def density(t):
        return (
            math.sqrt(2) * ive(1, 2 * math.sqrt(2) * t) * math.exp((2 * math.sqrt(2) - 3) * t) / t
        )

    assert moments(time, 2) == close([1, 4], 1e-9)
    assert time.cdf(2) == near(quad(density, 0, 2)[0])


def test_heavy_tailed_service_by_takacs():
    for size, decades, hierarchical in ((30, 9, False), (210, 1, True)):
        speeds, shares, arrival = hard.mixture(size, decades, 1.5, 0.7)
        model = hard.heavy_tailed(size, decades)
        if hierarchical:
            blocks = {name: getattr(model, name) for name in ("local", "up", "boundary")}
            model = QBD(down=HMatrix.from_lowrank(speeds, shares), **blocks)
        wait = model.solve().stationary().waiting_time()
        second, third = (math.factorial(k) * shares @ speeds**-k for k in (2, 3))
        mean = arrival * second / 0.6
        assert moments(wait, 2) == close([mean, 2 * mean**2 + arrival * third / 0.9], 1e-7)
        # The wait is of phase type, with the stages of the service itself.
        ladder = arrival * shares / speeds
        values, vectors = np.linalg.eigh(
            np.outer(*[np.sqrt(speeds * ladder)] * 2) - np.diag(speeds)
        )
        weights = (np.sqrt(ladder * speeds) @ vectors) * (np.sqrt(ladder / speeds) @ vectors)
        t = 100.0
        assert wait.sf([0, t]) == near([0.7, weights @ np.exp(values * t)])


def test_a_service_time_that_hardly_varies():
    """Its busy period ends near whole multiples of that time, and its distribution has steps."""
    stages, load, t = 40, 0.8, 4.6
    time = hard.erlang_service(stages, load).solve().stationary().busy_period()

    def density(x, n):
        logs = (
            n * stages * math.log(stages) + (n * stages + n - 2) * math.log(x) - (stages + load) * x
        )
        return math.exp(
            logs + (n - 1) * math.log(load) - math.lgamma(n * stages) - math.lgamma(n + 1)
        )

    assert time.cdf(t) == near(
        sum(quad(density, 1e-9, t, (n,), points=[min(n, 4.5)])[0] for n in range(1, 9))
    )


def test_instant_transitions_cost_no_digits():
    flips = hard.birth_death(np.full(3, 1e11), np.full(3, 1e11))
    time = hard.modulated(flips, 1.0, 0.999).solve().stationary().sojourn_time()
    assert (time.moment(2), time.sf(3000)) == (close(2e6, 1e-7), near(math.exp(-3)))


def test_durations_can_be_pickled():
    pi = ME2.solve().stationary()
    for time in (pi.waiting_time(), pi.busy_period(), ME2.passage_time((1, 1), 4)):
        assert time.sf(1) == pickle.loads(pickle.dumps(time)).sf(1)


def test_a_probability_too_small_to_place_warns():
    with pytest.warns(AccuracyWarning, match=r"isf\(1e-15\) of the sojourn time"):
        MM1.solve().stationary().sojourn_time().isf(1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MM1.passage_time((0, 1), 3), "no phase 1; its phases are 0 to 0"),
        (lambda: MM1.passage_time(0, 3), "start must be"),
        (lambda: MM1.passage_time((0, 0), -1), "target must be"),
        (lambda: MM1.to_chain(5).passage_time((0, 0), 6), "last level is 5"),
        (lambda: MM1.to_chain(5).passage_time((6, 0), 0), "last level is 5"),
        (lambda: gallery.breakdowns().passage_time((0, "up"), 3), "no phase 'up'"),
        (lambda: MM1.passage_time((1, 0), 0).isf(1.5), "p holds 1.5"),
        (lambda: MM1.passage_time((1, 0), 0).cdf([1, math.nan]), r"t\[1\] is nan"),
        (lambda: MM1.passage_time((1, 0), 0).moment(-1), "k must be"),
        (lambda: MM1.solve().stationary().waiting_time(0), "servers must be"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call()

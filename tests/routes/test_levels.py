"""Chains given by their levels, against published values, closed forms and dense elimination."""

import math

import gth
import hard_models as hard
import numpy as np
import pytest
import scipy.sparse as sp
from queues import Q1, close, random_chain, rates
from reference import dense, whole_generator
from scipy.special import gammaln
from scipy.stats import poisson
from seeds import seeded

from qbdh2 import (
    QBD,
    Boundary,
    Chain,
    HMatrix,
    InvalidInputError,
    Level,
    OutOfRangeError,
    QbdError,
    SingularMatrixError,
    UnstableError,
    gallery,
)
from qbdh2.engines import select
from qbdh2.models.chain import explored
from qbdh2.routes.levels import censoring, route, stations

OPTIONS = [{}, {"engine": "hodlr", "leaf_size": 1}]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    ("blocks", "empty", "loss", "mean", "sojourn"),
    [
        (Q1, 0.297932107594, 0.01010662639624, 2.194672447691, 0.6329923039671),
        (
            Q1 | {"down": Q1["up"], "up": Q1["down"]},
            *(0.00996810723446, 0.3030342573606, 7.805327552309, 2.251229916224),
        ),
        ({"down": 3, "local": -6, "up": 3}, 1 / 11, 1 / 11, 5, 11 / 6),
        (
            {"down": 2, "local": -5, "up": 3},
            *(1024 / 175099, 59049 / 175099, 1423320 / 175099, 47444 / 11605),
        ),
    ],
)
def test_finite_buffers(blocks, empty, loss, mean, sojourn, options):
    chain = QBD(**blocks).to_chain(top=10)
    pi = chain.stationary(**options)
    assert (chain.top, chain.time) == (10, "continuous")
    assert [pi.level(0).sum(), pi.loss, pi.moment(1)] == close([empty, loss, mean])
    assert pi.moment(1) / pi.throughput == close(sojourn)
    assert (pi.tail(11), pi.level(11).sum(), pi.decay_rate) == (0, 0, 0)
    assert pi.level_for_tail(1e-9) == 11


def advancing(size):
    return sp.csr_array(
        (np.ones(size), (np.arange(size), np.minimum(np.arange(1, size + 1), size - 1)))
    )


def geometric(ratio, count):
    logs = np.arange(count) * math.log(ratio)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("size", "top", "first", "second"),
    [
        (5, 1, 2, 3),
        (5, 10**6, 0.5, 2),
        (5, 10**6, 1, 2),
        (300, 77, 1.3, 0.9),
        (300, 10**6, 2, 1.5),
        (300, 10**6, 0.5, 1.5),
        (300, 10**6, 1.00001, 2),
        (3000, 1000, 0.98, 2),
    ],
)
def test_a_tandem_whose_customers_skip_a_full_queue(size, top, first, second):
    onwards, serve, eye = advancing(size), second * sp.eye_array(size, k=-1), sp.eye_array(size)
    levels = [Level(None, serve, eye), Level(first * onwards, serve + onwards)]
    if top > 1:
        levels.insert(1, Level(first * onwards, serve, eye, repeat=top - 1))
    pi = rates(levels).stationary()
    masses = geometric(1 / first, top + 1)
    phases = geometric(1 / second, size)
    n = np.arange(top + 1.0)
    assert [pi.moment(1), pi.moment(2)] == close([masses @ n, masses @ n**2], 1e-8)
    assert pi.phase_marginal() == pytest.approx(phases, rel=1e-8, abs=1e-12)
    for level in (0, top // 2, top - 1, top):
        assert pi.level(level) == pytest.approx(masses[level] * phases, rel=1e-7, abs=1e-12)
    for level in (min(60, top), max(top - 60, 1), top):
        assert pi.tail(level) == close(masses[level:].sum(), 1e-6)
    assert pi.throughput == close(1 - masses[-1], 1e-8)
    assert pi.loss is None


def test_the_gateway_loses_far_less_than_the_unlimited_queue_suggests():
    pi = hard.on_off(400, 1 / 0.9, 10, 2500).to_chain(top=271).stationary()
    assert [pi.loss, pi.moment(1)] == close([1.047714290544e-7, 6.690085462061], 1e-8)


@pytest.mark.parametrize("options", OPTIONS)
def test_the_retrial_queue_of_falin_and_templeton(options):
    def level(n):
        return Level([[0, n * 0.5], [0, 0]], [[0, 1], [2, 0]], [[0, 0], [0, 1]])

    chain = rates(level)
    pi = chain.stationary(**options)
    assert (chain.top, [pi.moment(1), pi.moment(2)]) == (None, close([2.5, 11.5]))
    for n in (0, 7, 300):
        busy = np.arange(2)
        logs = gammaln(2 + busy + n) - gammaln(2 + busy) - gammaln(n + 1)
        assert pi.level(n) == close(0.5 ** (3 + n + busy) * np.exp(logs), 1e-9)
    with pytest.raises(QbdError, match="never repeat"):
        _ = pi.decay_rate


@pytest.mark.parametrize(
    ("size", "service"), [(3, 1e-3), (300, 0.2), pytest.param(300, 0.01, marks=pytest.mark.long)]
)
def test_many_servers_that_feed_a_finite_queue(size, service):
    onwards, serve, eye = advancing(size), 1.5 * sp.eye_array(size, k=-1), sp.eye_array(size)
    pi = rates(lambda n: Level(n * service * onwards, serve, eye)).stationary(method="levels")
    mean, phases = 1 / service, geometric(1 / 1.5, size)
    assert [pi.moment(1), pi.moment(2)] == close([mean, mean + mean**2], 1e-10)
    assert pi.level(int(mean)) == pytest.approx(poisson.pmf(int(mean), mean) * phases, abs=1e-12)
    far = int(poisson.isf(1e-15, mean))
    assert pi.tail(far) == close(poisson.sf(far - 1, mean), 1e-6)
    assert pi.expect(np.arange(size)) == close(phases @ np.arange(size), 1e-9)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_discrete_chain_of_m_g_1_type(options):
    """From the examples of BuTools 2."""
    a = [[[0.4, 0.2], [0.3, 0.4]], [[0, 0.1], [0, 0]], [[0, 0.2], [0, 0.2]], [[0.1, 0], [0.1, 0]]]
    b = [[[0.1, 0.5], [0.3, 0.4]], [[0, 0.1], [0, 0]], [[0.2, 0], [0, 0.2]], [[0, 0.1], [0.1, 0]]]
    chain = Chain([Level(None, b[0], b[1], {2: b[2], 3: b[3]}), Level(*a[:3], {2: a[3]}, math.inf)])
    pi = chain.stationary(**options)
    below = [0.391648958812, 0.569330177726, 0.710035538448]
    assert (chain.time, chain.top) == ("discrete", None)
    assert np.cumsum(pi.level_probabilities(4))[1:] == close(below)
    assert [1 - pi.tail(n) for n in (2, 3, 4)] == close(below)
    assert pi.moment(1) == close(2.695048012014)


def test_batch_arrivals():
    sizes = {1: 0.5, 4: 0.3, 25: 0.2}
    jumps = {size: 0.1 * chance for size, chance in sizes.items()}
    pi = rates([Level(jumps=jumps), Level(down=1, jumps=jumps, repeat=math.inf)]).stationary()
    first, second = (sum(chance * size**k for size, chance in sizes.items()) for k in (1, 2))
    load = 0.1 * first
    assert pi.moment(1) == close(load * (second + first) / (2 * (1 - load) * first))
    assert [pi.throughput, pi.tail(1)] == close([load, load])


def test_batch_service():
    levels = [Level(up=1), Level(down=1, up=1), Level(up=1, jumps={-2: 1}, repeat=math.inf)]
    pi, ratio = rates(levels).stationary(), (math.sqrt(5) - 1) / 2
    assert pi.level_probabilities(9) == close((1 - ratio) * ratio ** np.arange(9))
    assert [pi.decay_rate, pi.tail(101)] == close([ratio, ratio**101])
    assert pi.level_for_tail(1e-20) == math.ceil(math.log(1e-20, ratio))


@seeded(24, 60)
def test_random_chains_match_dense_elimination(seed):
    levels, expanded = random_chain(seed)
    q, starts = whole_generator(expanded)
    right = np.split(gth.balance(q), starts[1:-1])
    masses, n = np.array([level.sum() for level in right]), np.arange(len(right))
    gained = sum(
        x @ dense(b).sum(axis=1) * k
        for x, m in zip(right, expanded, strict=True)
        for k, b in m.items()
        if k > 0
    )
    chain = Chain(levels)
    assert chain.time == ("continuous" if seed % 2 else "discrete")
    for options, rel in (({}, 1e-11), ({"engine": "hodlr", "leaf_size": 2}, 1e-6)):
        pi = chain.stationary(**options)
        for k in (1, 2, 3):
            value, error = pi.moment(k, with_error=True)
            assert abs(value - masses @ n**k) <= error + 1e-14 * value
            assert error <= 1e-6 * value
        shown = min(len(right), starts.searchsorted(starts[-1]) - 120 * (chain.top is None))
        for level in {0, shown // 3, shown - 1}:
            assert pi.level(level) == pytest.approx(right[level], rel=rel, abs=rel * 1e-6)
            assert pi.tail(level) == close(masses[level:].sum(), rel)
            assert pi.phases(level) == list(range(len(right[level])))
        assert pi.level_probabilities(shown) == pytest.approx(masses[:shown], rel=rel, abs=1e-12)
        assert pi.throughput == close(gained, rel)


def stiff_buffer(name):
    return {
        "outage": (hard.outage(40), 300),
        "on/off": (hard.on_off(40, 0.01, 0.09, 500), 900),
        "overloaded": (hard.on_off(40, 0.01, 0.09, 150), 900),
        "polling": (hard.polling(19, 1e12), 40),
        "repair": (hard.repair(40, 1e-5, 1e-2), 200),
        "heavy-tailed": (hard.heavy_tailed(40), 500),
    }[name]


@pytest.mark.parametrize(
    "name", ["outage", "on/off", "overloaded", "polling", "repair", "heavy-tailed"]
)
@pytest.mark.parametrize("by_level", [False, True])
@pytest.mark.parametrize("eps", [1e-14, 1e-8])
def test_estimates_cover_the_errors_of_truncation(name, by_level, eps, monkeypatch):
    model, top = stiff_buffer(name)
    chain = model.to_chain(top=top // 5 if by_level else top)
    if by_level:
        stretches = explored(chain).stretches
        moves = [s.moves for s in stretches for _ in range(s.length)]
        chain = rates(
            [Level(jumps={k: b * (1 + n / 1e3) for k, b in m.items()}) for n, m in enumerate(moves)]
        )
    questions = [("moment", 1), ("moment", 2), ("tail", chain.top // 3), ("tail", chain.top)]
    exact = chain.stationary(engine="dense")
    monkeypatch.setattr(select, "DENSE_REACH", 0)
    # So loose a tolerance leaves most answers to the first attempt.
    pi = chain.stationary(eps=eps, rtol=0.05, leaf_size=5, method="levels")
    for call, argument in questions:
        value, error = getattr(pi, call)(argument, with_error=True)
        assert abs(value - getattr(exact, call)(argument)) <= error or error > 0.5 * value


def test_a_tail_near_underflow_keeps_its_error():
    chain = hard.polling(40, 1e9, 0.3).to_chain(top=900)
    right = chain.stationary(engine="dense").tail(499)
    assert 0 < right < 1e-200
    assert chain.stationary(eps=1e-10, leaf_size=16).tail(499) == close(right, 1e-5)


def test_a_long_stiff_buffer_matches_elimination_level_by_level():
    model, top = hard.outage(4, 1e-5, 1e3), 300
    moves = [s.moves for s in explored(model.to_chain(top)).stretches for _ in range(s.length)]
    q, starts = whole_generator(moves)
    right = gth.balance(q)[starts[-2] :]
    assert model.to_chain(top).stationary().level(top) == close(right, 1e-11)


def test_factors_that_do_not_fit_are_made_anew(monkeypatch):
    onwards, serve, eye = advancing(70), 1.5 * sp.eye_array(70, k=-1), sp.eye_array(70)
    chain = rates([Level(n * 0.1 * onwards, serve, eye if n < 40 else None) for n in range(41)])
    kept = chain.stationary(engine="hodlr").moment(1, with_error=True)
    monkeypatch.setattr(censoring, "MEMORY_SHARE", 0)
    assert chain.stationary(engine="hodlr").moment(1, with_error=True) == kept


@pytest.mark.parametrize("top", [None, 0, 1, 2, 9])
def test_a_boundary_carries_over(top):
    blocks = {"down": [[0, 0], [4, 0]], "local": [[-5, 4], [0, -5]], "up": np.eye(2)}
    model = QBD(**blocks, boundary=Boundary(local=-1, up=[[1, 0]], down=[[0], [4]]))
    pi = model.to_chain(top).stationary()
    if top is None:
        assert [pi.moment(1), pi.throughput, pi.loss] == [close(0.875), close(1), None]
        assert model.solve().stationary().throughput == close(1)
        return
    # Poisson arrivals see time averages, and each admitted customer brings half a unit of work.
    assert pi.loss == close(pi.level(top).sum())
    assert pi.tail(1) == close(0.5 * (1 - pi.loss))


def test_hierarchical_blocks():
    walk = gallery.random_walk(90, np.outer([0.4, 0.3, 0.3], [0.2, 0.3, 0.5]))
    blocks = {
        k: HMatrix.from_sparse(getattr(walk, k), leaf_size=8) for k in ("down", "local", "up")
    }
    pi = QBD(**blocks).to_chain(top=20).stationary()
    assert pi.level_probabilities(21) == close(geometric(0.75, 21), 1e-9)


def test_levels_that_are_left_for_good_weigh_nothing():
    levels = [Level(up=1, repeat=5), Level(up=2), Level(down=1), Level(down=1, up=1), Level(down=3)]
    assert rates(levels).stationary().level_probabilities(10) == close(
        [0] * 5 + [1 / 3, 2 / 3, 0, 0, 0]
    )


def test_two_likely_ranges():
    def wells(depth, rise):
        falling, rising = Level(2, None, 1, repeat=depth), Level(1, None, 2, repeat=rise)
        return rates([Level(up=1), falling, rising, Level(down=1)]).stationary()

    assert wells(500, 499).tail(500) == close(1 / 3, 1e-10)
    assert wells(10**6, 1500).moment(1) == close(1)
    with pytest.raises(OutOfRangeError, match="two likely ranges"):
        wells(5000, 5000)


@pytest.mark.parametrize(
    ("levels", "error", "message"),
    [
        ([Level(up=2), Level(1, None, 2, repeat=math.inf)], UnstableError, "with drift 1"),
        ([Level(jumps={3: 1}), Level(1, jumps={3: 1}, repeat=math.inf)], UnstableError, "drift 2"),
        (lambda n: Level(min(n, 3), None, 3.5), UnstableError, "100,000"),
        ([Level(up=1), Level(down=1), Level(up=1), Level(down=1)], SingularMatrixError, "unique"),
        ([Level(up=np.eye(2)), Level(down=np.eye(2))], SingularMatrixError, "unique"),
    ],
)
def test_chains_without_one_distribution(levels, error, message):
    with pytest.raises(error, match=message):
        rates(levels).stationary()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Level(), "has none"),
        (lambda: Level(down=np.ones((2, 1)), up=1), "down has 2, up has 1"),
        (lambda: Level(up=1, repeat=2.5), "repeat must be"),
        (lambda: Level(jumps={1.5: 1}), "jumps has the key 1.5"),
        (lambda: Level(up=1, jumps={1: 1}), "both given"),
        (lambda: Level(jumps=[1]), "jumps must be"),
        (lambda: Chain([]), "not empty"),
        (lambda: Chain([1]), r"levels\[0\] must be a Level"),
        (lambda: Chain(lambda n: None), r"levels\(0\) must be a Level"),
        (lambda: rates([Level(up=1, repeat=math.inf), Level(down=1)]), "not the last"),
        (lambda: rates([Level(1, None, 1, repeat=math.inf)]), "level 0: down leads to level -1"),
        (lambda: rates([Level(up=1), Level(1, None, 1)]), "level 1: up leads to level 2, above"),
        (lambda: rates([Level(up=1), Level(jumps={-2: 1})]), r"jumps\[-2\] leads to level -1"),
        (lambda: rates([Level(up=[[1, 1]]), Level(down=1)]), r"up must have shape \(1, 1\)"),
        (lambda: rates([Level(up=1), Level(down=-1)]), r"level 1: down\[0, 0\] is -1"),
        (lambda: Chain([Level(None, -1, 1), Level(2, -3)]), "level 1: row 0 .* sums to -1"),
        (lambda: rates(lambda n: Level(up=1, repeat=2)), "in a list"),
        (lambda: QBD(**Q1).to_chain(top=-1), "top must be"),
        (lambda: QBD(**Q1).to_chain(3).stationary(engine="gpu"), "engine"),
    ],
)
def test_bad_levels(make, message):
    with pytest.raises(InvalidInputError, match=message):
        make()


def test_a_function_may_describe_a_finite_chain_of_growing_levels():
    """A tandem with room for 30 in all: the level counts both queues, and the phase the second."""

    def level(n):
        down = np.eye(n + 1, n, k=-1) * 3 if n else None
        return Level(down, 2 * np.eye(n + 1, k=1), np.eye(n + 1, n + 2) if n < 30 else None)

    chain = rates(level)
    pi = chain.stationary()
    weights = [0.5 ** np.arange(n, -1, -1) / 3.0 ** np.arange(n + 1) for n in range(31)]
    assert chain.top == 30
    assert pi.level(30) == close(weights[30] / sum(map(sum, weights)))
    with pytest.raises(QbdError, match="differ so much in size"):
        pi.phase_marginal()


def test_the_progress_bar_counts_levels(capsys):
    rates([Level(n or None, None, 9 if n < 99 else None) for n in range(100)]).stationary(
        progress=True
    )
    assert "levels: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(("load", "is_halved"), [(0.5, False), (1 - 1e-7, True)])
def test_a_large_dense_run_is_halved_only_where_g_falls_short(load, is_halved, monkeypatch):
    size, halved, halving = 260, [], stations.Halving
    monkeypatch.setattr(stations, "Halving", lambda *own: halved.append(own) or halving(*own))
    moves, eye = np.random.default_rng(0).random((size, size)) / size, np.eye(size)
    moves -= np.diag(moves.sum(axis=1))
    levels = [
        Level(local=moves - load * eye, up=load * eye),
        Level(down=eye, local=moves - (1 + load) * eye, up=load * eye, repeat=4),
        Level(down=eye, local=moves - (1 + load) * eye, up=load * eye, repeat=math.inf),
    ]
    monkeypatch.setattr(route._Efforts, "_direct", lambda _: None)
    pi = Chain(levels).stationary(method="levels")
    assert pi.moment(1) == close(load / (1 - load), 1e-6)
    assert pi.tail(300) == close(load**300, 1e-6)
    assert any(math.isinf(own[1]) for own in halved) == is_halved

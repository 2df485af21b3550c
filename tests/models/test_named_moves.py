"""Rules that name their moves, repeat up to a level, or take arrays; and their limits."""

import itertools
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from brute import Brute
from queues import birth_death, close
from scipy.stats import poisson
from seeds import seeded

from qbdh2 import (
    Chain,
    InvalidInputError,
    Level,
    TooLargeError,
    UndeterminedError,
    gallery,
    load,
    save,
)
from qbdh2.models import chain as chains
from qbdh2.models.rules import moves as limits
from qbdh2.models.rules import plain as plain_rules

rules = Chain.from_rules


def centre(n, server):
    yield (n + 1, server, 8.0, "admitted") if n < 50 else (n, server, 8.0, "lost")
    yield n - 1, server, min(n, 10) * 1.0, "served"


def copies(chain, folder):
    save(folder / "chain.npz", chain)
    return chain, load(folder / "chain.npz"), pickle.loads(pickle.dumps(chain))


def test_a_call_centre_with_fifty_lines(tmp_path):
    weights = np.cumprod([1, *(8 / min(n, 10) for n in range(1, 51))])
    right = weights / weights.sum()
    for chain in copies(rules(centre, (0, None), repeats_from=10, repeats_until=49), tmp_path):
        pi = chain.stationary()
        assert (chain.top, pi.rate("lost") / 8) == (50, close(right[50]))
        assert [pi.rate("served"), pi.rate("admitted")] == close([8 * (1 - right[50])] * 2)
        assert pi.average(lambda n, _: max(n - 10, 0)) == close(right[10:] @ np.arange(41))
        assert pi.seen_by("lost") == {(50, None): 1}
        assert pi.probabilities() == close({(n, None): p for n, p in enumerate(right)})
        assert list(pi.seen_by("admitted").values()) == close(right[:50] / right[:50].sum())


def test_an_arrival_that_coincides_with_a_departure():
    def slot(n, phase):
        """Geo/Geo/1/5. An arrival and a departure in one slot cancel, at any level."""
        yield n, phase, 0.3 * 0.4, "admitted"
        yield n - 1, phase, 0.7 * 0.4 * (n > 0)
        yield min(n + 1, 5), phase, 0.3 * 0.6, "admitted" if n < 5 else "lost"

    pi = rules(slot, (0, None), "discrete").stationary()
    assert pi.throughput == pytest.approx(0.172, abs=5e-4)
    assert pi.rate("admitted") == pytest.approx(0.292, abs=5e-4)
    assert pi.rate("lost") / 0.3 == pytest.approx(0.0253, abs=5e-5)


def test_the_ward_of_the_ambulance_decision_game():
    """Its values are from the tests of AmbulanceDecisionGame, by M. Panayides and V. Knight."""

    def ward(inside, outside):
        yield inside + 1, outside, 0.2 * (inside < 10), "enters"
        if inside < 4:
            yield inside + 1, outside, 0.2, "enters"
        else:
            yield inside, outside + 1, 0.2 * (outside < 10)
        if outside and inside == 4:
            yield inside, outside - 1, 0.6, "enters"
        else:
            yield inside - 1, outside, 0.2 * min(inside, 3)

    pi = rules(ward, (0, 0)).stationary()
    assert [pi.throughput, pi.waiting_time(3).mean()] == close([0.3409, 1.2955], 1e-4)
    assert pi.rate("enters") == close(0.3996549422402)
    assert pi.average(lambda n, _: max(n - 3, 0)) / pi.rate("enters") == close(1.1051493390764)


def test_named_jumps_and_rare_moves(tmp_path):
    def batches(n, k):
        yield n + 3, k, 0.1, "batch"
        yield n + 1, k, 0.2
        yield n - 1, k, n > 0, "served"
        yield n, k, 7 * (n >= 90), "alarm"

    right = Brute(batches, (0, 0), 400).average(lambda n, _: 7 * (n >= 90))
    for first in (90, None):
        for chain in copies(rules(batches, (0, 0), repeats_from=first), tmp_path):
            pi = chain.stationary()
            assert [pi.rate("batch"), pi.rate("served"), pi.rate("alarm")] == close(
                [0.1, 0.5, right], 1e-9
            )
            assert min(pi.seen_by("alarm")) == (90, 0)
            assert pi.seen_by("batch")[0, 0] == close(0.5)


def test_a_name_that_only_far_levels_use_is_known():
    def moves(n, k):
        return [(n + 1, k, 1), (n - 1, k, 2 * (n > 0)), *[(n, k, 1, "alarm")] * (n >= 300)]

    assert rules(moves, (0, 0)).stationary().rate("alarm") == close(0.5**300)


def test_names_that_cannot_be_asked_for():
    pi = gallery.erlang_a(abandonment=0).stationary()
    assert pi.rate("abandoned", with_error=True) == (0, 0)
    with pytest.raises(UndeterminedError, match="never"):
        pi.seen_by("abandoned")
    for call in (pi.rate, pi.seen_by):
        with pytest.raises(InvalidInputError, match=r"'lost'.*'abandoned', 'arrival', 'served'"):
            call("lost")
    with pytest.raises(InvalidInputError, match="none has a name"):
        gallery.jackson(2).solve().stationary().rate("lost")


def test_version_3_opens():
    pi = load(Path(__file__).parents[1] / "archive" / "data" / "v3_named.npz").stationary()
    assert pi.rate("lost") == close(8 * pi.tail(50))


def test_the_gallerys_erlang_a():
    pi = gallery.erlang_a(10, 12, 1, 0.5).stationary()
    assert pi.moment(1) == close(14.34787132813)
    assert pi.rate("served") + pi.rate("abandoned") == close(12)
    assert gallery.erlang_a(3, 40, 1, 1).stationary().tail(70) == close(poisson.sf(69, 40))


def test_the_gallerys_network_has_the_product_form():
    routing = [[0, 1, 0], [0, 0, 1], [0.2, 0, 0]]
    pi = gallery.network([0.08, 0, 0], [0.5, 1, 2], routing, places=(12, 9)).stationary()
    assert pi.probabilities()[2, (1, 1)] == close(0.8 * 0.04 * 0.9 * 0.1 * 0.95 * 0.05, 1e-9)
    assert pi.average(lambda n, k: n + k[0] + k[1], vectorized=True) == close(
        1 / 4 + 1 / 9 + 1 / 19, 1e-9
    )
    assert pi.rate("departure") + pi.rate("lost") == close(0.08)


def test_the_gallerys_flows_balance():
    for chain, entering, leaving in (
        (gallery.breakdowns(), ["failure"], "repair"),
        (gallery.retrial(2), ["admitted", "retrial"], "served"),
        (gallery.priority(3), ["urgent arrival"], "urgent served"),
        (gallery.ph_ph_c((1, -1), ([1, 0], [[-4, 4], [0, -4]])), ["arrival"], "service stage"),
    ):
        pi = chain.stationary()
        assert sum(map(pi.rate, entering)) == close(pi.rate(leaving))


def random_network(seed):
    """A rule that takes numbers and arrays alike, and repeats from level 3 to `last`."""
    rng = np.random.default_rng(seed)
    a, b, c, d = rng.uniform(0.02, 0.12, 4)
    last, batch, width = int(rng.integers(12, 70)), int(rng.integers(1, 4)), int(rng.integers(1, 5))
    down, is_finite = batch if seed % 4 == 3 else 1, seed % 3 > 0

    def moves(n, phase):
        j, on = phase
        is_open = n <= last + 2 if is_finite else n >= 0
        yield n + batch, (j, on), a * is_open, "admitted"
        yield n, (j, on), a * (n > last + 2), "late"
        speed = 1 if is_finite else 1 + 3 * np.maximum(n - last, 0) / (1 + np.maximum(n - last, 0))
        yield (
            n - down,
            (np.minimum(j + 1, width), on),
            b * speed * (n >= down) * (1 + on) / 2,
            "served",
        )
        yield n, (j - 1, on), c * (j > 0)
        yield n, (j, 1 - on), d
        yield n - down, (j, on), 0.3 * (n > last + 5)

    return moves, last, "discrete" if seed % 2 else "continuous"


@seeded(6, 12)
def test_repeats_until_and_vectorized_match_the_plain_rule(seed, tmp_path):
    moves, last, time = random_network(seed)
    start, brute = (0, (0, 0)), Brute(moves, (0, (0, 0)), last + 700)
    served = sum(flow for _, move, flow in brute.flows() if move[3:] == ("served",))
    plain = rules(moves, start, time)
    for vectorized, until in ((True, None), (False, last), (True, last)):
        chain = rules(moves, start, time, until and 3, until, vectorized)
        pi = copies(chain, tmp_path)[seed % 2].stationary()
        assert (chain.top, pi.phases()) == (plain.top, plain.stationary().phases())
        assert [pi.moment(1), pi.rate("served")] == close(
            [brute.average(lambda n, _: n), served], 1e-9
        )
        assert pi.tail(last) == close(brute.average(lambda n, _: n >= last), 1e-6)
        passages = (own.passage_time(start, last + 1).mean() for own in (chain, plain))
        assert next(passages) == close(next(passages), 1e-9)


@pytest.mark.parametrize("top", [10**6, 10**12])
def test_a_long_buffer_costs_no_more_calls(top):
    calls = []

    def moves(n, k):
        calls.append(n)
        return [(n + (n < top), k, 2, "admitted" if n < top else "lost"), (n - 1, k, n > 0)]

    chain = rules(moves, (0, 0), repeats_from=1, repeats_until=top - 1)
    assert (chain.top, chain.stationary().rate("lost")) == (top, close(1))
    assert chain.stationary().average(lambda n, _: top - n) == close(1)
    assert len(calls) < 200_000


def test_a_counter_that_the_last_level_bounds():
    """Folded, the phase would have no end."""

    def moves(n, k):
        return [(n + 1, k + 1, n < 30), (n - 1, k - 1, 2 * (n > 0))]

    def free(n, k):
        return [(n + 1, k + 1, n < 30), (n - 1, 0, 2 * (n > 0))]

    for rule in (moves, free):
        pi = rules(rule, (0, 0), repeats_from=1, repeats_until=29).stationary()
        assert pi.expect(lambda k: k) == close(Brute(rule, (0, 0)).average(lambda _, k: k))


def vectorized(rule, start=(0, 0), **options):
    return rules(rule, start, vectorized=True, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rules(centre, (0, 0), repeats_from=10, repeats_until=50), "10 to 50.*level 50"),
        (lambda: rules(centre, (0, 0), repeats_until=49), "needs repeats_from"),
        (lambda: rules(centre, (0, 0), repeats_from=10, repeats_until=9), "repeats_until must"),
        (lambda: rules(lambda n, k: [(n, k, 1, 5)], (0, 0)), "name must be a string"),
        (
            lambda: rules(lambda n, k: [(n + 1, k, 1, "ab"[n > 9])], (0, 0), repeats_from=0),
            "do not repeat.*as 'b'",
        ),
        (lambda: vectorized(centre), "np.where"),
        (lambda: vectorized(lambda n, k: [(n + 1, k, math.exp(-n))]), "np.where"),
        (lambda: vectorized(centre, (0, None)), "an integer, or a tuple"),
        (lambda: vectorized(lambda n, k: [(n + 1, (k, 0), 1)]), "start makes it one integer"),
        (lambda: vectorized(lambda n, k: [(n + 0.5, k, 1)]), "level must hold integers"),
        (lambda: vectorized(lambda n, k: [(n[n > 0] - 1, k, 1)]), "rate of 0"),
        (lambda: vectorized(lambda n, k: [(n - 1, k, 1)]), r"\(level 0, phase 0\).*below level 0"),
        (lambda: vectorized(lambda n, k: [(n + 1, k, 2.5 - n)]), r"\(level 3, phase 0\).*negative"),
        (lambda: vectorized(lambda n, k: [(n + 1, k, n / 4 + 0.5)], time="discrete"), "up to 1.25"),
        (
            lambda: vectorized(lambda n, k: [(n + 1, k, n < 9), (n, 1 - k, 1 + np.max(n))]),
            "depend on the other states",
        ),
    ],
)
def test_bad_rules(make, message):
    with pytest.raises(InvalidInputError, match=message):
        make()


def test_a_vectorized_rule_may_name_its_moves_by_an_array():
    def moves(n, k):
        yield n + (n < 5), k, 1, np.where(n < 5, "admitted", "lost")
        yield n - 1, k, n > 0

    assert vectorized(moves).stationary().rate("lost") == close(1 / 6)


@pytest.mark.parametrize(
    ("fail", "kind"), [(lambda: 1 / 0, ZeroDivisionError), (lambda: {}["x"], KeyError)]
)
def test_an_exception_from_a_rule_names_the_state(fail, kind):
    with pytest.raises(kind, match=r"rule for \(level 3, phase 'on'\)"):
        rules(lambda n, k: [(n + 1, k, 1 if n < 3 else fail())], (0, "on"))


def geometric_batches(n, k):
    for size in itertools.count(1):
        yield n + size, k, 0.5**size


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rules(geometric_batches, (0, 0)), "1,000,000 moves.*break"),
        (lambda: rules(lambda n, k: itertools.repeat((n + 1, k, 1)), (0, 0)), "1,000,000 moves"),
        (lambda: rules(lambda n, k: [(n, (*k, 0), 1)], (0, ())), "labels"),
        (lambda: rules(lambda n, k: [(n + 1, (k,), 1)], (0, ()), repeats_from=0), "labels"),
        (lambda: rules(lambda n, k: [(n, (k, k), 1)], (0, ())), "labels"),
        (lambda: rules(lambda n, k: [(n, 2 * k, 1)], (0, 1)), "labels"),
        (lambda: rules(lambda n, k: [(n, 2 * k, 1)], (0, "a")), "labels"),
        (lambda: rules(lambda n, k: [(n + 10**6, k, 1)], (0, 0), repeats_from=0), "200,000 levels"),
        (lambda: rules(lambda n, k: [(n + 10**30, k, 1)], (0, 0)), "200,000 levels"),
        (lambda: Level(down=1, jumps={10**9: 1}, repeat=math.inf), "200,000 levels"),
        (lambda: Chain(Level(up=n) for n in itertools.count(1)), "iterator"),
        (lambda: Chain(itertools.repeat(Level(up=1))), "iterator"),
    ],
)
def test_input_without_end(make, message, monkeypatch):
    monkeypatch.setattr(chains, "_MOST_YIELDED_BYTES", 10**7)
    monkeypatch.setattr(chains, "_MOST_YIELDED", 10**5)
    monkeypatch.setattr(plain_rules, "_MOST_BYTES", 10**7)
    with pytest.raises(TooLargeError, match=message):
        make()


@pytest.mark.parametrize(("limit", "message"), [("MOST_STATES", "states"), ("MOST_MOVES", "moves")])
def test_the_limits_on_states_and_moves(limit, message, monkeypatch):
    monkeypatch.setattr(limits, limit, 500)
    chain = birth_death(lambda n: n < 1000, lambda n: 2 * (n > 0) + (n == 1000))
    uniform = birth_death(lambda n: n < 1000, lambda n: n > 0)
    with pytest.raises(TooLargeError, match=f"limit of 500 {message}"):
        uniform.stationary(method="levels")
    assert chain.stationary().moment(1) == pytest.approx(1, rel=1e-6)


def test_the_progress_bar_counts_states(capsys):
    rules(centre, (0, None), progress=True)
    assert "rules: 100%" in capsys.readouterr().err

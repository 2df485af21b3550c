"""--wait, --at, and stationary numbers without G."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse import csr_array, eye_array
from scipy.stats import binom

from qbdh2 import QBD, Chain, ConvergenceError, Transient, gallery, save
from qbdh2.errors import TooLargeError


def gallery_file(call):
    Path("m.py").write_text(f"from qbdh2 import gallery\nmodel = gallery.{call}")


def test_the_wait_of_two_servers(solve):
    gallery_file("erlang_a(servers=2, arrival=1.5, abandonment=0)")
    result, _ = solve("m.py --wait 2 --json")
    delayed = 9 / 14  # Erlang's C formula
    assert result["wait_probability"] == pytest.approx(delayed)
    assert result["mean_wait"] == pytest.approx(delayed / 0.5)
    left = 1 - np.array(result["wait_percents"]) / 100
    assert result["wait_percentiles"] == pytest.approx(np.log(delayed / left) / 0.5, rel=1e-5)
    assert re.search(r"99% wait at most +8.3266", solve("m.py --wait 2")[0])


def test_abandonment_leaves_only_the_mean_wait(solve):
    # With abandonment as quick as service, the level is Poisson, here with mean 1.
    gallery_file("erlang_a(servers=1, arrival=1, abandonment=1)")
    result, err = solve("m.py --wait 1 --json")
    assert result["mean_wait"] == pytest.approx(np.exp(-1))
    assert result["wait_percentiles"] is None and result["no_wait_percentiles"] in err
    assert "percentiles of the wait  none" in solve("m.py --wait 1")[0]


@pytest.mark.parametrize(
    ("flags", "top", "phase"), [("", 60, 0), ("--top 3 --start-phase 1", 3, 1)]
)
def test_unstable_blocks_at_a_time(solve, flags, top, phase):
    down, up, switch = np.diag([1.0, 0.0]), np.diag([2.0, 3.0]), np.array([[0, 1.0], [2, 0]])
    np.savez("m.npz", down=down, up=up, local=switch - np.diag((down + up + switch).sum(1)))
    moves = sum(np.kron(np.eye(top + 1, k=k), b) for k, b in enumerate([down, switch, up], -1))
    levels = expm(2 * (moves - np.diag(moves.sum(1))))[phase].reshape(-1, 2).sum(1)
    result, _ = solve(f"m.npz --at 2 --levels 3 --json -o r.npz {flags}")
    assert result["at_mean_level"] == pytest.approx(levels @ np.arange(top + 1))
    assert result["at_level_probabilities"] == pytest.approx(levels[:3])
    assert result["at_tail_probability"] == pytest.approx(levels[3:].sum())
    with np.load("r.npz") as stored:
        assert stored["at_level_probabilities"] == pytest.approx(levels[:3])


def test_steps_in_discrete_time(solve):
    np.savez("m.npz", down=0, local=0.75, up=0.25)
    result, _ = solve("m.npz --at 1e1 --route auto --json")
    assert result["at_level_probabilities"] == pytest.approx(binom(10, 0.25).pmf(range(10)))
    assert re.search(r"at step +0, .*\n.* 0 on average", solve("m.npz --at 0 --route auto")[0])


def test_the_phase_of_the_empty_queue(solve):
    gallery_file("breakdowns(servers=3)")
    assert solve("m.py --at 1 --json")[0]["at_start_phase"] == "3"
    Path("busy.py").write_text(
        "from qbdh2 import Chain\n"
        "def moves(n, phase):\n"
        "    yield n + 1, 'busy', 1\n"
        "    yield n - 1, 'busy' if n > 1 else 'idle', 2 * (n > 0)\n"
        "model = Chain.from_rules(moves, (2, 'busy'), repeats_from=2)"
    )
    assert solve("busy.py --at 1 --json")[0]["at_start_phase"] == "'idle'"
    assert solve("busy.py --at 1 --start-phase busy --json")[0]["at_start_phase"] == "'busy'"


def test_a_time_that_is_out_of_reach_keeps_the_rest(solve, monkeypatch):
    def refuse(*_):
        raise TooLargeError("it would take hours")

    monkeypatch.setattr(Transient, "at", refuse)
    np.savez("m.npz", down=2, local=-3, up=1)
    result, err = solve("m.npz --at 5 --json", 1)
    assert (result["mean_level"], result["at_mean_level"]) == (pytest.approx(1), None)
    assert "error: --at: it would take hours" in err


@pytest.mark.parametrize("route", ["levels", "states", "transform"])
def test_a_route_needs_no_g(solve, monkeypatch, route):
    monkeypatch.setattr(QBD, "solve", lambda *_, **__: pytest.fail("solved"))
    result, err = solve(f"--example random_walk --size 4 --route {route} --json")
    assert (result["route"], result["G_rank"], err) == (route, None, "")
    count = len(result["level_probabilities"])
    assert count == (100 if route == "levels" else 10)
    assert result["level_probabilities"] == pytest.approx(0.375 * 0.625 ** np.arange(count))
    assert result["tail_probability"] == pytest.approx(0.625**count)


def test_a_g_of_high_rank_is_left_out_unless_it_is_asked_for(solve):
    size, random = 5100, np.random.default_rng(0)
    places = (np.tile(np.arange(size), 3), random.integers(size, size=3 * size))
    one = eye_array(size, format="csr")
    # The phases are drawn towards the first, so that few are likely, and leave the level alone.
    home = csr_array((np.ones(size), (np.arange(size), np.zeros(size, int))), (size, size))
    local = csr_array((np.full(3 * size, 1e-4), places), (size, size)) + home
    save("m.npz", QBD(down=5 * one, local=local - 7.0003 * one, up=one))
    result, _ = solve("m.npz --levels 2 --json")
    assert result["mean_level"] == pytest.approx(0.25)
    assert "no low-rank structure" in result["no_G"]
    assert (result["converged"], result["failure"]) == (None, None)
    for flag in "-o r.npz", "--method reduction":
        assert re.search("G is out of reach.* give --route auto", solve(f"m.npz {flag}", 2)[1])


def test_a_g_that_does_not_fit_is_left_out(solve, monkeypatch):
    def refuse(*_, **__):
        raise TooLargeError("it needs 99 GB")

    monkeypatch.setattr(QBD, "solve", refuse)
    np.savez("m.npz", down=1, local=-2, up=1)
    out, _ = solve("m.npz --top 4")
    assert re.search(r"not computed.* 99 GB\n.*\ncustomers in the system +2 on average", out)


def test_a_chain_that_no_route_solves_is_a_failure(solve, monkeypatch):
    def fail(*_, **__):
        raise ConvergenceError("it does not settle")

    save("m.npz", gallery.breakdowns())
    monkeypatch.setattr(Chain, "stationary", fail)
    assert solve("m.npz --json", 1)[0]["failure"] == "it does not settle"

"""The short way for dense models: the same checks and numbers as the general one."""

import subprocess
import sys

import numpy as np
import pytest
import suite
from gth import Reference
from hard_models import heavy_tailed, other_boundary, repair

import qbdh2
from qbdh2 import QBD, InvalidInputError, gallery
from qbdh2.models.solution import first_passage_of
from qbdh2.native.tree import Tree
from qbdh2.routes.levels import route

MODELS = {
    "one phase": lambda: QBD(down=2, local=-3, up=1),
    "random": lambda: suite.dense_random(23).model,
    "random and wide": lambda: suite.dense_random(70).model,
    "tandem": lambda: suite.tandem(30, 0.99).model,
    "reversed": lambda: suite.reordered(gallery.jackson(12), np.arange(12)[::-1]),
    "one idle state": lambda: heavy_tailed(9, 2),
    "larger level 0": lambda: other_boundary(8, 13, np.random.default_rng(0)),
    "stiff": lambda: repair(30, 1e-6, 1e-3),
}


@pytest.mark.parametrize("name", MODELS)
def test_numbers_are_within_their_estimates(name, kernels):
    model = MODELS[name]()
    solution, right = model.solve(), Reference(model, np.longdouble)
    assert solution.G.toarray() == pytest.approx(right.G.astype(float), rel=1e-11, abs=1e-140)
    pi = solution.stationary()
    pairs = [(pi.moment(k, with_error=True), right.moments[k - 1]) for k in (1, 2)]
    pairs += [(pi.tail(n, with_error=True), right.tail(n)) for n in (1, 2, 40)]
    for (value, error), expected in pairs:
        assert abs(value - expected) <= error <= 1e-6 * expected
    levels = [right.level(n).astype(float) for n in range(6)]
    assert pi.level_probabilities(6) == pytest.approx(list(map(sum, levels)), rel=1e-9)
    for n in (0, 1, 5):
        assert pi.level(n) == pytest.approx(levels[n], rel=1e-9, abs=1e-140)


def test_a_plain_model_needs_no_general_attempt(monkeypatch):
    monkeypatch.setattr(route, "Solved", lambda *_: pytest.fail("took the long way"))
    pi = suite.dense_random(10).model.solve().stationary()
    assert pi.tail(5) == pytest.approx(1 - pi.level_probabilities(5).sum(), rel=1e-12)
    assert pi.moment(3) > pi.level(2).sum()


def test_an_error_in_g_shows_in_the_estimates():
    solution = suite.dense_random(10).model.solve()
    right, passage = solution.stationary().moment(1), first_passage_of(solution)
    g = solution.G.toarray() * (1 + 1e-9 * np.random.default_rng(0).standard_normal((10, 10)))
    tree = Tree.from_dense(g, 10, solution.eps)
    spoiled = type(passage)(passage.chain, passage.phases, tree, passage.arithmetic, passage.run)
    pi = qbdh2.Solution(solution.model, passage.chain, spoiled).stationary(1e-3)
    value, error = pi.moment(1, with_error=True)
    assert 1e-11 < abs(value - right) <= error


def test_the_same_bits_after_loading(tmp_path):
    down, local, up = (block.round(3) for block in suite.dense_blocks(9))
    solution = QBD(down=down, local=local, up=up, normalize=True).solve()
    qbdh2.save(tmp_path / "s.npz", solution)
    assert qbdh2.load(tmp_path / "s.npz").stationary().tail(4) == solution.stationary().tail(4)


@pytest.mark.parametrize("shift", [0, 1], ids=["discrete", "continuous"])
@pytest.mark.parametrize(
    ("change", "message"),
    [(np.nan, "must be finite"), (np.inf, "must be finite"), (-1, "negative"), (1e-9, "sums to")],
)
@pytest.mark.parametrize("block", range(3))
def test_no_check_of_the_input_is_dropped(block, change, message, shift):
    blocks = suite.dense_blocks(5)
    blocks[1] -= shift * np.eye(5)
    blocks[block][3, 1] += change
    if change == -1:
        blocks[block][3, 2] -= change
    with pytest.raises(InvalidInputError, match=message):
        QBD(down=blocks[0], local=blocks[1], up=blocks[2])


def test_the_blocks_are_copied_and_the_time_is_obeyed():
    down, local, up = suite.dense_blocks(4)
    model = QBD(down=down.T.copy().T, local=local, up=up)
    expected = local.copy()
    local[:] = 0
    assert np.array_equal(model.local, expected)
    assert np.array_equal(model.down, down)
    assert not model.local.flags.writeable
    with pytest.raises(InvalidInputError, match="should sum to 0"):
        QBD(down=down, local=expected, up=up, time="continuous")


def test_a_solve_loads_only_what_it_needs():
    script = (
        "import sys, scipy.sparse\n"
        "before = set(sys.modules)\n"  # an older scipy.sparse brings its linalg along
        "import qbdh2\n"
        "qbdh2.QBD(down=2, local=-3, up=1).solve().stationary().moment(1)\n"
        "print(*sys.modules.keys() - before)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    unwanted = {f"scipy.{name}" for name in ("io", "optimize", "special", "sparse.linalg")}
    unwanted |= {
        f"qbdh2.{name}"
        for name in ("files", "archive", "plot", "decay", "toeplitz", "answers.duration")
    }
    assert unwanted.isdisjoint(run.stdout.split())
    assert all(hasattr(qbdh2, name) and name in dir(qbdh2) for name in qbdh2.__all__)

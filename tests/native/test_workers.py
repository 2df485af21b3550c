"""A solve takes no more threads than it was given, also for its checks and its measures."""

import pytest
import suite

from qbdh2 import QBD, HMatrix, _gate, gallery
from qbdh2.hmatrix import matrix


def hierarchical_blocks(size):
    model = gallery.jackson(size)
    roles = ("down", "local", "up")
    return QBD(**{role: HMatrix.from_sparse(getattr(model, role)) for role in roles})


@pytest.mark.parametrize(
    "make",
    [
        lambda: suite.dense_random(150).model,
        lambda: suite.shuffled(suite.tandem(600).model),
        lambda: suite.inventory(300).model,
        lambda: hierarchical_blocks(300),
    ],
    ids=["dense", "shuffled", "ring", "hierarchical"],
)
def test_one_worker_is_all_that_a_solve_takes(make, monkeypatch):
    model = make()
    for module in (matrix, _gate):
        monkeypatch.setattr(module, "usable_cores", lambda: pytest.fail("took all the cores"))
    solution = model.solve(workers=1)
    assert solution.converged and solution.residual < 1e-11 and solution.R.shape == solution.U.shape
    for pi in solution.stationary(), model.to_chain(top=20).stationary(workers=1):
        assert pi.moment(2) > pi.tail(3) > 0 and 0 <= pi.decay_rate < 1

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qbdh2 import QBD, HMatrix, InvalidInputError, decay, gallery, plot

Figure = pytest.importorskip("matplotlib.figure").Figure

# Matplotlib 3.8 calls pyparsing by names that have since been deprecated.
pytestmark = pytest.mark.filterwarnings(r"ignore:'\w+' (argument is )?deprecated")

QUEUE = QBD(down=2, local=-3, up=1)


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.add_subplot()
    # Much goes wrong only when a figure is rendered.
    figure.savefig(io.BytesIO(), format="png", dpi=40)


def heights(ax):
    return {line.get_label(): np.asarray(line.get_ydata()) for line in ax.lines}


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_partition_shows_each_rank_in_its_place(ax):
    i, j = np.indices((101, 101))
    matrix = np.random.default_rng(0).random(i.shape) * (i - j <= 3) * (j - i <= 1)
    assert plot.partition(HMatrix.from_dense(matrix, leaf_size=30), ax) is ax
    blocks, leaves = ax.collections
    covered = np.zeros(i.shape, int)
    for path in (*blocks.get_paths(), *leaves.get_paths()):
        (left, top), (right, bottom) = path.get_extents().get_points().astype(int)
        covered[top:bottom, left:right] += 1
    assert (covered == 1).all()
    assert ax.yaxis_inverted()
    assert len(ax.texts) == 6
    for text in ax.texts:
        column, row = text.get_position()
        assert text.get_text() == ("3" if row > column else "1")


def test_partition_of_one_leaf(ax):
    plot.partition(HMatrix.identity(1), ax)
    assert [len(each.get_paths()) for each in ax.collections] == [0, 1]


def test_convergence(ax):
    solution = gallery.jackson(200).solve(engine="hodlr", shift=False)
    assert plot.convergence(solution, ax) is ax
    assert list(heights(ax)["up"]) == [record.up_norm for record in solution.history]
    assert list(heights(ax)["down"]) == [record.down_norm for record in solution.history]
    ranks = [int(label.get_text()) for label in ax.child_axes[0].get_xticklabels()]
    assert ranks == [record.rank for record in solution.history]
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize("steps", [0, 1, 30])
def test_convergence_says_how_the_run_ended(ax, steps):
    plot.convergence(QUEUE.solve(steps=steps), ax)
    assert ("not converged" in ax.get_title()) == (steps < 30)


def test_stationary_is_geometric(ax):
    assert plot.stationary(QUEUE.solve().stationary(), ax) is ax
    masses, tails = heights(ax).values()
    assert tails == pytest.approx(0.5 ** np.arange(28))
    assert masses == pytest.approx(tails / 2)


@pytest.mark.parametrize(("levels", "last"), [(5, 4), (None, 18429)])
def test_stationary_of_a_long_queue(ax, levels, last):
    plot.stationary(QBD(down=1.001, local=-2.001, up=1).solve().stationary(), ax, levels=levels)
    assert ax.lines[0].get_xdata()[[0, -1]].tolist() == [0, last]


def test_a_flat_buffer_is_shown_whole(ax):
    pi = QBD(down=1, local=-2, up=1).to_chain(top=5000).stationary()
    levels, masses = plot.stationary(pi, ax).lines[0].get_data()
    assert (levels[0], levels[-1]) == (0, 5000)
    assert masses == pytest.approx(1 / 5001)


@pytest.mark.parametrize("top", [500, 10**6])
def test_stationary_of_a_full_buffer_shows_its_top(ax, top):
    plot.stationary(QBD(down=1, local=-3, up=2).to_chain(top=top).stationary(), ax)
    levels, masses = ax.lines[0].get_data()
    assert levels[0] == top - 16
    assert masses[:17] == pytest.approx(0.5 ** np.arange(17, 0, -1))
    ax.figure.draw_without_rendering()
    assert f"{top:,}" in [label.get_text() for label in ax.get_xticklabels()]
    assert not ax.xaxis.get_offset_text().get_text()


def test_the_joint_distribution(ax):
    assert plot.joint(gallery.retrial().stationary(), ax, levels=3) is ax
    expected = [[1 / 8, 1 / 8, 3 / 32], [1 / 16, 3 / 32, 3 / 32]]
    assert np.asarray(ax.images[0].get_array()) == pytest.approx(np.array(expected))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0", "1"]


def test_a_duration(ax):
    assert plot.duration(QUEUE.solve().stationary().waiting_time(), ax) is ax
    t, survival = ax.lines[0].get_data()
    assert survival == pytest.approx(0.5 * np.exp(-t), rel=1e-6)
    assert survival[-1] == pytest.approx(5e-4)
    with pytest.raises(InvalidInputError, match="need not end"):
        plot.duration(QBD(down=1, local=-3, up=2).passage_time((1, 0), 0), ax)


def test_decay_with_its_bound(ax):
    model = gallery.random_walk(100, [[0.1, 0.5, 0.1], [0.1, 0.09, 0.1], [0, 0.01, 0]])
    values, bound = decay.singular_values(model, 3), decay.bound(model)
    assert plot.decay(values, ax, bound=bound) is ax
    lines = heights(ax)
    assert (lines.pop("machine precision") == np.finfo(float).eps).all()
    limit = lines.pop("bound")
    assert limit[0] == bound.local(1)
    assert limit[-1] <= np.finfo(float).eps
    assert np.array_equal(np.nan_to_num(list(lines.values())), values)


def test_decay_of_no_values(ax):
    plot.decay(decay.singular_values(QUEUE, 2), ax)
    assert [len(line.get_xdata()) for line in ax.lines[:3]] == [0, 0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.partition(np.eye(3)), "must be an HMatrix"),
        (lambda: plot.partition(HMatrix.identity(3), Figure()), "must be a matplotlib Axes"),
        (lambda: plot.convergence(QUEUE), "result of QBD.solve"),
        (lambda: plot.stationary(QUEUE.solve()), "result of solution.stationary"),
        (lambda: plot.stationary(QUEUE.solve().stationary(), levels=0), "levels"),
        (lambda: plot.decay(QUEUE), "pass decay.singular_values"),
        (lambda: plot.decay([1.0, 0.1]), "a row of nonnegative numbers"),
        (lambda: plot.decay([[1.0]], bound=3), "result of decay.bound"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call()


def test_matplotlib_and_pyplot_load_only_when_needed():
    script = """
import sys
from qbdh2 import QBD, QbdError, plot
solution = QBD(down=2, local=-3, up=1).solve()
print("matplotlib" in sys.modules)

sys.modules["matplotlib"] = None
try:
    plot.convergence(solution)
except ImportError as error:
    print(isinstance(error, QbdError) and "pip install matplotlib" in str(error))
del sys.modules["matplotlib"]

import matplotlib.figure
axes = matplotlib.figure.Figure().subplots(4)
plot.partition(solution.G.identity(100), axes[0])
plot.convergence(solution, axes[1])
plot.stationary(solution.stationary(), axes[2])
plot.decay([[1.0]], axes[3])
print("matplotlib.pyplot" in sys.modules)

matplotlib.use("agg")
print(plot.convergence(solution) is sys.modules["matplotlib.pyplot"].gca())
"""
    assert python("-c", script).split() == ["False", "True", "False", "True"]


@pytest.mark.parametrize(
    ("script", "images"),
    [("figure1", {"figure1"}), ("pictures", {"partition", "convergence", "stationary"})],
)
def test_scripts(script, images, tmp_path):
    python(Path(__file__).parents[1] / "bench" / f"{script}.py", "--quick", "--output", tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == images

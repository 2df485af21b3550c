import doctest
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import poisson

from qbdh2 import QBD, Chain, HMatrix, InvalidInputError, decay, gallery, plot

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


def test_a_duration_in_discrete_time_is_drawn_in_steps(ax):
    plot.duration(QBD(down=0.5, local=0.5, up=0).passage_time((1, 0), 0), ax, until=4, label="a")
    assert ax.lines[0].get_drawstyle() == "steps-post"
    assert heights(ax)["a"] == pytest.approx(0.5 ** np.arange(5))


def test_a_wait_that_is_always_zero(ax):
    plot.duration(QUEUE.to_chain(top=2).stationary().waiting_time(5), ax)
    assert ax.get_title() == "The waiting time is always 0"


@pytest.mark.parametrize("method", ["levels", "states", "transform"])
def test_every_route_is_drawn(method):
    # Two servers that never affect the level's own M/M/1 queue each work 3/4 of the time.
    def moves(n, works):
        yield n + 1, works, 1
        yield n - 1, works, 2 * (n > 0)
        yield n, (1 - works[0], works[1]), 1 if works[0] else 3
        yield n, (works[0], 1 - works[1]), 1 if works[1] else 3

    pi = Chain.from_rules(moves, (0, (1, 1)), repeats_from=1).stationary(method=method)
    axes, geometric = Figure().subplots(4), 0.5 ** np.arange(1, 29)
    assert heights(plot.stationary(pi, axes[0]))["P(level = n)"] == pytest.approx(geometric, 1e-3)
    table = plot.joint(pi, axes[1], counter=1, levels=9).images[0].get_array()
    assert np.asarray(table) == pytest.approx(np.outer([1 / 4, 3 / 4], geometric[:9]), rel=1e-5)
    table = plot.joint(pi, axes[2], counter=sum, levels=9).images[0].get_array()
    assert np.asarray(table) == pytest.approx(np.outer([1, 6, 9], geometric[:9]) / 16, rel=1e-5)
    t, survival = plot.duration(pi.sojourn_time(), axes[3]).lines[0].get_data()
    assert survival == pytest.approx(np.exp(-t), rel=1e-5)


def arrivals_alone():
    """Two Poisson streams. The second comes in pairs, and is counted in the phase."""

    def moves(n, phase):
        yield n + 1, phase, 2.0, "first"
        yield n, ("pairs", phase[1] + 2), 1.0

    return Chain.from_rules(moves, (0, ("pairs", 0)), repeats_from=0)


@pytest.mark.parametrize("start", [0, 10**9])
def test_a_snapshot_is_drawn_where_its_mass_is(ax, start):
    plot.stationary(QBD(down=0, local=-2, up=2).transient((start, 0)).at(1.5), ax)
    levels, masses = ax.lines[0].get_data()
    assert levels[0] == start
    assert masses == pytest.approx(poisson(3).pmf(np.subtract(levels, start)), rel=1e-4)
    assert masses.sum() == pytest.approx(1, abs=1e-8)
    assert ax.get_title().startswith("At time 1.5")


def test_a_counter_of_a_snapshot_keeps_its_gaps(ax):
    plot.joint(arrivals_alone().transient((0, ("pairs", 0))).at(1), ax, counter=1, label="pairs")
    table = np.ma.filled(ax.images[0].get_array(), 0)
    expected = np.outer(poisson(1).pmf(range(4)), poisson(2).pmf(range(5)))
    assert table[:8:2, :5] == pytest.approx(expected, rel=1e-6)
    assert not table[1::2].any()
    assert ax.get_title() == "Level and pairs, at time 1"
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, ax.get_yticks()))


def test_curves_over_time(ax):
    snapshots, t = arrivals_alone().transient((0, ("pairs", 0))).at([2, 0, 1]), np.arange(3)
    assert plot.over_time(snapshots, ax, label="level") is ax
    plot.over_time(snapshots, ax, f=lambda n, phase: n == 0, label="empty")
    plot.over_time(snapshots, ax, f="first", times=[12, 10, 11], label="rate")
    lines = heights(ax)
    assert lines["level"] == pytest.approx(2 * t)
    assert lines["empty"] == pytest.approx(np.exp(-2 * t))
    assert lines["rate"] == pytest.approx(2)
    assert [line.get_xdata()[0] for line in ax.lines] == [0, 0, 10]


@pytest.mark.parametrize("module", [plot.levels, plot.solver, plot.times])
def test_the_examples_in_docstrings(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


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
        (lambda: plot.joint(QUEUE.stationary(), Figure().gca(), counter=1), "has no counter 1"),
        (lambda: plot.joint(QUEUE.stationary(), Figure().gca(), counter=lambda p: [p]), "a name"),
        (lambda: plot.joint(QUEUE.stationary(), counter="second"), "counter"),
        (lambda: plot.over_time(QUEUE.transient((0, 0))), r"at\(times\)"),
        (lambda: plot.over_time(QUEUE.transient((0, 0)).at([1]), times=[1, 2]), "times"),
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
    [
        ("figure1", {"figure1"}),
        ("pictures", {"partition", "convergence", "stationary", "joint", "duration", "over_time"}),
    ],
)
@pytest.mark.long
def test_scripts(script, images, tmp_path):
    python(Path(__file__).parents[1] / "bench" / f"{script}.py", "--quick", "--output", tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == images

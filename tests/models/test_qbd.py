import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from gth import first_passage
from reference import dense

import qbdh2
from qbdh2 import (
    QBD,
    AccuracyWarning,
    Boundary,
    HMatrix,
    InvalidInputError,
    QbdError,
    SingularMatrixError,
    UnstableError,
    errors,
    gallery,
)

BLOCKS = {"down": [[0, 0], [3, 4]], "local": [[-6, 5], [3, -12]], "up": [[1, 0], [2, 0]]}
G = np.array([[3, 4], [3, 4]]) / 7


def read_only(block):
    array = np.array(block, float)
    array.flags.writeable = False
    return array


KINDS = [
    list,
    np.array,
    read_only,
    lambda b: np.array(b).view(np.matrix),
    lambda b: np.array(b, np.float32),
    lambda b: np.repeat(np.array(b, float), 2, axis=1)[:, ::2],
    np.asfortranarray,
    sp.csr_array,
    sp.coo_matrix,
    sp.dok_array,
    sp.dia_array,
    lambda b: HMatrix.from_dense(b, leaf_size=1),
]


@pytest.mark.parametrize("first", range(len(KINDS)))
def test_kinds_of_block_may_be_mixed_and_are_not_changed(first, solve):
    given = {
        name: KINDS[(first + k) % len(KINDS)](b if (first + k) % len(KINDS) == 0 else np.array(b))
        for k, (name, b) in enumerate(BLOCKS.items())
    }
    model = QBD(**given)
    assert np.allclose(solve(model).G, G, rtol=0, atol=1e-14)
    assert (model.time, model.size) == ("continuous", 2)
    for name, block in given.items():
        assert np.array_equal(dense(block), BLOCKS[name])
        assert np.array_equal(dense(getattr(model, name)), BLOCKS[name])


def test_a_model_does_not_follow_later_changes_of_its_input():
    blocks = {name: np.array(block, float) for name, block in BLOCKS.items()}
    model = QBD(**blocks)
    blocks["up"][:] = 100
    assert model.solve().residual < 1e-15


def test_blocks_are_keyword_only():
    with pytest.raises(TypeError):
        QBD(2, -3, 1)


@pytest.mark.parametrize(
    ("blocks", "time", "drift", "recurrence"),
    [
        ((2, -3, 1), "continuous", -1, "positive recurrent"),
        ((0.9, 1 - 0.9 - 0.1, 0.1), "discrete", -0.8, "positive recurrent"),
        ((0.3, 0.4, 0.3), "discrete", 0, "null recurrent"),
        ((0.1 + 0.2, 0.4, 0.3), "discrete", 0, "null recurrent"),
        ((1e-15, -3e-15, 2e-15), "continuous", 1e-15, "transient"),
        ((0.4, 0.2, 0.2), "discrete", -0.2, "substochastic"),
        ((0.2, -0.5, 0.1), "continuous", -0.1, "substochastic"),
    ],
)
def test_time_drift_and_recurrence(blocks, time, drift, recurrence):
    model = QBD(**dict(zip(BLOCKS, blocks, strict=True)))
    assert (model.time, model.recurrence) == (time, recurrence)
    assert model.drift == pytest.approx(drift, rel=1e-14, abs=0)


def dense_drift(down, local, up):
    q = dense(down) + dense(local) + dense(up)
    np.fill_diagonal(q, 0)
    np.fill_diagonal(q, -q.sum(axis=1))
    q[:, 0] = 1
    return np.linalg.solve(q.T, np.eye(len(q))[0]) @ (dense(up) - dense(down)).sum(axis=1)


@pytest.mark.parametrize("pattern", ["band", "shuffled", "arrow", "full", "semiseparable"])
def test_drift_matches_dense_algebra(pattern):
    size, rng = 700, np.random.default_rng(0)
    base = gallery.random_banded(size, 3)
    blocks = [dense(b) for b in (base.down, base.local, base.up)]
    if pattern == "shuffled":
        order = rng.permutation(size)
        blocks = [b[order][:, order] for b in blocks]
    elif pattern == "arrow":
        blocks[1][:, 0] += 0.01
    elif pattern != "band":
        blocks[2] += np.tril(np.outer(rng.random(size), rng.random(size))) / size
    blocks[1] -= np.diag(sum(blocks).sum(axis=1))
    convert = {"full": np.array, "semiseparable": HMatrix.from_dense}.get(pattern, sp.csr_array)
    model = QBD(**dict(zip(BLOCKS, map(convert, blocks), strict=True)))
    assert model.drift == pytest.approx(dense_drift(*blocks), rel=1e-8)


def test_drift_when_phase_probabilities_span_thousands_of_decades():
    # The phase climbs to its top, where it spends 8/9 of the time and the level falls.
    size = 5000
    moves = sp.diags_array([np.ones(size - 1), np.full(size - 1, 9.0)], offsets=[-1, 1])
    down, up = sp.diags_array(np.r_[np.zeros(size - 1), 9.0]), sp.eye_array(size)
    local = moves - sp.diags_array((moves + down + up).sum(axis=1))
    for convert in (sp.csr_array, HMatrix.from_sparse):
        model = QBD(down=convert(down), local=convert(local), up=convert(up))
        assert model.drift == pytest.approx(-7, rel=1e-14)


def test_reducible_phases_answer_what_is_defined(solve):
    alike = QBD(down=np.diag([0.5, 0.6]), local=np.diag([0.2, 0.2]), up=np.diag([0.3, 0.2]))
    assert alike.recurrence == "positive recurrent"
    with pytest.raises(QbdError, match=r"2 closed classes.*-0.4 \(phase 1\)"):
        _ = alike.drift
    with pytest.raises(QbdError, match="not unique"):
        solve(alike).stationary()

    mixed = QBD(
        down=np.diag([2, 1, 1]), local=[[-3, 0, 0], [0, -3, 0], [1, 2, -5]], up=np.diag([1, 2, 1])
    )
    with pytest.raises(QbdError, match="recurrence depends on the starting phase"):
        _ = mixed.recurrence
    solution = solve(mixed)
    assert np.allclose(solution.G.toarray()[:2], [[1, 0, 0], [0, 0.5, 0]], rtol=0, atol=1e-14)
    assert solution.residual < 1e-14
    with pytest.raises(UnstableError, match="drift 1"):
        solution.stationary()


def test_phases_that_are_left_for_good_do_not_count(solve):
    model = QBD(down=np.diag([0, 2]), local=[[-6, 1], [0, -3]], up=np.diag([5, 1]))
    assert (model.drift, model.recurrence) == (pytest.approx(-1), "positive recurrent")
    assert np.allclose(solve(model).stationary().level(1), [0, 0.25], rtol=0, atol=1e-14)


def test_a_fitted_model_is_accepted():
    rates = {name: 100.0 * np.array(block) for name, block in BLOCKS.items()}
    rates["local"] += np.diag([3e-13, -3e-13])
    model = QBD(**rates)
    assert model.recurrence == "positive recurrent"
    assert np.allclose(model.solve().G, G, rtol=0, atol=1e-15)


def test_single_precision_probabilities_are_accepted():
    model = gallery.random_banded(30)
    single = QBD(**{name: getattr(model, name).astype(np.float32) for name in BLOCKS})
    assert single.recurrence == model.recurrence


def test_typed_probabilities_suggest_normalize():
    too_much = {"down": 0.6667, "local": 0.1667, "up": 0.1667}
    with pytest.raises(InvalidInputError, match=r"sums to 1.0001.*normalize=True"):
        QBD(**too_much)
    too_little = {"down": 0.5555, "local": 0.2222, "up": 0.2222}
    with pytest.raises(UnstableError, match=r"substochastic.*normalize=True"):
        QBD(**too_little).solve().stationary()
    for blocks in (too_much, too_little):
        model = QBD(**blocks, boundary=Boundary(local=1.0001 - blocks["up"]), normalize=True)
        assert model.down + model.local + model.up == pytest.approx(1, abs=1e-15)
        assert model.solve().R[0, 0] == pytest.approx(blocks["up"] / blocks["down"], rel=1e-14)


def test_normalize_resets_the_diagonal_of_a_generator():
    model = QBD(
        down=2, local=-3.001, up=1, boundary=Boundary(local=-1.001, down=2.001), normalize=True
    )
    assert model.solve().stationary().moment(1) == pytest.approx(1, rel=1e-12)
    with pytest.raises(InvalidInputError, match="too far off"):
        QBD(down=2, local=0, up=1, normalize=True)
    assert QBD(down=2, local=0, up=1, normalize=True, time="continuous").local == -3
    assert QBD(down=0.3, local=-1e10, up=0.1, normalize=True, time="continuous").local == -0.4


@pytest.mark.parametrize(("first", "others"), [(1, 2), (24, 25), (2.4, 2.5), (699.3, 700)])
def test_rates_that_differ_at_level_one_are_a_model(first, others):
    blocks = {"down": others, "local": -others - 1.5, "up": 1.5}
    blocks["boundary"] = Boundary(local=-1.5, down=first)
    with pytest.raises(InvalidInputError, match="Chain") as caught:
        QBD(**blocks)
    assert "normalize" not in str(caught.value)
    with pytest.warns(AccuracyWarning, match=f"from {first} to {others}.*Chain"):
        QBD(**blocks, time="continuous", normalize=True)


def test_a_boundary_typed_with_few_digits_is_repaired_quietly():
    boundary = Boundary(local=-0.1 * np.eye(2), down=np.full((2, 2), 0.33))
    blocks = {"down": 0.67 * np.eye(2), "local": -0.77 * np.eye(2), "up": 0.1 * np.eye(2)}
    with pytest.raises(InvalidInputError, match="normalize=True"):
        QBD(**blocks, boundary=boundary)
    pi = QBD(**blocks, boundary=boundary, normalize=True).solve().stationary()
    assert pi.moment(1) == pytest.approx(0.1 / 0.57, rel=1e-13)


def test_the_gallery_takes_the_remedy_that_it_advises():
    arrival = np.diag([-0.00122124885671, -2]), [[0.001, 0.000221248856], [0.5, 1.5]]
    with pytest.raises(InvalidInputError, match="normalize=True"):
        gallery.map_map_1(arrival, (-3, 3))
    pi = gallery.map_map_1(arrival, (-3, 3), normalize=True).solve().stationary()
    shares = np.array([0.5, 0.000221248856])
    load = shares @ np.sum(arrival[1], axis=1) / shares.sum() / 3
    assert pi.tail(1) == pytest.approx(load, rel=1e-12)
    assert gallery.random_walk(3, np.full((3, 3), 0.1112), normalize=True).drift == 0


def test_every_error_is_exported_and_keeps_its_facts_when_pickled():
    kinds = {name for name, kind in vars(errors).items() if name.endswith(("Error", "Warning"))}
    assert kinds - {"LinAlgError"} <= set(qbdh2.__all__)
    with pytest.raises(InvalidInputError) as caught:
        QBD(down=0.6667, local=0.1667, up=0.1667)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.place) == (str(caught.value), (0,))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"up": [[1, 0, 0]] * 3}, "up is 3 x 3"),
        ({"down": [[1, 0]]}, r"down must be a square.*\(1, 2\)"),
        ({"local": [[-6, np.nan], [3, -12]]}, r"local\[0, 1\] is nan"),
        ({"up": sp.csr_array([[1, 0], [np.inf, 0]])}, r"up\[1, 0\] is inf"),
        ({"down": np.array(BLOCKS["down"], complex)}, "down is complex"),
        ({"down": [[0, 0], [8, -1]]}, r"down\[1, 1\] is -1"),
        ({"down": sp.csr_array([[0, 0], [-1, 8]])}, r"down\[1, 0\] is -1"),
        ({"local": HMatrix.from_dense([[-6, 5], [-1, -8]], leaf_size=1)}, r"local\[1, 0\] is -1"),
        ({"up": [[1, 0], [2, 1]]}, r"row 1 of down \+ local \+ up sums to 1, but should sum to 0"),
        ({"up": [[1e308, 1e308], [2, 0]]}, "row 0 .* overflows"),
        ({"time": "discrete"}, r"local\[0, 0\] is -6"),
        ({"time": "ctmc"}, "time must be one of"),
        ({"normalize": "yes"}, "normalize"),
        ({"tolerance": 0.1}, "tolerance must lie"),
        ({"boundary": [[-6, 5], [6, -8]]}, "must be a Boundary"),
        ({"boundary": Boundary(local=BLOCKS["local"])}, "row 1 of boundary.local"),
        ({"boundary": Boundary(local=-1)}, r"give boundary.up, of shape \(1, 2\)"),
        ({"boundary": Boundary(local=-1, up=[[1, 0]], down=[[0, 7]])}, r"shape \(2, 1\)"),
        ({"boundary": Boundary(local=-1, up=[[1, 0]], down=[[0], [6]])}, "row 1 of boundary.down"),
        ({"boundary": Boundary(local=-1, up=[[2, -1]], down=[[0], [7]])}, r"boundary.up\[0, 1\]"),
    ],
)
def test_bad_models_name_the_block_and_the_place(change, message):
    with pytest.raises(InvalidInputError, match=message):
        QBD(**(BLOCKS | change))


def test_a_negative_probability_is_named_as_one():
    with pytest.raises(InvalidInputError, match=r"local\[0, 0\] is -0.1, but probabilities"):
        QBD(down=0.6, local=-0.1, up=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"eps": 0},
        {"eps": 1},
        {"eps": "1e-8"},
        {"steps": -1},
        {"steps": 2.5},
        {"max_steps": 0},
        {"shift": "yes"},
        {"engine": "gpu"},
        {"leaf_size": 0},
        {"workers": 0},
        {"workers": True},
        {"progress": "no"},
    ],
)
def test_senseless_options(options):
    with pytest.raises(InvalidInputError, match=next(iter(options))):
        QBD(**BLOCKS).solve(**options)


@pytest.mark.parametrize("shift", ["auto", True, False])
@pytest.mark.parametrize("trapped", [[[0, 0], [0, 0]], [[-0.3, 0.3], [0.7, -0.7]]])
def test_phases_that_never_change_level_are_singular(trapped, shift, solve):
    local = np.block([[np.array([[-4, 1, 0]])], [np.zeros((2, 1)), np.array(trapped)]])
    model = QBD(down=np.diag([2, 0, 0]), local=local, up=np.diag([1, 0, 0]))
    with pytest.raises(SingularMatrixError, match="level never changes"):
        solve(model, shift=shift)


def test_gallery_blocks():
    model = gallery.jackson(3, arrival=(1, 2), service=(10, 20), routing=(0.25, 0.5))
    assert dense(model.down).tolist() == [[7.5, 2.5, 0], [0, 7.5, 2.5], [0, 0, 10]]
    assert dense(model.up).tolist() == [[1, 0, 0], [10, 1, 0], [0, 10, 1]]
    assert dense(model.local).tolist() == [[-13, 2, 0], [10, -33, 2], [0, 10, -31]]

    walk = gallery.random_walk(3, np.arange(9).reshape(3, 3) / 36)
    assert np.allclose(36 * dense(walk.up), [[13, 8, 0], [6, 7, 8], [0, 6, 15]])

    banded = gallery.random_banded(9, bandwidth=2, seed=3)
    assert np.array_equal(dense(banded.up) > 0, abs(np.subtract.outer(*[range(9)] * 2)) <= 2)
    assert np.array_equal(dense(banded.up), dense(gallery.random_banded(9, 2, 3).up))
    assert np.allclose(banded.solve().G, first_passage(banded), rtol=0, atol=1e-14)


def test_map_map_1_has_the_mean_of_pollaczek_and_khinchine(solve):
    stages, load = 5, 0.8
    s0 = stages * (np.eye(stages, k=1) - np.eye(stages))
    model = gallery.map_map_1((-load, load), (s0, stages * np.eye(stages, k=1 - stages)))
    mean = load + load**2 * (1 + 1 / stages) / (2 * (1 - load))
    assert solve(model).stationary().moment(1) == pytest.approx(mean, rel=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gallery.random_banded(0),
        lambda: gallery.random_banded(5, bandwidth=-1),
        lambda: gallery.jackson(5, routing=(1.5, 0)),
        lambda: gallery.jackson(5, arrival=(-1, 1)),
        lambda: gallery.random_walk(5, np.ones((2, 3))),
        lambda: gallery.random_walk(5, np.ones((3, 3))),
        lambda: gallery.map_map_1((-1, 1), ([[-1, 1], [0, -1]], 1)),
    ],
)
def test_bad_gallery_arguments(make):
    with pytest.raises(InvalidInputError):
        make()

"""save, load and pickling."""

import io
import math
import os
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import dense, finite_chain_levels, jackson_loads
from scipy.sparse import csr_array

from qbdh2 import (
    QBD,
    AccuracyWarning,
    Boundary,
    Chain,
    ConvergenceError,
    HMatrix,
    InvalidInputError,
    Level,
    QbdError,
    Solution,
    TooLargeError,
    _machine,
    gallery,
)
from qbdh2.archive.container import load, save

DATA = Path(__file__).parent / "data"
VERSION_1 = ["v1_matrix.npz", "v1_model.npz", "v1_solution.npz"]
VERSION_2 = ["v2_levels.npz", "v2_rules.npz"]
ROLES = ("down", "local", "up")


def random_blocks(size=9, seed=0):
    blocks = np.random.default_rng(seed).random((3, size, size)) * [[[2]], [[1]], [[1]]]
    return dict(zip(ROLES, blocks / blocks.sum(axis=(0, 2))[:, None], strict=True))


def converted(convert, **options):
    return QBD(**{role: convert(block) for role, block in random_blocks().items()}, **options)


def mixed_model():
    """Every kind of block, and a level 0 of one phase."""
    shift = np.eye(5, k=1) + np.eye(5, k=-4)
    return QBD(
        down=csr_array(3 * shift),
        local=HMatrix.from_dense(shift.T - 5 * np.eye(5), leaf_size=2),
        up=np.eye(5),
        boundary=Boundary(local=-1, up=csr_array(np.eye(1, 5)), down=np.full((5, 1), 3)),
    )


def single_boundary():
    blocks = random_blocks()
    local = (blocks["local"] + blocks["down"]).astype(np.float32)
    return QBD(**blocks, boundary=Boundary(local=local))


def normalized_boundary():
    blocks = {role: block.round(3) for role, block in random_blocks().items()}
    boundary = Boundary(local=(blocks["local"] + blocks["down"]).round(2), down=blocks["down"])
    return QBD(**blocks, boundary=boundary, normalize=True)


MODELS = {
    "scalar": lambda: QBD(down=2, local=-3, up=1),
    "dense": lambda: converted(np.asarray),
    "sparse": lambda: gallery.jackson(30),
    "mixed": mixed_model,
    "single": lambda: converted(np.float32),
    "single sparse": lambda: converted(lambda block: csr_array(np.float32(block))),
    "single boundary": single_boundary,
    "truncated": lambda: converted(lambda block: HMatrix.from_dense(block, eps=1e-5, leaf_size=2)),
    "normalized": lambda: converted(lambda block: csr_array(block.round(3)), normalize=True),
    "normalized single": lambda: converted(np.float32, normalize=True),
    "normalized boundary": normalized_boundary,
    "substochastic": lambda: converted(lambda block: 0.9 * block),
    "declared time": lambda: QBD(down=0, local=0, up=0, time="continuous"),
}


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, Solution):
        assert_same(found.model, expected.model)
        assert_same(found.G, expected.G)
        for name in ("history", "converged", "error_estimate", "residual", "engine", "shifted"):
            assert getattr(found, name) == getattr(expected, name)
    elif isinstance(expected, QBD | Boundary):
        for role in ROLES:
            assert_same(getattr(found, role), getattr(expected, role))
        assert found._tolerance == expected._tolerance
        if isinstance(expected, QBD):
            assert found.time == expected.time
            assert_same(found.boundary, expected.boundary)
            chains = found._levels.chain, expected._levels.chain
            for found_part, expected_part in zip(*chains, strict=True):
                assert_same(found_part, expected_part)
    elif expected is not None:
        assert_array_equal(dense(found), dense(expected), strict=True)
        for name in ("eps", "leaf_size", "rank") if isinstance(expected, HMatrix) else ():
            assert getattr(found, name) == getattr(expected, name)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.npz"


@pytest.fixture(params=["file", "pickle"])
def round_trip(request, path):
    def through_file(obj):
        save(path, obj)
        return load(path)

    return through_file if request.param == "file" else lambda obj: pickle.loads(pickle.dumps(obj))


def arrays_of(name):
    with np.load(DATA / name) as file:
        return dict(file)


@pytest.mark.parametrize(("size", "leaf_size"), [(1, 1), (2, 1), (33, 4), (33, 64)])
@pytest.mark.parametrize("scale", [0, 1e-90, 1, 1e90])
def test_matrix(round_trip, size, leaf_size, scale):
    entries = scale / (1 + np.add.outer(np.arange(size), 2 * np.arange(size)))
    matrix = HMatrix.from_dense(entries, eps=1e-9, leaf_size=leaf_size)
    loaded = round_trip(matrix)
    assert_same(loaded, matrix)
    assert_same(loaded @ loaded, matrix @ matrix)


@pytest.mark.parametrize("name", MODELS)
def test_model(round_trip, name):
    model = MODELS[name]()
    loaded = round_trip(model)
    assert vars(loaded).keys() == vars(model).keys()
    assert_same(loaded, model)
    if name != "declared time":
        assert_same(loaded.solve(leaf_size=4).G, model.solve(leaf_size=4).G)


@pytest.mark.parametrize("name", ["scalar", "sparse", "mixed", "single", "normalized boundary"])
@pytest.mark.parametrize("options", [{}, {"leaf_size": 4, "eps": 1e-8}, {"shift": True}])
def test_solution(round_trip, name, options):
    solution = MODELS[name]().solve(**options)
    loaded = round_trip(solution)
    assert_same(loaded, solution)
    assert_same(loaded.R, solution.R)
    assert_same(loaded.U, solution.U)
    assert_array_equal(loaded.stationary().level(3), solution.stationary().level(3))


LABELS = [None, ("busy", (1, 2.5)), b"\xff", frozenset({1, "é"}), True, math.inf, -(2**70), ""]


def labelled(n, phase):
    following = LABELS[LABELS.index(phase) - 1]
    return [(n + 2, following, 0.1), (max(n - 1, 0), phase, 0.5)]


CHAINS = {
    "buffer": lambda: mixed_model().to_chain(top=10**9),
    "single": lambda: converted(np.float32).to_chain(top=4),
    "sparse": lambda: gallery.jackson(80).to_chain(),
    "jumps": lambda: Chain([Level(None, -1, jumps={2: 1}), Level(3, -4, 1, repeat=math.inf)]),
    "labels": lambda: Chain.from_rules(labelled, (0, None), "discrete", repeats_from=1),
    "even levels": lambda: Chain.from_rules(
        lambda n, k: [(n + 2, k, 1), (max(n - 2, 0), k, 3)], (0, np.int64(3)), repeats_from=2
    ),
    "servers": gallery.breakdowns,
}


@pytest.mark.parametrize("name", CHAINS)
def test_chain(round_trip, name):
    chain = CHAINS[name]()
    loaded = round_trip(chain)
    assert (type(loaded), loaded.time, loaded.top) == (Chain, chain.time, chain.top)
    found, expected = loaded.stationary(), chain.stationary()
    assert (found.moment(2), found.loss) == (expected.moment(2), expected.loss)
    assert (found.phases(), found.phases(3)) == (expected.phases(), expected.phases(3))
    assert_array_equal(found.level(4), expected.level(4))


def test_version_2_opens():
    buffer, rules = (load(DATA / name).stationary() for name in VERSION_2)
    assert buffer.loss == pytest.approx(buffer.level(6).sum(), rel=1e-13)
    assert buffer.level_probabilities(7) == pytest.approx(3.0 ** -np.arange(7) * 729 / 1093)
    assert set(rules.phases()) == set(LABELS)
    assert [rules.throughput, rules.moment(1)] == pytest.approx([0.2, 1], rel=1e-13)


def test_only_chains_need_version_2(path):
    for obj, version in ((MODELS["scalar"](), 1), (CHAINS["jumps"](), 2)):
        save(path, obj)
        with np.load(path) as file:
            assert file["qbdh2_format"] == version


def test_a_label_that_cannot_be_saved_is_named(path):
    with pytest.raises(InvalidInputError, match=r"holds range\(0, 2\).*pickle"):
        save(path, Chain.from_rules(lambda n, k: [(1 - n, k, 1)], (0, range(2))))
    assert not path.exists()


@pytest.mark.parametrize("steps", [0, 2])
def test_unfinished_solution_stays_unconverged(round_trip, steps):
    solution = gallery.jackson(30).solve(steps=steps)
    loaded = round_trip(solution)
    assert_same(loaded, solution)
    assert not loaded.converged
    with pytest.warns(AccuracyWarning, match="not converged"):
        loaded.stationary()


def test_best_iterate(round_trip):
    with pytest.raises(ConvergenceError) as failure:
        gallery.jackson(30).solve(max_steps=2)
    assert_same(round_trip(failure.value.solution), failure.value.solution)


# The files in data/ are never written again: every release must open them as they are.
def test_version_1_matrix():
    matrix = load(DATA / "v1_matrix.npz")
    index = np.arange(1, 12)
    expected = np.minimum.outer(index, index) + np.triu(np.outer(index, index), 1)
    assert_allclose(matrix.toarray(), expected, rtol=1e-14)
    assert (matrix.eps, matrix.leaf_size) == (1e-12, 3)


def test_version_1_model():
    model = load(DATA / "v1_model.npz")
    assert [type(getattr(model, role)) for role in ROLES] == [csr_array, HMatrix, np.ndarray]
    assert (model.time, model.boundary.size) == ("continuous", 1)
    # Whatever the phase, the level is an M/M/1 queue of load 1/3.
    pi = model.solve().stationary()
    assert_allclose(pi.level_probabilities(4), 2 / 3 / 3.0 ** np.arange(4), rtol=1e-12)
    assert_allclose(pi.level(2), finite_chain_levels(mixed_model(), 40)[2], atol=1e-14)


def test_version_1_solution():
    solution = load(DATA / "v1_solution.npz")
    first, second = jackson_loads(1, 0.5, 10, 12, 0.5, 0.25)
    expected = (1 - first) * first**2 * (1 - second) * second ** np.arange(16)
    assert_allclose(solution.stationary().level(2), expected, atol=1e-14)
    assert_allclose(expected @ solution.R, first * expected, atol=1e-14)
    assert_allclose(solution.G @ np.ones(16), 1, rtol=1e-13)
    assert solution.converged
    assert (solution.engine, solution.eps) == ("hodlr", 1e-14)
    assert [record.step for record in solution.history] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("name", VERSION_1)
def test_the_writer_keeps_to_version_1(path, name):
    save(path, load(DATA / name))
    expected = arrays_of(name)
    with np.load(path) as written:
        assert set(written) == set(expected)
        for key, array in expected.items():
            assert_array_equal(written[key], array, strict=True)


@pytest.mark.parametrize("name", VERSION_1)
def test_compressed_big_endian_and_column_major(path, name):
    arrays = arrays_of(name).items()
    np.savez_compressed(path, **{k: a.astype(a.dtype.newbyteorder(">"), "F") for k, a in arrays})
    assert_same(load(path), load(DATA / name))


def test_exact_path_links_and_modes(tmp_path):
    target, link = tmp_path / "no suffix", tmp_path / "link"
    save(str(target), HMatrix.identity(2))
    target.chmod(0o640)
    link.symlink_to(target)
    save(link, HMatrix.identity(3))
    assert sorted(tmp_path.iterdir()) == [link, target]
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o640
    assert load(target).shape == (3, 3)


@pytest.mark.parametrize(
    ("raised", "seen"),
    [(OSError(28, "No space left"), InvalidInputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_save_keeps_the_old_file(path, monkeypatch, raised, seen):
    def fail(descriptor):
        raise raised

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(seen):
        save(path, HMatrix.identity(2))
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_bad_arguments(path):
    matrix = HMatrix.identity(2)
    os.mkfifo(pipe := path.with_name("pipe"))
    for arguments, message in [
        ((matrix, path), "first argument must be the path"),
        ((path, np.eye(2)), "not a ndarray"),
        ((path / "inside", matrix), "there is no folder"),
        ((path.parent, matrix), "is a folder"),
        ((pipe, matrix), "pipe"),
        (("", matrix), "not the name of a file"),
    ]:
        with pytest.raises(InvalidInputError, match=message):
            save(*arguments)
    assert list(path.parent.iterdir()) == [pipe]
    for source, message in [(path, "cannot be opened"), (pipe, "pipe"), (3, "must be the path")]:
        with pytest.raises(InvalidInputError, match=message):
            load(source)


def test_a_model_that_would_not_load_is_not_saved(path):
    model = MODELS["single"]()
    model._tolerance = 1e-12
    with pytest.raises(InvalidInputError, match="would not load again"):
        save(path, model)
    assert not path.exists()


def test_foreign_files(path):
    np.savez(path, down=np.eye(2))
    for content in (path.read_bytes(), pickle.dumps(HMatrix.identity(2)), b"1 2\n3 4\n"):
        path.write_bytes(content)
        with pytest.raises(InvalidInputError, match=r"not written by qbdh2\.save"):
            load(path)


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("qbdh2_format", lambda a: a + 3, "version 4.*install a newer qbdh2"),
        ("qbdh2_format", lambda a: a - 1, "format version is 0"),
        ("history", None, "history is missing"),
        ("extra", lambda a: 1, "does not belong"),
        ("time", lambda a: np.array([{}]), "pickled"),
        ("time", lambda a: "discrete", "negative"),
        ("tolerance", lambda a: 0.5, "tolerance is 0.5"),
        ("down.indices", lambda a: a + 1, "outside the matrix"),
        ("down.indptr", lambda a: a[::-1], "pointers"),
        ("down.shape", lambda a: a * [1, 2], "square"),
        ("up.values", lambda a: 2 * a, "row 0 of down"),
        ("boundary.local.values", lambda a: 2 * a, "row 0 of boundary.local"),
        ("G.table", lambda a: a + 1, "does not fit its place"),
        ("G.table", lambda a: a.astype(np.int32), "must be int64"),
        ("G.size", lambda a: 2**62, "do not fit"),
        ("G.eps", lambda a: 0.0, "eps must be"),
        ("G.values", lambda a: a[1:], "the partition needs"),
        ("G.values", lambda a: a * np.nan, "NaN"),
        ("G.values", lambda a: a * 1.000001, "does not solve its model"),
        ("error_estimate", lambda a: 0.1, "claims convergence"),
        ("error_estimate", lambda a: np.nan, "error_estimate is nan"),
        ("history", lambda a: a * np.nan, "history must have"),
    ],
)
def test_wrong_arrays(path, key, change, message):
    arrays = arrays_of("v1_solution.npz")
    old = arrays.pop(key, None)
    np.savez(path, **arrays, **({key: change(old)} if change else {}))
    with pytest.raises(InvalidInputError, match=message) as failure:
        load(path)
    assert str(path) in str(failure.value)


def test_sizes_are_checked_before_allocating(path, monkeypatch):
    header = io.BytesIO()
    fields = {"descr": "<i8", "fortran_order": False, "shape": (2**50,)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("qbdh2_format.npy", header.getvalue())
    with pytest.raises(InvalidInputError, match="bytes, but there are 0"):
        load(path)
    np.savez_compressed(path, qbdh2_format=1, padding=np.zeros(10**6))
    monkeypatch.setattr(_machine, "memory_bytes", lambda: 10**6)
    with pytest.raises(TooLargeError):
        load(path)


def test_one_wrong_bit_deep_in_an_array(path):
    save(path, HMatrix.identity(3000))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(InvalidInputError, match="CRC"):
        load(path)


FUZZ = settings(
    max_examples=250,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@FUZZ
@given(name=st.sampled_from(VERSION_1), random=st.randoms(use_true_random=True))
def test_damaged_bytes_give_an_error_or_the_same_object(path, name, random):
    content = bytearray((DATA / name).read_bytes())
    for _ in range(random.randint(1, 2)):
        start = random.randrange(len(content) + 1)
        removed, added = random.choice([(1, 1), (1, 1), (4, 4), (0, 3), (3, 0), (len(content), 0)])
        content[start : start + removed] = random.randbytes(added)
    path.write_bytes(content)
    try:
        loaded = load(path)
    except InvalidInputError as error:
        assert str(path) in str(error)
    else:
        assert_same(loaded, load(DATA / name))


ODD_VALUES = {
    "i": [0, 1, 2, 3, 7, -1, 2**31, 2**61, 2**63 - 1, -(2**63)],
    "f": [0, -1, 0.5, 1e-5, 1e-17, 5e-324, 1e-300, 1e150, 1e308, -1e308, np.inf, np.nan],
    "b": [False, True],
}
WORDS = ["none", "dense", "sparse", "hierarchical", "matrix", "model", "discrete", "early", ""]


def mutated(array, random):
    if array.dtype.kind == "U":
        return np.array(random.choice(WORDS))
    if array.size and random.random() < 0.8:
        array = array.copy()
        array.flat[random.randrange(array.size)] = random.choice(ODD_VALUES[array.dtype.kind])
        return array
    flat = array.ravel()
    return random.choice([array.T, flat[:-1], flat[::-1], np.tile(array, 2), array != 0])


def use(obj):
    if isinstance(obj, HMatrix):
        assert (obj @ obj.T + obj).toarray().shape == obj.inv().shape == obj.shape
        return
    if isinstance(obj, Chain):
        pi = obj.stationary()
        assert len(pi.level(2)) == len(pi.phases(2))
        assert pi.moment(1) >= 0 <= (pi.loss or 0)
        return
    solution = obj.solve() if isinstance(obj, QBD) else obj
    assert solution.R.shape == solution.U.shape == solution.G.shape
    assert solution.stationary().level(2).shape == (solution.model.size,)


@settings(FUZZ, max_examples=400)
@given(
    name=st.sampled_from([*VERSION_1, *VERSION_2, "v3_named.npz"]),
    random=st.randoms(use_true_random=True),
)
def test_altered_arrays_give_an_error_or_a_usable_object(path, name, random):
    arrays = arrays_of(name)
    for key in random.sample(sorted(arrays), random.randint(1, 2)):
        arrays[key] = mutated(arrays[key], random)
    np.savez(path, **arrays)
    try:
        loaded = load(path)
    except InvalidInputError as error:
        # With a cause, it would be an accident that only the last resort has caught.
        assert error.__cause__ is None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        try:
            use(loaded)
        except QbdError as error:
            assert str(error)

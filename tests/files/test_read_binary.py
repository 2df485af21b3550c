"""MAT-files, NumPy's files, and the naming of blocks within them."""

import contextlib
import io
import pickle
import sys
import zipfile

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from qbdh2.errors import InvalidInputError
from qbdh2.files import matlab73
from qbdh2.files.read import read_block, read_model

A = np.array([[0.5, 0.0, 0.25, 0.0], [0.0, -1.5, 0.0, 2.0]])
VERSIONS = [{"format": "4"}, {}, {"do_compression": True}]


@pytest.fixture
def mat(tmp_path):
    return tmp_path / "m.mat"


def assert_sparse(block, expected):
    assert isinstance(block, sparse.csr_array)
    assert block.toarray().tolist() == expected.tolist()


@pytest.mark.parametrize("options", VERSIONS)
def test_mat(mat, options):
    zero = sparse.csc_array((2, 3))
    savemat(mat, {"d": A, "s": sparse.csc_array(A), "f": np.float32(2), "z": zero}, **options)
    assert read_block(f"{mat}:d").tolist() == A.tolist()
    assert_sparse(read_block(f"{mat}:S"), A)
    assert_sparse(read_block(f"{mat}:z"), np.zeros((2, 3)))
    single = read_block(f"{mat}:f")
    assert single.dtype == np.float32 and single.tolist() == [[2]]
    with pytest.raises(InvalidInputError, match=r"several variables \(d, s, f, z\)"):
        read_block(str(mat))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (A * 1j, "complex"),
        ("abc", "text"),
        ({"a": 1}, "struct"),
        (np.array([1, "a"], object), "cell"),
        (np.ones((2, 2, 2)), "3 dimensions"),
        (np.ones((0, 0)), "empty"),
        (np.array([[1, np.nan]]), "row 1, column 2: the entry is nan"),
        (sparse.csc_array([[0, 0], [np.inf, 0]]), "row 2, column 1: the entry is inf"),
    ],
)
def test_mat_refusals(mat, value, message):
    savemat(mat, {"x": value, "good": 3})
    assert read_block(f"{mat}:good").tolist() == [[3]]
    with pytest.raises(InvalidInputError, match=rf"m\.mat:x.*{message}"):
        read_block(f"{mat}:x")


@pytest.mark.parametrize("options", VERSIONS)
@pytest.mark.parametrize("value", [A, sparse.csc_array(A)])
def test_no_damaged_byte_crashes(mat, options, value):
    savemat(mat, {"x": value}, **options)
    good = mat.read_bytes()
    for k in range(0 if "format" in options else 124, len(good)):
        for byte in b"\0", b"\xc8":
            mat.write_bytes(good[:k] + byte + good[k + 1 :])
            with contextlib.suppress(InvalidInputError):
                assert read_block(str(mat)).ndim == 2
        mat.write_bytes(good[:k])
        with pytest.raises(InvalidInputError):
            read_block(str(mat))


@pytest.mark.parametrize("options", VERSIONS[:2])
def test_a_file_copied_as_text(mat, options):
    savemat(mat, {"x": np.frombuffer(b"\r\n\0\0\0\0\xf0?" * 4), "y": 1}, **options)
    mat.write_bytes(mat.read_bytes().replace(b"\r\n", b"\n"))
    with pytest.raises(InvalidInputError, match=r"damaged.*copied as text"):
        read_block(f"{mat}:x")


def cell(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = rows[i][j]
    return array


@pytest.fixture
def nested(mat):
    model = {"down": A, "local": sparse.csc_array(2 * A), "up": np.float32(3), "note": "text"}
    runs = np.array([[(1.0,), (A,)]], [("rate", object)])
    content = {"model": model, "c": cell([1, 2], [3, {"inner": cell([4, model])}]), "runs": runs}
    savemat(mat, content, do_compression=True)
    return mat


def test_structs_and_cells(nested):
    for name in "model.down", "Model.Down", "model(1).down", "runs(2).rate", "c{4}.inner{2}.down":
        assert read_block(f"{nested}:{name}").tolist() == A.tolist()
    assert_sparse(read_block(f"{nested}:model.local"), 2 * A)
    assert read_block(f"{nested}:model.up").dtype == np.float32
    assert [read_block(f"{nested}:c{{{k}}}").item() for k in ("2", "3", "1, 2")] == [3, 2, 2]
    assert read_model(f"{nested}:c{{2,2}}.inner{{2}}")["up"].item() == 3


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("model", r"choose a field, as in \S+:model\.down"),
        ("model.none", "no field 'none'; it holds down, local"),
        ("model.note", r"model\.note: holds text"),
        ("model{1}", "is one struct"),
        ("model.down(1)", "is a matrix"),
        ("c{0}", "count from 1"),
        ("c{3,1}", "as it is 2 x 2"),
        ("c{1", "cannot be followed"),
        ("runs.rate", r"1 x 2 struct array; choose an element, as in \S+:runs\(1\)"),
    ],
)
def test_wrong_ways_into_structs_and_cells(nested, name, message):
    with pytest.raises(InvalidInputError, match=rf"m\.mat:.*{message}"):
        read_block(f"{nested}:{name}")


def test_a_file_of_one_struct_is_a_model(mat):
    savemat(mat, {"queue": {"B": 1, "L": 2, "F": 3}})
    assert [block.item() for block in read_model(str(mat)).values()] == [1, 2, 3]


def test_no_damaged_byte_of_a_struct_crashes(mat):
    savemat(mat, {"s": {"a": cell([2.0])}})
    good = mat.read_bytes()
    for k in range(128, len(good)):
        mat.write_bytes(good[:k] + b"\xc8" + good[k + 1 :])
        with contextlib.suppress(InvalidInputError):
            assert read_block(f"{mat}:s.a{{1}}").shape == (1, 1)


@pytest.fixture
def mat73(mat):
    h5py = pytest.importorskip("h5py")
    with h5py.File(mat, "w", userblock_size=512) as file:
        file["d"] = A.T.astype(np.float32)
        file["c"] = np.zeros((1, 1), [("real", "f8"), ("imag", "f8")])
        file.create_dataset("huge", (10**7, 10**7), "f8", chunks=(8, 8))
        group, matrix = file.create_group("s"), sparse.csc_array(A)
        group.attrs["MATLAB_sparse"] = np.uint64(2)
        group["data"] = matrix.data
        group["ir"], group["jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
        for name in file:
            file[name].attrs["MATLAB_class"] = np.bytes_("single" if name == "d" else "double")
        kept = file.create_group("#refs#")
        runs, model = kept.create_group("runs"), kept.create_group("model")
        model["up"] = file["d"]
        runs["model"] = np.array([[file["s"].ref], [model.ref]], h5py.ref_dtype)
        file["cells"] = np.array([[file["s"].ref] * 2, [runs.ref, model.ref]], h5py.ref_dtype)
        for node, kind in (runs, "struct"), (model, "struct"), (file["cells"], "cell"):
            node.attrs["MATLAB_class"] = np.bytes_(kind)
    with mat.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return mat


def test_mat73(mat73):
    dense = read_block(f"{mat73}:d")
    assert dense.dtype == np.float32 and dense.tolist() == A.tolist()
    assert_sparse(read_block(f"{mat73}:s"), A)
    for name, message in ("c", "complex"), ("huge", "above the limit"):
        with pytest.raises(InvalidInputError, match=message):
            read_block(f"{mat73}:{name}")


def test_mat73_structs_and_cells(mat73):
    assert read_block(f"{mat73}:cells{{1,2}}(2).model.up").tolist() == A.tolist()


def test_mat73_tells_of_unused_blocks(mat73):
    with pytest.importorskip("h5py").File(mat73, "r+") as file:
        for name in "B", "L", "F", "B0":
            file[name] = np.eye(3)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.warns(UserWarning, match="did not use B0, although"):
        read_model(str(mat73))


def test_mat73_without_h5py(mat73, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InvalidInputError, match=r"qbdh2\[mat73\]"):
        read_block(f"{mat73}:d")


def test_mat73_survives_a_crash(mat73, monkeypatch, tmp_path):
    (tmp_path / "crash.py").write_text("import os; os._exit(139)")
    monkeypatch.setattr(matlab73, "_WORKER", tmp_path / "crash.py")
    with pytest.raises(InvalidInputError, match="HDF5 crashed"):
        read_block(f"{mat73}:d")


@pytest.mark.parametrize(("stored", "dtype"), [(">f4", "f4"), ("i2", "f8"), ("f8", "f8")])
def test_npy(tmp_path, stored, dtype):
    np.save(tmp_path / "a.npy", np.asfortranarray(4 * A, stored))
    block = read_block(str(tmp_path / "a.npy"))
    assert block.dtype == dtype and block.tolist() == (4 * A).tolist()


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_save_npz(tmp_path, layout):
    matrix = sparse.csr_array(A)
    matrix = matrix.tobsr((2, 2)) if layout == "bsr" else matrix.asformat(layout)
    sparse.save_npz(tmp_path / "a.npz", matrix)
    assert_sparse(read_block(str(tmp_path / "a.npz")), A)


@pytest.mark.parametrize(
    "change", [{"indices": [0, 2**32]}, {"indices": [0, -1]}, {"indptr": [0, 2, 1]}, {"data": [1]}]
)
def test_bad_sparse_indices(tmp_path, change):
    parts = {"shape": [2, 2], "data": [1, 1], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(tmp_path / "a.npz", format=b"csr", **parts | change)
    with pytest.raises(InvalidInputError, match=r"damaged.*sparse"):
        read_block(str(tmp_path / "a.npz"))


def test_unsupported_and_damaged(tmp_path):
    sheet, objects, huge = io.BytesIO(), io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(sheet, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    np.save(objects, np.array([{}]))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(huge, header)
    for content, message in [
        (sheet.getvalue(), "save the sheet as CSV"),
        (sheet.getvalue()[:40], "damaged"),
        (objects.getvalue(), "pickled"),
        (pickle.dumps(A), "pickle"),
        (huge.getvalue(), "needs 8000000000000 bytes"),
    ]:
        (tmp_path / "a").write_bytes(content)
        with pytest.raises(InvalidInputError, match=message):
            read_block(str(tmp_path / "a"))
    for path, message in (tmp_path, "folder"), (tmp_path / "none", "cannot be opened"):
        with pytest.raises(InvalidInputError, match=message):
            read_block(str(path))


@pytest.mark.skipif(sys.platform == "win32", reason="no colons in names")
def test_colons_in_paths(tmp_path):
    np.savez(tmp_path / "12:30.npz", x=2)
    for suffix in "", ":x":
        assert read_block(f"{tmp_path}/12:30.npz{suffix}").tolist() == [[2]]


@pytest.mark.parametrize(
    "names", ["down local up boundary_local", "AM1 a0 A1 Boundary_Local", "B L F L0"]
)
def test_model(mat, names):
    savemat(mat, {name: k for k, name in enumerate(names.split())} | {"note": "text"})
    model = {role: block.item() for role, block in read_model(str(mat)).items()}
    assert model == {"down": 0, "local": 1, "up": 2, "boundary_local": 3}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("A0 A1 A2", r"--down \S+m\.npz:A0"),
        ("Am1 A0 A1 A2", "A0/A1/A2 is ambiguous"),
        ("down local up B L F", "both down/local/up and B/L/F"),
        ("B b L F", "differ only in case"),
        ("B L F L0 boundary_local", "both L0 and boundary_local"),
        ("down local", "holds down, local, but none"),
    ],
)
def test_model_refusals(tmp_path, names, message):
    np.savez(tmp_path / "m.npz", **dict.fromkeys(names.split(), 1))
    with pytest.raises(InvalidInputError, match=message):
        read_model(str(tmp_path / "m.npz"))

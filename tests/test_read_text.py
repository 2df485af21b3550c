"""Delimited text, Matrix Market and Octave's text format."""

import numpy as np
import pytest
import scipy.io
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

from qbdh2.errors import InvalidInputError
from qbdh2.io.read import read_block

A = [[0.5, 0.25], [-1.5, 0.0]]
MARKET = "%%MatrixMarket matrix coordinate real general\n"
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "block.txt"

    def read(content, name=""):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        block = read_block(f"{path}{name}")
        return (block.toarray() if sparse.issparse(block) else block).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0.5,0.25\n-1.5,0",
        "0.5, 0.25,\n-1.5, 0,\n,,\n",
        "0,5;0,25\r\n-1,5;0\r\n",
        "0,5\t0,25\r-1,5\t0\r",
        "0,5 0,25\n-1,5 0\n",
        '"0,5","0,25"\n"-1,5","0"\n',
        "sep=;\n0.5;0.25\n\u22121.5;0\n",
        "   5.0000000e-01   2.5000000e-01\n  -1.5000000e+00   0.0000000e+00\n",
        "5.0D-01 +.25d0\n-0.15Q+01 0.0-100\n",
        "# rates\nThe down block, version 2,,\n\na,b\n0.5,0.25 % first\n\n-1.5,0\n% end\n",
        ",0,1\n0,0.5,0.25\n1,-1.5,0\n",
        ",a,b\n0,0.5,0.25\n1,-1.5,0\n",
        '"","V1","V2"\n"1",0.5,0.25\n"2",-1.5,0\n',
        "state;idle;busy\nidle;0,5;0,25\nbusy;-1,5;0\n",
        ",0.5,0.25\n,-1.5,0\n",
        MARKET + "% note\n2 2 3\n1 1 0,5\n\n1 2 2,5D-1\n2 1 -1,5",
        "%%MatrixMarket matrix array real general\n2 2\n+.5\n-1.5\n0.25\n0\n",
        "# name: A\n# type: matrix\n# rows: 2\n# columns: 2\n 0.5 0.25\n -1.5 0\n",
        "# name: A\n# type: float matrix\n# ndims: 2\n 2 2\n 0.5\n -1.5\n 0.25\n 0\n",
        "# name: A\n# type: sparse matrix\n# nnz: 3\n# rows: 2\n# columns: 2\n"
        "1 1 0.5\n2 1 -1.5\n1 2 0.25\n",
    ],
)
def test_spellings(read, text):
    assert read(text) == A


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    assert read("Übergänge\n0.5\t0.25\n-1.5\t0\n".encode(encoding)) == A


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5", [[0.5]]),
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("0.5\n0.25", [[0.5], [0.25]]),
        ("1,234;0,5", [[1.234, 0.5]]),
        ("0,1.0\n1,2\n3,4", [[0, 1], [1, 2], [3, 4]]),
        (MARKET + "1 2 0\n", [[0, 0]]),
        (MARKET.replace("general", "symmetric") + "2 2 1\n2 1 3\n", [[0, 3], [3, 0]]),
    ],
)
def test_shapes(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("1,5", "line 1: '1,5' is ambiguous"),
        ("0,5\n0,05", "line 2: '0,05' is ambiguous"),
        ("2,50e-01\n7,50e-01", "line 1: '2,50e-01' is ambiguous"),
        ("1 000,5\n2 000,5", "line 1: '1 000,5' is ambiguous"),
        ("a,b,c\n0.5,1,\n2,3,", "line 2, column 3: the column under 'c' is empty"),
        ("1,234;1\n2;3", "decimals or thousands"),
        ("1.234;1\n2;3", "decimals or thousands"),
        ("0,5;0.5\n1;2", "one decimal mark"),
        ("0,1\n0.5,0.25\n-1.5,0", "first row .* ambiguous"),
        ("id,a,b\n1,0.5,0.25\n2,-1.5,0", "first column .* ambiguous"),
        ("1 1 0.5\n1 2 0.5\n2 1 0.5\n2 2 0.5", "triplets"),
        ("O.5,0.25\n1,2", "line 1, column 1: 'O.5'"),
        ("nan,nan\n1,2", "line 1, column 1: 'nan'"),
        ("#N/A,0.5\n1,2", "line 1, column 1: '#N/A'"),
        ("1,2\n #DIV/0!,0.5", "line 2, column 1: '#DIV/0!'"),
        (",0.5\n1,2", "line 1, column 1: the entry is empty"),
        ("1\t\t2\n3\t\t4", "line 1, column 2: the entry is empty"),
        ("1 2\n3 1e999", "line 2, column 2"),
        ("1 2\n3 1_0", "line 2, column 2"),
        ("1 2\n3 50 %", "line 2, column 3"),
        ("1+2i,0\n0,1", "complex"),
        ("1 2 3\n4 5", "line 2: has 2 entries, but line 1 has 3"),
        ("1 2\n3 4\0\0", "line 2: holds binary data"),
        (MARKET + "2 2 9999999999\n1 1 1\n", "declares 9999999999 entries"),
        (MARKET + "9999999999 2 0\n", "above the limit"),
        (MARKET + "2 2 1\n0 1 1\n", "line 3: .* count from 1"),
        (MARKET + "2 2 1\n1 1 1.5x\n", "line 3: '1.5x'"),
        (MARKET + "2 2 1\n1 1 1 2\n", "line 3: expected a row"),
        (MARKET + "2 2 2\n1 1 1\n1 1 2\n", "line 4: .* repeats line 3"),
        (MARKET.replace("real", "pattern") + "1 1 1\n1 1\n", "pattern"),
        ("# name: A\n# type: matrix\n# rows: 2\n# columns: 1\n 1\n", "1 lines .* in place of 2"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InvalidInputError, match=rf"block\.txt.*{message}"):
        read(text)


def test_octave_fields_are_not_variables(read):
    text = (
        "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n"
        "# name: up\n# type: scalar\n7\n\n"
        "# name: up\n# type: diagonal matrix\n# rows: 2\n# columns: 2\n3\n4\n"
    )
    assert read(text, ":up") == [[3, 0], [0, 4]]
    with pytest.raises(InvalidInputError, match="struct"):
        read(text, ":s")


def test_market_stays_sparse(tmp_path):
    scipy.io.mmwrite(tmp_path / "a.mtx", sparse.coo_array(np.array(A)))
    block = read_block(str(tmp_path / "a.mtx"))
    assert isinstance(block, sparse.csr_array)
    assert block.toarray().tolist() == A


@SEEDED
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e300, 1e300)),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Rates", "# 1 2"]),
)
def test_fuzz_round_trip(read, matrix, marks, ending, title):
    delimiter, point = marks
    assume(point == "." or matrix.shape[1] > 1)  # one column of decimal commas is ambiguous
    lines = [delimiter.join(f"{x:.17e}".replace(".", point) for x in row) for row in matrix]
    assert read(ending.join([title, *lines])) == matrix.tolist()


PIECES = [*'0123,,;\t \n\n\r.-+eD"#%a', "nan", "sep=", "1e999", "2 2 1\n", "0.5"]


@SEEDED
@given(
    st.sampled_from(["", "", MARKET, "# name: A\n# type: matrix\n"]),
    st.lists(st.sampled_from(PIECES), max_size=30).map(lambda p: "".join(p).encode()) | st.binary(),
)
def test_fuzz_gives_a_matrix_or_our_error(read, head, body):
    try:
        block = np.array(read(head.encode() + body))
    except InvalidInputError as error:
        assert "block.txt" in str(error)
        assert error.__cause__ is None  # diagnosed, not merely caught
    else:
        assert block.ndim == 2 and block.size and np.isfinite(block).all()

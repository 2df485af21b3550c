"""Delimited text, MATLAB's literals, Matrix Market and Octave's text format."""

from functools import partial, wraps
from itertools import product
from unittest.mock import patch

import numpy as np
import pytest
import scipy.io
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from qbdh2._core import lib
from scipy import sparse

from qbdh2.errors import InvalidInputError
from qbdh2.files import lexing, market
from qbdh2.files.read import read_block
from qbdh2.files.threads import reading_threads

A = [[0.5, 0.25], [-1.5, 0.0]]
MARKET = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = MARKET.replace("general", "symmetric")
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "block.txt"

    def read(content, name="", **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        block = read_block(f"{path}{name}", **options)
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
        "0,1\n0.5,0.25\n-1.5,0",
        "level\\phase,1,2\n1,0.5,0.25\n2,-1.5,0\n",
        "state,a,b\n0,0.5,0.25\n1,-1.5,0\n",
        ",10,20\n10,0.5,0.25\n20,-1.5,0\n",
        ",a,b\n0.0,0.5,0.25\n1.0,-1.5,0\n",
        ',"(0, 1)","(1, 0)"\n"(0, 1)",0.5,0.25\n"(1, 0)",-1.5,0\n',
        '"V1" "V2"\n"1" 0.5 0.25\n"2" -1.5 0\n',
        "     [,1] [,2]\n[1,]  0.5 0.25\n[2,] -1.5 0.00\n",
        "     0     1\n0  0.5  0.25\n1 -1.5  0.00\n",
        "1/2,1/4\n-3/2,0\n",
        "idle 1/2 0.25\nbusy -3/2 0\n",
        "```\n0.5 0.25\n-1.5 0\n```\n",
        "A =\n\n   1.0e+02 *\n\n    0.0050    0.0025\n   -0.0150         0\n",
        "Common scale factor is 0.5\n1,0.5\n-3,0\n",
        "1 1 0.5\n2 1 -1.5\n1 2 0.25\n2 2 0\n",
        "1.0e+00 1.0e+00 0.5\n2.0e+00 1.0e+00 -1.5\n1.0e+00 2.0e+00 0.25\n2.0e+00 2.0e+00 0\n",
        '"","i","j","x"\n"1",1,1,0.5\n"2",2,1,-1.5\n"3",1,2,0.25\n',
        "row,col,data\n0,0,0.5\n0,1,0.25\n1,0,-1.5\n",
        "# value to from\n0.5 1 1\n0.25 2 1\n-1.5 1 2\n",
        "[0.5 0.25;-1.5 0]",
        "[[0.5, 0.25], [-1.5, 0]]",
        "[\n  [\n    0.5,\n    2.5e-1\n  ],\n  [\n    -1.5,\n    0\n  ]\n]\n",
        "[[ 0.5   0.25]\n [-1.5   0.  ]]",
        "[[ 0.5\n   0.25]\n [-1.5\n   0.  ]]",
        "array([[ 0.5 ,  0.25],\n       [-1.5 ,  0.  ]], dtype=float32)",
        "import numpy as np\nA = np.array([\n  [1 / 2, .25],  # idle\n  [-1.5, 0,],\n])\n",
        "[[np.float64(0.5), np.float64(0.25)], [np.float64(-1.5), np.int64(0)]]",
        '{\n "A": [[0.5, 0.25], [-1.5, 0]]\n}',
        "from\\to,to idle,to busy\nfrom idle,0.5,0.25\nfrom busy,-1.5,0\n",
        '```json\n// rates\n{"A": [[0.5, 0.25], [-1.5, 0]]}\n```',
        ",1,2\n0,0.5,0.25\n1,-1.5,0\n",
        "Rates: busy hours\nidle 0.5 0.25\nbusy -1.5 0\n",
        "clear; % rates\nA = [ 1/2, ... idle\n .25 % [per hour]\n%{\n9 9\n%}\n -1.5, 0; ];\n",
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
        (" 0.15-100 0.50E+00", [[0.15e-100, 0.5]]),
        (" 0.1500000-100 0.5000000", [[0.15e-100, 0.5]]),
        ("phase,a,b\n,-,-\na,0.5,1\nb,2,3", [[0.5, 1], [2, 3]]),
        ("1,234;0,5", [[1.234, 0.5]]),
        ("0,1.0\n1,2\n3,4", [[0, 1], [1, 2], [3, 4]]),
        (MARKET + "1 2 0\n", [[0, 0]]),
        (SYMMETRIC + "2 2 2\n2 1 3\n2 2 1\n", [[0, 3], [3, 1]]),
        (MARKET.replace("real", "pattern") + "2 2 2\n2 1\n1 2\n", [[0, 1], [1, 0]]),
        (MARKET.replace("real", "unsigned-integer") + "1 2 1\n1 2 7\n", [[0, 7]]),
        ("0 1 0\n0 0 1\n1 0 0", [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        ("0 4 1\n2 0 3\n5 1 0", [[0, 4, 1], [2, 0, 3], [5, 1, 0]]),
        ("A = [1 -2 +3 4e-1] % not [[1]]", [[1, -2, 3, 0.4]]),
        ("A = [1 2 ... [3 ... 4] is below\n 3 4];", [[1, 2, 3, 4]]),
        ("1.0 1 4\n2 2 5\n3 3 6", [[1, 1, 4], [2, 2, 5], [3, 3, 6]]),
        ("Down block\n1 0 0.5\n2 0 0\n3 0 0", [[1, 0, 0.5], [2, 0, 0], [3, 0, 0]]),
        ("a,0,1\nb,0.5,2", [[0, 1], [0.5, 2]]),
        ("Rates, 100 x 100\nx99,x100\n0.5,2", [[0.5, 2]]),
        ("p = [1 2]\n0.5 2", [[0.5, 2]]),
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
        ("0,1,2\n0.5,0.25,1", "first row .* ambiguous"),
        ("id,a,b\n1,0.5,0.25\n2,-1.5,0", "first column .* ambiguous"),
        ("1 2 7\n2 3 8\n3 1 9", r"triplets; give \S+:triplets"),
        ("2.0e+00 1.0e+00 5.0e-01\n3.0e+00 2.0e+00 5.0e-01\n1.0e+00 3.0e+00 1.0e+00", "triplets"),
        ("0 0 0.5\n1 1 0.5\n2 2 0.5", "triplets"),
        ("9 2 1\n4 4 6\n1 8 5", r"triplets; give \S+:triplets .*:dense"),
        ("8,0,1\n4,4,6\n0,7,5", "triplets"),
        (",b,a\na,1,2\nb,3,4", "different orders: the rows have 'a' in place 1, but its columns"),
        ("B a\nA 1 2\nb 3 4", "different orders"),
        (",b,c\na,1,2\nb,3,4", "different orders: the rows have 'b' in place 2"),
        (",to b,to a\nfrom a,1,2\nfrom b,3,4", "different orders"),
        (',"(1, 0)","(0, 1)"\n"(0,1)",1,2\n"(1,0)",3,4', "different orders"),
        (",0,1\n1,0.5,2\n0,3,4", "different orders"),
        ("state,1,2\n2,0.5,2\n1,3,4", "different orders"),
        ('"","V2","V1"\n"1",0.5,2\n"2",3,4', "different orders"),
        ("to b a\nfrom\na 1 2\nb 3 4", "different orders"),
        ("| | b | a |\n|---|---|---|\n| a | 1 | 2 |\n| b | 3 | 4 |", "different orders"),
        (",b,a\nunit,Hz,1/s\na,1,2\nb,3,4", "different orders"),
        ("# b,a\na,1,2\nb,3,4", "different orders"),
        ("A = [0.25-120 1; 2 3];", "line 1, column 1: '0.25-120' is a sum or a difference"),
        ("mu = .5+200;\nA = [1 2];", "line 1, column 1: '.5.200' is a sum"),
        ("[[1, 2],\n [0.5-100, 3]]", "line 2, column 1: '0.5-100' is a sum"),
        ("[[1 -2, 3], [4, 5, 6]]", "'1 -2' is a sum"),
        ("[[1, 2], [3, 4]] * 2", "line 1: '. 2' .* nothing is evaluated"),
        ("np.array([[1, 2], [3, 4]]).T", "'.T' .* nothing is evaluated"),
        ("np.array([[1.5]], dtype=int)", "nothing is evaluated"),
        ("[[1 2] [3 4]; [5 6] [7 8]]", "not part of a list of rows"),
        ("[[[1]], [[2]]]", "not part of a list of rows"),
        ("[[1, 2],\n [3]]", "line 2: has 1 entries"),
        ("[[1, null], [3, 4]]", "line 1, column 2: 'null'"),
        ("[[1, 2], [3, 4]", "never closed"),
        ("[[]]", "empty"),
        ('{"A": [[1, true]]}', "row 1, column 2: true is not a number"),
        ('{"A": [[1], ["0.5"]]}', 'row 2, column 1: "0.5" is not a number'),
        ('{"A": [[[1]]]}', "other than rows of numbers"),
        ("0.5,0.15-100\n1,2", "line 1, column 2: '0.15-100' is ambiguous.* or 0.15e-100"),
        ("1e-05 1\n2.5+120 2", "line 2, column 1: '2.5.120' is ambiguous"),
        ("a;b\n0,5-100;1\n1;2", "'0,5-100' is ambiguous"),
        ("0.5-0.25 1\n1 2", "'0.5-0.25' is a sum or a difference"),
        ('"-1,250.5",1\n1,2', "separator between its thousands"),
        ("1;1\xa0250,5\n1;2", "separator between its thousands"),
        ("1,(3.5)\n1,2", "minus sign in front"),
        ("1,3.5-\n1,2", "minus sign in front"),
        ('{"A": [[1, NaN]]}', "must be finite"),
        ('{"A": [[1, 2], [3]]}', "different lengths"),
        ('{"A": [[1]], "A": [[2]]}', "holds A twice"),
        ('{"A": [[1]]', "line 1, column 12: is not valid JSON"),
        ("  0  ... 99\n0 1.0 ... 0.0\n\n[100 rows x 100 columns]", "shortened"),
        ("0 0 0.5\n0 1 0.5\n1 0 0.5\n1 1 0.5", "triplets"),
        ("3 3 3\n1 1 0.5\n1 2 0.5\n2 1 0.5", "triplets"),
        ("0 1 2\n1 0 3\n1 2 1\n2 2 4", "triplets"),
        ("i j x\n1 99999999999 1", "above the limit"),
        ("(1,1) 0.5\n(2,2) 0.5", "line 1"),
        ("a 1 2\nb 3 4\nTotal 4 6", "'Total', is no phase"),
        ("1/0 1\n1 1", "line 1, column 1: '1/0'"),
        ("1/2/2024,1\n1,1", "line 1, column 1: '1/2/2024'"),
        ("Rates (x 10^-3)\n1 2\n3 4", "line 1: .* may scale"),
        ("Moves in percent\n1 2\n3 4", "line 1: .* may scale"),
        ("% 1.0e-03 *\n1 2\n3 4", "line 1: .* may scale"),
        ("1e3 *\n1e3 *\n1 2\n3 4", "line 2: .* may scale"),
        ("A = [1 2; 3 4]';", "line 1: .* nothing is evaluated"),
        ("A = [1 2; 3 4] / 10", "line 1: '/ 10' .* nothing is evaluated"),
        ("A = 0.1 * [1 2; 3 4]", "line 1: .* nothing is evaluated"),
        ("A = [1 2; 3 4];\nA(1,2) = 0;", "line 2: .* nothing is evaluated"),
        ("A = [1 2; 3 4];\nA = [5 6; 7 8];", "line 2: .* a name of its own"),
        ("A = [1 - 2; 3 - 4]", "line 1, column 2: '-'"),
        ("A = [0,5 0,5; 0,5 0,5]", "commas are ambiguous"),
        ("A = [1 2\n3 4 5]", "line 2: has 3 entries"),
        ("A = [1 2; 3 4", "never closed"),
        ("A = []", "empty"),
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
        (MARKET + "2 2 1\n1  2.5\n", "line 3: expected a row"),
        (MARKET + "2 2 1\n1 1 1e999\n", "line 3: '1e999'"),
        (MARKET + "2 2 1\n1 1 1\n2 2 1\n", "declares 1 entries, but 2"),
        (SYMMETRIC + "2 2 2\n2 1 1\n1 2 1\n", r"\(1, 2\) repeats \(2, 1\)"),
        (MARKET.replace("general", "skew-symmetric") + "2 2 1\n1 1 1\n", "line 3: .* not a place"),
        ("# name: A\n# type: matrix\n# rows: 2\n# columns: 1\n 1\n", "1 lines .* in place of 2"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InvalidInputError, match=rf"block\.txt.*{message}"):
        read(text)


@pytest.mark.parametrize("show", [str, repr])
def test_numpys_prints(read, show):
    wrapped = np.arange(900).reshape(30, 30) / -8
    assert read(show(wrapped)) == wrapped.tolist()
    for shape in (40, 40), (1000, 2), (2, 1000), (2000,):
        with pytest.raises(InvalidInputError, match=r"shortened with '\.\.\.'"):
            read(show(np.full(shape, 0.5)))


def test_octave_fields_are_not_variables(read):
    text = (
        "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n"
        "# name: up\n# type: scalar\n7\n\n"
        "# name: up\n# type: diagonal matrix\n# rows: 2\n# columns: 2\n3\n4\n"
    )
    assert read(text, ":up") == [[3, 0], [0, 4]]
    with pytest.raises(InvalidInputError, match="struct"):
        read(text, ":s")
    assert read(text, ":s.up") == [[7]]


def test_octave_cells_and_arrays_of_structs(read):
    def cell(name, *members):
        head = f"# name: {name}\n# type: cell\n# rows: 1\n# columns: {len(members)}\n"
        return head + "".join(members)

    def scalar(value):
        return f"# name: <cell-element>\n# type: scalar\n{value}\n\n"

    text = cell("c", cell("<cell-element>", scalar(1), scalar(2)), scalar(3))
    text += "# name: s\n# type: struct\n# ndims: 2\n 1 2\n# length: 2\n"
    text += cell("a", scalar(4), scalar(5)) + cell("b", scalar(6), scalar(7))
    names = ":c{1}{2}", ":c{2}", ":s(2).a", ":s(1).b"
    assert [read(text, name) for name in names] == [[[2]], [[3]], [[5]], [[6]]]


def test_several_literals(read):
    text = "mu = 3; m.down = [1 2];\nm.up = [4; 5]\n"
    assert [read(text, f":{name}") for name in ("mu", "m.down", "m.up")] == [
        [[3]],
        [[1, 2]],
        [[4], [5]],
    ]


def test_a_suffix_settles_a_doubt(read):
    text = "1 2 7\n2 3 8\n3 1 9"
    assert read(text, ":dense") == [[1, 2, 7], [2, 3, 8], [3, 1, 9]]
    assert read(text, ":triplets") == [[0, 7, 0], [0, 0, 8], [9, 0, 0]]
    with pytest.raises(InvalidInputError, match="whole numbers"):
        read("1.5 1 1", ":triplets")


def test_the_role_of_a_block_settles_a_doubt(read):
    assert read("2 1 0.5", square=True) == [[0, 0], [0.5, 0]]
    assert read("2 1 0.5", square=False) == [[2, 1, 0.5]]
    assert read("0,0.5,0.25\n1,-1.5,0", square=True) == A
    tall = [[1, 1, 2], [1, 2, 1], [2, 1, 1], [2, 2, 3]]
    assert read("\n".join(f"{i}.0 {j}.0 {x}" for i, j, x in tall), square=False) == tall
    with pytest.raises(InvalidInputError, match="first row"):
        read("0,1\n0.5,0.25\n-1.5,0", square=False)


@pytest.mark.parametrize("head", [MARKET + "2 2 3\n", "i j x\n"])
def test_repeated_entries_add_up_with_a_warning(read, head):
    with pytest.warns(UserWarning, match=r"block\.txt: repeated entries were added up"):
        assert read(head + "1 1 1\n2 2 4\n1 1 2\n") == [[3, 0], [0, 4]]


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(lexing, "chunks", partial(lexing.chunks, size=16))
    monkeypatch.setattr("qbdh2.files.text.chunks", lexing.chunks)
    monkeypatch.setattr(lexing, "_BATCH", 3)
    monkeypatch.setattr(market, "_CHUNK", 16)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("layout", [np.array, sparse.coo_array])
@pytest.mark.parametrize("whole", [True, False])
def test_market_across_chunks(read, tmp_path, monkeypatch, symmetry, layout, whole):
    if not whole:
        monkeypatch.setattr(market, "_is_plain", lambda *_: False)
    matrix = np.arange(25).reshape(5, 5) / 4
    matrix += {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry] * matrix.T
    scipy.io.mmwrite(tmp_path / "a.mtx", layout(matrix), symmetry=symmetry)
    assert read((tmp_path / "a.mtx").read_bytes()) == matrix.tolist()


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5 1\r\n" * 20 + "1 x\r\n1 1", "line 21, column 2"),
        ("0.5;1\n" + "1;1\n" * 20 + "0,5;1", "line 22: .* on line 1 has a point"),
        (MARKET + "9 9 22\n1 1 0.5\n" + "2 2 1\n" * 20 + "3 3 0,5", "line 24: .* line 3 has a"),
    ],
)
def test_lines_are_counted_across_chunks(read, text, message):
    with pytest.raises(InvalidInputError, match=message):
        read(text)


def test_scipy_gets_only_what_it_reads_in_full():
    """Every short value that passes for plain is a number, on a line of three fields."""
    passed = 0
    for size in range(6):
        for characters in product("1.e- ", repeat=size):
            line = "1 " + "".join(characters)
            for text in (line, "1 " + line):
                if lib.qh_count_plain_lines(f"{text}\n".encode(), len(text) + 1, 2, True) == 1:
                    row, column, value = text.split()
                    assert (row + column).isdigit() and lexing.NUMBER.fullmatch(value), text
                    passed += 1
    assert passed > 100


def outcome(read, text):
    try:
        return read(text, square=True)
    except InvalidInputError as error:  # which a warning is here, too
        return str(error)


GAPS = st.sampled_from([" ", " ", " ", "\t", "  ", ""])
ENDS = st.sampled_from(["\n", "\n", "\n", "\r\n", " \n", "\n\n", "\r\n\r\n ", "\r", "", " "])
VALUES = st.sampled_from(
    ["1", "2", "7", "-3", "0.5", ".5", "5.", "1e2", "007", "1e999", "1e", "+1"]
)


@settings(SEEDED, max_examples=400)
@given(
    st.sampled_from(["real", "integer", "unsigned-integer", "pattern", "array"]),
    st.sampled_from(["general", "symmetric"]),
    st.lists(st.tuples(st.integers(1, 2), st.integers(1, 2), VALUES, GAPS, ENDS), max_size=4),
)
def test_scipy_reads_as_we_do_line_by_line(read, field, symmetry, lines):
    wanted = {"pattern": slice(2), "array": slice(2, 3)}.get(field, slice(3))
    kind, sizes = ("array real", "") if field == "array" else (f"coordinate {field}", len(lines))
    text = f"%%MatrixMarket matrix {kind} {symmetry}\n2 2 {sizes}\n"
    text += "".join(gap.join(map(str, cells[wanted])) + end for *cells, gap, end in lines)
    with patch.object(market, "count_plain_lines", return_value=-1):
        by_line = outcome(read, text)
    assert outcome(read, text) == by_line


@settings(SEEDED, max_examples=400)
@given(
    st.sampled_from([",", ", ", " ", "\t"]), st.lists(st.tuples(VALUES, VALUES, ENDS), max_size=3)
)
def test_numpy_reads_as_we_do_cell_by_cell(read, gap, lines):
    text = "".join(a + gap + b + end for a, b, end in lines)
    with patch("qbdh2.files.text._plain_rows", return_value=None):
        by_cell = outcome(read, text)
    assert outcome(read, text) == by_cell


@pytest.mark.parametrize("field", ["real", "integer"])
@pytest.mark.parametrize("layout", ["coordinate", "array"])
def test_blank_lines_do_not_shift_entries_between_scipys_threads(tmp_path, layout, field):
    """SciPy hands out pieces of 2 MB, and places each by a count of the lines before it."""
    n, rng = 500, np.random.default_rng(0)
    matrix = rng.integers(10**13, 10**14, (n, n))
    ends = rng.choice(["\n", "\r\n", " \t\n", "\n\n", "\r\n\r\n", "\n \t\r\n  "], n * n)
    sizes, line = ("", "{2}{3}") if layout == "array" else (n * n, "{} {} {}{}")
    entries = zip(product(range(1, n + 1), repeat=2), matrix.T.ravel(), ends, strict=True)
    text = "".join(line.format(i, j, value, end) for (j, i), value, end in entries)
    head = f"%%MatrixMarket matrix {layout} {field} general\n{n} {n} {sizes}\n"
    (tmp_path / "a.mtx").write_bytes(f"{head}{text}\n".encode())
    assert np.array_equal(sparse.csr_array(read_block(str(tmp_path / "a.mtx"))).toarray(), matrix)


@pytest.mark.parametrize(
    ("cores", "asked", "threads"), [(64, 64, 4), (2, 64, 2), (64, 3, 3), (1, 3, 1)]
)
def test_scipys_threads_are_bounded(read, monkeypatch, cores, asked, threads):
    from scipy.io import _fast_matrix_market as reader

    seen, mmread = [], scipy.io.mmread

    @wraps(mmread)
    def spy(*arguments, **options):
        seen.append(reader.PARALLELISM)
        return mmread(*arguments, **options)

    monkeypatch.setattr(scipy.io, "mmread", spy)
    monkeypatch.setattr(market, "usable_cores", lambda: cores)
    monkeypatch.setattr(market, "_CHUNK", 8)
    with reading_threads(asked):
        assert read(MARKET + "1 1 1\n1 1 0.5\n") == read(MARKET + "1 1 1\n1 1 5D-1\n") == [[0.5]]
    assert seen[0] == threads and 1 <= seen[1] <= threads
    assert reader.PARALLELISM == 0


def test_market_under_a_name_that_scipy_would_unpack(tmp_path):
    (tmp_path / "a.gz").write_text(MARKET + "1 1 1\n1 1 0.5\n")
    assert read_block(str(tmp_path / "a.gz")).toarray().tolist() == [[0.5]]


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

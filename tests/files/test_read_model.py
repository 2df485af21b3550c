"""What the blocks of a model say about each other, and what else their file holds."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from qbdh2.errors import InvalidInputError
from qbdh2.files.read import read_model

A = np.array([[0.5, 0.25], [-1.5, 0.0]])
MODEL = {"down": A, "local": A, "up": A}

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def from_texts(**texts):
    for role, text in texts.items():
        Path(role).write_text(text)
    return read_model(None, {role: role for role in texts})


def table(rows, columns):
    lines = [f"{row}," + ",".join(["0.5"] * len(columns)) for row in rows]
    return "\n".join(["," + ",".join(columns), *lines])


LABELLED = dict.fromkeys(MODEL, table("ab", "ab"))


@pytest.mark.parametrize(
    "change",
    [
        {"up": table("ba", "ba")},
        {"up": table("BA", "BA")},
        {"up": "b,a\n0.5,1\n1,2"},
        {"up": "# b a\n0.5 1\n1 2"},
        {"up": "b 0.5 1\na 1 2"},
        {"boundary_local": table("ba", "ba")},
        {"boundary_local": table("e", "e"), "boundary_up": table("e", "ba")},
        {"boundary_local": table("xyz", "xyz"), "boundary_down": table("ab", "xzy")},
    ],
)
def test_labels_in_another_order_are_refused(change):
    with pytest.raises(InvalidInputError, match="labels are in different orders"):
        from_texts(**LABELLED | change)


@pytest.mark.parametrize(
    "change",
    [
        {"up": table("xy", "xy")},
        {"down": "Level down\n0.5 1\n1 2", "local": "Same level\n0.5 1\n1 2"},
        {"down": table("01", "01"), "up": table("12", "12")},
        {
            "boundary_local": table("ba", "ba"),
            "boundary_up": table("ba", "ab"),
            "boundary_down": table("ab", "ba"),
        },
    ],
)
def test_labels_that_do_not_contradict_each_other(change):
    assert {block.shape for block in from_texts(**LABELLED | change).values()} == {(2, 2)}


def test_the_size_of_local_tells_three_rows_from_triplets():
    up = "1 2 3\n4 5 6\n7 8 9"
    assert from_texts(up=up, local="-6 0 0\n0 -15 0\n0 0 -24")["up"][2].tolist() == [7, 8, 9]
    with pytest.raises(InvalidInputError, match="up:triplets"):
        from_texts(up=up, local="i j x\n8 8 -1")


def save_text(spell):
    return lambda path, variables: Path(path).write_text(
        "".join(spell(name, np.atleast_2d(value)) for name, value in variables.items())
    )


def rows_of(matrix):
    return "\n".join(" ".join(map(str, row)) for row in matrix)


WRITERS = {
    "mat": savemat,
    "mat4": lambda path, variables: savemat(path, variables, format="4"),
    "npz": lambda path, variables: np.savez(path, **variables),
    "json": lambda path, variables: Path(path).write_text(
        json.dumps(variables, default=np.ndarray.tolist)
    ),
    "py": save_text(lambda name, x: f"{name} = {x.tolist()}\n"),
    "m": save_text(lambda name, x: f"{name} = [{rows_of(x)}];\n"),
    "octave": save_text(
        lambda name, x: (
            f"# name: {name}\n# type: matrix\n# rows: {len(x)}\n"
            f"# columns: {x.shape[1]}\n{rows_of(x)}\n"
        )
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_unused_variables_are_told_if_they_have_the_shape_of_a_block(kind):
    path, others = f"m.{kind}", {"mu": 3, "start": np.ones(2), "wide": np.ones((2, 3))}
    WRITERS[kind](path, MODEL | others | {"BoundaryLocal": 2 * A})
    assert read_model(path)["boundary_local"].tolist() == (2 * A).tolist()
    WRITERS[kind](path, MODEL | others | {"B0": A})
    with pytest.warns(UserWarning, match=f"did not use B0, although.*-local {path}:B0"):
        assert list(read_model(path)) == list(MODEL)
    assert "boundary_local" in read_model(path, {"boundary_local": f"./{path}:b0"})


@pytest.mark.parametrize(
    ("extra", "names"),
    [
        ({"B0": sparse.csc_array(A), "bad": A * np.nan, "text": ["ab", "cd"]}, "B0, bad"),
        ({"B00": np.eye(3), "B01": np.ones((3, 2)), "B10": np.ones((2, 3))}, "B00, B01, B10"),
        ({"boundary": {"local": A}, "results": {"G": A}}, "boundary.local"),
        ({"up_": A}, "up_"),
    ],
)
def test_what_may_be_a_block(extra, names):
    savemat("m.mat", MODEL | extra)
    with pytest.warns(UserWarning, match=f"did not use {names}, although"):
        read_model("m.mat")


@pytest.mark.parametrize("prefix", ["m.mat:", "m.mat:queue."])
def test_blocks_picked_by_name_may_leave_level_0_behind(prefix):
    variables = {"A0": A, "A1": A, "A2": A, "B0": A}
    savemat("m.mat", variables | {"queue": variables})
    given = {role: f"{prefix}A{k}" for k, role in enumerate(MODEL)}
    with pytest.warns(UserWarning, match=f"--boundary-local {prefix}B0"):
        read_model(None, given)
    assert len(read_model(None, given | {"boundary_local": f"{prefix}B0"})) == 4

"""Excel workbooks."""

import datetime
import sys
import zipfile

import pytest

from qbdh2.errors import InvalidInputError
from qbdh2.files.read import read_block, read_model

openpyxl = pytest.importorskip("openpyxl")

A = [[1 / 3, 0.25], [-1.5, 0]]


@pytest.fixture
def workbook(tmp_path):
    def write(sheets, *edits):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "saved")
        with (
            zipfile.ZipFile(tmp_path / "saved") as saved,
            zipfile.ZipFile(tmp_path / "m.xlsx", "w") as edited,
        ):
            for name in saved.namelist():
                content = saved.read(name).decode().replace(" />", "/>").replace("<v></v>", "<v/>")
                for old, new in edits:
                    content = content.replace(old, new)
                edited.writestr(name, content)
        return str(tmp_path / "m.xlsx")

    return write


def test_sheets_are_blocks(workbook):
    labelled = [["Rates"], [], [None, None, "a", "b"], [None, "a", *A[0]], [None, "b", *A[1]]]
    typed = [["1/3", "0.25"], ["# a note"], [-1.5, 0]]
    path = workbook({"Down": A, "local": labelled, "up": typed, "v1.2": [[7]]})
    assert [block.tolist() for block in read_model(path).values()] == [A] * 3
    assert read_block(f"{path}:v1.2").tolist() == [[7]]


def test_labels_in_another_order_are_refused(workbook):
    usual, turned = ([[None, a, b], [a, *A[0]], [b, *A[1]]] for a, b in ("xy", "yx"))
    with pytest.raises(InvalidInputError, match=r"m\.xlsx:down: .*but in \S+:up the rows have"):
        read_model(workbook({"down": usual, "local": usual, "up": turned}))
    with pytest.raises(InvalidInputError, match=r"m\.xlsx:up: the labels are in different orders"):
        read_model(workbook({"down": A, "local": A, "up": [turned[0], *usual[1:]]}))


@pytest.mark.parametrize("title", ["Boundary Local", "boundary-local ", "BoundaryLocal"])
def test_spaces_hyphens_and_capitals_do_not_matter(workbook, title):
    path = workbook({"A-1": [[1]], "A 0": [[2]], "A_1": [[3]], title: [[4]]})
    model = {role: block.item() for role, block in read_model(path).items()}
    assert model == {"down": 1, "local": 2, "up": 3, "boundary_local": 4}
    assert read_block(f"{path}:boundary_local").item() == 4


@pytest.mark.parametrize("rows", [A, [[None, "a", "b"], ["a", 1, 2], ["b", None, 4]]])
def test_an_unused_sheet_is_told(workbook, rows):
    path = workbook({"down": A, "local": A, "up": A, "level 0": rows, "notes": [["load", 0.8]]})
    with pytest.warns(UserWarning, match=r"m\.xlsx: did not use level 0, although it has"):
        read_model(path)


def test_a_difference_typed_in_a_cell_is_no_number(workbook):
    with pytest.raises(InvalidInputError, match="sum or a difference"):
        read_block(workbook({"s": [[1, "0.5-100"], [2, 3]]}))


def test_one_sheet_of_numbers_needs_no_name_and_no_stated_size(workbook):
    path = workbook({"notes": [["See the next sheet"]], "rates": A}, ('"A1:B2"', '"A1:A1"'))
    assert read_block(path).tolist() == A


def test_triplets(workbook):
    path = workbook({"s": [[1, 2, 7], [2, 3, 8], [3, 1, 9]]})
    with pytest.raises(InvalidInputError, match=r"m\.xlsx:s:triplets"):
        read_block(path)
    assert read_block(f"{path}:s:triplets").toarray().tolist() == [[0, 7, 0], [0, 0, 8], [9, 0, 0]]


def test_only_computed_formulas_are_read(workbook):
    sheets = {"s": [[1, 0], [0, "=1/4"]]}
    computed, fresh = ("<v/>", "<v>0.25</v>"), ('fullCalcOnLoad="1"', "")
    assert read_block(workbook(sheets, computed, fresh)).tolist() == [[1, 0], [0, 0.25]]
    for edit in computed, fresh:
        with pytest.raises(InvalidInputError, match=r"m\.xlsx:s, cell B2: the formula has not"):
            read_block(workbook(sheets, edit))


@pytest.mark.parametrize("value", [None, True, "#DIV/0!", datetime.date(2020, 1, 3)])
def test_what_is_no_number_is_refused(workbook, value):
    with pytest.raises(InvalidInputError, match=r"m\.xlsx:s, line 1, column 1"):
        read_block(workbook({"s": [[value, 0.5], [0.5, 0.5]]}))


def test_damage_and_a_missing_library(workbook, monkeypatch):
    with pytest.raises(InvalidInputError, match=r"m\.xlsx.*damaged"):
        read_block(workbook({"s": A}, ("</sheetData>", "")))
    path = workbook({"s": A})
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InvalidInputError, match=r"qbdh2\[xlsx\]"):
        read_block(path)

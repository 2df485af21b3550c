"""The sheets of an Excel workbook, as tables."""

from __future__ import annotations

import importlib.util
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from ..errors import InvalidInputError
from .checks import check_fits
from .lexing import ENTRY, Line, Row
from .nesting import Fields
from .table import Table
from .text import COMMENT

_WORKBOOK = "xl/workbook.xml"


def is_workbook(path: str) -> bool:
    with zipfile.ZipFile(path) as archive:
        return _WORKBOOK in archive.namelist()


@contextmanager
def _workbook(path: str, *, results: bool) -> Iterator[Any]:
    import openpyxl

    # Given a stream, openpyxl does not judge the file by its extension.
    with open(path, "rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it would not save
        options = {"read_only": True, "data_only": results, "keep_links": False}
        with closing(openpyxl.load_workbook(stream, **options)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # stale ones cut it short
            yield book


def xlsx_sheets(path: str) -> Fields:
    """The sheets that hold a number or a formula."""
    if importlib.util.find_spec("openpyxl") is None:
        raise InvalidInputError(
            f"{path}: a workbook needs openpyxl (the extra qbdh2[xlsx]); "
            "run pip install openpyxl, or save the sheet as CSV"
        )
    with zipfile.ZipFile(path) as archive:
        check_fits(path, sum(member.file_size for member in archive.infolist()))
        # Libraries that write formulas store 0 or nothing as their results, and set this flag.
        is_stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)", archive.read(_WORKBOOK)))
    with _workbook(path, results=False) as book:
        return {
            sheet.title: partial(_table, path, sheet.title, is_stale)
            for sheet in book.worksheets
            if any(_is_entry(value) for row in sheet.values for value in row)
        }


def _values(path: str, title: str, is_stale: bool, where: str) -> Iterator[list[Any]]:
    with _workbook(path, results=False) as book, _workbook(path, results=True) as computed:
        results, done = computed[title].iter_rows(), 0
        for number, row in enumerate(book[title].iter_rows(), 1):
            # The results are parsed only as far as there are formulas.
            if formulas := [k for k, cell in enumerate(row) if cell.data_type == "f"]:
                for _ in range(number - done):
                    row = next(results)
                done = number
            for cell in (row[k] for k in formulas):
                if is_stale or (cell.value is None and cell.data_type == "n"):
                    raise InvalidInputError(
                        f"{where}, cell {cell.coordinate}: the formula has not been computed; "
                        "open the workbook in a spreadsheet program, recalculate it and save it"
                    )
            yield [cell.value for cell in row]


def _text(value: object) -> str:
    return "" if value is None else " ".join(str(value).split()).replace("\u2212", "-")


def _is_entry(value: object) -> bool:
    return bool(ENTRY.fullmatch(text := _text(value))) or text.startswith("=")


def _table(path: str, title: str, is_stale: bool, where: str) -> Table:
    lines: list[Line] = []  # with tabs between the cells, which is far smaller than lists of them
    size = 0
    for number, values in enumerate(_values(path, title, is_stale, where), 1):
        if line := "\t".join(map(_text, values)).rstrip("\t"):
            lines.append((number, line))
            check_fits(where, size := size + 8 * len(values))
    content = [(number, line) for number, line in lines if not COMMENT.match(line)]
    if not content:
        raise InvalidInputError(f"{where}: holds no numbers")

    def rows() -> Iterator[Row]:
        return ((number, line.split("\t")) for number, line in content)

    return Table(
        where,
        rows,
        last=content[-1][1].split("\t"),
        fields=max(line.count("\t") for _, line in content[-5:]) + 1,
        lines_before=lambda number: (line for line in lines if line[0] < number),
    )

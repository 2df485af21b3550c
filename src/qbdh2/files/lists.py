"""Matrices as lists of rows, as in JSON, Python and NumPy's prints. Nothing is evaluated."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InvalidInputError
from .checks import Block, check_fits, dense_block, not_a_matrix
from .lexing import BYTES_PER_CHARACTER, Line, Numbers, Row, lines, of_equal_width
from .literal import by_name
from .nesting import Fields, Node, add_field

_REMARK = re.compile(r"^\s*(?:(?:[#%]|//).*|```\w*\s*)$")
_IGNORED = re.compile(
    rf"{_REMARK.pattern}|#.*|^(?:import numpy(?: as np)?\s*|from numpy import .*)$"
)
_OPENING = re.compile(
    r"(?:([A-Za-z][\w.]*)\s*=\s*)?((?:np\.|numpy\.)?(?:array|asarray|matrix)\(\s*)?\[\s*(?=\[)"
)
_ROW = re.compile(r"\[([^][;]*)\]\s*(,?)\s*")
_CALL_END = re.compile(r"\s*(?:,\s*dtype=(?:np\.|numpy\.)?float(32|64)?\s*)?,?\s*\)")
_STATEMENT_END = re.compile(r"[ \t]*(?:;|\n|\Z)\s*")
# NumPy 2 prints its scalars so inside a list.
_SCALAR = re.compile(r"np\.(?:float|int)64\(([^()]*)\)")
# The last lines that NumPy and pandas print of a large matrix. MATLAB's dots have no ] after them.
_SHORTENED = re.compile(
    r"\[[-+\d.e, ]*[\d.],? +\.\.\.,? +[-+\d.e, ]*\](?:[],)]|\s*$)|^\[\d+ rows x \d+ columns\]"
)


def check_not_shortened(path: str, tail: list[Line]) -> None:
    for number, line in tail:
        if _SHORTENED.search(line):
            raise _shortened(f"{path}, line {number}")


def _shortened(where: str) -> InvalidInputError:
    return InvalidInputError(
        f"{where}: the print was shortened with '...', so entries are missing; "
        "save the whole matrix with numpy.save, numpy.savetxt or pandas' to_csv"
    )


def is_lists(head: list[str]) -> bool:
    return bool(re.match(r"[^[]*\[\s*\[", "".join(re.sub("[#%].*", "", line) for line in head)))


def is_json_object(head: list[str]) -> bool:
    return bool(re.match(r'\s*\{\s*"[^"]*"\s*:', "".join(_REMARK.sub("", line) for line in head)))


class _Cursor:
    def __init__(self, path: str) -> None:
        self.path, self.position, self.line = path, 0, 1
        self.text = "\n".join(_IGNORED.sub("", line) for _, line in lines(path))

    def take(self, pattern: re.Pattern[str] | str) -> re.Match[str] | None:
        if found := re.compile(pattern).match(self.text, self.position):
            self.line += self.text.count("\n", self.position, found.end())
            self.position = found.end()
        return found

    def expect(self, pattern: re.Pattern[str] | str) -> re.Match[str]:
        if found := self.take(pattern):
            return found
        where = f"{self.path}, line {self.line}"
        if not (code := self.text[self.position : self.position + 40].strip().partition("\n")[0]):
            raise InvalidInputError(f"{where}: a bracket is never closed; copy the whole matrix")
        raise InvalidInputError(
            f"{where}: {code!r} is not part of a list of rows such as [[1, 2], [3, 4]], and "
            "nothing is evaluated; write the matrix in that form, or save it as .npz or .mat"
        )


def read_lists(path: str) -> Block | Fields:
    """One list of rows, or several that are assigned to names."""
    cursor = _Cursor(path)

    def matrices() -> Iterator[tuple[int, str, Block]]:
        cursor.take(r"\s*")
        while cursor.position < len(cursor.text):
            line = cursor.line
            name, call = cursor.expect(_OPENING).groups()
            values = _rows(cursor)
            if call and cursor.expect(_CALL_END)[1] == "32":
                with np.errstate(over="ignore"):
                    values = values.astype(np.float32)
            cursor.expect(_STATEMENT_END)
            yield line, name or "", dense_block(f"{path}, line {line}", values)

    return by_name(path, matrices())


def _rows(cursor: _Cursor) -> NDArray[Any]:
    """What lies between the outer brackets."""
    height = 0

    def rows() -> Iterator[Row]:
        nonlocal height
        has_commas = False
        while not cursor.take(r"\]"):
            line = cursor.line
            if cursor.take(r"(?:\[[^][]*)?\.\.\."):
                raise _shortened(f"{cursor.path}, line {line}")
            text, comma = cursor.expect(_ROW).groups()
            # Where commas separate, white space does not: [1 -2, 3] holds a difference.
            has_commas = has_commas or bool(comma) or "," in text
            text = _SCALAR.sub(r"\1", text).strip().removesuffix(",")
            height += 1
            yield line, [c.strip() for c in text.split(",")] if has_commas else text.split()

    values = Numbers(cursor.path, fortran=False).parse(of_equal_width(cursor.path, rows()))
    return values.reshape(height, values.size // height)


def read_json_object(path: str) -> Fields:
    check_fits(path, BYTES_PER_CHARACTER * os.path.getsize(path))

    def fields(members: list[tuple[str, Any]]) -> Fields:
        found: Fields = {}
        for name, value in members:
            add_field(found, path, name, partial(_json_node, value))
        return found

    text = "\n".join(_REMARK.sub("", line) for _, line in lines(path))
    try:
        content: Fields = json.loads(text, object_pairs_hook=fields, parse_int=float)
    except json.JSONDecodeError as error:
        raise InvalidInputError(
            f"{path}, line {error.lineno}, column {error.colno}: is not valid JSON ({error.msg})"
        ) from None
    return content


def _json_node(value: Any, where: str) -> Node:
    if isinstance(value, dict):
        return value
    rows = value if isinstance(value, list) else [value]
    rows = rows if all(isinstance(row, list) for row in rows) else [rows]
    for i, row in enumerate(rows, 1):
        for j, entry in enumerate(row, 1):
            if isinstance(entry, list | dict):
                raise not_a_matrix(where, "something other than rows of numbers")
            if not isinstance(entry, float):
                raise InvalidInputError(
                    f"{where}, row {i}, column {j}: {json.dumps(entry)[:40]} is not a number; "
                    "write entries like 0.25, without quotes"
                )
    if len(set(map(len, rows))) > 1:
        raise not_a_matrix(where, "rows of different lengths")
    return dense_block(where, np.array(rows))

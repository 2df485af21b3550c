"""The text format that Octave's `save` writes by default, whatever the file is called."""

from __future__ import annotations

import math
import re
from functools import partial

import numpy as np

from qbdh2.errors import InvalidInputError
from qbdh2.io.checks import (
    Block,
    Variables,
    check_shape,
    damaged,
    dense_block,
    not_a_matrix,
    sparse_block,
)
from qbdh2.io.lexing import parse_numbers

_KEYWORD = re.compile(r"\s*[#%] *(\w+): *(.*?)\s*")
_NUMERIC = re.compile(
    r"(?:global )?(float |u?int\d+ )?(scalar|bool|(?:bool |diagonal |sparse |sparse bool )?matrix)"
)


class _Entry:
    """One `# name:` section: its keywords, and its other lines with their numbers."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.keywords: dict[str, str] = {}
        self.rows: list[tuple[int, list[str]]] = []

    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keywords:
            return tuple(map(int, self.rows[0][1]))
        return int(self.keywords.get("rows", 1)), int(self.keywords.get("columns", 1))

    def members(self) -> int:
        """How many of the following sections lie directly inside this one."""
        kind = self.keywords.get("type", "")
        if kind.endswith("cell"):
            return math.prod(self.shape())
        return 0 if "string" in kind else int(self.keywords.get("length", 0))


def is_octave(lines: list[str]) -> bool:
    head = "\n".join(lines[:50])
    return bool(re.search(r"^\s*[#%] name: \w+\s+[#%] type: ", head, re.MULTILINE))


def octave_variables(path: str, lines: list[str]) -> Variables:
    entries = [_Entry("")]
    for number, line in enumerate(lines, 1):
        if keyword := _KEYWORD.fullmatch(line):
            if keyword[1] == "name":
                entries.append(_Entry(keyword[2]))
            entries[-1].keywords.setdefault(keyword[1], keyword[2])
        elif (cells := line.split()) and cells[0][0] not in "#%":
            entries[-1].rows.append((number, cells))
    variables: Variables = {}
    nested = 0
    for entry in entries[1:]:
        if nested:
            nested -= 1
        elif entry.name in variables:
            raise InvalidInputError(f"{path}: holds {entry.name} twice; save it without -append")
        else:
            variables[entry.name] = partial(_load, f"{path}:{entry.name}", entry)
        nested += entry.members()
    return variables


def _load(where: str, entry: _Entry) -> Block:
    kind = entry.keywords.get("type", "")
    if not (numeric := _NUMERIC.fullmatch(kind)):
        raise InvalidInputError(
            f"{not_a_matrix(where, f'an Octave {kind}')} (full(x) converts a range or permutation)"
        )
    shape = entry.shape()
    check_shape(where, shape)
    by_column = "ndims" in entry.keywords
    if "sparse" in kind:
        height, width = int(entry.keywords["nnz"]), 3
    elif "diagonal" in kind:
        height, width = min(shape), 1
    else:
        height, width = (math.prod(shape), 1) if by_column else shape
    rows = entry.rows[by_column:]
    if len(rows) != height:
        raise damaged(where, f"{len(rows)} lines of numbers in place of {height}")
    for number, cells in rows:
        if len(cells) != width or "," in "".join(cells):
            raise damaged(f"{where}, line {number}", f"expected {width} numbers, without commas")
    table = np.array([parse_numbers(f"{where}, line {number}", cells) for number, cells in rows])
    table = table.reshape(height, width)
    with np.errstate(all="ignore"):
        if "sparse" in kind:
            places = table[:, :2].astype(np.int64)
            if (places != table[:, :2]).any():
                raise damaged(where, "a sparse index is not an integer")
            return sparse_block(where, shape, places[:, 0] - 1, places[:, 1] - 1, table[:, 2])
        values = table.astype(np.float32) if numeric[1] == "float " else table
    if "diagonal" in kind:
        return sparse_block(where, shape, np.arange(height), np.arange(height), values[:, 0])
    return dense_block(where, values.reshape(shape, order="F") if by_column else values)

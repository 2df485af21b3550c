"""The text format that Octave's `save` writes by default, whatever the file is called."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile

import numpy as np

from ..errors import InvalidInputError
from .checks import Block, damaged, dense_block, not_a_matrix, sparse_block
from .entries import check_phases
from .lexing import Numbers, Row, lines
from .nesting import Elements, Fields, Node, add_field

_KEYWORD = re.compile(r"\s*[#%] *(\w+): *(.*?)\s*")
_NUMERIC = re.compile(
    r"(float |u?int\d+ )?(scalar|bool|(?:bool |diagonal |sparse |sparse bool )?matrix)"
)


@dataclass
class _Section:
    """From one `# name:` to the next."""

    name: str
    start: int
    stop: float = math.inf
    keywords: dict[str, str] = field(default_factory=dict)
    sizes: list[str] | None = None  # the line after `# ndims:`
    members: list[_Section] = field(default_factory=list)

    def kind(self) -> str:
        return self.keywords.get("type", "").removeprefix("global ")

    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keywords:
            return tuple(map(int, self.sizes or []))
        return int(self.keywords.get("rows", 1)), int(self.keywords.get("columns", 1))

    def due(self) -> int:
        """How many of the following sections lie directly inside this one."""
        if self.kind().endswith("cell"):
            return math.prod(self.shape())
        return 0 if "string" in self.kind() else int(self.keywords.get("length", 0))


def is_octave(head: list[str]) -> bool:
    return bool(re.search(r"^\s*[#%] name: \w+\s+[#%] type: ", "\n".join(head), re.MULTILINE))


def octave_variables(path: str) -> Fields:
    sections = [_Section("", 0)]
    for number, line in lines(path):
        last = sections[-1]
        if keyword := _KEYWORD.fullmatch(line):
            if keyword[1] == "name":
                last.stop = number
                sections.append(_Section(keyword[2], number))
            sections[-1].keywords.setdefault(keyword[1], keyword[2])
        elif last.sizes is None and "ndims" in last.keywords and line.strip():
            last.sizes = line.split()
    parents = [root := sections[0]]
    for section in sections[1:]:
        while parents[-1] is not root and len(parents[-1].members) >= parents[-1].due():
            parents.pop()
        parents[-1].members.append(section)
        parents.append(section)
    return _fields(path, path, root.members)


def _fields(path: str, where: str, members: list[_Section], k: int | None = None) -> Fields:
    """In an array of structs, each field is a cell array, of which element `k` is taken."""
    fields: Fields = {}
    for member in members:
        part = member if k is None else member.members[k]
        add_field(fields, where, member.name, partial(_load, path, part))
    return fields


def _load(path: str, section: _Section, where: str) -> Node:
    kind, members = section.kind(), section.members
    if kind not in ("cell", "struct", "scalar struct"):
        return _matrix(path, section, where)
    if len(members) != section.due():
        raise damaged(where, f"{len(members)} members in place of {section.due()}")
    if kind == "cell":
        return Elements(True, section.shape(), lambda k, inner: _load(path, members[k], inner))
    if kind == "scalar struct":
        return _fields(path, where, members)
    if math.prod(shape := (members or [section])[0].shape()) == 1:
        return _fields(path, where, members, 0)
    return Elements(False, shape, lambda k, inner: _fields(path, inner, members, k))


def _rows(path: str, section: _Section, where: str, width: int) -> Iterator[Row]:
    inside = takewhile(lambda line: line[0] < section.stop, lines(path, section.start))
    rows = ((n, cells) for n, line in inside if (cells := line.split()) and cells[0][0] not in "#%")
    if "ndims" in section.keywords:
        next(rows, None)
    for number, cells in rows:
        if len(cells) != width or "," in "".join(cells):
            raise damaged(f"{where}, line {number}", f"expected {width} numbers, without commas")
        yield number, cells


def _matrix(path: str, section: _Section, where: str) -> Block:
    kind = section.kind()
    if not (numeric := _NUMERIC.fullmatch(kind)):
        raise InvalidInputError(
            f"{not_a_matrix(where, f'an Octave {kind}')} (full(x) converts a range or permutation)"
        )
    shape = section.shape()
    check_phases(where, shape)
    by_column = "ndims" in section.keywords
    if "sparse" in kind:
        height, width = int(section.keywords["nnz"]), 3
    elif "diagonal" in kind:
        height, width = min(shape), 1
    else:
        height, width = (math.prod(shape), 1) if by_column else shape
    table = Numbers(where).parse(_rows(path, section, where, width)).reshape(-1, width)
    if len(table) != height:
        raise damaged(where, f"{len(table)} lines of numbers in place of {height}")
    with np.errstate(all="ignore"):
        if "sparse" in kind:
            places = table[:, :2].astype(np.int32)
            if (places != table[:, :2]).any():
                raise damaged(where, "a sparse index is not an integer")
            places -= 1
            return sparse_block(where, shape, places[:, 0], places[:, 1], table[:, 2])
        values = table.astype(np.float32) if numeric[1] == "float " else table
    if "diagonal" in kind:
        return sparse_block(where, shape, np.arange(height), np.arange(height), values[:, 0])
    return dense_block(where, values.reshape(shape, order="F") if by_column else values)

"""What a file holds, and the way to a part of it by a name such as `runs{2}.model.down`."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..errors import InvalidInputError
from .checks import Block, reporting
from .table import Table

Node: TypeAlias = "Block | Table | Fields | Elements"
# Parts are loaded on demand, so that unrelated ones can do no harm. The argument is for messages.
Loader: TypeAlias = Callable[[str], Node]
# The variables of a file, the fields of a struct, or the sheets of a workbook.
Fields: TypeAlias = dict[str, Loader]

_STEP = re.compile(r"\.([^.{(]+)|(\{[\d, ]+\}|\([\d, ]+\))", re.ASCII)
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "-"))


@dataclass
class Declared:
    """A loader that knows the shape of its matrix beforehand: () for what is no matrix."""

    load: Loader
    shape: tuple[int, ...]

    def __call__(self, where: str) -> Node:
        return self.load(where)


@dataclass
class Elements:
    """A cell array, or an array of structs. `element` counts from 0, down the columns."""

    is_cell: bool
    shape: tuple[int, ...]
    element: Callable[[int, str], Node]

    def describe(self, where: str) -> str:
        kind, first = ("cell", "{1}") if self.is_cell else ("struct", "(1)")
        size = " x ".join(map(str, self.shape))
        return f"{where}: is a {size} {kind} array; choose an element, as in {where}{first}"


def add_field(fields: Fields, where: str, name: str, load: Loader) -> None:
    if name in fields:
        raise InvalidInputError(f"{where}: holds {name} twice; save it afresh, without -append")
    fields[name] = load


def listing(fields: Collection[str]) -> str:
    return ", ".join(list(fields)[:20]) + (", ..." if len(fields) > 20 else "") or "nothing"


def plain_name(name: str) -> str:
    """Without capitals, spaces, underscores and hyphens. In A-1 the hyphen is a minus sign."""
    name = re.sub(r"[\s_]", "", name.lower().translate(_DASHES))
    return "am1" if name == "a-1" else name.replace("-", "")


def find(where: str, fields: Fields, name: str) -> str | None:
    """The field of this name in any letter case, or else the one with the same `plain_name`."""
    for spelling, difference in (str.lower, "case"), (plain_name, "case, spaces or punctuation"):
        matches = [found for found in fields if spelling(found) == spelling(name)]
        if len(matches) > 1:
            raise InvalidInputError(
                f"{where}: is ambiguous, as {' and '.join(matches)} differ only in {difference}; "
                "name the one that you mean, in its own spelling"
            )
        if matches:
            return matches[0]
    return None


def load(where: str, loader: Loader) -> Node:
    with reporting(where):
        return loader(where)


def _field(where: str, joint: str, fields: Fields, name: str) -> tuple[str, Node]:
    found = name if name in fields else find(where, fields, name)
    if found is None:
        kind = "field" if joint == "." else "variable"
        raise InvalidInputError(f"{where}: has no {kind} {name!r}; it holds {listing(fields)}")
    where += joint + found
    return where, load(where, fields[found])


def _element(where: str, elements: Elements, step: str) -> tuple[str, Node]:
    if step.startswith("{") != elements.is_cell or step.startswith("."):
        raise InvalidInputError(elements.describe(where))
    try:
        indices = [int(index) - 1 for index in step[1:-1].split(",")]
        shape = elements.shape if len(indices) > 1 else (int(np.prod(elements.shape)),)
        k = int(np.ravel_multi_index(indices, shape, order="F"))
    except (ValueError, TypeError, OverflowError):
        raise InvalidInputError(
            f"{where}: has no element {step}, as it is {' x '.join(map(str, elements.shape))}; "
            "indices count from 1"
        ) from None
    return where + step, load(where + step, lambda inner: elements.element(k, inner))


def descend(path: str, variables: Fields, name: str) -> tuple[str, Node]:
    """The part that `name` leads to, and its full name."""
    # The name of a sheet, or of an array in .npz, may itself hold dots and brackets.
    is_whole = plain_name(name) in map(plain_name, variables)
    first = name if is_whole else re.split(r"[.{(]", name)[0]
    where, node = _field(path, ":", variables, first)
    rest = name[len(first) :]
    while rest:
        if not (step := _STEP.match(rest)):
            raise InvalidInputError(
                f"{where}: cannot be followed by {rest!r}; write .field, {{2}}, {{1,2}} or (2)"
            )
        rest = rest[step.end() :]
        if isinstance(node, Elements):
            where, node = _element(where, node, step[0])
        elif not isinstance(node, dict):
            raise InvalidInputError(f"{where}: is a matrix, with no part {step[0]}")
        elif step[1]:
            where, node = _field(where, ".", node, step[1])
        elif step[0] not in ("(1)", "(1,1)"):
            raise InvalidInputError(f"{where}: is one struct; name a field of {listing(node)}")
    return where, node

"""Matrices typed as in MATLAB: `A = [1 2; 3 4];`. They are parsed, and nothing is evaluated."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from ..errors import InvalidInputError
from .checks import Block, dense_block
from .lexing import ENTRY, Line, Numbers, Row, lines, of_equal_width
from .nesting import Fields

# R labels rows and columns [1,] and [,1].
_OPENING = re.compile(r"(?:[^%#]*=[^%#]*|\s*)\[(?!\d+,\]|,\d+\])")
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*(?:\.[A-Za-z]\w*)*)\s*=\s*(.*)")
_HARMLESS = re.compile(r"(?:clc|clear(?: all)?|clearvars|close all|format(?: \w+)*)?")


def is_literal(head: list[str]) -> bool:
    return any(map(_OPENING.match, head))


def _pieces(path: str) -> Iterator[Line]:
    """The brackets, and the text between brackets, semicolons and the ends of lines."""
    depth, carried = 0, ""
    for number, line in lines(path):
        depth = max(0, depth + (line.strip() in ("%{", "#{")) - (line.strip() in ("%}", "#}")))
        if depth or line.lstrip().startswith(("%", "#")):
            continue
        code, dots, _ = re.split("[%#]", line, maxsplit=1)[0].partition("...")
        carried += f" {code}"
        if not dots:
            yield from ((number, piece[0]) for piece in re.finditer(r"[][]|[^][;]+|;", carried))
            yield number, ";"
            carried = ""
    if carried:
        yield number, carried


def _refusal(path: str, number: int, code: str) -> InvalidInputError:
    return InvalidInputError(
        f"{path}, line {number}: {code.strip()[:40]!r} is not part of an assignment such as "
        "A = [1 2; 3 4], and nothing is evaluated; run the script, and save the blocks as .mat"
    )


def _matrix(path: str, opened: int, pieces: Iterator[Line]) -> Block:
    """What follows an opening bracket."""
    height = 0

    def rows() -> Iterator[Row]:
        nonlocal height
        for number, piece in pieces:
            if piece == "]":
                return
            if piece == "[":
                raise _refusal(path, number, piece)
            if text := piece.strip("; \t").removesuffix(","):
                height += 1
                # MATLAB would read 0,5 0,25 as four entries, but its author may have meant two.
                if re.search(r"\d,\d+ +-?\d+,\d", text):
                    raise InvalidInputError(
                        f"{path}, line {number}: the commas are ambiguous, as they may mark "
                        "decimals; write 0.5, and separate all entries alike"
                    )
                yield number, [cell for part in text.split(",") for cell in part.split() or [""]]
        raise InvalidInputError(f"{path}, line {opened}: the [ is never closed")

    values = Numbers(path, fortran=False).parse(of_equal_width(path, rows()))
    return dense_block(
        f"{path}, line {opened}", values.reshape(height, values.size // (height or 1))
    )


def read_literals(path: str) -> Block | Fields:
    """The file is refused if it holds any other code, which might change the matrices."""
    return by_name(path, _assignments(path))


def _assignments(path: str) -> Iterator[tuple[int, str, Block]]:
    found = False
    pieces = ((number, piece) for number, piece in _pieces(path) if not piece.isspace())
    for number, piece in pieces:
        code = piece.strip("; \t")
        if _HARMLESS.fullmatch(code) and not (found and code.startswith("clear")):
            continue
        name, value = match.groups() if (match := _ASSIGNMENT.fullmatch(code)) else ("", code)
        if name and not value:
            value = next(pieces, (number, ""))[1]
        if value == "[":
            block = _matrix(path, number, pieces)
        elif name and ENTRY.fullmatch(value) and "," not in value:
            block = Numbers(path, fortran=False).parse([(number, [value])]).reshape(1, 1)
        else:
            raise _refusal(path, number, code)
        if (after := next(pieces, (number, ";")))[1] != ";":
            raise _refusal(path, *after)
        found = True
        yield number, name, block


def by_name(path: str, matrices: Iterable[tuple[int, str, Block]]) -> Block | Fields:
    """Each comes with its line and its name, which is empty if it has none."""
    found: dict[str, Block] = {}
    for number, name, block in matrices:
        if name in found or (found and "" in (name, *found)):
            raise InvalidInputError(f"{path}, line {number}: give each matrix a name of its own")
        found[name] = block
    return found[""] if "" in found else _nested(path, found)


def _nested(path: str, found: dict[str, Block]) -> Fields:
    """Names with dots become structs."""
    fields: Fields = {}
    for first in dict.fromkeys(name.partition(".")[0] for name in found):
        inner = {n.partition(".")[2]: b for n, b in found.items() if n.startswith(f"{first}.")}
        if inner and first in found:
            raise InvalidInputError(f"{path}: {first} is both a matrix and a struct")
        node = _nested(path, inner) if inner else found[first]
        fields[first] = lambda _, node=node: node  # type: ignore[misc]
    return fields

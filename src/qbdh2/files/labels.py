"""The names of the phases beside and above a table. Those that contradict each other are refused.

They never reorder a block, since the order of a block without labels would then be a guess.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from itertools import combinations, product
from typing import NamedTuple

from ..errors import InvalidInputError
from .checks import Block

# R puts V or X before a number that names a column.
_PREFIX = re.compile(r"^(?:(?:from|to)[\W_]+(?=.)|[vx](?=\d+$))")
_LEVEL_ZERO = {
    "boundary_local": ("rows", "columns"),
    "boundary_up": ("rows",),
    "boundary_down": ("columns",),
}


class Labels(NamedTuple):
    where: str
    side: str  # "rows" or "columns"
    names: list[str]
    may_be_title: bool = False  # a line of words that merely number as many as the columns


class Labelled(NamedTuple):
    block: Block
    labels: tuple[Labels, ...] = ()


def check_order(labels: Iterable[Labels]) -> None:
    """These all name the same phases."""
    for a, b in combinations(labels, 2):
        _compare(a, b, in_part=not (a.may_be_title or b.may_be_title))


def check_model_order(blocks: Mapping[str, Labelled]) -> None:
    """Level 0 may have an order of its own, if each of its three blocks states it."""
    zero: list[Labels] = []
    others: list[Labels] = []
    for role, (_, labels) in blocks.items():
        for each in labels:
            (zero if each.side in _LEVEL_ZERO.get(role, ()) else others).append(each)
    check_order(others)
    check_order(zero)
    if not all(
        role in blocks and any(each.side in sides for each in blocks[role].labels)
        for role, sides in _LEVEL_ZERO.items()
    ):
        for a, b in product(others, zero):
            _compare(a, b, in_part=False)


def _compare(a: Labels, b: Labels, *, in_part: bool) -> None:
    """With `in_part`, one name in two places is enough; otherwise all the names must be shared."""
    if len(a.names) != len(b.names):
        return
    for spelling in str, _plain:
        first, second = list(map(spelling, a.names)), list(map(spelling, b.names))
        if _is_numbering(first) and _is_numbering(second):
            return  # one may count from 0, and the other from 1
        if not in_part and sorted(first) != sorted(second):
            continue
        places = {name: k for k, name in enumerate(second) if name}
        for k, name in enumerate(first):
            if name != second[k] and name in places:
                owner = "its" if a.where == b.where else f"in {b.where} the"
                raise InvalidInputError(
                    f"{a.where}: the labels are in different orders: the {a.side} have "
                    f"{a.names[k]!r} in place {k + 1}, but {owner} {b.side} have it in place "
                    f"{places[name] + 1}; list the phases in one order, in the rows and columns "
                    "of every block"
                )


def _plain(name: str) -> str:
    """The same for 'Busy_1' and 'to busy 1'."""
    return " ".join(re.findall(r"(?:(?<!\w)-)?\d+|[^\W\d_]+", _PREFIX.sub("", name.casefold())))


def _is_numbering(names: list[str]) -> bool:
    """Such as 0, 1, 2 or S1, S2, S3."""
    stem, start = names[0][:-1], names[0][-1:]
    return start in ("0", "1") and all(n == f"{stem}{k}" for k, n in enumerate(names, int(start)))

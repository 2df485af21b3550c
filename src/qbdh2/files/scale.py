"""Titles that change the numbers below them, as MATLAB's and Octave's displays have."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ..errors import InvalidInputError
from .lexing import NUMBER, Line, parse_number

_STATED = re.compile(
    rf"(?:\w+ ?= ?)?(?:({NUMBER.pattern}) ?\*|(?i:common scale factor is) ({NUMBER.pattern})\.?)"
)
_POWER = r"(?:10 ?(?:\^|\*\*|[\u207b\u00b2\u00b3\u2074-\u2079])|1(?:[.,]0*)?e[+-]?\d)"
_HINTED = re.compile(
    r"(?i)\bscal(?:e|ing) factor|\d ?\*$|(?:\bin |[(\[])(?:%|per ?cent|per ?mille|thousand)"
    rf"|(?:\bx|[*\u00d7]) ?{_POWER}|\([x*\u00d7] ?1,?00+\)"
    rf"|\b(?:times|units of|scale:?|factor:?|(?:scal|multipl|divid)\w+ by) "
    rf"(?:{_POWER}|1,?00+\b|0\.0+1\b)"
)


def stated_factor(title: str) -> str | None:
    found = _STATED.fullmatch(title)
    return (found[1] or found[2]) if found else None


def common_factor(where: str, lines: Iterable[Line]) -> float | None:
    """The factor that the lines above a table state. One that they only hint at is refused."""
    factor = None
    for number, line in lines:
        title = " ".join(line.split()).strip('",;| ')
        remark = title.lstrip("#%!/ ")
        if remark == title and factor is None and (stated := stated_factor(title)):
            factor = parse_number(f"{where}, line {number}", stated)
        elif stated_factor(remark) or (remark == title and _HINTED.search(title)):
            raise InvalidInputError(
                f"{where}, line {number}: {title[:60]!r} is ambiguous, as it may scale the "
                "numbers; remove it, or state the factor on one line such as '1.0e-03 *'"
            )
    return factor

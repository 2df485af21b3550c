"""States in messages, and the errors of users' own functions of them."""

from __future__ import annotations

import reprlib
from collections.abc import Hashable

FOR_ARRAYS = (
    "a vectorized function gets arrays, so write np.where(a, b, c) for `b if a else c`, "
    "np.minimum for min, & and | for `and` and `or`, and multiply a rate by its condition in "
    "place of an `if`; or leave out vectorized=True"
)
_BRIEF = reprlib.Repr()
_BRIEF.maxtuple = _BRIEF.maxlist = 12
_BRIEF.maxstring = _BRIEF.maxother = 80


def brief(value: object) -> str:
    try:
        return _BRIEF.repr(value)
    except ValueError:  # Python refuses to write out a huge integer
        return "..."


def state_name(level: int, phase: Hashable) -> str:
    return f"(level {level}, phase {brief(phase)})"


def with_state(error: BaseException, where: str) -> BaseException:
    """A user's own exception, which keeps its type and now names the state."""
    if not isinstance(error, Exception):
        return error
    remark = f"raised by {where}"
    is_plain = (
        len(error.args) == 1 and isinstance(error.args[0], str) and error.args[0] == str(error)
    )
    if is_plain or not error.args:
        error.args = (f"{error} ({remark})" if error.args else remark,)
    else:
        error.__notes__ = [*getattr(error, "__notes__", ()), remark]
    return error


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"

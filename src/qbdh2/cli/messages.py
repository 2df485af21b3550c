"""The library's messages, reworded for someone who has flags and no Python."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InvalidInputError, Remedy, Report

# Advice that only a program can follow is empty.
_IN_FLAGS = {
    Remedy.NORMALIZE: "if the entries were rounded when typed, pass --normalize",
    Remedy.GIVE_TIME: "to normalize it all the same, give --time as well",
    Remedy.GIVE_BOUNDARY: "give --boundary-{block}, of shape {shape}",
    Remedy.USE_CHAIN: "a level with rates of its own needs a Chain, made in Python",
    Remedy.JOIN_CLASSES: "solve each apart, or join them through --boundary-local",
    Remedy.READ_G: "",
    Remedy.READ_ITERATE: "",
    Remedy.MORE_STEPS: "--max-steps is too small",
    Remedy.FINER: "a smaller --eps may help",
    Remedy.LOOSER: "a larger --rtol accepts it",
    Remedy.DENSE: "use dense arithmetic (--engine dense)",
    Remedy.REDUCTION: "use --method reduction, or leave the choice to auto",
    Remedy.SMALL_LEAVES: "use --engine hodlr, with small leaves",
}


def reworded(message: object) -> str:
    """An error or a warning, with flags in place of Python's options."""
    if not isinstance(message, Report):
        return str(message)
    advice = (
        _IN_FLAGS[r].format(**message.facts) if isinstance(r, Remedy) else r
        for r in message.remedies
    )
    text = "; ".join(filter(None, [message.finding, *advice]))
    return f"{text} (rows, columns and phases count from 0)" if message.place else text


def cause_of(error: Exception) -> str:
    """As `reworded`, also for a MemoryError that has no text."""
    return reworded(error) or "out of memory"


@contextmanager
def in_flags() -> Iterator[None]:
    """Reword any InvalidInputError that is raised meanwhile."""
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(reworded(error)) from None


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def tell(message: str) -> None:
    """Print one line to standard error."""
    # Without a standard error, print would fall back on the standard output.
    if sys.stderr is not None:
        print(f"qbdh2: {printable(message)}", file=sys.stderr)

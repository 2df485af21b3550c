"""The course of a command, and its exit status."""

from __future__ import annotations

import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stderr

from ..errors import EngineUnavailableError, InvalidInputError, QbdError
from .arguments import SHOWN_LEVELS, parse
from .examples import exact_mean_level
from .messages import cause_of, printable, tell
from .outputs import check_outputs, write_outputs
from .report import as_json
from .script import hosting, is_script
from .solving import analyze
from .summary import as_text

_DONE, _FAILED, _BAD_INPUT, _INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `qbdh2` command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the command's name; by default those of the process.

    Returns
    -------
    int
        The exit status: 0, or 1 if a solve or a write failed, 2 for bad input, and 130 on Ctrl-C.

    Examples
    --------
    >>> from qbdh2.cli import main
    >>> main(["solve", "--example", "map_map_1", "--size", "1"])  # doctest: +ELLIPSIS
    model                    1 phase, in continuous time
    ...
    customers in the system  4 on average
    ...
    0
    """
    try:
        return _solve(_parse(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:  # from argparse, which has printed the help or the complaint
        return _BAD_INPUT if stop.code else _DONE
    except KeyboardInterrupt:
        tell("interrupted")
        return _INTERRUPTED
    except (InvalidInputError, EngineUnavailableError) as error:
        tell(f"error: {error}")
        return _BAD_INPUT
    except (QbdError, MemoryError) as error:
        tell(f"error: {cause_of(error)}")
        return _FAILED


def _parse(arguments: Sequence[str]) -> Namespace:
    """argparse echoes bad arguments as they are, so it complains of their escaped form."""
    try:
        with redirect_stderr(io.StringIO()):
            return parse(arguments)
    except SystemExit as stop:
        if stop.code:
            parse([printable(argument) for argument in arguments])
        raise


def _solve(options: Namespace) -> int:
    with hosting(options.model) if is_script(options.model) else nullcontext():
        check_outputs(options)
        analysis = analyze(options)
        # The files come first, so that a closed pipe cannot cost them.
        written = write_outputs(analysis, options)
    if options.json:
        printed = _print(as_json(analysis))
    else:
        shown = SHOWN_LEVELS if options.levels is None else options.levels
        printed = _print(as_text(analysis, exact_mean_level(options), shown, options.tail))
    if options.json and not analysis.failure:
        for name in ("no_stationary", "no_wait_percentiles"):
            if reason := analysis.figures[name]:
                tell(f"note: {reason}")
    for warning in analysis.warnings:
        tell(f"warning: {warning}")
    if analysis.failure:
        tell(f"error: {analysis.failure}")
    return _DONE if written and printed and not analysis.failure else _FAILED


def _print(report: str) -> bool:
    try:
        print(report, flush=True)
    except OSError as error:
        # Python flushes again at exit, and would complain there.
        with open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader has all it wants
            return True
        tell(f"error: the summary cannot be written: {error.strerror}")
        return False
    return True

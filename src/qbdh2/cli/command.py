"""The course of a command, and its exit status."""

from __future__ import annotations

import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr

from ..errors import EngineUnavailableError, InvalidInputError, QbdError
from .analysis import analyze
from .arguments import SHOWN_LEVELS, parse
from .examples import exact_mean_level
from .messages import cause_of, printable, tell
from .outputs import check_outputs, write_outputs
from .report import as_json, as_text

_DONE, _FAILED, _BAD_INPUT, _INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's own, and return its exit status."""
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
    check_outputs(options)
    analysis = analyze(options)
    # The files come first, so that a closed pipe cannot cost them.
    written = write_outputs(analysis, options)
    if options.json:
        printed = _print(as_json(analysis))
    else:
        shown = SHOWN_LEVELS if options.levels is None else options.levels
        printed = _print(as_text(analysis, exact_mean_level(options), shown, options.tail))
    if options.json and analysis.no_stationary and not analysis.failure:
        tell(f"note: {analysis.no_stationary}")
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

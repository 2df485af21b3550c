"""The files of -o and --plot: checked before the solve, and written after it."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Sequence

from ..errors import InvalidInputError, QbdError
from ..files import export
from ..files.atomic import check_writable
from . import picture
from .analysis import Analysis
from .inputs import input_paths
from .messages import cause_of, tell
from .report import as_variables


def check_outputs(options: Namespace) -> None:
    """Raise InvalidInputError if a file could not be written, or would replace an input."""
    inputs = input_paths(options)
    if options.output is not None:
        _check_path("-o", options.output, export.SUFFIXES, inputs)
    if options.plot is not None:
        _check_path("--plot", options.plot, picture.SUFFIXES, inputs)
        picture.require_matplotlib()


def _check_path(flag: str, path: str, suffixes: Sequence[str], inputs: Sequence[str]) -> None:
    if not path.lower().endswith(tuple(suffixes)):
        raise InvalidInputError(f"{flag} {path}: the name must end in {' or '.join(suffixes)}")
    for source in inputs:
        if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InvalidInputError(
                f"{flag} {path}: would overwrite the input {source}; choose another name"
            )
    check_writable(path)


def write_outputs(analysis: Analysis, options: Namespace) -> bool:
    """Whether all were written. The failure of one does not hold back the other."""
    succeeded = True
    for path, write in ((options.output, _write_results), (options.plot, picture.draw)):
        if path is None:
            continue
        # A result file also tells why a model has no stationary distribution.
        if not analysis.has_result and (analysis.failure or write is picture.draw):
            tell(f"note: {path} was not written, as there is no result")
            continue
        try:
            with analysis.collecting_warnings():
                write(path, analysis)
        except (QbdError, MemoryError) as error:
            tell(f"error: {str(error) or f'{path}: cannot be written: out of memory'}")
            succeeded = False
        else:
            if analysis.solution and not analysis.solution.converged:
                tell(f"note: {path} holds a G that has not converged, and is marked so")
    return succeeded


def _write_results(path: str, analysis: Analysis) -> None:
    matrices = {}
    if (solution := analysis.solution) is not None:
        matrices["G"] = solution.G
        try:
            matrices["R"] = solution.R
        except (QbdError, MemoryError) as error:
            analysis.warn(f"R is left out of {path}: {cause_of(error)}")
    export.export(path, as_variables(analysis) | matrices)

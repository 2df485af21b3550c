"""A model in a Python file: running the file, and keeping its output and its errors apart."""

from __future__ import annotations

import codecs
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from types import ModuleType
from typing import Any

from ..errors import InvalidInputError, QbdError
from ..files.read import read_head, split_source
from ..models.chain import Chain
from ..models.qbd import QBD

_VARIABLE, _MODULE = "model", "__qbdh2_model__"
_STDOUT, _STDERR = 1, 2


def is_script(source: str | None) -> bool:
    """Whether a model's source, FILE or FILE:NAME, is a Python file."""
    return source is not None and split_source(source)[0].lower().endswith(".py")


@contextmanager
def hosting(source: str) -> Iterator[None]:
    """For all the work on a Python file's model, whose rule may be called at any time."""
    path = split_source(source)[0]
    full_path = os.path.abspath(path)
    before = sys.path, sys.argv
    sys.path, sys.argv = _search_path(os.path.dirname(os.path.realpath(path))), [path]
    try:
        with _output_diverted():
            yield
    except (Exception, SystemExit) as error:
        if (place := _place_of(error, path, full_path)) is None:
            raise
        raise InvalidInputError(f"{place}: {_described(error)}") from None
    finally:
        sys.path, sys.argv = before
        sys.modules.pop(_MODULE, None)


def run_script(source: str) -> QBD | Chain:
    """Run the file, within `hosting`, and take its variable `model`, or the NAME of FILE:NAME."""
    path, name = split_source(source)
    read_head(path)
    with open(path, "rb") as stream:
        text = stream.read()
    full_path, folder = os.path.abspath(path), os.getcwd()
    try:
        # Windows PowerShell writes UTF-16, which Python itself would not read.
        if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = text.decode("utf-16").encode()
        code = compile(text, full_path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        place = f"{path}, line {line}" if (line := getattr(error, "lineno", None)) else path
        cause = getattr(error, "msg", error)
        raise InvalidInputError(f"{place}: is not valid Python: {cause}") from None
    # Dataclasses and pickle look a module up by its name.
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = full_path
    try:
        # The file's own filters must not silence the warnings about its results.
        with warnings.catch_warnings():
            exec(code, vars(module))
    finally:
        os.chdir(folder)
    return _model_among(vars(module), path, name or _VARIABLE, has_guard=b"__main__" in text)


def _model_among(
    variables: dict[str, Any], path: str, name: str, *, has_guard: bool
) -> QBD | Chain:
    if isinstance(model := variables.get(name), QBD | Chain):
        return model
    others = [own for own, value in variables.items() if isinstance(value, QBD | Chain)]
    if name in variables:
        finding = f"`{name}` must be a Chain or a QBD, but is of type {type(model).__name__}"
    else:
        finding = f"sets no variable `{name}`"
    if others:
        remedy = f"to solve `{others[0]}`, give {path}:{others[0]}"
    elif has_guard and name not in variables:
        remedy = 'set it outside `if __name__ == "__main__"`, which the command skips'
    else:
        remedy = f"write {name} = Chain.from_rules(...) or {name} = QBD(...)"
    raise InvalidInputError(f"{path}: {finding}", remedy)


def _search_path(folder: str) -> list[str]:
    """With the folder after the standard library, whose `queue` a queue.py must not hide."""
    others = [entry for entry in sys.path if os.path.realpath(entry) != folder]
    library = os.path.dirname(os.__file__)
    place = others.index(library) + 1 if library in others else len(others)
    return [*others[:place], folder, *others[place:]]


@contextmanager
def _output_diverted() -> Iterator[None]:
    """To standard error, also that of child processes and compiled code."""
    with ExitStack() as undo:
        sink = undo.enter_context(open(os.devnull, "w"))
        with suppress(OSError):  # there is no standard output to protect
            kept = os.dup(_STDOUT)
            undo.callback(os.close, kept)
            undo.callback(os.dup2, kept, _STDOUT)
            os.dup2(_STDERR if sys.stderr else sink.fileno(), _STDOUT)
        if sys.__stdout__:
            undo.callback(sys.__stdout__.flush)
        with redirect_stdout(sys.stderr or sink):
            yield


def _place_of(error: BaseException, path: str, full_path: str) -> str | None:
    """The last line that ran in the file or in one beside it, if the error passed through any."""
    folders = {os.path.dirname(own) for own in (full_path, os.path.realpath(full_path))}
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        folder, name = os.path.split(frame.filename)
        if folder in folders and name.endswith((".py", ".PY")):
            return f"{os.path.join(os.path.dirname(path), name)}, line {frame.lineno}"
    return None


def _described(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        argument = "" if error.code is None else repr(error.code)
        return f"calls sys.exit({argument}), so nothing is solved"
    kind = "" if isinstance(error, QbdError) else type(error).__name__
    text = ": ".join(filter(None, [kind, str(error)]))
    return "; ".join([text, *getattr(error, "__notes__", ())])

"""Write a file so that its path holds the old content or the new, and never a part."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from ..errors import InvalidInputError


def check_writable(path: str) -> None:
    """Raise now what writing would, so that no work is done in vain."""
    with _scratch_file(path):
        pass


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` if the block ends without an error."""
    with _scratch_file(path) as (stream, target):
        with suppress(OSError):  # a new file, or a file system without modes
            shutil.copymode(target, stream.name)
        yield stream
        stream.flush()
        os.fsync(stream.fileno())
        stream.close()
        os.replace(stream.name, target)


@contextmanager
def _scratch_file(path: str) -> Iterator[tuple[BinaryIO, str]]:
    """A new file beside the one that `path` leads to, since a rename cannot cross file systems."""
    if not os.path.basename(path) or "\0" in path:
        raise InvalidInputError(f"{path!r} is not the name of a file")
    try:
        _check_replaceable(path)
        target = os.path.realpath(path)
        folder = os.path.dirname(target)
        if not os.path.isdir(folder):
            raise InvalidInputError(f"{path}: cannot be written: there is no folder {folder}")
        scratch = os.path.join(folder, f".qbdh2-{secrets.token_hex(8)}.tmp")
        try:
            with open(scratch, "xb") as stream:
                yield stream, target
        finally:
            with suppress(OSError):
                os.unlink(scratch)
    except OSError as error:
        raise InvalidInputError(f"{path}: cannot be written: {error.strerror or error}") from error


def _check_replaceable(path: str) -> None:
    try:
        os.stat(path)
    except FileNotFoundError:
        return
    if not os.path.isfile(path):
        raise InvalidInputError(f"{path}: is a folder, pipe or device; name a regular file")
    if not os.access(path, os.W_OK):
        raise InvalidInputError(f"{path}: is read-only; choose another name")

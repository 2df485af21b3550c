"""Save and load matrices, models, solutions and chains. docs/format.md describes the file."""

from __future__ import annotations

import os
import zipfile
from typing import Any

import numpy as np

from ..errors import InvalidInputError
from ..files.atomic import replacing
from ..files.checks import damaged, reporting
from ..files.numpy_files import VERSION_NAME
from ..files.read import read_head
from ..hmatrix.matrix import HMatrix
from ..models.chain import Chain
from ..models.qbd import QBD, repeating_levels
from ..models.solution import Solution
from .chains import decode_chain, encode_chain
from .decode import decode
from .encode import encode
from .fields import Fields

# The version in which each content first appeared. A file has the lowest that can hold it.
_VERSIONS = {"matrix": 1, "model": 1, "solution": 1, "chain": 2}
_VERSION = 3
_ZIP_SIGNATURE = b"PK"


def save(path: str | os.PathLike[str], obj: HMatrix | QBD | Solution | Chain) -> None:
    """Write a matrix, a model or a solution to a file that `load` reads.

    Parameters
    ----------
    path : str or path-like
        The file has exactly this name, and is in NumPy's .npz format. If the write fails, a file
        that is already there is unchanged.
    obj : HMatrix, QBD, Solution or Chain
        Of a Chain the moves are saved, and not its rule. Levels that never repeat are cut well
        above all that have any weight.

    Raises
    ------
    InvalidInputError
        If the file cannot be written, or `obj` cannot be stored.
    TooLargeError
        For a Chain whose phases have no end.

    Examples
    --------
    >>> import os, tempfile
    >>> from qbdh2 import QBD, load, save
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = os.path.join(folder, "queue.npz")
    ...     save(path, QBD(down=2, local=-3, up=1))
    ...     model = load(path)
    >>> round(model.stationary().moment(1), 9)
    1.0
    """
    path = _file_name(path)
    with replacing(path) as stream:
        content = encode_chain(obj) if isinstance(obj, Chain) else encode(obj)
        arrays = {VERSION_NAME: np.int64(_version_for(content)), **content}
        if isinstance(obj, QBD | Solution):
            _check_restorable(obj if isinstance(obj, QBD) else obj.model)
        np.savez(stream, **arrays)


def load(path: str | os.PathLike[str]) -> HMatrix | QBD | Solution | Chain:
    """Read what `save` wrote, in this version or an earlier one. Nothing is unpickled.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    HMatrix, QBD, Solution or Chain
        Whichever was saved.

    Raises
    ------
    InvalidInputError
        If the file is missing or damaged, was not written by `save`, or needs a newer qbdh2.

    Examples
    --------
    >>> import os, tempfile
    >>> from qbdh2 import gallery, load, save
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = os.path.join(folder, "breakdowns.npz")
    ...     save(path, gallery.breakdowns(arrival=2.5))
    ...     chain = load(path)
    >>> round(chain.stationary().rate("served"), 6)
    2.5
    """
    path = _file_name(path)
    head = read_head(path)
    if not head.startswith(_ZIP_SIGNATURE):
        raise _foreign(path) if head else damaged(path, "it is empty")
    # Entries that overflow are caught by the checks of their results.
    with reporting(path), zipfile.ZipFile(path) as archive, np.errstate(all="ignore"):
        fields = Fields(path, archive)
        if VERSION_NAME not in fields:
            raise _foreign(path)
        if (version := fields.integer(VERSION_NAME)) > _VERSION:
            raise InvalidInputError(
                f"{path}: has format version {version}, but this qbdh2 reads up to version "
                f"{_VERSION}; install a newer qbdh2"
            )
        if version < 1:
            raise fields.damaged(f"its format version is {version}")
        fields.version = version
        content = fields.word("content", [c for c, first in _VERSIONS.items() if first <= version])
        obj = decode_chain(fields) if content == "chain" else decode(fields, content)
        fields.check_all_read()
    return obj


def _version_for(content: dict[str, Any]) -> int:
    is_extended = any(name == "method" or name.endswith(".order") for name in content)
    has_names = "names" in content or "base" in content
    return 3 if has_names else max(_VERSIONS[content["content"]], 1 + is_extended)


def is_saved(path: str) -> bool:
    """Whether this is a file for `load`."""
    if not os.path.isfile(path) or not read_head(path).startswith(_ZIP_SIGNATURE):
        return False
    with reporting(path), zipfile.ZipFile(path) as archive:
        return f"{VERSION_NAME}.npy" in archive.namelist()


def _file_name(path: object) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise InvalidInputError(
            f"the first argument must be the path of a file, not a {type(path).__name__}"
        )
    return os.fsdecode(path)


def _foreign(path: str) -> InvalidInputError:
    return InvalidInputError(
        f"{path}: was not written by qbdh2.save; read other files, and the results of "
        "`qbdh2 solve -o`, with numpy.load or scipy.io.loadmat"
    )


def _check_restorable(model: QBD) -> None:
    """A file that would not load as this model is no copy of it, so say that while it exists."""
    parts = ("down", "local", "up", "boundary", "time", "tolerance")
    try:
        twin = QBD(**{name: getattr(model, name) for name in parts})
    except InvalidInputError as error:
        raise InvalidInputError(f"the model would not load again, as {error}") from None
    if not np.array_equal(
        repeating_levels(twin).chain.defect, repeating_levels(model).chain.defect
    ):
        raise InvalidInputError(
            "the model would not load again as it is, since its row sums miss their due by more "
            "than rounding; build it anew from its blocks, with normalize=True"
        )

"""MAT-files of version 7.3, which are HDF5.

The HDF5 library can crash or loop on a damaged file, so h5py runs in a child process.
"""

from __future__ import annotations

import importlib.util
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InvalidInputError
from .checks import (
    check_fits,
    damaged,
    dense_block,
    expand_pointers,
    memory_budget,
    not_a_matrix,
    sparse_block,
)
from .nesting import Declared, Elements, Node

_WORKER = Path(__file__).with_name("hdf5_worker.py")


def mat73_variables(path: str) -> Node:
    if importlib.util.find_spec("h5py") is None:
        raise InvalidInputError(
            f"{path}: a MAT-file of version 7.3 needs h5py (the extra qbdh2[mat73]); "
            "run pip install h5py, or save the file with -v7"
        )
    return _load(path, (), path)


def _ask(where: str, path: str, steps: tuple[str, ...]) -> dict[str, NDArray[Any]]:
    seconds = 60 + os.path.getsize(path) / 1e6
    # The child must find h5py wherever this process would.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with tempfile.TemporaryDirectory() as folder:
        output = os.path.join(folder, "variable.npz")
        command = [sys.executable, str(_WORKER), output, str(memory_budget()), path, *steps]
        try:
            child = subprocess.run(command, capture_output=True, timeout=seconds, env=environment)
        except subprocess.TimeoutExpired:
            raise damaged(where, f"HDF5 had not read it after {seconds:.0f} s") from None
        if child.returncode == 1:  # a Python error outside the reading, such as a full disk
            cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InvalidInputError(f"{where}: h5py failed ({cause}); save the file with -v7")
        if child.returncode:
            raise damaged(where, f"HDF5 crashed on it with status {child.returncode}")
        with np.load(output, allow_pickle=False) as archive:
            answer = dict(archive)
    if "damaged" in answer:
        raise damaged(where, answer["damaged"].item())
    if "refused" in answer:
        raise not_a_matrix(where, answer["refused"].item())
    if "size" in answer:
        check_fits(where, int(answer["size"].item()))
    return answer


def _load(path: str, steps: tuple[str, ...], where: str) -> Node:
    parts = _ask(where, path, steps)
    if "names" in parts:
        return {
            name: Declared(partial(_load, path, (*steps, name)), tuple(filter(None, shape)))
            for name, shape in zip(parts["names"].tolist(), parts["shapes"].tolist(), strict=True)
        }
    if "is_cell" in parts:
        sizes = tuple(parts["shape"].tolist())
        return Elements(
            bool(parts["is_cell"]), sizes, lambda k, inner: _load(path, (*steps, str(k)), inner)
        )
    if "dense" in parts:
        return dense_block(where, parts["dense"].T)  # HDF5 sees MATLAB's columns as rows
    # A matrix of zeros has neither data nor ir.
    rows, data = (parts.get(key, np.zeros(0, np.int64)).ravel() for key in ("ir", "data"))
    pointers = parts["jc"].ravel()
    shape = int(parts["height"].item()), len(pointers) - 1
    cols = expand_pointers(where, pointers, shape[1], len(rows))
    return sparse_block(where, shape, rows[: len(cols)], cols, data[: len(cols)])

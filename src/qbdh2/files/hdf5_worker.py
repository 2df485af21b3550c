"""The child process of `matlab73`, run as a script with the arguments OUTPUT BUDGET FILE STEP...

Each step is a name, or the position of an element. What they lead to is written to the .npz file
OUTPUT: the names in a file or a struct, the shape of an array of cells or structs, or a matrix.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

import numpy as np


def member(group: Any, key: str) -> Any:
    import h5py

    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
        raise ValueError(f"{key} is missing, or a link")
    return group[key]


def class_of(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "unknown")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def references(node: Any) -> Any:
    """Those of a cell array, or of the first field of an array of structs; otherwise None."""
    import h5py

    if class_of(node) == "struct" and isinstance(node, h5py.Group) and len(node):
        node = member(node, next(iter(node)))
        if class_of(node) != "unknown":  # a field of a single struct has a class of its own
            return None
    is_dataset = isinstance(node, h5py.Dataset)
    return node if is_dataset and h5py.check_ref_dtype(node.dtype) else None


def follow(pointers: Any, position: int) -> Any:
    if pointers.external or pointers.is_virtual:
        raise ValueError("the elements are not stored in this file")
    # HDF5 sees the dimensions reversed, so its order is MATLAB's.
    return pointers.file[pointers[np.unravel_index(position, pointers.shape)]]


def describe(node: Any, steps: tuple[str, ...], budget: int) -> dict[str, Any]:
    position = None  # within an array of structs, whose fields each hold all the elements
    for step in steps:
        if position is not None:
            node, position = follow(member(node, step), position), None
        elif references(node) is None:
            node = member(node, step)
        elif class_of(node) == "struct":
            position = int(step)
        else:
            node = follow(node, int(step))
    kind = class_of(node)
    if node.attrs.get("MATLAB_empty", 0):
        return {"refused": "an empty array"}
    if position is None and kind in ("cell", "struct") and references(node) is not None:
        return {"is_cell": kind == "cell", "shape": references(node).shape[::-1]}
    if kind == "struct" or not steps:
        names = [key for key in node if key[0] != "#"]
        return {"names": names, "shapes": [matrix_shape(node, key, position) for key in names]}
    return extract(node, kind, budget)


def is_numeric(kind: str) -> bool:
    return kind in ("double", "single", "logical") or kind.startswith(("int", "uint"))


def matrix_shape(group: Any, key: str, position: int | None) -> tuple[int, int]:
    """Zeros for what is no matrix. Damage here must not hide the other variables."""
    with suppress(Exception):
        node = member(group, key) if position is None else follow(member(group, key), position)
        if "MATLAB_sparse" in node.attrs:
            return int(node.attrs["MATLAB_sparse"]), member(node, "jc").size - 1
        if is_numeric(class_of(node)):
            columns, rows = node.shape
            return rows, columns
    return 0, 0


def extract(node: Any, kind: str, budget: int) -> dict[str, Any]:
    if not is_numeric(kind):
        return {"refused": "text" if kind == "char" else f"an object of class {kind}"}
    result: dict[str, Any] = {}
    if "MATLAB_sparse" in node.attrs:
        result["height"] = node.attrs["MATLAB_sparse"]
        datasets = {key: member(node, key) for key in ("data", "ir", "jc") if key in node}
    else:
        datasets = {"dense": node}
    if (size := sum(8 * int(dataset.size) for dataset in datasets.values())) > budget:
        return {"size": str(size)}
    for key, dataset in datasets.items():
        if dataset.dtype.names == ("real", "imag"):
            return {"refused": "complex numbers"}
        if dataset.dtype.kind not in "biuf" or dataset.external or dataset.is_virtual:
            raise ValueError("the values are not numbers stored in this file")
        if dataset.size and not dataset.id.get_storage_size():
            raise ValueError("the values were never written")
        result[key] = dataset[()]
    return result


def main(output: str, budget: str, path: str, *steps: str) -> None:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            result = describe(file, steps, int(budget))
    except Exception as error:
        result = {"damaged": str(error)[:200]}
    np.savez(output, **result)


if __name__ == "__main__":
    main(*sys.argv[1:])

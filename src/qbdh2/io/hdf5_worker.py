"""The child process of `matlab73`, run as a script with the arguments OUTPUT BUDGET FILE [NAME].

It copies the list of names, or the arrays of one variable, into the .npz file OUTPUT.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

_CLASSES = {"cell": "a cell array", "struct": "a struct", "char": "text"}


def extract(file: Any, name: str, budget: int) -> dict[str, Any]:
    import h5py

    def member(group: Any, key: str) -> Any:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise ValueError(f"{key} is missing, or a link")
        return group[key]

    node = member(file, name)
    kind = node.attrs.get("MATLAB_class", "unknown")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind not in ("double", "single", "logical") and not kind.startswith(("int", "uint")):
        return {"refused": _CLASSES.get(kind, f"an object of class {kind}")}
    if node.attrs.get("MATLAB_empty", 0):
        return {"refused": "an empty array"}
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


def main(output: str, budget: str, path: str, name: str | None = None) -> None:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            if name is None:
                result: dict[str, Any] = {"names": [key for key in file if key[0] != "#"]}
            else:
                result = extract(file, name, int(budget))
    except Exception as error:
        result = {"damaged": str(error)[:200]}
    np.savez(output, **result)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The parts of a model's file that were not read, although they might be blocks."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator

from ..errors import InvalidInputError
from .checks import FileWarning, reporting
from .lexing import ENTRY
from .nesting import Declared, Elements, Fields, listing, load
from .table import Table

_Shape = tuple[int, ...]


def warn_of_unused(
    prefix: str, fields: Fields, used: Collection[str], size: int, boundary_size: int | None
) -> None:
    """The full name of a field begins with `prefix`, and `used` holds such names."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FileWarning)
        shapes = dict(_shapes(prefix, fields, used))
    found = set(shapes.values())
    sizes = {size}
    if boundary_size is None:
        # A level 0 of another size shows by its three blocks together.
        sizes |= {k for k, *_ in filter(None, found) if {(k, k), (k, size), (size, k)} <= found}
    elif boundary_size > 1:  # beside a boundary, scalars and vectors are the model's parameters
        sizes.add(boundary_size)
    wanted = {shape for k in sizes for shape in ((k, k), (k, size), (size, k))}
    if names := [name for name, shape in shapes.items() if shape in wanted]:
        warnings.warn(
            f"{prefix[:-1]}: did not use {listing([name[len(prefix) :] for name in names])}, "
            f"although {'it has' if len(names) == 1 else 'each has'} the shape of a block; "
            "if one belongs to level 0, give it with --boundary-local, --boundary-up or "
            f"--boundary-down, as in --boundary-local {names[0]}",
            FileWarning,
            stacklevel=2,
        )


def _shapes(prefix: str, fields: Fields, used: Collection[str]) -> Iterator[tuple[str, _Shape]]:
    for name, loader in fields.items():
        if (where := prefix + name) in used:
            continue
        # Other structs hold parameters, results or other models.
        may_hold_blocks = "bound" in name.lower()
        if isinstance(loader, Declared) and (loader.shape or not may_hold_blocks):
            yield where, loader.shape
            continue
        try:
            node = load(where, loader)
        except InvalidInputError:  # it is no matrix, and can do no harm
            continue
        if isinstance(node, dict):
            yield from _shapes(f"{where}.", node if may_hold_blocks else {}, used)
        elif not isinstance(node, Elements):
            yield where, _table_shape(node) if isinstance(node, Table) else node.shape


def _table_shape(table: Table) -> _Shape:
    try:
        with reporting(table.where):
            return table.block(None, None).block.shape
    except InvalidInputError:  # a block with a typing error is still worth the warning
        counts = [sum(bool(ENTRY.fullmatch(cell)) for cell in cells) for _, cells in table.rows()]
        return sum(map(bool, counts)), max(counts)

"""Level 0 of a QBD."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._gate import instance
from ..errors import InvalidInputError, Remedy
from ..hmatrix.blocks import Block, as_block, row_sums, scale_rows
from ..markov.rows import TYPING, Rows, check_signs, tolerance_for


class Boundary:
    """The moves within level 0 (`local`), from level 0 to 1 (`up`) and from 1 to 0 (`down`).

    Level 0 may have another number of phases. `up` and `down` default to the model's.
    """

    def __init__(
        self, *, local: Any, up: Any = None, down: Any = None, tolerance: float | None = None
    ) -> None:
        self._tolerance = tolerance_for([local, up, down], tolerance)
        self._local = as_block(local, "boundary.local")
        self._up = None if up is None else as_block(up, "boundary.up", square=False)
        self._down = None if down is None else as_block(down, "boundary.down", square=False)

    @property
    def local(self) -> Block:
        return self._local

    @property
    def up(self) -> Block | None:
        return self._up

    @property
    def down(self) -> Block | None:
        return self._down

    @property
    def size(self) -> int:
        return int(self._local.shape[0])

    @property
    def tolerance(self) -> float:
        return self._tolerance

    def __repr__(self) -> str:
        return f"<Boundary of {self.size} phases>"


def fit_boundary(
    boundary: Boundary, interior: Rows, *, normalize: bool, any_amount: bool, may_leak: bool
) -> Boundary:
    """Check a boundary against the other levels; with `normalize`, return a repaired one."""
    instance(boundary, "boundary", Boundary, "a Boundary(local=...) or None")
    size, own = interior.blocks["up"].shape[0], boundary.size
    for name, block, shape in (
        ("up", boundary.up, (own, size)),
        ("down", boundary.down, (size, own)),
    ):
        if block is None and own != size:
            finding = f"level 0 has {own} phases and the others {size}"
            raise InvalidInputError(finding, Remedy.GIVE_BOUNDARY, block=name, shape=shape)
        if block is not None and block.shape != shape:
            raise InvalidInputError(
                f"boundary.{name} must have shape {shape}, but has shape {block.shape}"
            )

    tolerance = max(interior.tolerance, boundary.tolerance)
    up = interior.blocks["up"] if boundary.up is None else boundary.up
    blocks = {"boundary.local": boundary.local, "boundary.up": up}
    rows = Rows(blocks, "boundary.local", interior.time, tolerance)
    if normalize:
        rows.normalize(any_amount=any_amount)
    rows.defect(may_leak=may_leak)

    down = boundary.down
    if down is not None:
        check_signs("boundary.down", down, interior.scales, tolerance, interior.time)
        found, due = row_sums(down), row_sums(interior.blocks["down"])
        if normalize:
            near = (found > 0) & (any_amount | (np.abs(found - due) <= TYPING * interior.scales))
            down = scale_rows(down, np.divide(due, found, out=np.ones(size), where=near))
            found = row_sums(down)
        excess = found - due if may_leak else np.abs(found - due)
        if (wrong := excess > tolerance * interior.scales).any():
            row = wrong.argmax()
            raise InvalidInputError(
                f"row {row} of boundary.down sums to {found[row]:.15g}, but level 1 is left "
                f"downwards as often as the others, with {due[row]:.15g}",
                Remedy.NORMALIZE,
                place=(int(row),),
            )
    if not normalize:
        return boundary
    new_up = rows.blocks["boundary.up"]
    unchanged = new_up is interior.blocks["up"]
    return Boundary(
        local=rows.blocks["boundary.local"], up=None if unchanged else new_up, down=down
    )

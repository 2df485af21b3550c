"""Level 0 of a QBD."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from .._gate import instance
from ..blocks.operations import Block, as_block, plus, row_sums, scale_rows, times, zeros
from ..errors import AccuracyWarning, InvalidInputError, Remedy
from ..markov.description import Description, Stretch, merged
from ..markov.jumps import JumpChain, jump_chain
from ..markov.naming import counted
from ..markov.printing import differ_by_printing
from ..markov.rows import TYPING, Rows, check_signs, tolerance_for
from ..routes.levels.runs import LevelRun

# Of the rows that normalizing changes, those that it changes most are held against their digits.
_ROWS_EXAMINED = 32


class Boundary:
    """The moves of level 0 of a `QBD`, where they differ from those of the other levels.

    Parameters
    ----------
    local : block
        The moves within level 0, which may have another number of phases than the rest.
    up, down : block, optional
        The moves from level 0 to level 1, and from level 1 to level 0; by default the model's.
    tolerance : float, optional
        As for `QBD`.

    Examples
    --------
    M/E2/1 at load 0.5. The phase is the stage of service, and an empty queue has only one state.

    >>> from qbdh2 import QBD, Boundary
    >>> empty = Boundary(local=[[-1]], up=[[1, 0]], down=[[0], [4]])
    >>> model = QBD(
    ...     down=[[0, 0], [4, 0]], local=[[-5, 4], [0, -5]], up=[[1, 0], [0, 1]], boundary=empty
    ... )
    >>> round(model.stationary().moment(1), 6)
    0.875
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
        """The moves within level 0."""
        return self._local

    @property
    def up(self) -> Block | None:
        """The moves from level 0 to level 1, or None for the model's `up`."""
        return self._up

    @property
    def down(self) -> Block | None:
        """The moves from level 1 to level 0, or None for the model's `down`."""
        return self._down

    @property
    def size(self) -> int:
        """The number of phases of level 0."""
        return int(self._local.shape[0])

    @property
    def tolerance(self) -> float:
        """The relative error of a row sum that counts as rounding."""
        return self._tolerance

    def __repr__(self) -> str:
        return f"<Boundary of {counted(self.size, 'phase')}>"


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
        if normalize:
            down = _rescaled_down(down, interior, any_amount=any_amount)
        found, due = row_sums(down), row_sums(interior.blocks["down"])
        excess = found - due if may_leak else np.abs(found - due)
        if (wrong := excess > tolerance * interior.scales).any():
            row = int(wrong.argmax())
            is_typing = not normalize and _differs_by_printing(down, interior, row)
            raise InvalidInputError(
                f"row {row} of boundary.down sums to {found[row]:.15g}, but level 1 is left "
                f"downwards as often as the others, with {due[row]:.15g}",
                Remedy.NORMALIZE if is_typing else Remedy.USE_CHAIN,
                place=(row,),
            )
    if not normalize:
        return boundary
    new_up = rows.blocks["boundary.up"]
    unchanged = new_up is interior.blocks["up"]
    return Boundary(
        local=rows.blocks["boundary.local"], up=None if unchanged else new_up, down=down
    )


def _differs_by_printing(down: Block, interior: Rows, row: int) -> bool:
    """Whether a row of boundary.down could be meant as that of down, as given or as normalized."""
    unit = np.zeros(down.shape[0])
    unit[row] = 1
    own = times(down, unit, transpose=True)
    others = (
        times(b, unit, transpose=True) for b in (interior.given["down"], interior.blocks["down"])
    )
    return any(differ_by_printing(own, other) for other in others)


def _rescaled_down(down: Block, interior: Rows, *, any_amount: bool) -> Block:
    found, due = row_sums(down), row_sums(interior.blocks["down"])
    near = (found > 0) & (any_amount | (np.abs(found - due) <= TYPING * interior.scales))
    factors = np.divide(due, found, out=np.ones(len(due)), where=near)
    changes = np.abs(factors - 1)
    for row in np.argsort(-changes)[:_ROWS_EXAMINED].tolist():
        if changes[row] > interior.tolerance and not _differs_by_printing(down, interior, row):
            finding = (
                f"normalizing changed row {row} of boundary.down from {found[row]:.6g} to "
                f"{due[row]:.6g}, which is more than rounding, and so makes another model"
            )
            warnings.warn(AccuracyWarning(finding, Remedy.USE_CHAIN, place=(row,)), stacklevel=4)
            break
    return scale_rows(down, factors)


def level_runs(chain: JumpChain, up: Block, boundary: Boundary | None) -> list[LevelRun]:
    """Level 0, level 1 if it falls in its own way, and the rest. `up` is in the model's units."""
    endless = LevelRun(chain, math.inf)
    if boundary is None:
        zero = jump_chain(
            zeros(chain.down.shape), plus(chain.local, chain.down), chain.up, chain.defect
        )
        return [LevelRun(zero._replace(rates=zero.rates * chain.rates), 1), endless]
    rise = up if boundary.up is None else boundary.up
    zero = jump_chain(zeros(boundary.local.shape), boundary.local, rise, np.zeros(boundary.size))
    if boundary.down is None:
        return [LevelRun(zero, 1), endless]
    fall = scale_rows(boundary.down, 1 / chain.rates)
    one = chain._replace(down=fall, down_sums=row_sums(fall))
    return [LevelRun(zero, 1), LevelRun(one, 1), endless]


def describe(
    blocks: dict[int, Block], boundary: Boundary | None, time: str, top: int | None
) -> Description:
    """A QBD whose repeating levels have these moves, with a last level if there is a `top`."""
    zero, one = {0: plus(blocks[0], blocks[-1]), 1: blocks[1]}, blocks
    if boundary is not None:
        zero = {0: boundary.local, 1: blocks[1] if boundary.up is None else boundary.up}
        one = blocks if boundary.down is None else blocks | {-1: boundary.down}

    def stretch(moves: dict[int, Block], length: int = 1) -> Stretch:
        return Stretch(moves, np.arange(moves[0].shape[0]), length)

    if top is None:
        return Description(
            [stretch(zero), *[stretch(one)] * (one is not blocks), stretch(blocks)], time, 1
        )
    last = dict((zero, one, blocks)[min(top, 2)])
    lost = last.pop(1)
    if lost.shape == last[0].shape:
        last[0] = plus(last[0], lost)
    below = [stretch(zero), stretch(one), stretch(blocks, top - 2)][:top]
    return Description(merged([*below, stretch(last)]), time, lost=row_sums(lost))
